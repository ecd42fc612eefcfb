"""Several kicks and bunches: sorted by their momenta, and at each momentum averaged line by line."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import CouplingError, warn
from ..linear.symplectic import Array
from .kicks import Kick, main_plane
from .model import Model
from .spectrum import SAME_MODE, Line

# Kicks that are closer than this in δ are at one momentum.
SAME_MOMENTUM = 4e-5
# Drives that are closer than this in tune are one.
SAME_DRIVE = 2e-4
# A line this much smaller than the other is too weak. In a plane at rest, the second holds.
WEAK, WEAK_AT_REST = 0.1, 0.5


def momenta(kicks: list[Kick], model: Model) -> Array:
    """Each kick's δ, from the dispersion in its orbit. The first kick's static orbit drops out of the others."""
    dx = model.columns.get("dx", np.zeros(len(model.s)))
    found = [_along(np.nan_to_num(np.asarray(dx, float)), kick.orbit[:, 0] - kicks[0].orbit[:, 0]) for kick in kicks]
    return np.array(found) + _along(np.nan_to_num(np.asarray(dx, float)), kicks[0].orbit[:, 0])


def _along(dx: Array, orbit: Array) -> float:
    """The slope, by least absolute deviations, which no broken channel can move."""
    seen = np.isfinite(orbit) & (np.abs(dx) > 1e-3)
    if not seen.any():
        return 0.0
    slopes = orbit[seen] / dx[seen]
    order = np.argsort(slopes)
    weights = np.cumsum(np.abs(dx[seen])[order])
    return float(slopes[order][np.searchsorted(weights, weights[-1] / 2)])


def by_momentum(deltas: Array) -> list[Array]:
    """The kicks of each momentum, from the lowest on."""
    order = np.argsort(deltas, kind="stable")
    return [np.sort(group) for group in np.split(order, np.flatnonzero(np.diff(deltas[order]) > SAME_MOMENTUM) + 1)]


def pooled(kicks: list[Kick], model: Model, driven: bool) -> list[Line]:
    """The lines of kicks at one momentum, the most horizontal first."""
    groups: list[list[Line]] = []
    for line in sorted((line for kick in kicks for line in kick.lines), key=_information, reverse=True):
        if driven:
            alike = [group for group in groups if abs(group[0].tune - line.tune) < SAME_DRIVE + 5 * line.tune_error]
        else:
            alike = [group for group in groups if _likeness(group[0], line) > SAME_MODE**2]
        if alike and _likeness(alike[0][0], line) > SAME_MODE**2:
            alike[0].append(line)
        else:
            groups.append([line])
    lines = sorted(map(_average, groups), key=lambda line: np.arctan2(*main_plane(line, model)[1][::-1]))
    sizes = [main_plane(line, model)[1] for line in lines]
    if len(lines) == 1:
        plane = int(sizes[0].argmax())
        raise CouplingError(
            f"the beam is excited in one plane only: there is a line at {lines[0].tune:.4f}, mostly in {'xy'[plane]}, "
            f"and no other. Excite it in {'yx'[plane]} too; if it was, the tunes are too close for so few turns"
        )
    if len(lines) > 2 and not driven:
        tunes = ", ".join(f"{line.tune:.4f}" for line in lines)
        raise CouplingError(f"the kicks are not of one machine: they have unlike lines at {tunes}. Measure each alone")
    gap, spread = abs(lines[0].tune - lines[-1].tune), max(np.ptp([one.tune for one in group]) for group in groups)
    if spread > 0.2 * gap:
        warn(f"the tunes differ by {spread:.2g} from kick to kick, so the machine has changed: the result is a mean")
    ratio, quiet = min(map(max, sizes)) / max(map(max, sizes)), {kick.quiet_plane for kick in kicks}
    at_rest = quiet.pop() if len(quiet) == 1 else None
    if ratio < (WEAK_AT_REST if at_rest else WEAK):
        raise CouplingError(
            f"the beam is excited in one plane only: the other line has {ratio:.2g} of the amplitude, and may be all "
            f"the coupling's or a harmonic. Excite it in {at_rest or 'yx'[int(max(sizes, key=max).argmax())]} too"
        )
    if at_rest:
        warn(f"the beam is excited in one plane only, and moves in {at_rest} just because the coupling is strong")
    return lines


def _information(line: Line) -> float:
    return float(np.median((np.abs(line.amplitudes) / line.errors).max(axis=1)[np.isfinite(line.errors).any(axis=1)]))


def _likeness(one: Line, other: Line) -> float:
    both = np.isfinite(one.errors + other.errors)
    a, b = (
        values / (np.abs(values) + np.quantile(np.abs(values), 0.9))
        for values in (one.amplitudes[both], other.amplitudes[both])
    )
    return float(abs(a @ b.conj()) / (np.linalg.norm(a) * np.linalg.norm(b))) if both.any() else 0.0


def _average(lines: list[Line]) -> Line:
    """In the scale of the first. Where a channel scatters more than its noise, its error grows with that."""
    if len(lines) == 1:
        return lines[0]
    first, factors = lines[0], []
    for line in lines:
        weights = 1 / (line.errors**2 + first.errors**2)
        for _ in range(3):
            factor = (weights * first.amplitudes * line.amplitudes.conj()).sum() / (
                weights * np.abs(line.amplitudes) ** 2
            ).sum()
            misses = np.abs(factor * line.amplitudes - first.amplitudes)
            weights = weights * (misses <= 5 * np.median(misses[weights > 0]) + 1e-300)
        factors.append(factor)
    values = np.array([factor * line.amplitudes for factor, line in zip(factors, lines, strict=True)])
    weights = np.array([(abs(factor) * line.errors) ** -2.0 for factor, line in zip(factors, lines, strict=True)])
    total, freedom = weights.sum(axis=0), 2 * np.maximum(np.count_nonzero(weights, axis=0) - 1, 0.5)
    mean = (weights * values).sum(axis=0) / np.where(total > 0, total, 1.0)
    scatter = (weights * np.abs(values - mean) ** 2).sum(axis=0) / freedom
    with np.errstate(divide="ignore"):
        errors = np.sqrt(np.where(scatter > 1 + 4 * np.sqrt(2 / freedom), scatter, 1.0) / total)
    tunes, precisions = np.array([(line.tune, line.tune_error**-2.0) for line in lines]).T
    error = max(precisions.sum() ** -0.5, tunes.std(ddof=1) / np.sqrt(len(tunes)))
    leaks = [abs(factor) * np.linalg.norm(line.leak) for factor, line in zip(factors, lines, strict=True)]
    shares = weights.sum(axis=(1, 2)) / weights.sum()
    largest = lines[int(np.argmax(leaks))].leak
    leak = largest * float(np.linalg.norm(shares * leaks) / (np.linalg.norm(largest) or 1.0))
    others = [other for line in lines for other in line.others]
    return replace(
        first, tune=shares @ tunes, tune_error=error, amplitudes=mean, errors=errors, leak=leak, others=others
    )

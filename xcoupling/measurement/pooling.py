"""Several kicks and bunches: sorted by their momenta, and at each momentum averaged line by line."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import CouplingError, warn
from ..linear.symplectic import Array
from .kicks import Fault, Kick, main_plane, suspects
from .model import Model
from .spectrum import CROSSED, SAME_MODE, Line

# Kicks that are closer than this in δ are at one momentum.
SAME_MOMENTUM = 4e-5
# A δ that suggests another unit; and in m, a change of the orbit that may be one of δ.
UNLIKELY_DELTA, NOTABLE_ORBIT = 0.03, 3e-5
# Drives that are closer than this in tune are one.
SAME_DRIVE = 2e-4
# A line this much smaller than the other is too weak. In a plane at rest, the second holds.
WEAK, WEAK_AT_REST = 0.1, 0.5
# A part of one line in the other that is worth a warning, and one that leaves nothing to be said of the coupling.
NOTABLE_LEAK, MOST_LEAK = 0.03, 0.2
# Kicks differ in earnest from so many times their variance, and from this part of one line in the other.
CHANGED, LEAST_CHANGE = 20.0, 4e-3


def momenta(kicks: list[Kick], model: Model) -> Array:
    """Each kick's δ, from the dispersion in its orbit. The first kick's static orbit drops out of the others."""
    dx, first = _dispersion(model), kicks[0].orbit[:, 0]
    return np.array([_along(dx, kick.orbit[:, 0] - first) for kick in kicks]) + _along(dx, first)


def _dispersion(model: Model) -> Array:
    return np.nan_to_num(np.asarray(model.columns.get("dx", np.zeros(len(model.s))), float))


def check_momenta(deltas: Array, kicks: list[Kick], model: Model) -> None:
    """Warn where the orbits are no good measure of δ."""
    seen = np.isfinite(kicks[0].orbit[:, 0])
    dispersion = np.abs(_dispersion(model)[seen]).mean()
    if np.abs(deltas).max() > UNLIKELY_DELTA:
        warn(
            f"the orbit gives a δ of {np.abs(deltas).max():.2g}. If that is not so, give the positions in m, or deltas"
        )
    elif not dispersion:
        changes = np.nan_to_num([(kick.orbit - kicks[0].orbit)[seen, 0] for kick in kicks])
        if np.median(np.abs(changes), axis=1).max() > NOTABLE_ORBIT:
            warn("the kicks' orbits differ, and the model has no DX to tell their δ: they count as one. Give deltas")
    elif (
        len(by_momentum(deltas)) > 1
        and np.ptp([_orbit_shift(kick) for kick in kicks]) > dispersion * np.ptp(deltas) / 4
    ):
        warn(
            "the kicks differ in size, and through the sextupoles that moves the mean orbit by about as much as their "
            "δ seem to differ. Give deltas"
        )


def _orbit_shift(kick: Kick) -> float:
    """In m: sextupoles move the mean by about the size of their lines."""
    sizes = [np.abs(line.amplitudes).max(axis=1)[np.isfinite(line.errors).any(axis=1)].mean() for line in kick.lines]
    return float(np.sqrt([sum(power for _, power in line.harmonics) for line in kick.lines]) @ sizes)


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
    sizes, moving = [main_plane(line, model)[1] for line in lines], np.max([kick.sizes for kick in kicks], axis=0)
    crossed = f". {CROSSED}" * driven
    if len(lines) == 1 and moving.min() > WEAK_AT_REST * moving.max():
        raise CouplingError(
            f"too few turns, or one mode alone: there is a line at {lines[0].tune:.4f}, and no other that can be told "
            f"from it and from its sidebands{crossed}"
        )
    if len(lines) == 1:
        plane = int(sizes[0].argmax())
        raise CouplingError(
            f"the beam is excited in one plane only: there is a line at {lines[0].tune:.4f}, mostly in {'xy'[plane]}, "
            f"and no other. Excite it in {'yx'[plane]} too{crossed}"
        )
    if len(lines) > 2 and not driven:
        tunes = ", ".join(f"{line.tune:.4f}" for line in lines)
        raise CouplingError(f"the kicks are not of one machine: they have unlike lines at {tunes}. Measure each alone")
    gap, spread = abs(lines[0].tune - lines[-1].tune), max(np.ptp([one.tune for one in group]) for group in groups)
    if spread > 0.2 * gap:
        warn(f"the tunes differ by {spread:.2g} from kick to kick, so the machine has changed: the result is a mean")
    ratio, quiet = min(map(max, sizes)) / max(map(max, sizes)), {kick.quiet_plane for kick in kicks}
    at_rest = quiet.pop() if len(quiet) == 1 else None
    if ratio < WEAK and not at_rest and min(larger := max(sizes, key=max)) > 2 * WEAK * max(larger):
        raise CouplingError(
            f"the beam is excited in one mode only, which the coupling spreads over both planes: the other line has "
            f"{ratio:.2g} of the amplitude. Excite it in another ratio of x to y{crossed}"
        )
    if ratio < (WEAK_AT_REST if at_rest else WEAK):
        raise CouplingError(
            f"the beam is excited in one plane only: the other line has {ratio:.2g} of the amplitude, and may be all "
            f"the coupling's or a harmonic. Excite it in {at_rest or 'yx'[int(max(sizes, key=max).argmax())]} too"
            + "; or are the planes in different units?" * bool(0.0005 < ratio < 0.002)
            + crossed
        )
    if at_rest:
        warn(f"the beam is excited in one plane only, and moves in {at_rest} just because the coupling is strong")
    if len(lines) == 2:
        _check_leak(lines)
        _allow_for_changes(lines, groups)
    return lines


def _check_leak(lines: list[Line]) -> None:
    leak = max(line.leak for line in lines)
    cause = f"a sideband or a tail of one line lies on the other, with {leak:.0%} of its size"
    if leak > MOST_LEAK:
        raise CouplingError(f"{cause}, and would pass for coupling. Lower the chromaticity, or part the tunes")
    if leak > NOTABLE_LEAK:
        warn(f"{cause}: that blurs c_minus")


def _allow_for_changes(lines: list[Line], groups: list[list[Line]]) -> None:
    """Where the kicks disagree on how much each line has of the other, the errors grow to cover that."""
    changed = 0.0
    for mean, other in zip(lines, lines[::-1], strict=True):
        group = max(groups, key=lambda group: _likeness(group[0], mean))
        parts, variances = np.zeros(len(group), complex), np.zeros(len(group))
        for k, line in enumerate(group if len(group) > 1 else ()):
            weights = 1 / line.errors[np.isfinite(other.errors)]
            basis = np.column_stack([one.amplitudes[np.isfinite(other.errors)] * weights for one in (mean, other)])
            covariance = np.linalg.inv(basis.conj().T @ basis)
            own, mixed = covariance @ (basis.conj().T @ (line.amplitudes[np.isfinite(other.errors)] * weights))
            leak = line.leak * np.linalg.norm(line.amplitudes) / np.linalg.norm(other.amplitudes)
            parts[k], variances[k] = mixed / own, (covariance[1, 1].real + leak**2) / abs(own) ** 2
        scale = np.linalg.norm(other.amplitudes) / np.linalg.norm(mean.amplitudes)
        if (excess := np.mean(np.abs(parts - parts.mean()) ** 2 - CHANGED * variances)) > (LEAST_CHANGE / scale) ** 2:
            mean.leak = float(np.sqrt(excess) * scale)
            changed = max(changed, mean.leak)
    if changed:
        warn(
            f"the coupling differs from kick to kick, by {changed / 2:.2g} in f1001, so the machine has changed: the "
            "result is a mean, with errors that cover all of them"
        )


def leave_out_strays(kicks: list[Kick], model: Model) -> None:
    """Drop a channel from the few kicks in which it is far off, if others have it right."""
    strays = np.array([np.any([suspects(line, model) for line in kick.lines], axis=0) for kick in kicks])
    seen = np.array([np.isfinite(kick.lines[0].errors) for kick in kicks])
    strays &= (seen & ~strays).any(axis=0) & (2 * strays.sum(axis=0) <= seen.sum(axis=0))
    for kick, own in zip(kicks, strays, strict=True):
        for line in kick.lines:
            line.errors[own], line.amplitudes[own] = np.inf, 0.0
        reason = "unlike in the other kicks" + f", in {kick.label}" * bool(kick.label)
        kick.faults += [Fault(model.names[row], "xy"[plane], reason, False) for row, plane in np.argwhere(own)]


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
    shares = weights.sum(axis=(1, 2)) / weights.sum()
    leak = float(np.linalg.norm(shares * [line.leak for line in lines]))
    others = [other for line in lines for other in line.others]
    return replace(
        first, tune=shares @ tunes, tune_error=error, amplitudes=mean, errors=errors, leak=leak, others=others
    )

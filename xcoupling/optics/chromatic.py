"""How the optics change with the momentum.

The line is linearised again a little above and below the orbit's δ, and the *same* modes are carried through both.
Their difference is what the elements add on the way. In a ring, first-order perturbation theory then gives the change
of the modes that makes the result periodic. No second normal form is taken, so there are no labels to swap, and the
result is the true derivative however narrow a resonance is.

A change of the modes is written in the modes themselves: `mixing[k, j]` is what mode k + 1 gains of v1, v2, v1*, v2*.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ..errors import ClosedOrbitError, CouplingError, warn
from ..linear.symplectic import Array, J
from ..tracking.convergence import along
from ..tracking.field_maps import with_canonical_momenta
from ..tracking.momentum import velocity_ratio
from ..tracking.probes import DELTA, ZETA
from ..tracking.ring import nearby
from ..tracking.threads import side_by_side, spare_core
from ..tracking.transfer import Transfer
from .columns import CHROMATIC_COUPLING, SECOND_DISPERSION
from .driving_terms import contributions
from .modes import FLIP_SHARE, Complex, area, components, coupling_functions, projection, propagate, vectors
from .periodic import PeriodicOptics, closed_dispersion
from .perturbation import NUDGE, periodic_mixing

# xtrack's step in δ. It is shortened until the phases are this close to linear in it, in rad.
STEP, STRAIGHT, SHORTENINGS = 5e-5, 3e-4, 5
# A ring with lower tunes than this takes a longer step, by up to this factor, so that rounding stays out of ddqx.
HIGH_TUNE, LONGEST = 20.0, 6.0
# The part of a mode in the other plane from which its chromatic coupling shows in Montague's functions.
COUPLED = 1e-3
# Rows from which the work above and below the orbit's δ is worth a thread each.
THREADED_ROWS = 1000

Parts = tuple[dict[str, Any], dict[str, Any]]
Beside = Callable[[float], tuple[Transfer, Array]]  # the line at a δ that is so much higher, and its dispersion


class _Added(NamedTuple):
    """What the elements add to modes that do not depend on δ at the anchor."""

    dv: Complex  # (2, 4, rows)
    curvature: Array  # (2,): the second derivative of the phases at the end
    second: Array  # (4, rows): the derivative of the dispersion
    noise: float  # of dv


def ring_chromatics(optics: PeriodicOptics, per_delta: Array) -> Parts:
    """The chromatic columns and scalars of a ring whose dispersion per δ is `per_delta` (4, rows)."""
    transfer, v, tunes = optics.transfer, optics.v, optics.normal_form.tunes
    longer = float(np.clip(HIGH_TUNE / (np.abs(optics.tunes).max() + 1), 1.0, LONGEST))

    def beside(step: float) -> tuple[Transfer, Array]:
        side = nearby(transfer, step, per_delta[:, 0])
        return side, closed_dispersion(side)

    added = _added(transfer, v, 0, beside, longer * STEP)
    kicks = _in_modes(added.dv[..., -1], v[..., -1])
    mixing, defined = periodic_mixing(kicks, tunes, added.noise)
    dv = _gauged(v, added.dv + _mixed(mixing, v), 0)

    dq = kicks.diagonal().imag / (2 * np.pi)
    returning = np.vstack([kicks[:, :2], kicks[:, 2:].conj()])  # [j, k]: what each of the four gains of mode k + 1
    ddq = (added.curvature + 2 * (mixing * returning.T).sum(axis=1).imag) / (2 * np.pi)
    slopes = _slopes(v, dv, lambda v, e: {"terms": contributions(v, transfer.s, tunes + e * dq).sum(axis=1)})
    terms = slopes.pop("terms")
    columns = _columns(transfer, v, dv, per_delta, added.second, slopes)
    if not defined:
        warn(
            "the tunes are equal and nothing couples the planes but the momentum, so the modes have no derivative: "
            "df1001 is NaN, and dqx and dqy are those of the planes, which the tunes leave off momentum"
        )
        columns["df1001"][:] = np.nan
    length, slip = transfer.s[-1], columns["dzeta"][-1]
    slip_factor = -slip / length if length > 0 else np.nan
    scalars = {"dqx": dq[0], "dqy": dq[1], "ddqx": ddq[0], "ddqy": ddq[1], "slip_factor": slip_factor}
    scalars["momentum_compaction_factor"] = _compaction(transfer, slip_factor) if length > 0 else np.nan
    scalars["slip_factor_dzeta_ddelta"] = slip
    for name, term in zip(("dc_minus", "dc_plus"), terms, strict=True):
        scalars |= {name: abs(term), f"{name}_real": term.real, f"{name}_imag": term.imag}
    return columns, {name: float(value) for name, value in scalars.items()}


def _compaction(ring: Transfer, slip_factor: float) -> float:
    """The slope of the orbit's length, which is its speed times the time of a turn, over the length of the line."""
    delta, beta0 = ring.stretch.delta, ring.stretch.species.beta0
    speed, time = velocity_ratio(delta, beta0), 1 - (ring.states[ZETA, -1] - ring.states[ZETA, 0]) / ring.s[-1]
    return float(speed * (slip_factor + time * (1 - (speed * beta0) ** 2) / (1 + delta)))


def line_chromatics(
    transfer: Transfer, v: Complex, per_delta: Array, anchor: int, given: dict[str, float]
) -> dict[str, Any]:
    """The chromatic columns of an open line, from those `given` at the row `anchor`."""
    stretch = transfer.stretch
    if stretch.rf and stretch.timed():
        raise CouplingError("chrom=True needs a constant momentum, and this line's RF is on: give method='4d'")

    second = np.array([given.get(name, 0.0) for name in SECOND_DISPERSION])

    def beside(step: float) -> tuple[Transfer, Array]:
        shifted = stretch.off_momentum(step)
        orbit = transfer.orbit[:, 0] + step * per_delta[:, 0]
        side = with_canonical_momenta(along(shifted, orbit, transfer.frame, apertures=False), closed=False)
        start = np.linalg.solve(side.maps[..., anchor], [*(per_delta[:, anchor] + step * second), 0, 1])
        return side, start @ side.maps[:4] / (start @ side.maps[DELTA])

    added = _added(transfer, v, anchor, beside, STEP)
    dv = _gauged(v, added.dv + _mixed(_given_mixing(v[..., anchor], given), v), anchor)
    columns = _columns(transfer, v, dv, per_delta, added.second, _slopes(v, dv))
    columns["dzeta"] -= columns["dzeta"][anchor]
    return columns


def _added(transfer: Transfer, v: Complex, anchor: int, beside: Beside, step: float) -> _Added:
    w, step = components(v[..., anchor]), step * min(1.0, 10 * transfer.size) * (1 + transfer.stretch.delta)

    def side(step: float) -> tuple[Array, Complex, Array, float]:
        """The phases that the modes gain, the modes turned back by those, the dispersion, and the maps' error."""
        found, dispersion = beside(step)
        modes = propagate(found.matrices, np.linalg.solve(found.matrices[..., anchor], w))
        gains = _products(v, modes)
        modes *= (gains.conj() / np.abs(gains))[:, None]
        return np.angle(gains), modes, dispersion, found.error

    for _ in range(SHORTENINGS):
        try:
            sides = side_by_side(side, (step, -step), _is_long(v))
        except ClosedOrbitError:
            step /= 10
            continue
        (ahead, behind), (higher, lower), (above, below), errors = zip(*sides, strict=True)
        if np.abs(ahead + behind).max() < STRAIGHT and np.abs([ahead, behind]).max() < 1:
            higher -= lower
            higher += 1j * (ahead - behind)[:, None] * v
            higher *= 0.5 / step
            return _Added(
                higher, (ahead + behind)[:, -1] / step**2, (above - below) / (2 * step), 10 * max(errors) / step
            )
        step /= 10
    raise CouplingError(f"the optics have no derivative by the momentum: they are not linear in a δ of {10 * step:.0e}")


def _products(a: Complex, b: Complex) -> Complex:
    """The symplectic product of modes (n, 4, ...), which is 1 for a mode with itself."""
    return (a[:, ::2].conj() * b[:, 1::2] - a[:, 1::2].conj() * b[:, ::2]).sum(axis=1) / 2j


def _in_modes(dv: Complex, v: Complex) -> Complex:
    """The mixing (2, 4) that makes `dv` (2, 4) from the modes `v` (2, 4) of the same row."""
    return np.linalg.solve(np.vstack([v, v.conj()]).T, dv.T).T.astype(complex)


def _mixed(mixing: Complex, v: Complex) -> Complex:
    modes = (*v, *v.conj())  # one by one, as BLAS's threads would hog the core that the next tracking needs
    return np.array([sum(weight * mode for weight, mode in zip(row, modes, strict=True)) for row in mixing])


def _given_mixing(v: Complex, given: dict[str, float]) -> Complex:
    """The mixing at one row that has the given chromatic functions. Those that are not given are 0."""
    names = ("bx_chrom", "by_chrom", "ax_chrom", "ay_chrom", *CHROMATIC_COUPLING)
    wanted = np.array([given.get(name, 0.0) for name in names])
    if not wanted.any():
        return np.zeros((2, 4), complex)
    if CHROMATIC_COUPLING[0] not in given and np.abs([v[0, 2:], v[1, :2]]).max() > COUPLED * np.abs(v).max():
        warn(
            "the initial optics are coupled and chromatic, but do not say how the coupling changes with δ, so df1001 "
            "and df1010 start from 0. A table of xcoupling.twiss(chrom=True) as init has them"
        )
    pairs = np.array(list(combinations_with_replacement(range(4), 2)))
    symmetric = np.zeros((4, 4, len(pairs)))
    symmetric[*pairs.T, np.arange(len(pairs))] = symmetric[*pairs.T[::-1], np.arange(len(pairs))] = 1.0
    changes = vectors(np.tensordot(components(v) @ J, symmetric, 1))  # every symplectic one
    same = np.repeat(v[..., None], len(pairs), axis=-1)
    found = _functions(same, _slopes(same, changes))
    found |= {f"{name}_re": found[name].real for name in ("df1001", "df1010")}
    found |= {f"{name}_im": found[name].imag for name in ("df1001", "df1010")}
    weights = np.linalg.lstsq(np.nan_to_num([found[name] for name in names]), wanted, rcond=1e-8)[0]
    return _in_modes(changes @ weights, v)


def _phase_slopes(v: Complex, dv: Complex) -> Array:
    """(2, rows): the derivative of the angle of the projection that each mode's phase follows."""
    flipped = area(v[0, 0], v[0, 1]) < FLIP_SHARE
    own, change = (np.where(flipped, modes[(0, 1), (2, 0)], modes[(0, 1), (0, 2)]) for modes in (v, dv))
    return (change / own).imag


def _gauged(v: Complex, dv: Complex, anchor: int) -> Complex:
    """The same change, with the phases held at the anchor."""
    return dv - 1j * _phase_slopes(v[..., anchor, None], dv[..., anchor, None])[:, None] * v


def _is_long(v: Complex) -> bool:
    return v.shape[-1] >= THREADED_ROWS and spare_core()


def _slopes(v: Complex, dv: Complex, more: Callable[[Complex, float], dict[str, Any]] | None = None) -> dict[str, Any]:
    """The derivatives of the main functions and of the coupling, and of `more` functions of the modes and of δ."""
    sizes = (np.abs(modes.real).sum(axis=0) + np.abs(modes.imag).sum(axis=0) for modes in (dv, v))
    nudge = NUDGE / max(1.0, float(np.divide(*sizes).max()))

    def nudged(e: float) -> dict[str, Any]:
        there = v + e * dv
        functions = projection(there, "x", 1) | projection(there, "y", 2) | coupling_functions(there)
        return functions | (more(there, e) if more else {})

    higher, lower = side_by_side(nudged, (nudge, -nudge), _is_long(v))
    return {name: (higher[name] - lower[name]) * (0.5 / nudge) for name in higher}


@np.errstate(divide="ignore", invalid="ignore")  # where the planes are exchanged exactly, betx is 0
def _functions(v: Complex, slopes: dict[str, Any]) -> dict[str, Any]:
    """Montague's chromatic functions as xtrack defines them, and the derivatives of the driving terms."""
    columns = {f"d{name}": slopes[name] for name in ("f1001", "f1010")}
    for plane, mode in (("x", 1), ("y", 2)):
        beta, alpha, _ = projection(v, plane, mode).values()
        b = slopes[f"bet{plane}{mode}"] / beta
        a = slopes[f"alf{plane}{mode}"] - alpha * b
        columns |= {f"b{plane}_chrom": b, f"a{plane}_chrom": a, f"w{plane}_chrom": np.sqrt(a * a + b * b)}
    return columns


def _columns(
    transfer: Transfer, v: Complex, dv: Complex, per_delta: Array, second: Array, slopes: dict[str, Any]
) -> dict[str, Any]:
    dmux, dmuy = _phase_slopes(v, dv) / (2 * np.pi)
    dzeta = np.append(per_delta[:, 0], [0, 1]) @ transfer.maps[ZETA]
    columns = {"dmux": dmux, "dmuy": dmuy, "dzeta": dzeta} | _functions(v, slopes)
    return columns | dict(zip(SECOND_DISPERSION, second, strict=True))

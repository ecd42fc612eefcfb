"""The beam that synchrotron radiation leaves in a ring, and why its vertical emittance is what it is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c

from ..errors import CouplingError, warn
from ..linear.envelope import beam_modes6, emittance_measure
from ..linear.symplectic import Array
from ..tracking.cavities import PYAT_BETA, Cavities, cavities_of, other_rf
from ..tracking.memory import Indices
from ..tracking.probes import DELTA, ZETA
from ..tracking.radiation import PYAT_RADIATORS, Emission, emission
from ..tracking.ring import momentum_offset
from ..tracking.stretch import Stretch
from ..tracking.tracker import Tracker
from .columns import DISPERSION, INSIDE
from .damping import OPENING_ANGLE, Turn, emitted, one_turn, slip_per_delta
from .modes import area
from .periodic import PeriodicOptics, closed_dispersion, periodic_optics
from .table import Parts, TwissTable, extended, new_table, origin_of, parts_of
from .targets import Recompute
from .transport import size_columns, transfer_matrices
from .twiss import ring_table

PLANES = ("mode 1 (the more horizontal)", "mode 2 (the more vertical)", "the longitudinal mode")
# The δ to which the RF is held to have set the orbit's length. It moves a partition number by 1e-3 in FCC-ee.
MOMENTUM_TOLERANCE = 3e-6
# From the first δ, the RF's choice is pointed out, and from the second it is refused.
FAR_OFF, FURTHEST_OFF = 3e-3, 0.05
# Below this γ, terms in 1/γ² that the radiation's formulas leave out pass 1e-3.
SLOWEST = 30.0
# From this peak-to-peak sawtooth in δ, tapering may move a vertical emittance by more than a percent.
NOTABLE_SAWTOOTH = 5e-4
# From this damping per turn, what changes within one turn shows in the emittances by a percent.
FAST_DAMPING = 0.1
# The least loss of δ in a turn whose damping is good to 1e-3.
LEAST_LOSS = 2e-12
# How far from linear the RF may be within one rms bunch length, which then is a few percent off.
LINEAR_RF = 0.1
# A ratio of the emittances that is only rounding.
FLAT = 1e-14
# The part of the loss or of a full turn's bending that may go unresolved without a word.
NOTABLE_PART = 0.01


@dataclass(frozen=True)
class Beam:
    """An equilibrium: its table, and for each row the moments (6, 6) and the centre (6,) that tracking would keep.

    It follows from the `optics`, the `photons`, and the `turn` with cavities at the rows `cavities`.
    """

    table: TwissTable
    moments: Array
    centres: Array
    optics: PeriodicOptics
    photons: Emission
    turn: Turn
    cavities: Indices


def equilibrium(line: xt.Line, delta0: float | None = None, *, disable_apertures: bool = False) -> TwissTable:
    """The beam that radiation damping and quantum excitation leave in a ring, as the table of `beam_sizes`.

    The line needs no slicing, and its radiation may be on or off: the ring is taken as perfectly tapered. Its cavities
    are put at the stable phase that makes up for the loss. docs/emittance.md lists the results.

    Parameters
    ----------
    delta0
        The mean momentum deviation. By default that at which the orbit keeps time with the RF, or 0 without RF.
    disable_apertures
        Whether to accept an orbit that passes outside an aperture.

    Raises
    ------
    CouplingError
        If a mode is anti-damped, naming it. `UnstableError` if the ring has no periodic optics.
    """
    return equilibrium_beam(line, delta0, not disable_apertures).table


def equilibrium_beam(line: xt.Line, delta0: float | None, apertures: bool) -> Beam:
    tracker = Tracker(line, expects_radiation=True)
    ring = Stretch(tracker, 0, tracker.size, momentum_offset(0.0 if delta0 is None else delta0))
    if delta0 is None:
        optics, cavities = _on_time(ring, apertures, line.metadata.get(PYAT_BETA))
    else:
        optics = periodic_optics(ring, apertures)
        cavities = cavities_of(optics.transfer)
    transfer, dispersion = optics.transfer, closed_dispersion(optics.transfer)
    photons = emission(transfer, tracker.radiating(line), optics.phases)
    loss, slip = float(photons.loss.sum()), slip_per_delta(optics, dispersion[:, 0])

    if loss < LEAST_LOSS:
        raise CouplingError(f"the beam radiates only {loss:.1e} of its energy a turn: such damping is lost in rounding")

    phase = None if cavities is None else cavities.synchronous(loss, slip)
    if cavities is None or phase is None:
        if cavities is not None:
            warn(
                f"the cavities cannot make up for the loss of {loss * tracker.species.p0c:.4g} eV a turn, so they are "
                "left out: there is no synchrotron tune or bunch length"
            )
        rows, slopes, gains = np.zeros(0, np.intp), np.zeros(0), np.zeros(0)
    else:
        rows, slopes, gains = cavities.rows, cavities.slopes(phase), cavities.gains(phase)
    turn = one_turn(optics, dispersion[:, 0], photons, rows, slopes)
    scalars = _damping(turn, optics, loss)

    kicks, weights = emitted(turn.at_end, photons.slopes), photons.variance[:, None] * photons.weights
    start = turn.damped.moments(_diffusion(kicks, weights))
    columns, emittances = _emittances(turn, optics, photons, start)
    by_segment = turn.frame @ turn.segments @ start @ (turn.frame @ turn.segments).mT
    maps = np.moveaxis(transfer.maps, -1, 0)
    moments = maps @ by_segment[np.searchsorted(rows, np.arange(len(maps)))] @ maps.mT
    sawtooth = _sawtooth(transfer.s, photons, rows, gains)
    scalars |= emittances | {"sawtooth": np.ptp(sawtooth)}
    for name, k in (("sigma_zeta", ZETA), ("sigma_delta", DELTA)):
        scalars[name] = np.sqrt(_along_s(transfer.s, moments[:, k, k]))
    if not len(rows):
        scalars |= dict.fromkeys(("qs", "sigma_zeta", "gemitt_3"), np.nan)
    _warn_of_limits(transfer.stretch, photons, scalars)
    if cavities is not None and phase is not None and cavities.distortion(phase, scalars["sigma_zeta"]) > LINEAR_RF:
        warn(
            "the RF is far from linear over the bunch, as with a harmonic cavity or too little voltage, so qs is that "
            "of the bunch's centre, and sigma_zeta and gemitt_3 are not the real ones"
        )
    if radiators := line.metadata.get(PYAT_RADIATORS):
        warn(f"the loss and the excitation of pyAT's {', '.join(radiators[:5])} are left out")

    scalars = {name: float(value) for name, value in scalars.items()}
    table = extended(ring_table(line, optics), partial(_sizes, rows, by_segment))
    origin = origin_of(table)
    again = Recompute(partial(equilibrium, line, delta0, disable_apertures=not apertures))
    table = new_table(
        parts_of(table)[0] | columns, parts_of(table)[1] | scalars, origin and replace(origin, action=again)
    )
    centres = transfer.states.T.copy()
    if not len(rows):
        moments[:, ZETA] = moments[:, :, ZETA] = 0.0
    elif cavities is not None:
        centres[:, ZETA] += cavities.synchronous(loss * tracker.radiation_is_on, slip) or 0.0
    if tracker.radiation_is_on:
        centres[:, DELTA] += sawtooth
        centres[:, :4] += 0.0 if tracker.is_tapered() else (dispersion * sawtooth).T
    return Beam(table, moments, centres, optics, photons, turn, rows)


def _on_time(ring: Stretch, apertures: bool, pyat_beta: float | None) -> tuple[PeriodicOptics, Cavities | None]:
    """The optics at the momentum whose orbit is as long as the RF asks."""
    for _ in range(8):
        optics = periodic_optics(ring, apertures)
        if (cavities := cavities_of(transfer := optics.transfer)) is None:
            return optics, None
        late = cavities.slip(transfer.s[-1], pyat_beta and pyat_beta / ring.species.beta0) - transfer.states[ZETA, -1]
        shift = late / slip_per_delta(optics, closed_dispersion(transfer)[:, 0]) if late else 0.0
        if abs(shift) < MOMENTUM_TOLERANCE:
            if abs(ring.delta) > FAR_OFF:
                warn(f"the RF puts the orbit at δ = {ring.delta:.3g}. If that is not meant, give delta0=0")
            return optics, cavities
        if not abs(ring.delta + shift) < FURTHEST_OFF:
            break
        ring = replace(ring, delta=ring.delta + shift)
    raise CouplingError(
        f"no δ within {FURTHEST_OFF:g} gives the orbit the length that the RF asks for: correct the cavities' "
        "frequency, or give delta0"
    )


def _damping(turn: Turn, optics: PeriodicOptics, loss: float) -> dict[str, Any]:
    stretch, (rates, tunes) = optics.transfer.stretch, turn.damped.rates()
    partitions = 2 * rates * (1 + stretch.delta) / loss
    if rates.min() <= 0:
        k = int(rates.argmin())
        if partitions.min() < -100 or abs(partitions.sum() - 4) > 0.5:
            raise CouplingError(
                f"with its RF the ring is unstable: {PLANES[k]} grows by {-rates[k]:.3g} a turn, on a "
                f"synchro-betatron resonance or at too high a synchrotron tune ({tunes[2]:.4f})"
            )
        raise CouplingError(
            f"{PLANES[k]} is anti-damped, with a partition number of {partitions[k]:.3g}, so the beam has no "
            "equilibrium: gradients in the bends, or an orbit off momentum, give its damping to another mode"
        )
    species = stretch.species
    scalars = {"energy_loss": loss * species.p0c * species.beta0, "qs": tunes[2]}
    for k in range(3):
        scalars[f"partition_number_{k + 1}"] = partitions[k]
        scalars[f"damping_time_{k + 1}"] = optics.transfer.s[-1] / (species.beta0 * c * rates[k])
    return scalars


def _diffusion(kicks: Array, weights: Array) -> Array:
    flat = kicks.reshape(-1, 6)
    return flat.T @ (flat * weights.reshape(-1, 1))


def _emittances(turn: Turn, optics: PeriodicOptics, photons: Emission, start: Array) -> Parts:
    """Each mode's emittance, what each element adds to it, and the causes of the second."""
    transfer, weights = optics.transfer, photons.variance[:, None] * photons.weights
    across = photons.bending[:, ::-1] * [-1, 1]
    across /= np.linalg.norm(across, axis=1, keepdims=True) + np.finfo(float).tiny
    tilts = (turn.at_end[..., 1:4:2] @ across[:, None, :, None])[..., 0]
    opening = turn.damped.moments(_diffusion(tilts, weights)) * OPENING_ANGLE / transfer.stretch.species.gamma0**2
    measures = [emittance_measure(mode) for mode in labelled_modes(beam_modes6(start + opening), turn.frame)]
    scalars = {f"gemitt_{k + 1}": max(np.sum(measure * start), 0.0) for k, measure in enumerate(measures)}
    responses = [turn.damped.sensitivity(measure) for measure in measures[:2]]

    def added(kicks: Array, response: Array) -> Array:
        return (weights * ((kicks @ response) * kicks).sum(axis=-1)).sum(axis=1)

    kicks = emitted(turn.at_end, photons.slopes)
    columns = {
        f"excitation_{k + 1}": np.bincount(photons.rows, added(kicks, response), len(transfer.s))
        for k, response in enumerate(responses)
    }
    # A photon leaves the particle off the new energy's orbit, by the dispersion less the photon's own recoil.
    offsets = photons.maps[:, :, :4] @ np.append(closed_dispersion(transfer)[:, 0], [0, 1])
    offsets[..., 1::2] -= photons.slopes
    for name, plane in (("coupling", slice(0, 2)), ("dispersion", slice(2, 4))):
        jumps = (turn.at_end[..., plane] @ offsets[..., plane, None])[..., 0]
        scalars[f"gemitt_2_{name}"] = added(jumps, responses[1]).sum()
    scalars["gemitt_2_cross"] = scalars["gemitt_2"] - scalars["gemitt_2_coupling"] - scalars["gemitt_2_dispersion"]
    if scalars["gemitt_2"] < FLAT * scalars["gemitt_1"]:
        scalars |= {name: 0.0 for name in scalars if name.startswith("gemitt_2")}
        columns["excitation_2"][:] = 0.0
    return columns, scalars | {"gemitt_2_opening_angle": np.sum(measures[1] * opening)}


def labelled_modes(modes: Array, frame: Array) -> Array:
    """The beam's modes in the order of the ring's. Where they are not those, the more horizontal comes first."""
    shares = area(modes[:, ::2], modes[:, 1::2])
    order = np.argsort(shares[:, 2])
    real = modes[order[:2]] @ frame.T
    first = shares[order[:2], 0] if abs(shares[order[0], 0] - 0.5) > 0.4 else area(real[:, 0], real[:, 1])
    return modes[[*order[:2][np.argsort(-first)], order[2]]]


def _sizes(cavity_rows: Indices, by_segment: Array, table: TwissTable) -> Parts:
    """The beam's columns at the rows of any table of this ring, from the moments that each cavity leaves."""
    maps = np.zeros((len(table), 4, 6))
    maps[..., :4] = transfer_matrices(table, 0)
    dispersion = np.stack([table[name] for name in DISPERSION], axis=-1)
    maps[..., DELTA] = dispersion - maps[..., :4] @ dispersion[0]
    passed = np.searchsorted(cavity_rows, np.cumsum(table.at_element != INSIDE) - 1)
    return size_columns(maps @ by_segment[passed] @ maps.mT), {}


def _along_s(s: Array, values: Array) -> float:
    return float(np.trapezoid(values, s) / s[-1])


def _sawtooth(s: Array, photons: Emission, rows: Indices, gains: Array) -> Array:
    """(rows,): the orbit's δ about its mean. Without cavities, one place gives the whole loss back."""
    changes = np.bincount(rows, gains, len(s) - 1) - np.bincount(photons.rows, photons.loss, len(s) - 1)
    delta = np.append(0.0, np.cumsum(changes))
    return delta - _along_s(s, delta)


def _warn_of_limits(ring: Stretch, photons: Emission, scalars: dict[str, Any]) -> None:
    tracker, loss = ring.tracker, photons.loss.sum()
    if ring.species.gamma0 < SLOWEST:
        warn(f"the beam has γ = {ring.species.gamma0:.3g}, and the radiation is that of one at the speed of light")
    if (turns := np.linalg.norm(photons.bending, axis=1).sum() / (2 * np.pi)) < 1 - NOTABLE_PART:
        warn(
            f"the magnets that radiate bend by only {turns:.3g} of a turn: maps and thin bends without a length do not "
            "radiate. If the line is a part of a ring, its loss and its synchrotron tune are that part's"
        )
    maps = tracker.rows_of_class((xt.FirstOrderTaylorMap, xt.SecondOrderTaylorMap, xt.BFieldExpansion))
    if len(thick := maps[np.diff(tracker.positions)[maps] > 0]):
        warn(f"{tracker.describe(thick[0])} and {len(thick) - 1} more do not radiate, whatever field they stand for")
    if others := other_rf(tracker):
        warn(f"crab cavities and RF multipoles are left out, such as {tracker.describe(others[0])}")
    if photons.loss[photons.uncut].sum() > NOTABLE_PART * loss:
        row = photons.rows[np.argmax(photons.loss * photons.uncut)]
        warn(
            f"{photons.loss[photons.uncut].sum() / loss:.0%} of the loss is in elements that xtrack cannot cut, "
            f"such as {tracker.describe(row)}: each counts as a uniform field, "
            "seen from its two ends only, and without its pole faces"
        )
    if scalars["sawtooth"] > NOTABLE_SAWTOOTH and not tracker.is_tapered():
        warn(
            f"the energy swings by {scalars['sawtooth']:.2%} round the ring. These are the emittances with every "
            "magnet tapered to it; without tapering the vertical one can be far from it"
        )
    if loss > FAST_DAMPING:
        warn(f"a turn takes {loss:.0%} of the energy, and the damping is computed to first order in that")

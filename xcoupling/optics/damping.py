"""One turn of a ring in six dimensions, with its RF, its damping and its quantum excitation.

The coordinates are those of the 4D optics at the start: each mode's normalised pair, with the dispersion's part taken
out, then the zeta that goes with that, and δ. Between cavities the ring leaves them as they are, as it is the maps that
travel. So every cavity and every photon is one kick at the start, and the turn is symplectic by construction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from ..linear.envelope import J6, DampedTurn, conjugate6, rotation6
from ..linear.symplectic import Array, J
from ..tracking.memory import Indices
from ..tracking.probes import DELTA, ZETA
from ..tracking.radiation import Emission
from .periodic import PeriodicOptics

# Without RF the energy still has to oscillate for its damping to be shared with zeta. Any tune off resonance will do.
NOMINAL_TUNES = np.array([0.1234, 0.2345, 0.3456])
# The variance of a photon's angle out of the plane of bending, in 1/γ², weighted as the variance of its energy is.
OPENING_ANGLE = 13 / 55


@dataclass(frozen=True)
class Turn:
    """A damped turn, and the ways into its coordinates.

    Attributes
    ----------
    frame : (6, 6)
        From these coordinates to the real ones at the start.
    segments : (cavities + 1, 6, 6)
        What the cavities have done to the coordinates before the first, and after each.
    undamped : (6, 6)
        The turn without radiation.
    at_start, at_end : (slices, 2, 6, 6)
        From the real coordinates at both ends of each radiating slice to these, at the start and the end of the turn.
    damping : (slices, 6, 6)
        What each slice takes from the coordinates, at the start.
    """

    damped: DampedTurn
    frame: Array
    segments: Array
    undamped: Array
    at_start: Array
    at_end: Array
    damping: Array


def slip_per_delta(optics: PeriodicOptics, dispersion: Array) -> float:
    """dzeta/dδ over one turn, given the `dispersion` (4,) at the start."""
    return float(optics.transfer.maps[ZETA, :, -1] @ np.append(dispersion, [0, 1]))


def one_turn(optics: PeriodicOptics, dispersion: Array, photons: Emission, rows: Indices, slopes: Array) -> Turn:
    """The turn with cavities at `rows` whose dδ/dzeta are `slopes`, or with none."""
    slip = slip_per_delta(optics, dispersion)
    root = np.abs(slip / slopes.sum()) ** 0.25 if len(rows) else 1.0  # of the longitudinal β
    frame = dispersive_frame(optics.normal_form.W, dispersion, root)
    gaps = np.abs(np.subtract.outer(np.cos(2 * np.pi * NOMINAL_TUNES), np.cos(2 * np.pi * optics.normal_form.tunes)))
    tune = 0.0 if len(rows) else NOMINAL_TUNES[gaps.min(axis=1).argmax()]
    bare = rotation6(np.append(optics.normal_form.tunes, tune))
    if len(rows):
        bare[ZETA, DELTA] = slip / root**2

    segments = [np.eye(6)]
    for row, slope in zip(rows.tolist(), slopes, strict=True):
        zeta = optics.transfer.maps[ZETA, :, row : row + 2].mean(axis=1) @ frame  # in the middle of a thick one
        segments.append(segments[-1] - slope * np.outer(J6 @ zeta, zeta) @ segments[-1])
    behind = np.array(segments)[np.searchsorted(rows, photons.rows)]
    maps = photons.maps @ (frame @ behind)[:, None]
    gradient = np.einsum("ni,nij->nj", photons.gradient @ frame, behind)
    inverses = conjugate6(maps)
    if not len(rows):
        inverses[:, :, ZETA] = 0.0

    # A photon takes its part of the whole momentum, and the cavities give it back along s.
    kicks = emitted(inverses, photons.slopes).mean(axis=1)
    momenta = maps[:, :, 1:4:2] - photons.slopes[..., None] * maps[:, :, None, DELTA]
    lost = photons.loss / (1 + optics.transfer.stretch.delta)
    shrinking = lost[:, None, None] * (inverses[..., 1:4:2] @ momenta).mean(axis=1)
    damping = kicks[:, :, None] * gradient[:, None] + shrinking
    half, undamped = expm(-damping.sum(axis=0) / 2), bare @ segments[-1]
    to_end = undamped @ half
    return Turn(DampedTurn(to_end @ half), frame, np.array(segments), undamped, inverses, to_end @ inverses, damping)


def emitted(inverses: Array, slopes: Array) -> Array:
    """(slices, 2, 6): what one unit of δ along the orbit's direction is, after `inverses` (slices, 2, 6, 6)."""
    return inverses[..., DELTA] + (inverses[..., 1:4:2] @ slopes[..., None])[..., 0]


def dispersive_frame(w: Array, dispersion: Array, root: float = 1.0) -> Array:
    """The symplectic matrices (..., 6, 6) with the transverse parts `w` (..., 4, 4) and the `dispersion` (..., 4)."""
    frame = np.zeros((*w.shape[:-2], 6, 6))
    frame[..., :4, :4], frame[..., :4, DELTA] = w, dispersion / root
    frame[..., ZETA, :4] = ((dispersion @ J)[..., None, :] @ w)[..., 0, :]
    frame[..., ZETA, ZETA], frame[..., DELTA, DELTA] = root, 1 / root
    return frame

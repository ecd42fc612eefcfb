"""Transfer matrices about the orbit, from one pass of probe particles through xtrack's own tracking."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError, CouplingError
from ..linear.arguments import single
from ..linear.symplectic import SYMPLECTIC_TOLERANCE, Array, balancing_scales, relative_defect, rescaled, size
from .internals import Tracker
from .orbit import (
    AMPLITUDE,
    CLOSURE_NOISE,
    ORBIT_TOLERANCE,
    Stretch,
    amplitude,
    closed_orbit,
    newton_step,
    no_closed_orbit,
)

# xtrack's own step for the dispersion.
DELTA_STEP = 1e-5
# Probes that grow more than this in one pass would leave the linear range, so they start smaller.
LARGEST_GAIN = 30.0
# Amplitudes in √m for the sixth-order stencil, tried in turn. The first leaves about 1e-11 of rounding in real rings.
WIDE_AMPLITUDES = (2e-5, 2e-6, 2e-7)
# If the fourth and sixth orders agree to this, the sixth is good to about its 3/2 power.
STENCIL_AGREEMENT = 1e-7


@dataclass(frozen=True)
class Transfer:
    """A stretch of line, linearised about an orbit. The last axis counts each element's entry, then the end."""

    stretch: Stretch
    s: Array  # from the start of the stretch
    orbit: Array  # (4, rows)
    matrices: Array  # (4, 4, rows): from the start
    per_pzeta: Array  # (4, rows): what an energy offset adds to a particle that starts on the orbit
    scales: Array  # of the probes: (√β, 1/√β) for each plane, roughly

    @property
    def matrix(self) -> Array:
        """The matrix of the whole stretch."""
        return self.matrices[..., -1]


def momentum_offset(delta0: float) -> float:
    """A user's `delta0`, checked."""
    delta = single("delta0", delta0)
    if delta <= -1 + DELTA_STEP:
        raise CouplingError(f"delta0 is the relative momentum deviation and must be above -1, not {delta:g}")
    return delta


def whole_ring(line: xt.Line, at: str | None, delta0: float) -> Stretch:
    """One turn of `line` from the entry of `at`."""
    tracker = Tracker(line)
    first = 0 if at is None else tracker.index(at) % tracker.size
    return Stretch(tracker, first, tracker.size, momentum_offset(delta0))


def along(stretch: Stretch, z: Array, scales: Array, apertures: bool) -> Transfer:
    """Linearise about the trajectory that starts at `z`, by central differences."""
    deltas = (stretch.delta + DELTA_STEP, stretch.delta - DELTA_STEP)
    steps = np.diag(AMPLITUDE * scales)
    start = z[:, None] + np.hstack([np.zeros((4, 1)), steps, -steps, np.zeros((4, 2))])
    data = stretch.record(start, apertures, deltas)
    higher, lower = stretch.tracker.pzeta(deltas)
    per_pzeta = (data[9, :4] - data[10, :4]) / (higher - lower)
    return Transfer(stretch, data[0, 6].copy(), data[0, :4].copy(), _slopes(data[1:9, :4]), per_pzeta, scales)


def _slopes(data: Array) -> Array:
    """Matrices (4, 4, rows) from the coordinates (8, 4, rows) of four probes on each side of the orbit."""
    differences = data[:4] - data[4:]
    differences /= np.diagonal(differences[..., 0]).copy()[:, None, None]
    return differences.transpose(1, 0, 2)


def around(ring: Stretch, apertures: bool) -> Transfer:
    """Linearise a ring, stable or not, about its closed orbit."""
    z, matrix = closed_orbit(ring)
    scales = balancing_scales(matrix)
    shrink = min(1.0, LARGEST_GAIN / float(size(rescaled(matrix, scales))))
    for _ in range(4):
        transfer = along(ring, z, shrink * scales, apertures)
        miss = transfer.orbit[:, -1] - z
        step = newton_step(transfer.matrix, miss, scales)
        gap = amplitude(miss, scales)
        if gap <= CLOSURE_NOISE / shrink or max(amplitude(step, scales), 1e-3 * gap) <= 2 * ORBIT_TOLERANCE:
            break
        z = z + step
    else:
        if gap > ORBIT_TOLERANCE / shrink:  # not mere noise in the tracking
            raise no_closed_orbit(ring, miss, transfer.matrix)
    _require_symplectic(transfer)
    return transfer


def _require_symplectic(transfer: Transfer) -> None:
    error = relative_defect(transfer.matrix)
    if not error <= SYMPLECTIC_TOLERANCE:
        defects = relative_defect(np.moveaxis(transfer.matrices, -1, 0))
        row = transfer.stretch.rows[np.argmax(np.diff(defects))]
        raise CouplingError(
            f"one turn of this line is not symplectic (by {error:.1e}), most of all in "
            f"{transfer.stretch.tracker.names[row]!r}: 4D optics exclude acceleration, damping and noise"
        )


def refined(transfer: Transfer) -> Transfer:
    """The same with sixth-order differences, which are some 30 times more accurate and take 3 times longer."""
    balance = balancing_scales(transfer.matrix)
    norm = max(1.0, float(size(rescaled(transfer.matrix, balance))))
    for wide in WIDE_AMPLITUDES:
        steps = np.diag(wide * transfer.scales)
        pairs = transfer.orbit[:, :1], np.hstack([steps, -steps])
        try:
            one, two, four = (_slopes(transfer.stretch.record(pairs[0] + k * pairs[1])[:, :4]) for k in (1, 2, 4))
        except ClosedOrbitError:
            continue
        fourth = (4 * one - two) / 3
        sixth = fourth + (fourth - (4 * two - four) / 3) / 15
        if np.abs(rescaled((sixth - fourth)[..., -1], balance)).max() < STENCIL_AGREEMENT * norm:
            return replace(transfer, matrices=sixth)
    return transfer


def one_turn_matrix(
    line: xt.Line, at: str | None = None, delta0: float = 0.0, *, disable_apertures: bool = False
) -> Array:
    """The 4x4 one-turn matrix in (x, px, y, py) about the closed orbit, whether the ring is stable or not.

    Parameters
    ----------
    at
        The element at whose entry the turn starts, named as in xtrack's twiss. By default the start of the line.
    delta0
        The relative momentum deviation, which stays constant: RF kicks are off.
    disable_apertures
        Whether to accept a closed orbit that passes outside an aperture.
    """
    return refined(around(whole_ring(line, at, delta0), not disable_apertures)).matrix.copy()

"""The start of a trajectory whose end is given.

Many elements cannot be tracked backwards, so the start is found by Newton's method on forward tracking.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import ClosedOrbitError, CouplingError
from ..linear.symplectic import Array
from .convergence import along
from .differences import AMPLITUDE, DELTA_STEP, ZETA_STEP
from .orbit import TYPICAL_SCALES
from .probes import DELTA, ZETA
from .stretch import Stretch

# By how much the end may be missed, in units of the probes' steps: at once, and when rounding allows no better.
ON_TARGET, CLOSE_ENOUGH = 1e-7, 1e-3
MAX_ITERATIONS = 12

_STEPS = np.array([*AMPLITUDE * TYPICAL_SCALES, ZETA_STEP, DELTA_STEP])


def start_of(stretch: Stretch, end: Array) -> Array:
    """The state (6,) that `stretch` takes to the state `end`. What is too nonlinear as a whole is solved in halves."""
    if (start := _shoot(stretch, end)) is not None:
        return start
    if stretch.count == 1:
        raise ClosedOrbitError(
            f"init cannot be carried backwards through {stretch.tracker.describe(stretch.first)}: "
            "no particle that enters it was found to leave on that orbit"
        )
    half = stretch.part(0, stretch.count // 2)
    rest, arrival = stretch.part(half.count, stretch.count), stretch.tracker.arrival
    gain = arrival(rest.first)[1] - arrival(stretch.first)[1]
    if rest.first < stretch.first:  # across the end of the line
        gain += arrival(stretch.tracker.size)[1] - arrival(0)[1]
    return start_of(half, start_of(replace(rest, p0c=stretch.species.p0c + gain), end))


def _shoot(stretch: Stretch, end: Array) -> Array | None:
    # An orbit that is far out tends to be so on both sides of one element, and anywhere after many.
    start = end.copy() if stretch.count == 1 else np.array([0, 0, 0, 0, 0, end[DELTA]])
    best, least = None, np.inf
    for _ in range(MAX_ITERATIONS):
        try:
            entered = replace(stretch, delta=start[DELTA], zeta=start[ZETA] * stretch.rf)
            transfer = along(entered, start[:4], np.diag(TYPICAL_SCALES), apertures=False)
            miss = end - transfer.states[:, -1]
            miss[ZETA] *= stretch.rf
            step = np.linalg.solve(transfer.maps[..., -1], miss)
        except (CouplingError, np.linalg.LinAlgError):
            break
        if not (distance := np.abs(miss / _STEPS).max()) < least:
            break
        best, least, start = start, distance, start + step
        if least < ON_TARGET or start[DELTA] <= -1:
            break
    return best if least < CLOSE_ENOUGH else None

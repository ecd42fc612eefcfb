"""The closed orbit at a fixed momentum, by a quasi-Newton search that tracks as few particles as it can."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import ClosedOrbitError
from ..linear.symplectic import TYPICAL_BETA, Array, balancing_scales, rescaled
from .tracker import Tracker

# Amplitudes here are in √m, that is x/√β. This one balances the rounding in xtrack's exact bends against the sextupoles
# of real machines: central differences are then good to about 1e-9.
AMPLITUDE = 4e-7
# An orbit error that moves the tunes of the LHC by about 1e-9, through its sextupoles.
ORBIT_TOLERANCE = 2e-11
# An orbit that closes this well is closed: near an integer tune, rounding alone would ask for larger corrections.
CLOSURE_NOISE = 1e-13
# A first correction this small is linear, so it needs no second one.
LINEAR_STEP = 1e-8
# The next step is foreseen from the last two, to within this factor. Stopping early would cost a second full pass.
SAFETY = 5.0
MAX_ITERATIONS = 60

TYPICAL_SCALES = np.array([TYPICAL_BETA**0.5, TYPICAL_BETA**-0.5] * 2)


@dataclass(frozen=True)
class Stretch:
    """`count` elements of a line from row `first`, going round its end if need be, at the momentum offset `delta`."""

    tracker: Tracker
    first: int
    count: int
    delta: float

    @property
    def rows(self) -> np.ndarray:
        """The line's row for each element of the stretch."""
        return (self.first + np.arange(self.count)) % self.tracker.size

    def track(self, z: Array) -> Array:
        """The coordinates (4, n) at the end, ignoring apertures."""
        return self.tracker.track(z, (self.delta,) * z.shape[1], self.first, self.count)

    def record(self, z: Array, apertures: bool = False, deltas: tuple[float, ...] = ()) -> Array:
        """As `Tracker.record`. The last probes take `deltas`. Coordinates that are not finite raise an error."""
        deltas = (self.delta,) * (z.shape[1] - len(deltas)) + deltas
        data = self.tracker.record(z, deltas, self.first, self.count, apertures)
        if not np.isfinite(data[:, :4, -1]).all():
            row = self.rows[np.isfinite(data[:, :4, 1:]).all(axis=(0, 1)).argmin()]
            raise ClosedOrbitError(
                f"tracking gives NaN or infinity in {self.tracker.names[row]!r} ({self.tracker.element_types[row]}): "
                "one of its strengths is not finite, or the orbit there is too large"
            )
        return data


def newton_step(matrix: Array, miss: Array, scales: Array) -> Array:
    """The change of the start that closes a linear ring which ends `miss` away from its start."""
    return scales * np.linalg.lstsq(np.eye(4) - rescaled(matrix, scales), miss / scales, rcond=1e-13)[0]


def amplitude(z: Array, scales: Array) -> float:
    """The size of a displacement in √m."""
    return float(np.abs(z / scales).max())


def closed_orbit(ring: Stretch) -> tuple[Array, Array]:
    """The closed orbit (4,) at the start of `ring`, and a rough one-turn matrix about it."""
    z = np.zeros(4)
    miss, matrix = linearise(ring, z, TYPICAL_SCALES, central=False)
    scales = balancing_scales(matrix)
    previous, fresh = SAFETY * LINEAR_STEP**2 / ORBIT_TOLERANCE, False
    for _ in range(MAX_ITERATIONS):
        step = newton_step(matrix, miss, scales)
        length, gap = amplitude(step, scales), amplitude(miss, scales)
        if gap <= CLOSURE_NOISE:
            return z, matrix
        if gap < 1e3 * length and SAFETY * length**2 < ORBIT_TOLERANCE * previous:  # no need for another step
            return z + step, matrix
        better = _descend(ring, z, step, gap, scales, tries=12 if fresh else 1)
        if better is not None:
            step, new_miss = better
            weights = step / scales**2
            matrix = matrix + np.outer(new_miss - miss + step - matrix @ step, weights / (weights @ step))  # Broyden
            z, miss, previous, fresh = z + step, new_miss, amplitude(step, scales), False
        elif fresh:
            break
        else:
            (miss, matrix), fresh = linearise(ring, z, scales, central=True), True
    raise no_closed_orbit(ring, miss, matrix)


def linearise(ring: Stretch, z: Array, scales: Array, central: bool) -> tuple[Array, Array]:
    """By how much `z` fails to close, and the matrix about it."""
    steps = np.diag(AMPLITUDE * scales)
    start = z[:, None] + np.hstack([np.zeros((4, 1)), steps, *([-steps] if central else [])])
    try:
        end = ring.track(start)
        if not np.isfinite(end).all():
            ring.record(start)  # raises, naming the element
    except ClosedOrbitError as error:
        raise ClosedOrbitError(f"no closed orbit found at delta0 = {ring.delta:g}: {error}") from None
    difference = 0.5 * (end[:, 1:5] - end[:, 5:]) if central else end[:, 1:] - end[:, :1]
    return end[:, 0] - z, difference / (AMPLITUDE * scales)


def _descend(ring: Stretch, z: Array, step: Array, gap: float, scales: Array, tries: int) -> tuple[Array, Array] | None:
    """The longest of step, step/2, ... that closes better than `gap`, with its miss."""
    for _ in range(tries):
        try:
            miss = ring.track((z + step)[:, None])[:, 0] - (z + step)
        except ClosedOrbitError:
            miss = np.full(4, np.nan)
        if amplitude(miss, scales) < gap:
            return step, miss
        step = step / 2
    return None


def no_closed_orbit(ring: Stretch, miss: Array, matrix: Array) -> ClosedOrbitError:
    """The error for a search that ends `miss` short of closing."""
    on_integer = np.abs(np.linalg.eigvals(matrix) - 1).min() < 1e-3
    cause = (
        "a tune is on an integer" if on_integer else "the kicks or the momentum offset may be too large for the ring"
    )
    return ClosedOrbitError(
        f"no closed orbit found at delta0 = {ring.delta:g}: the best trajectory misses its start by "
        f"(x, px, y, py) = ({', '.join(f'{value:.2g}' for value in miss)}); {cause}"
    )

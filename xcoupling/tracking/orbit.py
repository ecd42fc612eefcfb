"""The closed orbit at a fixed momentum, by a quasi-Newton search that tracks as few particles as it can."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError, CouplingError, unknown_name
from ..linear.arguments import finite, single
from ..linear.symplectic import TYPICAL_BETA, Array, balancing_scales, rescaled
from .differences import AMPLITUDE
from .probes import COORDINATES
from .stretch import Stretch

# An orbit error that moves the tunes of the LHC by about 1e-9, through its sextupoles.
ORBIT_TOLERANCE = 2e-11
# An orbit that closes this well is closed: near an integer tune, rounding alone would ask for larger corrections.
CLOSURE_NOISE = 1e-13
# A first correction this small is linear, so it needs no second one.
LINEAR_STEP = 1e-8
# The next step is foreseen from the last two, to within this factor. Stopping early would cost a second full pass.
SAFETY = 5.0
MAX_ITERATIONS = 60
# Where no step helps, the matrix is taken again with probes of these sizes, for the sake of narrow lenses.
RETRY_SIZES = (1.0, 1e-2, 1e-4)

Guess = Any  # a dict of coordinates, a particle, four numbers, or None

TYPICAL_SCALES = np.array([TYPICAL_BETA**0.5, TYPICAL_BETA**-0.5] * 2)


def first_guess(co_guess: Guess) -> Array:
    """(x, px, y, py) from a user's `co_guess`. Its zeta and δ have no say in 4D optics."""
    if co_guess is None:
        return np.zeros(4)
    if isinstance(co_guess, xt.Particles):
        co_guess = {name: getattr(co_guess, name)[0] for name in COORDINATES}
    if isinstance(co_guess, Mapping):
        for name in co_guess.keys() - {*COORDINATES, "zeta", "delta", "pzeta", "ptau"}:
            raise unknown_name("coordinate of co_guess", name, COORDINATES)
        co_guess = [single(f"co_guess[{name!r}]", co_guess.get(name, 0.0)) for name in COORDINATES]
    if (z := finite("co_guess", co_guess)).shape != (4,):
        raise CouplingError("co_guess must be a dict such as {'x': 0.01}, a particle, or the four numbers x, px, y, py")
    return z


def newton_step(matrix: Array, miss: Array, scales: Array) -> Array:
    """The change of the start that closes a linear ring which ends `miss` away from its start."""
    return scales * np.linalg.lstsq(np.eye(4) - rescaled(matrix, scales), miss / scales, rcond=1e-13)[0]


def amplitude(z: Array, scales: Array) -> float:
    """The size of a displacement in √m."""
    return float(np.abs(z / scales).max())


def closed_orbit(ring: Stretch, z: Array, known: Array | None = None) -> tuple[Array, Array]:
    """The closed orbit (4,) at the start of `ring`, searched from `z`, and a rough one-turn matrix about it.

    A rough matrix that is `known` already saves most of the tracking.
    """
    if known is None:
        miss, matrix = linearise(ring, z, TYPICAL_SCALES, central=False)
    else:
        miss, matrix = ring.track(z[:, None])[:, 0] - z, known
    scales = balancing_scales(matrix)
    previous, retries = SAFETY * LINEAR_STEP**2 / ORBIT_TOLERANCE, 0
    for _ in range(MAX_ITERATIONS):
        step = newton_step(matrix, miss, scales)
        length, gap = amplitude(step, scales), amplitude(miss, scales)
        if gap <= CLOSURE_NOISE:
            return z, matrix
        if gap < 1e3 * length and SAFETY * length**2 < ORBIT_TOLERANCE * previous:  # no need for another step
            return z + step, matrix
        better = _descend(ring, z, step, gap, scales, tries=12 if retries else 1)
        if better is not None:
            step, new_miss = better
            weights = step / scales**2
            matrix = matrix + np.outer(new_miss - miss + step - matrix @ step, weights / (weights @ step))  # Broyden
            z, miss, previous, retries = z + step, new_miss, amplitude(step, scales), 0
        elif retries == len(RETRY_SIZES):
            break
        else:
            miss, matrix = linearise(ring, z, RETRY_SIZES[retries] * scales, central=True)
            retries += 1
    raise no_closed_orbit(ring, miss, matrix)


def linearise(ring: Stretch, z: Array, scales: Array, central: bool) -> tuple[Array, Array]:
    """By how much `z` fails to close, and the matrix about it."""
    steps = np.diag(AMPLITUDE * scales)
    start = z[:, None] + np.hstack([np.zeros((4, 1)), steps, *([-steps] if central else [])])
    try:
        end = ring.track(start)
        if not np.isfinite(end).all():
            ring.record(ring.states(start))  # raises, naming the element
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

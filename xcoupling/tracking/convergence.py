"""Transfer maps that do not depend on the probes' size.

Where the check of a pass fails slightly, the probes are shrunk or enlarged. Where it fails badly, the stretch is
halved, so that a narrow lens ends up with small probes of its own, and the rest of the ring keeps its digits.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..errors import CouplingError
from ..linear.symplectic import Array, relative_defect
from ..progress import long_wait
from .differences import DELTA_STEP, probed, probed_like
from .probes import DELTA, ZETA
from .stretch import ProbeLost, Stretch
from .timing import LARGEST_SLIP, energy_noise, find_timed
from .transfer import Transfer, joined

# Relative errors of a map: one that needs no second look, and the largest that is ever returned.
CONVERGED, TOLERABLE = 1e-7, 1e-5
# The sizes to try, relative to the usual one.
SMALLER, LARGER = 10.0 ** -np.arange(1, 8), 10.0 ** np.arange(1, 4)


def along(stretch: Stretch, z: Array, frame: Array, apertures: bool) -> Transfer:
    """Linearise about the trajectory that starts at `z`. The columns of `frame` are roughly normalised directions."""
    with long_wait("tracking", stretch.count):
        first = _first_try(stretch, z, frame, apertures)
        if _finds_timed(stretch, first):
            first = _first_try(stretch, z, frame, apertures)
        if first is None:  # only the orbit itself has to pass, and has to clear the apertures
            stretch.record(stretch.states(z[:, None]), apertures)
        return _converged(stretch, z, frame, first)


def alongside(known: Transfer, stretch: Stretch, z: Array, central: bool = False) -> Transfer:
    """`along` a trajectory close to a `known` one, with fewer probes if that needed no special care."""
    if known.size == 1 and known.error <= CONVERGED:
        with suppress(ProbeLost):
            if relative_defect((found := probed_like(known, stretch, z, central)).matrix) <= CONVERGED:
                return found
    return along(stretch, z, known.frame, apertures=False)


def _first_try(stretch: Stretch, z: Array, frame: Array, apertures: bool, scale: float = 1.0) -> Transfer | None:
    try:
        return probed(stretch, z, frame, scale, apertures)
    except ProbeLost:
        return None


def _error(transfer: Transfer | None) -> float:
    return np.inf if transfer is None or np.isnan(transfer.error) else transfer.error


def _finds_timed(stretch: Stretch, transfer: Transfer | None) -> bool:
    """Look for timed elements if a pass shows a sign of them, or could not have. Returns whether any was new."""
    if transfer is None:
        return find_timed(stretch)
    change = np.ptp(transfer.states[DELTA]) + DELTA_STEP * np.ptp(transfer.maps[DELTA], axis=-1).max()
    if stretch.rf or change > energy_noise(stretch) or _error(transfer) > CONVERGED:
        return find_timed(stretch, transfer.orbit)
    tracker = stretch.tracker
    found = not tracker.surveyed and np.abs(transfer.states[ZETA]).max() > LARGEST_SLIP and find_timed(stretch)
    tracker.surveyed |= stretch.count == tracker.size
    return bool(found)


def _converged(stretch: Stretch, z: Array, frame: Array, first: Transfer | None) -> Transfer:
    best = first
    if _error(best) > CONVERGED and (stretch.count == 1 or _error(best) < TOLERABLE):
        best = _resized(stretch, z, frame, first)
    if best is not None and _error(best) <= TOLERABLE:
        return best
    if stretch.count == 1:
        size = "loses them" if best is None else f"leaves an error of {best.error:.0e}"
        raise CouplingError(
            f"{stretch.tracker.describe(stretch.first)} has no matrix on this orbit: the best size of the probes "
            f"{size}. Its field may jump or diverge there, or its tracking be too noisy"
        )
    half = stretch.part(0, stretch.count // 2)
    before = _converged(half, z, frame, _first_try(half, z, frame, False))
    rest = stretch.part(half.count, stretch.count, **before.entry(-1))
    z, frame = before.orbit[:, -1], np.diag(before.scales(-1))
    return joined(stretch, [before, _converged(rest, z, frame, _first_try(rest, z, frame, False))])


def _resized(stretch: Stretch, z: Array, frame: Array, first: Transfer | None) -> Transfer | None:
    """The best of all sizes.

    Smaller ones come first: far outside a narrow lens all looks linear too, and on the way in the error first grows.
    """
    best = first
    for sizes in (SMALLER, LARGER):
        for scale in sizes:
            attempt = _first_try(stretch, z, frame, False, scale)
            if _error(attempt) < _error(best):
                best = attempt
            elif _error(best) < TOLERABLE:
                break
            if _error(best) <= CONVERGED:
                return best
        if best is not first and _error(best) < TOLERABLE:
            break
    return best

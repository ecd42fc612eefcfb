"""A ring, stable or not, linearised about its closed orbit."""

from __future__ import annotations

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError, CouplingError, UnstableError, warn
from ..linear.arguments import single
from ..linear.normal_form import normal_form
from ..linear.resonant import Kind
from ..linear.stability import verdict
from ..linear.symplectic import SYMPLECTIC_TOLERANCE, Array, balancing_scales, relative_defect, rescaled, size
from ..progress import long_wait
from .convergence import along, alongside
from .differences import DELTA_STEP, refined
from .field_maps import with_canonical_momenta
from .orbit import (
    CLOSURE_NOISE,
    ORBIT_TOLERANCE,
    TYPICAL_SCALES,
    Guess,
    amplitude,
    closed_orbit,
    first_guess,
    newton_step,
    no_closed_orbit,
)
from .probes import ZETA
from .sections import closed_sections
from .stretch import Stretch
from .timing import find_timed
from .tracker import Tracker
from .transfer import Transfer, joined

# A matrix of this size amplifies the rounding of the orbit too, which then cannot close as well.
NOTABLE_GAIN = 30.0
# Beyond this size no particle is trusted to get round, and the ring is taken in sections.
LARGEST_GAIN = 300.0
# A stable matrix of this size has an α of about as much. Probes along the axes fit so slanted an ellipse badly, and
# are sent again along the modes.
SLANTED = 8.0
# Products of four entries of a one-turn matrix must not overflow.
LARGEST_ENTRY = 1e70
# Corrections of the orbit with the converged matrix. More than one is rare, except beside a narrow lens.
POLISHING_STEPS = 8
# A lens that needs probes more than this much smaller than usual also needs a better orbit, in proportion.
NARROWING = 10.0
# In m: a delay that moves the phase of common RF by a tenth of a radian.
NOTABLE_DELAY = 0.01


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


def around(ring: Stretch, apertures: bool, co_guess: Guess = None) -> Transfer:
    """Linearise a ring, stable or not, about the closed orbit that is reached from `co_guess`."""
    transfer = with_canonical_momenta(_closed(ring, first_guess(co_guess), apertures), closed=True)
    _require_symplectic(transfer)
    _warn_of_delays(transfer)
    scales = balancing_scales(transfer.matrix)
    if (slant := size(rescaled(transfer.matrix, scales))) > SLANTED:
        w = normal_form(transfer.matrix[None]).W[0]  # NaN if unstable, and far too large next to a stop band
        if size(w / scales[:, None]) ** 2 < SLANTED * slant:
            return with_canonical_momenta(along(ring, transfer.orbit[:, 0], w, apertures), closed=True)
    return transfer


def nearby(ring: Transfer, step: float, dispersion: Array) -> Transfer:
    """The same ring at a δ that is `step` higher, given the `dispersion` (4,) at its start."""
    stretch, guess = ring.stretch.off_momentum(step), ring.orbit[:, 0] + step * dispersion
    return with_canonical_momenta(_in_one_pass(stretch, guess, False, ring), closed=True)


def _closed(ring: Stretch, guess: Array, apertures: bool) -> Transfer:
    try:
        return _in_one_pass(ring, guess, apertures)
    except ClosedOrbitError:
        if find_timed(ring):  # the search ran with RF that nobody knew of
            return _closed(ring, guess, apertures)
        if guess.any() or (transfer := _in_sections(ring, apertures)) is None:
            raise
        return transfer


def _in_one_pass(ring: Stretch, guess: Array, apertures: bool, near: Transfer | None = None) -> Transfer:
    known = len(ring.tracker.timed)
    with long_wait("searching the closed orbit", ring.count):
        z, matrix = closed_orbit(ring, guess, None if near is None else near.matrix)
    scales = balancing_scales(matrix)
    gain = float(size(rescaled(matrix, scales)))
    if gain > LARGEST_GAIN and not guess.any() and (in_sections := _in_sections(ring, apertures)):
        return in_sections
    slack = max(1.0, gain / NOTABLE_GAIN)
    for _ in range(POLISHING_STEPS):
        transfer = along(ring, z, np.diag(scales), apertures) if near is None else alongside(near, ring, z)
        if len(ring.tracker.timed) > known:
            return _in_one_pass(ring, guess, apertures)
        miss = transfer.orbit[:, -1] - z
        step = newton_step(transfer.matrix, miss, scales)
        gap, tolerance = amplitude(miss, scales), 2 * ORBIT_TOLERANCE * min(1.0, NARROWING * transfer.size)
        if gap <= CLOSURE_NOISE * slack or max(amplitude(step, scales), 1e-3 * gap) <= tolerance:
            return transfer
        z = z + step
    if gap > ORBIT_TOLERANCE * slack:  # not mere noise in the tracking
        raise no_closed_orbit(ring, miss, transfer.matrix)
    return transfer


def _in_sections(ring: Stretch, apertures: bool) -> Transfer | None:
    """The same from sections that are linearised apart, and then joined."""
    sections = closed_sections(ring)
    if sections is None:
        return None
    parts = [along(section, z, np.diag(TYPICAL_SCALES), apertures) for section, z in sections]
    _require_representable([part.matrix for part in parts])
    return joined(ring, parts)


def _require_representable(matrices: list[Array]) -> None:
    """Give the verdict at once if the one-turn matrix is too large to compute with."""
    product, exponent = np.eye(4), 0.0
    for matrix in matrices:
        product = matrix @ product
        exponent += np.log(norm := np.abs(product).max())
        product /= norm
    if exponent > np.log(LARGEST_ENTRY):
        value = max(np.linalg.eigvals(product), key=abs)
        kind = Kind.SUM if value.imag else Kind.INTEGER if value.real > 0 else Kind.HALF_INTEGER
        raise UnstableError(verdict(np.array(kind, np.int8), exponent + np.log(abs(value))), (np.nan, np.nan))


def _require_symplectic(transfer: Transfer) -> None:
    ring, error = transfer.stretch, relative_defect(transfer.matrix)
    offsets = np.abs(transfer.p0c / transfer.p0c[0] - 1)
    if not error <= SYMPLECTIC_TOLERANCE:
        accelerates = offsets[-1] > SYMPLECTIC_TOLERANCE / 10
        row = ring.rows[np.argmax(np.abs(np.diff(transfer.p0c)) if accelerates else transfer.defects())]
        raise CouplingError(
            f"one turn of this line is not symplectic (by {error:.1e}), most of all in {ring.tracker.describe(row)}: "
            "periodic optics exclude acceleration, damping and noise"
            + "; with initial conditions, twiss follows a line that accelerates"
            * bool(accelerates)
        )
    if offsets.max() > SYMPLECTIC_TOLERANCE:
        row = ring.rows[np.argmax(offsets > SYMPLECTIC_TOLERANCE) - 1]
        warn(
            f"the reference momentum changes in {ring.tracker.describe(row)} while the RF of a ring is off, "
            f"so the orbit is off momentum from there, by up to {offsets.max():.2g}"
        )


def _warn_of_delays(transfer: Transfer) -> None:
    """Off momentum every orbit slips, and nobody expects RF to follow. On momentum, a slip is built into the line."""
    ring, timed = transfer.stretch, np.array(transfer.stretch.timed(), int)
    if ring.delta == 0 and timed.size and (slips := np.abs(transfer.states[ZETA, timed + 1])).max() > NOTABLE_DELAY:
        warn(
            f"{ring.tracker.describe(ring.rows[timed[slips.argmax()]])} is met at zeta = 0, as 4D optics meet every "
            f"element, although the orbit gets there with |zeta| = {slips.max():.2g} m"
        )


def one_turn_matrix(
    line: xt.Line,
    at: str | None = None,
    delta0: float = 0.0,
    *,
    disable_apertures: bool = False,
    co_guess: Guess = None,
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
    co_guess
        Where to start the search for the closed orbit, as in `twiss`.
    """
    return refined(around(whole_ring(line, at, delta0), not disable_apertures, co_guess)).matrix.copy()

"""Transfer matrices about the orbit, from one pass of probe particles through xtrack's own tracking."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError, CouplingError, UnstableError
from ..linear.arguments import single
from ..linear.normal_form import normal_form
from ..linear.resonant import Kind
from ..linear.stability import verdict
from ..linear.symplectic import SYMPLECTIC_TOLERANCE, Array, balancing_scales, relative_defect, rescaled, size
from .orbit import (
    AMPLITUDE,
    CLOSURE_NOISE,
    ORBIT_TOLERANCE,
    TYPICAL_SCALES,
    Stretch,
    amplitude,
    closed_orbit,
    newton_step,
    no_closed_orbit,
)
from .sections import closed_sections
from .tracker import Tracker

# xtrack's own step for the dispersion.
DELTA_STEP = 1e-5
# Probes that grow more than this in one pass would leave the linear range, so they start smaller.
LARGEST_GAIN = 30.0
# Rather than shrink the probes further than this, into the rounding noise, the ring is taken in sections.
SMALLEST_PROBES = 0.1
# A stable matrix of this size has an α of about as much. Probes along the axes fit so slanted an ellipse badly, and
# are sent again along the modes.
SLANTED = 8.0
# Products of four entries of a one-turn matrix must not overflow.
LARGEST_ENTRY = 1e70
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
    frame: Array  # (4, 4): its columns are the probes' directions, roughly normalised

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


def along(stretch: Stretch, z: Array, frame: Array, apertures: bool, shrink: float = 1.0) -> Transfer:
    """Linearise about the trajectory that starts at `z`, by central differences with steps `shrink` times the usual."""
    deltas, frame = (stretch.delta + shrink * DELTA_STEP, stretch.delta - shrink * DELTA_STEP), shrink * frame
    steps = AMPLITUDE * frame
    start = z[:, None] + np.hstack([np.zeros((4, 1)), steps, -steps, np.zeros((4, 2))])
    data = stretch.record(start, apertures, deltas)
    higher, lower = stretch.tracker.pzeta(deltas)
    per_pzeta = (data[9, :4] - data[10, :4]) / (higher - lower or np.inf)  # a step lost in rounding: unstable anyway
    return Transfer(stretch, data[0, 6].copy(), data[0, :4].copy(), _slopes(data[1:9, :4]), per_pzeta, frame)


def _slopes(data: Array) -> Array:
    """Matrices (4, 4, rows) from the coordinates (8, 4, rows) of four probes on each side of the orbit."""
    differences = data[:4] - data[4:]
    slopes = np.linalg.inv(differences[..., 0]) @ differences.reshape(4, -1)
    return slopes.reshape(differences.shape).transpose(1, 0, 2)


def around(ring: Stretch, apertures: bool) -> Transfer:
    """Linearise a ring, stable or not, about its closed orbit."""
    try:
        transfer = _in_one_pass(ring, apertures)
    except ClosedOrbitError:
        if (joined := _in_sections(ring, apertures)) is None:
            raise
        transfer = joined
    _require_symplectic(transfer)
    scales = balancing_scales(transfer.matrix)
    if (slant := size(rescaled(transfer.matrix, scales))) > SLANTED:
        w = normal_form(transfer.matrix[None]).W[0]  # NaN if unstable, and far too large next to a stop band
        if size(w / scales[:, None]) ** 2 < SLANTED * slant:
            return along(ring, transfer.orbit[:, 0], w, apertures)
    return transfer


def _in_one_pass(ring: Stretch, apertures: bool) -> Transfer:
    z, matrix = closed_orbit(ring)
    scales = balancing_scales(matrix)
    shrink = min(1.0, LARGEST_GAIN / float(size(rescaled(matrix, scales))))
    if shrink < SMALLEST_PROBES and (joined := _in_sections(ring, apertures)):
        return joined
    for _ in range(4):
        transfer = along(ring, z, np.diag(scales), apertures, shrink)
        miss = transfer.orbit[:, -1] - z
        step = newton_step(transfer.matrix, miss, scales)
        gap = amplitude(miss, scales)
        if gap <= CLOSURE_NOISE / shrink or max(amplitude(step, scales), 1e-3 * gap) <= 2 * ORBIT_TOLERANCE:
            break
        z = z + step
    else:
        if gap > ORBIT_TOLERANCE / shrink:  # not mere noise in the tracking
            raise no_closed_orbit(ring, miss, transfer.matrix)
    return transfer


def _in_sections(ring: Stretch, apertures: bool) -> Transfer | None:
    """The same from sections that are linearised apart, and then joined."""
    sections = closed_sections(ring)
    if sections is None:
        return None
    parts = [along(section, z, np.diag(TYPICAL_SCALES), apertures) for section, z in sections]
    _require_representable([part.matrix for part in parts])
    s, orbit, maps = [np.zeros(1)], [parts[0].orbit[:, :1]], [np.eye(4, 5)[..., None]]  # the fifth column is per pzeta
    for part in parts:
        so_far = np.vstack([maps[-1][..., -1], np.eye(5)[4]])
        maps.append(so_far.T @ np.concatenate([part.matrices, part.per_pzeta[:, None]], axis=1)[..., 1:])
        s.append(s[-1][-1] + part.s[1:])
        orbit.append(part.orbit[:, 1:])
    joined = np.concatenate(maps, axis=-1)
    return Transfer(ring, np.concatenate(s), np.hstack(orbit), joined[:, :4], joined[:, 4], parts[0].frame)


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
        steps = wide * transfer.frame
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

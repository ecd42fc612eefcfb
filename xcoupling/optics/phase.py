"""Phase advances with their whole turns, as the finely sliced line has them.

A mode's phase is the angle of its projection on its own plane: x for mode 1, y for mode 2. From one row to the next
that angle is known only modulo 2π. An ordinary element moves it by less than π, forwards if its length is positive. The
few others are recognised by their matrices, and followed from inside.

Where the planes are exchanged that projection vanishes, and the other one is followed. The sum of the two phases is a
topological invariant, the Maslov index of the path, and the change of projection keeps it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import warn
from ..linear.symplectic import Array, without_coupling
from ..tracking.interior import interior
from ..tracking.probes import DELTA
from ..tracking.transfer import Transfer
from .modes import FLIP_SHARE, Complex, area

TURN = 2 * np.pi
# Within one ordinary element, the block from momenta to positions stays this close to a drift's: up to 1.9 rad of
# focusing on its diagonal, and 0.1 rad of solenoid rotation off it.
FOCUSING_LIMIT, ROTATION_LIMIT = 0.5, 0.1
# One step may change the share by half of FLIP_SHARE, so the projection in use cannot vanish within it.
SHARE_STEP = 0.5 * FLIP_SHARE
# Plane modes meet a rotation at angles of exactly 0 or π. Branch cuts lie this far off, so rounding picks no side.
CUT_OFFSET = 0.3


class Path(NamedTuple):
    v: Complex  # at the rows and at points inside strong elements
    lengths: Array  # of each step
    rows: NDArray[np.intp]  # where the rows are in v


def phase_advances(transfer: Transfer, v: Complex, coupled: bool = True) -> Array:
    """(2, rows): each mode's phase from the start, in turns. Unless `coupled`, the elements' coupling is left out."""
    path = resolved_path(transfer, v, coupled)
    share = area(path.v[0, 0], path.v[0, 1])
    if share.min() >= FLIP_SHARE:
        return plain_phases(path.v, path.lengths)[:, path.rows]
    # Follow the mode that is flipped over less of the length, so that the count is the same from any starting point.
    middle, weights = 0.5 * (share[1:] + share[:-1]), np.abs(path.lengths)
    excess = weights[middle < FLIP_SHARE].sum() - weights[middle > 1 - FLIP_SHARE].sum()
    order = slice(None, None, -1 if excess > 1e-9 * weights.sum() else 1)
    phases = _through_exchanges(path.v[order], path.lengths)[order][:, path.rows]
    # Modulo a turn, report the angle of the projection that each row's Edwards-Teng form uses.
    angles = np.angle(np.where(share[path.rows] < FLIP_SHARE, v[(0, 1), (2, 0)], v[(0, 1), (0, 2)]))
    return (phases + _wrap(angles - angles[:, :1] - phases, CUT_OFFSET)) / TURN


def plain_phases(v: Complex, lengths: Array) -> Array:
    """The same along ordinary steps of these `lengths`, with no exchange of the planes."""
    own = v[(0, 1), (0, 2)]
    return _accumulate(_steps(own[:, :-1], own[:, 1:], lengths)) / TURN


def _wrap(angle: Array, offset: Array | float) -> Array:
    return (angle + np.pi - offset) % TURN - np.pi + offset


def _steps(before: Complex, after: Complex, lengths: Array) -> Array:
    steps = np.angle(after * before.conj())
    direction = np.sign(lengths)
    return steps + TURN * direction * (steps * direction < -np.pi / 2)


def _accumulate(steps: Array) -> Array:
    phases = np.zeros((2, steps.shape[1] + 1))
    np.cumsum(steps, axis=1, out=phases[:, 1:])
    return phases


def _through_exchanges(v: Complex, lengths: Array) -> Array:
    """Phases in rad, following (x1, y2) where mode 1 has a share of x and (-y1, x2) where it has next to none."""
    own, other = v[(0, 1), (0, 2)], v[(0, 1), (2, 0)] * [[-1], [1]]
    share = area(v[0, 0], v[0, 1])
    flipped = share < FLIP_SHARE
    before, after = (np.where(flipped[:-1], other[:, part], own[:, part]) for part in (np.s_[:-1], np.s_[1:]))
    steps = _steps(before, after, lengths)

    switches = np.flatnonzero(flipped[1:] != flipped[:-1])
    # The angle between mode 1's projections where the share crosses FLIP_SHARE, wherever the samples lie.
    overshoot = (share[switches + 1] - FLIP_SHARE) / (share[switches + 1] - share[switches])
    products = other[0] * own[0].conj()
    back = overshoot * np.angle(products[switches] * products[switches + 1].conj())
    own, other, entering = own[:, switches + 1], other[:, switches + 1], flipped[switches + 1]
    # Mode 1 gains the angle between its projections on entering, and gives it back on leaving by the shorter way.
    angle = np.angle(other[0] * own[0].conj())
    crossing = angle + back
    at_entry = np.roll(crossing, 1)
    leaving = _wrap(at_entry - crossing, CUT_OFFSET * (np.cos(at_entry) - np.cos(crossing)) / 2) - at_entry + back
    first = np.where(entering, angle, leaving)
    # The determinant of both modes' positions never vanishes, and is within π of either pair's product.
    determinant = own.prod(axis=0) + other.prod(axis=0)
    both = np.angle(determinant * own.prod(axis=0).conj()) - np.angle(determinant * other.prod(axis=0).conj())
    steps[:, switches] += [first, np.where(entering, both, -both) - first]
    return _accumulate(steps)


def strong_steps(before: Complex, after: Complex, lengths: Array) -> NDArray[np.bool_]:
    """Which elements, given the modes (2, 4, n) on either side of them, may hide more than an ordinary step."""

    def response(i: int, j: int) -> Array:  # of position i to momentum j
        return area(before[0, j], after[0, i]) + area(before[1, j], after[1, i])

    size_x, size_y = np.abs(before[0, 0]), np.abs(before[1, 2])
    moved_x, moved_y = np.abs(after[0, 0] - before[0, 0]), np.abs(after[1, 2] - before[1, 2])
    span = np.abs(lengths) + 1e-5 * (size_x + size_y) ** 2  # the second term covers the probes' noise
    strong = np.maximum(np.abs(response(0, 0) - lengths), np.abs(response(2, 2) - lengths)) > FOCUSING_LIMIT * span
    strong |= np.abs(response(0, 2)) > ROTATION_LIMIT * span
    strong |= (lengths == 0) & (moved_x + moved_y > ROTATION_LIMIT * np.minimum(size_x, size_y) + 1e-6)
    share_step = np.abs(area(after[0, 0], after[0, 1]) - area(before[0, 0], before[0, 1]))
    return strong | (share_step > SHARE_STEP) & (moved_x + moved_y > 1e-6)


def resolved_path(transfer: Transfer, v: Complex, coupled: bool = True) -> Path:
    """The modes at the rows, and at close points inside the elements that need it."""
    stretch, lengths = transfer.stretch, np.diff(transfer.s)
    strong = strong_steps(v[..., :-1], v[..., 1:], lengths / (1 + transfer.states[DELTA, :-1]))
    winding = (stretch.tracker.winding_rows() - stretch.first) % stretch.tracker.size
    strong[winding[winding < stretch.count]] = True
    if not strong.any():
        return Path(v, lengths, np.arange(v.shape[-1]))
    indices, inside = np.flatnonzero(strong), []
    for index in indices.tolist():
        maps, detour = interior(transfer, index)
        maps = maps if coupled else without_coupling(maps)
        inside.append((maps @ v[..., index].T).T)
        share = area(inside[-1][0, 0], inside[-1][0, 1])
        if detour and share.min() < FLIP_SHARE and np.ptp(share) > SHARE_STEP:
            warn(
                f"the planes are exchanged inside {stretch.tracker.describe(stretch.rows[index])}, which xtrack cannot "
                "cut: the sum of the two phases holds, but whole turns may have moved from one mode to the other"
            )
    counts = np.zeros(len(lengths), np.intp)
    counts[indices] = [points.shape[-1] for points in inside]
    rows = np.concatenate([[0], np.cumsum(counts + 1)])
    steps = np.repeat(lengths / np.maximum(counts, 1), counts + 1)
    steps[rows[indices + 1] - 1] = 0.0  # from the model's exit to the tracked one
    places = np.repeat(np.arange(1, len(rows)), counts)
    return Path(np.insert(v, places, np.concatenate(inside, axis=-1), axis=-1), steps, rows)

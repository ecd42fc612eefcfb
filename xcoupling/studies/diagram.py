"""The paper's stability diagram for a real lattice, with all its coupling sources.

The axes are the tunes of the ring with its coupling taken out. They are moved by ideal phase shifts, spread evenly in s
and matched to that uncoupled ring, so each source keeps its strength. With one skew, that is exactly the paper's map.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xtrack as xt

from ..errors import CouplingError, UnstableError
from ..linear.arguments import single
from ..linear.normal_form import NormalForm, normal_form_within
from ..linear.stability import KINDS, stability
from ..linear.symplectic import Array, conjugate, symplectify, without_coupling
from ..optics.modes import components, propagate
from ..optics.periodic import noise_of
from ..optics.phase import phase_advances
from ..tracking.differences import refined
from ..tracking.ring import around, whole_ring
from ..tracking.transfer import Transfer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Phase shifts round the ring. Half a unit of tune then leaves each source within 0.05 rad of an even spread.
SHIFTS = 32
# The search for the nearest stop band: rays from the working point, steps along each, and halvings of the last step.
RAYS, STEPS, HALVINGS = 72, 128, 36
# An integer or half-integer line is never further than this, since their stop bands repeat every 1/2.
REACH = 0.75
MOST_POINTS = 3000


@dataclass(frozen=True, repr=False, eq=False)
class StabilityDiagram:
    """Growth over the plane of uncoupled tunes.

    Attributes
    ----------
    qx, qy
        The axes, with the tunes' integer parts.
    growth_rate : (len(qy), len(qx))
        Per turn, and 0 where stable.
    working_point
        The ring's uncoupled tunes.
    distance, nearest, nearest_kind
        How far the nearest stop band is in tune, its closest point, and its kind. The distance is 0 inside one. It is
        searched for apart from the grid, so it finds a band of any width.
    """

    qx: Array
    qy: Array
    growth_rate: Array
    working_point: tuple[float, float]
    distance: float
    nearest: tuple[float, float]
    nearest_kind: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the diagram with the working point, and return the axes."""
        from ..plots.growth_map import lattice_diagram

        return lattice_diagram(self, ax)

    def __repr__(self) -> str:
        point = "uncoupled tunes ({:.6f}, {:.6f})".format(*self.working_point)
        if not self.distance:
            return f"{point}: not stable ({self.nearest_kind})"
        place = "({:.6f}, {:.6f})".format(*self.nearest)
        return f"{point}: stable, {self.distance:.6g} from the {self.nearest_kind} at {place}"


def stability_diagram(
    line: xt.Line, half_width: float = 0.5, points: int = 301, *, delta0: float = 0.0, disable_apertures: bool = False
) -> StabilityDiagram:
    """Growth on a grid of `points` by `points` tunes, within `half_width` of the ring's working point."""
    if single("half_width", half_width) <= 0:
        raise CouplingError(f"half_width must be positive, not {half_width}")
    if not isinstance(points, int | np.integer) or not 2 <= points <= MOST_POINTS:
        raise CouplingError(f"points must be a whole number from 2 to {MOST_POINTS}, not {points!r}")
    ring = _ShiftedRing(refined(around(whole_ring(line, None, delta0), not disable_apertures)))
    shifts = np.linspace(-half_width, half_width, points)
    growth = np.array([stability(ring.matrices(shifts, shift)).growth_rate for shift in shifts])
    offset, kind = _nearest_band(ring)
    (qx, qy), (near_x, near_y) = ring.tunes.tolist(), (ring.tunes + offset).tolist()
    return StabilityDiagram(
        qx + shifts, qy + shifts, growth, (qx, qy), float(np.hypot(*offset)), (near_x, near_y), kind
    )


def _without_coupling(transfer: Transfer) -> Transfer:
    matrices = np.moveaxis(transfer.matrices, -1, 0)
    products = without_coupling(np.concatenate([matrices[:1], matrices[1:] @ np.linalg.inv(matrices[:-1])]))
    reach = 1
    while reach < len(products):  # running products, by doubling
        products[reach:] = products[reach:] @ products[:-reach]
        reach *= 2
    return transfer.with_matrices(np.moveaxis(products, 0, -1))


class _ShiftedRing:
    """The ring in the normalised coordinates of its uncoupled self, cut where the phase shifts go."""

    def __init__(self, transfer: Transfer) -> None:
        bare, self.noise = _without_coupling(transfer), noise_of(transfer)
        try:
            form = normal_form_within(bare.matrix, self.noise)
        except UnstableError as error:
            raise CouplingError(f"without its coupling the ring has no tunes to draw it by; it is {error}") from None
        v = propagate(bare.matrices, form.W)
        self.tunes = form.tunes + np.round(phase_advances(bare, v, coupled=False)[:, -1] - form.tunes)
        s = np.maximum.accumulate(transfer.s) if transfer.s[-1] > 0 else np.arange(len(transfer.s))
        cuts = np.searchsorted(s, (np.arange(SHIFTS) + 0.5) / SHIFTS * s[-1])
        to_cuts = conjugate(np.moveaxis(components(v[..., cuts]), -1, 0)) @ np.moveaxis(
            transfer.matrices[..., cuts], -1, 0
        )
        ends = np.array([np.eye(4), *(to_cuts @ form.W), conjugate(form.W) @ transfer.matrix @ form.W])
        self.pieces = symplectify(ends[1:] @ np.linalg.inv(ends[:-1]))

    def matrices(self, shift_x: Array | float, shift_y: Array | float) -> Array:
        """One-turn matrices (..., 4, 4) with the tunes moved by so much."""
        shifts = np.array(np.broadcast_arrays(shift_x, shift_y))
        angles = (2 * np.pi / SHIFTS) * shifts.reshape(2, 1, -1)
        cos, sin = np.cos(angles), np.sin(angles)
        m = np.repeat(self.pieces[0][..., None], angles.shape[-1], axis=-1)
        for piece in self.pieces[1:]:
            m[::2], m[1::2] = cos * m[::2] + sin * m[1::2], cos * m[1::2] - sin * m[::2]
            m = (piece @ m.reshape(4, -1)).reshape(m.shape)
        return np.moveaxis(m, -1, 0).reshape(*shifts.shape[1:], 4, 4)

    def modes(self, offsets: Array) -> NormalForm:
        return normal_form_within(self.matrices(*offsets), self.noise)

    def cell(self, offsets: Array) -> Array:
        """A number that changes from one stable area to the next, however thin the band between; -1 in a band."""
        form = self.modes(offsets)
        return np.where(form.stability.stable, 2 * (form.tunes > 0.5).sum(axis=-1) + (form.tunes.sum(axis=-1) > 1), -1)


def _nearest_band(ring: _ShiftedRing) -> tuple[Array, str]:
    """The offset from the working point to the closest point of a stop band, and the band's kind."""
    centre = np.zeros((2, 1))
    home = ring.cell(centre)[0]
    if home < 0:
        return centre[:, 0], str(ring.modes(centre).stability.kind[0])
    angles = np.linspace(0, 2 * np.pi, RAYS + 1)
    for _ in range(3):  # all round, then twice about the best ray
        directions = np.array([np.cos(angles), np.sin(angles)])
        inside = _last_inside(ring, directions, home)
        best = inside.argmin()
        angles = angles[best] + (angles[1] - angles[0]) * np.linspace(-1, 1, 33)
    offset = directions[:, best] * inside[best]
    one, two = ring.modes(offset[:, None]).tunes[0]
    gaps = np.abs((np.array([one + two, one, two, one + 0.5, two + 0.5]) + 0.5) % 1 - 0.5)
    return offset, KINDS[(1, 2, 2, 3, 3)[gaps.argmin()]]


def _last_inside(ring: _ShiftedRing, directions: Array, home: int) -> Array:
    step = REACH / STEPS
    left = ring.cell(directions[..., None] * step * np.arange(1, STEPS + 1)) != home
    inside = step * np.where(left.any(axis=1), left.argmax(axis=1), STEPS)
    for _ in range(HALVINGS):
        step /= 2
        inside += step * (ring.cell(directions * (inside + step)) == home)
    return inside

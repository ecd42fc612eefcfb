"""The lattice above a plot. What each element does is read from the table's own optics, so no line is needed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..optics.columns import DISPERSION, PHASES
from ..optics.modes import MODE_COLUMNS
from ..optics.resolution import is_unbroken
from ..optics.table import TwissTable
from ..optics.transport import transfer_matrices
from .dense import NARROWEST_WIGGLE, width_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colour, the lower and the upper edge. Focusing is up, as in most codes.
KINDS = {
    "bend": ("#9ecae1", -0.45, 0.45),
    "sextupole": ("#74c476", -0.25, 0.25),
    "focusing": ("#636363", 0.0, 1.0),
    "defocusing": ("#636363", -1.0, 0.0),
    "coupling": ("#d95f02", -0.75, 0.75),
}
# A kick, relative to the beam's divergence, and a bending angle in rad, that are worth a mark.
NOTABLE_KICK, NOTABLE_ANGLE = 1e-4, 5e-3


def has_lattice(table: TwissTable) -> bool:
    needed = ("s", "element_type", *PHASES, *DISPERSION, *MODE_COLUMNS, "betx1", "betx2", "bety1", "bety2")
    return all(name in table for name in needed) and is_unbroken(table)


def _kinds(table: TwissTable) -> dict[str, NDArray[np.bool_]]:
    whole = transfer_matrices(table, 0)
    r = np.linalg.solve(whole[:-1].mT, whole[1:].mT).mT
    dispersion = np.stack([table[name] for name in DISPERSION], axis=-1)
    angle = np.abs(dispersion[1:] - (r @ dispersion[:-1, :, None])[..., 0])[:, 1::2].max(axis=1)
    beta = np.sqrt((table.betx1 + table.betx2) * (table.bety1 + table.bety2))[:-1]
    normal, skew = beta * (r[:, 3, 2] - r[:, 1, 0]) / 2, beta * np.abs(r[:, 1, 2] + r[:, 3, 0]) / 2
    skew += np.abs(r[:, 0, 2] - r[:, 2, 0]) / 2
    names, which = np.unique(table.element_type[:-1].astype(str), return_inverse=True)
    bend, sextupole = (np.strings.find(names, word)[which] >= 0 for word in ("Bend", "Sextupole"))
    bend |= (angle > NOTABLE_ANGLE) & (angle * beta > np.abs(normal) * 0.1)
    other = ~bend & ~sextupole
    coupling = other & (skew > np.maximum(NOTABLE_KICK, 0.3 * np.abs(normal)))
    lens = other & ~coupling & (np.abs(normal) > 10 * NOTABLE_KICK)
    return dict(zip(KINDS, (bend, sextupole, lens & (normal > 0), lens & (normal < 0), coupling), strict=True))


def draw_lattice(ax: Axes, table: TwissTable) -> None:
    """Boxes for the magnets. Where they are too close to tell apart, bends merge and lenses are left out."""
    from matplotlib.collections import PolyCollection

    ends = np.sort([table.s[:-1], table.s[1:]], axis=0)
    drawn: list[tuple[Any, Any, float, float]] = []
    for kind, rows in _kinds(table).items():
        colour, low, high = KINDS[kind]
        if rows.any():
            boxes = ax.add_collection(PolyCollection([], color=colour, linewidth=0.6, label=kind), autolim=False)
            drawn.append((boxes, ends[:, rows], low, high))

    def redraw(_: Axes) -> None:
        gap = NARROWEST_WIGGLE * np.ptp(ax.get_xlim()) / width_in_points(ax)
        for boxes, (starts, stops), low, high in drawn:
            spaces = starts[1:] - stops[:-1]
            crowded = np.count_nonzero(spaces > 0) * gap > 0.5 * np.ptp(ends)
            apart = spaces > (1.5 * gap if crowded else 0.0)
            left, right = starts[np.append(True, apart)], stops[np.append(apart, True)]
            corners = [(left, low), (right, low), (right, high), (left, high)]
            boxes.set_verts(np.stack([np.stack(np.broadcast_arrays(*corner), -1) for corner in corners], axis=1))
            boxes.set_visible(not crowded or boxes.get_label() in ("bend", "coupling"))

    ax.axhline(0, color="0.6", linewidth=0.5, zorder=0)
    ax.set_ylim(-1.1, 1.1)
    ax.set_axis_off()
    ax.callbacks.connect("xlim_changed", redraw)

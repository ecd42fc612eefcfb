"""Growth per turn over a grid of tunes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import CouplingError
from ..linear.arguments import finite
from .axes import axes_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..studies.diagram import StabilityDiagram

# The part of the colour map in use: the slowest growth stays apart from white in grey, and black lines show on all.
_SHADES = (0.25, 0.85)
_LABEL = r"growth rate $\ln|\lambda|$ [1/turn] (white: stable)"


def draw_growth_map(
    qx: ArrayLike, qy: ArrayLike, growth_rate: ArrayLike, ax: Axes | None = None, label: str = _LABEL
) -> Axes:
    """Colour the tune plane by `growth_rate[iy, ix]`, for increasing 1-d `qx` and `qy`, and add a colour bar.

    Stable points (growth 0) are white and faster growth is darker. Unknown points (NaN) are hatched.
    """
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    x, y, growth = finite("qx", qx), finite("qy", qy), np.asarray(growth_rate, dtype=float)
    if any(tunes.ndim != 1 or tunes.size < 2 or np.any(np.diff(tunes) <= 0) for tunes in (x, y)):
        raise CouplingError("qx and qy must each be a list of two or more increasing tunes")
    if growth.shape != (y.size, x.size):
        raise CouplingError(f"growth_rate must have shape (len(qy), len(qx)) = {y.size, x.size}, not {growth.shape}")
    ax = axes_or_new(ax)
    known = np.isfinite(growth)
    shades = ListedColormap(colormaps["YlOrRd"](np.linspace(*_SHADES, 256))).with_extremes(under="white")
    fastest = growth.max(where=known, initial=0.0) or 1.0
    shown = np.ma.masked_array(np.where(growth > 0, growth, -fastest), mask=~known)
    mesh = ax.pcolormesh(x, y, shown, cmap=shades, vmin=0.0, vmax=fastest, shading="nearest", rasterized=True)
    if not known.all():
        ax.patch.set(hatch="xxx", edgecolor="0.5")  # shows through the masked cells
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), xlabel=r"tune $q_x$ [1/turn]", ylabel=r"tune $q_y$ [1/turn]")
    return ax


def lattice_diagram(diagram: StabilityDiagram, ax: Axes | None) -> Axes:
    """A lattice's growth map, with its working point and the way to the nearest stop band."""
    ax = draw_growth_map(diagram.qx, diagram.qy, diagram.growth_rate, ax)
    (left, right), (bottom, top) = diagram.qx[[0, -1]], diagram.qy[[0, -1]]
    guide: dict[str, Any] = {"color": "0.45", "linewidth": 0.6, "linestyle": ":"}  # bands may be thinner than a cell
    ax.plot([], [], label="resonance lines", **guide)
    for tune in np.arange(np.ceil(2 * left), 2 * right) / 2:
        ax.axvline(tune, **guide)
    for tune in np.arange(np.ceil(2 * bottom), 2 * top) / 2:
        ax.axhline(tune, **guide)
    for total in np.arange(np.ceil(left + bottom), right + top):
        ax.plot([left, right], [total - left, total - right], **guide)
    for k, split in enumerate(np.arange(np.ceil(left - top), right - bottom)):  # stable, but the planes trade energy
        label = None if k else "difference resonance"
        ax.plot([left, right], [left - split, right - split], "--", color="C0", linewidth=0.9, label=label)
    ax.plot(*diagram.working_point, "ko", markeredgecolor="white", markersize=8, zorder=3, label="working point")
    if diagram.distance:
        way = np.array([diagram.working_point, diagram.nearest]).T
        ax.plot(*way, "k-", linewidth=1.2, label=f"{diagram.distance:.3g} to the {diagram.nearest_kind}")
    ax.set(xlabel=r"uncoupled tune $q_x$ [1/turn]", ylabel=r"uncoupled tune $q_y$ [1/turn]", aspect="equal")
    legend_above(ax, columns=2)
    return ax

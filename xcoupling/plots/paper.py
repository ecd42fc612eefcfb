"""The figures of Tzenov, Chen and Wu, for any coupling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError
from ..linear.arguments import finite, single, window
from ..linear.point_map import PointCouplingMap
from ..linear.stop_bands import Boundary, stability_boundaries
from .axes import axes_or_new
from .growth_map import draw_growth_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_STYLES = {"sum": "-", "integer": "--", "half-integer": ":"}


def stability_diagram(
    coupling: float,
    ax: Axes | None = None,
    *,
    qx_range: tuple[float, float] = (0.0, 1.0),
    qy_range: tuple[float, float] = (0.0, 1.0),
    points: int = 600,
) -> Axes:
    """The plane of uncoupled tunes coloured by growth on a `points` by `points` grid, with the analytic boundaries."""
    boundaries = stability_boundaries(coupling, qx_range, qy_range)
    qx, qy = _tunes("qx_range", qx_range, points), _tunes("qy_range", qy_range, points)
    ax = draw_growth_map(qx, qy, PointCouplingMap(qx, qy[:, None], coupling).growth_rate, ax)
    _draw_boundaries(ax, boundaries, coupling)
    return ax


def boundary_tiling(
    coupling: float,
    ax: Axes | None = None,
    *,
    qx_range: tuple[float, float] = (-1.0, 2.0),
    qy_range: tuple[float, float] = (-1.0, 2.0),
) -> Axes:
    """The boundaries over several periods, with one tile of the pattern shaded. The paper's figure has ℭ² = 0.1."""
    boundaries = stability_boundaries(coupling, qx_range, qy_range)
    ax = axes_or_new(ax)
    left, bottom = np.floor(np.mean(qx_range)), np.floor(np.mean(qy_range))
    ax.fill_between([left, left + 1], bottom, bottom + 1, color="0.85", linewidth=0, label="one tile")
    ax.set(xlim=qx_range, ylim=qy_range)
    _draw_boundaries(ax, boundaries, coupling)
    return ax


def sum_resonance_growth(
    qx: ArrayLike = (0.3, 0.1, 0.02), ax: Axes | None = None, *, max_coupling: float = 1.0
) -> Axes:
    """The exact growth on the sum resonance against ℭ, a curve for each tune in `qx`, beside the ℭ/2 rule."""
    tunes = finite("qx", qx).ravel()
    if single("max_coupling", max_coupling) <= 0:
        raise CouplingError(f"max_coupling must be positive, not {max_coupling}")
    ax = axes_or_new(ax)
    coupling = np.linspace(0, max_coupling, 201)
    ax.plot(coupling, coupling / 2, "k--", label=r"$\mathfrak{C}/2$ rule")
    for i, tune in enumerate(tunes):
        growth = PointCouplingMap(tune, -tune, coupling).growth_rate
        ax.plot(coupling, growth, marker="os^vD"[i % 5], markevery=20, label=f"exact, $q_x$ = {tune:g}")
    ax.set(xlabel=r"coupling $\mathfrak{C}$ [1]", ylabel=r"growth rate $\ln|\lambda|$ [1/turn]")
    ax.set(title="On the sum resonance, $q_x + q_y$ = integer", xlim=(0, max_coupling), ylim=(0, None))
    ax.legend()
    return ax


def _tunes(name: str, ends: tuple[float, float], points: int) -> NDArray[np.float64]:
    if not isinstance(points, int | np.integer) or points < 2:
        raise CouplingError(f"points must be a whole number, 2 or more, not {points!r}")
    return np.linspace(*window(name, ends), points)


def _draw_boundaries(ax: Axes, boundaries: list[Boundary], coupling: float) -> None:
    for kind, style in _LINE_STYLES.items():
        for i, edge in enumerate(edge for edge in boundaries if edge.kind == kind):
            ax.plot(edge.qx, edge.qy, style, color="black", linewidth=1.0, label=None if i else kind)
    ax.set(xlabel=r"uncoupled tune $q_x$ [1/turn]", ylabel=r"uncoupled tune $q_y$ [1/turn]")
    ax.set_box_aspect(1)
    ax.set_title(rf"Stop bands of one skew, $\mathfrak{{C}}$ = {coupling:.4g}", pad=24)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderaxespad=0, fontsize="small"
        )

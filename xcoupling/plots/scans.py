"""The tunes of a scan against its knob, and the map of a grid of two knobs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import CouplingError, unknown_name
from ..linear.symplectic import Array
from ..studies.bands import along_knob, closest_setting, scanned_knobs, stop_bands
from .axes import STYLES, axes_or_new
from .growth_map import draw_growth_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND_COLOURS = {"sum resonance": "#d7301f", "integer stop band": "#88419d", "half-integer stop band": "#fe9929"}
MOST_LISTED = 6


def scan(table: pd.DataFrame, ax: Axes | None = None, *, column: str = "c_minus") -> Axes:
    """Draw what `xcoupling.scan` found: `closest_approach` along one knob, or a map for a grid of two.

    The map shows `column` where the ring is stable, and the growth rate where it is not.
    """
    moving = [name for name in scanned_knobs(table) if table[name].nunique() > 1]
    if not moving or not table[moving[0]].duplicated().any():
        return closest_approach(table, ax=ax)
    if len(moving) != 2 or table.duplicated(moving).any():
        raise CouplingError(
            f"a map needs a grid of two knobs, and {', '.join(moving)} move: select from the scan first"
        )
    if column not in table.select_dtypes("number"):
        raise unknown_name("numeric column", column, table.columns)
    growth, values = (table.pivot(index=moving[1], columns=moving[0], values=name) for name in ("growth_rate", column))
    x, y, ax = growth.columns.to_numpy(), growth.index.to_numpy(), axes_or_new(ax)
    if not (growth == 0).all(axis=None):
        draw_growth_map(x, y, growth, ax, label="growth rate [1/turn]")
    stable = np.ma.masked_where(~(growth.to_numpy() == 0), values.to_numpy(float))
    if stable.count():
        top = np.quantile(stable.compressed(), 0.98)  # most columns diverge at the edge of a band
        mesh = ax.pcolormesh(
            x, y, stable, cmap="Blues", vmax=max(top, stable.min()), shading="nearest", rasterized=True
        )
        ax.figure.colorbar(mesh, ax=ax, label=f"{column} where stable", extend="max")
    ax.set(xlabel=moving[0], ylabel=moving[1], xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    ax.locator_params(axis="x", nbins=5)
    return ax


def closest_approach(scan: pd.DataFrame, knob: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the two fractional tunes of a `scan` against a knob, by default its first that moves, and mark their gap.

    qx and qy trade places at the crossing, so the curves are the upper and the lower branch.
    Stop bands are shaded, and listed in the legend.
    """
    knob, scan = along_knob(scan, knob)
    values, qx, qy = scan[[knob, "qx", "qy"]].to_numpy(float).T
    if np.isnan(qx).all():
        raise CouplingError("no setting of the scan is stable, so there are no tunes to draw")
    gaps = np.abs((qx - qy + 0.5) % 1 - 0.5)
    closest, is_dip = closest_setting(gaps)
    middle = (qx + qy - np.round(qx - qy)[closest]) / 2  # the sum does not care which mode is which
    middle -= np.floor(middle[closest])
    half = np.abs((qx - middle + 0.5) % 1 - 0.5)
    ax = axes_or_new(ax)
    ax.plot(values, middle + half, STYLES[0], label="upper branch")
    ax.plot(values, middle - half, STYLES[1], label="lower branch")
    ends = middle[closest] + np.array([-1, 1]) * half[closest]
    label = f"{'closest approach' if is_dip else 'smallest gap'} {gaps[closest]:.4g}"
    ax.plot([values[closest]] * 2, ends, "k:", marker="_", label=label)
    if {"kind", "growth_rate"} <= set(scan.columns):
        _shade(ax, stop_bands(scan, knob), values)
    ax.set(xlabel=f"{knob} [the knob's unit]", ylabel="fractional tune [1/turn]")
    ax.legend(fontsize="small")
    return ax


def _shade(ax: Axes, bands: pd.DataFrame, values: Array) -> None:
    """Each band reaches halfway to the stable settings beside it. Only the first few are listed."""
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    for k, (kind, first, last) in enumerate(bands[["kind", "first", "last"]].to_numpy()):
        ends = edges[np.searchsorted(values, first)], edges[np.searchsorted(values, last) + 1]
        label = f"{kind}: {first:.5g} to {last:.5g}" if k < MOST_LISTED else None
        ax.axvspan(*ends, color=BAND_COLOURS.get(kind, "0.4"), alpha=0.25, linewidth=0.5, label=label)

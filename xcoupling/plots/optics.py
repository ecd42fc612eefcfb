"""Table columns against s, and the tunes of a scan against its knob."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import CouplingError, unknown_name
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Curves differ in their dashes too, so that they stay apart in grey.
STYLES = ("-", "--", "-.", ":")
# By the start of a column's name; the first match counts.
UNITS = {
    "x_share": "1",
    "bet": "m",
    "gam": "1/m",
    "mu": "turns",
    "r12": "m",
    "r21": "1/m",
    "sigma_xy": "m²",
    "sigma_p": "1",
    "sigma": "m",
    "gemitt": "m",
    "tilt": "rad",
    "dx": "m",
    "dy": "m",
    "x": "m",
    "y": "m",
}


def _unit(column: str) -> str:
    return next((unit for start, unit in UNITS.items() if column.startswith(start)), "1")


def along_s(table: Any, columns: list[str], ax: Axes | None) -> Axes:
    """Draw `columns` of a table against s."""
    if not columns:
        raise CouplingError("name at least one column to plot")
    for name in columns:
        if name not in table.cols.names or name == "name":
            raise unknown_name("numeric column", name, table.cols.names)
    ax = axes_or_new(ax)
    units = {_unit(name) for name in columns}
    labels = []
    for name, style in zip(columns, cycle(STYLES)):
        values = table[name]
        labels.append(f"|{name}|" if np.iscomplexobj(values) else name)
        label = labels[-1] + (f" [{_unit(name)}]" if len(units) > 1 else "")
        ax.plot(table.s, np.abs(values) if np.iscomplexobj(values) else values, style, label=label)
    unit = f" [{units.pop()}]" if len(units) == 1 else ""
    ax.set(xlabel="s [m]", ylabel=", ".join(labels) + unit)
    ax.margins(x=0)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, frameon=False)
    return ax


def closest_approach(scan: pd.DataFrame, knob: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the two fractional tunes of a `scan` against a knob, by default its first that moves, and mark their gap.

    qx and qy trade places at the crossing, so the curves are the upper and the lower branch.
    Unstable settings leave gaps.
    """
    if not isinstance(scan, pd.DataFrame) or not {"qx", "qy"} <= set(scan.columns[1:]):
        raise CouplingError("closest_approach needs the table that xcoupling.scan returns")
    knobs = list(scan.columns[: list(scan.columns).index("qx")])
    knob = knob or next((name for name in knobs if scan[name].nunique() > 1), knobs[0])
    if knob not in knobs:
        raise unknown_name("scanned knob", knob, knobs)
    if scan[knob].duplicated().any():
        raise CouplingError(f"the scan repeats values of {knob!r}: select one line of the grid first")
    values, qx, qy = scan.sort_values(knob)[[knob, "qx", "qy"]].to_numpy(float).T
    if np.isnan(qx).all():
        raise CouplingError("no setting of the scan is stable, so there are no tunes to draw")
    gaps = np.abs((qx - qy + 0.5) % 1 - 0.5)
    closest = int(np.nanargmin(gaps))
    middle = (qx + qy - np.round(qx - qy)[closest]) / 2  # the sum does not care which mode is which
    middle -= np.floor(middle[closest])
    half = np.abs((qx - middle + 0.5) % 1 - 0.5)
    ax = axes_or_new(ax)
    ax.plot(values, middle + half, STYLES[0], label="upper branch")
    ax.plot(values, middle - half, STYLES[1], label="lower branch")
    ends = middle[closest] + np.array([-1, 1]) * half[closest]
    ax.plot([values[closest]] * 2, ends, "k:", marker="_", label=f"closest approach {gaps[closest]:.4g}")
    ax.set(xlabel=f"{knob} [the knob's unit]", ylabel="fractional tune [1/turn]")
    ax.legend()
    return ax

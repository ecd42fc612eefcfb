"""Table columns against s, and the tunes of a scan against its knob."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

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

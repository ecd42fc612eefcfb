"""The driving terms adding up along the ring."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import CouplingError
from .axes import STYLES, axes_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sources(table: pd.DataFrame, ax: Axes | None = None, *, term: str = "difference", names: int = 4) -> Axes:
    """Draw the running sum of a `term`, "difference" or "sum", from `xcoupling.sources`, and name the largest steps.

    A source shows as a step in the real and imaginary parts. The modulus ends at `c_minus` or `c_plus`.
    """
    if term not in ("difference", "sum"):
        raise CouplingError(f"term must be 'difference' or 'sum', not {term!r}")
    if not isinstance(table, pd.DataFrame) or not {"name", "s", f"{term}_term"} <= set(table.columns):
        raise CouplingError("plots.sources needs the table that xcoupling.sources returns")
    table = table.sort_values("s", kind="stable")
    parts, places = table[f"{term}_term"].to_numpy(complex), table["s"].to_numpy(float)
    length = table.attrs.get("line_length") or places.max(initial=1.0)
    s, running = np.array([0.0, *places, length]), np.cumsum([0j, *parts, 0j])
    ax, total = axes_or_new(ax), "c_minus" if term == "difference" else "c_plus"
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.step(s, running.real, STYLES[1], where="post", label="real part", linewidth=1.1)
    ax.step(s, running.imag, STYLES[2], where="post", label="imaginary part", linewidth=1.1)
    ax.step(s, np.abs(running), "k-", where="post", label=f"modulus, to {total} = {abs(running[-1]):.3g}")
    largest = np.sort(np.argsort(-np.abs(parts))[:names])
    ax.margins(y=0.08 + 0.07 * len(largest))
    for k, row in enumerate(largest):
        on_the_right = places[row] > 0.75 * length
        ax.axvline(places[row], color="0.5", linewidth=0.6, linestyle=":")
        where = places[row], 0.98 - 0.05 * k
        text = f" {table['name'].iloc[row]} "
        side = "right" if on_the_right else "left"
        ax.text(*where, text, transform=ax.get_xaxis_transform(), ha=side, va="top", fontsize="small")
    ax.set(xlim=(0, length), xlabel="s [m]", ylabel=f"{term} term up to s [1]")
    ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    legend_above(ax)
    return ax

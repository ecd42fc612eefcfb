"""Measured coupling along the ring, with its errors and the model's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .axes import figure_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_measurement(table: pd.DataFrame, figure: Any) -> Axes:
    """A panel for the modulus of each term, and one for the two parts of f1001. The bars are one sigma of each part."""
    panels: list[tuple[str, str, Any]] = [
        ("|f1001|", "f1001", np.abs),
        ("Re f1001", "f1001", np.real),
        ("Im f1001", "f1001", np.imag),
    ]
    panels += [("|f1010|", "f1010", np.abs), *[("|df1001| per δ", "df1001", np.abs)] * ("df1001" in table)]
    axes = figure_or_new(figure, height=1.0 + 1.5 * len(panels)).subplots(len(panels), 1, sharex=True)
    size = 3.5 if len(table) < 100 else 1.5
    for ax, (label, name, part) in zip(axes, panels, strict=True):
        values, errors = part(table[name].to_numpy()), table[f"{name}_error"] / np.sqrt(2)
        ax.errorbar(table["s"], values, errors, fmt="o", markersize=size, elinewidth=size / 4, label="measured")
        if f"{name}_model" in table:
            ax.plot(table["s"], part(table[f"{name}_model"].to_numpy()), "--", color="C1", linewidth=1.2, label="model")
        ax.set_ylabel(label)
        ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    axes[-1].set_xlabel("s [m]")
    legend_above(axes[0])
    return axes[0]

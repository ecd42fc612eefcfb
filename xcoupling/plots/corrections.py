"""A ring's coupling before and after a correction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .axes import figure_or_new, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {"f1001": "|f1001|", "f1010": "|f1010|", "dy": "dy [m]", "df1001": "|df1001|"}
MOST_NAMED = 16


def plot_correction(curves: pd.DataFrame, settings: pd.DataFrame, figure: Any) -> Axes:
    """The curves at the entries of the elements, above a bar for each knob."""
    labels = {name: label for name, label in LABELS.items() if f"{name}_before" in curves}
    *along, bars = figure_or_new(figure, height=7.0).subplots(len(labels) + 1, 1)
    width = 1.2 if len(curves) < 1000 else 0.6
    for ax, (name, label) in zip(along, labels.items(), strict=True):
        ax.plot(curves["s"], curves[f"{name}_before"], color="0.62", linewidth=width, label="before")
        ax.plot(curves["s"], curves[f"{name}_after"], color="C0", linewidth=width, label="after")
        ax.set(ylabel=label, xlim=(0, curves["s"].iloc[-1] or 1.0))
        ax.tick_params(labelbottom=ax is along[-1])
        if name != "dy":
            ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])  # a cancelled term must not hide on the axis
        if ax is not along[-1]:
            ax.sharex(along[-1])
    along[-1].set_xlabel("s [m]")
    legend_above(along[0])
    places = np.arange(len(settings))
    bars.bar(places, settings["change"], width=0.8 if len(places) < 100 else 1.0, color="C0")
    bars.axhline(0, color="0.5", linewidth=0.6)
    named = places[:: -(-len(places) // MOST_NAMED)]
    bars.set_xticks(named, settings["knob"].iloc[named], rotation=40, ha="right", fontsize="small")
    bars.set(ylabel="change\n[the knob's unit]", xlim=(-1, len(places)))
    for ax in (*along, bars):
        ax.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    return along[0]

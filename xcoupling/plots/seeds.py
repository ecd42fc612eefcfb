"""The distribution of an error study, and the families that make it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import CouplingError, unknown_name
from .axes import STYLES, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNITS = dict.fromkeys(("dy_rms", "x_rms", "y_rms", "gemitt_1", "gemitt_2"), "m")
MOST_FAMILIES = 4


def error_study(study: pd.DataFrame, ax: Axes | None = None, *, column: str | None = None) -> Axes:
    """Draw a histogram of a `column` of `xcoupling.error_study`, before and after a correction if there is one.

    By default that is `gemitt_2`, or else `c_minus`. The legend has the families that contribute most.
    """
    if not isinstance(study, pd.DataFrame) or not {"seed", "stable", "c_minus"} <= set(study.columns):
        raise CouplingError("plots.error_study needs the table that xcoupling.error_study returns")
    column = column or ("gemitt_2" if "gemitt_2" in study else "c_minus")
    if column not in study.select_dtypes("number"):
        raise unknown_name("numeric column", column, study.columns)
    samples = {"before" if f"{column}_after" in study else "seeds": study[column].dropna()}
    if f"{column}_after" in study and study[f"{column}_after"].notna().any():
        samples["after"] = study[f"{column}_after"].dropna()
    if not len(pooled := np.concatenate(list(samples.values()))):
        raise CouplingError(f"no seed of the study has a {column}, so there is nothing to draw")
    ax, bins = axes_or_new(ax), int(np.clip(np.sqrt(len(pooled)), 8, 60))
    if pooled.min() > 0 and np.quantile(pooled, 0.95) > 30 * np.quantile(pooled, 0.25):
        ax.set_xscale("log")
        edges = np.geomspace(pooled.min(), pooled.max(), 2 * bins)
    elif not pooled.any():
        edges = np.array([-1.0, 1.0])
        ax.set(xlim=(-bins, bins), xticks=[0])
    else:
        edges = np.histogram_bin_edges(pooled if np.ptp(pooled) else pooled[0] * np.array([0.0, 2.0]), bins)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
    for (name, values), colour, style in zip(samples.items(), ("0.45", "C0"), STYLES[1:], strict=False):
        ax.hist(values, edges.tolist(), color=colour, alpha=0.55, label=f"{name}: median {values.median():.3g}")
        ax.axvline(top := values.quantile(0.95), color=colour, linestyle=style, label=f"95% below {top:.3g}")
    families = getattr(study, "families", None)
    if families is not None and column in families:
        for _, row in families.nlargest(MOST_FAMILIES, column).query(f"{column} >= 0.005").iterrows():
            ax.plot([], [], " ", label=f"{row[column]:.0%} from {row.attribute} of {row.family}")
    lost = np.count_nonzero(~study["stable"])
    title = f"{len(study)} seed{'s' * (len(study) != 1)}" + f", {lost} of them not stable" * bool(lost)
    ax.set(xlabel=f"{column} [{UNITS.get(column, 1)}]", ylabel="seeds in a bin", title=title)
    ax.margins(y=0.25)
    ax.legend(fontsize="small")
    return ax

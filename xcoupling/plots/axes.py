"""Axes to draw on. pyplot is imported only when a figure is needed, since it is slow and picks a backend."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..linear.symplectic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Curves differ in their dashes too, so that they stay apart in grey.
STYLES = ("-", "--", "-.", ":")


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def legend_above(ax: Axes, handles: list[Any] | None = None, columns: int = 4) -> None:
    """A legend that hides no data."""
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0), "borderaxespad": 0.0}
    ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", **place)


def broken_at_jumps(x: Array, y: Array, jump: float) -> tuple[Array, Array]:
    """With gaps where `y` changes by more than `jump`, as an angle does where it wraps."""
    places = np.flatnonzero(np.abs(np.diff(y)) > jump) + 1
    return np.insert(np.asarray(x, float), places, x[places]), np.insert(y, places, np.nan)


def figure_or_new(figure: Any, height: float) -> Any:
    """`figure`, or a new one that is `height` inches high if it is None."""
    if figure is not None:
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(8.0, height), layout="constrained")

"""A table's columns against s: a panel or an axis for each unit, and the lattice above."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from itertools import cycle, zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import CouplingError, unknown_name
from ..optics.resolution import curves
from ..optics.reversal import OF_ELEMENTS
from ..optics.table import TwissTable
from .axes import STYLES, broken_at_jumps, legend_above
from .dense import draw_curve
from .strip import draw_lattice, has_lattice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = str | Sequence[str] | None
Panel = list[list[str]]  # the columns of each of its axes, from the left

# By a column's name; the first match counts. An expression, or a user's own column, is a unit of its own.
UNITS = {
    r"bet\w*|r12\w*|gemitt_.|excitation_.|sigma_[xy]|d?d?[xy]|s|zeta|dzeta|zeta_response|length": "m",
    r"gam\w*|r21\w*|dp[xy]_zeta|ks|k1s?l": "1/m",
    r"d?mu[xy]": "turns",
    r"sigma_xy": "m²",
    r"tilt|phi[xy]|angle|[hv]kick|k0s?l|rot_s_rad": "rad",
    r"local_p0c": "eV",
    r"alf\w*|[gr]\d*_edw_teng|cbar..|d?f\d{4}|x_share|mode_flipped|d?d?p[xy]|sigma_p.|.._chrom|d[xy]_zeta": "1",
    r"delta\w*|ptau|pzeta|emittance_ratio_.|local_beta0": "1",
}
OPTICS = [[["betx1", "bety2"]], [["dx", "dy"]], [["betx2", "bety1"], ["f1001", "f1010"]]]
SIZES, CORRELATION = [["sigma_x", "sigma_y"]], "sigma_xy/(sigma_x*sigma_y)"
LABELS = {CORRELATION: "x-y correlation"}
# Angles, and the jump in them that is a wrap.
WRAPS = {"tilt": np.pi / 2, "phix": np.pi, "phiy": np.pi}
ON_GIVEN_AXES = "betx1 bety2 betx2 bety1"
# Apart also for the colour-blind.
COLOURS = "#0072B2 #D55E00 #009E73 #CC79A7 #E69F00 #56B4E9"


def plot_table(
    table: TwissTable,
    yl: Columns = None,
    yr: Columns = None,
    *,
    x: str = "s",
    lattice: bool = True,
    mask: Any = None,
    labels: Any = None,
    clist: str = COLOURS,
    figure: Any = None,
    figlabel: str | None = None,
    ax: Axes | None = None,
    axleft: Axes | None = None,
    axright: Axes | None = None,
    axlattice: Axes | None = None,
    hover: bool = False,
    grid: bool = True,
    figsize: tuple[float, float] | None = None,
    lattice_only: bool = False,
) -> Axes:
    """`TwissTable.plot`, with the arguments of xtrack's. The element under the pointer shows without `hover` too."""
    marks = None if labels is None else table.rows[labels]
    table, ax = table if mask is None else table.rows[mask], ax or axleft
    if not len(table):
        raise CouplingError("the table has no rows to plot")
    panels = [] if lattice_only else _panels(table, yl, yr, one=ax is not None)
    names = [x, *(name for panel in panels for group in panel for name in group)]
    for name in names:
        _require_numeric(table, name)
    values, places = curves(table, names)
    data = dict(zip(names, values, strict=True))

    wants_strip = (lattice or lattice_only) and x == "s" and has_lattice(table)
    if ax is None:
        axlattice, bases = _new_axes(figure, figlabel, figsize, max(len(panels), 1), wants_strip)
    else:
        bases = [ax]
    if wants_strip and axlattice is not None:
        draw_lattice(axlattice, table)
    sides = [_draw_panel(base, panel, data, x, clist, axright) for base, panel in zip(bases, panels, strict=False)]
    everything = [*bases, *(one for side in sides for one in side), *filter(None, [axlattice])]
    low, high = np.min(data[x]), np.max(data[x])
    for one in everything:
        one.format_coord = partial(_pointed_at, table, data[x], places)  # type: ignore[method-assign]
        if high > low:
            one.set_xlim(low, high)
    for base in bases:
        base.grid(alpha=0.25)
        base.grid(grid)
    bases[-1].set_xlabel(f"{x} [{_unit(x)}]" if _unit(x) != x else x)
    if marks is not None:
        bases[-1].set_xticks(marks[x], marks.name)
    return _with_xtracks_handles(bases, sides[0][1] if sides and len(sides[0]) > 1 else None, axlattice, table)


def _unit(column: str) -> str:
    return next((unit for pattern, unit in UNITS.items() if re.fullmatch(pattern, column)), column)


def _by_unit(columns: Columns) -> list[list[str]]:
    groups: dict[str, list[str]] = {}
    for name in columns.split() if isinstance(columns, str) else columns or ():
        groups.setdefault(_unit(name), []).append(name)
    return list(groups.values())


def _panels(table: TwissTable, yl: Columns, yr: Columns, one: bool) -> list[Panel]:
    """Two units to a panel, unless all must fit into `one`."""
    if yl is None and yr is None:
        if not one:
            if all(name in table for name in ("tilt", "sigma_xy", *SIZES[0])):
                return _beam_panels(table)
            panels = [[[name for name in group if name in table] for group in panel] for panel in OPTICS]
            if present := [groups for panel in panels if (groups := [group for group in panel if group])]:
                return present
        yl = ON_GIVEN_AXES
    left, right = _by_unit(yl), _by_unit(yr)
    if not (groups := [group for pair in zip_longest(left, right) for group in pair if group]):
        raise CouplingError("name at least one column to plot")
    return [groups] if one else [groups[k : k + 2] for k in range(0, len(groups), 2)]


def _beam_panels(table: TwissTable) -> list[Panel]:
    """The tilt of a beam that is anywhere taller than wide jumps by quarter turns, so its correlation is shown."""
    flat = np.all(table.sigma_y <= table.sigma_x) or not np.all(table.sigma_x > 0)
    causes = [[["excitation_2"]]] if "excitation_2" in table else []
    return [SIZES, [["tilt" if flat else CORRELATION]], *causes]


def _require_numeric(table: TwissTable, name: str) -> None:
    try:
        values = np.asarray(table[name])
    except (NameError, SyntaxError):
        values = np.array("")
    if values.shape != (len(table),) or values.dtype.kind not in "biufc":
        raise unknown_name("numeric column", name, table.cols.names)


def _new_axes(figure: Any, label: str | None, size: Any, panels: int, strip: bool) -> tuple[Axes | None, list[Axes]]:
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(label, figsize=size or (8.0, 2.4 + 1.3 * panels), layout="constrained", clear=True)
    heights = [0.18] * strip + [1.0] + [0.62] * (panels - 1)
    axes = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0])
    return axes[0] if strip else None, axes[strip:]


def _draw_panel(base: Axes, panel: Panel, data: dict[str, Any], x: str, clist: str, right: Axes | None) -> list[Axes]:
    from matplotlib.lines import Line2D

    looks, axes, handles = zip(cycle(clist.split()), cycle(STYLES)), [base], []
    for k, group in enumerate(panel):
        if k:
            axes.append(right if k == 1 and right is not None else base.twinx())
        if k > 1:
            axes[k].spines.right.set_position(("outward", 55 * (k - 1)))
        shown = [f"|{name}|" if np.iscomplexobj(data[name]) else LABELS.get(name, name) for name in group]
        for name, label in zip(group, shown, strict=True):
            colour, style = next(looks)
            y = np.abs(data[name]) if np.iscomplexobj(data[name]) else np.asarray(data[name], float)
            look: dict[str, Any] = {"color": colour, "linestyle": style, "linewidth": 1.0 if k else 1.4, "label": label}
            points = broken_at_jumps(data[x], y, WRAPS[name]) if name in WRAPS else (data[x], y)
            draw_curve(axes[k], *points, drawstyle="steps-post" if name in OF_ELEMENTS else "default", **look)
            handles.append(Line2D([], [], **look))
        unit = _unit(group[0])
        axes[k].set_ylabel(", ".join(shown) + (f" [{unit}]" if unit != group[0] else ""))
        axes[k].ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    legend_above(base, handles)
    return axes


def _pointed_at(table: TwissTable, xs: Any, places: Any, x: float, y: float) -> str:
    return f"{table.name[int(places[np.abs(xs - x).argmin()])]}   {x:.6g}, {y:.6g}"


def _with_xtracks_handles(bases: list[Axes], right: Axes | None, lattice: Axes | None, table: TwissTable) -> Axes:
    """The main axes, with the attributes and methods of what xtrack's `plot` returns."""
    main: Any = bases[0]

    def chained(method: Any) -> Any:
        def call(*args: Any, **kwargs: Any) -> Axes:
            method(*args, **kwargs)
            return main

        return call

    def ylim(
        left_lo: Any = None, left_hi: Any = None, right_lo: Any = None, right_hi: Any = None, **strip: Any
    ) -> None:
        limits = (left_lo, left_hi), (right_lo, right_hi), (strip.get("lattice_lo"), strip.get("lattice_hi"))
        for one, ends in zip((main, right, lattice), limits, strict=True):
            if one is not None:
                one.set_ylim(*ends)

    methods = {
        "ylim": ylim,
        "xlim": lambda lo=None, hi=None: main.set_xlim(lo, hi),
        "savefig": lambda *args, **kwargs: main.figure.figure.savefig(*args, **kwargs),
        "set_s_label": lambda regexp="ip.*": bases[-1].set_xticks(table.rows[regexp].s, table.rows[regexp].name),
        "move_legend": lambda left=0, bottom=0, width=0, height=0: main.legend_.set_bbox_to_anchor(
            (left, bottom, width, height)
        ),
    }
    vars(main).update(
        {name: chained(method) for name, method in methods.items()}, ax=main, left=main, right=right, lattice=lattice
    )
    return main

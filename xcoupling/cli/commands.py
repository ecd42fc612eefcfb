"""The commands: each turns its options into a `Result`."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xtrack as xt

from .. import plots
from ..errors import CouplingError, FileError, UnstableError, unknown_name
from ..files import bundled_lattices, is_matrix_file, load, read_matrix
from ..linear.normal_form import normal_form
from ..linear.point_map import PointCouplingMap
from ..linear.symplectic import Array, symplectify
from ..optics.table import TwissTable
from ..optics.twiss import twiss
from ..studies.correction import correct
from ..studies.diagram import MOST_POINTS, stability_diagram
from ..studies.scan import scan
from ..studies.sources import sources
from ..studies.validate import cross_validate
from .arguments import MOST_SETTINGS
from .output import FAILED, Result

PRINTED_COLUMNS = ("betx1", "bety2", "betx2", "bety1", "dx", "dy", "x_share")
EXTREMES = (
    ("betx1", " m"),
    ("bety2", " m"),
    ("betx2", " m"),
    ("bety1", " m"),
    ("dx", " m"),
    ("dy", " m"),
    ("f1001", ""),
)


def _line(options: Namespace) -> xt.Line:
    beam = {"particle": options.particle, "p0c": options.p0c}
    return load(*options.lattice, sequence=options.sequence, knobs=dict(options.set), run=options.run, **beam)


def _common(options: Namespace) -> dict[str, Any]:
    return {"delta0": options.delta0, "disable_apertures": options.disable_apertures}


def _spelt(name: str, known: Iterable[str]) -> str:
    """MAD-X ignores case, so a name typed as in its files may be in lower case on the line."""
    return name if name in known or name.lower() not in known else name.lower()


def _sample(frame: pd.DataFrame, rows: int, among: pd.DataFrame | None = None) -> str:
    """A table, or else `rows` of its rows at even steps, preferably from `among`, and a word on the rest."""
    if len(frame) <= rows:
        return frame.to_string(index=False, float_format="{:.7g}".format)
    pool = frame if among is None or len(among) < rows else among
    chosen = pool.iloc[np.linspace(0, len(pool) - 1, rows).round().astype(int)]
    return f"{_sample(chosen, rows)}\n({rows} of {len(frame)} rows; --output writes them all)"


def _twiss(options: Namespace) -> Result:
    if len(options.lattice) == 1 and is_matrix_file(options.lattice[0]):
        return _matrix(Namespace(file=options.lattice[0], symplectify=False))
    table = twiss(_line(options), **_common(options))
    for name in options.columns or ():
        if name not in table.cols.names:
            raise unknown_name("column", name, table.cols.names)
    columns = [name for name in options.columns or () if name not in ("name", "s")]
    frame = table.to_pandas(columns=["name", "s", *(columns or PRINTED_COLUMNS)])
    named = frame[~frame["name"].str.startswith("||")]  # xtrack's own drifts
    draw = partial(table.plot, " ".join(columns)) if columns else lambda ax: table.plot(ax=ax)
    return Result(f"{_summary(table)}\n\n{_sample(frame, options.rows, named)}", lambda: table, draw)


def _summary(table: TwissTable) -> str:
    flipped = np.count_nonzero(table.mode_flipped)
    lines = [
        ("verdict", "stable"),
        ("ring", f"{len(table) - 1} elements, {table.s[-1]:.6g} m, at delta0 = {table.delta0:g}"),
        ("tunes", f"qx = {table.qx:.6f}   qy = {table.qy:.6f}"),
        ("coupling", f"c_minus = {table.c_minus:.4g}   c_plus = {table.c_plus:.4g}"),
        (
            "x_share",
            f"{table.x_share.min():.6f} to {table.x_share.max():.6f}" + f", {flipped} rows flipped" * bool(flipped),
        ),
    ]
    for name, unit in EXTREMES:
        values = np.abs(table[name])
        label = name if name.startswith("bet") else f"|{name}|"
        place = f" at s = {table.s[values.argmax()]:.6g} m" if values.any() else ""
        lines.append((f"max {label}", f"{values.max():.5g}{unit}{place}"))
    return "\n".join(f"{label:<13}{text}" for label, text in lines)


def _matrix(options: Namespace) -> Result:
    matrix = read_matrix(options.file)
    try:
        form = normal_form(symplectify(matrix) if options.symplectify else matrix)
    except UnstableError:
        raise
    except CouplingError as error:
        raise FileError(f"{options.file}: {error}") from None
    columns = {"mode": [1, 2], "tune": form.tunes, "beta": form.beta, "alpha": form.alpha, "gamma": form.gamma}
    frame = pd.DataFrame(columns | {"x_share": [form.x_share, 1 - form.x_share]})
    w = pd.DataFrame(form.W + 0.0).to_string(index=False, header=False, float_format="{:14.9f}".format)
    return Result(f"stable\n\n{form!r}\n\nW, from normalised coordinates to (x, px, y, py):\n{w}", lambda: frame)


def _validate(options: Namespace) -> Result:
    line = _line(options)
    at = options.at and _spelt(options.at, line.get_table().name)
    report = cross_validate(line, at, options.coupling, tolerance=options.tolerance, **_common(options))
    return Result(repr(report), report.to_pandas, status=0 if report.passed else FAILED)


def _diagram(options: Namespace) -> Result:
    if not 2 <= options.points <= MOST_POINTS:
        raise CouplingError(f"--points must be from 2 to {MOST_POINTS}")
    if options.lattice:
        if options.coupling is not None:
            raise CouplingError("--coupling is for the paper's diagram; a lattice has its own, which --set changes")
        half_width = 0.5 if options.half_width is None else options.half_width
        diagram = stability_diagram(_line(options), half_width, options.points, **_common(options))
        return Result(repr(diagram), partial(_grid, diagram.qx, diagram.qy, diagram.growth_rate), diagram.plot)
    if options.set or options.half_width is not None:
        raise CouplingError("--set and --half-width need a lattice")
    coupling = 0.75 if options.coupling is None else options.coupling
    tunes = (np.arange(options.points) + 0.5) / options.points
    growth = PointCouplingMap(tunes, tunes[:, None], coupling).growth_rate
    text = (
        f"the paper's map with coupling {coupling:g}: {np.mean(growth > 0):.1%} of the tune plane is unstable, "
        f"with growth rates up to {growth.max():.4g} a turn"
    )
    return Result(
        text, partial(_grid, tunes, tunes, growth), partial(plots.stability_diagram, coupling, points=len(tunes))
    )


def _grid(qx: Array, qy: Array, growth_rate: Array) -> pd.DataFrame:
    return pd.DataFrame({"qx": np.tile(qx, len(qy)), "qy": np.repeat(qy, len(qx)), "growth_rate": growth_rate.ravel()})


def _scan(options: Namespace) -> Result:
    if options.grid and math.prod(len(values) for _, values in options.knob) > MOST_SETTINGS:
        raise CouplingError(f"the grid has more than {MOST_SETTINGS:,} settings")
    line = _line(options)
    knobs = {_spelt(name, line.vars): values for name, values in options.knob}
    if len(knobs) < len(options.knob):
        raise CouplingError("--knob names the same knob twice")
    frame = scan(line, knobs, grid=options.grid, **_common(options))
    head = f"{len(frame)} settings: " + ", ".join(f"{n} {kind}" for kind, n in frame["kind"].value_counts().items())
    if frame["stable"].any():
        gaps = ((frame["qx"] - frame["qy"] + 0.5) % 1 - 0.5).abs()
        setting = ", ".join(f"{name} = {frame[name][gaps.idxmin()]:.7g}" for name in frame.columns[: len(knobs)])
        head += f"\nthe fractional tunes come closest, {gaps.min():.6g} apart, at {setting}"
    text = f"{head}\n\n{_sample(frame.drop(columns='stable'), options.rows)}"
    return Result(text, lambda: frame, lambda ax: plots.closest_approach(frame, ax=ax))


def _sources(options: Namespace) -> Result:
    frame = sources(_line(options), **_common(options))
    head = "the whole ring: c_minus = {c_minus:.4g}, c_plus = {c_plus:.4g}".format(**frame.attrs)
    shown = frame[["name", "s", "element_type", "c_minus", "c_plus"]].copy()
    shown.insert(4, "phase_minus", np.angle(frame["difference_term"]))
    shown["phase_plus"] = np.angle(frame["sum_term"])
    body = _sample(shown, options.rows, shown[: options.rows]) if len(frame) else "no element couples the planes"
    return Result(f"{head}\n\n{body}", lambda: frame)


def _correct(options: Namespace) -> Result:
    line = _line(options)
    result = correct(
        line,
        [_spelt(name, line.vars) for names in options.knobs for name in names],
        at=options.at and [_spelt(name, line.get_table().name) for name in options.at],
        terms=options.terms,
        limits={_spelt(name, line.vars): ends for name, ends in options.limit},
        regularisation=options.regularisation,
        **_common(options),
    )
    return Result(repr(result), result.to_pandas, write_strengths=result.write, status=0 if result.success else FAILED)


def _lattices(options: Namespace) -> Result:
    return Result("\n".join(f"{name:<8}{description}" for name, description in bundled_lattices().items()))


COMMANDS: dict[str, Callable[[Namespace], Result]] = {
    "twiss": _twiss,
    "validate": _validate,
    "diagram": _diagram,
    "scan": _scan,
    "sources": _sources,
    "correct": _correct,
    "matrix": _matrix,
    "lattices": _lattices,
}

"""The commands: each turns its options into a `Result`."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xtrack as xt

from .. import plots
from ..errors import CouplingError, FileError, UnstableError, unknown_name, warn
from ..files import bundled_lattices, is_matrix_file, read_matrix
from ..linear.normal_form import normal_form
from ..linear.point_map import PointCouplingMap
from ..linear.symplectic import Array, symplectify
from ..optics.equilibrium import equilibrium
from ..optics.resolution import extremes
from ..optics.table import TwissTable
from ..optics.twiss import twiss
from ..studies.bands import closest_setting, stop_bands
from ..studies.diagram import MOST_POINTS, stability_diagram
from ..studies.scan import scan
from ..studies.sources import sources
from ..studies.validate import cross_validate
from .arguments import MOST_SETTINGS
from .machines import run_correct, run_errors, run_measure
from .output import FAILED, Result
from .shared import conditions, labelled, line_of, on_axes, sample, spelt

PRINTED_COLUMNS = ("betx1", "bety2", "betx2", "bety1", "dx", "dy", "x_share")
EXTREMES = dict.fromkeys(("betx1", "bety2", "betx2", "bety1", "dx", "dy"), " m") | {"f1001": ""}


def _twiss(options: Namespace) -> Result:
    if len(options.lattice) == 1 and is_matrix_file(options.lattice[0]):
        return _matrix(Namespace(file=options.lattice[0], symplectify=False))
    line = line_of(options)
    table = _chromatic_twiss(line, options, options.step)
    whole = table if options.step is None else _chromatic_twiss(line, options)
    for name in options.columns or ():
        if name not in table.cols.names:
            raise unknown_name("column", name, table.cols.names)
    columns = [name for name in options.columns or () if name not in ("name", "s")]
    frame = table.to_pandas(columns=["name", "s", *(columns or PRINTED_COLUMNS)])
    named = frame[~frame["name"].str.startswith("||")]  # xtrack's own drifts
    text = f"{_summary(whole)}\n\n{sample(frame, options.rows, named)}"
    return Result(text, lambda: table, lambda figure: whole.plot(columns or None, figure=figure))


def _chromatic_twiss(line: xt.Line, options: Namespace, step: float | None = None) -> TwissTable:
    """With the chromaticity, unless the ring has none."""
    try:
        return twiss(line, chrom=True, step=step, **conditions(options))
    except CouplingError as error:
        table = twiss(line, step=step, **conditions(options))
        warn(f"there is no chromaticity: {error}")
        return table


def _summary(table: TwissTable) -> str:
    flipped = np.count_nonzero(table.mode_flipped)
    ((least, _), (most, _)), *others = extremes(table, ["x_share", *EXTREMES])
    lines = [
        ("verdict", "stable"),
        ("ring", f"{len(table) - 1} elements, {table.s[-1]:.6g} m, at delta0 = {table.delta0:g}"),
        ("tunes", f"qx = {table.qx:.6f}   qy = {table.qy:.6f}"),
        *([("chromaticity", f"dqx = {table.dqx:.4f}   dqy = {table.dqy:.4f}")] if "dqx" in table else []),
        ("coupling", f"c_minus = {table.c_minus:.4g}   c_plus = {table.c_plus:.4g}"),
        ("x_share", f"{least:.6f} to {most:.6f}" + f", {flipped} rows flipped" * bool(flipped)),
    ]
    for (name, unit), ends in zip(EXTREMES.items(), others, strict=True):
        value, s = max(((abs(value), s) for value, s in ends), key=lambda pair: pair[0])
        label = name if name.startswith("bet") else f"|{name}|"
        lines.append((f"max {label}", f"{value:.5g}{unit}" + f" at s = {s:.6g} m" * bool(value)))
    return labelled(lines)


def _emittance(options: Namespace) -> Result:
    beam = equilibrium(line_of(options), **conditions(options))
    modes = {"mode": [1, 2, 3], "tune": [beam.qx, beam.qy, beam.qs]}
    for name, unit in (("gemitt", " [m]"), ("damping_time", " [s]"), ("partition_number", "")):
        modes[name + unit] = [beam[f"{name}_{mode}"] for mode in "123"]
    lines = [
        ("energy loss", f"{beam.energy_loss:.6g} eV a turn, at delta0 = {beam.delta0:.3g}"),
        ("sawtooth", f"{beam.sawtooth:.3g} from peak to peak"),
        ("sigma_delta", f"{beam.sigma_delta:.5g}"),
        ("sigma_zeta", "none without RF" if np.isnan(beam.sigma_zeta) else f"{beam.sigma_zeta:.5g} m"),
        ("gemitt_2", f"{beam.gemitt_2_coupling:.4g} m from betatron coupling"),
        ("", f"{beam.gemitt_2_dispersion:.4g} m from vertical dispersion"),
        ("", f"{beam.gemitt_2_cross:.4g} m from both together"),
        ("and apart", f"{beam.gemitt_2_opening_angle:.4g} m from the photons' opening angle"),
    ]
    parts = [pd.DataFrame(modes).to_string(index=False, float_format="{:.6g}".format), labelled(lines)]
    if beam.gemitt_2 > 0:
        ranked = beam.to_pandas(columns=["name", "s", "element_type", "excitation_2"]).query("excitation_2 != 0")
        parts.append(sample(ranked, options.rows, ranked.nlargest(options.rows, "excitation_2")))
    return Result("\n\n".join(parts), lambda: beam, lambda figure: beam.plot(figure=figure))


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
    line = line_of(options)
    at = options.at and spelt(options.at, line.get_table().name)
    report = cross_validate(line, at, options.coupling, tolerance=options.tolerance, **conditions(options))
    return Result(repr(report), report.to_pandas, status=0 if report.passed else FAILED)


def _diagram(options: Namespace) -> Result:
    if not 2 <= options.points <= MOST_POINTS:
        raise CouplingError(f"--points must be from 2 to {MOST_POINTS}")
    if options.lattice:
        if options.coupling is not None:
            raise CouplingError("--coupling is for the paper's diagram; a lattice has its own, which --set changes")
        half_width = 0.5 if options.half_width is None else options.half_width
        diagram = stability_diagram(line_of(options), half_width, options.points, **conditions(options))
        return Result(repr(diagram), partial(_grid, diagram.qx, diagram.qy, diagram.growth_rate), on_axes(diagram.plot))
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
        text,
        partial(_grid, tunes, tunes, growth),
        on_axes(partial(plots.stability_diagram, coupling, points=len(tunes))),
    )


def _grid(qx: Array, qy: Array, growth_rate: Array) -> pd.DataFrame:
    return pd.DataFrame({"qx": np.tile(qx, len(qy)), "qy": np.repeat(qy, len(qx)), "growth_rate": growth_rate.ravel()})


def _scan(options: Namespace) -> Result:
    if options.grid and math.prod(len(values) for _, values in options.knob) > MOST_SETTINGS:
        raise CouplingError(f"the grid has more than {MOST_SETTINGS:,} settings")
    line = line_of(options)
    knobs = {spelt(name, line.vars): values for name, values in options.knob}
    if len(knobs) < len(options.knob):
        raise CouplingError("--knob names the same knob twice")
    frame = scan(line, knobs, grid=options.grid, **conditions(options))
    head = f"{len(frame)} settings: " + ", ".join(f"{n} {kind}" for kind, n in frame["kind"].value_counts().items())
    moving = [name for name in frame.columns[: len(knobs)] if frame[name].nunique() > 1]
    along_one = bool(moving) and frame[moving[0]].is_unique
    if frame["stable"].any():
        gaps = ((frame["qx"] - frame["qy"] + 0.5) % 1 - 0.5).abs()
        row = gaps.idxmin()
        if along_one:
            order = frame.sort_values(moving[0]).index
            row = order[closest_setting(gaps[order].to_numpy())[0]]
        setting = ", ".join(f"{name} = {frame[name][row]:.7g}" for name in frame.columns[: len(knobs)])
        head += f"\nthe fractional tunes come closest, {gaps[row]:.6g} apart, at {setting}"
    if along_one:
        for kind, first, last, _, growth in stop_bands(frame).to_numpy()[: options.rows]:
            head += f"\n{kind}: {moving[0]} = {first:.7g} to {last:.7g}" + f", growth up to {growth:.3g}" * (growth > 0)
    text = f"{head}\n\n{sample(frame.drop(columns='stable'), options.rows)}"
    return Result(text, lambda: frame, on_axes(partial(plots.scan, frame)))


def _sources(options: Namespace) -> Result:
    frame = sources(line_of(options), add_slices=options.add_slices, **conditions(options))
    head = "the whole ring: c_minus = {c_minus:.4g}, c_plus = {c_plus:.4g}".format(**frame.attrs)
    shown = frame[["name", "s", "element_type", "c_minus", "c_plus"]].copy()
    shown.insert(4, "phase_minus", np.angle(frame["difference_term"]))
    shown["phase_plus"] = np.angle(frame["sum_term"])
    body = sample(shown, options.rows, shown[: options.rows]) if len(frame) else "no element couples the planes"
    return Result(f"{head}\n\n{body}", lambda: frame, on_axes(partial(plots.sources, frame)))


def _lattices(options: Namespace) -> Result:
    return Result("\n".join(f"{name:<8}{description}" for name, description in bundled_lattices().items()))


COMMANDS: dict[str, Callable[[Namespace], Result]] = {
    "twiss": _twiss,
    "emittance": _emittance,
    "validate": _validate,
    "diagram": _diagram,
    "scan": _scan,
    "sources": _sources,
    "correct": run_correct,
    "errors": run_errors,
    "measure": run_measure,
    "matrix": _matrix,
    "lattices": _lattices,
}

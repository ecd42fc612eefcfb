"""The commands for a machine with errors: its correction, its error seeds, and its measured turns."""

from __future__ import annotations

import signal
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any

from .. import plots
from ..errors import CouplingError
from ..files.tables.export import is_table_file
from ..measurement.measure import measure
from ..optics.twiss import twiss
from ..studies.correction import correct
from ..studies.seeds.study import error_study
from .output import FAILED, INTERRUPTED, Result
from .shared import conditions, line_of, on_axes, sample


def _correction(options: Namespace) -> dict[str, Any]:
    return {
        "knobs": [name for names in options.knobs for name in names],
        "at": options.at,
        "terms": options.terms or ("difference", "sum"),
        "limits": dict(options.limit),
        "regularisation": options.regularisation,
        "best": options.best,
        "tune_knobs": options.tune_knobs,
    }


def _require_knobs(options: Namespace) -> None:
    others = ("at", "terms", "limit", "regularisation", "best", "tune_knobs")
    if not options.knobs and (given := [name for name in others if getattr(options, name) not in (None, [])]):
        raise CouplingError(f"--{given[0].replace('_', '-')} is for a correction, which needs --knobs")


def run_correct(options: Namespace) -> Result:
    line = line_of(options)
    result = correct(line, **_correction(options), **conditions(options))
    return Result(repr(result), result.to_pandas, result.plot, result.write, status=0 if result.success else FAILED)


@contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor | None]:
    if workers == 1:
        yield None
        return
    pool = ProcessPoolExecutor(workers, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_errors(options: Namespace) -> Result:
    _require_knobs(options)
    line, errors = line_of(options), [{elements: {attribute: rms}} for elements, attribute, rms in options.error]
    orbit = {name: chosen for name in ("monitors", "correctors") if (chosen := getattr(options, name))}
    with _pool(options.workers) as pool:
        study = error_study(
            line,
            errors,
            seeds=options.seeds,
            cut=options.cut,
            correct=_correction(options) if options.knobs else None,
            correct_orbit=orbit or options.correct_orbit,
            executor=pool,
            **conditions(options),
        )
    parts = [f"{len(study)} seeds: " + ", ".join(f"{n} {kind}" for kind, n in study["kind"].value_counts().items())]
    if "success" in study:
        parts[0] += f"; {study['success'].sum()} corrected"
    if stable := study["stable"].any():
        parts.append(study.summary().to_string(float_format="{:.4g}".format))
    shares = study.families.round(3)
    parts.append(
        "the share of each family:\n" + sample(shares, options.rows, shares[: options.rows]).partition("\n(")[0]
    )
    draw = on_axes(partial(plots.error_study, study)) if stable else lambda figure: figure.suptitle(parts[0])
    return Result("\n\n".join(parts), lambda: study, draw, status=INTERRUPTED if study.attrs["interrupted"] else 0)


def run_measure(options: Namespace) -> Result:
    _require_knobs(options)
    if options.free and options.driven_at:
        raise CouplingError("the motion is either --free or --driven-at a dipole")
    is_table = len(options.lattice) == 1 and is_table_file(options.lattice[0])
    if is_table and (options.knobs or options.set):
        raise CouplingError("--knobs and --set need a lattice as --model, and this is a table")
    line = None if is_table else line_of(options)
    model = options.lattice[0] if line is None else twiss(line, **conditions(options))
    places = options.driven_at and (options.driven_at[0] if len(options.driven_at) == 1 else options.driven_at)
    found = measure(options.turns, model, False if options.free else places, natural_tunes=options.natural_tunes)
    parts = [repr(found)]
    for title, table in (
        ("momenta", found.momenta.filter(regex="delta0|kicks|^q.$|c_minus(_error)?$")),
        ("faulty channels", found.rejected),
        ("sources", found.sources),
    ):
        if len(table) > (title == "momenta"):
            more = f" (the first {options.rows} of {len(table)})" * (len(table) > options.rows)
            parts.append(
                f"{title}{more}:\n{table[: options.rows].to_string(index=False, float_format='{:.6g}'.format)}"
            )
    if not options.knobs:
        return Result("\n\n".join(parts), lambda: found.table, found.plot)
    result = correct(line, **_correction(options), measurement=found, **conditions(options))
    text = "\n\n".join([*parts, repr(result)])
    return Result(text, lambda: found.table, found.plot, result.write, status=0 if result.success else FAILED)

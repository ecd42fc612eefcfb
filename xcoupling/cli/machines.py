"""The commands for a machine with errors: its correction, and its error seeds."""

from __future__ import annotations

import signal
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any

import xtrack as xt

from .. import plots
from ..errors import CouplingError
from ..studies.correction import correct
from ..studies.seeds.study import error_study
from .output import FAILED, INTERRUPTED, Result
from .shared import conditions, line_of, on_axes, sample, spelt


def _correction(options: Namespace, line: xt.Line) -> dict[str, Any]:
    return {
        "knobs": [name for names in options.knobs for name in names],
        "at": options.at,
        "terms": options.terms,
        "limits": {spelt(name, line.vars): ends for name, ends in options.limit},
        "regularisation": options.regularisation,
        "best": options.best,
        "tune_knobs": options.tune_knobs,
    }


def run_correct(options: Namespace) -> Result:
    line = line_of(options)
    result = correct(line, **_correction(options, line), **conditions(options))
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
    if not options.knobs and (options.at or options.limit or options.best or options.tune_knobs):
        raise CouplingError("--at, --limit, --best and --tune-knobs are for a correction, which needs --knobs")
    line, errors = line_of(options), dict[Any, dict[str, float]]()
    for elements, attribute, rms in options.error:
        errors.setdefault(elements, {})[attribute] = rms
    orbit = {name: chosen for name in ("monitors", "correctors") if (chosen := getattr(options, name))}
    with _pool(options.workers) as pool:
        study = error_study(
            line,
            errors,
            seeds=options.seeds,
            cut=options.cut,
            correct=_correction(options, line) if options.knobs else None,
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

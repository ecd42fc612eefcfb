"""Measure tracked machines, alone and beside omc3, and print the tables of docs/measurement.md.

    python benchmarks/measurement.py --lattices DIR [--write]

DIR is the test_data folder of a checkout of xtrack. omc3 must be installed for the last table.
"""

from __future__ import annotations

import importlib.util
import logging
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from importlib import metadata
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tfs
import turn_by_turn as tbt
import xtrack as xt
from speed import hardware, main, table_of

import xcoupling as xcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.machines import MACHINES, files
from support.turns import Bpms, add_ac_dipoles, bpms_of, hide_errors, lhc_with_errors, madx_table, misses, read, tracked

TURNS, TRIAL, RAMP, DIPOLE = 2048, 200, 1000, "mkqa.6l4.b1"
MACHINE_SEEDS, BPM_SEEDS = 12, 3


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def row(label: str, results: list[tuple[xcp.Measurement, xcp.TwissTable]]) -> str:
    if refused := MACHINE_SEEDS * BPM_SEEDS - len(results):
        label += f" ({refused} runs refused)"
    f1001, _, c_minus = np.array([misses(found, truth) for found, truth in results]).T
    bars = rms([rms(found.table.f1001_error) for found, _ in results])
    pulls = rms([(found.c_minus - truth.c_minus) / found.c_minus_error for found, truth in results])
    figures = (
        f"**{rms(f1001):.1e}** | {f1001.max():.1e} | **{100 * rms(c_minus):.2f}** | {100 * np.abs(c_minus).max():.2f}"
    )
    return f"| {label} | {figures} | {rms(f1001) / bars:.2f} | {pulls:.2f} |"


def excited(line: xt.Line, bpms: list[str], size: float) -> list[Any]:
    """Free and driven turns of that amplitude. Coupling changes what a kick gives, so a short trial sets its scale."""

    def free(kick: float, turns: int) -> Any:
        return tracked(line, bpms, turns, kick, kick)

    def driven(kick: float, turns: int) -> Any:
        ramp = min(turns, RAMP)
        return tracked(add_ac_dipoles(line.copy(), DIPOLE, (-0.01, 0.012), ramp, kick), bpms, turns, 0, 0, skip=ramp)

    def amplitude(turns: Any) -> float:
        return 2**0.5 * rms([plane.std(axis=1).median() for plane in turns])

    return [track(size**2 / amplitude(track(size, TRIAL)), TURNS) for track in (free, driven)]


def lhc_rows(model: xt.Line, kept: dict[str, Any]) -> Iterator[str]:
    bpms, table = bpms_of(model), xcp.twiss(model)
    for c_minus, size, retune in ((3e-3, 1.0, True), (3e-3, 1.0, False), (2e-2, 1.0, True), (2e-2, 0.1, True)):
        results: dict[str, list[Any]] = {"free": [], "driven": [], "driven, with `natural_tunes`": []}
        for seed in range(MACHINE_SEEDS):
            line = lhc_with_errors(model.copy(), seed, c_minus, retune)
            truth, (free, driven) = xcp.twiss(line), excited(line, bpms, size * 1e-3)
            kept.setdefault(f"{c_minus:g}", (free, truth))
            for reading in range(BPM_SEEDS * seed, BPM_SEEDS * (seed + 1)):
                one, other = (read(turns, reading, Bpms(size * 1e-4), broken=True) for turns in (free, driven))
                calls: list[Any] = [(one, False, None), (other, DIPOLE, None), (other, DIPOLE, (truth.qx, truth.qy))]
                for name, (turns, place, tunes) in zip(results, calls, strict=True):
                    with suppress(xcp.CouplingError):
                        results[name].append((xcp.measure(turns, table, place, natural_tunes=tunes), truth))
        label = f"LHC, `c_minus` {c_minus:g}" + ", a tenth of the amplitude and the noise" * (size < 1)
        label += ", tunes as the errors leave them" * (not retune)
        yield from (row(f"{label}, {name}", found) for name, found in results.items())


def sps_row(model: xt.Line) -> str:
    table, results = xcp.twiss(model), []
    bpms = [list(table.rows[f"bp{plane}.*"].name) for plane in ("[hv]", "h", "v")]
    for seed in range(MACHINE_SEEDS):
        line = hide_errors(model.copy(), seed)
        line["qf.10010"].rot_s_rad += 3e-3
        turns = tracked(line, bpms[0], TURNS)
        for x, y in (read(turns, reading) for reading in range(BPM_SEEDS * seed, BPM_SEEDS * (seed + 1))):
            results.append((xcp.measure((x.loc[bpms[1]], y.loc[bpms[2]]), table, False), xcp.twiss(line)))
    return row(f"SPS, `c_minus` {rms([truth.c_minus for _, truth in results]):.1g}, one plane a BPM", results)


def actions(model: xt.Line) -> Iterator[str]:
    for seed, magnet in enumerate(("mq.20r3.b1", "mq.25l6.b1", "mq.15r7.b1", "mq.30l2.b1")):
        line = hide_errors(model.copy(), seed)
        line[magnet].rot_s_rad += 3e-3
        before = xcp.twiss(line).c_minus
        found = xcp.measure(read(tracked(line, bpms_of(model), TURNS), seed, broken=True), model, False)
        line.vars.update(xcp.correct(model, ["cmrs.b1", "cmis.b1"], measurement=found).settings)
        ranked = " | ".join(f"`{one.name}`, {one.probability:.2f}" for one in found.sources[:2].itertuples())
        yield f"| `{magnet}` | {ranked} | {before:.1e} | **{before / xcp.twiss(line).c_minus:.0f}** |"


def ours(folder: Path, tunes: list[float]) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    work = partial(xcp.measure, folder / "turns.sdds", folder / "twiss_elements.dat", False)
    return work, lambda found: (found.table.set_index("name").f1001, [found.c_minus])


def theirs(folder: Path, tunes: list[float], **options: bool) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    from omc3.hole_in_one import hole_in_one_entrypoint

    logging.disable(logging.CRITICAL)
    inputs = {"files": [folder / "turns.sdds"], "model": folder / "twiss.dat", "model_dir": folder, "unit": "m"}
    inputs |= {"tunes": [*tunes, 0.0], "accel": "generic", "compensation": "none", "outputdir": folder / "out"}
    inputs["three_bpm_method"] = True  # its default needs a machine's file of errors, and takes longer

    def result(_: Any) -> Any:
        table = tfs.read(folder / "out" / "f1001.tfs", index="NAME")
        return -table.REAL + 1j * table.IMAG, [table.headers[f"Cminus_{kind}"] for kind in ("approx", "exact")]

    return partial(hole_in_one_entrypoint, harpy=True, optics=True, clean=True, **inputs, **options), result


def in_a_process(prepare: Callable[..., Any], folder: Path, tunes: list[float]) -> tuple[float, float, Any]:
    warnings.simplefilter("ignore")
    (work, result), times = prepare(folder, tunes), []
    for _ in range(3):
        start, found = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    status = Path("/proc/self/status")  # whose peak, unlike getrusage's, does not start from the parent's
    peak = (
        status.read_text().partition("VmHWM:")[2].split()[0]
        if status.exists()
        else resource.getrusage(0).ru_maxrss / 1e3
    )
    return min(times), float(peak) / 1e6, result(found)


def beside_omc3(model: xt.Line, kept: dict[str, Any], folder: Path) -> Iterator[str]:
    elements = madx_table(xcp.twiss(model, strengths=True))
    tfs.write(folder / "twiss_elements.dat", elements)
    tfs.write(folder / "twiss.dat", elements[elements.NAME.isin([name.upper() for name in bpms_of(model)])])
    codes: dict[str, Any] = {
        "xcoupling": ours,
        "omc3": theirs,
        "omc3, `only_coupling`": partial(theirs, only_coupling=True),
    }
    for label, (turns, truth) in kept.items():
        planes = tbt.TransverseData(*(plane.rename(index=str.upper) for plane in read(turns, 0)))
        tbt.write(folder / "turns.sdds", tbt.TbtData([planes], TURNS))
        for name, prepare in codes.items():
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                job = pool.submit(in_a_process, prepare, folder, [truth.qx % 1, truth.qy % 1])
                seconds, memory, (f1001, c_minus) = job.result()
            error = rms(f1001 - pd.Series(truth.f1001, np.strings.upper(truth.name.astype(str)))[f1001.index])
            off = ", ".join(f"{100 * (one / truth.c_minus - 1):+.1f}" for one in c_minus)
            yield f"| {label} | {name} | {error:.1e} | {off} | {seconds:.1f} | {memory:.2f} |"


def report(folder: Path | None) -> str:
    if folder is None:
        sys.exit("give --lattices")
    lhc, sps = (xcp.load(files(name, folder), **MACHINES[name][1]) for name in ("lhc", "sps"))
    kept: dict[str, Any] = {}
    header = "| machine | error of `f1001`, rms | worst run | of `c_minus`, % rms | worst run |"
    header += " `f1001` over its bars | `c_minus` over its bars |"
    tables = [table_of(header, [*lhc_rows(lhc, kept), sps_row(sps)])]
    header = "| rolled by 3 mrad | first in `sources` | second | `c_minus` | times lower after one correction |"
    tables.append(table_of(header, list(actions(lhc))))
    if importlib.util.find_spec("omc3"):
        with tempfile.TemporaryDirectory() as scratch:
            header = "| `c_minus` | code | error of `f1001`, rms | of `c_minus`, % | s | peak memory, GB |"
            tables.append(table_of(header, list(beside_omc3(lhc, kept, Path(scratch)))))
        return "\n\n".join([*tables, f"{hardware()} omc3 is {metadata.version('omc3')}."])
    return "\n\n".join([*tables, hardware()])


if __name__ == "__main__":
    main(report, "measurement.md", __doc__)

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
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import metadata
from itertools import product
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
from support.turns import add_ac_dipoles, bpms_of, hide_errors, lhc_with_errors, madx_table, misses, read, tracked

TURNS, TRIAL, DIPOLE, OFFSETS = 2048, 200, "mkqa.6l4.b1", np.array([-0.01, 0.012])
MACHINE_SEEDS, BPM_SEEDS = 20, 2
# The turns of each drive's ramp. One of whole beats leaves nothing of the natural lines but what the coupling does.
RAMPS = {"driven": 1040, "driven, ramp of whole beats": 1000}
GIVEN, TUNE_METER = "driven, ramp of whole beats, `natural_tunes`", 1e-4


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def scores(found: xcp.Measurement, truth: xcp.TwissTable) -> list[float]:
    """The error of f1001 and its bar, and the error of c_minus over its size and over its bar."""
    f1001, _, c_minus = misses(found, truth)
    return [f1001, rms(found.table.f1001_error), c_minus, (found.c_minus - truth.c_minus) / found.c_minus_error]


def row(label: str, runs: list[Any]) -> str:
    """A run is its scores, or the reason why it has none."""
    if lacking := Counter(run for run in runs if isinstance(run, str)):
        label += f" (without {' and '.join(f'{count} runs {reason}' for reason, count in lacking.items())})"
    f1001, bars, c_minus, pulls = np.array([run for run in runs if not isinstance(run, str)]).T
    figures = (
        f"**{rms(f1001):.1e}** | {f1001.max():.1e} | **{100 * rms(c_minus):.2f}** | {100 * np.abs(c_minus).max():.2f}"
    )
    return f"| {label} | {figures} | {rms(f1001) / rms(bars):.2f} | {rms(pulls):.2f} |"


@cache
def machine(name: str, folder: Path) -> xt.Line:
    return xcp.load(files(name, folder), **MACHINES[name][1])


def excited(folder: Path, c_minus: float, retune: bool, seed: int) -> tuple[xcp.TwissTable, dict[str, Any]]:
    """A machine's table, and its turns of 1 mm. Coupling changes what a kick gives, so a short trial sets its scale."""
    line = lhc_with_errors(machine("lhc", folder).copy(), seed, c_minus, retune)
    truth, bpms = xcp.twiss(line), bpms_of(line)
    offsets = OFFSETS if truth.qx % 1 < truth.qy % 1 else OFFSETS[::-1]  # outside the two tunes

    def track(kick: float, turns: int, ramp: int) -> Any:
        if not ramp:
            return tracked(line, bpms, turns, kick, kick)
        return tracked(add_ac_dipoles(line.copy(), DIPOLE, offsets, ramp, kick), bpms, turns, 0, 0, skip=ramp)

    def kick(ramp: int) -> float:
        return 1e-6 / 2**0.5 / rms([plane.std(axis=1).median() for plane in track(1e-3, TRIAL, ramp)])

    size = kick(TRIAL)
    driven = {name: track(size, TURNS, ramp) for name, ramp in RAMPS.items()}
    return truth, {"free": track(kick(0), TURNS, 0)} | driven


def lhc_runs(folder: Path, c_minus: float, retune: bool, seed: int) -> dict[str, list[Any]]:
    (truth, motions), table = excited(folder, c_minus, retune, seed), xcp.twiss(machine("lhc", folder))
    runs = defaultdict(list)
    for reading in range(BPM_SEEDS * seed, BPM_SEEDS * (seed + 1)):
        calls: dict[str, Any] = {name: (read(turns, reading, broken=True), None) for name, turns in motions.items()}
        if not retune:
            tunes = np.random.default_rng([reading, 1]).normal([truth.qx, truth.qy], TUNE_METER)
            calls[GIVEN] = (calls[list(RAMPS)[-1]][0], tunes)
        for name, (turns, given) in calls.items():
            runs[name].append(attempt(truth, turns, table, name != "free" and DIPOLE, natural_tunes=given))
    return runs


def attempt(truth: xcp.TwissTable, *arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = xcp.measure(*arguments, **options)
        except xcp.CouplingError:
            return "that are refused"
    return "that warn of two rings" if any("two rings" in str(one.message) for one in caught) else scores(found, truth)


def lhc_rows(folder: Path) -> Iterator[str]:
    with ProcessPoolExecutor() as pool:
        for c_minus, retune in product((3e-3, 2e-2), (True, False)):
            machines = list(pool.map(partial(lhc_runs, folder, c_minus, retune), range(MACHINE_SEEDS)))
            label = f"LHC, `c_minus` {c_minus:g}, tunes {'set back' if retune else 'left'}"
            yield from (row(f"{label}, {name}", [run for one in machines for run in one[name]]) for name in machines[0])


def sps_row(model: xt.Line) -> str:
    table, runs, sizes = xcp.twiss(model), [], []
    bpms = [list(table.rows[f"bp{plane}.*"].name) for plane in ("[hv]", "h", "v")]
    for seed in range(MACHINE_SEEDS):
        line = hide_errors(model.copy(), seed)
        line["qf.10010"].rot_s_rad += 3e-3
        turns, truth = tracked(line, bpms[0], TURNS), xcp.twiss(line)
        sizes.append(truth.c_minus)
        for x, y in (read(turns, reading) for reading in range(BPM_SEEDS * seed, BPM_SEEDS * (seed + 1))):
            runs.append(attempt(truth, (x.loc[bpms[1]], y.loc[bpms[2]]), table, False))
    return row(f"SPS, `c_minus` {rms(sizes):.1g}, one plane a BPM", runs)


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


def beside_omc3(lattices: Path, folder: Path) -> Iterator[str]:
    model = machine("lhc", lattices)
    elements = madx_table(xcp.twiss(model, strengths=True))
    tfs.write(folder / "twiss_elements.dat", elements)
    tfs.write(folder / "twiss.dat", elements[elements.NAME.isin([name.upper() for name in bpms_of(model)])])
    codes: dict[str, Any] = {
        "xcoupling": ours,
        "omc3": theirs,
        "omc3, `only_coupling`": partial(theirs, only_coupling=True),
    }
    for label in (3e-3, 2e-2):
        truth, motions = excited(lattices, label, True, 0)
        planes = tbt.TransverseData(*(plane.rename(index=str.upper) for plane in read(motions["free"], 0)))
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
    lhc, sps = (machine(name, folder) for name in ("lhc", "sps"))
    header = "| machine | error of `f1001`, rms | worst run | of `c_minus`, % rms | worst run |"
    header += " `f1001` over its bars | `c_minus` over its bars |"
    tables = [table_of(header, [*lhc_rows(folder), sps_row(sps)])]
    header = "| rolled by 3 mrad | first in `sources` | second | `c_minus` | times lower after one correction |"
    tables.append(table_of(header, list(actions(lhc))))
    if importlib.util.find_spec("omc3"):
        with tempfile.TemporaryDirectory() as scratch:
            header = "| `c_minus` | code | error of `f1001`, rms | of `c_minus`, % | s | peak memory, GB |"
            tables.append(table_of(header, list(beside_omc3(folder, Path(scratch)))))
        return "\n\n".join([*tables, f"{hardware()} omc3 is {metadata.version('omc3')}."])
    return "\n\n".join([*tables, hardware()])


if __name__ == "__main__":
    main(report, "measurement.md", __doc__)

"""Time xcoupling beside its peers, check that the results agree, and print the tables of docs/speed.md.

    python benchmarks/speed.py --lattices DIR [--write]

DIR is the test_data folder of a checkout of xtrack. Without it, only the rows that need none are measured.
"""

from __future__ import annotations

import argparse
import os
import platform
import re
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata, resources
from pathlib import Path
from typing import Any
from unittest import mock

import at
import numpy as np
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from support.machines import MACHINES, files  # noqa: E402
from support.peer_machines import KNOBS, madx_machine  # noqa: E402

ROUNDS = 25
LOOP_SAMPLES = 12  # of a twiss4d loop, whose time is then scaled to all the settings

Work = Callable[[], Any]


def best_times(*works: Work, rounds: int = ROUNDS) -> list[float]:
    """The shortest time of each, taking turns so that all meet the same load."""
    times = np.empty((rounds, len(works)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        works[index]()
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()


def on_one_core(work: Work) -> None:
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
        work()


def row(name: str, ours: Work, peer_name: str, peer: Work, scale: float = 1.0, rounds: int = ROUNDS) -> str:
    mine, alone, theirs = best_times(ours, partial(on_one_core, ours), peer, rounds=rounds)
    theirs *= scale
    ratios = [f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.1f}" for ratio in (theirs / mine, theirs / alone)]
    return f"| {name} | {1e3 * mine:.1f} | {peer_name} | {1e3 * theirs:,.1f} | **{ratios[0]}** | {ratios[1]} |"


def beside_xtrack(line: xt.Line) -> Iterator[str]:
    table, reference = xcp.twiss(line), line.twiss4d(chrom=False, coupling_edw_teng=True)
    assert_allclose([table.qx, table.qy], [reference.qx, reference.qy], atol=1e-7, rtol=0)
    for name in set(table.cols.names) & set(reference.cols.names) - {"name"}:
        assert_allclose(table[name], reference[name], atol=2e-5 * np.ptp(np.abs(reference[name])), rtol=0)
    for option in ({"coupling_edw_teng": True}, {}):
        label = f"`twiss4d(chrom=False{', coupling_edw_teng=True' * bool(option)})`"
        yield row("table, LHC", partial(xcp.twiss, line), label, partial(line.twiss4d, chrom=False, **option))
    table, reference = xcp.twiss(line, chrom=True), line.twiss4d()
    assert_allclose([table.dqx, table.dqy], [reference.dqx, reference.dqy], atol=1e-4, rtol=0)
    yield row("table with `chrom=True`, LHC", partial(xcp.twiss, line, chrom=True), "`twiss4d()`", line.twiss4d)


def beside_slicing(line: xt.Line) -> str:
    def sliced() -> xt.TwissTable:
        copy = line.copy()
        copy.slice_thick_elements([xt.Strategy(xt.Uniform(4, mode="thick"))], with_progress=False)
        return copy.twiss4d(chrom=False)

    ours = partial(xcp.twiss, line, step=0.5)
    assert_allclose(ours().betx.max(), sliced().betx.max(), rtol=2e-3)
    return row("table with `step=0.5`, SPS", ours, "a copy in 4 slices each, and `twiss4d`", sliced, rounds=2)


def beside_madx(name: str, line: xt.Line, folder: Path) -> str:
    with madx_machine(name, line, folder) as madx:
        twiss = partial(madx.input, "twiss;")  # the table stays in MAD-X, so its transfer is not charged
        twiss()
        table, summary = xcp.twiss(line), madx.table.summ
        assert_allclose([table.qx, table.qy], [summary.q1[0], summary.q2[0]], atol=1e-4, rtol=0)
        return row(f"table, {name.upper()}", partial(xcp.twiss, line), "MAD-X `twiss`", twiss)


def beside_pyat() -> Iterator[str]:
    line = xcp.load("pyat:esrf")
    ring = at.load_lattice(str(resources.files("machine_data") / "esrf.m")).disable_6d(copy=True)
    table = xcp.twiss(line)
    for method in (at.linopt4, at.linopt6):
        _, _, optics = method(ring, refpts=at.All)
        assert_allclose([table.qx, table.qy], optics.mu[-1] / (2 * np.pi), atol=1e-5, rtol=0)
        assert_allclose(np.transpose([table.betx1, table.bety2]), optics.beta, rtol=1e-4)
        peer = partial(method, ring, refpts=at.All)
        yield row("table, ESRF", partial(xcp.twiss, line), f"pyAT `{method.__name__}`", peer)


def beside_a_loop(name: str, line: xt.Line, knob: str, values: np.ndarray) -> str:
    samples, present = np.linspace(0, len(values) - 1, LOOP_SAMPLES).astype(int), line[knob]

    def loop() -> list[tuple[float, float]]:
        tunes = []
        for value in values[samples]:
            line[knob] = value
            table = line.twiss4d(chrom=False)
            tunes.append((table.qx, table.qy))
        line[knob] = present
        return tunes

    scan = partial(xcp.scan, line, {knob: values})
    assert_allclose(
        np.sort(scan()[["qx", "qy"]].to_numpy()[samples] % 1), np.sort(np.mod(loop(), 1)), atol=1e-7, rtol=0
    )
    return row(name, scan, "a `twiss4d(chrom=False)` loop", loop, scale=len(values) / LOOP_SAMPLES, rounds=5)


def beside_numpy() -> Iterator[str]:
    rng = np.random.default_rng(0)
    qx, qy = rng.uniform(size=(2, 10**6))
    stack = np.array(xcp.PointCouplingMap(qx, qy, 0.25).matrix)
    values, form = np.linalg.eigvals(stack), xcp.normal_form(stack)
    assert_allclose(xcp.stability(stack).growth_rate, np.log(np.abs(values).max(axis=1)), atol=1e-8)
    turns = np.exp(2j * np.pi * form.tunes)
    assert np.nanmax(np.abs(turns[..., None] - values[:, None]).min(axis=2)) < 1e-8
    eigvals, eig = partial(np.linalg.eigvals, stack), partial(np.linalg.eig, stack)
    yield row("`stability`, 1e6 matrices", partial(xcp.stability, stack), "`numpy.linalg.eigvals`", eigvals, rounds=3)
    yield row("`normal_form` with W, 1e6", lambda: xcp.normal_form(stack).W, "`numpy.linalg.eig`", eig, rounds=3)


def over_tracking(name: str, line: xt.Line) -> str:
    """Beside one element-by-element pass of 11 particles, the fewest that give a table, into a ready monitor."""
    probes = line.build_particles(x=1e-7 * np.arange(11))
    line.track(probes.copy(), turn_by_turn_monitor="ONE_TURN_EBE")
    monitor, table = line.record_last_track, partial(xcp.twiss, line)
    mine, alone, bare = best_times(
        table, partial(on_one_core, table), lambda: line.track(probes.copy(), turn_by_turn_monitor=monitor)
    )
    return f"| {name.upper()} | {len(line):,} | {1e3 * bare:.1f} | {mine / bare:.2f} | {alone / bare:.2f} |"


def scaling(line: xt.Line) -> Iterator[str]:
    once = xcp.twiss(line)
    for laps in (1, 3, 10):
        ring = line.env.new_line(components=list(line.element_names) * laps)
        ring.particle_ref = line.particle_ref.copy()
        table = xcp.twiss(ring)
        assert_allclose(table.qx + table.qy, laps * (once.qx + once.qy), atol=1e-6, rtol=0)
        (seconds,) = best_times(partial(xcp.twiss, ring), rounds=5)
        tracemalloc.start()
        xcp.twiss(ring)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"| {len(ring):,} | {1e3 * seconds:.0f} | {1e6 * seconds / len(ring):.2f} | {peak / 1e6:.0f} |"


def with_a_skew(sps: xt.Line) -> xt.Line:
    line = sps.copy()
    line["ksq"] = 0.0
    line.insert(line.env.new("sq", xcp.SkewCoupling, k1sl="ksq"), at="qf.10010@end", with_progress=False)
    return line


def table_of(header: str, rows: list[str]) -> str:
    return "\n".join([header, re.sub(r"[^|]+", "---", header), *rows])


def report(folder: Path | None) -> str:
    ratios, more = [], []
    if folder:
        lines = {}
        for name in ("lhc", "sps", "lep", "elena"):
            lines[name] = xcp.load(files(name, folder), knobs=KNOBS.get(name), **MACHINES[name][1])
        ratios += [*beside_xtrack(lines["lhc"]), *(beside_madx(name, line, folder) for name, line in lines.items())]
        ratios.append(beside_slicing(lines["sps"]))
        skews, knob = np.linspace(-0.01, 0.01, 100_000), np.linspace(-0.01, 0.01, 1000)
        ratios.append(beside_a_loop("`scan`, 100,000 thin skews, SPS", with_a_skew(lines["sps"]), "ksq", skews))
        ratios.append(beside_a_loop("`scan`, 1,000 `cmrs.b1`, LHC", lines["lhc"], "cmrs.b1", knob))
        header = "| ring | elements | bare tracking pass, ms | table over that | on one core |"
        more.append(table_of(header, [over_tracking(name, line) for name, line in lines.items()]))
        header = "| elements, the LHC repeated | table, ms | µs per element | peak memory above the line's, MB |"
        more.append(table_of(header, list(scaling(lines["lhc"]))))
    ratios += [*beside_pyat(), *beside_numpy()]
    header = "| work | ms | beside | ms | times faster | on one core |"
    return "\n\n".join([table_of(header, ratios), *more, hardware()])


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{p} {metadata.version(p)}" for p in ("xtrack", "cpymad", "accelerator-toolbox", "numpy"))
    processor = found[1] if found else platform.processor()
    return f"Measured on {os.cpu_count()} cores ({processor}), with Python {platform.python_version()}, {versions}."


def main(report: Callable[[Path | None], str], name: str, description: str) -> None:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--lattices", type=lambda path: Path(path).resolve(), metavar="DIR")
    parser.add_argument("--write", action="store_true", help=f"put the tables into docs/{name}")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(text := report(options.lattices))
    if options.write:
        page = ROOT / "docs" / name
        head, _, tail = re.split(r"<!-- (?:start|end) of figures -->", page.read_text(encoding="utf-8"))
        page.write_text(f"{head}<!-- start of figures -->\n{text}\n<!-- end of figures -->{tail}", encoding="utf-8")


if __name__ == "__main__":
    main(report, "speed.md", __doc__)

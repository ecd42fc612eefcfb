"""Time error seeds and the correction of a light source, and print the tables of docs/errors.md.

    python benchmarks/errors.py --lattices DIR [--write]

DIR is the test_data folder of a checkout of xtrack. Without it, only the ESRF is measured.
"""

from __future__ import annotations

import sys
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xtrack as xt
from numpy.testing import assert_allclose
from speed import best_times, hardware, main, table_of

import xcoupling as xcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.electron_rings import esrf_in_pyat, ohmi_envelope
from support.machines import MACHINES, files
from support.study_rings import named, roll_quadrupoles

LOOP_SEEDS, ROLL = 5, 2e-4


def seeds(label: str, line: xt.Line, magnets: str) -> Iterator[str]:
    study = partial(xcp.error_study, line, {magnets: {"rot_s_rad": ROLL}}, progress=False)
    first, seeded = study(seeds=2), line.copy()
    first.apply_seed(seeded, 1)
    theirs = seeded.twiss4d(chrom=False)
    assert_allclose([first.qx[1], first.qy[1]], [theirs.qx, theirs.qy], atol=1e-7, rtol=0)
    rolled = [seeded.get(name) for name in named(line, xt.Quadrupole) if seeded[name].rot_s_rad != line[name].rot_s_rad]
    tilts = np.array([element.rot_s_rad for element in rolled])

    def loop() -> None:
        for seed in range(LOOP_SEEDS):
            for element, roll in zip(rolled, np.random.default_rng(seed).normal(tilts, ROLL), strict=True):
                element.rot_s_rad = roll
            seeded.twiss4d(chrom=False)

    for count in (1_000, 20_000):
        mine, peer = best_times(partial(study, seeds=count), loop, rounds=3)
        tracemalloc.start()
        study(seeds=count)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        peer *= count / LOOP_SEEDS
        times = f"{mine:.2f} | {peer:,.0f} | **{peer / mine:,.0f}**"
        yield f"| {label} | {len(rolled)} | {count:,} | {times} | {peak / 1e6:.0f} |"


def corrections() -> Iterator[str]:
    line = roll_quadrupoles(xcp.load("pyat:esrf"), 3e-4, 1)
    for every in (7, 3, 1):
        work = partial(xcp.correct, line, named(line, xt.Sextupole)[::every], at="BPM.*", terms="emittance")
        mine, table = best_times(work, partial(xcp.twiss, line))
        before = ohmi_envelope(esrf_in_pyat(line))[0][1]
        with (found := work()).tried():
            after = ohmi_envelope(esrf_in_pyat(line))[0][1]
        figures = f"{1e12 * before:.3g} | **{1e12 * after:.2g}** | {1e12 * found.after['gemitt_2']:.2g}"
        yield f"| {len(found.settings)} | {figures} | {mine:.2f} | **{mine / table:.0f}** |"


def report(folder: Path | None) -> str:
    tables = []
    if folder:
        rows = []
        for name, magnets in (("sps", "Quadrupole"), ("lhc", r"mq\..*")):
            rows += list(seeds(name.upper(), xcp.load(files(name, folder), **MACHINES[name][1]), magnets))
        header = "| ring | rolled magnets | seeds | s | the loop, s | times faster | peak memory, MB |"
        tables.append(table_of(header, rows))
    header = "| skews in the ESRF | ε₂ before, pm | after | our `gemitt_2` after | s | in times of a `twiss` |"
    return "\n\n".join([*tables, table_of(header, list(corrections())), hardware()])


if __name__ == "__main__":
    main(report, "errors.md", __doc__)

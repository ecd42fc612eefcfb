"""How long loading takes, beside xtrack's reader and MAD-X itself. The figures are in docs/files.md.

    python benchmarks/loading.py FOLDER

FOLDER is the test_data folder of a checkout of xtrack, for the LHC in it. Times are CPU seconds, those of MAD-X's
process included: the least of a few rounds, in each of which every way takes its turn.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import xtrack as xt
from cpymad.madx import Madx

import xcoupling as xcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support import machines

# What makes a job of the two files: a beam, and the optics that a job is run for.
TAIL = "beam, particle=proton, pc=450; use, sequence=lhcb1; twiss;\n"


def cpu_seconds(task: Callable[[], object]) -> float:
    gc.collect()
    before = sum(os.times()[:4])
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        task()
    return sum(os.times()[:4]) - before


def run_alone(files: list[str]) -> None:
    with Madx(stdout=False) as madx:
        madx.option(echo=False)
        for file in files:
            madx.call(file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    files = [str(path) for path in machines.files("lhc", options.folder)]
    xcp.twiss(xcp.load("fodo"))  # the first twiss of a process imports xtrack's kernels
    with tempfile.TemporaryDirectory() as scratch:
        (tail := Path(scratch, "tail.madx")).write_text(TAIL, encoding="utf-8")
        job = [*files, str(tail)]
        ways: dict[str, Callable[[], object]] = {
            "xt.load": lambda: xt.load(files),
            "xcp.load": lambda: xcp.load(files, sequence="lhcb1", particle="proton", p0c=450e9),
            "the job in cpymad": lambda: run_alone(job),
            "xcp.load, run=True": lambda: xcp.load(job, run=True),
        }
        rounds = [{name: cpu_seconds(task) for name, task in ways.items()} for _ in range(options.rounds)]
    least = {name: min(one[name] for one in rounds) for name in ways}
    for name, seconds in least.items():
        print(f"{name:<20}{seconds:6.2f} s")
    theirs, ours, alone, run = least.values()
    print(f"xcp.load is {theirs / ours:.1f} times as fast as xt.load")
    print(f"run=True adds {run - alone:.2f} s to the job: {(run - alone) / ours:.1f} of xcp.load,", end=" ")
    print(f"{(run - alone) / theirs:.2f} of xt.load")


if __name__ == "__main__":
    main()

"""Damaged MAD-X scripts. For a long run, from tests/: python -m support.madx_mutations 0 20000"""

import sys
import tempfile
import warnings
from pathlib import Path

import xcoupling as xcp
from support.madx_grammar import script
from support.mutations import mutated

STRENGTHS = """\
kqf = 0.44; step := 0.01*sqrt(kqf); KQD := -0.36 - step; int n = 2.5; beam, particle=proton, pc=n;
qf.1->k1 = qf.2->k1 + beam->pc*1e-3; qd.1, k1s:=step, tilt=0.01; sq, ksl={0, 1e-3};
if (n > 1 && step < 1) { ksq1 = 0.001; } else { return; }
"""


def escapes(seeds, folder):
    """(seed, exception) for all that is not a `FileError` of one line. Every tenth input is a strength file."""
    for seed in seeds:
        first = ["fodo"] * (seed % 10 == 0)
        (path := Path(folder, "script.madx")).write_bytes(
            mutated((STRENGTHS if first else script(seed)).encode(), seed)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                xcp.load(*first, path)
        except Exception as error:
            # A FileError with a cause is only the safety net under the reader, which names no statement.
            if not isinstance(error, xcp.FileError) or "\n" in str(error) or error.__cause__:
                yield seed, error


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for number, escaped in escapes(range(int(sys.argv[1]), int(sys.argv[2])), scratch):
            print(f"seed {number}: {escaped!r}", flush=True)

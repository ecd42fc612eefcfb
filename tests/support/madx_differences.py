"""The reader beside MAD-X, on random scripts. For a long run, from tests/: python -m support.madx_differences 0 5000"""

import math
import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from cpymad import libmadx

import xcoupling as xcp
from support.madx_grammar import VARIABLES, script
from support.madx_process import in_fresh_madx, matrix_in

TRIM = 0.7
STEP = 1e-6  # of the finite differences, over the root of the largest entry
MATRIX_TOLERANCE = 2e-5  # of the largest entry; MAD-X's edges have second-order terms that act on an orbit of 1e-5 m
ORBIT_TOLERANCE = 1e-3  # of the largest coordinate, for the same reason
LARGEST_ORBIT = 1e-2  # beyond it, as after a k0 that does not fit the angle, MAD-X's expansion is no reference
COORDINATES = ("x", "px", "y", "py")
DECLARED = "ks follows its variables|only in lower case"  # the warnings that come with the two intended differences


def _in_madx(path):
    """Numbers, orbit and matrix at the end of the line, with the knob off and on."""
    libmadx.input(f'call, file="{path}";')
    found = []
    for trim in (0, TRIM):
        libmadx.input(f"trim={trim}; twiss, betx=1, bety=1, rmatrix;")
        last = libmadx.get_table_row("twiss", -1)
        summary = libmadx.get_table_summary("twiss")
        numbers = [last["s"], summary["pc"], summary["mass"], summary["charge"], *map(libmadx.eval, VARIABLES)]
        found.append((numbers, [last[key] for key in COORDINATES], matrix_in(last)))
    return found


def tracked(line, step):
    """The same as `_in_madx` gives for one setting, by xtrack's tracking."""
    start = np.hstack([np.zeros((4, 1)), step * np.eye(4), -step * np.eye(4)])
    particles = line.build_particles(**dict(zip(COORDINATES, start, strict=True)))
    line.track(particles)
    end = np.array([getattr(particles, key) for key in COORDINATES])
    beam = [particles.p0c[0] / 1e9, particles.mass0 / 1e9, particles.q0]
    variables = [line.vars.val[name] if name in line.vars else 0.0 for name in VARIABLES]
    return [line.get_length(), *beam, *variables], end[:, 0], (end[:, 1:5] - end[:, 5:]) / (2 * step)


def difference(ours, theirs):
    """In words, or None."""
    for name, one, other in zip(("length", "pc", "mass", "charge", *VARIABLES), ours[0], theirs[0], strict=True):
        if math.isfinite(one) and not math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9):  # CODATA releases differ
            return f"{name} is {one}, not {other}"
    for name, index, tolerance in (("orbit", 1, ORBIT_TOLERANCE), ("matrix", 2, MATRIX_TOLERANCE)):
        if not (size := np.abs(ours[index] - theirs[index]).max()) <= tolerance * np.abs(theirs[index]).max() + 1e-11:
            return f"the {name} differs by {size:.1e} in {np.abs(theirs[index]).max():.1e}"
    return None


def verdict(path):
    """One of "equal", "refused", "declared", "invalid" if MAD-X gives no reference, or else the difference."""
    theirs = in_fresh_madx(_in_madx, path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            line = xcp.load(path)
        except xcp.FileError:
            return "refused" if theirs else "invalid"
    if not theirs or not np.isfinite(theirs[0][2]).all() or np.abs(theirs[0][1]).max() > LARGEST_ORBIT:
        return "invalid"
    for trim, expected in zip((0, TRIM), theirs, strict=True):
        line.vars["trim"] = trim
        if found := difference(tracked(line, STEP / np.abs(expected[2]).max() ** 0.5), expected):
            return (
                "declared"
                if any(re.search(DECLARED, str(one.message)) for one in caught)
                else f"{found} at trim={trim}"
            )
    return "equal"


def verdicts(seeds, folder):
    for seed in seeds:
        (path := Path(folder, "script.madx")).write_text(script(seed))
        yield seed, verdict(path)


if __name__ == "__main__":
    counts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for number, found in verdicts(range(int(sys.argv[1]), int(sys.argv[2])), scratch):
            counts[found if " " not in found else "different"] += 1
            if " " in found:
                print(f"seed {number}: {found}", flush=True)
    print(dict(counts))

"""The real machines of ../shared/lattices, which tests read where they are present."""

import functools
import warnings
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"
LATTICES = SHARED / "lattices"
needs_shared = pytest.mark.skipif(not LATTICES.is_dir(), reason="the real machines in ../shared/lattices are absent")

# name: (files in order, arguments of xcoupling.load)
MACHINES = {
    "elena": (["elena.seq", "highenergy.beam", "highenergy.str", "cooler_on.str"], {}),
    "leir": (["rigidity.str", "leir.seq", "leir_inj_nominal.beam", "leir_inj_nominal.str"], {}),
    "sps": (["sps.seq", "lhc_q20.str"], {"particle": "proton", "p0c": 26e9}),
    "lhc": (["lhc.seq", "injection_optics.madx"], {"sequence": "lhcb1", "particle": "proton", "p0c": 450e9}),
    "lep": (["lep_sol.json"], {}),
    "sls": (["sls.madx"], {}),
}


def files(name):
    return [LATTICES / name / file for file in MACHINES[name][0]]


@functools.cache
def machine(name):
    """One line a test run, since loading takes seconds: whoever changes it puts it back."""
    import xcoupling as xcp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xcp.CouplingWarning)
        return xcp.load(*files(name), **MACHINES[name][1])

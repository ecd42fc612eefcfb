"""Real machines from xtrack's test data. Tests read them in ../shared/lattices, where that is present."""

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


# What xtrack's test_data calls the folders, if not by the machine's name.
FOLDERS = {"sps": "sps_thick", "lhc": "lhc_2024", "sls": "sls_2.0"}
OWN_STRENGTHS = Path(__file__).parent / "strengths"


def files(name, root=LATTICES):
    """A machine's files in order. `root` may be the test_data of a plain checkout of xtrack."""
    folders = [OWN_STRENGTHS, root / FOLDERS.get(name, name), root / name]
    found = [next((one / file for one in folders if (one / file).exists()), None) for file in MACHINES[name][0]]
    if None in found:
        raise FileNotFoundError(f"{root} lacks {MACHINES[name][0][found.index(None)]}: give xtrack's test_data folder")
    return found


@functools.cache
def machine(name):
    """One line a test run, since loading takes seconds: whoever changes it puts it back."""
    import xcoupling as xcp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xcp.CouplingWarning)
        return xcp.load(*files(name), **MACHINES[name][1])

"""Compare the equilibrium beam with pyAT's and xtrack's, and print the tables of docs/emittance.md.

    python benchmarks/emittance.py --lattices DIR [--write]

DIR is the test_data folder of a checkout of xtrack. Without it, only pyAT's rings are compared.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import at
import numpy as np
from speed import best_times, hardware, main, table_of

import xcoupling as xcp

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.electron_rings import as_loaded, ohmi_envelope, pyat_ring, with_rolls, xtracks_equilibrium
from support.machines import files


def percent(ours: list[float], theirs: np.ndarray) -> str:
    return ", ".join(f"{100 * (mine / other - 1):+.2f}" for mine, other in zip(ours, theirs, strict=True))


def beside_pyat(folder: Path) -> Iterator[str]:
    rings = {"ESRF": ("esrf", 1e-3), "SOLEIL": ("soleil", 5e-4), "EBS": ("hmba", 2e-4), "`err.mat`": ("err", 0)}
    for label, (name, roll) in rings.items():
        ring = pyat_ring(name, roll)
        beam = xcp.equilibrium(as_loaded(ring, folder))
        ours = [beam.gemitt_1, beam.gemitt_2, beam.sigma_x[0], beam.sigma_y[0]]
        found = [percent(ours, np.delete(np.concatenate(ohmi_envelope(ring, finer)), 2)) for finer in (1, 8)]
        yield f"| {label} | {1e12 * ours[0]:.1f} | {1e12 * ours[1]:.4g} | {found[0]} | {found[1]} |"


def beside_xtrack(folder: Path) -> Iterator[str]:
    fcc = xcp.load(folder / "fcc_ee" / "fccee_z.seq", particle="positron", p0c=45.6e9)
    rings = [("CLIC damping ring", xcp.load(folder / "clic_dr" / "sequence.madx"), 16)]
    rings += [("LEP", xcp.load(files("lep", folder), knobs={"vrfc231": volts}), 4) for volts in (12.65, 120.0)]
    for label, line, slices in [*rings, ("FCC-ee Z", with_rolls(fcc, 1e-5), 4)]:
        beam, theirs = xcp.equilibrium(line), xtracks_equilibrium(line, slices)
        pairs = [(beam[f"gemitt_{k}"], theirs[f"eq_gemitt_{plane}"]) for k, plane in enumerate(("x", "y", "zeta"), 1)]
        found = ", ".join(percent([mine], np.array([other])) if mine else "flat" for mine, other in pairs)
        figures = f"{1e12 * beam.gemitt_1:.1f} | {1e12 * beam.gemitt_2:.4g} | {beam.qs:.3f} | {beam.sawtooth:.1e}"
        yield f"| {label} | {figures} | {slices} | {found} |"


def timed(folder: Path) -> Iterator[str]:
    ring = pyat_ring("esrf", 1e-3)
    once = as_loaded(ring, folder)
    for laps in (1, 3, 9):
        line = once.env.new_line(components=list(once.element_names) * laps)
        line.particle_ref = once.particle_ref.copy()
        peer = partial(ring.repeat(laps).enable_6d(copy=True).ohmi_envelope, refpts=at.All)
        mine, theirs = best_times(partial(xcp.equilibrium, line), peer, rounds=9 // laps + 1)
        yield f"| {len(line):,} | {1e3 * mine:.0f} | {1e3 * theirs:,.0f} | **{theirs / mine:.1f}** |"


def report(lattices: Path | None) -> str:
    with tempfile.TemporaryDirectory() as folder:
        header = "| ring | ε₁, pm | ε₂, pm | ε₁, ε₂, σx, σy over pyAT's `ohmi_envelope`, % | with finer steps in pyAT |"
        tables = [table_of(header, list(beside_pyat(Path(folder))))]
        if lattices:
            header = "| ring | ε₁, pm | ε₂, pm | `qs` | `sawtooth` | xtrack's slices | ε₁, ε₂, ε₃ over xtrack's, % |"
            tables.append(table_of(header, list(beside_xtrack(lattices))))
        header = "| elements, ESRF repeated | ms | `ohmi_envelope` at all elements, ms | times faster |"
        return "\n\n".join([*tables, table_of(header, list(timed(Path(folder)))), hardware()])


if __name__ == "__main__":
    main(report, "emittance.md", __doc__)

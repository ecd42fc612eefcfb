"""Rings that radiate, and xtrack's own equilibrium of them."""

import warnings
from importlib import resources

import at
import numpy as np
import xtrack as xt

import xcoupling as xcp
from support.study_rings import named


def uniform_ring(index, *, p0c=1e9, voltage=0.0, skew=0.0, roll=0.0, lens=0.0, parts=8):
    """Weak focusing with a radius of 5 m and the field index `index`. Each part has its share of the voltage."""
    elements, angle = [xt.Multipole(ksl=[0, skew])], 2 * np.pi / parts
    for _ in range(parts):
        bend = xt.Bend(length=5 * angle, angle=angle, k1=-index / 25 + lens / 25, rot_s_rad=roll, model="mat-kick-mat")
        elements += [bend, xt.Cavity(voltage=voltage / parts, harmonic=1, phase=np.pi)]
        elements += [xt.Multipole(knl=[0, -lens / 5 * angle])] * bool(lens)
    return xt.Line(elements=elements, particle_ref=xt.Particles("electron", p0c=p0c))


def rolled_dba():
    """With rolled and shifted magnets, and a strong solenoid that the orbit crosses at 15 mrad."""
    line, rng = xcp.load("dba"), np.random.default_rng(3)
    for name in line.get_table().rows[r"(q[fda]|mb|s[fd])\..*"].name:
        line[name].rot_s_rad, line[name].shift_y = rng.normal(0, 5e-4), rng.normal(0, 3e-5)
    solenoid = xt.UniformSolenoid(length=1.0, ks=0.3, rot_y_rad=0.015, rot_shift_anchor=0.5)
    line.insert("solenoid", solenoid, at=12.0 - 0.6)
    return line


def finely_cut(line, slices, mode="thick"):
    """A copy with its bends and solenoids in slices."""
    line, kinds = line.copy(), (xt.Bend, xt.RBend, xt.UniformSolenoid)
    line.discard_tracker()
    line.replace_all_repeated_elements()
    cut = xt.Uniform(slices, mode="thick") if mode == "thick" else xt.Teapot(slices)
    strategies = [xt.Strategy(None), *(xt.Strategy(cut, element_type=kind) for kind in kinds)]
    line.slice_thick_elements(strategies, with_progress=False)
    return line


def xtracks_equilibrium(line, slices, taper=True):
    line = finely_cut(line, slices)
    line.build_tracker()
    line.configure_radiation(model="mean")
    if taper:
        line.compensate_radiation_energy_loss(verbose=False)
    return line.twiss(radiation_analysis=True, chrom=False)


def pyat_ring(name, roll, offset=2e-6):
    """One of pyAT's machines, whole, with errors on its quadrupoles unless `roll` is 0."""
    (path,) = (path for path in resources.files("machine_data").iterdir() if path.name.startswith(f"{name}."))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cell, rng = at.load_lattice(str(path)), np.random.default_rng(1)
        whole = cell.repeat(cell.periodicity) if cell.periodicity > 1 else cell
        ring = at.Lattice([element.deepcopy() for element in whole], **whole.attrs)
    for element in ring.select(at.Quadrupole) if roll else ():
        element.transform(tilt=rng.normal(0, roll), dy=rng.normal(0, offset))
    return ring


def esrf_in_pyat(line):
    """The rolls and skews of a loaded ESRF, in pyAT's own ring."""
    ring = pyat_ring("esrf", 0)
    for element, name in zip(ring.select(at.Quadrupole), named(line, xt.Quadrupole), strict=True):
        element.transform(tilt=line[name].rot_s_rad)
    for element, name in zip(ring.select(at.Sextupole), named(line, xt.Sextupole), strict=True):
        element.PolynomA[1] = line[name].ksl[1] / element.Length
    return ring


def ohmi_envelope(ring, finer=1):
    """pyAT's emittances (3,) and sizes (2,) at the start, with `finer` times the integration steps."""
    ring = ring.enable_6d(copy=True).deepcopy()
    for element in ring:
        if hasattr(element, "NumIntSteps"):
            element.NumIntSteps *= finer
    start, beam, _ = ring.ohmi_envelope()
    return beam.mode_emittances, np.sqrt(start.r66[(0, 2), (0, 2)])


def as_loaded(ring, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ring.save(str(folder / "ring.mat"))
        return xcp.load(folder / "ring.mat")


def with_rolls(line, roll):
    line.replace_all_repeated_elements()
    rng, table = np.random.default_rng(1), line.get_table()
    for name in table.name[table.element_type == "Quadrupole"]:
        line[name].rot_s_rad = rng.normal(0, roll)
    return line

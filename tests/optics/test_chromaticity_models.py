"""Who is right where the chromaticity of a loaded ring is not MAD-X's: by PTC, and by the equations of motion."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import xcoupling as xcp
from support.machines import LATTICES, machine, needs_shared
from support.peer_machines import madx_machine
from support.peers import madx_session, ptc_optics

RING = """
qf: quadrupole, l=0.3, k1=2.4; sf: sextupole, l=0.5, k2=9; d: drift, l=0.6;
b: sbend, l=1.2, angle=twopi/12, k1=-0.5, e1=0.2, e2=0.1, fint={fint}, hgap=0.03;
cell: line=(qf, sf, d, b, d); ring: line=(12*cell);
beam, particle=electron, energy=3; use, sequence=ring;
"""


def ptc_chromaticity(madx, steps):
    higher, lower = (ptc_optics(madx, delta, steps) for delta in (1e-5, -1e-5))
    return np.array([higher[name] - lower[name] for name in ("qx", "qy")]) / 2e-5


def test_thick_sextupoles_and_gradients_behind_slanted_faces_have_ptcs_chromaticity(tmp_path):
    (tmp_path / "ring.madx").write_text(script := RING.format(fint=0))
    table = xcp.twiss(xcp.load(tmp_path / "ring.madx"), chrom=True)
    with madx_session() as madx:
        madx.input(script)
        assert_allclose([table.dqx, table.dqy], ptc_chromaticity(madx, 10), rtol=0, atol=0.03)


@needs_shared
def test_sls_2_has_ptcs_chromaticity():
    table = xcp.twiss(line := machine("sls"), chrom=True)
    with madx_machine("sls", line, LATTICES) as madx:
        assert_allclose([table.dqx, table.dqy], ptc_chromaticity(madx, 2), rtol=0, atol=0.015)


def vertical_focusing_of_a_soft_magnet(delta, radius, angle, face, width):
    """dpy/dy of a particle that enters on the axis, from the Lorentz force in a field that ends as a tanh."""
    tangents = [np.array([np.cos(a), np.sin(a)]) for a in (face, angle - face)]
    ends = [np.zeros(2), radius * np.array([np.sin(angle), 1 - np.cos(angle)])]
    inward = [tangents[0], -tangents[1]]

    def motion(_, state):
        position, heading, (y, py) = state[:2], state[2], state[3:]
        steps = [np.tanh((position - end) @ normal / width) for end, normal in zip(ends, inward, strict=True)]
        field = (steps[0] + steps[1]) / (2 * radius)
        gradient = sum((1 - step**2) * normal for step, normal in zip(steps, inward, strict=True)) / (
            2 * radius * width
        )
        across = np.array([np.sin(heading), -np.cos(heading)])
        return [np.cos(heading), np.sin(heading), field / (1 + delta), py / (1 + delta), y * (gradient @ across)]

    start = [-12 * width, 0, 0, 1.0, 0.0]
    return solve_ivp(motion, (0, radius * angle + 24 * width), start, rtol=1e-11, atol=1e-13, method="DOP853").y[4, -1]


def test_the_finite_gap_of_elenas_bends_is_as_chromatic_in_xtrack_as_in_a_real_field_and_not_in_ptc():
    """A tanh of width w has fint·2·hgap = w/2. What the gap adds weakens with the momentum, and in PTC it grows."""
    radius, angle, face, gap = 0.927, np.pi / 3, np.radians(16.45), 0.424 * 0.076

    def in_xtrack(delta, gap):
        edges = {"angle": face, "fint": 1.0, "hgap": gap / 2, "model": "dipole-only"}
        edges = {f"edge_{side}_{key}": value for side in ("entry", "exit") for key, value in edges.items()}
        bend = xt.Bend(length=radius * angle, angle=angle, model="bend-kick-bend", **edges)
        line = xt.Line([bend], particle_ref=xt.Particles(p0c=1e8))
        return xcp.twiss(line, delta, betx=1.0, bety=1.0).get_R_matrix(0, 1)[3, 2]

    def in_ptc(delta, gap):
        with madx_session() as madx:
            madx.input(f"""
                b: sbend, l={radius * angle}, angle={angle}, e1={face}, e2={face}, fint=1, hgap={gap / 2};
                it: line=(b); beam; use, sequence=it; ptc_create_universe;
                ptc_create_layout, model=2, method=6, nst=10, exact=true, time=false;
                ptc_twiss, icase=5, no=1, deltap={delta}, betx=1, bety=1, rmatrix; ptc_end;""")
            return madx.table.ptc_twiss.re43[-1]

    def in_a_field(delta, gap):
        return vertical_focusing_of_a_soft_magnet(delta, radius, angle, face, 2 * gap)

    def slope(focusing):
        """The logarithmic derivative by δ of what the gap adds."""
        higher, lower = (focusing(delta, gap / 2) - focusing(delta, gap / 20) for delta in (1e-3, -1e-3))
        return np.log(higher / lower) / 2e-3

    real, xtracks, ptcs = map(slope, (in_a_field, in_xtrack, in_ptc))
    print(f"real field {real:.3f}, xtrack {xtracks:.3f}, PTC {ptcs:.3f}")
    assert xtracks == pytest.approx(real, abs=0.1) and ptcs - real > 1.5

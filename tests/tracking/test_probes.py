"""The optics do not depend on the size of the probes."""

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.machines import LATTICES, needs_shared
from support.scan_rows import checked_scan
from support.study_rings import add, coupled_fodo, fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

ELECTRON_RADIUS, P0C = 2.8179403262e-15, 45.6e9


def beam_beam(beta, emittances, xi_y, **more):
    """A lens with the vertical beam-beam parameter `xi_y`, and both its parameters."""
    sigma, gamma = np.sqrt(np.multiply(beta, emittances)), P0C / xt.ELECTRON_MASS_EV
    charge = xi_y * 2 * np.pi * gamma * sigma[1] * sigma.sum() / (ELECTRON_RADIUS * beta[1])
    sizes = {"other_beam_Sigma_11": sigma[0] ** 2, "other_beam_Sigma_33": sigma[1] ** 2}
    lens = xf.BeamBeamBiGaussian2D(
        other_beam_q0=-1, other_beam_beta0=1, other_beam_num_particles=charge, **sizes, **more
    )
    return lens, charge * ELECTRON_RADIUS * np.asarray(beta) / (2 * np.pi * gamma * sigma * sigma.sum())


def with_thin_lens(tunes, xi):
    mu = 2 * np.pi * np.asarray(tunes)
    shifted = np.arccos(np.cos(mu) - 2 * np.pi * xi * np.sin(mu)) / (2 * np.pi)
    return np.floor(tunes) + np.where(np.sin(mu) > 0, shifted, 1 - shifted)


def positrons(line):
    line.particle_ref = xt.Particles("positron", p0c=P0C)
    return line


@pytest.mark.parametrize("xi_y", [1e-4, 0.1])
@pytest.mark.parametrize("emittances", [(1e-9, 1e-9), (7e-10, 1.4e-12), (1e-10, 1e-13), (1e-13, 1e-13)], ids=str)
@pytest.mark.parametrize("beta", [(0.11, 7e-4), (1.0, 1.0)], ids=str)
def test_a_beam_beam_lens_gives_the_tunes_of_a_thin_lens_from_any_start(beta, emittances, xi_y):
    lens, xi = beam_beam(beta, emittances, xi_y * min(1.0, np.sqrt(beta[1] * emittances[0] / beta[0] / emittances[1])))
    arc = xt.LineSegmentMap(length=500, qx=20.56 / 2, qy=18.6 / 2, betx=beta[0], bety=beta[1])
    parts = {"lens": lens, "out": xt.Drift(length=2), "back": xt.Drift(length=-2), "arc1": arc, "arc2": arc.copy()}
    line = positrons(xt.Line(elements=parts))
    for start in parts:
        table = xcp.twiss(line, start=start)
        assert_allclose([table.qx, table.qy], with_thin_lens([20.56, 18.6], xi), rtol=0, atol=1e-6, err_msg=start)


@pytest.mark.parametrize("emittances", [(1e-10, 1e-13), (1e-13, 1e-13)], ids=str)
def test_a_narrow_lens_on_the_orbit_of_a_ring_with_exact_bends_and_dispersion_is_a_thin_lens(emittances):
    def ring(element):
        line = positrons(add(coupled_fodo(), "kick", xt.Multipole, 37.2, knl=[1e-4], ksl=[1e-4]))
        line.configure_bend_model(core="bend-kick-bend")
        line.insert("lens", element, at=13.2)
        return line

    bare = ring(xt.Marker()).twiss4d().rows["lens"]
    beta, x, y = np.ravel([bare.betx, bare.bety]), bare.x[0], bare.y[0]
    lens, xi = beam_beam(beta, emittances, 0.02, other_beam_shift_x=x, other_beam_shift_y=y)
    kx, ky = 4 * np.pi * xi / beta
    linear = np.eye(6) - np.diag([kx, 0, ky, 0, 0], -1)
    expected = ring(xt.FirstOrderTaylorMap(m0=[0, kx * x, 0, ky * y, 0, 0], m1=linear)).twiss4d()
    for start in (None, "lens", "qd.5"):
        table = xcp.twiss(ring(lens.copy()), start=start)
        assert_allclose([table.qx, table.qy], [expected.qx, expected.qy], rtol=0, atol=1e-6)
        for name in ("betx1", "bety1", "dx", "dy"):
            assert table[name, "qf.4"] == pytest.approx(expected[name, "qf.4"], rel=1e-4), name


def test_a_narrow_lens_a_beam_size_off_the_axis_has_the_slope_of_its_field_on_the_closed_orbit():
    sigma, xi, tune = np.sqrt(1e-13), 0.05, 0.31
    lens, _ = beam_beam((1.0, 1.0), (1e-13, 1e-13), xi, other_beam_shift_x=sigma)
    line = positrons(xt.Line([lens, xt.LineSegmentMap(qx=tune, qy=0.22, betx=1.0, bety=1.0)]))

    def kick(x):
        return -8 * np.pi * xi * sigma**2 * -np.expm1(-((x - sigma) ** 2) / (2 * sigma**2)) / (x - sigma)

    x = 0.0
    for _ in range(60):
        x = kick(x) / (2 * np.tan(np.pi * tune))
    slope = (kick(x + 1e-5 * sigma) - kick(x - 1e-5 * sigma)) / (2e-5 * sigma)
    table = xcp.twiss(line)
    assert table.x[0] == pytest.approx(x, rel=1e-5, abs=0)
    assert table.qx == pytest.approx(with_thin_lens(tune, -slope / (4 * np.pi)), abs=1e-6)


@needs_shared
def test_fcc_ee_with_a_lens_of_a_tenth_of_a_picometre_has_the_tunes_of_a_thin_lens():
    line = xcp.load(LATTICES / "fcc_ee" / "fccee_z.seq", sequence="fccee_p_ring", particle="positron", p0c=P0C)
    bare = xcp.twiss(line)
    line.discard_tracker()
    line.env.elements["lens"], xi = beam_beam((bare.betx[0], bare.bety[0]), (7e-10, 1e-13), 0.1)
    line.element_names = ["lens", *line.element_names]
    for start in (None, bare.name[5000]):
        table = xcp.twiss(line, start=start)
        assert_allclose([table.qx, table.qy], with_thin_lens([218.158439, 222.200039], xi), rtol=0, atol=1e-5)


def test_a_scan_of_a_narrow_lens_is_its_twiss_at_every_strength():
    line = positrons(coupled_fodo())
    line.insert("lens", beam_beam((10.0, 10.0), (1e-10, 1e-13), 0.03)[0], at=13.2)
    line["scale"] = 1.0
    line["lens"].scale_strength = "scale"
    checked_scan(line, {"scale": np.linspace(0, 1, 40)}, every=13, tolerance=2e-7)


def test_a_field_that_diverges_on_the_orbit_is_refused_by_name():
    line = fodo()
    line.insert("wire", xt.Wire(L_phy=1.0, L_int=1.0, current=1.0, xma=1e-17), at=13.2)
    with pytest.raises(xcp.CouplingError, match="'wire' .Wire"):
        xcp.twiss(line, end="wire", betx=1.0, bety=1.0)


def test_a_field_with_a_kink_on_the_orbit_is_refused_by_name():
    lens = {"current": 5.0, "inner_radius": 1e-3, "outer_radius": 2e-3, "elens_length": 3.0, "voltage": 1e4}
    line = xt.Line({"d": xt.Drift(length=1), "lens": xt.Elens(**lens)}, particle_ref=xt.Particles(p0c=1e9))
    with pytest.raises(xcp.CouplingError, match="'lens' .Elens.* has no matrix on this orbit"):
        xcp.twiss(line, betx=1.0, bety=1.0, x=1e-3)


@pytest.mark.parametrize("p0c", [26.0, 7000.0])
def test_the_dispersion_survives_a_momentum_that_was_meant_in_gev(p0c):
    line = fodo()
    expected = line.twiss4d().dx
    line.set_particle_ref("proton", p0c=p0c)
    with pytest.warns(xcp.CouplingWarning, match="meant in GeV"):
        assert_allclose(xcp.twiss(line).dx, expected, rtol=1e-7)


def test_a_slow_beam_keeps_its_dispersion_through_a_map_that_rounds_its_energy():
    line, matrix = fodo(), np.eye(6)
    matrix[1, 5] = 0.05
    line.insert("map", xt.SecondOrderTaylorMap(k=np.zeros(6), R=matrix, T=np.zeros((6, 6, 6))), at=13.2)
    expected = line.twiss4d().dx
    line.set_particle_ref("proton", p0c=3e5)
    assert_allclose(xcp.twiss(line).dx, expected, rtol=1e-6)


def test_an_aperture_narrower_than_the_probes_stops_only_the_orbit():
    line = coupled_fodo()
    expected = line.twiss4d()
    line.insert("pinhole", xt.LimitEllipse(a=1e-8, b=1e-8), at=13.2)
    assert xcp.twiss(line).qx == pytest.approx(expected.qx, abs=1e-8)


def test_a_line_that_blows_the_beam_up_keeps_its_betas_and_says_what_is_lost():
    line = xt.Line([xt.Quadrupole(length=1.0, k1=1.0) for _ in range(22)], particle_ref=xt.Particles(p0c=1e9))
    with pytest.warns(xcp.CouplingWarning, match="lost in rounding"):
        assert xcp.twiss(line, betx=1.0, bety=1.0).bety[-1] == pytest.approx(np.cosh(44.0), rel=1e-8)

"""In a ring, whatever depends on zeta is met at zeta = 0, and whatever has RF of its own has it switched off."""

import contextlib

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.scan_rows import checked_scan
from support.study_rings import coupled_fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

RF = {"voltage_rf": 4e6, "frequency_rf": 2e8, "momentum_compaction_factor": 0.3, "slippage_length": 50.0}


def ring(*elements):
    line = coupled_fodo()
    for k, element in enumerate(elements):
        line.insert(f"it{k}", element, at=13.2 + 36 * k)
    return line


def assert_optics_of(line, plain, tolerance=1e-6):
    for delta0 in (0.0, 3e-3):
        expected = plain.twiss4d(delta0=delta0)
        for start in (None, "it0", "qd.6"):
            table = xcp.twiss(line, delta0, start=start)
            assert_allclose(np.mod([table.qx, table.qy], 1), np.mod([expected.qx, expected.qy], 1), atol=tolerance)
            for name in ("x", "betx1", "betx2", "dx", "dy"):
                ours, theirs = ([one[name, row] for row in ("qf.1", "qf.3", "qf.8")] for one in (table, expected))
                assert_allclose(ours, theirs, rtol=10 * tolerance, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("dispersion", [0.0, (1.0, 2.5)], ids=["no dispersion", "dispersion"])
@pytest.mark.parametrize(
    "rf",
    [
        {"longitudinal_mode": "nonlinear", "phase_rf": np.pi, **RF},
        {"longitudinal_mode": "nonlinear", "phase_rf": 2.0, "energy_increment": -1e6, **RF},
        {"longitudinal_mode": "linear_fixed_rf", "phase_rf": np.pi, **RF},
        {"longitudinal_mode": "linear_fixed_qs", "qs": 0.05, "bets": 30.0},
    ],
    ids=["nonlinear", "accelerating", "fixed RF", "fixed qs"],
)
def test_a_segment_map_has_the_optics_of_the_same_map_without_rf(rf, dispersion):
    optics = {"qx": 0.03, "qy": 0.02, "betx": 5.0, "bety": 3.0, "dqx": 2.0, "dx": dispersion}
    assert_optics_of(ring(xt.LineSegmentMap(**optics, **rf)), ring(xt.LineSegmentMap(**optics)))


def taylor_map(cavity):
    """A bend, and then a cavity with `cavity` as dδ/dzeta, and a second bend."""
    bend, kick = np.eye(6), np.eye(6)
    bend[1, 5], bend[4, 0], bend[0, 1], kick[5, 4] = 0.05, -0.05, 0.0, cavity
    return xt.SecondOrderTaylorMap(k=np.zeros(6), R=bend @ kick @ bend, T=np.zeros((6, 6, 6)))


def test_the_cavity_inside_a_taylor_map_is_taken_out_with_a_warning():
    with pytest.warns(xcp.CouplingWarning, match="'it0' .*cannot be switched off"):
        assert_optics_of(ring(taylor_map(0.02)), ring(taylor_map(0.0)), 1e-4)


def test_an_energy_loss_that_no_rf_reveals_is_taken_back_with_a_warning():
    with pytest.warns(xcp.CouplingWarning, match="'it0' .*cannot be switched off"):
        assert_optics_of(ring(xt.LineSegmentMap(energy_increment=-1e6)), ring(xt.Marker()))


def test_a_closed_crab_bump_in_a_map_leaves_no_trace_between_its_ends():
    def crab(kick):
        matrix = np.eye(6)
        matrix[1, 4] = matrix[5, 0] = kick
        return xt.FirstOrderTaylorMap(m1=matrix)

    assert_optics_of(ring(crab(0.01), crab(-0.01)), ring(xt.Marker(), xt.Marker()))


@pytest.mark.parametrize("delay", [0.0, 5.0])
def test_a_short_bunch_is_met_at_its_centre_however_far_the_orbit_has_slipped(delay):
    def space_charge(sigma_z):
        profile = xf.LongitudinalProfileQGaussian(number_of_particles=1e13 * sigma_z, sigma_z=sigma_z)
        return xf.SpaceChargeBiGaussian(length=10.0, longitudinal_profile=profile, sigma_x=0.08, sigma_y=0.06)

    line = ring(xt.TimeDelay(shift_zeta=delay), space_charge(1e-3))
    coasting = ring(xt.Marker(), space_charge(1e4))
    with pytest.warns(xcp.CouplingWarning, match="'it1' .* is met at zeta = 0") if delay else contextlib.nullcontext():
        assert abs(xcp.twiss(line).qy - xcp.twiss(coupled_fodo()).qy) > 1e-4
        assert_optics_of(line, coasting)


def test_a_scan_that_switches_a_timed_element_on_is_its_twiss():
    line = ring(xt.RFMultipole(knl=[0, 0], frequency=4e8))
    line["k"] = 0.0
    line["it0"].knl[1] = "k"
    checked_scan(line, {"k": np.linspace(-0.02, 0.02, 9)}, delta0=3e-3)


def test_a_map_with_noise_is_refused_by_name():
    with pytest.raises(xcp.CouplingError, match="'it0' .LineSegmentMap.*random numbers"):
        xcp.twiss(ring(xt.LineSegmentMap(gauss_noise_ampl_px=1e-6)))

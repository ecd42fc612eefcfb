"""Beam sizes, matched particles and eigen-emittances, against xtrack's tracking."""

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.matrices import J, random_frame
from support.paper_rings import COORDINATES, coordinates
from support.study_rings import coupled_fodo, fodo

EMITTANCES = {"gemitt_1": 3e-12, "gemitt_2": 5e-13}  # small enough for the rings to be linear
RINGS = {"fodo": coupled_fodo, "elena": lambda: xcp.load("elena"), "mobius": lambda: xcp.load("mobius")}


def moments(particles):
    return np.cov(coordinates(particles).T, bias=True)


def assert_same_moments(found, expected, tolerance):
    sizes = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(sizes, sizes)).max() < tolerance


@pytest.mark.parametrize(("delta0", "at"), [(0.0, None), (0.01, "inside")])
@pytest.mark.parametrize("sigma_delta", [0.0, 2e-6])
@pytest.mark.parametrize("ring", RINGS)
def test_a_matched_beams_moments_and_centre_stay_put(ring, sigma_delta, delta0, at):
    line = RINGS[ring]()
    row = 17 if at else 0
    at = at and line.get_table().name[row]
    beam = xcp.matched_beam(line, 200, **EMITTANCES, sigma_delta=sigma_delta, delta0=delta0, at=at, seed=1)
    start, orbit = moments(beam), line.twiss4d(delta0=delta0).rows[row]
    assert (beam.delta.mean(), beam.delta.std()) == pytest.approx((delta0, sigma_delta), abs=1e-13)
    for turns in (1, 2, 8):
        beam.start_tracking_at_element = -1
        line.track(beam, ele_start=row, num_elements=turns * len(line))
        assert_same_moments(moments(beam), start, 2e-4)
        assert coordinates(beam).mean(axis=0) == pytest.approx([orbit[name][0] for name in COORDINATES], abs=2e-8)


def test_a_beam_made_inside_the_ring_is_tracked_from_there():
    line = coupled_fodo()
    beam = xcp.matched_beam(line, 50, **EMITTANCES, at="qd.3", seed=1)
    line.track(beam)
    assert_same_moments(moments(beam), moments(xcp.matched_beam(line, 50, **EMITTANCES, seed=2)), 1e-4)


@pytest.mark.parametrize("delta0", [0.0, 0.01])
@pytest.mark.parametrize("ring", RINGS)
def test_sizes_tilt_and_projected_emittances_are_those_of_the_tracked_beam(ring, delta0):
    line = RINGS[ring]()
    table = xcp.beam_sizes(xcp.twiss(line, delta0), **EMITTANCES, sigma_delta=2e-6)
    beam = xcp.matched_beam(line, 100, **EMITTANCES, sigma_delta=2e-6, delta0=delta0, seed=0)
    line.track(beam, turn_by_turn_monitor="ONE_TURN_EBE")
    sigma = np.array([np.cov(z.T, bias=True) for z in coordinates(line.record_last_track).swapaxes(0, 1)])
    for i, name in enumerate(COORDINATES):
        np.testing.assert_allclose(table[f"sigma_{name}"], np.sqrt(sigma[:, i, i]), rtol=2e-4)
    for plane, block in (("x", sigma[:, :2, :2]), ("y", sigma[:, 2:, 2:])):
        np.testing.assert_allclose(table[f"gemitt_{plane}"], np.sqrt(np.linalg.det(block)), rtol=2e-4)
    assert np.abs((table.sigma_xy - sigma[:, 0, 2]) / table.sigma_x / table.sigma_y).max() < 2e-4
    long_axis = np.linalg.eigh(sigma[:, ::2, ::2])[1][..., 1]
    assert np.abs(long_axis[:, 0] * np.sin(table.tilt) - long_axis[:, 1] * np.cos(table.tilt)).max() < 2e-3


def test_normalised_emittances_give_xtracks_beam_covariance():
    line = xcp.load("elena")
    ours = xcp.beam_sizes(line, nemitt_1=2e-6, nemitt_2=1e-6)
    theirs = line.twiss4d().get_beam_covariance(nemitt_x=2e-6, nemitt_y=1e-6)
    for name in ("sigma_x", "sigma_px", "sigma_y", "sigma_py"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5)


def test_a_sample_has_the_emittances_asked_for_and_follows_its_seed():
    line = xcp.load("mobius")
    beam, again = (xcp.matched_beam(line, 20_000, gemitt_1=1e-9, gemitt_2=4e-9, seed=3) for _ in range(2))
    np.testing.assert_array_equal(coordinates(beam), coordinates(again))
    np.testing.assert_allclose(xcp.eigen_emittances(moments(beam)), [4e-9, 1e-9], rtol=1e-8)
    assert np.mean(beam.x**4) / np.mean(beam.x**2) ** 2 == pytest.approx(3, abs=0.15)
    assert isinstance(beam, xt.Particles) and beam.p0c[0] == 2e9 and len(xcp.matched_beam(line, 1, **EMITTANCES).x) == 1


@pytest.mark.parametrize("ratio", [1.0, 0.3, 1e-6, 0.0])
def test_eigen_emittances_survive_any_linear_transport(ratio):
    rng = np.random.default_rng(0)
    frames = np.array([random_frame(rng) for _ in range(200)])
    sigma = frames * np.repeat([ratio * 1e-9, 1e-9], 2) @ frames.mT
    np.testing.assert_allclose(xcp.eigen_emittances(sigma) / 1e-9, [[1, ratio]] * 200, rtol=1e-5, atol=1e-11)
    assert np.abs(np.linalg.eigvals(sigma[0] @ J)).max() == pytest.approx(xcp.eigen_emittances(sigma[0])[0], abs=1e-16)


@pytest.mark.parametrize(
    ("sigma", "cause"),
    [
        (np.eye(6), r"shape \(4, 4\)"),
        (np.full((4, 4), np.nan), "finite"),
        (np.triu(np.ones((4, 4))), "not symmetric"),
        (np.diag([1.0, -1, 1, 1]), "negative variance"),
        (1e-12 * (np.eye(4) + 2 * np.eye(4)[::-1]), "negative variance"),
        (1e-12 * (np.diag([1.0, 1, 0, 0]) + np.eye(4)[::-1]), "negative variance"),
    ],
)
def test_what_is_no_beam_matrix_is_refused(sigma, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.eigen_emittances(sigma)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"gemitt_2": None}, "mode 2 needs an emittance"),
        ({"nemitt_1": 1e-6}, "not both"),
        ({"gemitt_1": -1e-9}, "cannot be negative"),
        ({"sigma_delta": np.inf}, "sigma_delta"),
        ({"n": 2.5}, "whole number"),
        ({"at": "qf.9"}, "no element named"),
        ({"seed": "one"}, "seed"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.matched_beam(fodo(), **{"n": 10} | EMITTANCES | arguments)


def test_beam_sizes_say_which_table_they_need():
    line = fodo()
    for table in (line.twiss4d(), xcp.twiss(line).to_pandas(), xcp.twiss(line).cols["betx"]):
        with pytest.raises(xcp.CouplingError, match=r"xcoupling\.twiss"):
            xcp.beam_sizes(table, **EMITTANCES)


def test_the_advice_to_ignore_an_aperture_can_be_followed():
    line, beam = coupled_fodo(), {"gemitt_1": 1e-9, "gemitt_2": 1e-10}
    expected = xcp.beam_sizes(line, **beam).sigma_x[0]
    line.insert("jaw", xt.LimitRect(min_x=1e-3), at=13.2)
    with pytest.raises(xcp.ClosedOrbitError, match="disable_apertures=True"):
        xcp.matched_beam(line, 50, **beam)
    assert xcp.matched_beam(line, 50, disable_apertures=True, **beam).x.std() == pytest.approx(expected)
    assert xcp.beam_sizes(line, disable_apertures=True, **beam).sigma_x[0] == pytest.approx(expected)

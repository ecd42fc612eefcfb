"""The one-turn matrix from turn-by-turn coordinates."""

import pickle

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.matrices import J, courant_snyder, in_frame, random_frame, rotations
from support.paper_rings import turn_by_turn
from support.study_rings import add, coupled_fodo, fodo

ORBIT = np.array([2e-3, -1e-4, 5e-4, 3e-5])


def oscillation(frame, tunes, amplitudes=(1e-4, 1e-4), turns=1000):
    phases = 2 * np.pi * np.arange(turns)[:, None] * tunes + [0.4, 2.0]
    return (
        ORBIT
        + (np.stack([np.cos(phases), -np.sin(phases)], axis=-1).reshape(-1, 4) * np.repeat(amplitudes, 2)) @ frame.T
    )


def noisy(z, rng, level=0.01):
    return z + level * z.std(axis=0) * rng.standard_normal(z.shape)


@pytest.mark.parametrize("turns", [12, 1000])
@pytest.mark.parametrize("tunes", [(0.31, 0.32), (0.7, 0.12), (0.02, 0.49), (0.31, 0.62), (0.3, 0.69)])
def test_exact_turns_give_the_matrix_and_the_orbit(tunes, turns):
    frame = random_frame(np.random.default_rng(1))
    fit = xcp.matrix_from_turns(oscillation(frame, tunes, turns=turns))
    np.testing.assert_allclose(np.linalg.solve(frame, fit @ frame), rotations(*tunes), atol=1e-8)
    np.testing.assert_allclose(fit.orbit, ORBIT, atol=1e-10)
    assert fit.residual < 1e-8


def errors_with_noise(frame, tunes, rng):
    """Of the tunes and of the share, with modes matched by tune."""
    fit = xcp.matrix_from_turns(noisy(oscillation(frame, tunes), rng))
    assert np.abs(fit.T @ J @ fit - J).max() < 1e-9 * np.abs(fit).max() ** 2
    form, share = xcp.normal_form(fit), np.linalg.det(frame[:2, :2])
    order = 1 if abs(form.tunes[0] - tunes[0]) < abs(form.tunes[1] - tunes[0]) else -1
    return np.abs(form.tunes[::order] - tunes).max(), abs([form.x_share, 1 - form.x_share][::order][0] - share)


def test_one_percent_of_noise_leaves_the_tunes_and_the_share_of_random_rings():
    errors, rng = [], np.random.default_rng(0)
    while len(errors) < 100:
        tunes = rng.uniform(0.01, 0.49, 2) + 0.5 * rng.integers(2, size=2)
        if np.ptp(np.minimum(tunes, 1 - tunes)) > 0.005:
            errors.append(errors_with_noise(random_frame(rng), tunes, rng))
    print("random rings: largest errors of tune and share", np.max(errors, axis=0))
    assert (np.max(errors, axis=0) < [1e-4, 1e-2]).all()


@pytest.mark.parametrize("ring", [coupled_fodo, lambda: xcp.load("elena"), lambda: xcp.load("mobius")])
def test_one_percent_of_noise_on_tracked_turns_leaves_xtracks_tunes_and_share(ring):
    line, errors = ring(), []
    tw = line.twiss4d()
    w = tw.W_matrix[0, :4, :4]
    z = turn_by_turn(line, [tw.x[0], tw.px[0], tw.y[0], tw.py[0]] + w @ [2e-5, 0, 1e-5, 1e-5], 1000)
    for seed in range(30):
        fit = xcp.matrix_from_turns(noisy(z, np.random.default_rng(seed)))
        form, share = xcp.normal_form(fit), np.linalg.det(w[:2, :2])
        tunes = np.sort(form.tunes) - np.sort(np.array([tw.qx, tw.qy]) % 1)
        errors.append([np.abs(tunes).max(), abs(form.x_share - max(share, 1 - share))])
        assert 0.01 < fit.residual < 0.1
    print("tracked: largest errors of tune and share", np.max(errors, axis=0))
    assert (np.max(errors, axis=0) < [1e-4, 1e-2]).all()
    np.testing.assert_allclose(xcp.matrix_from_turns(z), tw.R_matrix[:4, :4], atol=1e-4)


def test_a_second_mode_ten_times_weaker_or_slowly_decohering_is_still_found():
    rng = np.random.default_rng(2)
    z = oscillation(random_frame(rng), (0.28, 0.31), (1e-4, 1e-5))
    for turns in (z, (z - ORBIT) * np.exp(-((np.arange(1000)[:, None] / 800) ** 2))):
        tunes = xcp.normal_form(xcp.matrix_from_turns(noisy(turns, rng))).tunes
        assert sorted(tunes) == pytest.approx([0.28, 0.31], abs=1e-4)


@pytest.mark.parametrize("level", [0.0, 1e-6, 0.01, 0.3])
@pytest.mark.parametrize("turns", [12, 40, 1000])
@pytest.mark.parametrize("coupled", [True, False])
def test_one_mode_alone_is_refused(coupled, turns, level):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        frame = random_frame(rng) if coupled else courant_snyder(30, 1, 10, -1)
        z = oscillation(frame, rng.uniform(0.05, 0.95, 2), (1e-4, 0), turns)
        with pytest.raises(xcp.CouplingError, match="only one mode"):
            xcp.matrix_from_turns(z + level * z.std(axis=0)[[0, 1, 0, 1]] * rng.standard_normal(z.shape))


@pytest.mark.parametrize("amplitude", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("mode", [0, 2])
@pytest.mark.parametrize(
    ("ring", "field"),
    [
        (coupled_fodo, {"knl": [0, 0, 2.0]}),
        (coupled_fodo, {"knl": [0, 0, 0, 100.0]}),
        (fodo, {"knl": [0, 0, 2.0]}),
        (fodo, {"ksl": [0, 0, 2.0]}),
        (fodo, {"ksl": [0, 0, 0, 100.0]}),
        (fodo, {"ksl": [0, 0, 0, 0, 1e4]}),
    ],
)
def test_the_harmonics_of_one_mode_in_a_non_linear_ring_are_not_taken_for_the_other(ring, field, mode, amplitude):
    line = add(ring(), "lens", xt.Multipole, 25.0, **field)
    tw = line.twiss4d(chrom=False)
    z = turn_by_turn(line, amplitude * tw.W_matrix[0, :4, mode], 300)
    for level in (0.0, 1e-4, 0.01):
        try:
            tunes = xcp.normal_form(xcp.matrix_from_turns(noisy(z, np.random.default_rng(0), level))).tunes
        except xcp.CouplingError as error:
            assert "only one mode" in str(error)
        else:  # the non-linear kick has excited the other mode too
            assert tunes == pytest.approx([tw.qx % 1, tw.qy % 1], abs=2e-3)


@pytest.mark.parametrize("harmonic", [2, -2, 3, 4])
def test_a_plane_that_holds_only_a_harmonic_of_the_other_is_no_mode(harmonic):
    with pytest.raises(xcp.CouplingError, match="only one mode.*harmonic"):
        xcp.matrix_from_turns(oscillation(courant_snyder(30, 1, 10, -1), (0.31, harmonic * 0.31), (1e-3, 1e-6)))


def test_equal_tunes_cannot_be_told_apart():
    with pytest.raises(xcp.CouplingError, match="tunes are equal"):
        xcp.matrix_from_turns(oscillation(random_frame(np.random.default_rng(0)), (0.31, 0.31)))


def test_slow_growth_on_the_sum_resonance_is_measured():
    paper, frame = xcp.PointCouplingMap(0.3, 0.7, 0.01), courant_snyder(30, 1, 10, -1)
    fit = xcp.matrix_from_turns(paper.track([3e-4, 8e-4, -3e-4, 5e-4], 500) @ frame.T)
    np.testing.assert_allclose(fit, in_frame(frame, paper.matrix), atol=1e-8)


def test_the_fit_is_a_plain_array_to_numpy_and_pickles_with_its_residual():
    fit = xcp.matrix_from_turns(oscillation(np.eye(4), (0.2, 0.3)))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.residual == fit.residual and "residual" in repr(copy) and (copy == fit).all()
    assert type(fit @ fit) is type(fit[:2]) is np.ndarray


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda z: z.T, r"shape \(turns, 4\)"),
        (lambda z: z[:5], "at least 12 turns"),
        (lambda z: z * [1, 1, np.nan, 1], "finite"),
        (lambda z: z[:, [0, 2, 1, 3]], "columns are"),
        (lambda z: z * [1e3, 1, 1, 1], "consistent units"),
        (lambda z: z * (np.arange(1000) < 700)[:, None], "stop at turn 700"),
        (lambda z: z[np.minimum(np.arange(1000), 700)], "stop at turn 700"),
    ],
)
def test_bad_input_names_its_cause(spoil, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.matrix_from_turns(spoil(oscillation(random_frame(np.random.default_rng(1)), (0.28, 0.41))))

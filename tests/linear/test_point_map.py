"""The paper's closed forms against its worked values, eigenvalues and 60-digit eigenvectors."""

import dataclasses
import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xcoupling as xcp
from xcoupling import PointCouplingMap

pytestmark = pytest.mark.filterwarnings("error")

START = [0.3, 0.8, -0.3, 0.5]
J = np.kron(np.eye(2), [[0, 1], [-1, 0]])


def exact(qx, qy, coupling):
    """Growth rate and, if stable, rows (share, tune, beta, alpha) of the two modes, from mpmath's eigenvectors."""
    with mp.workdps(60):
        turn, kick = mp.zeros(4), mp.eye(4)
        kick[1, 2] = kick[3, 0] = -mp.mpf(coupling)
        for i, tune in ((0, qx), (2, qy)):
            turn[i, i] = turn[i + 1, i + 1] = mp.cospi(2 * mp.mpf(tune))
            turn[i, i + 1] = mp.sinpi(2 * mp.mpf(tune))
            turn[i + 1, i] = -turn[i, i + 1]
        values, vectors = mp.eig(turn * kick)
        growth = max(mp.log(abs(value)) for value in values)
        if growth > 1e-40:
            return float(growth), None
        modes = []
        for k, value in enumerate(values):
            v = vectors[:, k]
            areas = [mp.im(mp.conj(v[i]) * v[i + 1]) for i in (0, 2)]
            if sum(areas) > 0:
                modes.append((areas[0] / sum(areas), mp.arg(value) / (2 * mp.pi) % 1, v, areas))
        tied = abs(modes[0][0] - 0.5) < 1e-9  # the documented rule: then the higher tune comes first
        modes.sort(key=lambda mode: mode[1] if tied else mode[0], reverse=True)
        rows = [
            (share, tune, abs(v[2 * i]) ** 2 / areas[i], -mp.re(mp.conj(v[2 * i]) * v[2 * i + 1]) / areas[i])
            for i, (share, tune, v, areas) in enumerate(modes)
        ]
        return 0.0, np.array(rows, dtype=float)


def random_maps(n=4000):
    rng = np.random.default_rng(1)
    return PointCouplingMap(rng.uniform(-1, 3, n), rng.uniform(-1, 3, n), rng.uniform(-1.5, 1.5, n))


def test_the_papers_tracking_example_has_its_worked_values():
    paper = PointCouplingMap(0.75, 0.53, 0.25)
    close = {"rtol": 0, "atol": 1e-12}
    assert paper.stable is True
    assert_allclose(paper.tunes, [0.7504729516190506, 0.527361202712611], **close)
    assert_allclose(paper.beta, [1.0000044153463068, 1.0953492088058898], **close)
    assert_allclose(paper.alpha, [-0.002971651411045985, 0.01737089771870398], **close)
    assert_allclose(paper.invariants(START), [0.7861875332171956, 0.22445395369113577], **close)
    assert_allclose(paper.x_share, 0.9969929705588783, **close)


def test_the_share_exceeds_one_near_a_sum_resonance():
    near = PointCouplingMap(0.2, 0.6, 0.3)
    assert_allclose([*near.tunes, near.x_share], [0.20189833716792732, 0.6030377372692385, 1.010376616283776], 1e-12)


def test_growth_on_the_sum_resonance_is_half_the_coupling_except_near_the_integer():
    assert_allclose(
        PointCouplingMap(0.3, 0.7, [0.01, 0.75]).growth_rate, [0.004999972568878533, 0.36448572233943716], 0, 1e-12
    )
    assert PointCouplingMap(0.3, 0.7, 1e-12).growth_rate == pytest.approx(5e-13, rel=1e-12, abs=0)
    assert PointCouplingMap(0.02, 0.98, 0.75).growth_rate == pytest.approx(0.2005, abs=5e-5)


def test_both_invariants_are_constant_over_2000_turns():
    paper = PointCouplingMap(0.75, 0.53, 0.25)
    path = paper.track(START, 2000)
    assert path.shape == (2001, 4) and path[0].tolist() == START
    assert np.ptp(paper.invariants(path), axis=0).max() < 1e-12


@pytest.mark.parametrize("coupling", [1e-12, 1e-7, -1e-3, 0.3, 2.5])
@pytest.mark.parametrize(
    ("qx", "qy"),
    [
        (0.31, 0.31),
        (0.81, 0.81),
        (0.31, 0.31 + 1e-12),
        (62.28, 60.31),
        (0.25, 0.75),
        (0.25, 0.75 + 1e-11),
        (1e-6, 0.3),
        (1 - 1e-6, 0.3),
        (0.3, 0.5 - 1e-6),
        (0.3, 0.5 + 1e-6),
        (1e-6, 2e-6),
        (1e-6, 1 - 3e-6),
        (0.5 - 1e-6, 0.5 + 2e-6),
        (0.5 + 1e-6, 1e-6),
        (-0.2, 0.6),
    ],
)
def test_no_digits_are_lost_at_weak_coupling_or_next_to_a_resonance(qx, qy, coupling):
    growth, modes = exact(qx, qy, coupling)
    ours = PointCouplingMap(qx, qy, coupling)
    assert ours.stable == (modes is not None)
    assert_allclose(ours.growth_rate, growth, rtol=1e-12)
    if modes is not None:
        assert_allclose(ours.x_share, modes[0, 0], rtol=1e-12)
        assert_allclose(np.transpose([ours.tunes, ours.beta, ours.alpha]), modes[:, 1:], rtol=1e-12, atol=1e-40)


def test_verdict_and_growth_are_those_of_the_eigenvalues():
    maps = random_maps()
    growth = np.log(np.abs(np.linalg.eigvals(maps.matrix)).max(axis=-1))
    assert_allclose(maps.growth_rate, growth, atol=1e-11)
    assert np.array_equal(maps.stable, growth < 1e-9)


def test_r_is_symplectic_and_splits_the_turn_into_two_twiss_matrices():
    maps = random_maps()
    ok = maps.stable
    R, A = maps.R[ok], maps.A[ok]
    assert_allclose(R.mT @ J @ R - J, 0, atol=1e-12)
    assert_allclose(R @ A, maps.matrix[ok] @ R, atol=1e-12)
    assert (maps.beta[ok] > 0).all() and (maps.x_share[ok] >= 0.5).all()
    for mode in (0, 1):
        alpha, beta, gamma, tune = (values[ok, mode] for values in (maps.alpha, maps.beta, maps.gamma, maps.tunes))
        cos, sin = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)
        twiss = np.moveaxis([[cos + alpha * sin, beta * sin], [-gamma * sin, cos - alpha * sin]], -1, 0)
        assert_allclose(A[:, 2 * mode : 2 * mode + 2, 2 * mode : 2 * mode + 2], twiss, atol=1e-12)


@pytest.mark.parametrize(("qx", "qy"), [(0.31, 0.31), (0.3, 0.7), (0.25, 0.75), (0.1, 0.4), (1e-6, 0.5 + 1e-6)])
def test_without_coupling_the_modes_are_the_planes_even_on_a_resonance(qx, qy):
    plain = PointCouplingMap(qx, qy, 0)
    assert plain.stable and plain.x_share == 1 and plain.growth_rate == 0
    assert_allclose(plain.tunes, [qx, qy], rtol=1e-14)
    assert_allclose(plain.beta, 1, rtol=1e-14)
    assert np.array_equal(plain.R, np.eye(4))


@pytest.mark.parametrize("coupling", [1e-12, -1e-6, 0.2])
@pytest.mark.parametrize(("qx", "qy"), [(0.31, 0.31), (62.31, 60.31), (0.31, 7.31), (0.1 + 0.2, 0.3), (5.81, 0.81)])
def test_at_equal_tunes_mode_1_is_the_higher_whatever_the_rounding(qx, qy, coupling):
    for tied in (PointCouplingMap(qx, qy, coupling), PointCouplingMap(qy, qx, coupling)):
        assert tied.x_share == pytest.approx(0.5, abs=1e-15)
        assert tied.tunes[0] > tied.tunes[1]


def test_noise_in_measured_tunes_does_not_break_a_tie():
    tunes = PointCouplingMap(0.31, 0.31 + np.array([-1e-13, 1e-13]), 0.2).tunes
    assert (tunes[:, 0] > tunes[:, 1]).all()


@pytest.mark.parametrize(("qx", "qy"), [(0, 0.3), (0.3, 0.5), (1, 1), (0.5, 0)])
def test_a_tune_on_the_integer_or_half_integer_is_marginal(qx, qy):
    edge = PointCouplingMap(qx, qy, 0.1)
    assert not edge.stable and edge.growth_rate == 0 and "marginal" in repr(edge)
    assert np.isnan(edge.A).all() and np.isnan(edge.beta).all()


def test_unstable_entries_of_a_grid_have_nan_optics_and_spare_the_others():
    grid = PointCouplingMap([[0.3], [0.01]], [0.7, 0.2, 0.8], 0.5)
    assert grid.stable.tolist() == [[False, True, True], [True, False, True]]
    path = grid.track(START, 4000)
    assert path.shape == (4001, 2, 3, 4) and grid.matrix.shape == (2, 3, 4, 4)
    optics = [grid.tunes, grid.x_share, grid.alpha, grid.beta, grid.gamma, grid.R, grid.A, grid.invariants(path[-1])]
    for values in optics:
        assert np.isnan(values[~grid.stable]).all() and np.isfinite(values[grid.stable]).all()
    assert_allclose(grid.invariants(path[-1])[0, 1], PointCouplingMap(0.3, 0.2, 0.5).invariants(START), rtol=1e-11)


def test_a_map_is_frozen_pickles_and_prints_its_verdict():
    tunes = np.array([0.3, 0.2])
    maps = PointCouplingMap(tunes, 0.7, 0.1)
    tunes[:] = 0.1
    assert "1 of 2 stable" in repr(pickle.loads(pickle.dumps(maps)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        maps.qx = 0.1
    with pytest.raises(ValueError, match="read-only"):
        maps.matrix[0] = 0
    assert "stable, tunes 0.75047295 and 0.52736120" in repr(PointCouplingMap(0.75, 0.53, 0.25))
    assert "unstable, growth rate 0.364486" in repr(PointCouplingMap(0.3, 0.7, 0.75))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PointCouplingMap(np.nan, 0.2, 0.1), "qx must be finite"),
        (lambda: PointCouplingMap(0.1, 0.2, 0.1j), "coupling must be a real"),
        (lambda: PointCouplingMap(0.1, None, 0.1), "qy must be a real"),
        (lambda: PointCouplingMap([0.1, 0.2], [0.1, 0.2, 0.3], 0.1), "do not broadcast"),
        (lambda: PointCouplingMap(0.1, 0.2, 0.1).invariants([1, 2, 3]), r"\(\.\.\., 4\)"),
        (lambda: PointCouplingMap(0.1, 0.2, 0.1).invariants([1, 2, 3, np.nan]), "finite"),
        (lambda: PointCouplingMap([0.1, 0.3], 0.2, 0.1).invariants(np.ones((3, 4))), "do not fit"),
        (lambda: PointCouplingMap(0.1, 0.2, 0.1).track(START, -1), "turns"),
        (lambda: PointCouplingMap(0.1, 0.2, 0.1).track(START, 2.5), "turns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        call()

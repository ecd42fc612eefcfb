import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.matrices import (
    J,
    courant_snyder,
    in_frame,
    inverse,
    precise_modes,
    random_frame,
    roll,
    rotations,
    skew_ring,
)


def assert_normalises(nf, matrix, atol=1e-11):
    assert_allclose(nf.W.T @ J @ nf.W, J, atol=atol)
    assert_allclose(inverse(nf.W) @ matrix @ nf.W, rotations(*nf.tunes), atol=atol)


def test_the_papers_worked_example():
    nf = xcp.normal_form(skew_ring(0.75, 0.53, 0.25))
    close = {"atol": 1e-12, "rtol": 0}
    assert_allclose(nf.tunes, [0.7504729516190506, 0.527361202712611], **close)
    assert_allclose(nf.beta, [1.0000044153463068, 1.0953492088058898], **close)
    assert_allclose(nf.alpha, [-0.002971651411045985, 0.01737089771870398], **close)
    assert_allclose(nf.invariants([0.3, 0.8, -0.3, 0.5]), [0.7861875332171956, 0.22445395369113577], **close)
    assert_allclose(nf.x_share, 0.9969929705588783, **close)


def test_the_share_passes_one_near_a_sum_resonance():
    nf = xcp.normal_form(skew_ring(0.2, 0.6, 0.3))
    assert_allclose([*nf.tunes, nf.x_share], [0.20189833716792732, 0.6030377372692385, 1.010376616283776], rtol=1e-12)


def test_random_matrices_agree_with_50_digit_eigenvectors():
    rng = np.random.default_rng(1)
    for _ in range(40):
        matrix = in_frame(random_frame(rng, 0.6), rotations(*rng.uniform(size=2)))
        tunes, shares, vectors = precise_modes(matrix)
        nf = xcp.normal_form(matrix)
        assert_allclose(nf.tunes, tunes, atol=1e-12, rtol=0)
        assert_allclose(nf.x_share, shares[0], rtol=1e-10)
        assert_allclose(np.hypot(nf.W[:, ::2], nf.W[:, 1::2]), np.abs(vectors).T, rtol=1e-9)


def test_r_and_a_rebuild_a_stack_and_its_invariants_are_conserved():
    rng = np.random.default_rng(2)
    stack = np.array([in_frame(random_frame(rng), rotations(*rng.uniform(size=2))) for _ in range(600)])
    stack = stack.reshape(20, 30, 4, 4)
    nf = xcp.normal_form(stack)
    assert nf.tunes.shape == (20, 30, 2)
    assert_allclose(nf.R @ nf.A @ inverse(nf.R), stack, atol=1e-9, rtol=1e-10)
    assert_allclose(inverse(nf.R) @ nf.R, np.broadcast_to(np.eye(4), stack.shape), atol=1e-10)
    assert_allclose(nf.R[..., :2, :2], np.sqrt(nf.x_share)[..., None, None] * np.eye(2))
    assert np.all(nf.A[..., :2, 2:] == 0) and np.all(nf.x_share >= 0.5)
    z = rng.normal(size=(20, 30, 4))
    assert_allclose(nf.invariants((stack @ z[..., None])[..., 0]), nf.invariants(z), rtol=1e-8)


def test_a_stack_longer_than_one_batch_keeps_its_order():
    qx = np.linspace(0.05, 0.25, 25_000)
    stack = np.array([rotations(0.0, 0.4)] * len(qx))
    stack[:, :2, :2] = np.moveaxis([[np.cos(w := 2 * np.pi * qx), np.sin(w)], [-np.sin(w), np.cos(w)]], -1, 0)
    nf = xcp.normal_form(stack)
    assert_allclose(nf.tunes[:, 0], qx, atol=1e-14)
    assert_allclose(nf.W, np.broadcast_to(np.eye(4), stack.shape), atol=1e-14)


@pytest.mark.parametrize("tune", [0.31, 0.75, 1e-3, 1e-6, 0.5 - 1e-6, 0.5 + 1e-6, 1 - 1e-6])
@pytest.mark.parametrize("resonance", [1, -1], ids=["difference", "sum"])
@pytest.mark.parametrize("split", [0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 3e-7, 1e-4])
def test_modes_that_meet_stay_stable_and_symplectic_in_any_frame(tune, resonance, split):
    rng = np.random.default_rng(3)
    tunes = np.array([tune, resonance * tune + split]) % 1
    for _ in range(8):
        matrix = in_frame(random_frame(rng), rotations(*tunes))
        nf = xcp.normal_form(matrix)
        assert xcp.stability(matrix).stable
        assert_allclose(np.sort(nf.tunes), np.sort(tunes), atol=1e-11, rtol=0)
        assert_normalises(nf, matrix, atol=1e-9)


@pytest.mark.parametrize("near", [1e-6, 0.5 - 1e-6, 0.5 + 1e-6, 1 - 1e-6])
@pytest.mark.parametrize("other", [0.27, 3e-6, 0.5 + 3e-6, 1 - 3e-6])
def test_betas_keep_their_digits_next_to_an_integer_or_half_integer(near, other):
    rng = np.random.default_rng(4)
    for _ in range(5):
        frame = random_frame(rng, 0.15)
        nf = xcp.normal_form(in_frame(frame, rotations(near, other)))
        assert_allclose(nf.tunes, [near, other], atol=1e-13, rtol=0)
        assert_allclose((nf.W[[0, 2]] ** 2).reshape(4, 2).sum(1), (frame[[0, 2]] ** 2).reshape(4, 2).sum(1), rtol=1e-7)


@pytest.mark.parametrize("tunes", [(0.3, 0.3), (0.3, 0.7), (0.8, 0.2), (1e-6, 1e-6), (0.499999, 0.500001)])
def test_an_uncoupled_ring_on_a_resonance_keeps_its_planes(tunes):
    nf = xcp.normal_form(in_frame(courant_snyder(30, 1.5, 4, -0.7), rotations(*tunes)))
    assert_allclose([*nf.tunes, *nf.beta, *nf.alpha, nf.x_share], [*tunes, 30, 4, 1.5, -0.7, 1], rtol=1e-8)


@pytest.mark.parametrize("coupling", [1e-12, 1e-9, 1e-4, 0.3])
@pytest.mark.parametrize("tune", [0.11, 0.83])
def test_at_a_share_of_one_half_the_higher_tune_is_mode_one_whatever_the_rounding(coupling, tune):
    rng = np.random.default_rng(5)
    for _ in range(30):
        nf = xcp.normal_form(in_frame(courant_snyder(*rng.uniform(0.5, 3, 4)), skew_ring(tune, tune, coupling)))
        assert_allclose(nf.tunes[0] - nf.tunes[1], coupling / (2 * np.pi), rtol=0.05)
        assert_allclose(nf.x_share, 0.5, atol=1e-14 / coupling)


def test_a_mobius_ring_has_tunes_half_apart_and_the_higher_first():
    rng = np.random.default_rng(6)
    for _ in range(30):
        matrix = in_frame(courant_snyder(*rng.uniform(0.5, 3, 4)), rotations(*rng.uniform(size=2)) @ roll(np.pi / 2))
        nf = xcp.normal_form(matrix)
        assert_allclose([nf.tunes[0] - nf.tunes[1], nf.x_share], 0.5, atol=1e-12)
        assert_normalises(nf, matrix)


def test_an_unstable_entry_of_a_stack_is_nan_and_a_single_one_raises():
    unstable = skew_ring(0.3, 0.7, 0.1)
    nf = xcp.normal_form([skew_ring(0.3, 0.2, 0.1), unstable, np.eye(4)])
    for values in (nf.tunes, nf.beta, nf.gamma, nf.x_share, nf.R, nf.A, nf.W, nf.invariants(np.ones(4))):
        assert np.isfinite(values[0]).all() and np.isnan(values[1:]).all()
    with pytest.raises(xcp.UnstableError, match=r"sum resonance qx \+ qy = 1 \(qx = 0.29.*qy = 0.70.*5.1%") as caught:
        xcp.normal_form(unstable)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and copy.verdict.kind == "sum resonance"


def test_coordinates_of_the_wrong_shape_are_named():
    with pytest.raises(xcp.CouplingError, match=r"z must have shape \(..., 4\)"):
        xcp.normal_form(rotations(0.1, 0.2)).invariants([1.0, 2.0, 3.0])

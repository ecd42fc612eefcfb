import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import xcoupling as xcp
from support.matrices import J, in_frame, kick, precise_growth, random_frame, rotations, skew_ring


@pytest.mark.parametrize(
    ("ring", "growth"), [((0.3, 0.7, 0.01), 0.004999972568878533), ((0.3, 0.7, 0.75), 0.36448572233943716)]
)
def test_the_papers_growth_on_the_sum_resonance(ring, growth):
    verdict = xcp.stability(skew_ring(*ring))
    assert (verdict.stable, verdict.kind) == (False, "sum resonance")
    assert_allclose(verdict.growth_rate, growth, atol=1e-12, rtol=0)


def test_random_matrices_agree_with_their_eigenvalues():
    rng = np.random.default_rng(1)
    hessians = rng.normal(size=(3000, 4, 4))
    stack = expm(J @ (hessians + hessians.mT) / 2) @ np.array([rotations(*q) for q in rng.uniform(size=(3000, 2))])
    values = np.linalg.eigvals(stack)
    largest = values[np.arange(3000), np.abs(values).argmax(axis=1)]
    growth = np.log(np.abs(largest))
    expected = np.select(
        [growth < 1e-8, largest.imag != 0, largest.real > 0],
        ["stable", "sum resonance", "integer stop band"],
        "half-integer stop band",
    )
    verdict = xcp.stability(stack)
    assert len(set(expected)) == 4
    assert (verdict.kind == expected).all() and (verdict.stable == (expected == "stable")).all()
    assert_allclose(verdict.growth_rate, growth, atol=1e-10)


@pytest.mark.parametrize("coupling", [1e-12, 1e-9, 1e-6])
def test_the_faintest_skew_opens_the_sum_resonance(coupling):
    verdict = xcp.stability(skew_ring(0.3, 0.7, coupling))
    assert verdict.kind == "sum resonance"
    assert_allclose(verdict.growth_rate, coupling / 2, rtol=1e-4)


@pytest.mark.parametrize(("tune", "kind"), [(0.0, "integer stop band"), (0.5, "half-integer stop band")])
@pytest.mark.parametrize("other", [0.23, 2e-6, 0.5 + 2e-6])
@pytest.mark.parametrize("growth", [1e-9, 1e-6, 1e-2, 3.0])
def test_a_stop_band_is_named_however_slow_its_growth(tune, kind, other, growth):
    rng = np.random.default_rng(2)
    stretch = np.diag([np.exp(growth), np.exp(-growth), 1, 1])
    verdict = xcp.stability(in_frame(random_frame(rng, 0.2), stretch @ rotations(tune, other)))
    assert verdict.kind == kind
    assert_allclose(verdict.growth_rate, growth, rtol=1e-5)


def test_two_planes_that_grow_alike_are_in_a_stop_band():
    verdict = xcp.stability(-np.diag([2, 0.5, 2, 0.5]))
    assert verdict.kind == "half-integer stop band"
    assert_allclose(verdict.growth_rate, np.log(2))


def sum_band_edge(q1, q2):
    cos, sin = np.cos(2 * np.pi * np.array([q1, q2])), np.sin(2 * np.pi * np.array([q1, q2]))
    return abs(cos[0] - cos[1]) / np.sqrt(-sin[0] * sin[1])


EDGES = {
    "identity": np.eye(4),
    "integer without a stop band": rotations(0.0, 0.3),
    "half integer without a stop band": rotations(0.2, 0.5),
    "integer edge": block_diag([[1, 2.0], [0, 1]], rotations(0.3, 0.3)[:2, :2]),
    "half-integer edge": rotations(0.5, 0.2) @ kick(k1l=0.1),
    "a drift": block_diag([[1, 2.0], [0, 1]], [[1, 2.0], [0, 1]]),
    "sum edge": skew_ring(0.3, 0.68, sum_band_edge(0.3, 0.68)),
    "narrow sum edge": skew_ring(0.3, 0.69999, sum_band_edge(0.3, 0.69999)),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_ring_on_a_stop_band_edge_is_marginal_in_any_frame(name):
    rng = np.random.default_rng(3)
    verdict = xcp.stability([EDGES[name]] + [in_frame(random_frame(rng, 0.2), EDGES[name]) for _ in range(50)])
    assert set(verdict.kind) == {"marginal"} and not verdict.stable.any() and not verdict.growth_rate.any()
    with pytest.raises(xcp.UnstableError, match="marginal: on the edge"):
        xcp.normal_form(EDGES[name])


def test_just_beside_a_sum_edge_the_verdict_is_sharp():
    edge = sum_band_edge(0.3, 0.68)
    inside = skew_ring(0.3, 0.68, edge * (1 + 1e-9))
    assert xcp.stability(skew_ring(0.3, 0.68, edge * (1 - 1e-9))).stable
    assert_allclose(xcp.stability(inside).growth_rate, precise_growth(inside), rtol=1e-4)


def test_rounding_to_eight_digits_does_not_destabilise_a_resonant_ring():
    rng = np.random.default_rng(4)
    stack = np.array([in_frame(random_frame(rng), rotations(0.3, q)) for q in (0.3, 0.7) * 100])
    assert xcp.stability(stack * (1 + 1e-8 * rng.normal(size=stack.shape))).stable.all()


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(3), r"shape \(4, 4\).*not \(3, 3\)"),
        (1.0, "shape"),
        ("elena", "real numbers"),
        (None, "real numbers"),
        (1j * np.eye(4), "real numbers"),
        ([np.eye(4), np.diag([1, 1, np.nan, 1])], r"NaN or infinity at \[1, 2, 2\]"),
        (np.diag([1.01, 1, 1, 1]), r"not symplectic.*1\.00e-02.*symplectify"),
        ([np.eye(4), np.zeros((4, 4))], r"matrix\[1\] is not symplectic"),
    ],
)
@pytest.mark.parametrize("function", [xcp.stability, xcp.normal_form])
def test_a_bad_matrix_gets_a_named_cause(function, matrix, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        function(matrix)


def test_a_long_stack_is_read_and_checked_to_its_ragged_end():
    tunes = np.random.default_rng(2).uniform(size=(2, 21_234))
    stack = np.array(xcp.PointCouplingMap(*tunes, 0.5).matrix)
    growth = np.log(np.abs(np.linalg.eigvals(stack)).max(axis=1))
    assert_allclose(xcp.stability(stack).growth_rate, growth, atol=1e-9)
    assert_allclose(xcp.normal_form(stack[::-1]).stability.growth_rate, growth[::-1], atol=1e-9)
    for row, column, error in np.ndindex(4, 4, 2):
        stack[-1] = rotations(0.2, 0.3)
        stack[-1, row, column] += (-0.01, 0.01)[error]
        with pytest.raises(xcp.CouplingError, match=r"matrix\[21233\] is not symplectic"):
            xcp.stability(stack)


def test_an_empty_stack_gives_empty_results():
    assert xcp.stability(np.zeros((0, 4, 4))).stable.shape == (0,)
    assert xcp.normal_form(np.zeros((0, 4, 4))).W.shape == (0, 4, 4)


def test_symplectify_recovers_a_measured_matrix():
    rng = np.random.default_rng(5)
    true = in_frame(random_frame(rng), rotations(0.5, 0.21))
    mended = xcp.symplectify(true * (1 + 1e-3 * rng.normal(size=(4, 4))))
    assert_allclose(mended.T @ J @ mended, J, atol=1e-11)
    assert_allclose(mended, true, rtol=0.02, atol=0.01)
    assert_allclose(xcp.symplectify(true), true, rtol=1e-11)
    with pytest.raises(xcp.CouplingError, match="too far"):
        xcp.symplectify(np.ones((4, 4)))


def test_a_6x6_matrix_stands_for_its_transverse_block_only_where_that_is_a_map():
    dispersion = np.eye(6)
    dispersion[0, 5], dispersion[4, 1] = 2.0, 2.0
    coasting = dispersion @ block_diag(rotations(0.31, 0.22), [[1, -3], [0, 1]]) @ np.linalg.inv(dispersion)
    cavity = block_diag(np.eye(4), [[1, 0], [0.01, 1]])
    for valid in (coasting, block_diag(rotations(0.31, 0.22), rotations(0.01, 0)[:2, :2])):
        assert_allclose(xcp.normal_form(valid).tunes, [0.31, 0.22])
    with pytest.raises(xcp.CouplingError, match="couples the transverse and longitudinal"):
        xcp.stability(cavity @ coasting)

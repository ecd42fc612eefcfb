"""The eleven hard rings, against element matrices in closed form at 40 digits."""

import json

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.hard_rings import HARD_RINGS, STABLE, UNIQUE_MODES, UNSTABLE
from support.machines import SHARED, needs_shared
from support.matrices import J, inverse, precise_growth, rotations
from support.ring_parts import as_line, counted_turns, exact_optics, ring_matrix, transfer_matrices

BETAS = ("betx1", "bety1", "betx2", "bety2")


def optics(name):
    return xcp.twiss(as_line(HARD_RINGS[name]))


@pytest.mark.parametrize("name", HARD_RINGS)
def test_one_turn_is_the_product_of_the_element_matrices(name):
    parts = HARD_RINGS[name]
    assert_allclose(xcp.one_turn_matrix(as_line(parts)), ring_matrix(parts), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", STABLE)
def test_tunes_are_the_angles_of_the_eigenvalues(name):
    tw, (tunes, _, _) = optics(name), exact_optics(HARD_RINGS[name])
    assert_allclose(sorted([tw.qx % 1, tw.qy % 1]), sorted(tunes), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", STABLE)
def test_w_is_symplectic_and_turns_the_ring_into_two_rotations_at_every_element(name):
    tw, matrices = optics(name), transfer_matrices(HARD_RINGS[name])
    w, turns = tw.W_matrix, matrices @ matrices[-1] @ inverse(matrices)
    assert abs(w.swapaxes(1, 2) @ J @ w - J).max() < 1e-9
    assert abs(inverse(w) @ turns @ w - rotations(tw.qx, tw.qy)).max() < 1e-9


@pytest.mark.parametrize("name", UNIQUE_MODES)
def test_mode_one_is_the_more_horizontal_eigenvector_all_round_the_ring(name):
    tw, (tunes, _, columns) = optics(name), exact_optics(HARD_RINGS[name])
    assert_allclose([tw.qx % 1, tw.qy % 1], tunes, rtol=0, atol=1e-9)
    for column, expected in columns.items():
        assert_allclose(tw[column], expected, rtol=0, atol=1e-7, err_msg=column)


@pytest.mark.parametrize("name", ["mobius", "long_solenoid"])
def test_of_two_modes_with_equal_shares_the_first_has_the_higher_fractional_tune(name):
    tw, (tunes, v, _) = optics(name), exact_optics(HARD_RINGS[name])
    assert tw.x_share[0] == pytest.approx(0.5, abs=1e-9)
    assert tw.qx % 1 > tw.qy % 1
    expected = abs(v[np.argsort(-tunes), ::2]).reshape(4, -1) ** 2
    assert_allclose([tw[column] for column in BETAS], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", STABLE)
def test_whole_tunes_are_those_of_the_finely_sliced_ring(name):
    tw = optics(name)
    w = tw.W_matrix[0]
    turns, total, least_share = counted_turns(HARD_RINGS[name], (w[:, ::2] + 1j * w[:, 1::2]).T)
    assert tw.qx + tw.qy == pytest.approx(total, abs=1e-8)
    if least_share > 0.01:
        assert_allclose([tw.qx, tw.qy], turns, rtol=0, atol=1e-8)
    assert_allclose([tw.mux[-1], tw.muy[-1]], [tw.qx, tw.qy], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["planes_exchanged_locally", "negative_share"])
def test_an_insert_that_exchanges_the_planes_is_flipped_and_leaves_the_tunes_of_a_drift(name):
    parts, tw = HARD_RINGS[name], optics(name)
    assert list(np.flatnonzero(tw.mode_flipped)) == [
        [part.kind for part in parts].index("rotation") + k for k in (1, 2)
    ]
    plain = [part for part in parts if part.kind != "rotation"]
    assert_allclose([tw.qx, tw.qy], counted_turns(plain, exact_optics(plain)[1][..., 0])[0], rtol=0, atol=1e-9)
    assert min(tw.betx_edw_teng.min(), tw.bety_edw_teng.min()) > 1
    assert max(abs(tw.f1001).max(), abs(tw.f1010).max()) < 1


def test_near_the_sum_resonance_both_coefficients_are_the_strength_of_the_one_skew():
    skew, *uncoupled = HARD_RINGS["near_sum_resonance"]
    columns, tw = exact_optics(uncoupled)[2], optics("near_sum_resonance")
    strength = skew.skew * np.sqrt(columns["betx1"][0] * columns["bety2"][0]) / (2 * np.pi)
    assert_allclose([tw.c_minus, tw.c_plus], strength, rtol=0.05)  # the share, 1.05, measures the second order


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("on_sum_resonance", r"sum resonance qx \+ qy = 2 \(qx = 1\.[23]\d*, qy = 0\.[67]\d*\).* 8\.7% a turn"),
        ("half_integer_stop_band", r"half-integer stop band \(qx = 1\.5, qy = 1\.[12]\d*\).* 7\.1% a turn"),
    ],
)
def test_an_unstable_ring_names_its_resonance_growth_and_tunes(name, words):
    with pytest.raises(xcp.UnstableError, match=words) as caught:
        optics(name)
    assert caught.value.verdict.kind == UNSTABLE[name]
    assert caught.value.verdict.growth_rate == pytest.approx(precise_growth(ring_matrix(HARD_RINGS[name])), abs=1e-9)


@needs_shared
@pytest.mark.parametrize("name", HARD_RINGS)
def test_the_saved_rings_give_their_reference_values(name):
    expected = json.loads((SHARED / "cases" / "expected.json").read_text())[name]
    line = xt.load(SHARED / "cases" / f"{name}.json")
    matrix = xcp.one_turn_matrix(line)
    assert_allclose([matrix, ring_matrix(HARD_RINGS[name])], [expected["matrix"]] * 2, rtol=0, atol=1e-9)
    assert xcp.stability(matrix).stable == expected["stable"]
    assert xcp.stability(matrix).growth_rate == pytest.approx(expected["growth_rate"], abs=1e-9)
    if expected["stable"]:
        tw, order = xcp.twiss(line), list if "share" in expected else sorted
        assert_allclose(order([tw.qx % 1, tw.qy % 1]), order(expected["tunes"]), rtol=0, atol=1e-9)
    if "share" in expected:
        actual = [tw[column] for column in ("x_share", *BETAS)]
        assert_allclose(actual, [expected[column] for column in ("share", *BETAS)], rtol=0, atol=1e-7)

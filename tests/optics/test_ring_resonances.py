"""Lines next to and on resonances, and the coupling coefficients at any working point."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import xcoupling as xcp
from support.ring_parts import as_line, cells, drift, exact_optics, ring_matrix, segment, thin


def tuned(qx, qy, roll=0.0):
    """Seven thick cells with these tunes. No power of a cell's matrix before the seventh is near ±1."""

    def miss(strengths):
        cell = ring_matrix(cells(*strengths, count=1))
        return np.diag(cell).reshape(2, 2).mean(axis=1) - np.cos(2 * np.pi * np.array([qx, qy]) / 7)

    return cells(*fsolve(miss, [0.7, -0.7], xtol=1e-13, full_output=True)[0], count=7, roll=roll)


@pytest.mark.parametrize("roll", [0.0, 0.3])
@pytest.mark.parametrize("distance", [1e-6, -1e-6])
@pytest.mark.parametrize("near", [(1.0, None), (None, 1.5), (2.0, 1.5), (1.5, 1.0)], ids=str)
def test_tunes_a_millionth_from_an_integer_or_half_integer_stay_on_their_side(near, distance, roll):
    expected = [1.27 if tune is None else tune + distance for tune in near]
    tw = xcp.twiss(as_line(tuned(*expected, roll)))
    assert_allclose([tw.qx, tw.qy], expected, rtol=0, atol=1e-9)
    cell = exact_optics(tuned(*expected, roll)[:4])[2]
    assert_allclose([tw.betx1[:5], tw.bety2[:5]], [cell["betx1"], cell["bety2"]], rtol=1e-7)


@pytest.mark.parametrize("qx", [1.0, 1.5])
@pytest.mark.parametrize("roll", [0.0, 0.3])
def test_a_ring_exactly_on_a_stop_bands_edge_is_marginal(qx, roll):
    line = as_line([thin(0.01, roll=roll), *tuned(qx, 1.27, roll)])
    with pytest.raises(xcp.UnstableError, match=rf"marginal.*qx = {qx:g}, qy = 1\.2") as caught:
        xcp.twiss(line)
    assert caught.value.verdict.growth_rate == 0
    assert xcp.stability(xcp.one_turn_matrix(line)).kind == "marginal"


def test_a_line_of_drifts_is_marginal():
    with pytest.raises(xcp.UnstableError, match="marginal"):
        xcp.twiss(as_line([drift(1.0), drift(2.0)]))


@pytest.mark.parametrize(("side", "kind"), [(-1, "stable"), (0, "marginal"), (1, "sum resonance")])
def test_the_edge_of_the_sum_stop_band_is_found_to_a_millionth_of_the_skew(side, kind):
    angles = 2 * np.pi * np.array([1.31, 0.7])
    edge = abs(np.diff(np.cos(angles))[0]) / np.sqrt(-np.prod(np.sin(angles)) * 7.0 * 3.0)
    line = as_line([thin(k1sl=edge * (1 + 1e-6 * side)), segment(1.31, 0.7, betx=7.0, bety=3.0)])
    assert xcp.stability(xcp.one_turn_matrix(line)).kind == kind
    if side < 0:
        assert xcp.twiss(line).x_share[0] > 100
    else:
        with pytest.raises(xcp.UnstableError, match=rf"{'marginal' if side == 0 else 'unstable'}.*qx \+ qy = 2"):
            xcp.twiss(line)


@pytest.mark.parametrize("k1sl", [1e-12, 1e-9, 1e-6])
def test_the_weakest_skew_splits_equal_tunes_without_making_the_ring_unstable(k1sl):
    uncoupled = tuned(1.27, 1.27)
    tw = xcp.twiss(as_line([thin(k1sl=k1sl), *uncoupled]))
    cell = ring_matrix(uncoupled[:4])
    split = k1sl * np.sqrt(cell[0, 1] * cell[2, 3]) / np.sin(2 * np.pi * 1.27 / 7) / (2 * np.pi)
    assert_allclose([abs(tw.qx - tw.qy), tw.c_minus], split, rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("row", [0, 5, 14])
@pytest.mark.parametrize(
    "working_point",
    [
        (1.31, 1.32),
        (1.31, 1.31),
        (2.27, 1.27),
        (1.3, 0.71),
        (1.3, 0.69),
        (1.8, 1.7),
        (1.7, 1.7),
        (1.1, 1.6),
        (1.97, 1.48),
    ],
    ids=str,
)
def test_both_coefficients_are_the_strength_of_one_weak_skew_at_any_working_point(working_point, row):
    parts, k1sl = tuned(*working_point), -2e-5
    cell = ring_matrix((parts * 2)[row : row + 4])
    betas = cell[[0, 2], [1, 3]] / np.sin(2 * np.pi * np.array(working_point) / 7)
    tw = xcp.twiss(as_line([*parts[:row], thin(k1sl=k1sl), *parts[row:]]))
    assert_allclose([tw.c_minus, tw.c_plus], abs(k1sl) * np.sqrt(betas.prod()) / (2 * np.pi), rtol=1e-3)


def test_two_skews_in_opposite_phase_cancel_in_c_minus_and_add_in_c_plus():
    parts = [thin(k1sl=1e-4), segment(0.75, 0.25), thin(k1sl=1e-4), segment(0.56, 1.0601)]
    tw = xcp.twiss(as_line(parts))
    one = 1e-4 * np.sqrt(7.0 * 3.0) / (2 * np.pi)
    assert tw.c_minus < 1e-3 * one
    assert tw.c_plus == pytest.approx(2 * one * abs(np.cos(np.pi * (tw.qx + tw.qy - 3) / 2)), rel=1e-3)

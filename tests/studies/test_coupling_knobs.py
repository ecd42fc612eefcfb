"""Orthogonal knobs for the real and the imaginary part of the difference term."""

import numpy as np
import pytest
import xtrack as xt
from scipy.optimize import brentq

import xcoupling as xcp
from support.ring_parts import as_line, cells
from support.study_rings import SKEWS, add, definitions, fodo, tune_gap

NAMES = ("c_minus_real", "c_minus_imag")


def responses(line, step=1e-5):
    """Of the difference and the sum term's parts (4,), to each of the two knobs."""

    def terms(knob, value):
        line[knob] = value
        tw = xcp.twiss(line)
        line[knob] = 0.0
        return np.array([tw[name] for name in (*NAMES, "c_plus_real", "c_plus_imag")])

    return np.transpose([(terms(knob, step) - terms(knob, -step)) / (2 * step) for knob in NAMES])


@pytest.mark.parametrize("skews", [SKEWS[:2], SKEWS, ["ksq", *SKEWS], ["sq1", "sq2", "qf.3", "qd.5", "ksq4"]])
@pytest.mark.parametrize("present", [0.0, 0.002])
def test_each_knob_moves_its_own_part_by_its_value(skews, present):
    line = fodo(ksq1=present)
    before, knobs = definitions(line), xcp.coupling_knobs(line, skews)
    assert definitions(line) == before and list(knobs.weights.index) == skews
    knobs.apply()
    found = responses(line)
    assert line["sq1"].k1sl == present
    np.testing.assert_allclose(found[:2], np.eye(2), atol=1e-4)
    np.testing.assert_allclose(np.hypot(*found[2:]), list(knobs.sum_leak.values()), atol=1e-4)
    assert len(skews) < 4 or max(knobs.sum_leak.values()) < 0.01


def test_the_knobs_add_in_quadrature_to_xtracks_closest_tune_approach():
    line = fodo(kqd=-0.374)
    xcp.coupling_knobs(line, SKEWS, names=("re", "im")).apply()
    line.vars.update(re=3e-4, im=-4e-4)
    assert tune_gap(line, ["kqf", "kqd"]) == pytest.approx(5e-4, rel=0.02)


def test_the_weights_do_not_jump_where_the_modes_trade_labels():
    def detuning(kqd):
        line["kqd"] = kqd
        tw = xcp.twiss(line)
        return tw.qx - tw.qy - 1

    line, weights = fodo(), []
    resonance = brentq(detuning, -0.39, -0.36, xtol=1e-15)
    for offset in (0.0, 1e-5):
        line.vars.update(kqd=resonance + offset, ksq=1e-3)
        weights.append(xcp.coupling_knobs(line, SKEWS).weights)
    np.testing.assert_allclose(*weights, atol=0.01)


def test_a_skews_own_expression_lives_on():
    line = fodo()
    line["ksq2"] = "2 * ksq"
    xcp.coupling_knobs(line, ["sq1", "ksq2"]).apply()
    line.vars.update(ksq=0.01, ksq1=0.03)
    assert (line["sq1"].k1sl, line["sq2"].k1sl) == (0.03, 0.02)


@pytest.mark.parametrize("skews", [["ksq1", "ksq2"], ["ksq2", "ksq1"], ["ksq1", "sq2"], ["sq1", "ksq1", "ksq2"]])
def test_a_skew_that_follows_another_is_counted_with_it(skews):
    line = fodo()
    line["ksq2"] = "0.5 * ksq1"
    xcp.coupling_knobs(line, skews).apply()
    np.testing.assert_allclose(responses(line)[:2], np.eye(2), atol=1e-4)


def test_plain_multipoles_and_sliced_quadrupoles_serve_as_skews():
    line = add(as_line(cells(0.7, -0.6)), "thin", xt.Multipole, 1.0, ksl=[0, 1e-4])
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(2), element_type=xt.Quadrupole)])
    xcp.coupling_knobs(line, ["thin", "quad10", "quad20"]).apply()
    np.testing.assert_allclose(responses(line)[:2], np.eye(2), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((["ksq1"],), "along one line"),
        ((["ksq1", "sq1"],), "along one line"),
        ((["ksq1", "start"],), "Marker without a skew"),
        ((["ksq1", "sq9"],), "no knob named"),
        ((SKEWS, ("a", "a")), "two different names"),
        ((SKEWS, (1, 2)), "two different names"),
        ((SKEWS, None), "two different names"),
        ((SKEWS, ("kqf", "b")), "already has something named 'kqf'"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.coupling_knobs(fodo(), *arguments)


def test_the_knobs_cannot_be_added_twice():
    knobs = xcp.coupling_knobs(fodo(), SKEWS)
    knobs.apply()
    with pytest.raises(xcp.CouplingError, match="already has"):
        knobs.apply()

"""Coupling correction, checked by xtrack's twiss and by really moving the tunes together."""

import pickle

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx

import xcoupling as xcp
from support.machines import machine, needs_shared
from support.study_rings import LEP_KNOBS, SKEWS, add, borrowed, definitions, fodo, roll_quadrupoles, tune_gap
from xcoupling.tracking.changes import Frame


def rolled_fodo(seed=0, size=2e-3):
    return roll_quadrupoles(fodo(), size, seed)


def off_diagonal(line, **options):
    return np.abs(line.twiss4d(**options).R_matrix[:2, 2:4]).max()


@needs_shared
def test_two_knobs_let_the_tunes_of_the_lhc_with_rolled_quadrupoles_meet():
    with borrowed(machine("lhc")) as line:
        correction = xcp.correct(roll_quadrupoles(line, 2e-4, 0), ["cmrs.b1", "cmis.b1"])
        before = tune_gap(line, ["dqx.b1", "dqy.b1"])
        correction.apply()
        after = tune_gap(line, ["dqx.b1", "dqy.b1"])
        print(f"LHC: {correction.before} to {correction.after}; xtrack's closest tunes {before:.3g} to {after:.3g}")
        assert correction.success and xcp.twiss(line).c_minus < 1e-5
        assert before == pytest.approx(correction.before["c_minus"], rel=0.02) and after < 1e-5


@needs_shared
def test_leps_coupling_falls_more_than_fivefold_for_xtrack_too():
    with borrowed(machine("lep"), **dict.fromkeys(LEP_KNOBS, 0.0)) as line:
        correction, before = xcp.correct(line, LEP_KNOBS), line.twiss4d().c_minus
        correction.apply()
        after = line.twiss4d().c_minus
    print(f"LEP: {correction.before} to {correction.after}; xtrack's c_minus {before:.3g} to {after:.3g}")
    assert after < before / 5
    assert all(correction.after[name] < correction.before[name] / 5 for name in ("c_minus", "c_plus"))


@pytest.mark.parametrize(("knobs", "c_plus"), [(["ksq1", "ksq2"], 2e-2), (["ksq1", "ksq2", "kcomp1", "kcomp2"], 1e-4)])
def test_elenas_skews_close_the_gap_and_its_compensators_the_sum_term_too(knobs, c_plus):
    line = xcp.load("elena")
    correction, before = xcp.correct(line, knobs), tune_gap(line, ["kq1", "kq2"])
    correction.apply()
    after = tune_gap(line, ["kq1", "kq2"])
    print(f"ELENA: {correction.before} to {correction.after}; xtrack's closest tunes {before:.3g} to {after:.3g}")
    assert correction.after["c_minus"] < 1e-8 and correction.after["c_plus"] < c_plus and after < before / 10


def test_elenas_four_knobs_can_decouple_its_one_turn_matrix():
    line = xcp.load("elena")
    xcp.correct(line, ["ksq1", "ksq2", "kcomp1", "kcomp2"], at="start", regularisation=1e-4).apply()
    assert off_diagonal(line) < 1e-6


@pytest.mark.parametrize("delta0", [0.0, 5e-3])
@pytest.mark.parametrize("seed", range(3))
def test_four_skews_cancel_both_terms(seed, delta0):
    line = rolled_fodo(seed)
    correction, before = xcp.correct(line, SKEWS, delta0=delta0), xcp.twiss(line, delta0)
    correction.apply()
    after = xcp.twiss(line, delta0)
    assert correction.message == "cancelled the difference and the sum term"
    assert correction.before == pytest.approx({"c_minus": before.c_minus, "c_plus": before.c_plus})
    assert max(after.c_minus, after.c_plus) < 1e-9


def test_a_ring_on_the_difference_resonance_is_corrected():
    line = roll_quadrupoles(fodo(kqd=-0.3751), 2e-3, 0)
    correction, before = xcp.correct(line, SKEWS), line.twiss4d().c_minus
    correction.apply()
    assert correction.before["c_minus"] == pytest.approx(before, rel=0.02)
    assert tune_gap(line, ["kqf", "kqd"]) < before / 100


def test_a_skew_at_the_place_of_the_error_undoes_it():
    line = fodo(ksq1=0.05, ksq2=0.01)
    line.insert("error", xcp.SkewCoupling(k1sl=0.02), at=17.5)
    settings = xcp.correct(line, SKEWS).settings
    assert list(settings.values()) == pytest.approx([-0.02, 0, 0, 0], abs=1e-8)


@pytest.mark.parametrize("place", ["start", "qd.5"])
def test_correction_at_a_place_decouples_the_one_turn_matrix_there(place):
    line = rolled_fodo()
    correction, before = xcp.correct(line, SKEWS, at=place), line.twiss4d(coupling_edw_teng=True)
    correction.apply()
    for name in ("f1001", "f1010"):
        assert correction.before[name] == pytest.approx(abs(before[name, place]), rel=1e-4)
    assert np.abs(line.twiss4d().W_matrix[line.element_names.index(place), :2, 2:4]).max() < 1e-6


def test_one_term_can_be_cancelled_at_two_places():
    line, places = rolled_fodo(), ["qf.3", "qd.6"]
    xcp.correct(line, ["ksq", *SKEWS], at=places, terms="difference").apply()
    assert np.abs(line.twiss4d(coupling_edw_teng=True).rows[places].f1001).max() < 1e-7


@pytest.mark.parametrize(("terms", "gone"), [(("difference", "sum"), "c_minus"), (("sum", "difference"), "c_plus")])
def test_two_knobs_spend_themselves_on_the_first_term(terms, gone):
    correction = xcp.correct(rolled_fodo(), SKEWS[:2], terms=terms)
    assert correction.success and correction.after[gone] < 1e-9
    assert f"cannot fully cancel the {terms[1]} term" in correction.message


def test_a_limit_holds_and_the_other_knobs_make_up_for_it():
    line = rolled_fodo()
    limit = abs(xcp.correct(line, SKEWS).settings["ksq1"]) / 2
    correction = xcp.correct(line, ["ksq", *SKEWS], limits={"ksq1": (-limit / 10, limit / 10), "ksq2": (None, 1.0)})
    assert abs(correction.settings["ksq1"]) <= limit / 10 and max(correction.after.values()) < 1e-9


def test_tight_limits_give_the_best_setting_within_them_and_say_so():
    line, limit = rolled_fodo(), 1e-4
    with pytest.warns(xcp.CouplingWarning, match="at a limit"):
        correction = xcp.correct(line, SKEWS[:2], terms="difference", limits=dict.fromkeys(SKEWS[:2], (-limit, limit)))
    box = xcp.scan(line, dict.fromkeys(SKEWS[:2], np.linspace(-limit, limit, 101)), grid=True)
    assert not correction.success and max(map(abs, correction.settings.values())) <= limit
    assert correction.after["c_minus"] == pytest.approx(box["c_minus"].min(), rel=1e-3)


@pytest.mark.parametrize(
    ("knobs", "cause"), [(["ksq1"], "control 1 of the 4"), (["spare"], "without effect on the coupling: spare")]
)
def test_knobs_that_cannot_do_the_job_say_so_and_do_no_harm(knobs, cause):
    line = rolled_fodo()
    line["spare"] = 0.0
    with pytest.warns(xcp.CouplingWarning, match=cause):
        correction = xcp.correct(line, knobs)
    assert not correction.success and correction.after["c_minus"] <= correction.before["c_minus"]


def test_a_large_sum_term_does_not_pass_off_an_untouched_difference_term_as_cancelled():
    line = rolled_fodo()
    xcp.correct(line, SKEWS[:2], terms="difference").apply()
    line["ksq1"], line["spare"] = line["ksq1"] + 5e-7, 0.0
    with pytest.warns(xcp.CouplingWarning, match="cannot fully cancel the difference"):
        assert not xcp.correct(line, "spare").success


def test_an_uncoupled_ring_needs_no_change():
    correction = xcp.correct(fodo(), SKEWS)
    assert correction.success and correction.settings == correction.initial


def test_strong_coupling_by_a_solenoid_is_cancelled_too():
    line = add(fodo(), "sol", xt.UniformSolenoid, 13.4, length=1.0, ks=0.3)
    correction = xcp.correct(line, SKEWS, at="start")
    correction.apply()
    assert correction.before["c_minus"] > 0.04 and off_diagonal(line) < 1e-6


def test_nothing_changes_until_apply_even_after_an_interrupt(monkeypatch):
    line = rolled_fodo()
    line["ksq2"] = "0.001 + ksq1"
    before, correction = definitions(line), xcp.correct(line, SKEWS)
    assert definitions(line) == before and line["sq2"].k1sl == 0.001

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Frame, "again", interrupt)
        xcp.correct(line, SKEWS)
    assert definitions(line) == before
    correction.apply()
    assert {name: line[name] for name in SKEWS} == correction.settings
    assert repr(pickle.loads(pickle.dumps(correction))) == repr(correction)


def test_madx_and_xtrack_read_the_strength_file(tmp_path):
    line, path = rolled_fodo(), tmp_path / "skews.str"
    correction = xcp.correct(line, SKEWS, at="start")
    correction.write(path)
    with Madx(stdout=False) as madx:
        madx.input(line.to_madx_sequence("ring") + "\nbeam; use, sequence=ring;")
        assert abs(madx.twiss().r12[0]) > 1e-3
        madx.call(str(path))
        assert {name: madx.globals[name] for name in SKEWS} == pytest.approx(correction.settings, rel=1e-14)
        assert abs(madx.twiss().r12[0]) < 1e-6
    line.vars.load(str(path), format="madx")
    assert {name: line[name] for name in SKEWS} == correction.settings
    assert xcp.load("fodo", path)["ksq3"] == correction.settings["ksq3"]


@pytest.mark.parametrize("name", ["k sq", "k-1"])
def test_a_knob_that_madx_would_read_as_another_is_not_written(name, tmp_path):
    line = rolled_fodo()
    line[name] = 0.0
    line["ksq1"] = line.vars[name]
    with pytest.raises(xcp.CouplingError, match=f"{name}.*strength file"):
        xcp.correct(line, [name, "ksq2"]).write(tmp_path / "skews.str")
    assert not list(tmp_path.iterdir())


def test_a_knob_in_capitals_is_written_with_a_warning_since_xtrack_reads_it_in_lower_case(tmp_path):
    line = rolled_fodo()
    line["kSq"] = 0.0
    line["ksq1"] = "kSq"
    with pytest.warns(xcp.CouplingWarning, match="'kSq'.*'ksq'"):
        xcp.correct(line, ["kSq", "ksq2"]).write(tmp_path / "skews.str")
    line.vars.load(str(tmp_path / "skews.str"), format="madx")
    assert line["kSq"] == 0 != line["ksq"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"knobs": ["ksq9"]}, "no knob named 'ksq9'"),
        ({"knobs": ["ksq1", "ksq1"]}, "named twice"),
        ({"knobs": []}, "at least one knob"),
        ({"at": "qf.9"}, "no element named"),
        ({"at": []}, "at least one element"),
        ({"at": 3}, "by its name"),
        ({"terms": "both"}, "terms must be"),
        ({"terms": None}, "terms must be"),
        ({"limits": {"ksq": (0, 1)}}, "no knob of this correction"),
        ({"limits": {"ksq1": (1, 0)}}, r"\(lowest, highest\)"),
        ({"limits": (-1, 1)}, "limits must map"),
        ({"regularisation": 1}, "regularisation"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.correct(fodo(), **{"knobs": SKEWS} | arguments)


def test_a_correction_that_moves_the_working_point_says_so():
    line = xcp.load("fodo")
    line["mixed"] = 0.0
    line["ksq"], line["kqf"] = "0.005 + mixed", f"{line['kqf']} + 1.5 * mixed"
    with pytest.warns(xcp.CouplingWarning, match="the tunes move by"):
        result = xcp.correct(line, ["mixed"])
    assert result.settings["mixed"] == pytest.approx(-0.005, abs=1e-7)
    result.apply()
    reference = line.twiss4d()
    assert result.tunes_after == pytest.approx((reference.qx, reference.qy), abs=1e-6)
    assert f"{reference.qx:.6f}" in repr(result)

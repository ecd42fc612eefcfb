"""A scan leaves the line as it was, reports its progress, and draws the closest approach."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xtrack as xt

import xcoupling as xcp
from support.study_rings import add, definitions, fodo, tune_gap


def strengths(line):
    return definitions(line), line.get_table(attr=True).k1sl.tolist(), str(line.ref["sq2"].k1sl._expr)


def chained_ring():
    line = fodo(ksq1=0.003)
    line["ksq2"] = "2 * ksq1"
    return line


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("count", [2, 30])
def test_knobs_and_expressions_come_back_wherever_tracking_is_interrupted(monkeypatch, failure, count):
    line, calls = chained_ring(), []
    before, run = strengths(line), xcp.tracking.tracker.Tracker.push

    def interrupted(*args, **kwargs):
        calls.append(None)
        if len(calls) == stop:
            raise failure
        return run(*args, **kwargs)

    monkeypatch.setattr(xcp.tracking.tracker.Tracker, "push", interrupted)
    for stop in range(1, 100):
        calls.clear()
        try:
            xcp.scan(line, {"ksq2": np.linspace(0, 0.01, count), "ksq1": np.linspace(0.01, 0.02, count)})
        except failure:
            assert strengths(line) == before, stop
        else:
            break
    assert stop > 2
    line["ksq1"] = 0.01
    assert line["sq2"].k1sl == 0.02


@pytest.mark.parametrize("expression", ["sqrt(ksq1)", "ksq1 ** 0.5"])
@pytest.mark.parametrize("count", [2, 9])
def test_an_expression_that_fails_at_a_setting_is_named_and_undone(expression, count):
    line = chained_ring()
    line["ksq3"] = expression
    before = strengths(line)
    with pytest.raises(xcp.CouplingError, match="ksq1 = -0.01"):
        xcp.scan(line, {"ksq1": np.linspace(-0.01, 0.01, count)})
    assert strengths(line) == before


def test_a_setting_without_a_closed_orbit_is_a_row_and_a_warning():
    line = add(fodo(), "sext", xt.Multipole, 25.0, knl=[0, 0, 50.0])
    line["kick"] = 0.0
    add(line, "corrector", xt.Multipole, 13.0, knl=[line.vars["kick"]])
    with pytest.warns(xcp.CouplingWarning, match="no closed orbit"):
        table = xcp.scan(line, {"kick": [0.0, 1e-5, 0.5, -0.5]})
    assert table["stable"].tolist()[:2] == [True, True] and "no closed orbit" in set(table["kind"])


def test_an_aperture_that_a_knob_closes_on_the_orbit_is_noticed():
    line = fodo()
    line["jaw"] = 0.01
    add(line, "collimator", xt.LimitRect, 25.0, min_x=-1, max_x="jaw", min_y=-1, max_y=1)
    with pytest.warns(xcp.CouplingWarning, match="aperture of 'collimator'"):
        table = xcp.scan(line, {"jaw": [0.02, 0.01, 0.005, 0.001, -0.001]})
    assert table["kind"].tolist() == ["stable"] * 4 + ["no closed orbit"]


@pytest.mark.parametrize("progress", [True, False])
def test_the_full_path_shows_its_progress_on_standard_error(monkeypatch, capsys, progress):
    line = xcp.load("mobius")
    xcp.twiss(line)
    capsys.readouterr()
    monkeypatch.setattr("xcoupling.progress.STUDY_DELAY", 0.0)
    xcp.scan(line, {"twist": [1.4, 1.5, 1.6]}, progress=progress)
    output = capsys.readouterr()
    assert output.out == "" and ("scan" in output.err) == progress


def test_lines_and_scans_pickle():
    line, knobs = chained_ring(), {"ksq1": np.linspace(0, 0.01, 9)}
    table = xcp.scan(line, knobs)
    pd.testing.assert_frame_equal(xcp.scan(pickle.loads(pickle.dumps(line)), knobs), table)
    assert pickle.loads(pickle.dumps(table)).attrs == table.attrs


@pytest.mark.parametrize(
    ("knobs", "cause"),
    [
        ({"ksq5": [0]}, "did you mean 'ksq"),
        ({}, "at least one knob"),
        (["ksq"], "must map names to values"),
        ({"ksq": [0, np.nan]}, "finite"),
        ({"ksq": [0, 1], "ksq1": [0, 1, 2]}, "grid=True"),
    ],
)
def test_bad_input_names_its_cause(knobs, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.scan(fodo(), knobs)


def branches(table):
    ax = xcp.plots.closest_approach(table)
    upper, lower = (curve.get_ydata() for curve in ax.lines[:2])
    plt.close(ax.figure)
    return upper, lower


@pytest.mark.parametrize("skew", [0.003, 0.0])
def test_the_two_branches_are_unbroken_and_as_far_apart_as_xtracks_closest_tunes(skew):
    line = fodo(ksq=skew)
    table = xcp.scan(line, {"kqd": np.random.default_rng(0).permutation(np.linspace(-0.39, -0.36, 3001))})
    upper, lower = branches(table)
    assert max(np.abs(np.diff(upper)).max(), np.abs(np.diff(lower)).max()) < 2e-4
    np.testing.assert_allclose(np.transpose([lower, upper]), np.sort(table.sort_values("kqd")[["qx", "qy"]] % 1))
    assert (upper - lower).min() == pytest.approx(skew and tune_gap(line, ["kqf", "kqd"]), rel=0.02, abs=5e-5)


@pytest.mark.parametrize("centre", [0.3, 0.93, 0.02])
def test_branches_stay_unbroken_where_a_tune_crosses_an_integer_or_runs_far(centre):
    knob = np.linspace(-0.7, 0.7, 281)
    split = np.hypot(knob, 0.01) / 2 * np.where(knob < 0, -1, 1)
    upper, lower = branches(
        pd.DataFrame({"k": knob, "qx": 62 + centre + knob / 2 + split, "qy": 60 + centre + knob / 2 - split})
    )
    np.testing.assert_allclose([upper, lower], centre + knob / 2 + np.array([[1], [-1]]) * np.abs(split), atol=1e-12)


def test_the_plot_refuses_what_is_no_single_line_of_a_scan():
    line = fodo()
    for table, cause in [
        (xcp.scan(line, {"ksq": [0, 0.01], "ksq1": [0, 0.01]}, grid=True), "one line of the grid"),
        (xcp.scan(line, {"ksq": [3, 4]}), "no setting of the scan is stable"),
        (xcp.scan(line, {"ksq": [0, 0.01]})[["qx", "qy"]], "table that xcoupling.scan returns"),
        (xcp.twiss(line), "table that xcoupling.scan returns"),
    ]:
        with pytest.raises(xcp.CouplingError, match=cause):
            xcp.plots.closest_approach(table)


def test_a_knob_that_drives_nothing_is_warned_of():
    line = xcp.load("fodo")
    line["idle"] = 0.0
    with pytest.warns(xcp.CouplingWarning, match="no element depends on idle"):
        assert xcp.scan(line, {"idle": [0, 1, 2]})["qx"].nunique() == 1


def test_a_long_scan_on_the_fast_path_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("xcoupling.progress.STUDY_DELAY", 0.0)
    assert xcp.scan(fodo(), {"ksq": np.linspace(0, 0.01, 13_000)}).attrs["full_path"] == 0
    assert "batch" in capsys.readouterr().err

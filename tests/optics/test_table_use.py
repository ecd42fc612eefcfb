"""The Twiss table as targets of line.match, as a DataFrame, as a picture and as a pickle."""

import pickle

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.study_rings import SKEWS, coupled_fodo, fodo


def match(line, knobs, targets):
    line.match(vary=xt.VaryList(knobs, step=1e-7), targets=targets, verbose=False)


@pytest.mark.parametrize("delta0", [0.0, 5e-3])
def test_matching_tunes_and_both_terms_to_zero_decouples_the_ring_for_xtrack(delta0):
    line = fodo(ksq=0.004)
    tw = xcp.twiss(line, delta0)
    terms = [tw.target(f"c_{term}_{part}", 0.0, tol=1e-9) for term in ("minus", "plus") for part in ("real", "imag")]
    match(line, [*SKEWS, "kqf", "kqd"], [*terms, tw.target("qx", 2.36, tol=1e-8), tw.target("qy", tol=1e-8)])
    after = line.twiss4d(delta0=delta0)
    assert (after.qx, after.qy) == pytest.approx((2.36, tw.qy), abs=1e-7)


def test_a_column_at_an_element_and_a_function_of_the_table_are_targets():
    line = coupled_fodo()
    tw = xcp.twiss(line)
    targets = [
        tw.target("betx2", 0.3, at="qf.4", tol=1e-8),
        tw.target(lambda t: t["f1001", "qd.2"].real, 0.01, tol=1e-9),
    ]
    match(line, SKEWS, targets)
    after = line.twiss4d(coupling_edw_teng=True)
    assert (after["betx2", "qf.4"], after["f1001", "qd.2"].real) == pytest.approx((0.3, 0.01), abs=1e-6)


def test_beam_sizes_of_an_open_line_are_targets_beside_xtracks_own():
    line, start = coupled_fodo(), {"betx": 15.0, "bety": 5.0}
    table = xcp.beam_sizes(xcp.twiss(line, **start), gemitt_1=1e-6, gemitt_2=1e-7)
    targets = [table.target("tilt", 0.05, at="qf.8", tol=1e-8), line.twiss4d().target("qx", 2.38, tol=1e-8)]
    match(line, ["ksq1", "kqf"], targets)
    moments = line.twiss4d(**start).get_beam_covariance(gemitt_x=1e-6, gemitt_y=1e-7).rows["qf.8"]
    assert 0.5 * np.arctan2(2 * moments.Sigma13, moments.Sigma11 - moments.Sigma33) == pytest.approx(0.05, abs=1e-6)


def test_an_inequality_is_a_target():
    line = coupled_fodo()
    match(line, SKEWS, [xcp.twiss(line).target("c_minus", xt.LessThan(1e-3), tol=1e-7)])
    assert xcp.twiss(line).c_minus < 1.001e-3


def test_a_function_of_selected_rows_is_not_matched_over_the_whole_ring():
    with pytest.raises(xcp.CouplingError, match="select"):
        xcp.twiss(coupled_fodo()).rows["qf.2":"qf.3"].target(lambda tw: tw.betx2.max(), 0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("cminus",), "did you mean 'c_minus'"),
        (("betx1",), "give at="),
        (("qx", 0.3, "sq"), "takes no at="),
        (("betx1", 1.0, "qf.9"), "no element named"),
        (("f1001", 0.0, "sq"), "is complex"),
        (("name", 0.0, "sq"), "no real number"),
        ((lambda tw: tw.betx,), "no real number"),
    ],
)
def test_a_bad_target_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.twiss(fodo()).target(*arguments)


def test_a_pickled_table_keeps_every_number_and_leaves_its_line_behind():
    tw = xcp.beam_sizes(xcp.load("mobius"), gemitt_1=1e-9, gemitt_2=1e-10)
    for table in (tw, tw.rows["qf.*"]):
        data = pickle.dumps(table)
        copy = pickle.loads(data)
        assert b"xtrack.line" not in data and copy.to_pandas().equals(table.to_pandas())
        assert (copy.qx, copy["betx1", "qf.2"]) == (tw.qx, tw["betx1", "qf.2"])
    with pytest.raises(xcp.CouplingError, match="no line to match"):
        copy.target("qx")


def test_the_data_frame_holds_every_column_and_the_scalars():
    tw = xcp.twiss(coupled_fodo())
    frame = tw.to_pandas()
    assert list(frame.columns) == list(tw.cols.names) and frame["f1001"].dtype == complex
    assert frame.attrs["c_minus"] == tw.c_minus and not any(name.startswith("_") for name in frame.attrs)
    assert tw.to_pandas(index="name").loc["qd.2", "bety1"] == tw["bety1", "qd.2"]
    assert f"qx = {tw.qx:.7g}" in repr(tw)


@pytest.mark.parametrize("form", ["csv", "json", "tfs"])
def test_xtracks_own_writers_take_the_table(tmp_path, form):
    table, path = xcp.twiss(xcp.load("elena")), tmp_path / f"table.{form}"
    getattr(table, f"to_{form}")(str(path))
    if form == "json":  # xtrack's plain Table cannot read its own complex columns
        table.to_json(str(path), exclude=["f1001", "f1010"])
    np.testing.assert_allclose(getattr(xt.Table, f"from_{form}")(str(path))["betx2"], table.betx2, rtol=1e-6)


def test_w_is_selected_by_name_as_in_xtrack():
    line = xcp.load("elena")
    table, reference = xcp.twiss(line), line.twiss4d()
    np.testing.assert_allclose(table["W_matrix", "sq1"], reference["W_matrix", "sq1"][:4, :4], atol=1e-6)
    np.testing.assert_allclose(table["W_matrix"], reference["W_matrix"][:, :4, :4], atol=1e-6)

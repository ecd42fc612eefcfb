"""The pictures of a table show the true optics, read back from the axes."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.ring_parts import as_line, cells
from support.study_rings import coupled_fodo
from xcoupling import cli


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def cut_elena():
    line = xcp.load("elena")
    line.slice_thick_elements([xt.Strategy(xt.Uniform(100, mode="thick"))], with_progress=False)
    return line.twiss4d(chrom=False)


def drawn(ax):
    """Each curve of the whole figure by its label, with its axes."""
    return {line.get_label(): line for one in ax.figure.axes for line in one.lines}


def assert_curve(line, table, column, tolerance=1e-3):
    s, values = line.get_xydata().T
    seen = (table.s >= s[0]) & (table.s <= s[-1])
    expected = np.abs(table[column]) if np.iscomplexobj(table[column]) else table[column]
    assert_allclose(np.interp(table.s[seen], s, values), expected[seen], atol=tolerance * np.abs(expected).max())


def test_the_default_plot_has_the_lattice_the_optics_and_the_coupling_on_its_own_scale(cut_elena):
    ax = xcp.twiss(xcp.load("elena")).plot()
    curves = drawn(ax)
    for name in ("betx1", "bety2", "dx", "dy", "betx2", "bety1"):
        assert_curve(curves[name], cut_elena, name, 2e-3)
    heights = [one.get_position().y0 for one in (ax.lattice, *(curves[n].axes for n in ("betx1", "dx", "betx2")))]
    assert heights == sorted(heights, reverse=True) and curves["betx1"].axes is ax
    assert curves["betx2"].axes.get_ylim()[1] < 1 and curves["|f1001|"].axes is not curves["betx2"].axes
    boxes = {kind.get_label(): len(kind.get_paths()) for kind in ax.lattice.collections}
    assert boxes == {"bend": 6, "sextupole": 4, "focusing": 8, "defocusing": 4, "coupling": 5}


def test_a_table_is_drawn_as_its_line_was_also_in_part_and_in_reverse(cut_elena):
    line = xcp.load("elena")
    table = xcp.twiss(line)
    line["kq1"] = 2.0
    assert_curve(drawn(table.rows["q3.2":"comp1"].plot("betx"))["betx"], cut_elena, "betx")
    assert_curve(drawn(table.cols["s betx2 at_element"].plot("betx2"))["betx2"], cut_elena, "betx2", 5e-3)
    assert_curve(drawn(table.reverse().plot("dx"))["dx"], cut_elena.reverse(), "dx")


def test_rows_that_are_picked_out_changed_or_without_a_line_are_drawn_as_they_are():
    table = xcp.twiss(xcp.load("elena"))
    for plain in (table.rows["q.*"], pickle.loads(pickle.dumps(table))):
        assert_allclose(drawn(plain.plot("betx"))["betx"].get_xydata().T, [plain.s, plain.betx])
    table["betx"] = table.betx**2
    assert drawn(table.plot("betx"))["betx"].get_ydata().max() == table.betx.max()


def test_beam_sizes_draw_the_sizes_and_the_tilt(cut_elena):
    curves = drawn(xcp.beam_sizes(xcp.load("elena"), gemitt_1=4e-6, gemitt_2=1e-7).plot())
    moments = cut_elena.get_beam_covariance(gemitt_x=4e-6, gemitt_y=1e-7)
    moments["tilt"] = 0.5 * np.arctan2(2 * moments.Sigma13, moments.Sigma11 - moments.Sigma33)
    for name in ("sigma_x", "sigma_y", "tilt"):
        assert_curve(curves[name], moments, name, 1e-2)
    assert curves["tilt"].axes.get_ylabel() == "tilt [rad]"


@pytest.mark.parametrize("own_axes", [False, True])
def test_columns_of_different_units_never_share_an_axis(own_axes):
    given = plt.subplots()[1] if own_axes else None
    ax = xcp.twiss(coupled_fodo()).plot(
        ["f1001", "gamx1", "r21_edw_teng", "x_share", "betx", "mux", "betx*bety"], given
    )
    labels = sorted(one.get_ylabel() for one in ax.figure.axes if one.get_ylabel())
    assert labels == ["betx [m]", "betx*bety", "gamx1, r21_edw_teng [1/m]", "mux [turns]", "|f1001|, x_share [1]"]
    assert not own_axes or ax is given


def test_given_axes_get_the_four_betas_with_their_own_dashes():
    ax = plt.subplots()[1]
    assert xcp.twiss(coupled_fodo()).plot(ax=ax) is ax and ax.figure.axes == [ax]
    assert len({curve.get_linestyle() for curve in ax.lines}) == 4 and ax.get_xlabel() == "s [m]"


def test_xtracks_arguments_and_handles_work(tmp_path):
    table = xcp.twiss(coupled_fodo())
    plot = table.plot("betx bety", "dx dy", labels="qf.*", clist="k r", figsize=(5, 3), grid=False, hover=True)
    assert [line.get_label() for line in plot.right.lines] == ["dx", "dy"] and plot.left.lines[1].get_color() == "r"
    assert [label.get_text() for label in plot.get_xticklabels()] == [f"qf.{k}" for k in range(1, 9)]
    plot.xlim(10, 20).ylim(left_hi=30, right_lo=-1).set_s_label("qd.2").move_legend(0.5, 1).savefig(tmp_path / "a.png")
    assert (plot.lattice.get_xlim(), plot.get_ylim()[1], plot.right.get_ylim()[0]) == ((10, 20), 30, -1)
    assert plot.format_coord(12.5, 0).startswith("qf.2") and (tmp_path / "a.png").exists()
    other = table.plot(yl="x_share", x="mux", mask=slice("qf.2", "qf.4"), figlabel="mine")
    assert other.lattice is None and other.get_xlim()[0] == table["mux", "qf.2"] and other.figure.get_label() == "mine"
    assert not table.plot(lattice_only=True).lines and table.plot(columns="betx", lattice=False).lattice is None


@pytest.mark.parametrize(
    ("columns", "cause"),
    [("betx3", "did you mean"), ("", "at least one"), ("qx", "no numeric"), ("dmux", "chrom=True")],
)
def test_a_bad_column_names_its_cause(columns, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.twiss(coupled_fodo()).plot(columns)


def test_a_large_ring_is_a_smooth_band_until_it_is_zoomed_in():
    cell = as_line(cells(0.8, -0.72, 1))
    cell.slice_thick_elements([xt.Strategy(xt.Uniform(10, mode="thick"))], with_progress=False)
    beta = cell.twiss4d().betx
    ax = xcp.twiss(as_line(cells(0.8, -0.72, 401), repeat_names=True)).plot("betx")
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert not ax.lines[0].get_visible()
    assert_allclose(outline, np.where(outline > beta.mean(), beta.max(), beta.min()), rtol=2e-3)
    ax.set_xlim(0, 60)
    assert ax.lines[0].get_visible() and not ax.collections


def test_the_command_prints_the_true_extremes_and_the_chromaticity(cut_elena, capsys):
    assert cli.main(["twiss", "elena"]) == 0
    printed = {row[:13].strip(): row[13:].split() for row in capsys.readouterr().out.splitlines()}
    for label in ("betx1", "bety2", "betx2", "|dx|", "|dy|"):
        values = np.abs(cut_elena[label.strip("|")])
        assert float(printed[f"max {label}"][0]) == pytest.approx(values.max(), rel=3e-4), label
    assert float(printed["max betx1"][5]) == pytest.approx(cut_elena.s[cut_elena.betx.argmax()], abs=0.01)
    assert float(printed["chromaticity"][2]) == pytest.approx(xcp.load("elena").twiss4d().dqx, abs=1e-4)


def test_strengths_are_steps_over_their_elements():
    table = xcp.twiss(xcp.load("elena"), strengths=True)
    (line,) = table.plot("k1l").lines
    assert line.get_drawstyle() == "steps-post"
    assert set(line.get_ydata()) == set(table.k1l)


def test_a_beam_that_is_not_flat_shows_its_correlation_and_a_tilt_has_gaps_where_it_wraps():
    beam = xcp.beam_sizes(xcp.twiss(xcp.load("elena")), gemitt_1=1e-6, gemitt_2=1e-6)
    assert "correlation" in beam.plot().figure.axes[-1].get_ylabel()
    assert np.nanmax(np.abs(np.diff(beam.plot("tilt").lines[0].get_ydata()))) <= np.pi / 2

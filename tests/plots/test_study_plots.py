"""The pictures of scans, sources, diagrams and tracked turns."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.paper_rings import tracked_matrix
from support.study_rings import coupled_fodo, fodo
from xcoupling import cli


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def growth(**knobs):
    return np.log(np.abs(np.linalg.eigvals(tracked_matrix(fodo(**knobs), step=1e-7))).max())


def test_a_scan_lists_and_shades_the_settings_at_which_tracking_grows():
    values = np.linspace(0.50, 0.44, 241)
    table = xcp.scan(fodo(ksq=0.05), {"kqf": values})
    ((kind, first, last, count, rate),) = xcp.stop_bands(table).to_numpy()
    step = values[0] - values[1]
    assert kind == "half-integer stop band" and count == round((last - first) / step) + 1
    assert [growth(ksq=0.05, kqf=k) > 1e-4 for k in (first - step, first, last, last + step)] == [
        False,
        True,
        True,
        False,
    ]
    assert rate == pytest.approx(growth(ksq=0.05, kqf=(first + last) / 2), rel=0.05)
    (shade,) = xcp.plots.scan(table).patches
    assert_allclose(shade.get_bbox().intervalx, [first - step / 2, last + step / 2])
    assert shade.get_label().startswith(kind) and xcp.stop_bands(table[:5]).empty


def test_a_grid_of_two_knobs_is_a_map():
    grid = {"ksq2": 0.0, "kqf": np.linspace(0.44, 0.47, 31), "ksq": [0.01, 0.03, 0.05]}
    ax = xcp.plots.scan(xcp.scan(fodo(), grid, grid=True), column="qy")
    rates, tunes = (mesh.get_array() for mesh in ax.collections)
    assert (ax.get_xlabel(), ax.get_ylabel(), rates.shape) == ("kqf", "ksq", (3, 31))
    assert rates[2, 13] == pytest.approx(growth(ksq=0.05, kqf=0.453), rel=1e-4) and tunes.mask[2, 13]
    assert tunes[0, 0] == pytest.approx(fodo(ksq=0.01, kqf=0.44).twiss4d().qy)
    with pytest.raises(xcp.CouplingError, match="grid of two knobs"):
        xcp.plots.scan(xcp.scan(fodo(), grid | {"ksq2": [0.0, 0.01]}, grid=True))


@pytest.mark.parametrize(("term", "sign"), [("difference", -1), ("sum", 1)])
def test_the_sources_add_up_step_by_step(term, sign):
    line, bare = fodo(ksq1=1e-5, ksq3=-2e-5), fodo().twiss4d()
    ax = xcp.plots.sources(xcp.sources(line), term=term)
    s, modulus = ax.lines[3].get_xydata().T
    first = 1e-5 * np.sqrt(bare["betx", "sq1"] * bare["bety", "sq1"]) / (2 * np.pi)
    assert_allclose(s, [0, bare["s", "sq1"], bare["s", "sq3"], 96])
    assert_allclose(modulus[[0, 1, 3]], [0, first, xcp.twiss(line)["c_plus" if sign > 0 else "c_minus"]], rtol=1e-3)
    assert [text.get_text().strip() for text in ax.texts] == ["sq1", "sq3"]


def test_a_lattices_diagram_shows_the_difference_resonance():
    ax = xcp.stability_diagram(xcp.load("elena"), half_width=0.2, points=5).plot()
    (resonance,) = (line for line in ax.lines if line.get_label() == "difference resonance")
    assert_allclose(resonance.get_xdata() - np.array(resonance.get_ydata()), 1)


@pytest.mark.parametrize("tracked", [False, True])
def test_turns_in_a_real_line_fill_bands_and_in_normal_coordinates_are_circles(tracked):
    line = coupled_fodo()
    line.track(line.build_particles(x=1e-5, y=2e-5), num_turns=200, turn_by_turn_monitor=True)
    record, reference = line.record_last_track, line.twiss4d()
    axes = xcp.plots.tracking(line, record if tracked else [1e-5, 0, 2e-5, 0], turns=199)
    radii = [[np.hypot(*ax.lines[0].get_xydata().T) for ax in row[:2]] for row in axes]
    start = np.linalg.solve(reference.W_matrix[0, :4, :4], [1e-5, 0, 2e-5, 0])
    assert_allclose(axes[0, 0].lines[0].get_xdata() * np.sqrt(reference.betx_edw_teng[0]), record.x[0], atol=1e-11)
    assert_allclose(np.transpose(radii[1]) / np.hypot(start[::2], start[1::2]), 1, rtol=1e-4)
    assert np.ptp(radii[0][0]) > 0.1 * radii[0][0].mean()


def test_the_commands_list_stop_bands_and_draw_maps_and_sources(tmp_path, capsys):
    scan = ["scan", "fodo", "--knob", "kqf=0.44:0.47:61"]
    assert cli.main([*scan, "--set", "ksq=0.05"]) == 0
    assert "half-integer stop band: kqf = 0.45" in capsys.readouterr().out
    assert cli.main([*scan, "--knob", "ksq=0:0.05:5", "--grid", "-o", str(tmp_path / "map.png")]) == 0
    assert cli.main(["sources", "elena", "--add-slices", "-o", str(tmp_path / "sources.png")]) == 0
    assert cli.main(["twiss", "elena", "--step", "0.1", "-o", str(tmp_path / "fine.tfs")]) == 0
    assert (
        np.diff(xcp.read_table(tmp_path / "fine.tfs").s).max() < 0.1 + 1e-9 and len(list(tmp_path.glob("*.png"))) == 2
    )


def test_a_scan_across_stop_bands_draws_fractional_tunes_and_marks_the_avoided_crossing():
    upper, lower, gap = xcp.plots.closest_approach(xcp.scan(fodo(ksq=0.03), {"kqf": np.linspace(0.4, 0.56, 301)})).lines
    theirs = fodo(ksq=0.03, kqf=0.42).twiss4d()
    drawn = [np.interp(0.42, *line.get_data()) for line in (upper, lower)]
    assert_allclose(drawn, [theirs.qx % 1, theirs.qy % 1], atol=1e-3)
    assert gap.get_xdata()[0] == pytest.approx(0.418, abs=1e-3)

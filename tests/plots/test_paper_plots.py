"""What the paper's figures show, read back from the axes and from the rendered pixels."""

import io
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xcoupling as xcp
from xcoupling import plots
from xcoupling.plots.growth_map import draw_growth_map

START = [0.3, 0.8, -0.3, 0.5]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grey_at(ax, *points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] @ [0.299, 0.587, 0.114] / 255
    return [pixels[int(row), int(column)] for column, row in ax.transData.transform(points)]


def test_stable_is_white_and_faster_growth_is_darker_in_grey():
    ax = draw_growth_map([0, 1, 2], [0, 1], [[0, 1e-9, 0.1], [0.2, 0, 0]])
    stable, slowest, faster, fastest = grey_at(ax, (0.2, 0.2), (1, 0.2), (1.8, 0.2), (0.2, 0.8))
    assert stable == pytest.approx(1) and 0.9 > slowest > faster > fastest
    assert len(ax.figure.axes) == 2


def test_unknown_growth_is_not_drawn_as_stable():
    ax = draw_growth_map([0, 1], [0, 1], [[0, np.nan], [0, 0]])
    across = np.linspace(0.1, 0.4, 50)
    assert min(grey_at(ax, *((x, 0.25) for x in across))) == pytest.approx(1)
    assert min(grey_at(ax, *((x + 0.5, 0.25) for x in across))) < 0.9


def test_the_diagram_shades_the_sum_resonance_and_not_the_difference_resonance():
    ax = plots.stability_diagram(0.75, qx_range=(0, 0.5), qy_range=(0, 1), points=100)
    on_sum, on_difference = grey_at(ax, (0.3, 0.7), (0.25, 0.25))
    assert on_sum < 0.5 and on_difference == pytest.approx(1)


def test_tracking_draws_ellipses_in_the_normal_coordinates():
    axes = plots.tracking(xcp.PointCouplingMap(0.75, 0.53, 0.25), START, turns=200)
    u, p = axes[1, 1].lines[0].get_data()
    beta, alpha = 1.0953492088058898, 0.01737089771870398
    assert_allclose((u**2 + (alpha * u + beta * p) ** 2) / beta, 0.22445395369113577, atol=1e-12)
    assert axes[0, 2].lines[0].get_xydata()[0].tolist() == [0.3, -0.3]


def test_the_growth_figure_puts_the_exact_curve_beside_the_rule():
    rule, exact = plots.sum_resonance_growth(0.3, max_coupling=0.75).lines
    assert_allclose([rule.get_ydata()[-1], exact.get_ydata()[-1]], [0.375, 0.36448572233943716], atol=1e-12)


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plots.stability_diagram(0.0, ax, points=20),
        lambda ax: plots.stability_diagram(0.01, ax, qx_range=(0.2, 0.3), qy_range=(0.2, 0.3), points=20),
        lambda ax: plots.boundary_tiling(0.1**0.5, ax),
        lambda ax: plots.sum_resonance_growth(ax=ax),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_plot_uses_the_given_axes_and_labels_them_with_units(draw):
    figure, ax = plt.subplots()
    assert draw(ax) is ax and plt.get_fignums() == [figure.number]
    assert "[" in ax.get_xlabel() and "[" in ax.get_ylabel()
    figure.savefig(io.BytesIO(), format="png")


def test_importing_the_plots_does_not_start_pyplot():
    code = "import sys, xcoupling.plots; sys.exit('matplotlib.pyplot' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plots.tracking(xcp.PointCouplingMap(0.3, 0.7, 0.1), START), "unstable"),
        (lambda: plots.tracking(xcp.PointCouplingMap([0.3, 0.2], 0.6, 0.1), START), "one PointCouplingMap"),
        (lambda: plots.stability_diagram(np.nan), "finite"),
        (lambda: draw_growth_map([0, 1, 2], [0, 1], np.zeros((3, 2))), "must have shape"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why_and_opens_nothing(call, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        call()
    assert not plt.get_fignums()

"""Rings at the limits of what probe particles can measure."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.paper_rings import tracked_matrix


def cells(count, kf, extra=()):
    """Thin-lens cells with exact bends, whose rounding errors an unstable ring amplifies, and sextupoles."""
    env = xt.Environment()
    env["kf"] = kf
    env.new("qf", xt.Multipole, knl=[0, "kf", 3.0])
    env.new("qd", xt.Multipole, knl=[0, -0.23, -3.0])
    env.new("b", xt.Bend, length=5.0, angle=0.03, model="bend-kick-bend")
    env.new("kick", xt.Multipole, knl=[1e-6])
    env.new("lens", xt.Multipole, knl=[0, 40.0])
    env.new("undo", xt.Multipole, knl=[0, -40.0])
    line = env.new_line(components=[*extra, *["qf", "b", "qd", "b"] * count])
    line.particle_ref = xt.Particles(p0c=1e9)
    return line


@pytest.mark.parametrize(
    ("count", "kind"), [(5, "half-integer"), (41, "half-integer"), (60, "integer"), (300, "integer")]
)
def test_a_violently_unstable_ring_grows_as_its_cells_do(count, kind):
    per_cell = np.log(np.abs(np.linalg.eigvals(tracked_matrix(cells(1, 0.5), step=1e-6))).max())
    with pytest.raises(xcp.UnstableError, match=f"the {kind} stop band") as caught:
        xcp.twiss(cells(count, 0.5, extra=["kick"]))
    assert_allclose(caught.value.verdict.growth_rate, count * per_cell, rtol=1e-5)
    if count < 100:
        assert caught.value.tunes[0] == count / 2


def test_violently_unstable_settings_are_rows_of_a_scan():
    rows = xcp.scan(cells(300, 0.25), {"kf": [0.25, 0.45, 0.5, 0.55]})
    assert rows["kind"].tolist() == ["stable", *["integer stop band"] * 3]
    assert rows["growth_rate"].is_monotonic_increasing


def test_the_optics_keep_their_digits_from_a_start_with_a_huge_alpha():
    linear = cells(1, 0.25)
    linear["qf"].knl[2] = linear["qd"].knl[2] = 0  # on the axis, sextupoles only disturb xtrack's differences
    cell = linear.twiss4d()
    table = xcp.twiss(cells(21, 0.25, extra=["lens", "undo"]), start="undo")
    assert abs(table.alfx[0]) > 500
    assert_allclose([table.qx, table.qy], [21 * cell.qx, 21 * cell.qy], atol=2e-8, rtol=0)
    assert_allclose(table.betx1[1:-2:4], cell.betx[0], rtol=2e-8)


def test_two_threads_give_the_same_bits_as_one(monkeypatch):
    line = cells(300, 0.25, extra=["kick"])
    shared = xcp.twiss(line, 1e-4).to_pandas()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert shared.equals(xcp.twiss(line, 1e-4).to_pandas())

"""Initial conditions hold where they belong, in every form that people give them."""

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.ring_parts import as_line, cells, drift, quad, thin
from support.study_rings import add, coupled_fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

COLUMNS = ("x", "py", "betx1", "betx2", "bety1", "alfy2", "dx", "dpy", "mux", "muy")


def bent_ring():
    """Coupled, with an orbit through a sextupole, and with an element that xtrack cannot track backwards."""
    line = coupled_fodo()
    add(line, "kick", xt.Multipole, 13.2, knl=[3e-4, 0, 4.0], ksl=[2e-4])
    line.insert("wire", xt.Wire(L_phy=1.0, L_int=1.0, current=30.0, xma=0.03), at=25.2)
    return add(line, "screen", xt.Marker, 49.5)


def assert_rows_of(ring, table, columns=COLUMNS):
    rows = [list(ring.name).index(name) for name in table.name[:-1]]
    for name in columns:
        assert_allclose(table[name][:-1], ring[name][rows], rtol=0, atol=2e-6 * np.abs(ring[name]).max(), err_msg=name)


@pytest.mark.parametrize("form", ["TwissInit", "xtrack's row", "our row", "table"])
@pytest.mark.parametrize(("place", "end"), [("screen", "screen"), ("qd.3", "qd.3"), ("qd.3", "qf.7"), ("qf.8", None)])
def test_an_init_at_the_end_or_inside_repeats_the_ring_on_both_sides(form, place, end):
    line = bent_ring()
    ring = line.twiss4d(delta0=1e-3)
    given = {
        "TwissInit": {"init": ring.get_twiss_init(place)},
        "xtrack's row": {"init": ring.rows[place]},
        "our row": {"init": xcp.twiss(line, 1e-3).rows[place]},
        "table": {"init": ring, "init_at": place},
    }[form]
    table = xcp.twiss(line, start="qf.1", end=end, **given)
    assert table.name[0] == "qf.1" and table.delta0 == pytest.approx(1e-3)
    assert_rows_of(ring, table, [*COLUMNS, "s"])


def test_an_init_is_carried_backwards_across_the_end_of_the_ring():
    line = bent_ring()
    ring = line.twiss4d()
    table = xcp.twiss(line, start="qd.6", end="screen", init=ring.get_twiss_init("qf.3"))
    assert_rows_of(ring, table, COLUMNS[:-2])
    assert table["mux", "qd.6"] == pytest.approx(ring["mux", "qd.6"] - ring.qx)


@pytest.mark.parametrize("init_at", ["screen", xt.END])
def test_values_at_the_end_are_carried_backwards_as_xtrack_carries_them(init_at):
    line = add(coupled_fodo(), "screen", xt.Marker, 49.5)
    given = {"start": "qf.2", "end": "screen", "betx": 9.0, "bety": 4.0, "alfy": 0.3, "x": 1e-3, "dx": 0.7, "mux": 2.0}
    assert_rows_of(line.twiss4d(init_at=init_at, **given), xcp.twiss(line, init_at=init_at, **given))


def test_a_large_orbit_is_carried_backwards_through_strong_sextupoles():
    line = as_line(cells(0.8, -0.72) * 4)
    for name in line.element_names[::4]:
        line[name].knl[2] = 9.0
    given = {"betx": 8.0, "bety": 5.0, "x": 7e-3, "y": 3e-3}
    forward = line.twiss4d(step_W_sigma=1e-5, **given)
    assert_rows_of(forward, xcp.twiss(line, init=forward.rows[-1], init_at=xt.END), COLUMNS[:6])


def test_an_end_point_is_told_from_that_of_the_line_before_by_its_position():
    line = bent_ring()
    ring = xcp.twiss(line)
    first = xcp.twiss(line, end="qd.3", init=ring)
    following = line.element_names[len(first) - 1]
    assert_rows_of(ring, xcp.twiss(line, start=following, end=xt.END, init=first.rows[-1]))
    assert_rows_of(ring, xcp.twiss(line, start="qf.2", end="qd.3", init=first.rows[-1]))
    with pytest.warns(xcp.CouplingWarning, match="second pass"):
        assert xcp.twiss(line, init=ring.rows[-1]).mux[0] == pytest.approx(ring.qx)
    assert xcp.twiss(as_line([drift(2)]), init=first.rows[-1]).betx[0] == pytest.approx(first.betx[-1])


@pytest.mark.parametrize("start", ["qf.7", xt.START])
def test_an_init_that_is_moved_to_the_start_is_not_moved_in_silence(start):
    line = bent_ring()
    row = line.twiss4d().rows["screen"]
    with pytest.warns(xcp.CouplingWarning, match="init belongs to 'screen'"):
        assert xcp.twiss(line, start=start, init=row).betx[0] == pytest.approx(row.betx[0])
    assert xcp.twiss(line, start=start, init=row, init_at=xt.START).betx[0] == pytest.approx(row.betx[0])


@pytest.mark.parametrize("place", [None, "screen"])
def test_a_twiss_init_of_typed_values_is_taken_as_xtrack_takes_it_and_left_unfinished(place):
    line = add(coupled_fodo(), "screen", xt.Marker, 49.5)
    init = xt.TwissInit(
        betx=9.0, bety=4.0, alfx=-0.5, y=1e-3, delta=2e-3, dx=0.7, dpy=0.01, muy=0.4, element_name=place
    )
    table = xcp.twiss(line, start="qf.2", end="qf.7", init=init)
    assert init.W_matrix is None and init.element_name == place
    assert_rows_of(line.twiss4d(start="qf.2", end="qf.7", init=init), table)


@pytest.mark.parametrize("r", [(0.1, 0.4, -0.03, 0.2), (0.3, -2.0, -0.2, 0.1)], ids=["positive", "negative"])
def test_coupled_values_mean_what_they_mean_to_madx(r):
    given = {"betx": 6.0, "alfx": 0.7, "bety": 3.0, "alfy": -0.4} | dict(
        zip(("r11", "r12", "r21", "r22"), r, strict=True)
    )
    with Madx(stdout=False) as madx:
        madx.input("d: drift, l=2; q: quadrupole, l=0.5, k1=0.4, tilt=0.1; it: line=(d, q, d); beam; use, sequence=it;")
        theirs = madx.twiss(ripken=True, **given).dframe()
    ours = xcp.twiss(as_line([drift(2), quad(0.5, 0.4, 0.1), drift(2)]), **given)
    names = {"betx1": "beta11", "betx2": "beta12", "bety1": "beta21", "alfy2": "alfa22", "mux": "mux", "muy": "muy"}
    for name, column in (names | {f"{name}_edw_teng": name for name in given}).items():
        assert_allclose(ours[name], theirs[column][:-1], rtol=1e-8, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    "form", [dict, lambda x: xt.Particles(x=x), lambda x: [x, 0, 0, 0]], ids=["dict", "particle", "list"]
)
def test_a_guess_finds_the_closed_orbit_in_an_island(form):
    tune, k3l = 0.02, -4e4  # the octupole cancels the focusing a little off the axis, where it then adds its own
    line = xt.Line([xt.Multipole(knl=[0, -0.08, 0, -k3l]), xt.LineSegmentMap(qx=tune, qy=0.27, betx=5, bety=5)])
    line.particle_ref = xt.Particles(p0c=1e9)
    expected = line.twiss4d(co_guess={"x": 3e-3})
    table = xcp.twiss(line, co_guess=form(x=3e-3))
    assert expected.x[0] > 1e-3
    assert_allclose([table.x[0], table.qx, table.betx[0]], [expected.x[0], expected.qx, expected.betx[0]], rtol=1e-5)
    assert_allclose(xcp.one_turn_matrix(line, co_guess=form(x=3e-3)), expected.R_matrix[:4, :4], atol=1e-5)
    with pytest.raises(xcp.UnstableError):
        xcp.twiss(line)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"betx": 1.0, "bety": 1.0, "r11": 2.0, "r22": -1.0}, "must be above -1"),
        ({"init": np.eye(4), "r12": 0.1}, "cannot be given too"),
        ({"betx": 1.0, "bety": 1.0, "start": "kick2", "init_at": "drift0"}, "not between start and end"),
        ({"betx": 1.0, "bety": 1.0, "co_guess": {"x": 0.0}}, "co_guess is for a ring"),
        ({"betx": 1.0, "bety": 1.0, "delta": 1e-3, "delta0": 2e-3}, "give one of them"),
        ({"init": xt.TwissInit(W_matrix=np.zeros((6, 6)))}, "longitudinal mode"),
        ({"init": xt.TwissInit(W_matrix=np.diag([1, -1, 1, 1, 1, 1]))}, "no two transverse modes"),
        ({"init_at": "drift0"}, "give init"),
        ({"co_guess": {"xp": 0.0}}, "no coordinate of co_guess named 'xp'"),
        ({"co_guess": [0.0, 0.0]}, "four numbers"),
        ({"method": "6d"}, "ring are 4D"),
        ({"method": "5d"}, "'4d' or '6d'"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.twiss(as_line([drift(1), drift(1), thin(0.3), drift(1)]), **arguments)


@pytest.mark.parametrize(("start", "end"), [("qf.2", "screen"), ("qf.7", "qd.2")], ids=["plain", "across the end"])
def test_the_end_of_a_range_is_found_in_the_rings_table_and_in_its_own(start, end):
    line = bent_ring()
    ring = line.twiss4d()
    own = xcp.twiss(line, start=start, end=end, init=ring)
    for given in ({"init": ring, "init_at": xt.END}, {"init": own, "init_at": xt.END}, {"init": own.rows[-1]}):
        assert_rows_of(ring, xcp.twiss(line, start=start, end=end, **given), COLUMNS[:-2])


def test_positions_follow_a_length_that_a_knob_has_changed():
    def linac(length):
        rf = xt.Cavity(voltage=2e6, frequency=1.3e9, phase=1.0, absolute_time=True)
        parts = {"d": xt.Drift(length=length), "m": xt.Marker(), "rf": rf, "q": xt.Quadrupole(length=1.0, k1=0.5)}
        return xt.Line(parts, particle_ref=xt.Particles("electron", p0c=1e7))

    line, given = linac(1.0), {"start": "m", "end": "q", "betx": 2.0, "bety": 2.0}
    xcp.twiss(line, **given)
    line["d"].length = 1.1
    table = xcp.twiss(line, **given)
    assert_rows_of(linac(1.1).twiss(**given), table, ["s", "delta", "betx1"])
    assert xcp.twiss(line, start="m", end="q", init=table.rows[-1]).betx[0] == pytest.approx(2.0)


def test_a_misspelt_place_does_not_pass_unnoticed():
    line = bent_ring()
    with pytest.warns(xcp.CouplingWarning, match="did you mean 'screen'"):
        xcp.twiss(line, init=xt.TwissInit(betx=1.0, bety=1.0, element_name="sceen"))
    with pytest.raises(xcp.CouplingError, match="no rows"):
        xcp.twiss(line, init=xcp.twiss(line).rows["sceen"])

"""The stability diagram of a real lattice."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import fsolve

import xcoupling as xcp
from support.matrices import kick, rotations
from support.ring_parts import as_line, segment, thin
from support.study_rings import fodo, roll_quadrupoles


def nearest_unstable(point, coupling):
    """Distance and kind of the closest unstable map, by eigenvalues on ever finer squares."""
    centre, reach = np.array(point), 0.3
    for _ in range(5):
        qx, qy = np.meshgrid(*(c + reach * np.linspace(-1, 1, 401) for c in centre))
        distances = np.where(
            xcp.PointCouplingMap(qx, qy, coupling).stable, np.inf, np.hypot(qx - point[0], qy - point[1])
        )
        centre, reach = np.array([qx.flat[distances.argmin()], qy.flat[distances.argmin()]]), reach / 5
    inside = centre + 1e-4 * (centre - point) / distances.min()
    fastest = max(np.linalg.eigvals(rotations(*inside) @ kick(k1sl=-coupling)), key=abs)
    kind = "sum resonance" if fastest.imag else "integer stop band" if fastest.real > 0 else "half-integer stop band"
    return distances.min(), kind


def skew_at(tunes, coupling):
    ring = segment(*tunes)
    return as_line([thin(k1sl=-coupling / np.sqrt(ring.values[2] * ring.values[4])), ring])


@pytest.mark.parametrize("delta0", [0.0, 5e-3])
@pytest.mark.parametrize("skew", ["sq", "sq2", "sq4"])
def test_one_skew_anywhere_gives_the_papers_diagram(skew, delta0):
    line = fodo()
    bare = line.twiss4d(delta0=delta0)
    line[skew].shift_x = bare["x", skew]
    line[f"k{skew}"] = -0.75 / np.sqrt(bare["betx", skew] * bare["bety", skew])
    diagram = xcp.stability_diagram(line, points=60, delta0=delta0)
    assert diagram.working_point == pytest.approx((bare.qx, bare.qy), abs=1e-7)
    paper = xcp.PointCouplingMap(diagram.qx, diagram.qy[:, None], 0.75)
    np.testing.assert_allclose(diagram.growth_rate, paper.growth_rate, atol=1e-5)


@pytest.mark.parametrize(
    ("tunes", "coupling"),
    [((2.3, 1.62), 0.2), ((2.38, 1.29), 0.75), ((3.1, 1.2), 0.5), ((0.9, 4.65), 0.4), ((2.31, 1.31), 0.3)],
)
def test_the_distance_and_kind_are_those_of_the_closest_unstable_point(tunes, coupling):
    diagram, (distance, kind) = (
        xcp.stability_diagram(skew_at(tunes, coupling), points=2),
        nearest_unstable(tunes, coupling),
    )
    assert diagram.distance == pytest.approx(distance, abs=2e-5)
    assert diagram.nearest_kind == kind and kind in repr(diagram)
    assert np.hypot(*np.subtract(diagram.nearest, tunes)) == pytest.approx(diagram.distance)


@pytest.mark.parametrize("coupling", [1e-3, 1e-7])
@pytest.mark.parametrize(
    ("tunes", "distance", "kind"),
    [
        ((2.3, 1.68), 0.02 / np.sqrt(2), "sum resonance"),
        ((2.97, 1.3), 0.03, "integer stop band"),
        ((2.2, 1.501), 0.001, "half-integer stop band"),
        ((2.002, 1.001), 0.001, "integer stop band"),
    ],
)
def test_a_band_far_thinner_than_the_grid_is_found(tunes, distance, kind, coupling):
    diagram = xcp.stability_diagram(skew_at(tunes, coupling), points=2)
    assert (diagram.distance, diagram.nearest_kind) == (pytest.approx(distance, abs=coupling / 4 + 1e-6), kind)


def test_inside_a_stop_band_the_distance_is_zero_and_the_centre_holds_the_growth():
    diagram = xcp.stability_diagram(skew_at((2.3, 1.7), 0.75), points=3)
    assert (diagram.distance, diagram.nearest_kind) == (0, "sum resonance")
    assert diagram.growth_rate[1, 1] == pytest.approx(0.36448572233943716, abs=1e-8)


def test_many_sources_grow_as_they_do_when_quadrupoles_really_move_the_tunes():
    line, bare = roll_quadrupoles(fodo(ksq1=0.01, ksq3=-0.004), 0.01, 4), fodo()

    def move_to(*tunes):
        """The growth once the quadrupoles have moved the ring without errors to these tunes."""

        def miss(strengths):
            for ring in (line, bare):
                ring.vars.update(kqf=strengths[0], kqd=strengths[1])
            tw = xcp.twiss(bare)
            return np.array([tw.qx, tw.qy]) + detuning - tunes

        fsolve(miss, [0.43, -0.4], epsfcn=1e-10, xtol=1e-6)
        return np.log(np.abs(np.linalg.eigvals(xcp.one_turn_matrix(line))).max())

    detuning = 0.0
    move_to(2.35, 1.61)
    diagram = xcp.stability_diagram(line, half_width=0.04, points=9)
    detuning = np.subtract(diagram.working_point, (2.35, 1.61))  # a rolled quadrupole focuses a little less
    assert np.abs(detuning).max() < 1e-3
    assert diagram.growth_rate.max() > 0.02
    for ix, iy in [(6, 6), (8, 4), (4, 8), (4, 4), (8, 8)]:
        assert diagram.growth_rate[iy, ix] == pytest.approx(move_to(diagram.qx[ix], diagram.qy[iy]), rel=0.1, abs=1e-8)
    way = np.subtract(diagram.nearest, diagram.working_point)
    assert move_to(*diagram.working_point + 0.95 * way) < 1e-8 < move_to(*diagram.working_point + 1.05 * way)


def test_many_sources_grow_as_they_do_in_a_ring_whose_phases_are_all_scaled():
    skews = np.random.default_rng(5).normal(scale=0.02, size=96)

    def ring(qx, qy):
        return as_line([part for k in skews for part in (thin(k1sl=k / 5), segment(qx / 96, qy / 96))])

    diagram = xcp.stability_diagram(ring(2.3, 1.45), half_width=0.4, points=33)
    for ix, iy in [(26, 16), (16, 26), (32, 10), (21, 21)]:
        growth = np.log(np.abs(np.linalg.eigvals(xcp.one_turn_matrix(ring(diagram.qx[ix], diagram.qy[iy])))).max())
        assert diagram.growth_rate[iy, ix] == pytest.approx(growth, rel=0.03) and growth > 0.01


@pytest.mark.parametrize(("name", "knobs"), [("elena", ["ksq1", "ksq2"]), ("mobius", ["twist"])])
def test_the_axes_are_the_tunes_without_skews_and_rotations(name, knobs):
    bare = xcp.load(name, knobs=dict.fromkeys(knobs, 0.0)).twiss4d()
    diagram = xcp.stability_diagram(xcp.load(name), points=3)
    assert diagram.working_point == pytest.approx((bare.qx, bare.qy), abs=2e-3 if name == "elena" else 1e-7)
    assert diagram.distance > 0 and diagram.growth_rate[1, 1] == 0


def test_the_picture_shows_the_working_point_and_the_diagram_pickles():
    diagram = pickle.loads(pickle.dumps(xcp.stability_diagram(fodo(ksq=0.05), points=11)))
    figure, ax = plt.subplots()
    assert diagram.plot(ax) is ax
    marker = next(curve for curve in ax.lines if curve.get_label() == "working point")
    assert tuple(marker.get_xydata()[0]) == diagram.working_point
    plt.close(figure)


@pytest.mark.parametrize(
    ("knobs", "arguments", "cause"),
    [
        ({}, {"half_width": 0}, "half_width must be positive"),
        ({}, {"points": 1}, "points must be a whole number"),
        ({}, {"points": 10.5}, "points must be a whole number"),
        ({"kqf": 0.9}, {}, "without its coupling the ring has no tunes"),
    ],
)
def test_bad_input_names_its_cause(knobs, arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.stability_diagram(fodo(**knobs), **arguments)

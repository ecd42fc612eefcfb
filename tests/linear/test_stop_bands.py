"""The stop bands against eigenvalues, and the sum resonance and the Möbius insert by tracking in xtrack."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import xcoupling as xcp
from support.paper_rings import fodo, tracked_matrix, turn_by_turn


def eigenvalues(qx, qy, coupling):
    return np.linalg.eigvals(xcp.PointCouplingMap(qx, qy, coupling).matrix)


def growth(qx, qy, coupling):
    return np.log(np.abs(eigenvalues(qx, qy, coupling)).max(axis=-1))


@pytest.mark.parametrize("coupling", [0.05, 0.1**0.5, -0.75, 1.9])
def test_each_curve_parts_stable_from_unstable_with_the_eigenvalues_of_its_kind(coupling):
    kinds = set()
    for edge in xcp.stability_boundaries(coupling, (61.7, 63.1), (-0.4, 1.2), points=400):
        qx, qy = (np.linspace(*q, 37) if len(q) == 2 else q for q in (edge.qx, edge.qy))
        # Edges meet where both tunes are multiples of 1/2.
        clear = np.hypot(np.sin(2 * np.pi * qx), np.sin(2 * np.pi * qy)) > 0.1
        sides = np.array([eigenvalues(qx[clear] + step, qy[clear] + step, coupling) for step in (-1e-8, 1e-8)])
        unstable = np.abs(sides).max(axis=-1) > 1 + 1e-9
        assert (unstable.sum(axis=0) == 1).all(), edge
        growing = sides[unstable][np.arange(clear.sum()), np.abs(sides[unstable]).argmax(axis=-1)]
        found = np.where(growing.imag != 0, "sum", np.where(growing.real > 0, "integer", "half-integer"))
        assert set(found) <= {edge.kind}
        kinds |= set(found)
    assert kinds == {"sum", "integer", "half-integer"}


@pytest.mark.parametrize(
    ("coupling", "qx_range", "qy_range"),
    [
        (0.75, (0, 1), (0, 1)),
        (0.3, (-1.2, 0.4), (6.3, 8.1)),
        (0.02, (62.30, 62.32), (60.68, 60.70)),
        (3, (0, 1), (0, 1)),
    ],
)
def test_stability_changes_nowhere_but_on_a_boundary(coupling, qx_range, qy_range):
    qx, qy = np.meshgrid(np.linspace(*qx_range, 120), np.linspace(*qy_range, 121))
    unstable = growth(qx, qy, coupling) > 1e-6
    changes = unstable[1:, 1:] != unstable[:-1, :-1]
    known = np.vstack(
        [
            np.linspace(*np.c_[edge.qx, edge.qy], 1000) if len(edge.qx) == 2 else np.c_[edge.qx, edge.qy]
            for edge in xcp.stability_boundaries(coupling, qx_range, qy_range)
        ]
    )
    assert changes.sum() > 100
    assert (known >= [qx_range[0], qy_range[0]]).all() and (known <= [qx_range[1], qy_range[1]]).all()
    distance, _ = KDTree(known).query(np.c_[qx[1:, 1:][changes], qy[1:, 1:][changes]])
    assert distance.max() < 1.1 * np.hypot(qx[0, 1] - qx[0, 0], qy[1, 0] - qy[0, 0])


def test_the_sum_stop_band_ends_where_the_eigenvalues_return_to_the_unit_circle():
    qx, qy, coupling = (
        np.array([0.3, 4.22, 0.62, 0.02]),
        np.array([0.68, 2.8, 0.41, 0.98]),
        np.array([0.01, -0.3, 1, 0.75]),
    )
    band = xcp.sum_stop_band(qx, qy, coupling)

    def growth_at(total):
        return growth((total + qx - qy) / 2, (total - qx + qy) / 2, coupling)

    assert (growth_at(band.lower + 1e-9) > 1e-7).all() and (growth_at(band.upper - 1e-9) > 1e-7).all()
    assert (growth_at(band.lower - 1e-9) < 1e-9).all() and (growth_at(band.upper + 1e-9) < 1e-9).all()
    assert_allclose(band.width, band.upper - band.lower, atol=1e-14)
    assert_allclose(band.growth_rate, growth_at(np.array([1, 7, 1, 1])), rtol=1e-10)


def test_a_weak_skew_opens_a_band_of_width_c_over_pi_with_growth_c_over_2():
    band = xcp.sum_stop_band(62.31, 60.7, -1e-12)
    assert_allclose([band.width, band.growth_rate, band.growth_rule], [1e-12 / np.pi, 5e-13, 5e-13], rtol=1e-12)
    assert xcp.sum_stop_band(0.5, 0.5, 0.0).width == 0


@pytest.mark.parametrize("coupling", [0.05, 0.4])
def test_a_ring_tracked_on_the_sum_resonance_grows_at_the_exact_rate(coupling):
    line = fodo(kf=0.5, kd=-0.35)
    line.match(
        method="4d",
        vary=xt.VaryList(["kf", "kd"], step=1e-7),
        targets=xt.TargetSet(qx=0.7, qy=0.3, tol=1e-10),
        verbose=False,
    )
    twiss = line.twiss4d()
    line.insert("sq", xcp.SkewCoupling.from_coupling(coupling, twiss.betx[0], twiss.bety[0]), at=0)
    turns = round(60 / coupling)  # the decaying pair has died out half way
    x = turn_by_turn(line, [1e-20, 0, 0, 0], turns)[turns // 2 :, 0]
    area = x[1:-1] ** 2 - x[2:] * x[:-2]  # of a growing oscillation: its squared amplitude, free of its phase
    measured = np.polyfit(np.arange(len(area)), np.log(area), 1)[0] / 2
    band = xcp.sum_stop_band(0.7, 0.3, coupling)
    assert measured == pytest.approx(band.growth_rate, rel=1e-8)
    assert measured == pytest.approx(band.growth_rule, rel=0.01)


@pytest.fixture
def mobius():
    line = fodo(kf=0.45, kd=-0.42)  # a working point that is stable with the insert
    line.append("twist", xcp.SolenoidRotation(np.pi / 2))
    return line


def test_a_mobius_insert_exchanges_the_planes_on_every_turn(mobius):
    path = turn_by_turn(mobius, [1e-3, 1e-4, 0, 0], 40)
    horizontal, vertical = np.hypot(*path[:, :2].T), np.hypot(*path[:, 2:].T)
    assert horizontal[0::2].min() > 1e-5 and vertical[1::2].min() > 1e-5
    assert horizontal[1::2].max() < 1e-15 and vertical[0::2].max() < 1e-15


def test_the_tunes_of_a_mobius_ring_lie_half_an_integer_apart(mobius):
    values, vectors = np.linalg.eig(tracked_matrix(mobius))
    forward = (vectors[0::2].conj() * vectors[1::2]).imag.sum(axis=0) > 0
    assert_allclose(np.abs(values), 1, atol=1e-12)
    assert np.ptp(np.angle(values[forward])) / (2 * np.pi) == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xcp.stability_boundaries([0.1, 0.2]), "one number"),
        (lambda: xcp.stability_boundaries(0.1, qx_range=(1, 0)), "low < high"),
        (lambda: xcp.stability_boundaries(0.1, points=1), "points"),
        (lambda: xcp.sum_stop_band(0.3, np.nan, 0.1), "qy must hold only finite"),
    ],
)
def test_a_bad_window_is_refused(call, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        call()

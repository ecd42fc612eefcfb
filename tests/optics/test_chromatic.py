"""Chromatic optics against xtrack, and against the derivatives of exact matrices at 40 digits."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.hard_rings import HARD_RINGS, UNIQUE_MODES
from support.machines import machine, needs_shared
from support.ring_parts import as_line, exact_optics
from support.study_rings import add, coupled_fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

COLUMNS = ("dmux", "dmuy", "dzeta", "ddx", "ddpx", "ddy", *(f"{n}{plane}_chrom" for n in "abw" for plane in "xy"))


def assert_columns(ours, theirs, columns=COLUMNS, tolerance=5e-5):
    for name in columns:
        assert_allclose(ours[name], theirs[name], rtol=0, atol=tolerance * np.abs(theirs[name]).max(), err_msg=name)


@pytest.mark.parametrize("delta0", [0.0, 1e-3])
@pytest.mark.parametrize("name", ["elena", pytest.param("sls", marks=needs_shared)])
def test_a_ring_has_xtracks_chromatic_optics(name, delta0):
    line = xcp.load(name) if name == "elena" else machine(name)
    ours, theirs = xcp.twiss(line, delta0, chrom=True), line.twiss4d(delta0=delta0)
    seen = [column for column in COLUMNS if np.abs(theirs[column]).max() > 1e-9]
    assert_columns(ours, theirs, [column for column in seen if not column.startswith("dd")], 3e-4)
    assert_columns(ours, theirs, [column for column in seen if column.startswith("dd")], 2e-3)  # xtrack's own closure
    assert_allclose([ours.dqx, ours.dqy], [theirs.dqx, theirs.dqy], rtol=0, atol=2e-4)
    low, high = (line.twiss4d(delta0=delta0 + step, chrom=False) for step in (-3e-4, 3e-4))  # xtrack's step is noisy
    for tune in ("qx", "qy"):
        assert ours[f"dd{tune}"] == pytest.approx((low[tune] + high[tune] - 2 * theirs[tune]) / 9e-8, rel=1e-2, abs=0.2)
    for scalar in ("slip_factor", "slip_factor_dzeta_ddelta", *["momentum_compaction_factor"] * (delta0 == 0)):
        assert ours[scalar] == pytest.approx(theirs[scalar], rel=1e-5 + 3 * delta0), scalar  # xtrack's is per pzeta
    assert ours.slip_factor == pytest.approx(-theirs.dzeta[-1] / theirs.line_length, rel=1e-4)


def test_the_chromatic_coupling_is_the_change_of_xtracks_driving_terms():
    line = add(coupled_fodo(), "skew_sextupole", xt.Multipole, 13.2, ksl=[0, 0, 0.05])
    table, (higher, lower) = xcp.twiss(line, chrom=True), (line.twiss4d(delta0=delta) for delta in (1e-4, -1e-4))
    assert_columns(
        table,
        {f"d{name}": (higher[name] - lower[name]) / 2e-4 for name in ("f1001", "f1010")},
        ["df1001", "df1010"],
        2e-4,
    )


def test_a_skew_sextupole_in_dispersion_gives_both_terms_the_slope_of_a_skew():
    line = add(xcp.load("fodo"), "it", xt.Multipole, 13.2, ksl=[0, 0, 0.05])
    table, bare = xcp.twiss(line, chrom=True), line.twiss4d()
    row = bare.rows["it"]
    for sign, name in ((-1, "dc_minus"), (1, "dc_plus")):
        detuning = bare.qx + sign * bare.qy - round(bare.qx + sign * bare.qy)
        phase = row.mux + sign * row.muy - detuning * row.s / 96
        (expected,) = 0.05 * row.dx * np.sqrt(row.betx * row.bety) * np.exp(2j * np.pi * phase) / (2 * np.pi)
        assert complex(table[f"{name}_real"], table[f"{name}_imag"]) == pytest.approx(expected, rel=1e-4)
        assert table[name] == pytest.approx(abs(expected), rel=1e-4)


@pytest.mark.parametrize("name", UNIQUE_MODES)
def test_the_hard_rings_have_the_derivatives_of_their_exact_optics(name):
    """On the resonance too, where a step of 1e-5 in δ would already part the modes."""
    parts, step = HARD_RINGS[name], 1e-10 if "tiny" in name else 1e-7
    table = xcp.twiss(as_line(parts), chrom=True)
    sides = []
    for delta in (step, -step):
        tunes, v, _ = exact_optics(parts, delta)
        order = np.argsort(np.abs(tunes - table.qx % 1))
        sides.append((tunes[order], np.abs(v[order[0], 0]) ** 2))
    dq, dbeta = ((higher - lower) / (2 * step) for higher, lower in zip(*sides, strict=True))
    assert_allclose([table.dqx, table.dqy], dq, rtol=1e-4, atol=1e-4)
    assert_allclose(np.nan_to_num(table.bx_chrom * table.betx), dbeta, rtol=0, atol=1e-3 * np.abs(dbeta).max())


def equal_tunes(skew=0.0, skew_sextupole=0.0):
    arc = xt.LineSegmentMap(length=10, qx=0.3, qy=0.3, dqx=5.0, dqy=-3.0, betx=1.0, bety=1.0, dx=1.0)
    return xt.Line([xt.Multipole(ksl=[0, skew, skew_sextupole]), arc], particle_ref=xt.Particles(p0c=1e9))


def test_on_a_narrow_resonance_both_modes_have_the_mean_chromaticity_and_without_coupling_their_own():
    coupled, plain = xcp.twiss(equal_tunes(skew=1e-5), chrom=True), xcp.twiss(equal_tunes(), chrom=True)
    assert_allclose([coupled.dqx, coupled.dqy], [1.0, 1.0], atol=1e-3)
    assert_allclose([plain.dqx, plain.dqy], [5.0, -3.0], atol=1e-6)
    assert not plain.df1001.any()


def test_equal_tunes_that_only_the_momentum_couples_have_no_derivative_and_say_so():
    with pytest.warns(xcp.CouplingWarning, match="no derivative"):
        assert np.isnan(xcp.twiss(equal_tunes(skew_sextupole=0.1), chrom=True).df1001).all()


@pytest.mark.parametrize("place", ["qf.2", "qd.5"])
def test_a_range_continues_the_chromatic_optics_of_its_ring_both_ways(place):
    line = add(coupled_fodo(), "it", xt.Multipole, 37.2, knl=[0, 0, 0.3], ksl=[0, 0, 0.05])
    ring = xcp.twiss(line, chrom=True)
    table = xcp.twiss(line, start="qf.2", end="qf.7", init=ring.rows[place], chrom=True).rows[:-1]
    assert_columns(table, ring.rows["qf.2":"qf.7"], [*COLUMNS[3:], "df1001", "df1010"])


def test_an_open_line_has_xtracks_chromatic_functions():
    line, given = (
        xcp.load("fodo"),
        {"betx": 9.0, "bety": 4.0, "alfx": 0.4, "dx": 1.0, "bx_chrom": 2.0, "ay_chrom": -1.0},
    )
    assert_columns(
        xcp.twiss(line, chrom=True, **given), line.twiss4d(chrom=True, **given), [*COLUMNS[:3], *COLUMNS[6:]], 2e-4
    )


def test_a_line_with_its_rf_on_has_no_chromatic_optics():
    line = add(xcp.load("fodo"), "rf", xt.Cavity, 0.1, voltage=1e3, frequency=4e7, phase=np.pi)
    with pytest.raises(xcp.CouplingError, match="method='4d'"):
        xcp.twiss(line, betx=9.0, bety=4.0, chrom=True)


def test_a_twiss_init_carries_the_chromatic_coupling_or_a_warning_says_that_it_does_not():
    line, span = xcp.load("elena"), {"start": "mb.2", "end": "mb.5", "chrom": True}
    ring = xcp.twiss(line, chrom=True)
    part = xcp.twiss(line, init=ring.get_twiss_init("mb.2"), **span)
    assert_columns(part.rows[:-1], ring.rows["mb.2":"mb.5"], ("wx_chrom", "wy_chrom", "df1001"), 1e-3)
    with pytest.warns(xcp.CouplingWarning, match="df1001 and df1010 start from 0"):
        xcp.twiss(line, init=line.twiss4d(), **span)


@pytest.mark.parametrize("delta0", [5e-3, -1e-2])
def test_the_compaction_of_a_slow_beam_is_the_slope_of_the_orbits_length(delta0):
    line, step = xcp.load("elena"), 1e-4
    sides = (line.twiss4d(delta0=delta0 + shift, chrom=False) for shift in (step, -step))
    longer, shorter = ((side.s[-1] - side.zeta[-1] + side.zeta[0]) * side.particle_on_co.rvv[0] for side in sides)
    expected = (longer - shorter) / (2 * step * line.get_length())
    assert xcp.twiss(line, delta0, chrom=True).momentum_compaction_factor == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("start", ["mb.2", "mb.3"])
def test_the_second_order_chromaticity_of_a_small_ring_is_clear_of_rounding(start):
    line, step = xcp.load("elena"), 1e-3
    low, middle, high = (line.twiss4d(delta0=delta, chrom=False).qx for delta in (-step, 0, step))
    assert xcp.twiss(line, chrom=True, start=start).ddqx == pytest.approx((low + high - 2 * middle) / step**2, rel=3e-3)

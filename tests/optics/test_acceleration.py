"""Transfer lines that accelerate, against xtrack's six-dimensional twiss and against tracked rays."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.study_rings import add, coupled_fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

GIVEN = {"betx": 2.0, "alfx": 0.3, "bety": 3.0, "dx": 0.0}
BEAM = {"gemitt_1": 2e-12, "gemitt_2": 5e-13, "sigma_delta": 2e-6}
COLUMNS = ("x", "px", "zeta", "delta", "betx1", "betx2", "alfx1", "bety2", "dx", "dpx", "dy", "dx_zeta")


def injector(follows=True, particle="electron", phase=1.2):
    """From 10 to about 28 MeV/c through solenoids, and then into a bend. The reference may follow the beam."""
    parts = {"gun": xt.Marker(), "sol": xt.UniformSolenoid(length=0.5, ks=1.0), "d0": xt.Drift(length=1.0)}
    for k in (1, 2):
        parts[f"rf{k}"] = xt.Cavity(length=0.8 * (k - 1), voltage=9.6e6, frequency=1.3e9, phase=phase, num_kicks=20)
        parts[f"ref{k}"] = xt.ReferenceEnergyIncrease(Delta_p0c=9e6) if follows else xt.Marker()
        parts[f"q{k}"] = xt.Quadrupole(length=0.2, k1=3.0 * (-1) ** k, rot_s_rad=0.05)
        parts[f"d{k}"] = xt.Drift(length=1.0)
    parts |= {"bend": xt.Bend(length=0.5, angle=0.1), "d3": xt.Drift(length=1.0), "screen": xt.Marker()}
    return xt.Line(elements=parts, particle_ref=xt.Particles(particle, p0c=10e6))


def tracked_moments(line, first):
    """(rows, 4, 4): the second moments of rays that span the beam in the table's `first` row."""
    axes = first.W_matrix[0] * np.sqrt(np.repeat([BEAM["gemitt_1"], BEAM["gemitt_2"]], 2))
    rays = np.zeros((5, 5))
    rays[:4, :4], rays[4, 4] = axes, BEAM["sigma_delta"]
    rays[:4, 4] = [first[name][0] * BEAM["sigma_delta"] for name in ("dx", "dpx", "dy", "dpy")]
    x, px, y, py, delta = np.hstack([rays, -rays])
    line.track(line.build_particles(x=x, px=px, y=y, py=py, delta=delta), turn_by_turn_monitor="ONE_TURN_EBE")
    record = line.record_last_track
    z = np.array([record.x, record.px, record.y, record.py])
    spans = (z[:, :5] - z[:, 5:]).transpose(2, 0, 1) / 2
    return spans @ spans.mT


def assert_columns(ours, theirs, columns=COLUMNS, tolerance=2e-6):
    for name in columns:
        assert_allclose(
            ours[name], theirs[name], rtol=0, atol=tolerance * (np.abs(theirs[name]).max() + 1e-2), err_msg=name
        )


def assert_as_xtrack(ours, theirs):
    """xtrack divides the energy by the first β₀ all along, where pzeta has the local one."""
    assert_columns(ours, theirs, [name for name in COLUMNS if name not in ("dx", "dpx", "dy")])
    local = {name: theirs[name] * ours.local_beta0 / ours.local_beta0[0] for name in ("dx", "dpx", "dy")}
    assert_columns(ours, local, local)


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("more", [{}, {"delta": 1e-3, "zeta": 2e-3, "x": 1e-4}], ids=["on design", "off design"])
def test_an_injector_has_xtracks_optics(follows, more):
    line = injector(follows)
    assert_as_xtrack(xcp.twiss(line, **GIVEN, **more), line.twiss(**GIVEN, **more))


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("dx", [0.0, 0.4])
def test_sizes_and_emittances_are_those_of_tracked_rays(follows, dx):
    line = injector(follows)
    table = xcp.beam_sizes(xcp.twiss(line, **GIVEN | {"dx": dx}), **BEAM)
    moments = tracked_moments(line, table.rows[0])
    for k, name in enumerate(("sigma_x", "sigma_px", "sigma_y", "sigma_py")):
        assert_allclose(table[name], np.sqrt(moments[:, k, k]), rtol=1e-5, err_msg=name)
    assert_allclose(table.gemitt_y, np.sqrt(np.linalg.det(moments[:, 2:, 2:])), rtol=1e-5)
    assert table.emittance_ratio_1[-1] == pytest.approx(10 / 28 if follows else 1)


def test_the_optics_at_the_screen_lead_back_to_those_at_the_gun():
    line = injector()
    forward = line.twiss(**GIVEN, delta=1e-3, zeta=2e-3)
    for place in ("screen", "q1"):
        table = xcp.twiss(line, init=forward.rows[place])
        assert_as_xtrack(table, forward)
        assert table["emittance_ratio_2", place] == 1 and table.local_p0c[0] == 10e6


def test_a_range_after_a_cavity_continues_the_whole_line_at_its_momentum():
    line = injector()
    whole = xcp.beam_sizes(xcp.twiss(line, **GIVEN), **BEAM | {"sigma_delta": 0.0})
    rest = xcp.beam_sizes(xcp.twiss(line, start="q1", init=whole))
    assert_columns(rest, whole.rows["q1":], [*COLUMNS, "local_p0c", "sigma_x", "gemitt_y"])
    with pytest.warns(xcp.CouplingWarning, match="starts with p0c = 1.9e.07"):
        xcp.twiss(line, start="q1", **GIVEN)


def test_a_cavity_in_a_dispersive_section_is_named_where_it_trades_emittance():
    line = injector(follows=False, phase=0.6)
    line.insert("first_bend", xt.Bend(length=0.5, angle=0.5), at=0.6, anchor="start")
    with pytest.warns(xcp.CouplingWarning, match="RF trades .* longitudinal plane"):
        table = xcp.beam_sizes(xcp.twiss(line, **GIVEN), **BEAM)
    assert_allclose(table.sigma_x, np.sqrt(tracked_moments(line, table.rows[0])[:, 0, 0]), rtol=1e-4)
    assert_columns(table, line.twiss(**GIVEN), ["betx1", "bety2"], 1e-5)


def test_a_map_with_adiabatic_damping_shrinks_the_beam_and_is_named():
    damping = xt.FirstOrderTaylorMap(m1=np.diag([1, 0.5, 1, 0.5, 1, 1]))
    line = xt.Line({"map": damping, "d": xt.Drift(length=3.0)}, particle_ref=xt.Particles("electron", p0c=1e9))
    with pytest.warns(xcp.CouplingWarning, match="not symplectic, most of all in 'map'"):
        table = xcp.beam_sizes(xcp.twiss(line, **GIVEN), **BEAM)
    assert_allclose(table.sigma_y, np.sqrt(tracked_moments(line, table.rows[0])[:, 2, 2]), rtol=1e-8)


def test_the_rf_stays_off_where_it_was_off_for_the_init_or_is_asked_to():
    line = add(coupled_fodo(), "rf", xt.Cavity, 13.2, voltage=2e7, frequency=4e7, phase=1.0)
    ring, expected = xcp.twiss(line), line.twiss4d(**GIVEN)
    assert_columns(xcp.twiss(line, init=ring), line.twiss4d(), ["betx1", "dx"])
    assert_columns(xcp.twiss(line, method="4d", **GIVEN), expected, ["betx1", "dx"])
    with pytest.warns(xcp.CouplingWarning, match="longitudinal plane"):
        assert xcp.twiss(line, **GIVEN).delta[-1] > 5e-3
    line.twiss_default["method"] = "4d"
    assert_columns(xcp.twiss(line, **GIVEN), expected, ["betx1", "dx"])


@pytest.mark.parametrize("suffix", [".tfs", ".csv", ".json"])
def test_the_table_of_an_injector_gives_the_same_beam_from_a_file(suffix, tmp_path):
    table = xcp.twiss(injector(), **GIVEN)
    xcp.write_table(table, tmp_path / f"t{suffix}")
    assert_allclose(
        xcp.beam_sizes(xcp.read_table(tmp_path / f"t{suffix}"), **BEAM).sigma_x, xcp.beam_sizes(table, **BEAM).sigma_x
    )


def test_a_ring_whose_reference_goes_up_and_down_again_is_said_to_be_off_momentum_between():
    line = add(coupled_fodo(), "up", xt.ReferenceEnergyIncrease, 13.2, Delta_p0c=2e6)
    add(line, "down", xt.ReferenceEnergyIncrease, 49.2, Delta_p0c=-2e6)
    with pytest.warns(xcp.CouplingWarning, match="reference momentum changes in 'up'"):
        table = xcp.twiss(line)
    assert_columns(table, line.twiss4d(), ["x", "betx1", "mux"])
    assert table.dx[0] == pytest.approx(line.twiss4d().dx[0])


def test_a_twiss_init_from_behind_a_cavity_is_said_to_have_the_wrong_reference():
    line = injector()
    forward = line.twiss(**GIVEN)
    with pytest.warns(xcp.CouplingWarning, match="give the table's row instead"):
        assert_columns(xcp.twiss(line, init=forward.get_twiss_init("screen")), forward, ["betx1"], 1e-3)


def test_a_row_that_was_accelerated_is_not_slowed_down_in_silence_by_the_next_line():
    row, following = xcp.twiss(injector(), **GIVEN).rows[-1], xt.Line([xt.Drift(length=1.0)])
    following.particle_ref = xt.Particles("electron", p0c=10e6)
    with pytest.warns(xcp.CouplingWarning, match="accelerated to p0c = 2.8e.07"):
        xcp.twiss(following, init=row)
    following.particle_ref = xt.Particles("electron", p0c=28e6)
    assert xcp.twiss(following, init=row).betx[0] == pytest.approx(row.betx[0])

"""Optics carried along an open line or a range, from each kind of start."""

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.matrices import courant_snyder, random_frame
from support.paper_rings import tracked_matrix
from support.ring_parts import as_line, drift, quad, rotation, solenoid, thin
from support.study_rings import coupled_fodo

OPTICS = [f"{name}{plane}{mode}" for name in ("bet", "alf") for plane in "xy" for mode in "12"]
COMMON = [*OPTICS, "x", "px", "y", "py", "dx", "dpx", "dy", "dpy", "mux", "muy"]
BEAMLINE = [drift(1), quad(0.4, 1.1, 0.2), drift(2), solenoid(1.0, 0.5), thin(-0.4, 0.1), rotation(0.2), drift(1.5)]


def assert_same(table, expected, columns=COMMON, tolerance=2e-6):
    """`table` without its end point, against the rows of the same names."""
    rows = [list(expected.name).index(name) for name in table.name[:-1]]
    for name in columns:
        scale = max(np.abs(expected[name]).max(), 1e-3)
        np.testing.assert_allclose(table[name][:-1], expected[name][rows], atol=tolerance * scale, rtol=0, err_msg=name)


@pytest.mark.parametrize("delta0", [0.0, 4e-3])
def test_uncoupled_twiss_values_are_carried_as_xtrack_carries_them(delta0):
    line = xcp.load("elena")
    start = {
        "betx": 3.0,
        "alfx": 0.5,
        "bety": 7.0,
        "alfy": -1.0,
        "x": 1e-3,
        "py": 2e-4,
        "dx": 0.4,
        "dpy": 0.1,
        "mux": 1,
    }
    ours = xcp.twiss(line, delta0, start="q1.2", end="q3.6", **start)
    theirs = line.twiss4d(start="q1.2", end="q3.6", delta=delta0, **start)
    assert list(ours.name) == list(theirs.name) and not ours.periodic
    assert_same(ours, theirs, [*COMMON, "s"], 1e-5)


@pytest.mark.parametrize("delta0", [0.0, 4e-3])
@pytest.mark.parametrize("source", ["table", "row", "xtrack", "xtrack row", ".tfs", ".csv", ".json"])
def test_a_range_started_from_a_rings_table_repeats_the_rings_optics(source, delta0, tmp_path):
    line = xcp.load("elena")
    ring = line.twiss4d(delta0=delta0)
    init = ring if "xtrack" in source else xcp.twiss(line, delta0)
    if source.startswith("."):
        xcp.write_table(init, tmp_path / f"ring{source}")
        init = xcp.read_table(tmp_path / f"ring{source}")
    table = xcp.twiss(line, start="cooler", end="sq2", init=init.rows["cooler"] if "row" in source else init)
    assert table.delta0 == pytest.approx(delta0, abs=1e-14)
    assert_same(table, ring, [*COMMON, "s"], 1e-5)


@pytest.mark.parametrize("start", ["qf.1", "mba.1", "qd.5"])
@pytest.mark.parametrize("twist", [np.pi / 2, 1.3, 1.8])
def test_modes_keep_their_labels_and_phases_from_a_flipped_row(twist, start):
    line = xcp.load("mobius", knobs={"twist": twist})
    ring = xcp.twiss(line)
    assert_same(xcp.twiss(line, start=start, init=ring), ring, [*COMMON, "x_share"])


def test_a_row_with_the_planes_exchanged_continues_its_line():
    line = as_line([drift(1), rotation(np.pi / 2), *BEAMLINE])
    whole = xcp.twiss(line, betx=3.0, bety=8.0, alfx=1.0, dx=0.5)
    assert whole["mode_flipped", "quad3"]
    rest = xcp.twiss(line, start="quad3", init=whole)
    assert_same(rest, whole, [*COMMON[:-2], "x_share"])
    for name in ("mux", "muy"):
        np.testing.assert_allclose(np.exp(2j * np.pi * (rest[name] - whole[name][3:])), 1, atol=1e-7)


def test_a_range_may_wrap_round_the_end_of_the_ring():
    line = coupled_fodo()
    ring, table = line.twiss4d(), xcp.twiss(line, start="qd.7", end="qf.3", init=xcp.twiss(line))
    assert_same(table, ring, COMMON[:-2])
    assert table["mux", "qf.3"] == pytest.approx(ring["mux", "qf.3"] + ring.qx)
    assert table["s", "qf.3"] == pytest.approx(ring["s", "qf.3"] + 96)


def test_a_range_without_a_start_of_its_own_is_periodic_in_itself():
    line = xcp.load("fodo")
    cell = xcp.twiss(line, start="qf.2", end="qf.3")
    assert cell.qx == pytest.approx(line.twiss4d().qx / 8)
    assert_same(cell, line.twiss4d(), [*OPTICS, "dx", "s"])


def beam_matrices():
    rng = np.random.default_rng(0)
    for ratio in (1.0, 1 + 1e-9, 1 - 1e-6, 0.2, 7.0, 1e-4, 1e-8):
        for frame in (random_frame(rng), random_frame(rng, 1.0), courant_snyder(3, 1, 20, -2)):
            yield frame * np.repeat([1e-9, ratio * 1e-9], 2) @ frame.T, (1e-9, ratio * 1e-9)
    for spin in (0.99e-9, -0.5e-9):  # round and magnetised
        sigma = 1e-9 * np.diag([2, 0.5, 2, 0.5]) + spin * np.fliplr(np.diag([1.0, -1, -1, 1]))
        yield sigma, (1e-9 + spin, 1e-9 - spin)


@pytest.mark.parametrize(("sigma", "emittances"), list(beam_matrices()))
def test_a_beam_matrix_is_transported_as_tracking_transports_it(sigma, emittances):
    line = as_line(BEAMLINE)
    table, matrix = xcp.beam_sizes(xcp.twiss(line, init=sigma)), tracked_matrix(line)
    assert sorted([table.gemitt_1, table.gemitt_2]) == pytest.approx(sorted(emittances), rel=1e-4, abs=0)
    assert table.x_share[0] > 0.5 - 1e-6
    for row, expected in ((0, sigma), (-1, matrix @ sigma @ matrix.T)):
        w, sizes = table.W_matrix[row], np.sqrt(np.diag(expected))
        found = w * np.repeat([table.gemitt_1, table.gemitt_2], 2) @ w.T
        assert np.abs((found - expected) / np.outer(sizes, sizes)).max() < 1e-6
        assert [table.sigma_x[row], table.sigma_py[row]] == pytest.approx(sizes[[0, 3]], rel=1e-6)


def test_a_round_uncoupled_beam_has_the_planes_as_its_modes():
    table = xcp.twiss(as_line(BEAMLINE), init=1e-9 * np.diag([4, 0.25, 4, 0.25]))
    assert [table.x_share[0], table.betx1[0], table.bety2[0]] == pytest.approx([1, 4, 4])


def test_a_line_continued_from_a_beams_table_keeps_its_emittances():
    line = as_line(BEAMLINE)
    whole = xcp.beam_sizes(xcp.twiss(line, init=np.diag([4e-9, 1e-9, 3e-9, 3e-11])))
    assert_same(xcp.beam_sizes(xcp.twiss(line, start="solenoid3", init=whole)), whole, ["sigma_x", "tilt"], 1e-8)


def test_xtracks_table_in_the_reversed_frame_is_not_taken_for_a_forward_one():
    line = xcp.load("elena")
    with pytest.raises(xcp.CouplingError, match="reverse"):
        xcp.twiss(line, start="cooler", init=line.twiss4d(reverse=True))


def test_xtracks_six_dimensional_table_gives_the_betatron_modes():
    line = coupled_fodo()
    line.set_particle_ref("proton", p0c=1e11)
    line.insert("rf", xt.Cavity(voltage=1e5, harmonic=10, phase=np.pi), at=13.0)
    assert_same(xcp.twiss(line, start="qf.3", init=line.twiss()), line.twiss4d(), OPTICS, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"betx": 1.0}, "positive betx and bety"),
        ({"betx": 1.0, "bety": np.nan}, "bety must hold only finite"),
        ({"betax": 1.0}, "did you mean 'betx'"),
        ({"init": np.eye(4), "betx": 1.0}, "cannot be given too"),
        ({"init": np.eye(6)}, r"shape \(4, 4\)"),
        ({"init": np.diag([1.0, 1, 0, 0])}, "vanishes"),
        ({"init": "ring"}, "init must be a twiss table"),
        ({"init": np.eye(4), "start": "_end_point"}, "cannot start"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.twiss(as_line(BEAMLINE), **arguments)


def test_a_table_without_the_row_or_the_columns_is_refused():
    line = coupled_fodo()
    ring = xcp.twiss(line)
    for init, cause in [
        (ring.rows["qf.4":"qf.6"], "no row named 'qf.2'"),
        (ring.cols["betx g_edw_teng"], "all its columns"),
        (line.twiss4d().cols["W_matrix"], "all its columns"),
        (line.get_table(), "all its columns"),
    ]:
        with pytest.raises(xcp.CouplingError, match=cause):
            xcp.twiss(line, start="qf.2", init=init)


def test_a_periodic_cell_closes_where_xtracks_does():
    line = xcp.load("fodo", knobs={"ksq": 0.01})
    ours, theirs = xcp.twiss(line, start="qf.1", end="qf.2", init="periodic"), line.twiss4d(start="qf.1", end="qf.2")
    assert list(ours.name) == list(theirs.name)
    for name in ("betx1", "betx2", "dx", "dy", "mux", "muy"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-6)
    assert ours.qx == pytest.approx(theirs["mux", "qf.2"], abs=1e-8)

"""Rows inside thick elements are those of the line that xtrack has cut, and leave all else as it was."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import xcoupling as xcp
from support.hard_rings import HARD_RINGS
from support.machines import machine, needs_shared
from support.ring_parts import as_line
from support.study_rings import add, coupled_fodo

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")

COLUMNS = ("s", "x", "py", "betx1", "betx2", "bety1", "alfy2", "dx", "dy", "mux", "muy", "f1001", "bx_chrom", "ddx")


def cut_by_xtrack(line, step):
    """A copy in thick slices, and for each of our rows the name that it has there."""
    cut, table, names, strategies = line.copy(), line.get_table(), [], [xt.Strategy(None)]
    cut.element_names = [
        cut.env.new(f"e{row}", name) if name.startswith("||") else name for row, name in enumerate(line.element_names)
    ]
    for name, length in zip(cut.element_names, np.diff(table.s), strict=True):
        count = max(int(np.ceil(abs(length) / step - 1e-9)), 1)
        names.append((name, count))
        strategies += [xt.Strategy(xt.Uniform(count, mode="thick"), name=name, exact=True)] * (count > 1)
    parts = cut.slice_thick_elements(strategies, with_progress=False)
    rows = []
    for name, count in names:
        slices = [part for part in parts[name] if part.rpartition("..")[2].isdigit()]
        rows += [parts[name][0], *slices[1:]] if count > 1 else [name]
    return cut, [*rows, "_end_point"]


def assert_as_xtrack(line, step, columns=COLUMNS, tolerance=2e-5, **options):
    cut, rows = cut_by_xtrack(line, step)
    ours, theirs = xcp.twiss(line, step=step, chrom=True, **options), cut.twiss4d(**options)
    assert np.diff(ours.s).max() <= step + 1e-9
    for name in columns:
        scale = np.abs(theirs[name]).max() + 1e-6
        assert_allclose(ours[name], theirs[name, rows], rtol=0, atol=tolerance * scale, err_msg=name)


@pytest.mark.parametrize("delta0", [0.0, 2e-3])
def test_elena_has_xtracks_optics_inside_its_bends_and_solenoids(delta0):
    assert_as_xtrack(xcp.load("elena"), 0.25, tolerance=3e-4, delta0=delta0)


def test_misaligned_magnets_and_slices_of_magnets_are_cut_where_they_stand():
    line = add(coupled_fodo(), "rb", xt.RBend, 11.7, length_straight=0.4, angle=0.01, k1=0.05)
    line["qf.2"].shift_x, line["qd.3"].rot_s_rad, line["qd.5"].rot_y_rad = 1e-3, 0.02, 5e-3
    line["mba.3"].rot_x_rad, line["mba.7"].rot_s_rad_no_frame = 1e-4, 1e-3
    line["mba.4"].shift_y, line["mbb.6"].rot_s_rad = 1e-3, 1e-3
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Uniform(2, mode="thick"), name="qd.5|mbb.2")])
    assert_as_xtrack(line, 0.2)


def test_an_open_line_is_cut_on_both_sides_of_its_initial_conditions():
    line = add(coupled_fodo(), "screen", xt.Marker, 49.5)
    given = {"start": "start", "end": xt.END, "betx": 9.0, "bety": 4.0, "x": 1e-3, "init_at": "screen"}
    assert_as_xtrack(line, 0.7, COLUMNS[:-2], **given)


@pytest.mark.parametrize("name", ["long_solenoid", "mobius", "planes_exchanged_locally"])
def test_the_phases_inside_strong_elements_are_those_of_the_ring_in_pieces(name):
    parts = HARD_RINGS[name]
    pieces = [
        piece for part in parts for piece in (part.sliced(int(np.ceil(part.length / 0.9))) if part.length else [part])
    ]
    ours, expected = xcp.twiss(as_line(parts), step=0.9), xcp.twiss(as_line(pieces))
    for column in ("s", "mux", "muy", "betx1", "x_share"):
        assert_allclose(ours[column], expected[column], rtol=0, atol=1e-6, err_msg=column)


@pytest.mark.parametrize("options", [{}, {"start": "mb.3"}, {"reverse": True}], ids=str)
def test_the_other_rows_the_scalars_and_the_line_stay_as_they_are(options):
    line = xcp.load("elena")
    plain, saved, memory = xcp.twiss(line, **options), line.to_dict(), line._buffer.buffer.copy()
    table = xcp.twiss(line, step=0.1, **options)
    assert_equal(line.to_dict(), saved)
    assert_array_equal(line._buffer.buffer, memory)
    assert table.rows[table.at_element >= 0].to_pandas().equals(plain.to_pandas())
    assert (table.qx, table.c_minus, table["element_type", "mb.5..3"]) == (plain.qx, plain.c_minus, "Bend")
    assert np.all(np.diff(table.s) >= 0)


def test_elements_that_xtrack_cannot_cut_stay_whole_and_are_named():
    line = add(coupled_fodo(), "sol", xt.VariableSolenoid, 11.7, length=0.4, ks_profile=[0.01, 0.01])
    with pytest.warns(xcp.CouplingWarning, match="no rows inside .*1 VariableSolenoid"):
        names = list(xcp.twiss(line, step=0.1).name)
    assert "mba.4..1" in names and "sol..1" not in names


def test_a_magnet_of_one_kick_is_said_to_change_when_it_is_cut():
    line = coupled_fodo()
    line["qf.3"].model, line["qf.3"].integrator, line["qf.3"].num_multipole_kicks = (
        "drift-kick-drift-exact",
        "uniform",
        1,
    )
    with pytest.warns(xcp.CouplingWarning, match="through 'qf.3'.*too few kicks"):
        xcp.twiss(line, step=0.05)


@pytest.mark.parametrize(
    ("step", "cause"), [(0, "positive"), (np.nan, "finite"), ("1", "real"), (1e-9, "the limit is")]
)
def test_a_bad_step_names_its_cause(step, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.twiss(coupled_fodo(), step=step)


def test_no_line_starts_inside_an_element():
    line = coupled_fodo()
    table = xcp.twiss(line, step=1.0)
    for call in (lambda: xcp.twiss(line, init=table.rows["mba.1..1"]), lambda: table.get_twiss_init("mba.1..1")):
        with pytest.raises(xcp.CouplingError, match="inside an element"):
            call()


@needs_shared
def test_the_beta_inside_a_triplet_magnet_of_the_lhc_is_that_of_a_quadrupole():
    line = machine("lhc")
    table = xcp.twiss(line, start="ip5", end="mqxa.3r5", init=xcp.twiss(line), step=0.5)
    inside = table.rows["mqxb.a2r5.*"]
    root, (beta, alpha), s = (
        np.sqrt(complex(line["mqxb.a2r5"].k1)),
        (inside.betx[0], inside.alfx[0]),
        inside.s - inside.s[0],
    )
    cos, sin = np.cos(root * s).real, (np.sin(root * s) / root).real
    assert len(inside) == 11
    assert_allclose(inside.betx, beta * cos**2 - 2 * alpha * cos * sin + (1 + alpha**2) / beta * sin**2, rtol=1e-5)

"""A conversion that parts from its source is caught at the element, and a right one passes in silence."""

import re
import warnings

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.peers import madx_session
from xcoupling.files.agreement import SourceOptics, check_conversion
from xcoupling.files.models import choose_model

COORDINATES = ("x", "px", "y", "py")


def fodo(kf=0.43, cells=8, kick=1e-4, roll=2e-3):
    """The same ring as a line and as MAD-X's text."""
    elements, text = {}, ""
    for i in range(cells):
        for name, k1, tilt in ((f"qf{i}", kf, roll * (i % 3 - 1)), (f"qd{i}", -0.365, 0.0)):
            elements[name] = xt.Quadrupole(length=0.5, k1=k1, rot_s_rad=tilt)
            elements[f"c{name}"] = xt.Multipole(knl=[-kick * (i == 1)], ksl=[kick * (i == 2)])
            elements[f"b{name}"] = xt.Bend(length=5.5, angle=np.pi / 8)
            choose_model(elements[f"b{name}"])
            text += f"{name}: quadrupole, l=0.5, k1={k1}, tilt={tilt}; b{name}: sbend, l=5.5, angle=pi/8;\n"
            text += f"c{name}: kicker, hkick={kick * (i == 1)}, vkick={kick * (i == 2)};\n"
    line = xt.Line(elements=elements, element_names=list(elements), particle_ref=xt.Particles(p0c=2e9))
    return line, f"{text}ring: line=({', '.join(elements)}); beam, particle=proton, pc=2; use, sequence=ring;"


def from_madx(text, closed):
    with madx_session() as madx:
        madx.input(text)
        start = madx.twiss().row(0, COORDINATES) if closed else {}
        table = madx.twiss(rmatrix=True, betx=1, bety=1, **start)
        matrices = np.moveaxis([[table[f"re{i}{j}"][:-1] for j in range(1, 7)] for i in range(1, 7)], -1, 0)
        orbit = np.column_stack([table[name][:-1] for name in COORDINATES])
        return SourceOptics.from_start(range(len(orbit)), [name[:-2] for name in table.name[:-1]], orbit, matrices)


def said(line, source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_conversion(line, source, "MAD-X", "job")
    return " ".join(str(one.message) for one in caught if one.category is xcp.CouplingWarning)


LINES = {"stable": {}, "unstable": {"kf": 0.82, "kick": 1e-7}, "open": {"cells": 3}, "flat": {"kick": 0, "roll": 0}}


@pytest.fixture(scope="module", params=LINES)
def pair(request):
    line, text = fodo(**LINES[request.param])
    return line, from_madx(text, closed=request.param == "stable")


def test_a_right_conversion_passes_in_silence_and_is_left_without_a_tracker(pair):
    assert said(*pair) == "" and pair[0].tracker is None


@pytest.mark.parametrize(
    ("field", "error", "kind"), [("k1", 5e-3, "phase"), ("k1s", 2e-3, "coupling"), ("shift_y", 1e-4, "orbit")]
)
def test_the_first_faulty_element_is_named_with_the_kind_of_its_fault(pair, field, error, kind):
    right = {name: getattr(pair[0][name], field) for name in ("qf1", "qd2")}
    for name, value in right.items():
        setattr(pair[0][name], field, value + error)
    message = said(*pair)
    for name, value in right.items():
        setattr(pair[0][name], field, value)
    assert re.search(f"differ from MAD-X's, first at qf1: .*{kind}", message)


def test_the_size_of_a_gradient_error_is_its_shift_of_the_tune():
    line, text = fodo(kick=0, roll=0)
    before = line.twiss4d().qx
    line["qf5"].k1 += 2e-3
    size = re.search(r"(\S+) turns", said(line, from_madx(text, closed=True)))[1]
    assert float(size) == pytest.approx(line.twiss4d().qx - before, rel=0.15)


def test_a_kick_in_the_very_last_element_is_caught():
    line, text = fodo()
    source = from_madx(text, closed=True)
    line.append("last", xt.Multipole(knl=[1e-5]))
    source.rows[-1] += 1
    assert re.search("first at bqd7: .*orbit", said(line, source))


def test_small_errors_that_add_up_are_caught():
    line, text = fodo()
    for i in range(2, 8):
        line[f"qf{i}"].k1 += 2e-4
    assert "first at qf2" in said(line, from_madx(text, closed=True))


def test_coupling_that_comes_only_from_the_orbit_in_bends_is_no_fault():
    line, text = fodo(kick=3e-4, roll=0)
    assert said(line, from_madx(text, closed=True)) == ""


def test_a_violently_unstable_ring_is_checked_as_far_as_the_source_can_follow_it():
    line, text = fodo(kf=3.0, kick=0)
    source = from_madx(text, closed=False)
    assert "not checked from" in (message := said(line, source)) and "differ" not in message
    line["qd1"].k1s = 0.01
    assert "first at qd1" in said(line, source)

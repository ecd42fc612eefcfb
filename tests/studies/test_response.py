"""The closed-form response, against differences of xtrack's twiss."""

import pickle

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.electron_rings import rolled_dba
from support.machines import machine, needs_shared
from support.study_rings import SKEWS, add, borrowed, coupled_fodo, definitions, fodo, roll_quadrupoles
from xcoupling.tracking.knobs import Knob, restoring
from xcoupling.tracking.tracker import Tracker


def differences(line, name, at, step, delta0=0.0):
    """Of xtrack's twiss, and for the complex global terms, which it lacks, of ours."""
    knob, found = Knob(line, name, allow_element=True), []
    home = knob.value
    with restoring([knob]):
        for value in (home + step, home - step):
            knob.set(value)
            theirs, ours = line.twiss4d(coupling_edw_teng=True, chrom=False, delta0=delta0), xcp.twiss(line, delta0)
            rows = [list(theirs.name).index(place) for place in at]
            found.append(
                {key: theirs[key][rows] for key in ("f1001", "f1010", "dy")}
                | {"qx": theirs.qx, "qy": theirs.qy, "difference_term": ours.c_minus_real + 1j * ours.c_minus_imag}
                | {"sum_term": ours.c_plus_real + 1j * ours.c_plus_imag}
            )
    return {key: (found[0][key] - found[1][key]) / (2 * step) for key in found[0]}


def assert_agrees(line, knobs, at, step=1e-5, delta0=0.0, tried=slice(None)):
    found = xcp.response(line, knobs, at=at, delta0=delta0)
    for name in found.qx.index[tried]:
        expected = differences(line, name, found.dy.index, step, delta0)
        for key, values in expected.items():
            error = np.abs(np.asarray(getattr(found, key)[name]) - values).max()
            assert error <= 1e-3 * np.abs(values).max() + (3e-9 if key == "dy" else 3e-11) / step, (name, key)
    return found


@pytest.mark.parametrize("delta0", [0.0, 4e-3])
def test_skews_and_families_of_thick_quadrupoles_in_a_coupled_ring(delta0):
    assert_agrees(coupled_fodo(), [*SKEWS[:2], "kqf", "qd.3", "qf.2->rot_s_rad"], r"q.\..*", delta0=delta0)


@pytest.mark.parametrize("knobs", [{"kqd": -0.3751, "ksq1": 0.02}, {"ksq1": 0.12, "ksq3": -0.05}])
def test_on_the_difference_resonance_and_with_very_strong_skews(knobs):
    line = fodo(**knobs)
    assert xcp.twiss(line).x_share.min() < 0.85
    assert_agrees(line, ["ksq2", "ksq1", "kqd"], "qf*", step=1e-6)


def test_solenoids_in_a_slow_ring():
    assert_agrees(xcp.load("elena"), ["kcomp1", "ksq1", "kq1"], "Quadrupole", step=1e-4)


@pytest.mark.parametrize("slicing", [xt.Teapot(3), xt.Uniform(2, mode="thick")])
def test_sliced_magnets_answer_as_one(slicing):
    line = roll_quadrupoles(coupled_fodo(), 2e-3, 0)
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(slicing, element_type=xt.Quadrupole)])
    found = assert_agrees(line, ["Quadrupole", "kqf"], "sq.*", tried=slice(-3, None))
    assert len(found.qx) == 17 and "qd.3" in found.qx.index


def test_knobs_that_move_the_orbit_act_through_the_sextupoles():
    line = rolled_dba()
    assert_agrees(line, ["Sextupole", "ksq2", "ksf", "sf.3->k2s"], "bpm.*", step=1e-3, tried=[0, 20, -3, -2, -1])
    assert_agrees(line, r"(q|s)[fd]\..*->shift_y", "bpm.*", step=1e-6, tried=[0, 2, 40, 43, -1])
    assert_agrees(line, "Sextupole->ksl[0]", "bpm.*", step=1e-6, tried=[0, 17, -1])


def test_lengths_and_knobs_that_are_not_linear():
    line = coupled_fodo()
    line["stretch"], line["angle"], line["squared"] = 0.0, 0.7, 0.0
    line["qf.2"].length = f"{line['qf.2'].length} + stretch"
    line["ksq3"] = "1e-4 * sin(40 * angle) + 0.01 * squared**2"
    found = assert_agrees(line, ["stretch", "angle", "squared"], "qd.*", step=1e-4)
    assert abs(found.difference_term["squared"]) < 1e-6 * abs(found.difference_term["angle"])


def test_a_knob_that_moves_the_orbit_through_a_narrow_lens_falls_back_to_differences(monkeypatch):
    monkeypatch.setattr("xcoupling.tracking.changes.Frame.follows_orbits", False)
    assert_agrees(rolled_dba(), ["qf.3->shift_y", "ksq2"], "bpm.*", step=1e-6, tried=[0])


def test_a_knob_that_drives_the_reference_particle_falls_back_to_differences():
    line = coupled_fodo()
    line["momentum"] = 1.0
    line.env.new_particle("beam", p0c="momentum * 2e9")
    line.particle_ref, line["ksq3"] = "beam", "0.01 / momentum"
    assert_agrees(line, "momentum", "qd.*", step=1e-3)


@needs_shared
def test_the_lhcs_knobs_and_a_skew_on_its_crossing_orbit():
    with borrowed(machine("lhc"), **{"cmrs.b1": 4e-3}) as line:
        assert_agrees(line, ["cmis.b1", "mqsx.3r5"], r"bpm\.1[0-4].*", step=1e-6)


def test_hundreds_of_knobs_take_a_few_passes(monkeypatch):
    line, calls, push = xcp.load("dba"), [], Tracker.push
    monkeypatch.setattr(Tracker, "push", lambda *args, **more: calls.append(1) or push(*args, **more))
    xcp.response(line, "sq1")
    few = len(calls)
    assert len(xcp.response(line, ["Quadrupole", "Sextupole", "ksq.*"], at="bpm.*").qx) == 88
    assert len(calls) - few <= few + 4


def test_equal_tunes_have_no_local_derivative():
    ring = xt.LineSegmentMap(qx=0.31, qy=0.31, betx=4.0, bety=9.0)
    line = xt.Line({"sq": xcp.SkewCoupling(), "ring": ring}, ["sq", "ring"], particle_ref=xt.Particles(p0c=1e10))
    with pytest.warns(xcp.CouplingWarning, match="no derivative"):
        found = xcp.response(line, "sq", at="ring")
    assert np.isnan(found.f1001["sq"]).all() and abs(found.difference_term["sq"]) == pytest.approx(6 / (2 * np.pi))


def test_the_line_is_left_alone_and_the_result_is_a_table(tmp_path):
    line = coupled_fodo()
    line["ksq2"], line["spare"] = "0.001 + ksq1", 0.0
    before = definitions(line), str(line.ref["qf.1"].k1.xdeps.expr)
    with pytest.warns(xcp.CouplingWarning, match="'ksq2' follows 'ksq1'"):
        found = xcp.response(line, ["ksq1", "ksq2", "qf.1->k1", "spare"], at=["qd.2", "start"])
    assert (definitions(line), str(line.ref["qf.1"].k1.xdeps.expr)) == before
    assert found.f1001["ksq1"].to_numpy() == pytest.approx(xcp.response(line, "sq1", at=["qd.2", "start"]).f1001["sq1"])
    assert not found.f1001["spare"].any() and "2 places" in repr(pickle.loads(pickle.dumps(found)))
    xcp.write_table(found.to_pandas(), tmp_path / "r.tfs")
    assert xcp.read_table(tmp_path / "r.tfs").set_index(["knob", "name"]).dy["ksq2", "qd.2"] == found.dy["ksq2"]["qd.2"]


@pytest.mark.parametrize(
    ("knobs", "expected"),
    [
        (r"ksq\d", SKEWS),
        ("KSQ1*", ["ksq1"]),
        (["sq[12]", "sq[23]"], ["sq1", "sq2", "sq3"]),
        (xt.Quadrupole, [f"q{family}.{cell}" for cell in range(1, 9) for family in "fd"]),
        ("qf.[12] -> k1", ["qf.1->k1", "qf.2->k1"]),
    ],
)
def test_knobs_by_pattern_and_type(knobs, expected):
    assert list(xcp.response(fodo(), knobs).qx.index) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"knobs": ".*sq1"}, "both the variable 'ksq1' and the element 'sq1'"),
        ({"knobs": "zz.*"}, "no knob matches"),
        ({"knobs": "sq("}, "is no pattern"),
        ({"knobs": "Quadrupol"}, "did you mean 'Quadrupole'"),
        ({"knobs": "Drift"}, "without a skew quadrupole strength"),
        ({"knobs": "qf.1->nothing"}, "without nothing"),
        ({"knobs": ["qf.1", "qf.1->k1s"]}, "named twice, also as 'qf.1'"),
        ({"knobs": "twice::1"}, "shares its strengths"),
        ({"knobs": [3]}, "no knob named 3"),
        ({"at": "bpm.*"}, "no element matches"),
    ],
)
def test_bad_choices_name_their_cause(arguments, cause):
    line = add(fodo(), "twice", xcp.SkewCoupling, 13.4)
    line.insert("twice", at=13.6)
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.response(line, **{"knobs": "ksq1"} | arguments)


def test_a_knob_that_follows_another_is_held_with_a_warning():
    line = fodo()
    alone = xcp.response(line, "kqf").qx["kqf"]
    with pytest.warns(xcp.CouplingWarning, match="'qf.1->k1' follows 'kqf', and is held"):
        assert xcp.response(line, ["qf.1->k1", "kqf"]).qx.sum() == pytest.approx(alone)


def test_a_bends_field_that_follows_its_angle_is_no_knob():
    with pytest.raises(xcp.CouplingError, match=r"holds 'from_h'.*knl\[0\]"):
        xcp.response(xcp.load("dba"), "mb.1->k0")

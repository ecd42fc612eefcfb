"""Correction with many knobs and places: the emittance, the tunes, chromatic coupling, and the strength files."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx

import xcoupling as xcp
from support.electron_rings import esrf_in_pyat, ohmi_envelope, xtracks_equilibrium
from support.study_rings import SKEWS, definitions, fodo, named, roll_quadrupoles

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")


def rolled(seed=0, size=5e-4):
    return roll_quadrupoles(xcp.load("dba"), size, seed)


@pytest.fixture(scope="module")
def esrf():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return roll_quadrupoles(xcp.load("pyat:esrf"), 3e-4, 1)


@pytest.mark.filterwarnings("ignore:the energy swings")
@pytest.mark.parametrize(("every", "most"), [(7, 2e-12), (3, 0.2e-12), (1, 0.01e-12)])
def test_the_esrfs_vertical_emittance_falls_as_far_as_pyat_judges(esrf, every, most):
    correction = xcp.correct(esrf, named(esrf, xt.Sextupole)[::every], at="BPM.*", terms="emittance")
    with correction.tried():
        theirs = ohmi_envelope(esrf_in_pyat(esrf))[0][1]
    assert correction.success and "the best that" in correction.message
    assert correction.before["gemitt_2"] > 14e-12 and theirs < most
    assert correction.after["gemitt_2"] == pytest.approx(theirs, rel=0.05, abs=1e-15)


@pytest.mark.parametrize("places", ["bpm.*", None])
def test_the_emittance_term_beats_the_coupling_alone_also_with_an_orbit(places):
    line, rng = rolled(), np.random.default_rng(1)
    for name in named(line, xt.Quadrupole):
        line[name].shift_y, line[name].shift_x = rng.normal(0, 1e-5, 2)
    plain = xcp.correct(line, "ksq.*", at="bpm.*")
    with plain.tried():
        coupling_alone = xcp.equilibrium(line).gemitt_2
    correction = xcp.correct(line, "ksq.*", at=places, terms="emittance")
    correction.apply()
    assert correction.after["gemitt_2"] == pytest.approx(xtracks_equilibrium(line, 8).eq_gemitt_y, rel=0.03)
    assert correction.after["gemitt_2"] < min(0.7 * coupling_alone, 0.1 * correction.before["gemitt_2"])


def test_places_that_miss_the_emittance_are_no_success():
    line = xcp.load("dba", knobs={"ksq1": 1e-3})
    with pytest.warns(xcp.CouplingWarning, match="the vertical emittance rises"):
        assert not xcp.correct(line, ["ksq2", "ksq4"], at="bpm.2", terms="emittance", regularisation=0).success


def test_with_more_conditions_than_knobs_the_result_is_the_least_squares_of_xtracks_terms():
    line = rolled()
    correction = xcp.correct(line, "ksq[1-6]", at="bpm.*")

    def squares():
        table = line.twiss4d(coupling_edw_teng=True).rows["bpm.*"]
        return np.sum(np.abs(table.f1001) ** 2 + np.abs(table.f1010) ** 2)

    before = squares()
    correction.apply()
    assert correction.success and f"leaves {np.sqrt((least := squares()) / before):.2g} of" in correction.message
    for name, step in itertools.product(correction.settings, (3e-5, -3e-5)):
        line[name] = correction.settings[name] + step
        assert squares() > least
        line[name] = correction.settings[name]


def test_limits_by_pattern_or_type_and_the_best_within_them_is_a_success():
    correction = xcp.correct(rolled(), "Sextupole", at="bpm.*", limits={xt.Sextupole: (-2e-4, 2e-4), "sd.*": (0, None)})
    settings = correction.to_pandas().set_index("knob").setting
    assert correction.success and "at a limit" in correction.message
    assert settings.filter(like="sf").abs().max() == 2e-4 < settings.max() and settings.filter(like="sd").min() == 0


@pytest.mark.parametrize("tune_knobs", [["kqf", "kqd"], r"q[fd]\..*"])
def test_quadrupole_knobs_hold_the_tunes(tune_knobs):
    line = roll_quadrupoles(fodo(), 1e-2, 0)
    before, state, free = line.twiss4d(), definitions(line), xcp.correct(line, SKEWS)
    correction = xcp.correct(line, SKEWS, tune_knobs=tune_knobs)
    assert definitions(line) == state
    correction.apply()
    after = line.twiss4d()
    assert abs(free.tunes_after[0] - before.qx) > 3e-4 and correction.success and xcp.twiss(line).c_minus < 1e-8
    assert (after.qx, after.qy) == pytest.approx((before.qx, before.qy), abs=2e-7)


def test_tune_knobs_that_cannot_hold_the_tunes_say_so():
    with pytest.warns(xcp.CouplingWarning, match="cannot hold the tunes"):
        assert not xcp.correct(roll_quadrupoles(fodo(), 1e-2, 0), SKEWS, tune_knobs="kqf").success


def chromatic_slope(line):
    higher, lower = (line.twiss4d(coupling_edw_teng=True, delta0=d).f1001 for d in (1e-4, -1e-4))
    return np.abs(higher - lower) / 2e-4


def with_rolled_sextupoles():
    line, rng = xcp.load("dba"), np.random.default_rng(2)
    for name in named(line, xt.Sextupole):
        line[name].rot_s_rad = rng.normal(0, 5e-3)
    return line


@pytest.mark.parametrize(("knobs", "places", "gain"), [("sf.[1-4]", None, 3), ("Sextupole", "bpm.*", 20)])
def test_skew_sextupoles_cancel_chromatic_coupling(knobs, places, gain):
    line = with_rolled_sextupoles()
    before, correction = chromatic_slope(line), xcp.correct(line, knobs, at=places, terms="chromatic")
    correction.apply()
    assert correction.success and "sf.1->k2s" in correction.settings
    assert chromatic_slope(line).mean() < before.mean() / gain
    assert xcp.twiss(line, chrom=True).dc_minus < (1e-2 if places else 1e-4) * correction.before["dc_minus"]
    (panel,) = (ax for ax in correction.plot().figure.axes if ax.get_ylabel() == "|df1001|")
    assert panel.lines[0].get_ydata() == pytest.approx(before, rel=1e-2, abs=1e-3)


def test_skews_and_skew_sextupoles_work_together():
    line = roll_quadrupoles(with_rolled_sextupoles(), 5e-4, 0)
    xcp.correct(line, ["ksq[1-8]", "sf.[1-4]->k2s"], terms=["difference", "sum", "chromatic"]).apply()
    table = xcp.twiss(line, chrom=True)
    assert max(table.c_minus, table.c_plus) < 1e-8 and table.dc_minus < 1e-4


def test_the_best_few_are_those_that_stand_at_the_errors():
    line = xcp.load("dba")
    for name, strength in (("sf.3", 2e-3), ("sd.8", -1e-3), ("sd.13", 1.5e-3)):
        line[name].k2s, line[name].ksl[1] = 0.0, strength
    correction = xcp.correct(line, ["Sextupole", "ksq.*"], at="bpm.*", terms="emittance", best=3)
    assert correction.settings == pytest.approx({"sf.3": 0, "sd.8": 0, "sd.13": 0}, abs=1e-8)


def test_the_best_pair_is_the_best_of_all_pairs():
    line, knobs = rolled(3), [f"ksq{k}" for k in range(1, 7)]
    left = {}
    warnings.filterwarnings("ignore", "the best that 2 knobs")
    for pair in itertools.combinations(knobs, 2):
        with xcp.correct(line, pair, at="bpm.*").tried():
            table = xcp.twiss(line).rows["bpm.*"]
            left[pair] = np.linalg.norm([table.f1001, table.f1010])
    assert tuple(xcp.correct(line, knobs, at="bpm.*", best=2).settings) == min(left, key=left.get)


LATTICE = """
beam, particle=proton, pc=10, bv={bv};
qf: quadrupole, l=0.5, k1={bv}*0.5; qd: quadrupole, l=0.5, k1={bv}*(-0.54);
ring: sequence, l=30;
qf1: qf, at=1, tilt=3e-3; m1: multipole, knl={{0}}, ksl={{0, 0, 0.3}}, at=2; s1: sextupole, l=0.2, k2=1, at=3;
qd1: qd, at=6; s2: sextupole, l=0.2, at=8; qf2: qf, at=11; m2: multipole, ksl={{0, 1e-4}}, at=14; qd2: qd, at=16;
qf3: qf, at=21; qd3: qd, at=26, tilt=-2e-3; b: sbend, l=1, angle=1e-3, at=28;
endsequence; use, sequence=ring;
"""


@pytest.mark.parametrize("bv", [1, -1])
def test_madx_and_load_read_the_skews_of_magnets(bv, tmp_path):
    (lattice := tmp_path / "ring.madx").write_text(LATTICE.format(bv=bv))
    line = xcp.load(lattice)
    xcp.correct(line, ["m[12]", "qd1", "qf3"], at="qf2", regularisation=0).write(path := tmp_path / "skews.str")
    with Madx(stdout=False) as madx:
        madx.call(str(lattice))
        row = list(madx.twiss().name).index("qf2:1") - 1
        before = madx.table.twiss.r12[row]
        madx.call(str(path))
        assert abs(madx.twiss().r12[row] / before) < 1e-4 and madx.elements.m1.ksl[2] == 0.3
    line.to_json(tmp_path / "ring.json")
    assert abs(xcp.twiss(xcp.load(tmp_path / "ring.json", path))["f1001", "qf2"]) < 1e-8
    assert abs(xcp.twiss(xcp.load(lattice, path))["f1001", "qf2"]) < 1e-5  # a skew one is loaded with finer steps


def test_a_skew_in_a_solenoid_reaches_load(tmp_path):
    (lattice := tmp_path / "ring.madx").write_text(
        LATTICE.format(bv=1).replace("s2: sextupole", "s2: solenoid, ks=0.01")
    )
    correction = xcp.correct(xcp.load(lattice), ["s2", "m2"], terms="difference", regularisation=0)
    with pytest.warns(xcp.CouplingWarning, match="only its PTC"):
        correction.write(path := tmp_path / "skews.str")
    assert xcp.twiss(xcp.load(lattice, path)).c_minus < 1e-8


def test_skews_in_thick_sextupoles_reach_load_and_ptc(tmp_path):
    (lattice := tmp_path / "ring.madx").write_text(LATTICE.format(bv=1))
    line = xcp.load(lattice)
    correction = xcp.correct(line, ["Sextupole", "b", "m2"], at="qf1", regularisation=0)
    with pytest.warns(xcp.CouplingWarning, match="only its PTC"):
        correction.write(path := tmp_path / "skews.str")
    line.to_json(tmp_path / "ring.json")
    for source in (lattice, tmp_path / "ring.json"):
        assert abs(xcp.twiss(xcp.load(source, path))["f1001", "qf1"]) < 1e-8
    with Madx(stdout=False) as madx:
        madx.call(str(lattice))
        found = []
        for _ in range(2):
            madx.input("ptc_create_universe; ptc_create_layout, model=2, method=6, nst=5, exact;")
            madx.input("ptc_twiss, icase=4, no=1, closed_orbit; ptc_end;")
            found.append(madx.table.ptc_twiss.beta12[0])
            madx.call(str(path))
    assert found[1] < 1e-6 * found[0]


def test_the_esrfs_file_opens_after_pyats_lattice(esrf, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        correction = xcp.correct(esrf, "S4.*", at="BPM.1.*")
        correction.write(tmp_path / "skews.str")
        line = xcp.load("pyat:esrf", tmp_path / "skews.str")
    assert {name: line[name].ksl[1] for name in correction.settings} == correction.settings


def test_a_correction_of_elements_pickles_applies_twice_and_plots():
    line = rolled()
    line["extra"] = 0.0
    line["qf.1"].ksl[1] = "extra"
    correction = xcp.correct(line, ["qf.1", "sq[2-9]"], at="bpm.*")
    correction.apply()
    correction.apply()
    assert line["qf.1"].k1s == 0 and line["qf.1"].ksl[1] == correction.settings["qf.1"]
    before, after = pickle.loads(pickle.dumps(correction)).plot().lines
    assert after.get_ydata() == pytest.approx(np.abs(xcp.twiss(line).f1001)) and before.get_label() == "before"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"terms": ["emittance", "sum"]}, "'emittance' alone"),
        ({"best": 0}, "best must be a whole number"),
        ({"tune_knobs": "ksq1"}, "named twice"),
        ({"limits": {"zz.*": (0, 1)}}, "no knob of this correction"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.correct(rolled(), **{"knobs": "ksq.*"} | arguments)


def test_a_ring_that_does_not_radiate_has_no_emittance_to_correct():
    with pytest.raises(xcp.CouplingError, match="radiates"):
        xcp.correct(xcp.load("elena"), ["ksq1", "ksq2"], terms="emittance")


def test_a_sextupole_knob_among_the_skews_stays_put():
    correction = xcp.correct(rolled(size=1e-3), "ks*", at="bpm.*", terms="emittance")
    assert correction.settings["ksf"] == pytest.approx(correction.initial["ksf"], abs=1e-6)
    assert "without effect on the coupling: ksf, ksd" in correction.message


def test_knobs_that_follow_the_best_few_still_follow_them():
    line = rolled()
    line.vars.update({f"ksq{k}": f"0.5 * ksq{k - 8}" for k in range(9, 17)})
    with xcp.correct(line, "ksq.*", best=4).tried():
        assert xcp.twiss(line).c_minus < 1e-8


@pytest.mark.parametrize("key", [("sf.1", "sf.2"), "Sextupole->k1s", "SF.*->ksl[1]"])
def test_a_limit_holds_for_all_that_its_key_names(key):
    with pytest.warns(xcp.CouplingWarning, match="leaves (1|0.9.?) of their rms"):
        correction = xcp.correct(rolled(), ["sf.[12]", "sf.1"], at="bpm.*", limits={key: (-2e-5, 2e-5)})
    assert [abs(value) for value in correction.settings.values()] == [2e-5, 2e-5]


def test_a_limit_on_the_skews_leaves_the_same_magnets_gradients_free():
    line, limits = rolled(), {"Quadrupole": (-0.01, 0.01)}
    assert xcp.correct(line, "Quadrupole", tune_knobs="q[fd].*", limits=limits).success


def test_a_magnet_that_makethin_has_cut_is_one_knob(tmp_path):
    (thick := tmp_path / "thick.madx").write_text(LATTICE.format(bv=1))
    thin = LATTICE.format(bv=1) + "select, flag=makethin, slice=4; makethin, sequence=ring; use, sequence=ring;"
    (path := tmp_path / "thin.madx").write_text(thin)
    line, knobs = xcp.load(path, run=True), ["qf2", "q[fd][23]"]
    expected, correction = (xcp.correct(one, knobs, at="m1", regularisation=0) for one in (xcp.load(thick), line))
    assert correction.settings == pytest.approx({k: v / 2 for k, v in expected.settings.items()}, rel=0.02)
    correction.write(tmp_path / "skews.str")
    assert xcp.twiss(xcp.load(path, tmp_path / "skews.str", run=True))["f1001", "m1"] == pytest.approx(0, abs=1e-8)
    assert list(xcp.response(line, "qf2", at=r"qd\d").dy.index) == ["qd1..1", "qd2..1", "qd3..1"]
    with pytest.raises(xcp.CouplingError, match="along one line at most"):
        xcp.coupling_knobs(line, "qf2")

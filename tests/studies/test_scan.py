"""Every row of a scan is what a fresh twiss gives."""

import numpy as np
import pytest
import xtrack as xt
from xdeps import FunctionPieceWiseLinear

import xcoupling as xcp
from support.machines import machine, needs_shared
from support.random_rings import FAMILIES, stable_ring
from support.ring_parts import as_line, cells, segment
from support.scan_rows import checked_scan
from support.study_rings import LEP_KNOBS, add, coupled_fodo, fodo, named, roll_quadrupoles

WEAK = np.linspace(-0.02, 0.03, 15)
FOCUSING = np.linspace(0.41, 0.45, 41)


def test_a_thin_skew_gives_the_papers_tunes_and_growth_at_every_strength():
    line, strengths = fodo(), np.linspace(-0.5, 0.5, 5001)
    bare, table = line.twiss4d(), xcp.scan(line, {"ksq": strengths})
    paper = xcp.PointCouplingMap(bare.qx, bare.qy, -strengths * np.sqrt(bare["betx", "sq"] * bare["bety", "sq"]))
    assert 0.2 < paper.stable.mean() < 0.9 and table.attrs["full_path"] < 100
    np.testing.assert_array_equal(table["stable"], paper.stable)
    np.testing.assert_allclose(table[["qx", "qy"]], paper.tunes + [2, 1], atol=1e-6)
    np.testing.assert_allclose(table["growth_rate"], paper.growth_rate, atol=1e-5)


@pytest.mark.parametrize("delta0", [0.0, 4e-3])
def test_thin_skews_in_a_coupled_ring(delta0):
    checked_scan(coupled_fodo(), {"ksq": WEAK, "ksq3": WEAK[::-1] ** 2, "ksq1": 0.004}, delta0=delta0)


def test_a_grid_takes_every_combination_with_the_last_knob_fastest():
    table = checked_scan(fodo(), {"ksq1": WEAK[:5], "kqd": [-0.36, -0.37, -0.38], "ksq": 0.01}, False, grid=True)
    assert table["kqd"].tolist() == [-0.36, -0.37, -0.38] * 5


def test_one_knob_on_a_family_of_thick_quadrupoles():
    checked_scan(roll_quadrupoles(coupled_fodo(), 0.01, 1), {"kqf": FOCUSING}, False)


@pytest.mark.parametrize("mode", ["thin", "thick"])
def test_sliced_magnets_follow_their_parents(mode):
    line = roll_quadrupoles(fodo(), 0.01, 2)
    strategies = [xt.Strategy(None), xt.Strategy(xt.Teapot(2, mode=mode), element_type=xt.Quadrupole)]
    line.slice_thick_elements(strategies)
    checked_scan(line, {"kqf": FOCUSING}, False, every=3)


@pytest.mark.parametrize("replicas", [False, True])
def test_an_element_that_stands_in_several_places_acts_in_each(replicas):
    line = as_line(cells(0.7, -0.6), repeat_names=True)
    line["k"] = 0.0
    line["quad0"].k1s = "k"
    if replicas:
        line.replace_all_repeated_elements(mode="replica")
    checked_scan(line, {"k": np.linspace(-0.05, 0.05, 31)}, False, every=2)


def test_several_knobs_on_one_element():
    line = fodo()
    line.vars.update(a=0.0, b=0.0, c=0.0)
    line.set("qf.3", k1="kqf + a", k1s="a * b + c")
    checked_scan(line, {"a": WEAK[::2], "b": np.linspace(-2, 2, 6), "c": [0, 0.01]}, False, every=5, grid=True)


@pytest.mark.parametrize(
    "expression", ["2 * b + a", "0.02 * sin(90 * b)", "sqrt(b * b) * exp(a)", "abs(a - 0.01)", "a / (1 + 40 * b ^ 2)"]
)
def test_chained_and_non_linear_expressions(expression):
    line = fodo()
    line["a"] = 0.0
    line["b"] = "0.5 * a - 0.002"
    line["ksq1"], line["ksq3"] = expression.replace("^", "**"), "-ksq1 + b"
    checked_scan(line, {"a": WEAK}, False)


@pytest.mark.parametrize("values", [WEAK, np.r_[0.01, WEAK[:3], 0.01, WEAK[-3:], 0.01]])
@pytest.mark.parametrize("read", [lambda sq: sq.k1sl, lambda sq: sq.ksl[1]])
def test_an_expression_that_reads_a_driven_element(read, values):
    line = fodo()
    line["ksq2"] = 2 * read(line.ref["sq1"])
    checked_scan(line, {"ksq1": values})


def test_an_expression_that_reads_a_fixed_attribute():
    line = fodo()
    line["sq2"].k1sl = line.vars["ksq1"] * line.ref["qf.1"].length
    checked_scan(line, {"ksq1": WEAK}, False)


@pytest.mark.parametrize("order", [1, -1])
def test_a_scanned_knob_overrides_its_own_expression_and_gets_it_back(order):
    line = fodo(ksq1=0.003)
    line["ksq2"], line["ksq3"] = "2 * ksq1", "ksq1 + ksq2"
    checked_scan(line, dict([("ksq2", WEAK), ("ksq1", WEAK[::-1])][::order]), False)
    line["ksq1"] = 0.01
    assert line["sq3"].k1sl == pytest.approx(0.03)


def test_a_solenoid_from_weak_to_several_radians():
    line = fodo()
    line["ks"] = 0.0
    add(line, "sol", xt.UniformSolenoid, 13.4, length=1.0, ks="ks")
    checked_scan(line, {"ks": np.linspace(-0.1, 0.1, 41)}, False, every=4)
    checked_scan(line, {"ks": np.linspace(-7, 7, 43)})


@pytest.mark.parametrize(
    ("attribute", "values"),
    [
        ("rot_s_rad", np.linspace(-3.3, 3.3, 45)),
        ("rot_s_rad", np.linspace(-0.1, 0.1, 21)),
        ("shift_y", np.linspace(-2e-3, 2e-3, 9)),
    ],
)
def test_a_knob_that_rolls_or_moves_a_magnet(attribute, values):
    line = add(fodo(), "sext", xt.Multipole, 25.0, knl=[0, 0, 1.5])
    line["a"] = 0.0
    line.set("qf.2", **{attribute: "a"})
    checked_scan(line, {"a": values})


def test_a_rotation_through_the_mobius_condition_takes_the_full_path():
    table = checked_scan(xcp.load("mobius"), {"twist": np.linspace(-0.5, 7, 21)})
    assert table.attrs["full_path"] >= table["stable"].sum() > 5


def test_the_mobius_ring_against_its_quadrupoles():
    table = checked_scan(xcp.load("mobius"), {"kqf": np.linspace(0.3, 0.5, 25)}).dropna()
    np.testing.assert_allclose((table["qx"] - table["qy"]) % 1, 0.5, atol=1e-8)


def test_a_length_knob_takes_the_full_path():
    line = coupled_fodo()
    line["gap"] = 1.0
    line[named(line, xt.Drift)[3]].length = "gap"
    checked_scan(line, {"gap": np.linspace(0.5, 1.5, 7)}, True)


@pytest.mark.parametrize("size", [1e-3, 1e-6, 1e-9])
def test_a_knob_that_moves_the_orbit_through_a_sextupole_is_noticed(size):
    line = add(fodo(), "sext", xt.Multipole, 25.0, knl=[0, 0, 50.0])
    line["kick"] = 0.0
    add(line, "corrector", xt.Multipole, 13.0, ksl=[line.vars["kick"]])
    table = checked_scan(line, {"kick": size * np.linspace(0, 0.2, 9)})
    assert table.attrs["full_path"] >= 8 * (size > 1e-7)


def test_a_skew_on_an_orbit_moves_that_orbit():
    table = checked_scan(xcp.load("elena"), {"ksq1": np.linspace(-0.1, 0.1, 9)})
    assert table.attrs["full_path"] >= 8


@pytest.mark.parametrize("knob", ["ksq1", "kcomp1", "kq2"])
def test_elena_with_its_solenoids_on_and_a_flat_orbit(knob):
    line = xcp.load("elena", knobs={"ktor": 0.0})
    checked_scan(line, {knob: line[knob] + np.linspace(-0.05, 0.05, 61)}, False, every=4)


def test_through_stop_bands_and_across_integers():
    line = roll_quadrupoles(fodo(ksq1=0.02), 0.02, 3)
    line["qf.1"].k1, line["qd.4"].k1 = "1.2 * kqf", "0.8 * kqd"
    table = checked_scan(line, {"kqf": np.linspace(0.2, 0.7, 161)}, tolerance=1e-7)
    assert set(table["kind"]) == {"stable", "sum resonance", "integer stop band", "half-integer stop band"}
    assert np.ptp(np.floor(table["qx"].dropna())) >= 2 and table.attrs["full_path"] < 40


@pytest.mark.parametrize("values", [[0.0, 0.01, 0.02, 3.0, 0.03, 0.04, -0.1], [0.0, 0.01, 0.05, 300.0, 0.02, 0.03]])
def test_an_unstable_middle_setting_does_not_spoil_the_others(values):
    assert checked_scan(coupled_fodo(), {"ksq": values})["stable"].tolist() == [abs(k) < 1 for k in values]


def test_a_phase_trombone_adds_its_whole_turns():
    line = as_line([segment(2.31, 1.28), *cells(0.7, -0.6, roll=0.01)])
    line["mu"] = 0.0
    line["segment0"].qx = "mu"
    checked_scan(line, {"mu": np.linspace(0.1, 4.1, 14)})


def test_the_modes_trade_places_on_the_difference_resonance():
    table = checked_scan(fodo(ksq=0.003), {"kqd": np.linspace(-0.39, -0.36, 61)}, False, every=2)
    assert table["x_share"].min() >= 0.5 and np.ptp(np.sign(table["qx"] - table["qy"] - 1)) == 2


@pytest.mark.filterwarnings("ignore:no element depends on")  # the draw may leave one of the two knobs idle
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_random_knobs_on_random_rings(family, seed):
    parts, rng = stable_ring(family, seed), np.random.default_rng(seed)
    line = as_line(parts)
    line.vars.update(a=0.0, b=0.0)
    attributes = {"quad": ["k1", "k1s"], "solenoid": ["ks"], "bend": ["k1"]}
    for row, part in enumerate(parts):
        if part.kind in attributes and rng.random() < 0.5:
            name, attribute = line.element_names[row], str(rng.choice(attributes[part.kind]))
            gain = rng.normal(scale=0.2 / max(1.0, part.length) ** 2)
            line.set(name, **{attribute: f"{getattr(line.get(name), attribute)} + {gain} * {rng.choice(['a', 'b'])}"})
    checked_scan(line, dict(zip("ab", rng.uniform(-1, 1, (2, 24)), strict=True)), tolerance=2e-7)


@needs_shared
@pytest.mark.parametrize("delta0", [0.0, 3e-4])
def test_the_lhcs_coupling_knob(delta0):
    values = np.linspace(-0.01, 0.012, 4 if delta0 else 200)
    checked_scan(
        machine("lhc"), {"cmrs.b1": values}, None if delta0 else False, every=1 if delta0 else 49, delta0=delta0
    )


@needs_shared
def test_leps_solenoid_compensation():
    checked_scan(machine("lep"), {LEP_KNOBS[0]: np.linspace(0, 1.5, 40), LEP_KNOBS[2]: 0.5}, every=13)


def test_the_integers_hold_when_the_planes_are_exchanged_inside_an_undriven_solenoid():
    line = as_line(stable_ring("strong", 4))  # a solenoid that turns by 3.1 rad
    line["a"] = 0.0
    line["quad6"].k1s = "a"
    checked_scan(line, {"a": np.linspace(-0.3, 0.3, 41)}, tolerance=2e-7)


EXPRESSIONS = {
    "comparisons": lambda k, f, v: (k > 1) + (k > 2),
    "a comparison kept in a variable": lambda k, f, v: v["above"] + v["above"],
    "a function that reduces arrays": lambda k, f, v: f["larger"](k, 0 * k),
    "a function that looks a variable up": lambda k, f, v: f["doubled"](k),
    "a function of time": lambda k, f, v: f["ramp"](k),
    "rounding": lambda k, f, v: round(k) + k // 2 + k % 2 + abs(k),
    "a power of whole numbers": lambda k, f, v: f.floor(k) ** 2 + 2 ** -f.ceil(k) / 4,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_any_expression_gives_what_it_gives_when_the_knob_is_turned(name):
    line = fodo(ksq2=0.003)
    line["k"] = 0.0
    line["above"] = line.vars["k"] > 1
    line.functions["larger"] = lambda a, b: np.max([a, b])
    line.functions["doubled"] = lambda k: k + line["k"]
    line.functions["ramp"] = FunctionPieceWiseLinear(x=[-1, 2], y=[0, 3])
    line["ksq1"] = 0.002 * EXPRESSIONS[name](line.vars["k"], line.functions, line.vars)
    checked_scan(line, {"k": np.linspace(-3, 3, 13)}, full_path=False)


def test_the_clock_of_an_energy_program_changes_what_a_field_does():
    line = fodo(ksq2=0.003)
    field = xt.Spline4(0.1, 0, 0.1, 0, 0.1)
    line.insert("skew_map", xt.SplineBoris(bx=(None, field), length=0.2, n_steps=50), at=13.2)
    line.energy_program = xt.EnergyProgram(t_s=np.array([0.0, 1.0]), p0c=np.array([1e9, 3e9]))
    line["t_turn_s"] = 0.25
    table = checked_scan(line, {"t_turn_s": np.linspace(0, 1, 5)}, full_path=True)
    assert np.ptp(table["c_minus"]) > 1e-3 and line.particle_ref.p0c[0] == pytest.approx(1.5e9)


def test_a_knob_that_damps_is_refused_as_twiss_refuses_it():
    line = add(fodo(), "map", xt.FirstOrderTaylorMap, 13.2)
    line["keep"] = 1.0
    line["map"].m1[1, 1] = line.vars["keep"]
    with pytest.raises(xcp.CouplingError, match="not symplectic.*'map'"):
        xcp.scan(line, {"keep": [1.0] * 9 + [0.9]})

"""A real lattice with one skew is the paper's map."""

import pickle

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.machines import machine, needs_shared
from support.ring_parts import as_line, cells, segment
from support.study_rings import add, borrowed, coupled_fodo, fodo
from xcoupling.studies import validate


def agreed(result):
    """The comparison by quantity, which must hold to 1e-8 in absolute terms."""
    table = result.to_pandas().set_index("quantity")
    assert result.passed, result
    assert table["difference"].abs().max() < 1e-8, result
    return table


@pytest.mark.parametrize("at", [None, "sq2", "qd.3", "mbb.8", "_end_point"])
@pytest.mark.parametrize("coupling", [0.2, -0.6, 1e-6, 0.0])
def test_one_skew_anywhere_in_the_fodo_ring_gives_the_papers_map(at, coupling):
    table = agreed(xcp.cross_validate(fodo(), at, coupling))
    for name in ("tune", "alpha", "beta", "gamma", "tracked_invariant"):
        assert {f"{name}_1", f"{name}_2", "D", "G11", "G44"} <= set(table.index)


def test_the_reported_lattice_values_are_those_of_xtracks_twiss_with_that_skew():
    line = fodo()
    result, bare = xcp.cross_validate(line, "sq3", 0.3), line.twiss4d()
    assert result.k1sl == pytest.approx(-0.3 / np.sqrt(bare["betx", "sq3"] * bare["bety", "sq3"]), rel=1e-7)
    line["ksq3"] = result.k1sl
    tw, lattice = line.twiss4d(coupling_edw_teng=True), agreed(result)["lattice"]
    assert [lattice["tune_1"], lattice["tune_2"]] == pytest.approx([tw.qx % 1, tw.qy % 1], abs=1e-8)
    assert lattice["D"] == pytest.approx(tw["g_edw_teng", "sq3"] ** 2, abs=1e-6)
    assert lattice["beta_1"] == pytest.approx(tw["betx_edw_teng", "sq3"] / bare["betx", "sq3"], abs=1e-6)


@pytest.mark.parametrize(
    ("tunes", "coupling", "kind"),
    [
        ((2.3, 1.7), 0.01, "sum resonance"),
        ((2.3, 1.7), 0.75, "sum resonance"),
        ((2.02, 1.1), 0.9, "integer stop band"),
        ((2.48, 1.4), 0.9, "half-integer stop band"),
        ((2.3, 1.7), 20.0, "sum resonance"),
    ],
)
def test_tracking_grows_at_the_papers_rate_in_every_kind_of_stop_band(tunes, coupling, kind):
    paper = xcp.PointCouplingMap(*tunes, coupling)
    assert xcp.stability(paper.matrix).kind == kind
    table = agreed(xcp.cross_validate(as_line([segment(*tunes)]), coupling=coupling))
    growth = np.log(np.abs(np.linalg.eigvals(paper.matrix)).max())
    assert table.loc[["growth_rate", "tracked_growth_rate"], "lattice"].tolist() == pytest.approx([growth] * 2)


@needs_shared
@pytest.mark.parametrize("at", [None, "qd.31110"])
@pytest.mark.parametrize(("coupling", "stable"), [(0.2, True), (-0.05, True), (1.2, False)])
def test_the_sps_is_the_papers_map_stable_and_unstable(at, coupling, stable):
    assert agreed(xcp.cross_validate(machine("sps"), at, coupling)).loc["stable", "lattice"] == stable


@needs_shared
def test_the_lhc_with_its_coupling_knob_on_is_said_to_be_coupled():
    with borrowed(machine("lhc"), **{"cmrs.b1": 1e-5}) as line:
        assert "already coupled" in xcp.cross_validate(line).reason


@pytest.mark.parametrize("delta0", [0.0, 3e-3])
@pytest.mark.parametrize("coupling", [0.3, 2.5])
def test_a_horizontal_orbit_through_sextupoles_does_not_spoil_the_agreement(delta0, coupling):
    line = add(fodo(), "kick", xt.Multipole, 13.0, knl=[4e-4])
    for place in (25.0, 61.0):
        add(line, f"sext{place:.0f}", xt.Multipole, place, knl=[0, 0, 1.5])
    assert abs(line.twiss4d()["x", "qf.5"]) > 1e-3
    agreed(xcp.cross_validate(line, "qf.5", coupling, delta0=delta0))


def test_a_vertical_orbit_without_sextupoles_does_not_spoil_the_agreement():
    line = add(as_line(cells(0.43, -0.36)), "kick", xt.Multipole, 1.0, ksl=[4e-4])
    agreed(xcp.cross_validate(line, "quad8"))


def test_a_repeated_name_needs_its_count_and_then_finds_its_place():
    line = as_line(cells(0.7, -0.6), repeat_names=True)
    agreed(xcp.cross_validate(line, "quad2::5"))
    with pytest.raises(xcp.CouplingError, match="occurs 8 times"):
        xcp.cross_validate(line, "quad2")


@pytest.mark.parametrize("coupling", [0.2, -0.2, 1e-3])
@pytest.mark.parametrize("parts", [cells(0.7, -0.7), cells(0.9, -0.9), [segment(2.31, 1.31)], [segment(2.81, 1.81)]])
def test_equal_tunes_share_the_planes_evenly(parts, coupling):
    assert agreed(xcp.cross_validate(as_line(parts), coupling=coupling)).loc["D", "lattice"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "ring", [coupled_fodo, lambda: fodo(ksq=1e-8), lambda: xcp.load("elena"), lambda: xcp.load("mobius")]
)
def test_a_coupled_ring_fails_and_says_so(ring):
    result = xcp.cross_validate(ring())
    assert not result.passed
    assert "FAILED: the ring is already coupled" in repr(result)


@pytest.mark.parametrize("factor", [-1.0, 1 + 1e-6])
def test_a_skew_of_the_wrong_sign_or_strength_is_found_out(monkeypatch, factor):
    right = xcp.SkewCoupling.from_coupling
    monkeypatch.setattr(validate.SkewCoupling, "from_coupling", lambda c, betx, bety: right(factor * c, betx, bety))
    result = xcp.cross_validate(fodo())
    assert not result.passed
    assert "G23" in result.reason and "tracked_invariant" in result.reason


def test_the_line_is_left_as_it_was_and_the_result_pickles():
    line = fodo()
    line.build_tracker()
    saved, names = repr(line.to_dict()), line.get_table().name.tolist()
    result = xcp.cross_validate(line, "sq")
    assert (repr(line.to_dict()), line.get_table().name.tolist()) == (saved, names)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"at": "qf.9"}, "no element named 'qf.9'"),
        ({"coupling": np.nan}, "coupling must hold only finite"),
        ({"coupling": [0.1, 0.2]}, "one number"),
        ({"tolerance": 0}, "tolerance must be positive"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.cross_validate(fodo(), **arguments)


def test_a_ring_that_is_unstable_by_itself_cannot_host_the_skew():
    with pytest.raises(xcp.UnstableError):
        xcp.cross_validate(fodo(kqf=0.9))

"""Each element's part in the driving terms, against first-order perturbation theory on xtrack's uncoupled optics."""

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.machines import machine, needs_shared
from support.study_rings import add, borrowed, coupled_fodo, fodo, roll_quadrupoles, tune_gap

TERMS = ["difference_term", "sum_term"]


def first_order(bare, name, k1sl=0.0, angle=0.0):
    """Guignard's terms for a thin skew, or a thin solenoid that turns the beam by `angle`, at the entry of `name`."""
    betx, bety, alfx, alfy, mux, muy, s = (
        bare[key, name] for key in ("betx", "bety", "alfx", "alfy", "mux", "muy", "s")
    )
    terms = []
    for sign in (-1, 1):
        detuning = bare.qx + sign * bare.qy - round(bare.qx + sign * bare.qy)
        strength = k1sl + angle * (alfx / betx - alfy / bety - 1j * (1 / betx - sign / bety))
        phase = mux + sign * muy - detuning * s / bare.s[-1]
        terms.append(strength * np.sqrt(betx * bety) * np.exp(2j * np.pi * phase) / (2 * np.pi))
    return np.array(terms)


def terms_of(line, name, delta0=0.0):
    return xcp.sources(line, delta0).set_index("name").loc[name, TERMS].to_numpy(complex)


@pytest.mark.parametrize("delta0", [0.0, 5e-3])
def test_weak_skews_are_ranked_and_each_has_its_first_order_terms(delta0):
    strengths = {"sq1": 1e-5, "sq2": -3e-5, "sq4": 2e-6}
    line, bare = fodo(**{f"k{name}": k for name, k in strengths.items()}), fodo().twiss4d(delta0=delta0)
    table = xcp.sources(line, delta0)
    assert table["name"].tolist()[:3] == ["sq2", "sq1", "sq4"] and (len(table) == 3 or delta0)
    assert table["element_type"][0] == "SkewCoupling" and table["s"][0] == pytest.approx(35.5)
    for name, k1sl in strengths.items():
        np.testing.assert_allclose(terms_of(line, name, delta0), first_order(bare, name, k1sl), rtol=2e-3)


def test_a_rolled_quadrupole_is_a_skew_of_twice_its_roll_times_its_strength():
    line, sliced = fodo(), fodo()
    line["qd.3"].rot_s_rad = 1e-4
    bare = add(sliced, "middle", xt.Marker, 30.5).twiss4d()
    np.testing.assert_allclose(
        terms_of(line, "qd.3"), first_order(bare, "middle", -2e-4 * 0.5 * line["kqd"]), rtol=0.01
    )


def test_a_solenoid_has_guignards_terms():
    bare = add(fodo(), "middle", xt.Marker, 13.4).twiss4d()
    line = add(fodo(), "sol", xt.UniformSolenoid, 13.4, length=0.1, ks=2e-3)
    np.testing.assert_allclose(terms_of(line, "sol"), first_order(bare, "middle", angle=1e-4), rtol=2e-3)


def test_a_sextupole_on_a_vertical_orbit_is_a_skew_of_k2l_times_y():
    line = add(add(fodo(), "kick", xt.Multipole, 13.0, ksl=[1e-5]), "sext", xt.Multipole, 25.0, knl=[0, 0, 0])
    bare = line.twiss4d()
    line["sext"].knl[2] = 0.5
    assert xcp.sources(line)["name"][0] == "sext"
    np.testing.assert_allclose(terms_of(line, "sext"), first_order(bare, "sext", 0.5 * bare["y", "sext"]), rtol=2e-3)


def test_the_parts_add_up_to_the_closest_approach_of_xtracks_tunes():
    line = roll_quadrupoles(fodo(kqd=-0.374, ksq1=3e-4), 3e-4, 0)
    table = xcp.sources(line)
    assert len(table) == 17
    assert abs(table["difference_term"].sum()) == pytest.approx(tune_gap(line, ["kqf", "kqd"]), rel=0.02)


@pytest.mark.parametrize("ring", [coupled_fodo, lambda: xcp.load("elena"), lambda: xcp.load("mobius")])
def test_the_parts_add_up_to_the_terms_of_the_twiss_table(ring):
    table, tw = xcp.sources(ring()), xcp.twiss(ring())
    for term, name in zip(TERMS, ("c_minus", "c_plus"), strict=True):
        total = tw[f"{name}_real"] + 1j * tw[f"{name}_imag"]
        assert [table[term].sum(), table.attrs[term]] == pytest.approx([total] * 2, abs=1e-8)


def test_an_uncoupled_ring_has_no_sources():
    table = xcp.sources(fodo())
    assert table.empty and table.attrs["c_minus"] == 0


@needs_shared
@pytest.mark.parametrize("name", ["mq.23r3.b1", "mqy.4l5.b1"])
def test_one_rolled_quadrupole_planted_in_the_lhc_comes_first(name):
    with borrowed(machine("lhc")) as line:
        roll_quadrupoles(line, 1e-5, 0).get(name).rot_s_rad = 1e-3
        assert xcp.sources(line)["name"][0] == name


def test_an_unstable_ring_has_no_driving_terms():
    with pytest.raises(xcp.UnstableError):
        xcp.sources(fodo(ksq=3.0))


@pytest.mark.parametrize("slicing", [xt.Uniform(3, mode="thick"), xt.Teapot(8)], ids=["thick", "thin"])
@pytest.mark.parametrize("repeated", [False, True])
def test_the_parts_of_a_sliced_magnet_add_up_to_the_magnet(slicing, repeated):
    line = fodo(ksq1=1e-4)
    line["qf.3"].rot_s_rad, line["qd.6"].rot_s_rad = 2e-4, -1e-3
    if repeated:
        line.element_names = ["qf.3" if name == "qf.7" else name for name in line.element_names]
    whole = xcp.sources(line)
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(slicing, element_type=xt.Quadrupole)])
    added = xcp.sources(line, add_slices=True)
    assert len(xcp.sources(line)) > len(added) == len(whole) == 3 + repeated
    for column in ("name", "element_type"):
        assert added[column].tolist() == whole[column].tolist()
    np.testing.assert_allclose(added["s"], whole["s"])
    np.testing.assert_allclose(added[TERMS], whole[TERMS], rtol=1e-2)


def test_the_slices_that_madx_makes_add_up_by_their_names():
    line = fodo()
    for name, s in {"q..1": 13.1, "q": 13.2, "q..2": 13.3, "q2..1": 25.1}.items():
        add(
            line,
            name,
            *((xt.Marker, s) if name == "q" else (xt.Multipole, s)),
            **{} if name == "q" else {"ksl": [0, 1e-5]},
        )
    line.insert("q..1", at=37.1)
    table, bare = xcp.sources(line, add_slices=True).set_index("name"), line.twiss4d()
    assert sorted(table.index) == ["q2", "q::0", "q::1"] and set(table["element_type"]) == {"Multipole"}
    expected = first_order(bare, "q..1::0", 1e-5) + first_order(bare, "q..2", 1e-5)
    np.testing.assert_allclose(table.loc["q::0", TERMS].to_numpy(complex), expected, rtol=2e-3)


def test_a_replica_is_a_magnet_of_its_own_whether_it_is_sliced_or_not():
    line = fodo()
    line["qf.3"].rot_s_rad = 2e-4
    line.env.new("twin", "qf.3", mode="replica")
    line.element_names = ["twin" if name == "qf.7" else name for name in line.element_names]
    whole = xcp.sources(line, add_slices=True).set_index("name")
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Uniform(3, mode="thick"), element_type=xt.Quadrupole)])
    added = xcp.sources(line, add_slices=True).set_index("name")
    assert sorted(added.index) == sorted(whole.index) == ["qf.3", "twin"]
    np.testing.assert_allclose(added.loc[whole.index, TERMS], whole[TERMS], rtol=1e-3)


def test_a_rolled_thin_bend_is_one_source():
    line, frame = xcp.load("fodo"), {"psi": 0.01, "angle": 0.0}
    parts = {"b..in": xt.Misalignment(**frame), "b": xt.Multipole(knl=[0, 0.01])}
    for name, element in (parts | {"b..out": xt.Misalignment(**frame, is_exit=True)}).items():
        line.append(name, element)
    found, optics = xcp.sources(line), line.twiss4d()
    assert list(found["name"]) == ["b"]
    skew = 0.01 * np.sin(0.02)
    assert found["c_minus"][0] == pytest.approx(skew * np.sqrt(optics.betx[0] * optics.bety[0]) / (2 * np.pi), rel=1e-3)

"""Error seeds: their draws, their rows against xtrack, and the families."""

import pickle
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
import xtrack as xt
from numpy.testing import assert_allclose
from scipy import stats

import xcoupling as xcp
from support.electron_rings import xtracks_equilibrium
from support.machines import machine, needs_shared
from support.study_rings import borrowed, coupled_fodo, definitions, fodo, named

ROLLS = {"Quadrupole": {"rot_s_rad": 1e-3}}
OFFSETS = {"Quadrupole": {"shift_x": 5e-5, "shift_y": 5e-5, "rot_s_rad": 2e-4}, "Sextupole": {"shift_y": 5e-5}}
STEERING = {"monitors": "bpm.*", "correctors": "sd.*|qa.*"}


def seeded(study, line, seed):
    study.apply_seed(line := line.copy(), seed)
    return line


def assert_row_is_real(study, line, seed):
    row, theirs, ours = study.set_index("seed").loc[seed], line.twiss4d(chrom=False), xcp.twiss(line)
    assert_allclose(np.sort(np.mod([row.qx, row.qy], 1)), np.sort(np.mod([theirs.qx, theirs.qy], 1)), atol=2e-8)
    assert_allclose(row.dy_rms, np.sqrt(np.mean(theirs.dy**2)), rtol=1e-4, atol=1e-9)
    assert_allclose([row.qx, row.qy, row.c_minus, row.c_plus], [ours.qx, ours.qy, ours.c_minus, ours.c_plus], atol=2e-8)


def sliced(slicing):
    line = fodo()
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(slicing, element_type=xt.Quadrupole)])
    return line


def of_repeated_cells(slicing=None):
    env = xt.Environment()
    env["k"] = 0.5
    parts = [env.new("qf", xt.Quadrupole, length=0.5, k1="k"), env.new("d", xt.Drift, length=4.0)]
    parts += [env.new("qd", xt.Quadrupole, length=0.5, k1="-1.06*k"), env.new("b", xt.Bend, length=4.0, angle=0.1)]
    line = env.new_line(components=[*parts * 4, env.new("copy", "qf", mode="replica"), *parts[1:]])
    line.particle_ref = xt.Particles(p0c=1e10)
    if slicing:
        line.slice_thick_elements([xt.Strategy(None), xt.Strategy(slicing, element_type=xt.Quadrupole)])
    return line


@pytest.mark.parametrize(
    ("ring", "errors"),
    [
        (fodo, {"Quadrupole": {"rot_s_rad": 2e-2}}),
        (coupled_fodo, {xt.Quadrupole: {"rot_s_rad": 2e-3, "k1_rel": 3e-3}, "sq.*": {"k1sl": 1e-3}}),
        (lambda: fodo(kqd=-0.3751), {"qf*": {"rot_s_rad": 3e-3}, "qd*": {"k1": 1e-4}}),
        (lambda: sliced(xt.Teapot(3)), {"Quadrupole": {"rot_s_rad": 2e-3, "k1_rel": 1e-3}}),
        (of_repeated_cells, {"Quadrupole": {"rot_s_rad": 2e-3, "k1_rel": 1e-3}}),
        (lambda: of_repeated_cells(xt.Uniform(2, mode="thick")), ROLLS),
    ],
)
def test_rows_without_tracking_are_those_of_the_line_with_the_seed(ring, errors):
    (line := ring()).build_tracker()
    before, study = line.to_dict(), xcp.error_study(line, errors, seeds=300)
    assert study.attrs["full_path"] == 0 and repr(line.to_dict()) == repr(before)
    for seed in (1, study.c_minus.idxmax(), 299):
        assert_row_is_real(study, seeded(study, line, seed), seed)


@pytest.mark.parametrize(
    ("ring", "errors"),
    [
        (lambda: xcp.load("mobius"), ROLLS),
        (lambda: xcp.load("elena"), ROLLS),
        (fodo, {"Bend": {"rot_s_rad_no_frame": 1e-3}}),
        (fodo, {"Quadrupole": {"shift_y": 1e-4, "rot_s_rad": 1e-3}}),
    ],
)
def test_errors_that_move_the_orbit_and_exchanged_planes_are_tracked(ring, errors):
    line = ring()
    study, design = xcp.error_study(line, errors, seeds=[3, 70]), line.twiss4d().y
    assert study.attrs["full_path"] == 2
    assert_row_is_real(study, line := seeded(study, line, 70), 70)
    assert study.y_rms[1] == pytest.approx(np.sqrt(np.mean((line.twiss4d().y - design) ** 2)), abs=1e-9)


@needs_shared
@pytest.mark.parametrize(("name", "magnets"), [("sps", "Quadrupole"), ("lhc", r"mq\..*")])
def test_real_machines(name, magnets):
    with borrowed(machine(name)) as line:
        study = xcp.error_study(line, {magnets: {"rot_s_rad": 2e-4}}, seeds=600)
        study.apply_seed(line, 599)
        assert_row_is_real(study, line, 599)
    assert study.attrs["full_path"] == 0 and study.stable.all()


@pytest.mark.filterwarnings("ignore::xcoupling.CouplingWarning")
@pytest.mark.parametrize("knobs", [{}, {"vrf": 0.0}, {"kqd": -2.9466, "ksq2": 2e-3}])
def test_emittances_without_tracking_are_the_equilibriums(knobs):
    line = xcp.load("dba", knobs=knobs)
    study = xcp.error_study(line, {"Quadrupole": {"rot_s_rad": 1e-3, "k1_rel": 5e-4}}, seeds=20)
    assert study.attrs["full_path"] == 0
    for seed in (7, 19):
        beam = xcp.equilibrium(ring := seeded(study, line, seed))
        assert_allclose(study.loc[seed, ["gemitt_1", "gemitt_2"]].astype(float), [beam.gemitt_1, beam.gemitt_2], 1e-3)
    if not knobs:
        assert study.gemitt_2[19] == pytest.approx(xtracks_equilibrium(ring, 12).eq_gemitt_y, rel=0.01)


def test_the_draws_are_independent_truncated_gaussians():
    line = fodo()
    study, names = xcp.error_study(line, ROLLS, seeds=1, cut=1.5), named(line, xt.Quadrupole)
    rolls = []
    for seed in range(150):
        study.apply_seed(line, seed)
        rolls.append([line[name].rot_s_rad for name in names])
    rolls = np.diff(rolls, axis=0, prepend=0.0) / 1e-3
    assert stats.kstest(rolls.ravel(), stats.truncnorm(-1.5, 1.5).cdf).pvalue > 0.01 and np.abs(rolls).max() <= 1.5
    assert np.abs(np.corrcoef(rolls.T) - np.eye(16)).max() < 0.3


def test_a_seed_is_the_same_ring_in_every_release():
    line = fodo()
    xcp.error_study(line, ROLLS, seeds=1).apply_seed(line, 2)
    bits = np.random.PCG64(zlib.crc32(b"Quadrupole rot_s_rad")).random_raw(33)[-1]
    assert line["qf.1"].rot_s_rad == pytest.approx(1e-3 * stats.truncnorm(-3, 3).ppf(bits / 2**64), rel=1e-9)


def test_repeated_magnets_get_errors_of_their_own_and_keep_their_knobs():
    line = of_repeated_cells()
    xcp.error_study(line, {"Quadrupole": {"k1_rel": 1e-2}}, seeds=1).apply_seed(line, 0)
    names = [name for name in line.element_names if name[0] in "qc"]
    before = np.array([line[name].k1 for name in names])
    line["k"] = 0.25
    assert len(set(before)) == 10 and [line[name].k1 for name in names] == pytest.approx(before / 2)


def test_places_are_those_of_the_line_whose_repeated_magnets_are_parted():
    line = of_repeated_cells()
    line.replace_all_replicas()
    for k, s in enumerate((2.0, 20.0, 30.0)):
        line.insert(line.env.new(f"sq{k}", xt.Multipole, ksl=[0, 0]), at=s)
    study = xcp.error_study(line, ROLLS, seeds=1, correct={"knobs": "sq.*", "at": "qd|sq0"})
    with xcp.correct(parted := seeded(study, line, 0), "sq.*", at=r"qd\..*|sq0").tried():
        assert xcp.twiss(parted).c_minus == pytest.approx(study.c_minus_after[0], rel=1e-4)


def test_an_error_that_would_reach_a_follower_is_refused():
    line, errors = fodo(), {"Quadrupole": {"k1_rel": 2e-3}}
    line["qd.1"].k1 = line["qd.1"].k1 / line["qf.1"].k1 * line.ref["qf.1"].k1
    study = xcp.error_study(line, errors, seeds=3)
    assert study.qy.tolist() == pytest.approx(xcp.error_study(fodo(), errors, seeds=3).qy.tolist())
    with pytest.raises(xcp.CouplingError, match="'qd.1' follows 'qf.1->k1'"):
        study.apply_seed(line, 0)
    with pytest.raises(xcp.CouplingError, match="'qd.1' follows 'qf.1->k1'"):
        xcp.error_study(line, errors, seeds=1, correct={"knobs": "ksq[1-4]"})


def test_gradient_errors_move_the_synchrotron_tune_in_the_fast_emittances():
    line = xcp.load("dba", knobs={"vrf": 1e8})
    study = xcp.error_study(line, {"Quadrupole": {"rot_s_rad": 1e-3, "k1_rel": 3e-3}}, seeds=4)
    expected = [xcp.equilibrium(seeded(study, line, seed), 0.0).gemitt_2 for seed in range(4)]
    assert study.attrs["full_path"] == 0
    assert_allclose(study.gemitt_2, expected, rtol=1e-4)


def test_the_order_holds_for_each_attribute_where_a_key_comes_again():
    errors = [ROLLS, {"qf.*": {"rot_s_rad": 0, "k1": 1e-3}}, {"Quadrupole": {"k1_rel": 0}}]
    line = seeded(xcp.error_study(fodo(), errors, seeds=1), fodo(), 0)
    assert line["qf.2"].rot_s_rad == 0 != line["qd.2"].rot_s_rad and line["qf.2"].k1 == fodo()["qf.2"].k1


def test_the_last_key_holds_and_other_families_keep_their_draws():
    line = fodo()
    both = seeded(xcp.error_study(line, ROLLS | {"qd.*": {"rot_s_rad": 0}}, seeds=1), line, 4)
    plain = seeded(xcp.error_study(line, ROLLS, seeds=1), line, 4)
    assert both["qd.2"].rot_s_rad == 0 and both["qf.2"].rot_s_rad == plain["qf.2"].rot_s_rad != 0


@pytest.mark.parametrize("errors", [ROLLS, OFFSETS])
def test_a_seed_has_the_same_row_whatever_the_others(errors):
    line = xcp.load("dba")
    many = xcp.error_study(line, errors, seeds=300 if errors is ROLLS else [0, 2, 299, 5]).set_index("seed")
    few = xcp.error_study(line, errors, seeds=[299, 2]).set_index("seed")
    pd.testing.assert_frame_equal(few, many.loc[[299, 2]], check_exact=True)


@pytest.mark.parametrize("more", [{}, {"shift_x": 1e-6}])
def test_unstable_seeds_are_rows(more):
    line = fodo(kqf=0.4535)
    study = xcp.error_study(line, {"Quadrupole": {"k1_rel": 1e-2} | more}, seeds=25)
    bad = study[~study.stable]
    assert 0 < len(bad) < 25 and bad.c_minus.isna().all() and set(bad.kind) == {"half-integer stop band"}
    ring = seeded(study, line, bad.seed.iloc[0])
    matrix = ring.get_R_matrix(particle_on_co=ring.build_particles())["R_matrix"][:4, :4]
    assert bad.growth_rate.iloc[0] == pytest.approx(np.log(np.abs(np.linalg.eigvals(matrix)).max()), rel=1e-3)


def test_a_seed_without_a_closed_orbit_is_a_row():
    study = xcp.error_study(xcp.load("dba"), {"Quadrupole": {"shift_x": 0.01}}, seeds=3)
    assert "no closed orbit" in set(study.kind) and not study.stable.any()


def test_orbit_and_coupling_are_corrected_as_on_the_line_with_the_seed():
    line, options = xcp.load("dba"), {"knobs": "ksq.*", "at": "bpm.*", "terms": "emittance", "tune_knobs": "kq[fd]"}
    before, errors = definitions(line), OFFSETS | {"q[fd].*": {"k1_rel": 1e-3}}
    raw = xcp.error_study(line, errors, seeds=2)
    study = xcp.error_study(line, errors, seeds=2, correct_orbit=STEERING, correct=options)
    assert definitions(line) == before and study.success.all() and (study.y_rms < raw.y_rms / 3).all()
    assert_row_is_real(study, ring := seeded(study, line, 1), 1)
    xcp.correct(ring, **options).apply()
    assert study.gemitt_2_after[1] == pytest.approx(xtracks_equilibrium(ring, 8).eq_gemitt_y, rel=0.05)
    assert (study.gemitt_2_after < study.gemitt_2 / 2).all() and study.qx_after[1] == pytest.approx(study.qx[1])
    assert xcp.plots.error_study(study).get_legend().get_texts()[2].get_text().startswith("after")


def test_the_orbit_is_corrected_towards_that_of_the_ring_without_errors():
    line = xcp.load("dba")
    line["sf.1"].ksl[0] = 1e-4
    line.steering_monitors_x = line.steering_monitors_y = [f"bpm.{k}" for k in range(1, 33)]
    line.steering_correctors_x = line.steering_correctors_y = named(line, xt.Sextupole)[::2]
    assert xcp.error_study(line, {"qf.1": {"shift_y": 1e-8}}, seeds=1, correct_orbit=True).y_rms[0] < 1e-7


@pytest.mark.parametrize(
    ("errors", "seeds", "tolerance"),
    [
        ({"qf.*": {"rot_s_rad": 1e-4}, "qa.*": {"rot_s_rad": 5e-4}}, 768, 0.04),
        ({"qd.*": {"shift_y": 2e-6}, "sf.*": {"shift_y": 1e-4}}, 40, 0.15),
    ],
)
def test_the_families_shares_are_those_of_studies_of_each_alone(errors, seeds, tolerance):
    line = xcp.load("dba")
    shares = xcp.error_study(line, errors, seeds=1).families.set_index("family")
    alone = [xcp.error_study(line, {key: sizes}, seeds=seeds, progress=False) for key, sizes in errors.items()]
    for name, power in (("c_minus", 2), ("c_plus", 2), ("dy_rms", 2), ("gemitt_2", 1)):
        first, second = ((study[name] ** power).mean() for study in alone)
        assert shares[name][next(iter(errors))[:2]] == pytest.approx(first / (first + second), abs=tolerance)


def test_correcting_the_orbit_takes_the_blame_off_the_quadrupoles():
    line, errors = xcp.load("dba"), {"Quadrupole": {"shift_y": 3e-5}, "Sextupole": {"shift_y": 6e-5}}
    steering = {"monitors": "bpm.*", "correctors": "q[fd].*"}
    main = [xcp.error_study(line, errors, seeds=1, correct_orbit=how).families.family[0] for how in (False, steering)]
    assert [name[0] for name in main] == ["q", "s"]


def test_memory_grows_only_by_the_rows():
    line, peaks = fodo(), []
    for seeds in (2_000, 22_000):
        tracemalloc.start()
        xcp.error_study(line, ROLLS, seeds=seeds, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 20_000 < 400


def test_the_result_is_a_table_that_pickles_exports_and_plots(tmp_path):
    study = xcp.error_study(line := xcp.load("dba"), ROLLS, seeds=50)
    again = pickle.loads(pickle.dumps(study))
    assert repr(again) == repr(study) and "from rot_s_rad of qf" in repr(study)
    assert seeded(again, line, 3)["qf.1"].rot_s_rad == seeded(study, line, 3)["qf.1"].rot_s_rad
    assert type(study[study.stable]) is pd.DataFrame and len(pd.concat([study, again])) == 100
    assert study.summary()["median"]["gemitt_2"] == study.gemitt_2.median()
    xcp.write_table(study, tmp_path / "seeds.tfs")
    assert (xcp.read_table(tmp_path / "seeds.tfs").gemitt_2 == study.gemitt_2).all()
    assert sum(bar.get_height() for bar in xcp.plots.error_study(study).patches) == 50
    with pytest.raises(xcp.CouplingError, match="other magnets"):
        study.apply_seed(fodo(), 0)


@pytest.mark.parametrize(
    ("errors", "cause"),
    [({"Bend": {"rot_s_rad": 1e-4}}, "rot_s_rad_no_frame"), ({"qf.1": {"rot_s_rad": 0.2}}, "mrad or mm")],
)
def test_likely_slips_get_a_warning(errors, cause):
    with pytest.warns(xcp.CouplingWarning, match=cause):
        xcp.error_study(fodo(), errors, seeds=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"errors": {"Quadrupole": 1e-3}}, "errors must map"),
        ({"errors": {"Quadrupole": {}}}, "errors must map"),
        ({"errors": {"Quadrupol": {"shift_x": 1e-3}}}, "did you mean 'Quadrupole'"),
        ({"errors": {"zz.*": {"shift_x": 1e-3}}}, "no element matches"),
        ({"errors": {"Quadrupole": {"tilt": 1e-3}}}, "takes no error of 'tilt'"),
        ({"errors": {"Quadrupole": {"k2": 1e-3}}}, "takes no error of 'k2'"),
        ({"errors": {"Quadrupole": {"shift_x": -1e-3}}}, "negative"),
        ({"errors": {"Quadrupole": {"shift_x": np.nan}}}, "finite"),
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": [1.5]}, "whole numbers"),
        ({"cut": 0}, "cut is"),
        ({"correct": "ksq1"}, "correct must hold"),
        ({"correct": {"knobs": "ksq9"}}, "no knob named"),
        ({"correct": {"knobs": "ksq1", "term": "sum"}}, "did you mean 'terms'"),
        ({"correct_orbit": True}, "no steering_monitors_x"),
        ({"correct_orbit": {"monitors": "qf.*", "correctors": "start"}}, "cannot steer with 'start'"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.error_study(fodo(), **{"errors": ROLLS} | arguments)


@pytest.fixture(scope="module")
def thick_and_thin(tmp_path_factory):
    ring = """beam, particle=proton, pc=10; qf: quadrupole, l=0.5, k1=0.5; qd: quadrupole, l=0.5, k1=-0.54;
    b: sbend, l=2, angle=0.1; sx: sextupole, l=0.1; ring: sequence, l=30;
    qf, at=1; b, at=3.5; sx, at=5; qd, at=6; qf, at=11; b, at=13.5; sx, at=15; qd, at=16; qf, at=21; qd, at=26;
    endsequence; use, sequence=ring;"""
    (path := tmp_path_factory.mktemp("rings") / "ring.madx").write_text(ring)
    thick = xcp.load(path)
    path.write_text(ring + "select, flag=makethin, slice=4; makethin, sequence=ring; use, sequence=ring;")
    return thick, xcp.load(path, run=True)


@pytest.mark.parametrize(
    ("errors", "column"), [({"qd": {"ksl[1]": 1e-4}}, "c_minus"), ({"b": {"k0_rel": 1e-3}}, "x_rms")]
)
def test_makethins_slices_share_an_error(thick_and_thin, errors, column):
    thick, thin = (xcp.error_study(line, errors, seeds=2) for line in thick_and_thin)
    assert thick[column].min() > 1e-6 and thin[column].to_numpy() == pytest.approx(thick[column], rel=0.1)


def test_parted_slices_are_still_whole_magnets(thick_and_thin):
    line = seeded(xcp.error_study(thick_and_thin[1], {"qd": {"rot_s_rad": 1e-3}}, seeds=1), thick_and_thin[1], 0)
    assert sorted(xcp.sources(line, add_slices=True).name) == ["qd.0", "qd.1", "qd.2"]


def test_what_xtrack_or_the_parting_would_get_wrong_is_refused(thick_and_thin):
    thick, thin = thick_and_thin
    with pytest.raises(xcp.CouplingError, match="roll of a thin bend"):
        xcp.error_study(thin, {"b": {"rot_s_rad_no_frame": 1e-4}})
    with pytest.raises(xcp.CouplingError, match="'sx' is one knob in several places"):
        xcp.error_study(thick, {"sx": {"shift_y": 1e-4}}, correct={"knobs": "Sextupole"})
    with pytest.warns(xcp.CouplingWarning, match="k2_rel of sx changes nothing"):
        xcp.error_study(thick, {"sx": {"k2_rel": 1e-2}}, seeds=1)


def test_the_orbit_of_a_line_with_radiation_is_corrected():
    line, radiating = xcp.load("dba"), xcp.load("dba")
    radiating.configure_radiation(model="mean")
    plain, found = (xcp.error_study(one, OFFSETS, seeds=1, correct_orbit=STEERING) for one in (line, radiating))
    assert found.gemitt_2[0] == pytest.approx(plain.gemitt_2[0], rel=1e-6)

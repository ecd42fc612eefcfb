"""The two elements under everything that xtrack does to an element."""

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.paper_rings import coordinates, fodo, rotation_matrix, tracked_matrix
from xcoupling import SkewCoupling, SolenoidRotation


def skew_matrix(k1sl):
    matrix = np.eye(4)
    matrix[1, 2] = matrix[3, 0] = k1sl
    return matrix


both = pytest.mark.parametrize(
    ("kind", "strength", "matrix"),
    [(SkewCoupling, "k1sl", skew_matrix), (SolenoidRotation, "angle_rad", rotation_matrix)],
)


@pytest.fixture(autouse=True)
def no_compiler(monkeypatch):
    monkeypatch.setattr(xo.ContextCpu, "build_kernels", lambda *_, **__: pytest.fail("a kernel was compiled"))


def coupled_ring(skew=SkewCoupling, rotation=SolenoidRotation):
    line = fodo()
    env = line.env
    env["ksq"], env["turn"] = 0.02, 0.05
    env.new("sq", skew, **({"k1sl": "ksq"} if skew is SkewCoupling else {"ksl": [0, "ksq"]}))
    env.new("rot", rotation, **{"angle_rad" if rotation is SolenoidRotation else "rot_s_rad": "turn"})
    line.insert([env.place("sq", at=1.0), env.place("rot", at=7.5)])
    return line


@both
def test_an_element_has_the_papers_matrix_alone_and_in_a_line(kind, strength, matrix):
    assert_allclose(tracked_matrix(kind(0.3)), matrix(0.3), atol=1e-15)
    assert_allclose(tracked_matrix(xt.Line(elements=[kind(**{strength: 0.3})]), delta=0.01), matrix(0.3), atol=1e-15)
    assert_allclose(tracked_matrix(kind()), np.eye(4), atol=1e-15)
    assert repr(kind(0.3)) == f"{kind.__name__}({strength}=0.3)"


def test_a_skew_made_from_the_coupling_kicks_by_minus_c_in_normalised_coordinates():
    normalise = np.diag([1 / 3, 3, 1 / 2, 2])
    kick = tracked_matrix(SkewCoupling.from_coupling(0.25, betx=9.0, bety=4.0))
    assert_allclose(normalise @ kick @ np.linalg.inv(normalise), skew_matrix(-0.25), atol=1e-15)


def test_a_rotation_made_from_a_solenoid_undoes_that_solenoids_coupling():
    thick = tracked_matrix(xt.UniformSolenoid(ks=0.4, length=1.5))
    left = tracked_matrix(SolenoidRotation.from_solenoid(ks=0.4, length=1.5)).T @ thick
    assert_allclose([left[:2, 2:], left[2:, :2]], 0, atol=1e-12)


@both
@pytest.mark.parametrize("by_name", [False, True])
def test_a_knob_drives_an_element_its_clones_and_its_replicas(kind, strength, matrix, by_name):
    env = xt.Environment()
    env["k"] = 0.1
    env.new("first", kind.__name__ if by_name else kind, **{strength: "2 * k"})
    env.new("clone", "first")
    env.new("own", "first", **{strength: "-k"})
    env.new("replica", "first", mode="replica")
    line = env.new_line(components=["first", "clone", "own", "replica", "first"])
    assert_allclose(tracked_matrix(line), matrix(0.7), atol=1e-15)
    env["k"] = 0.05
    assert_allclose(tracked_matrix(line), matrix(0.35), atol=1e-15)
    assert_allclose(tracked_matrix(env.new_line(components=["first", "own"]).clone("again")), matrix(0.05), atol=1e-15)
    setattr(env["clone"], strength, "4 * k")
    env.set("own", **{strength: 0.0})
    assert_allclose(tracked_matrix(line), matrix(0.5), atol=1e-15)
    assert all(type(env.get(name)) is kind for name in ("first", "clone", "own", "own.again"))


@both
def test_an_inserted_object_cuts_a_drift_and_keeps_its_type(kind, strength, matrix):
    line = fodo()
    line.insert("new", kind(0.1), at=3.0)
    table = line.get_table()
    assert (table["element_type", "new"], table["s", "new"], table.s[-1]) == (kind.__name__, 3.0, 16.0)
    assert not table["isthick", "new"]


def test_twiss_is_that_of_xtracks_own_elements():
    ours, theirs = coupled_ring().twiss4d(), coupled_ring(xt.Multipole, xt.Rotation).twiss4d()
    assert ours.c_minus > 1e-3
    assert np.array_equal(ours.W_matrix, theirs.W_matrix)


def test_backtracking_returns_to_the_start():
    line = coupled_ring()
    particle = line.build_particles(x=1e-3, px=2e-4, y=-2e-3, py=1e-4)
    line.track(particle)
    line.track(particle, backtrack=True)
    assert_allclose(coordinates(particle)[0], [1e-3, 2e-4, -2e-3, 1e-4], rtol=1e-12)


@both
def test_matching_finds_the_strength_that_cancels_another(kind, strength, matrix):
    line = fodo()
    line["k"] = 0.0
    line.append([line.env.new("error", kind, **{strength: 0.03}), line.env.new("cure", kind, **{strength: "k"})])
    target = xt.TargetSet(y=0, py=0, at=xt.END, tol=1e-14)
    line.match(betx=1, bety=1, x=1e-3, vary=xt.Vary("k", step=1e-6), targets=target, verbose=False)
    assert line["k"] == pytest.approx(-0.03, abs=1e-9)


def test_the_strength_table_follows_the_knobs():
    line = coupled_ring()
    line.get_table(attr=True)
    line["ksq"], line["turn"] = 0.07, -0.2
    table = line.get_table(attr=True)
    assert (table["k1sl", "sq"], table["rot_s_rad", "rot"]) == (0.07, -0.2)
    assert line.attr["k1sl"].sum() == 0.07


def test_slicing_the_magnets_leaves_the_thin_elements_and_their_knobs():
    lines = coupled_ring(), coupled_ring(xt.Multipole, xt.Rotation)
    for line in lines:
        line.insert("thick", xt.Quadrupole(k1=0.1, length=0.5), at=11.0)
        line.slice_thick_elements([xt.Strategy(xt.Teapot(3))])
        line["ksq"] = 0.04
    assert type(lines[0].get("sq")) is SkewCoupling and type(lines[0].get("rot")) is SolenoidRotation
    assert np.array_equal(*map(tracked_matrix, lines))


@pytest.mark.parametrize(
    "duplicate",
    [
        lambda line: line.copy(),
        lambda line: line.env.copy()["ring"],
        lambda line: xt.Environment().import_line(line, line_name="ring"),
    ],
    ids=["line.copy", "env.copy", "import_line"],
)
def test_a_copy_has_its_own_working_knobs(duplicate):
    line = coupled_ring()
    copy = duplicate(line)
    assert np.array_equal(tracked_matrix(copy), tracked_matrix(line))
    copy["ksq"], copy["turn"] = 0.1, 0.2
    assert (copy["sq"].k1sl, copy["rot"].angle_rad) == (0.1, 0.2)
    assert (line["sq"].k1sl, line["rot"].angle_rad) == (0.02, 0.05)


def test_optimising_for_tracking_keeps_the_coupling():
    line = coupled_ring()
    before = tracked_matrix(line)
    line.optimize_for_tracking(verbose=False)
    assert_allclose(tracked_matrix(line), before, atol=1e-13)


def test_a_shifted_skew_steers_and_one_rolled_by_45_degrees_is_a_normal_quadrupole():
    particle = xt.Particles(p0c=1e9)
    SkewCoupling(0.1, shift_x=1e-3, shift_y=2e-3).track(particle)
    assert_allclose(coordinates(particle)[0], [0, -2e-4, 0, -1e-4], atol=1e-18)
    rolled = tracked_matrix(SkewCoupling(0.1, rot_s_rad=np.pi / 4))
    assert_allclose(rolled, tracked_matrix(xt.Multipole(knl=[0, 0.1])), atol=1e-15)


def test_a_rotation_leaves_the_survey_flat_and_unrolled():
    bend = xt.Bend(length=1.0, angle=0.5)
    ours, plain, rolled = (
        xt.Line(elements=[first, bend.copy()]).survey()
        for first in (SolenoidRotation(0.3), xt.Marker(), xt.Rotation(rot_s_rad=0.3))
    )
    for column in ("X", "Y", "Z", "theta", "phi", "psi"):
        assert np.array_equal(ours[column], plain[column])
    assert abs(rolled.Y[-1]) > 0.01


def test_the_spin_turns_with_the_beam_and_not_as_in_a_solenoid():
    anomaly, sigma = 1.79, 0.1
    turned = []
    for element in (SolenoidRotation(sigma), xt.UniformSolenoid(ks=2 * sigma, length=1.0)):
        line = xt.Line(elements=[element])
        line.configure_spin("auto")
        particle = xt.Particles(p0c=1e9, spin_x=1.0, anomalous_magnetic_moment=anomaly)
        line.track(particle)
        turned.append(np.arctan2(-particle.spin_y[0], particle.spin_x[0]))
    assert_allclose(turned, [sigma, 2 * (1 + anomaly) * sigma], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SkewCoupling.from_coupling(0.1, -1.0, -2.0), "positive"),
        (lambda: SkewCoupling.from_coupling(np.nan, 1.0, 2.0), "finite"),
        (lambda: SkewCoupling(0.1, ksl=[0, 0.2]), "same strength"),
        (lambda: SkewCoupling(0.1, length=1.0, isthick=True), "is thin"),
        (lambda: SolenoidRotation.from_solenoid(0.1, -1.0), "length"),
        (lambda: SolenoidRotation(0.1, rot_s_rad=0.2), "same angle"),
        (lambda: SolenoidRotation(0.1, rot_x_rad=0.2), "misaligned"),
        (lambda: coupled_ring().set("rot", shift_x=1e-3), "misaligned"),
        (lambda: xcp.to_native("ring.json"), "needs an xt.Line"),
    ],
)
def test_what_an_element_cannot_model_is_refused(call, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        call()

"""The solenoid frame and the thin model against xtrack's thick solenoid and the paper's Hamiltonian."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import xcoupling as xcp
from support.paper_rings import fodo, rotation_matrix, tracked_matrix

KS, LENGTH = 0.8, 1.5
J = np.kron(np.eye(2), [[0, 1], [-1, 0]])


def flow(ks=0.0, kx=0.0, ky=0.0, k1s=0.0):
    """dz/ds = flow @ z for H = ((px + ks y/2)² + (py - ks x/2)² + kx x² + ky y²)/2 - k1s x y."""
    kinetic = np.array([[0, 1, ks / 2, 0], [-ks / 2, 0, 0, 1]])
    potential = np.kron([[kx, -k1s], [-k1s, ky]], [[1, 0], [0, 0]])
    return J @ (kinetic.T @ kinetic + potential)


def thick(k1=0.0, k1s=0.0):
    quadrupole = {
        "knl": [0, k1 * LENGTH],
        "ksl": [0, k1s * LENGTH],
        "integrator": "yoshida-6",
        "num_multipole_kicks": 700,
    }
    return xt.UniformSolenoid(ks=KS, length=LENGTH, **quadrupole)


def thin(slices, **quadrupole):
    return xcp.thin_solenoid(xt.Environment(), "sol", ks=KS, length=LENGTH, slices=slices, **quadrupole)


@pytest.mark.parametrize(("k1", "k1s"), [(0.0, 0.0), (0.6, 0.0), (-0.4, 0.3)])
def test_the_thin_model_converges_to_the_thick_solenoid_at_second_order(k1, k1s):
    target = tracked_matrix(thick(k1, k1s))
    assert_allclose(target, expm(LENGTH * flow(KS, k1, -k1, k1s)), atol=1e-9)
    errors = np.array([np.abs(tracked_matrix(thin(n, k1=k1, k1s=k1s)) - target).max() for n in (8, 16, 32, 64)])
    assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.01)
    assert errors[-1] < 1e-4


def test_off_momentum_the_thin_model_keeps_its_angle_while_the_solenoids_falls():
    def angle(element):
        matrix = tracked_matrix(element, delta=0.01)
        return np.arctan2(matrix[0, 2], matrix[0, 0])

    assert_allclose([angle(thin(16)), angle(thick())], [KS * LENGTH / 2, KS * LENGTH / 2 / 1.01], rtol=1e-10)


def test_in_a_ring_the_thin_model_follows_its_knobs_through_files_copies_and_slicing(tmp_path):
    line, reference = fodo(), fodo()
    line["b"], line["g"] = 0.0, 0.0
    line.insert(xcp.thin_solenoid(line.env, "sol", ks="2 * b", k1=line.ref["g"], length=LENGTH, slices=32), at=1.0)
    reference.insert("sol", thick(k1=0.05), at=1.0)
    assert line.get_length() == pytest.approx(16.0, abs=1e-12)
    line.to_json(tmp_path / "ring.json")
    sliced, imported = line.copy(), xt.Environment().import_line(line, line_name="ring")
    sliced.slice_thick_elements([xt.Strategy(xt.Teapot(2))])
    expected = reference.twiss4d()
    for ring in (xt.load(tmp_path / "ring.json"), xcp.to_native(line), sliced, imported, line):
        ring["b"], ring["g"] = KS / 2, 0.05
        twiss = ring.twiss4d()
        assert_allclose(
            np.cos(2 * np.pi * np.sort([twiss.qx % 1, twiss.qy % 1])),
            np.cos(2 * np.pi * np.sort([expected.qx % 1, expected.qy % 1])),
            atol=1e-4,
        )
        assert_allclose(tracked_matrix(ring), tracked_matrix(reference), atol=3e-4)


def test_a_clone_of_the_thin_model_is_the_same_solenoid():
    line = thin(3, k1=0.2)
    assert np.array_equal(tracked_matrix(line.clone("again")), tracked_matrix(line))


def test_xtrack_refuses_to_backtrack_the_thin_model_or_write_it_to_madx():
    line = thin(2)
    with pytest.raises(NotImplementedError, match="FirstOrderTaylorMap"):
        line.to_madx_sequence("sol")
    with pytest.raises(ValueError, match="backtrack"):
        line.track(xt.Particles(p0c=1e9), backtrack=True)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"slices": 0}, "slices"),
        ({"slices": 2.5}, "slices"),
        ({"length": -1}, "positive"),
        ({"ks": np.nan}, "finite"),
        ({"k1": "kff"}, "no knob named 'kff'; did you mean 'kf'"),
        ({"k1s": "2 *"}, "not an expression"),
        ({"name": "old"}, "in use"),
    ],
)
def test_a_bad_solenoid_is_refused_and_adds_nothing(change, cause):
    env = fodo().env
    env.new("old.lens.3", xt.Marker)
    before = set(env.elements.keys())
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.thin_solenoid(env, **{"name": "sol", "ks": 0.1, "length": 1.0} | change)
    assert set(env.elements.keys()) == before


def test_a_field_profile_turns_the_beam_by_half_its_integral():
    s, ks = [0.0, 0.5, 1.2, 2.0], [0.0, 0.6, 0.9, 0.0]
    pieces = [xt.VariableSolenoid(length=s[i + 1] - s[i], ks_profile=ks[i : i + 2]) for i in range(3)]
    matrix = tracked_matrix(xt.Line(elements=pieces))
    assert xcp.solenoid_angle(s, ks)[-1] == pytest.approx(np.arctan2(matrix[0, 2], matrix[0, 0]), abs=1e-12)
    assert_allclose(xcp.solenoid_angle([0, 1, 1, 3, 3], [[0, 0, 2, 2, 0]]), [[0, 0, 0, 2, 2]])
    assert_allclose(xcp.solenoid_angle([1, 4], 0.2), [0, 0.3])


def test_the_rotated_strengths_and_one_rotation_make_the_thick_solenoid():
    def in_the_turning_frame(s, matrix):
        turned = xcp.rotated_strengths(KS * s / 2, kx=0.6, ky=-0.6, k1s=0.3, ks=KS)
        return (flow(0.0, turned.kx, turned.ky, turned.k1s) @ matrix.reshape(4, 4)).ravel()

    frame = solve_ivp(in_the_turning_frame, (0, LENGTH), np.eye(4).ravel(), rtol=1e-12, atol=1e-13).y[:, -1]
    assert_allclose(rotation_matrix(KS * LENGTH / 2) @ frame.reshape(4, 4), tracked_matrix(thick(0.6, 0.3)), atol=1e-9)


@pytest.mark.parametrize(("k1", "k1s"), [(0.5, 0.2), (-0.5, 0.2), (0.0, -0.3), (-0.4, 0.0), (0.0, 0.0)])
def test_seen_from_the_decoupling_angle_a_skewed_quadrupole_is_upright(k1, k1s):
    angle = xcp.decoupling_angle(kx=k1, ky=-k1, k1s=k1s)
    magnet = xt.Multipole(knl=[0, k1], ksl=[0, k1s])
    matrix = tracked_matrix(xt.Line(elements=[xcp.SolenoidRotation(angle), magnet, xcp.SolenoidRotation(-angle)]))
    assert abs(angle) <= np.pi / 4
    assert_allclose([matrix[:2, 2:], matrix[2:, :2]], 0, atol=1e-15)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xcp.solenoid_angle([0, 2, 1], 0.1), "never decrease"),
        (lambda: xcp.solenoid_angle([0, 1], [1, 2, 3]), "do not broadcast"),
        (lambda: xcp.rotated_strengths(0.1, kx=np.inf), "kx must hold only finite"),
    ],
)
def test_a_bad_profile_is_refused(call, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        call()

"""Whatever pyAT's pass methods read is kept, and the line is checked against pyAT's own tracking."""

import importlib.resources
import warnings
from pathlib import Path

import at
import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.madx_samples import quietly_loaded
from support.pyat_rings import ERRORS, MAPPED, NATIVE, SHIFTED, bend, generic, quadrupole, small_ring
from xcoupling.files.pyat import conversion

pytestmark = pytest.mark.filterwarnings(
    "ignore::at.AtWarning", "ignore:AT tracking still assumes", "ignore:the inside of"
)
ONE_TURN = small_ring().find_m66()[0]


def converted(ring):
    """The line, and the warnings about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        line = conversion.convert(ring, Path("ring"))
    return line, [str(one.message) for one in caught if one.category is xcp.CouplingWarning]


def with_orbit(*extra):
    """The small ring as one matrix, which is quick to convert, with an orbit of half a millimetre."""
    return at.Lattice([at.M66("ARC", ONE_TURN), at.Corrector("C", 0, [1e-4, -1e-4]), *extra], energy=3e9, periodicity=1)


def assert_same_optics(line, ring):
    """To what the terms of second order in the two codes' bends differ by, on an orbit of millimetres."""
    ring = ring.disable_6d(copy=True)
    table, theirs = xcp.twiss(line), at.linopt6(ring, refpts=[0])[2]
    assert [table[name][0] for name in ("x", "px", "y", "py")] == pytest.approx(theirs.closed_orbit[0, :4], abs=5e-7)
    assert xcp.one_turn_matrix(line) == pytest.approx(ring.find_m44()[0], abs=3e-4)
    assert table.betx2[0] == pytest.approx(theirs.R[0, 1, 0, 0], rel=1e-2, abs=1e-9)
    assert [table[name][0] for name in ("dx", "dpx", "dy", "dpy")] == pytest.approx(theirs.dispersion[0], abs=2e-3)
    assert line.get_length() == pytest.approx(ring.circumference)


@pytest.mark.parametrize("case", NATIVE)
def test_an_element_with_errors_gives_the_optics_of_pyat(case):
    line, said = converted(ring := with_orbit(NATIVE[case]()))
    assert said == []
    assert_same_optics(line, ring)


@pytest.mark.parametrize("case", MAPPED)
def test_an_element_that_xtrack_lacks_becomes_a_map_with_the_optics_of_pyat(case):
    line, said = converted(ring := with_orbit(MAPPED[case]()))
    assert len(said) == 1 and said[0].endswith("maps of second order about the orbit: X")
    assert_same_optics(line, ring)


@pytest.mark.parametrize("suffix", [".m", ".mat", ".repr", ".json"])
def test_every_format_keeps_the_errors(tmp_path, suffix):
    ring = with_orbit(NATIVE["bend moved six ways"](), at.Sextupole("S", 0.1, MaxOrder=2, **ERRORS, **SHIFTED))
    ring.save(tmp_path / f"ring{suffix}")
    assert_same_optics(quietly_loaded(tmp_path / f"ring{suffix}"), ring)


def test_the_ebs_with_errors_has_the_coupled_beta_of_pyat_at_every_bpm():
    ring = at.load_lattice(importlib.resources.files("machine_data") / "err.mat")
    line, said = converted(ring)
    theirs, table = at.linopt6(ring, refpts=at.Monitor)[2], xcp.twiss(line).rows["BPM.*"]
    assert said == []
    assert table.bety1 == pytest.approx(theirs.R[:, 0, 2, 2], rel=3e-3)
    assert table.y == pytest.approx(theirs.closed_orbit[:, 2], abs=1e-9)


def test_a_change_of_the_reference_momentum_scales_the_magnets_after_it():
    down, up = (generic("ChangePRefPass", FieldScaling=factor) for factor in (0.8, 1.25))
    line, said = converted(ring := with_orbit(down, quadrupole(**SHIFTED), MAPPED["linear wiggler"](), up))
    assert len(said) == 1 and line["X.2"].k1 == pytest.approx(0.16)
    assert_same_optics(line, ring)
    assert "0.8 times the reference momentum" in converted(with_orbit(down))[1][0]


def test_a_map_gives_slow_protons_the_chromaticity_and_the_slip_of_xtracks_own_magnet():
    native, mapped = (
        converted(at.Lattice(small_ring(quadrupole(PassMethod=method)), particle="proton", energy=1.2e9))[0]
        for method in ("QuadLinearPass", "QuadLinearFPass")
    )
    assert isinstance(mapped.get("X"), xt.SecondOrderTaylorMap) and mapped.particle_ref.beta0[0] < 0.7
    native, mapped = native.twiss4d(), mapped.twiss4d()
    assert (mapped.dqx, mapped.dqy, mapped.slip_factor) == pytest.approx((native.dqx, native.dqy, native.slip_factor))


def test_pyats_simple_ring_keeps_its_tunes_and_chromaticities():
    ring = at.simple_ring(6e9, 844, 992, 0.2, 0.3, 6e6, 8e-5, betax=5, betay=3, Qpx=5, Qpy=3, taux=1e3, U0=2e6)
    line, said = converted(ring)
    table = line.twiss4d()
    assert len(said) == 1 and (table.qx, table.qy, table.dqx, table.dqy) == pytest.approx((0.2, 0.3, 5, 3), rel=1e-4)


def test_a_kick_map_is_made_symplectic_only_if_it_nearly_is():
    element = MAPPED["kick map"]()
    element.xkick += 1e-4 * element.ytable[:, None]
    line, said = converted(with_orbit(element))
    assert len(said) == 1 and xcp.stability(xcp.one_turn_matrix(line)).stable
    element.xkick += element.ytable[:, None]
    with pytest.raises(ValueError, match="kicks of X are not those of a magnetic field"):
        converted(with_orbit(element))


def test_a_cavity_off_its_zero_crossing_does_not_disturb_the_check():
    line, said = converted(with_orbit(at.RFCavity("RF", 0, 3e7, 5e8, 160, 3e9, TimeLag=0.1), bend()))
    assert said == [] and line["RF"].voltage == 3e7


def test_misalignments_of_a_straight_magnet_are_its_own_attributes():
    line, _ = converted(with_orbit(quadrupole(**SHIFTED)))
    assert isinstance(line.get("X"), xt.Quadrupole) and line.element_names[-1] == "X"
    assert (line["X"].shift_x, line["X"].shift_y, line["X"].rot_s_rad) == pytest.approx((-3e-4, 2e-4, 0.02))


@pytest.mark.parametrize(
    ("element", "name"),
    [
        (lambda: bend(PolynomA=[0, 2e-3, 0], PolynomB=[0, 0, 0], MaxOrder=0), "PolynomA"),
        (lambda: bend("BndMPoleSymplectic4E2Pass", PolynomA=[0, 2e-3, 0]), "PolynomA"),
        (lambda: quadrupole(PassMethod="QuadLinearPass", FieldScaling=1.1), "FieldScaling"),
        (lambda: quadrupole(PassMethod="QuadLinearPass", KickAngle=[1e-3, 0]), "KickAngle"),
    ],
)
def test_an_error_that_pyat_does_not_track_is_left_out_aloud(element, name):
    line, said = converted(ring := with_orbit(element()))
    assert len(said) == 1 and f"{name} of X" in said[0]
    assert_same_optics(line, ring)


def test_a_conversion_that_went_wrong_names_the_element(monkeypatch):
    monkeypatch.setattr(conversion, "placed", lambda one, parts, beta0: parts)
    ring = small_ring()
    ring[12].tilt = 1e-3
    (said,) = converted(ring)[1]
    assert "differ from pyAT's, first at QD.2" in said and "coupling" in said


@pytest.mark.parametrize("gradient", [0.82, 3.0, 30.0])
def test_an_unstable_ring_is_converted_in_silence(gradient):
    ring = small_ring(bend(PolynomA=[0, 1e-3, 0]))
    for element in ring["QF"]:
        element.K = gradient
    line, said = converted(ring)
    assert said == [] and not xcp.stability(xcp.one_turn_matrix(line)).stable


def test_a_transfer_line_is_converted_in_silence():
    ring = at.Lattice([bend(**ERRORS), at.Drift("D", 20.0), quadrupole(**SHIFTED)], energy=3e9, periodicity=1)
    line, said = converted(ring)
    table = xcp.twiss(line, betx=1, bety=1)
    assert said == []
    assert [table.x[-1], table.y[-1]] == pytest.approx(ring.track(np.zeros(6))[0].ravel()[[0, 2]], abs=1e-7)


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (lambda: at.Quadrupole("X", 0.3, np.nan), "X has a PolynomB that is not finite"),
        (lambda: quadrupole(NumIntSteps=10**9), "X has NumIntSteps = 1000000000"),
        (lambda: quadrupole(FieldScaling=0.0), "X has a FieldScaling that is not positive"),
        (lambda: generic("MatrixTijkPass", M66=np.eye(6), Tijk=np.zeros(5)), "X needs 216 numbers in Tijk"),
        (lambda: generic("SolenoidLinearPass", 1.0), "X"),
    ],
)
def test_an_element_that_pyat_cannot_track_is_refused_by_name(tmp_path, element, cause):
    small_ring(element()).save(tmp_path / "ring.json")
    with pytest.raises(xcp.FileError, match=f"element {cause}"):
        xcp.load(tmp_path / "ring.json")

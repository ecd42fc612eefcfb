"""What the sextupoles do to measured turns, and how a drive's natural tunes are found."""

import numpy as np
import pytest

import xcoupling as xcp
from support.turns import DBA_BPMS, Bpms, add_ac_dipoles, assert_within_errors, dba_with_errors, misses, read, tracked

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")
QUIET = Bpms(noise=2e-6)
LINEAR = {"ksf": 0.0, "ksd": 0.0}
# Tunes of 7.3195 and 3.171, and of 7.22 and 3.22.
NEAR_A_THIRD, ON_THE_DIAGONAL = {"kqf": 2.8893, "kqd": -2.9362}, {"kqf": 2.871728, "kqd": -2.933461}
BESIDE_THE_DIAGONAL = {"kqf": 2.88693, "kqd": -2.949764}  # 7.28 and 3.29


def driven(line, offsets, size=2e-4, at="sq3", ramp=530):
    return tracked(add_ac_dipoles(line.copy(), at, offsets, ramp, size), DBA_BPMS, 1024, 0, 0, skip=ramp)


@pytest.mark.parametrize("size", [3e-4, 1e-3])
def test_the_errors_of_the_tunes_are_about_what_the_amplitude_moves_them(size):
    truth = xcp.twiss(line := dba_with_errors(3))
    found = xcp.measure(read(tracked(line, DBA_BPMS, 1024, size, size), 0, Bpms(1e-6)), xcp.load("dba"), False)
    assert 0.5 < (found.qx - truth.qx) / found.qx_error < 3
    assert 0.5 < (found.qy - truth.qy) / found.qy_error < 3


def test_the_errors_cover_what_the_amplitude_does_beside_the_difference_resonance():
    line = dba_with_errors(1, 0.0, **ON_THE_DIAGONAL, ksq1=4e-3)
    with pytest.warns(xcp.CouplingWarning, match="the kick is so large"):
        found = xcp.measure(tracked(line, DBA_BPMS, 1024, 1e-3, 5e-4), xcp.load("dba", knobs=ON_THE_DIAGONAL), False)
    truth = xcp.twiss(line)
    assert_within_errors(found, truth, 0.02)
    assert misses(found, truth)[0] > 3e-3


def test_synchrotron_motion_at_the_tunes_difference_is_no_sign_of_sextupoles():
    truth = xcp.twiss(line := dba_with_errors(3, **LINEAR))
    x, y = read(tracked(line, DBA_BPMS, 512, 3e-4, 3e-4), 0, QUIET)
    x += 1e-3 * np.outer(truth.rows[DBA_BPMS].dx, np.cos(2 * np.pi * (truth.qx - truth.qy) * np.arange(512)))
    assert xcp.measure((x, y), xcp.load("dba", knobs=LINEAR), False).qx_error < 1e-4


@pytest.mark.parametrize("cycles", [-1.5, 0.05, 0.6, 2.5])
def test_a_harmonic_beside_a_line_does_not_pass_for_coupling(cycles):
    """Twice the horizontal drive, as a skew sextupole puts it into y, is so many `cycles` from that drive."""
    knobs = NEAR_A_THIRD | LINEAR
    line = dba_with_errors(3, 1e-4, **knobs)
    line["qf.5"].ksl[2] = 20.0
    truth = xcp.twiss(line)
    turns = driven(line, (1 / 3 + cycles / 1024 / 3 - truth.qx % 1, 0.012), 5e-5)
    found = xcp.measure(read(turns, 3, Bpms(5e-7, 0.02, 1e-3)), xcp.load("dba", knobs=knobs), "sq3")
    assert_within_errors(found, truth, 3e-4 if abs(cycles) > 0.5 else 1e-2)


def test_a_natural_line_that_its_twin_repels_is_not_trusted():
    """Twice the natural tune and the drive's are 2e-3 from a whole number."""
    line = dba_with_errors(3, **NEAR_A_THIRD)
    line["qf.5"].knl[2] = 2.0
    truth = xcp.twiss(line)
    turns = driven(line, (1.002 - 3 * (truth.qx % 1), 0.012), 4e-4)
    found = xcp.measure(read(turns, 3, QUIET), xcp.load("dba", knobs=NEAR_A_THIRD), "sq3")
    assert_within_errors(found, truth)
    assert abs(found.qx - truth.qx) < 3 * found.qx_error


@pytest.fixture(scope="module")
def linear():
    return xcp.twiss(xcp.load("dba", knobs=LINEAR), strengths=True)


def test_natural_lines_give_the_tunes_as_well_as_their_noise_allows(linear):
    truth = xcp.twiss(line := dba_with_errors(2, **LINEAR))
    found = xcp.measure(read(driven(line, (-0.01, 0.012)), 0, QUIET), linear, "sq3")
    assert abs(found.qx - truth.qx) < 3 * found.qx_error < 2e-5
    assert abs(found.qy - truth.qy) < 3 * found.qy_error < 2e-5


def test_natural_tunes_that_wander_between_kicks_have_that_for_their_error(linear):
    kicks, tunes = [], []
    for step in (-2e-5, 0.0, 2e-5):
        line = dba_with_errors(2, **LINEAR)
        line["kqf"] += step
        tunes.append(xcp.twiss(line).qx)
        kicks.append(read(driven(line, (tunes[0] - tunes[-1] - 0.0103, 0.012)), 0, QUIET))
    found = xcp.measure(kicks, linear, "sq3")
    assert found.qx == pytest.approx(np.mean(tunes), abs=np.std(tunes) / 3)
    assert found.qx_error == pytest.approx(np.std(tunes), rel=0.3)


@pytest.mark.parametrize("given", [False, True])
def test_natural_tunes_that_fit_two_rings_are_not_used(given):
    knobs = ON_THE_DIAGONAL | LINEAR
    line = dba_with_errors(1, 0.0, **knobs, ksq1=4e-3)
    line["kqf"] += 3.5e-4
    truth = xcp.twiss(line)
    low, high = sorted([truth.qx % 1, truth.qy % 1])
    turns = driven(line, (low - 0.01 - truth.qx % 1, high + 0.012 - truth.qy % 1))
    with pytest.warns(xcp.CouplingWarning, match="they fit two rings"):
        found = xcp.measure(
            read(turns, 1, Bpms(1e-5)),
            xcp.load("dba", knobs=knobs),
            "sq3",
            natural_tunes=(low, high) if given else None,
        )
    assert found.tunes_from == "the kink" and abs(found.c_minus - truth.c_minus) < 2 * found.c_minus_error


def test_a_drive_on_the_other_planes_tune_is_named():
    knobs = ON_THE_DIAGONAL | LINEAR
    line = dba_with_errors(1, 0.0, **knobs, ksq1=2e-3)
    line["kqf"] += 1.2e-3
    truth = xcp.twiss(line)
    turns = driven(line, (0.01, (truth.qx - truth.qy) % 1))
    with pytest.raises(xcp.CouplingError, match="on the other plane's tune"):
        xcp.measure(read(turns, 1, QUIET), xcp.load("dba", knobs=knobs), "sq3")


@pytest.mark.parametrize("drives", [(0.290, 0.280), (0.287, 0.283)])
def test_crossed_drives_whose_lines_are_each_in_the_other_plane(drives):
    knobs = BESIDE_THE_DIAGONAL | LINEAR
    truth = xcp.twiss(line := xcp.load("dba", knobs=knobs | {"vrf": 0.0, "ksq1": 0.0102}))
    turns = driven(line, np.subtract(drives, [truth.qx % 1, truth.qy % 1]), at="qf.3", ramp=1040)
    found = xcp.measure(read(turns, 1, Bpms(4e-6)), xcp.load("dba", knobs=knobs), truth["s", "qf.3"])
    assert_within_errors(found, truth)


def test_a_pairing_of_lines_and_dipoles_that_the_turns_leave_open_is_refused():
    knobs = BESIDE_THE_DIAGONAL | LINEAR
    truth = xcp.twiss(line := xcp.load("dba", knobs=knobs | {"vrf": 0.0, "ksq1": 0.0061}))
    turns = driven(line, np.subtract((0.289, 0.281), [truth.qx % 1, truth.qy % 1]), at="qf.3", ramp=1040)
    with pytest.raises(xcp.CouplingError, match="which dipole drives which line"):
        xcp.measure(read(turns, 1, Bpms(4e-6)), xcp.load("dba", knobs=knobs), truth["s", "qf.3"])


@pytest.mark.parametrize("seed", range(3))
def test_drives_near_the_tunes_need_no_clear_kink_if_the_tunes_are_known(linear, seed):
    truth = xcp.twiss(line := dba_with_errors(seed, 2e-4, **LINEAR))
    turns = read(driven(line, (-0.006, 0.006), at="qf.3", ramp=1750), seed, Bpms(1e-5))
    assert_within_errors(xcp.measure(turns, linear, truth["s", "qf.3"]), truth)


def test_hum_is_no_natural_line_and_leaning_on_the_models_tunes_is_named(linear):
    line = xcp.load("dba", knobs=LINEAR | {"vrf": 0.0, "ksq1": 1e-3})
    truth, turns = xcp.twiss(line), read(driven(line, (-0.01, 0.012), ramp=1000), 0, Bpms(1e-5))
    hum = 2e-5 * np.cos(2 * np.pi * (truth.qx + 0.002) * np.arange(1024))
    with pytest.warns(xcp.CouplingWarning, match="lean on the model's"):
        found = xcp.measure([plane + hum for plane in turns], linear, "sq3")
    assert found.tunes_from == "the kink and the model" and abs(found.qx - truth.qx) < 2 * found.qx_error


def test_a_drive_that_the_turns_cannot_part_from_a_natural_line_is_named(linear):
    truth = xcp.twiss(line := dba_with_errors(1, **LINEAR))
    turns = [plane.iloc[:, :120] for plane in read(driven(line, (-0.01, 0.012), ramp=1000), 0, QUIET)]
    with pytest.warns(xcp.CouplingWarning, match="0.01 from a natural tune, too near for these turns"):
        xcp.measure(turns, linear, "sq3", natural_tunes=(truth.qx, truth.qy))


def test_natural_lines_sharpen_a_tune_meters_tunes(linear):
    truth = xcp.twiss(line := dba_with_errors(2, **LINEAR))
    turns = read(driven(line, (-0.01, 0.012)), 0, QUIET)
    found = xcp.measure(turns, linear, "sq3", natural_tunes=(truth.qx + 1.5e-4, truth.qy - 1e-4))
    assert (found.qx, found.qy) == pytest.approx((truth.qx, truth.qy), abs=2e-5)

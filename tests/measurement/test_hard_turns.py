"""Turns that could pass for another machine's: each gives the tracked ring within its errors, or says why not."""

import numpy as np
import pandas as pd
import pytest

import xcoupling as xcp
from support.turns import (
    DBA_BPMS,
    Bpms,
    add_ac_dipoles,
    assert_within_errors,
    dba_with_errors,
    hide_errors,
    madx_table,
    misses,
    read,
    tracked,
)
from xcoupling.measurement.model import model_of
from xcoupling.measurement.priors import Priors

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")
QUIET = Bpms(noise=1e-5)
LARGE_KICK = "the kick is so large that it moves the tunes"


def kicked(line, turns=512, size=1.5e-4):
    return tracked(line, DBA_BPMS, turns, size, size)


@pytest.fixture(scope="module")
def model():
    return xcp.twiss(xcp.load("dba"), strengths=True)


@pytest.fixture(scope="module")
def plain():
    line = dba_with_errors(1)
    return kicked(line), xcp.twiss(line)


def recohering(turns, truth, depth, qs):
    """The centroid of a Gaussian bunch, with a chromaticity of `depth` times qs over the momentum spread."""
    times = np.arange(turns[0].shape[1]) + truth.rows[DBA_BPMS].s[:, None] / truth.s[-1]
    return [plane * np.exp(-2 * (depth * np.sin(np.pi * qs * times)) ** 2) for plane in turns]


@pytest.mark.parametrize("seed", range(3))
def test_a_sideband_on_the_other_tune_does_not_pass_for_coupling(model, plain, seed):
    turns, truth = plain
    qs = (truth.qx - truth.qy) % 1 / 2
    with pytest.warns(xcp.CouplingWarning, match="a sideband or a tail of one line lies on the other"):
        assert_within_errors(xcp.measure(read(recohering(turns, truth, 1.0, qs), seed, QUIET), model), truth, 0.1)
    with pytest.raises(xcp.CouplingError, match="would pass for coupling"):
        xcp.measure(read(recohering(turns, truth, 1.35, qs), seed, QUIET), model)


@pytest.mark.parametrize("ratio", [0.8, 1.25])
def test_a_plane_with_another_calibration(model, plain, ratio):
    x, y = read(plain[0], 0, QUIET)
    assert_within_errors(xcp.measure((x, ratio * y), model), plain[1])


@pytest.mark.parametrize("ramp", [20, 100, 400])
def test_a_drives_ramp_is_cut_off_or_gives_it_away(model, ramp):
    truth = xcp.twiss(line := dba_with_errors(1, ksf=0, ksd=0))
    turns = read(kicked(add_ac_dipoles(line, "sq3", (-0.011, 0.013), ramp), ramp + 600, 0), 0, QUIET)
    bare = xcp.load("dba", knobs={"ksf": 0, "ksd": 0})
    assert_within_errors(xcp.measure(turns, bare, "sq3"), truth)
    with pytest.raises(xcp.CouplingError, match="looks driven"):
        xcp.measure(turns, bare)


def test_a_machine_that_changed_between_kicks_is_named(model, plain):
    other = xcp.twiss(line := dba_with_errors(1, ksq1=5e-3))
    with pytest.warns(xcp.CouplingWarning, match="the coupling differs from kick to kick"):
        found = xcp.measure([read(turns, 0, QUIET) for turns in (plain[0], kicked(line))], model)
    assert all(abs(found.c_minus - one.c_minus) < 3 * found.c_minus_error for one in (plain[1], other))


def test_a_channel_that_is_wrong_in_one_kick_is_listed(model, plain):
    kicks = [read(plain[0], 0, QUIET) for _ in range(3)]
    kicks[1][0].loc["bpm.7"] *= -1
    found = xcp.measure(kicks, model)
    assert found.rejected[["name", "plane", "kicks"]].to_numpy().tolist() == [["bpm.7", "x", 1]]
    assert_within_errors(found, plain[1])


def late(plane, names):
    shifted = np.where(plane.index.isin(names)[:, None], plane.to_numpy()[:, :-1], plane.to_numpy()[:, 1:])
    return pd.DataFrame(shifted, plane.index)


def test_a_block_of_late_bpms_is_mended(model, plain):
    block = DBA_BPMS[10:15]
    found = xcp.measure([late(plane, block) for plane in read(plain[0], 0, QUIET)], model)
    assert set(found.rejected.name) == set(block) and found.rejected.mended.all() and found.turn_start == "bpm.1"
    assert_within_errors(found, plain[1])


@pytest.mark.parametrize(("ahead", "reason"), [(-1, "-1 turn"), (1, "+1 turn"), (-2, "-2 turns"), (2, "+2 turns")])
@pytest.mark.parametrize("step", [1, 2], ids=["two planes", "one plane a BPM"])
def test_a_whole_plane_that_is_shifted_is_mended(model, plain, ahead, reason, step):
    x, y = read(plain[0], 0, QUIET)
    x, y = (plane.shift(-by, axis=1).iloc[k::step, 2:-2] for plane, by, k in ((x, 0, 0), (y, ahead, step - 1)))
    found = xcp.measure((x, y), model)
    assert found.rejected.to_numpy()[:, :4].tolist() == [["all BPMs", "y", f"shifted by {reason}", True]]
    assert_within_errors(found, plain[1])


def test_a_plane_whose_electronics_lag_is_named(model, plain):
    x, y = read(plain[0], 0, Bpms(1e-6))
    with pytest.warns(xcp.CouplingWarning, match="x and y are out of step, by 0.1"):
        assert_within_errors(xcp.measure((x, 0.88 * y + 0.12 * y.shift(axis=1)), model), plain[1], 0.02)
    with pytest.raises(xcp.CouplingError, match="x and y are out of step"):
        xcp.measure((x, 0.7 * y + 0.5 * y.shift(axis=1)), model)


def test_the_columns_say_which_turns_belong_together(model, plain):
    x, y = read(plain[0], 0, QUIET)
    for turns in ((x.loc[:, 5:], y), (x, y.drop(columns=200)), (x.drop(columns=200), y.drop(columns=200))):
        assert_within_errors(xcp.measure(turns, model), plain[1])
    with pytest.warns(xcp.CouplingWarning, match="the columns of y start -1 turns from those of x") as caught:
        xcp.measure((x.iloc[:, 1:], y.iloc[:, :-1]), model)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("spoilt", "noise", "offset"),
    [(slice(200, 201), 0, 5e-3), (slice(300, None), 1.5e-4, 0), (slice(0, 60), 3e-3, 1e-3), (slice(90, 92), np.nan, 0)],
    ids=["a glitch", "after a loss", "before injection", "missing"],
)
def test_turns_that_show_no_beam_are_cut_off_or_filled(model, plain, spoilt, noise, offset):
    turns, rng = read(plain[0], 0, QUIET), np.random.default_rng(0)
    for plane in turns:
        plane.iloc[:, spoilt] = offset + noise * rng.standard_normal(plane.iloc[:, spoilt].shape)
    found = xcp.measure(turns, model)
    assert found.rejected.name.tolist() == ["all BPMs"] and "no beam is seen" in found.rejected.reason[0]
    assert_within_errors(found, plain[1])
    assert abs(found.delta0) < 2e-5


def test_a_long_gap_is_filled(model, plain):
    x, y = read(plain[0], 0, QUIET)
    whole = xcp.measure((x, y), model)
    x.iloc[3, 100:190] = np.nan
    found = xcp.measure((x, y), model)
    assert found.rejected.to_numpy()[:, :4].tolist() == [["bpm.4", "x", "gaps in 90 turns", True]]
    assert (np.abs(found.table.f1001 - whole.table.f1001) < whole.table.f1001_error).all()


def test_an_empty_bunch_is_left_out(model, plain):
    kicks = [read((0 * plain[0][0], 0 * plain[0][1]), 1, QUIET), read(plain[0], 0, QUIET)]
    with pytest.warns(xcp.CouplingWarning, match="1 of the 2 kicks and bunches are left out.*kick 0"):
        found = xcp.measure(kicks, model, deltas=[1e-3, 0.0])
    assert (found.kicks, found.delta0) == (1, 0.0)


def test_orbits_that_do_not_tell_the_momentum_are_named(model):
    line = dba_with_errors(1)
    with pytest.warns(xcp.CouplingWarning, match=LARGE_KICK), pytest.warns(match="the kicks differ in size"):
        xcp.measure([read(kicked(line, 256, size), 0, QUIET) for size in (5e-4, 2.5e-3)], model, False)
    kicks = [tracked(line, DBA_BPMS, 256, 1.5e-5, 1.5e-5, delta=delta) for delta in (0.0, 5e-4)]
    with pytest.warns(xcp.CouplingWarning, match="no DX"):
        xcp.measure(kicks, madx_table(model).drop(columns="DX"), False)
    kicks = [1e3 * plane for plane in tracked(line, DBA_BPMS, 256, 1e-5, 1e-5, delta=8e-5)]
    with pytest.warns(xcp.CouplingWarning, match="the orbit gives a δ of 0.08"):
        xcp.measure(kicks, model, False)


def test_a_large_kick_in_one_plane_is_fitted_where_the_coupling_excites_both_modes(model):
    truth = xcp.twiss(line := dba_with_errors(2, 3e-3))
    with pytest.warns(xcp.CouplingWarning, match=LARGE_KICK):
        assert_within_errors(xcp.measure(read(tracked(line, DBA_BPMS, 500, 0, 3e-3), 1, QUIET), model), truth, 5e-3)


def test_a_plain_table_of_xtrack_has_the_quadrupoles_at_which_beta_is_symmetric():
    line = dba_with_errors(3, 3e-5)
    line["qa.3"].rot_s_rad += 4e-3
    assert xcp.measure(read(kicked(line), 0, Bpms(1e-6)), xcp.load("dba").twiss4d()).sources.name[0] == "qa.3"


def test_momenta_that_no_ring_accepts_are_refused(model, plain):
    with pytest.raises(xcp.CouplingError, match="apart in δ"):
        xcp.measure([plain[0], plain[0]], model, deltas=[0.0, 0.5])


def test_a_table_with_rows_inside_its_magnets_is_as_good_a_model(model, plain):
    turns = read(plain[0], 0, QUIET)
    whole, cut = (xcp.measure(turns, one) for one in (model, xcp.twiss(xcp.load("dba"), step=0.1, strengths=True)))
    assert_within_errors(cut, plain[1])
    assert cut.sources.name[0] == whole.sources.name[0]


def test_a_skew_corrector_that_is_set_wrong_is_found():
    turns = read(kicked(dba_with_errors(0, 3e-5, ksq6=5e-3)), 0, Bpms(1e-5, 0.02, 1e-3))
    sources = xcp.measure(turns, xcp.load("dba")).sources.set_index("name")
    assert sources.group["sq6"] == 1 and sources.probability["sq6"] > 0.2
    assert abs(sources.k1sl["sq6"]) == pytest.approx(5e-3, rel=0.1)


def test_a_model_of_bpms_alone_doubts_on_which_side_of_one_a_source_is(model):
    local, bars = [], []
    for seed, name in enumerate(model.rows[r"q[fda]\.\d+"].name[::5]):
        line = dba_with_errors(seed, 1e-4)
        line[name].rot_s_rad += 3e-3
        found = xcp.measure(read(kicked(line, 256), seed, QUIET), model.rows[DBA_BPMS], False)
        local.append(misses(found, xcp.twiss(line))[0])
        bars.append(np.sqrt(np.mean(found.table.f1001_error**2)))
    assert 0.7 < np.linalg.norm(local) / np.linalg.norm(bars) < 1.4


def test_the_error_of_c_minus_covers_what_the_amplitude_does(model):
    truth = xcp.twiss(line := dba_with_errors(1, ksq1=0.02))
    found = [xcp.measure(kicked(line, 512, 1e-4), model, False)]
    with pytest.warns(xcp.CouplingWarning, match=LARGE_KICK):
        found.append(xcp.measure(kicked(line, 512, 4e-3), model, False))
    assert all(abs(one.c_minus - truth.c_minus) < one.c_minus_error for one in found)
    assert found[1].c_minus_error > 3 * found[0].c_minus_error


@pytest.mark.parametrize(
    ("design", "k2l", "offsets", "size", "cause"),
    [
        ({}, 0.0, (-0.01, 0.012), 2e-3, "so strong that it moves the tunes"),
        ({}, 0.0, (0.02, -0.02), 2e-3, "so strong that it moves the tunes"),
        ({"kqf": 2.8893, "kqd": -2.9362}, 2.0, (0.02, -0.012), 4e-4, "near a third-order resonance"),
    ],
)
def test_a_drive_that_is_not_linear_is_named_and_its_errors_cover_that(design, k2l, offsets, size, cause):
    line = dba_with_errors(3, **design)
    line["qf.5"].knl[2] = k2l
    truth = xcp.twiss(line)
    turns = tracked(add_ac_dipoles(line, "qd.5", offsets, 500, size), DBA_BPMS, 1024, 0, 0, skip=500)
    with pytest.warns(xcp.CouplingWarning, match=f"{cause}|lean on the model's") as caught:
        assert_within_errors(xcp.measure(read(turns, 3, QUIET), xcp.load("dba", knobs=design), "qd.5"), truth)
    assert cause in str(caught[0].message) and {warning.filename for warning in caught} == {__file__}


def test_a_lens_that_the_data_cannot_see_does_not_stand_out(model):
    known = model_of(model)
    rows = np.array([*map(known.row, DBA_BPMS), len(known.s) - 1])
    priors = Priors(known, rows, known.s[rows], np.diff(known.phases[rows], axis=0, prepend=0.0))
    pulls, information = np.zeros(len(priors.own)), np.ones(len(priors.own))
    pulls[-1], information[-1] = 1e-4, 1e-12  # as rounding leaves them for a lens at a dipole
    priors.learn(pulls, information)
    assert not priors.own.any()


FODO_BPMS = [f"q{kind}.{cell}" for cell in range(1, 9) for kind in "fd"]


@pytest.mark.parametrize("magnet", ["qf.3", "qd.7"])
def test_one_strong_source_in_a_small_ring_keeps_its_own_width(magnet):
    line = xcp.load("fodo")
    line[magnet].rot_s_rad = 1e-2
    turns = tracked(line, FODO_BPMS, 1000, 2e-4, 2e-4)
    for seed in range(3):
        assert_within_errors(xcp.measure(read(turns, seed, Bpms(2e-6, 0, 0)), xcp.load("fodo"), False), xcp.twiss(line))


def test_a_coupling_under_the_noise_is_not_said_to_be_surely_none():
    pulls = []
    for seed in range(12):
        truth = xcp.twiss(line := hide_errors(xcp.load("fodo"), seed, 7e-4))
        found = xcp.measure(read(tracked(line, FODO_BPMS, 250, 5e-4, 5e-4), seed, Bpms(5e-5)), xcp.load("fodo"), False)
        pulls.append(misses(found, truth)[1] / np.sqrt(np.mean(found.table.f1010_error**2)))
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.4

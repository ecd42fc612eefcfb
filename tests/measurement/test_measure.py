"""Turns that xtrack has tracked through the bundled electron ring, against the Twiss table of that very ring."""

import pickle

import numpy as np
import pandas as pd
import pytest

import xcoupling as xcp
from support.study_rings import definitions
from support.turns import (
    DBA_BPMS,
    Bpms,
    add_ac_dipoles,
    assert_within_errors,
    dba_with_errors,
    faults,
    misses,
    read,
    started_at,
    tracked,
)

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning")
QUIET = Bpms(noise=1e-5)


@pytest.fixture(scope="module")
def model():
    return xcp.load("dba")


def kicked(line, turns=512, x=1.5e-4, y=1.5e-4, **more):
    return tracked(line, DBA_BPMS, turns, x, y, **more)


@pytest.fixture(scope="module")
def plain():
    line = dba_with_errors(1)
    return kicked(line), xcp.twiss(line)


def test_perfect_bpms_give_the_ring(model, plain):
    turns, truth = plain
    found = xcp.measure(turns, model)
    assert_within_errors(found, truth, 3e-4)
    assert (found.qx, found.qy) == pytest.approx((truth.qx, truth.qy), abs=5e-5) and found.rejected.empty
    assert found.c_minus == pytest.approx(truth.c_minus, rel=2e-3) and found.turn_start == "bpm.1"


def test_the_errors_are_as_large_as_their_bars(model):
    local, bars, pulls = [], [], []
    for seed in range(24):
        if seed % 3 == 0:
            turns, truth = kicked(line := dba_with_errors(seed), 256), xcp.twiss(line)
        found = xcp.measure(read(turns, seed, QUIET), model, False)
        local.append(misses(found, truth)[:2])
        bars.append([np.sqrt(np.mean(found.table[f"{name}_error"] ** 2)) for name in ("f1001", "f1010")])
        pulls += [
            (getattr(found, name) - truth[name]) / getattr(found, f"{name}_error") for name in ("c_minus", "c_plus")
        ]
    ratios = [*np.linalg.norm(local, axis=0) / np.linalg.norm(bars, axis=0), np.sqrt(np.mean(np.square(pulls)))]
    assert min(ratios) > 0.7 and max(ratios) < 1.4


@pytest.mark.parametrize(
    ("design", "skews"),
    [
        ({"kqf": 2.96, "kqd": -3.0, "ksf": 0.0, "ksd": 0.0}, {}),
        ({"kqd": -2.9385}, {"ksq1": 0.02}),
        ({}, {"ksq1": 0.04, "ksq4": 0.05}),
        ({"ksq1": 0.04, "ksq4": 0.05}, {}),
    ],
    ids=["a tune above a half", "stronger than the split", "very strong", "a coupled model"],
)
def test_hard_working_points(design, skews):
    truth = xcp.twiss(line := dba_with_errors(2, **design, **skews))
    assert max(truth.qx % 1, truth.qy % 1) > 0.5 or truth.x_share[0] < 0.85
    found = xcp.measure(read(kicked(line), 0, QUIET, broken=True), xcp.load("dba", knobs=design), False)
    assert_within_errors(found, truth, 6e-3)
    assert (found.qx, found.qy) == pytest.approx((truth.qx, truth.qy), abs=2e-4)


@pytest.mark.parametrize(("volts", "wait"), [(1e6, 0), (0.0, 0), (0.0, 200)], ids=["sidebands", "decoherence", "late"])
def test_a_bunch_with_chromaticity(model, volts, wait):
    truth, rng = xcp.twiss(line := dba_with_errors(1, vrf=volts, ksf=30, ksd=-50)), np.random.default_rng(0)
    turns = kicked(line, 400, delta=rng.normal(0, 6e-4, 40), zeta=rng.normal(0, 8e-3, 40))
    turns = [pd.DataFrame(np.pad(plane, [(0, 0), (wait, 0)]), plane.index) for plane in turns]
    assert_within_errors(found := xcp.measure(read(turns, 0, QUIET), model), truth, 4e-3)
    assert (found.qx, found.qy) == pytest.approx((truth.qx, truth.qy), abs=2e-3)


@pytest.mark.parametrize("depth", [1.8, 2.4])
def test_the_tune_is_found_when_a_sideband_is_higher_than_it(model, depth):
    truth = xcp.twiss(line := dba_with_errors(1, 1e-4, vrf=1e5, ksf=0, ksd=0), chrom=True)
    turns = kicked(line, 1500, 5e-4, 5e-4, delta=np.array([1, -1]) * depth * line.twiss().qs / abs(truth.dqx))
    assert_within_errors(found := xcp.measure(read(turns, 0, QUIET), model), truth)
    assert (found.qx, found.qy) == pytest.approx((truth.qx, truth.qy), abs=0.15 * line.twiss().qs)


def test_bpms_of_one_plane_each(model, plain):
    x, y = read(plain[0], 0, QUIET)
    assert_within_errors(xcp.measure((x.iloc[::2], y.iloc[1::2]), model), plain[1], 4e-3)


@pytest.mark.parametrize("start", ["bpm.2", "bpm.17", "bpm.32"])
def test_faults_and_the_start_of_a_turn_are_found(model, plain, start):
    x, y = started_at(read(plain[0], 0, QUIET, broken=True), start)
    x.iloc[9, [40, 300]], y.iloc[11, 100:110], y.loc["bpm.99"] = 0.02, np.nan, y.iloc[0]
    found, expected = xcp.measure((x, y), model), faults(DBA_BPMS)
    expected |= {("bpm.10", "x"): "spikes", ("bpm.12", "y"): "gaps in 10", ("bpm.99", "y"): "not in the model"}
    reasons = found.rejected.set_index(["name", "plane"])
    assert found.turn_start == start and set(reasons.index) == set(expected)
    for channel, reason in expected.items():
        assert reasons.reason[channel].startswith(reason) and reasons.mended[channel] == (reason[0] in "rsg")
    assert_within_errors(found, plain[1])


def test_kicks_are_fitted_together_also_one_for_each_plane(model):
    truth, perfect = xcp.twiss(line := dba_with_errors(1)), Bpms(5e-5, 0, 0)
    both = [read(kicked(line, 128), seed, perfect) for seed in range(8)]
    one, eight = xcp.measure(both[0], model), xcp.measure(both, model)
    assert eight.kicks == 8 and eight.c_minus_error < 0.7 * one.c_minus_error
    assert_within_errors(eight, truth)
    assert_within_errors(xcp.measure([read(kicked(line, **{rest: 0}), 0, QUIET) for rest in "xy"], model), truth)


def test_kicks_at_several_momenta_give_the_chromatic_coupling(model):
    line = dba_with_errors(1)
    line["sf.3"].k2s, line["sf.8"].k2s = 30.0, -20.0
    truth, deltas = xcp.twiss(line, chrom=True), [1e-3, 0.0, -1e-3]
    kicks = [tuple(1e3 * plane for plane in read(kicked(line, delta=delta), 0, Bpms(1e-6))) for delta in deltas]
    found = xcp.measure(kicks, model)
    assert found.momenta.delta0.to_numpy() == pytest.approx(deltas[::-1], abs=3e-5) and abs(found.delta0) < 3e-5
    slope = found.dc_minus_real + 1j * found.dc_minus_imag
    assert abs(slope - truth.dc_minus_real - 1j * truth.dc_minus_imag) < 0.1 * truth.dc_minus
    expected = truth.rows[DBA_BPMS].df1001
    assert np.linalg.norm(found.table.df1001 - expected) < 0.15 * np.linalg.norm(expected)
    assert xcp.measure(kicks, model, deltas=2 * np.array(deltas)).dc_minus == pytest.approx(
        found.dc_minus / 2, rel=0.05
    )
    assert len(found.plot().figure.axes) == 5


@pytest.fixture(scope="module")
def driven():
    truth = xcp.twiss(line := dba_with_errors(1))
    for name in ("ksf", "ksd"):  # as 1 mm would detune this ring by 1e-3
        line[name] /= 5
    return read(kicked(add_ac_dipoles(line, "sq3", (-0.011, 0.013), 300), 900, 0, 0), 0, QUIET), truth


@pytest.mark.parametrize("place", ["SQ3", 13.5, ("sq3", 13.5), np.array([13.5, 13.5])])
def test_driven_motion_with_its_ramp(model, driven, place):
    turns, truth = driven
    found = xcp.measure(turns, model, place)
    assert_within_errors(found, truth)
    assert "faint natural lines" in found.tunes_from and found.qy == pytest.approx(truth.qy, abs=2e-4)


def test_natural_tunes_are_used_or_refused(model, driven):
    turns, truth = driven
    assert_within_errors(xcp.measure(turns, model, "sq3", natural_tunes=(truth.qx, truth.qy % 1)), truth)
    with pytest.raises(xcp.CouplingError, match="natural_tunes do not fit"):
        xcp.measure(turns, model, "sq3", natural_tunes=(0.30, 0.17))


def test_driven_motion_taken_for_free_gives_no_confident_number(model, driven):
    turns, truth = driven
    flat_top = [plane.iloc[:, 300:] for plane in turns]
    with pytest.raises(xcp.CouplingError, match=r"looks driven.* near s = 13\."):
        xcp.measure(flat_top, model)
    with pytest.warns(xcp.CouplingWarning, match="may be driven"):
        found = xcp.measure([plane.iloc[::4] for plane in flat_top], model)  # too few BPMs to see the kink
    assert found.c_minus_error > abs(found.c_minus - truth.c_minus) > 0.1 * truth.c_minus


def test_a_dipole_in_the_wrong_place_or_in_free_motion_is_named(model, driven, plain):
    for turns in (driven[0], plain[0]):
        with pytest.raises(xcp.CouplingError, match="no kink at driven_at"):
            xcp.measure(turns, model, "sq9")


@pytest.mark.parametrize("roll", [0.0, 5e-4])
@pytest.mark.parametrize("noise", [0.0, 1e-5])
def test_a_beam_excited_in_one_plane_is_named(model, roll, noise):
    turns = kicked(dba_with_errors(1, roll), y=0)
    with pytest.raises(xcp.CouplingError, match="excited in one plane only.*Excite it in y"):
        xcp.measure(read(turns, 0, Bpms(noise)) if noise else turns, model)


def test_too_few_turns_are_named(model, plain):
    with pytest.raises(xcp.CouplingError, match="too few turns: 20"):
        xcp.measure([plane.iloc[:, :20] for plane in plain[0]], model)
    close = {"kqd": -2.9395}
    with pytest.raises(xcp.CouplingError, match="too few turns"):
        xcp.measure(kicked(dba_with_errors(1, 1e-4, **close), 40), xcp.load("dba", knobs=close))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda turns, model: (turns[::-1], model),
        lambda turns, model: ([plane.set_axis(DBA_BPMS[::-1]) for plane in turns], model),
        lambda turns, model: (turns, xcp.load("dba", knobs={"kqf": 2.7, "kqd": -2.7})),
        lambda turns, model: (turns, xcp.load("fodo")),
    ],
    ids=["planes swapped", "the other way round", "another optics", "another ring"],
)
def test_a_model_that_does_not_fit_is_named(model, plain, spoil):
    with pytest.raises(xcp.CouplingError, match="the model does not fit"):
        xcp.measure(*spoil(read(plain[0], 0, QUIET), model))


def test_noise_is_no_measurement(model, plain):
    with pytest.raises(xcp.CouplingError, match="no betatron oscillation"):
        xcp.measure(read([0 * plane for plane in plain[0]], 0), model)


def test_a_rolled_magnet_is_found_and_its_neighbours_are_named_with_it(model):
    line = dba_with_errors(0, 3e-5)
    line["qf.7"].rot_s_rad += 3e-3
    sources = xcp.measure(read(kicked(line), 0, Bpms(1e-5, 0.02, 1e-3)), model).sources.set_index("name")
    first = sources[sources.group == 1]
    assert first.probability.sum() > 0.95 and first.probability["qf.7"] > 0.3 and np.ptp(first.s) < 4
    assert first.roll["qf.7"] == pytest.approx(3e-3, rel=0.1) and sources.probability[sources.group > 1].max() < 0.3


def test_where_no_magnet_stands_out_none_is_likely(model):
    assert xcp.measure(read(kicked(dba_with_errors(3, 1e-4)), 0, QUIET), model).sources.probability.max() < 0.2


@pytest.mark.parametrize(
    ("knobs", "options"), [({}, {}), ({"ksq9": 0.05}, {"tune_knobs": "kq[fd]"}), ({}, {"at": "bpm.*"})]
)
def test_one_correction_cancels_the_machines_coupling(knobs, options):
    line, model = dba_with_errors(1, **knobs), xcp.load("dba", knobs={"ksq2": 1e-3})
    line["ksq2"], state = 1e-3, definitions(model)
    before, found = xcp.twiss(line), xcp.measure(read(kicked(line), 0, Bpms(1e-6, 0.02, 5e-4)), model, False)
    correction = xcp.correct(model, "ksq[1-8]", measurement=found, **options)
    assert definitions(model) == state and correction.before["c_minus"] == pytest.approx(found.c_minus, rel=0.01)
    line.vars.update(correction.settings)
    assert xcp.twiss(line).c_minus < before.c_minus / 20 and len(correction.plot().figure.axes) == 3


def test_what_a_measurement_cannot_correct_is_refused(model, plain):
    found = xcp.measure(plain[0], model)
    for line, options, cause in (
        (model, {"terms": "emittance"}, "only be 'difference' and 'sum'"),
        (model, {"measurement": found.table}, "what xcoupling.measure returns"),
        (xcp.load("fodo"), {}, "has no 'bpm.1'"),
    ):
        with pytest.raises(xcp.CouplingError, match=cause):
            xcp.correct(line, "ksq[1-4]", **{"measurement": found} | options)


def test_the_result_pickles_exports_and_plots(model, plain, tmp_path):
    found = pickle.loads(pickle.dumps(xcp.measure(read(plain[0], 0, QUIET), model)))
    xcp.write_table(found.table, tmp_path / "m.tfs")
    table = xcp.read_table(tmp_path / "m.tfs")
    assert (table.f1001 == found.table.f1001).all() and table.attrs["c_minus_error"] == found.c_minus_error
    assert f"c_minus = {found.c_minus:.5f} ±" in repr(found) and len(found.plot().containers) == 1
    with pytest.raises(AttributeError, match="several momenta"):
        _ = found.dc_minus

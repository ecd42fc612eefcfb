"""The LHC and the SPS: tracked with hidden errors, and as CERN has measured them."""

import numpy as np
import pytest

import xcoupling as xcp
from support.machines import SHARED, machine, needs_shared
from support.study_rings import borrowed
from support.turns import add_ac_dipoles, assert_within_errors, bpms_of, faults, hide_errors, misses, read, tracked

MEASURED = SHARED / "measurements"
needs_turns = pytest.mark.skipif(not MEASURED.is_dir(), reason="the measurements in ../shared are absent")
# The AC dipoles stand 22.201 m after BPMYB.6L4.B1.
LHC_DIPOLES = 6707.354


@needs_shared
def test_the_tracked_lhc_from_its_turns_to_its_magnet_and_its_correction():
    model = machine("lhc")
    line = hide_errors(model.copy(), 0)
    line["mq.20r3.b1"].rot_s_rad += 3e-3
    line["cmrs.b1"] = 3e-3
    truth, bpms = xcp.twiss(line), bpms_of(model)
    found = xcp.measure(read(tracked(line, bpms, 1024), 0, broken=True), model, False)
    assert_within_errors(found, truth, 1e-3)
    assert abs(misses(found, truth)[2]) < 0.01 and found.sources.name[0] == "mq.20r3.b1"
    assert set(faults(bpms)) <= set(found.rejected[["name", "plane"]].itertuples(index=False, name=None))
    steps = xcp.correct(model, ["cmrs.b1", "cmis.b1"], measurement=found).settings
    steps["cmrs.b1"] += 3e-3
    with borrowed(line, **steps):
        assert xcp.twiss(line).c_minus < truth.c_minus / 20

    turns = read(tracked(add_ac_dipoles(line, "mkqa.6l4.b1", (-0.01, 0.012), 350), bpms, 768, 0, 0, skip=350), 1)
    found = xcp.measure(turns, model, "MKQA.6L4.B1")
    assert_within_errors(found, truth, 2e-3)
    assert abs(misses(found, truth)[2]) < 0.01
    with pytest.raises(xcp.CouplingError, match=r"looks driven.* s = 98\d\d"):
        xcp.measure(turns, model)


@needs_shared
def test_the_tracked_sps_with_bpms_of_one_plane():
    table, line = xcp.twiss(machine("sps")), hide_errors(machine("sps").copy(), 3, 5e-4)
    x, y = read(tracked(line, list(table.rows["bp[hv].*"].name), 1024), 0)
    found = xcp.measure((x.filter(regex="^bph", axis=0), y.filter(regex="^bpv", axis=0)), table, False)
    assert_within_errors(found, truth := xcp.twiss(line), 1e-3)
    assert abs(misses(found, truth)[2]) < 0.05


@needs_turns
def test_the_real_lhc_repeats_and_shows_its_chromatic_coupling():
    files, model = sorted((MEASURED / "lhc_2024").glob("*.sdds")), MEASURED / "lhc_2024" / "twiss.dat"
    first, second, three = (xcp.measure(one, model, LHC_DIPOLES) for one in (*files[:2], files[1:]))
    apart = np.sqrt(np.mean(np.abs(first.table.f1001 - second.table.f1001) ** 2))
    print(first, second, three, three.momenta[["delta0", "c_minus", "c_minus_error"]], f"apart: {apart:.2e}", sep="\n")
    assert apart < 2e-3 and first.turn_start == "BPM.33L2.B1"
    assert three.momenta.delta0.to_numpy() == pytest.approx([-3.6e-4, 0, 3.6e-4], abs=3e-5)  # from ∓50 Hz
    assert three.momenta.c_minus.to_numpy() == pytest.approx([5.2e-3, 3.75e-3, 2.4e-3], rel=0.04)
    assert three.dc_minus > 10 * three.dc_minus_error
    with pytest.warns(xcp.CouplingWarning, match="may be driven"):
        free = xcp.measure(files[0], model)
    assert abs(free.c_minus - first.c_minus) < free.c_minus_error


@needs_turns
def test_the_real_sps_says_what_is_missing():
    with pytest.raises(xcp.CouplingError, match=r"looks driven.*in y near s = 66\d.*driven_at") as error:
        xcp.measure(MEASURED / "sps_2024" / "sps_200turns.sdds", MEASURED / "sps_2024" / "twiss.dat")
    print(error.value)

"""Real machines against xtrack, MAD-X, PTC, pyAT and optics_functions, run live."""

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.machines import LATTICES, MACHINES, machine, needs_shared
from support.peer_machines import KNOBS, OFF_MOMENTUM, knobs_set, madx_machine, misaligned
from support.peers import (
    assert_agreement,
    driving_terms,
    madx_optics,
    ptc_optics,
    pyat_line,
    pyat_optics,
    xtrack_optics,
)

pytestmark = needs_shared

# xcoupling takes its magnets from xtrack and must agree with it to these, in tune and in each column's range.
SAME_MODEL = (1e-7, 2e-5)
# The other codes have magnet models of their own. Each bound is about twice xtrack's distance from the furthest one.
OTHER_MODEL = {
    "elena": (4e-4, 4e-2),  # the fringe integral depends on momentum and orbit differently in each code
    "leir": (4e-4, 4e-3),  # a 51 mm orbit, on which the codes expand straight magnets and pole faces differently
    "sps": (1e-5, 3e-3),  # one kick for each thick sextupole here; MAD-X's maps stop at second order
    "lhc": (5e-5, 1e-3),  # the same
    "lep": (4e-5, 2e-2),  # saved with linear bends, which lack the curvature's terms of second order
    "sls": (2e-4, 6e-2),  # one kick for each strong sextupole, and no gradient in the wedges of the bends' pole faces
}
# pyAT's usual bend is of first order in the curvature, and its exact one has no fringe integral.
PYAT_MODEL = OTHER_MODEL | {"elena": (6e-4, 0.3), "sps": (2e-4, 4e-3), "lhc": (6e-5, 4e-3)}


@pytest.mark.parametrize("name", ["elena", "leir", "lep", "lhc"])
def test_a_coupled_machine_has_the_optics_of_twiss4d(name):
    with knobs_set(machine(name), KNOBS.get(name, {})) as line:
        tw = xcp.twiss(line)
        reference = xtrack_optics(line, tw)
        assert list(tw.name) == list(reference["name"])
        assert {"f1001", "r12_edw_teng", "alfy1", "dpy", "mux"} < reference.keys()
        assert_agreement(tw, reference, *SAME_MODEL)


@pytest.mark.parametrize("name", MACHINES)
def test_every_code_agrees_on_a_machine_with_rolled_and_shifted_quadrupoles_on_and_off_momentum(name):
    with (
        knobs_set(machine(name), KNOBS.get(name, {})) as line,
        misaligned(name, line) as errors,
        madx_machine(name, line, LATTICES, errors) as madx,
    ):
        ring = pyat_line(line)
        for delta in (0.0, OFF_MOMENTUM):
            tw, optics = xcp.twiss(line, delta), madx_optics(madx, delta)
            assert tw.c_minus > 1e-4 and np.ptp(tw.y) > 1e-4
            assert_agreement(tw, xtrack_optics(line, tw), *SAME_MODEL)
            for peer in (optics, driving_terms(optics), ptc_optics(madx, delta)):
                assert_agreement(tw, peer, *OTHER_MODEL[name], exits=True)
            assert_agreement(tw, pyat_optics(ring, delta), *PYAT_MODEL[name])


def test_c_minus_of_the_lhc_is_the_closest_approach_of_its_tunes():
    settings, splits = np.linspace(0.004, 0.016, 5), []
    with knobs_set(machine("lhc"), KNOBS["lhc"]) as line:
        c_minus = xcp.twiss(line).c_minus
        for setting in settings:
            with knobs_set(line, {"dqx.b1": setting}):
                tw = line.twiss4d(chrom=False)
                splits.append(abs(tw.qx % 1 - tw.qy % 1))
    assert 0 < np.argmin(splits) < len(splits) - 1
    squared = np.polynomial.Polynomial.fit(settings, np.square(splits), 2)  # the tunes follow a hyperbola
    assert c_minus == pytest.approx(np.sqrt(squared(squared.deriv().roots()[0])), rel=0.02)


def test_the_sps_is_stable_a_millionth_from_an_integer_or_half_integer_and_has_no_optics_on_it():
    line = machine("sps").copy()
    start = line.twiss4d(chrom=False)
    line.append("trombone", xt.LineSegmentMap(**{name: start[name][0] for name in ("betx", "alfx", "bety", "alfy")}))

    def tunes_at(qx, qy):
        line["trombone"].qx, line["trombone"].qy = qx - 20.13, qy - 20.18
        tw = xcp.twiss(line)
        return tw.qx, tw.qy

    for tunes in [(20 + 1e-6, 20.18), (21 - 1e-6, 20.18), (20.5 - 1e-6, 20.5 + 1e-6), (20.3, 20.3), (20.3, 20.7)]:
        assert tunes_at(*tunes) == pytest.approx(tunes, rel=0, abs=1e-9)
    for qx in (20.5, 21):  # the trombone is matched to 1e-9, which may open a stop band of that width
        with pytest.raises(xcp.UnstableError, match=f"integer stop band .qx = {qx}, qy = 20.18") as caught:
            tunes_at(qx, 20.18)
        assert caught.value.verdict.growth_rate < 1e-8

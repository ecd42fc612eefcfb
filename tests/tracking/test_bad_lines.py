"""A line that has no optics gets a named cause, and every line is left as it was."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose, assert_equal

import xcoupling as xcp
from support.hard_rings import HARD_RINGS
from support.paper_rings import fodo
from support.ring_parts import Part, as_line, cells, drift, element, ring_matrix, thin

both = pytest.mark.parametrize("compute", [xcp.twiss, xcp.one_turn_matrix])


def ring_with(name, element):
    line = fodo()
    line.insert("skew", xt.Multipole(ksl=[0, 0.01]), at=1.0)
    line.insert(name, element, at=5.0)
    return line


def state(line):
    """Elements with their monitors' contents, knobs, configuration, reference particle, flags and the last record."""
    return line.to_dict(), line.tracker.track_flags.get_flags_register(), id(getattr(line, "record_last_track", None))


@contextmanager
def untouched(line):
    line.track(xt.Particles(p0c=1e9, x=1e-5), turn_by_turn_monitor=True)
    before = state(line)
    yield
    assert_equal(state(line), before)


def assert_refused(compute, line, words, error=xcp.CouplingError, **options):
    with untouched(line), pytest.raises(error, match=words):
        compute(line, **options)


def assert_optics_of_the_plain_ring(line, **options):
    plain = ring_with("marker", xt.Marker())
    assert_allclose(xcp.one_turn_matrix(line, **options), xcp.one_turn_matrix(plain), rtol=0, atol=1e-9)
    assert xcp.twiss(line, **options).qx == pytest.approx(plain.twiss4d().qx, abs=1e-8)


@both
def test_a_line_needs_a_reference_particle_and_elements(compute):
    line, empty = fodo(), xt.Line(elements=[], particle_ref=xt.Particles(p0c=1e9))
    line.particle_ref = None
    assert_refused(compute, line, "no reference particle")
    with pytest.raises(xcp.CouplingError, match="empty"):
        compute(empty)


@both
@pytest.mark.parametrize("thing", [None, "elena", np.eye(4), xt.Environment()], ids=lambda thing: type(thing).__name__)
def test_only_a_line_has_optics(compute, thing):
    with pytest.raises(xcp.CouplingError, match="expected an xtrack Line"):
        compute(thing)


@both
@pytest.mark.parametrize("delta0", [np.nan, np.inf, -1.0, "0.001 ", [0.0, 0.1], 1j], ids=str)
def test_a_momentum_offset_is_one_real_number_above_minus_one(compute, delta0):
    assert_refused(compute, fodo(), "delta0", delta0=delta0)


@pytest.mark.parametrize(
    ("compute", "argument"), [(xcp.twiss, "start"), (xcp.twiss, "end"), (xcp.one_turn_matrix, "at")]
)
def test_unknown_and_repeated_names_get_the_names_to_choose_from(compute, argument):
    line = as_line(cells(0.6, -0.55), repeat_names=True)
    assert_refused(compute, line, "no element named 'quad00'; did you mean 'quad0", **{argument: "quad00"})
    assert_refused(compute, line, "'quad0' occurs 8 times.*'quad0::7'", **{argument: "quad0"})


@both
def test_a_kick_on_an_integer_tune_has_no_closed_orbit(compute):
    line = xt.Line([xt.LineSegmentMap(qx=2.0, qy=0.3), xt.Multipole(knl=[1e-4])], particle_ref=xt.Particles(p0c=1e9))
    assert_refused(compute, line, "no closed orbit.*integer", xcp.ClosedOrbitError)


@both
def test_a_kick_that_a_sextupole_outgrows_has_no_closed_orbit(compute):
    line = ring_with("kick", xt.Multipole(knl=[0.05, 0, 200.0]))
    assert_refused(compute, line, "no closed orbit", xcp.ClosedOrbitError)


@both
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_strength_that_is_not_finite_is_traced_to_its_element(compute, value):
    line = fodo()
    line["qd2"].knl[1] = value
    assert_refused(compute, line, "'qd2'")


@both
def test_an_aperture_in_the_orbit_is_named_and_can_be_ignored(compute):
    line = ring_with("jaw", xt.LimitRect(min_x=1e-3, max_x=0.1, min_y=-0.1, max_y=0.1))
    assert_refused(compute, line, r"aperture of 'jaw' \(LimitRect, s = 5 m\)", xcp.ClosedOrbitError)
    assert_optics_of_the_plain_ring(line, disable_apertures=True)


def test_a_narrow_aperture_about_the_orbit_changes_nothing():
    assert_optics_of_the_plain_ring(ring_with("pipe", xt.LimitEllipse(a=1e-4, b=1e-4)))


@both
@pytest.mark.parametrize("model", ["mean", "quantum"])
def test_radiation_is_left_out_with_a_warning(compute, model):
    line = fodo()
    line.build_tracker()
    line.configure_radiation(model=model)
    before = state(line)
    with pytest.warns(xcp.CouplingWarning, match="radiation is on"):
        compute(line)
    assert_equal(state(line), before)


@both
@pytest.mark.parametrize(
    "element",
    [xt.ReferenceEnergyIncrease(Delta_p0c=1e6), xt.LineSegmentMap(damping_rate_px=1e-3)],
    ids=["ramp", "damper"],
)
def test_acceleration_and_damping_are_traced_to_their_element(compute, element):
    assert_refused(compute, ring_with("culprit", element.copy()), "not symplectic.*'culprit'")


class Feedback:
    iscollective = True

    def __init__(self):
        self.calls = 0

    def track(self, particles):
        self.calls += 1
        particles.px += 1e-3


def test_a_collective_element_is_skipped_with_a_warning():
    feedback = Feedback()
    line = ring_with("feedback", feedback)
    with pytest.warns(xcp.CouplingWarning, match="collective"):
        assert_optics_of_the_plain_ring(line)
    assert feedback.calls == 0


@pytest.mark.parametrize(
    "monitor",
    [
        xt.ParticlesMonitor(start_at_turn=0, stop_at_turn=3, num_particles=12),
        xt.LastTurnsMonitor(n_last_turns=3, num_particles=12),
    ],
    ids=lambda monitor: type(monitor).__name__,
)
def test_monitors_do_not_record_the_probes(monitor):
    line = ring_with("monitor", monitor)
    with untouched(line):
        memory = line._buffer.buffer.copy()
        assert_optics_of_the_plain_ring(line)
        assert_equal(line._buffer.buffer, memory)


def test_cavities_give_no_kick_during_the_calculation_and_keep_their_voltage():
    line = ring_with("rf", xt.Cavity(voltage=1e7, frequency=4e7, phase=1.0))
    with untouched(line):
        assert_optics_of_the_plain_ring(line)
    particle = line.build_particles(x=0)
    line.track(particle)
    assert particle.delta[0] > 1e-3


def test_an_unstable_ring_is_left_as_it_was():
    assert_refused(xcp.twiss, fodo(kf=1.5), "unstable", xcp.UnstableError)


def test_a_turned_knob_or_a_changed_element_shows_in_the_next_result():
    line = fodo()
    xcp.twiss(line)
    line["kf"], line["df0"].length = 0.55, 2.1
    cell = [thin(0.55), drift(2.0), thin(-0.47), drift(2.0)]
    assert_allclose(xcp.one_turn_matrix(line), ring_matrix([cell[0], drift(0.1), *cell[1:], *cell * 3]), atol=1e-9)


@both
@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (xt.Line, "_has_valid_tracker"),
        (xt.Tracker, "get_track_kernel_and_data_for_present_config"),
        (xt, "MultiElementMonitor"),
        (xt.track_flags.TrackFlags, "get_flags_register"),
    ],
)
def test_an_xtrack_without_a_private_name_gets_advice_on_the_version(compute, owner, name, monkeypatch):
    line = fodo()
    line.build_tracker()
    monkeypatch.delattr(owner, name)
    with pytest.raises(xcp.CouplingError, match=f"xtrack {xt.__version__}.*{name}.*install"):
        compute(line)


@pytest.mark.parametrize("mode", [None, "thick", "thin"])
@pytest.mark.parametrize("name", ["long_solenoid", "negative_share"])
def test_a_pickled_line_has_the_same_optics_sliced_or_not(name, mode):
    line = as_line(HARD_RINGS[name])
    if mode:
        kinds = [xt.Quadrupole] if mode == "thin" else [xt.Quadrupole, xt.UniformSolenoid]
        slicing = xt.Teapot(2) if mode == "thin" else xt.Uniform(2, mode="thick")
        line.slice_thick_elements([xt.Strategy(None), *(xt.Strategy(slicing, element_type=kind) for kind in kinds)])
    expected = xcp.twiss(line)
    tw = xcp.twiss(pickle.loads(pickle.dumps(line)))
    for column in ("mux", "muy", "betx1", "betx2"):
        assert_allclose(tw[column], expected[column], rtol=0, atol=1e-12)


def _ring_with(extra, row):
    parts = [thin(k1sl=0.01), *cells(0.68, -0.62, 4), Part("exact_bend", 1.0, h=0.1), *cells(0.68, -0.62, 4)]
    elements = [element(part) for part in parts]
    return xt.Line([*elements[:row], extra, *elements[row:]], particle_ref=xt.Particles(p0c=1e9))


@pytest.mark.parametrize("row", [5, 30])
@pytest.mark.parametrize("crab", [True, False], ids=["crab cavity", "RF multipole"])
def test_a_transverse_rf_kick_at_its_zero_crossing_leaves_the_4d_optics(row, crab):
    multipole = xt.RFMultipole(knl=[1e-4], phase_n=[np.pi / 2], frequency=4e8)
    line, plain = (
        _ring_with(xt.CrabCavity(crab_voltage=1e5, frequency=4e8) if crab else multipole, row),
        _ring_with(xt.Marker(), row),
    )
    expected = plain.twiss4d()
    assert_allclose(xcp.twiss(line).dx, expected.dx, atol=1e-6)
    assert_allclose(xcp.twiss(line, start="e20").dx[0], expected.dx[20], atol=1e-6)
    assert_allclose(xcp.one_turn_matrix(line), xcp.one_turn_matrix(plain), atol=1e-9)


def test_a_sliced_line_pickled_before_its_tracker_was_built_gets_a_named_cause():
    line = as_line(cells(0.68, -0.62))
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(xt.Teapot(2), element_type=xt.Quadrupole)])
    with pytest.raises(xcp.CouplingError, match="pickle"):
        xcp.twiss(pickle.loads(pickle.dumps(line)))


def test_a_default_that_would_change_xtracks_twiss_is_not_ignored_in_silence():
    line = as_line(cells(0.68, -0.62))
    line.twiss_default["delta0"] = 0.01
    with pytest.warns(xcp.CouplingWarning, match="twiss_default is not read: delta0"):
        assert xcp.twiss(line).qx == pytest.approx(line.twiss4d(delta0=0).qx, abs=1e-8)


@both
def test_an_orbit_beyond_the_global_limit_is_not_blamed_on_an_aperture(compute):
    line = ring_with("shift", xt.Multipole(knl=[0.5]))
    with pytest.raises(
        xcp.ClosedOrbitError, match=r"beyond xtrack's global limit of 1.0 m; disable_apertures"
    ) as caught:
        compute(line)
    assert "aperture of" not in str(caught.value)
    assert_optics_of_the_plain_ring(line, disable_apertures=True)


def test_a_very_long_line_says_what_it_is_waiting_for(monkeypatch, capsys):
    xcp.twiss(fodo())
    assert not capsys.readouterr().err
    monkeypatch.setattr("xcoupling.progress.LONG_LINE", 10)
    xcp.twiss(fodo())
    shown = capsys.readouterr().err
    assert all(step in shown for step in ("builds the tracker", "closed orbit", "tracking"))

"""The equilibrium beam against closed forms and against tracking."""

import pickle

import at
import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose
from scipy.constants import c, physical_constants

import xcoupling as xcp
from support.electron_rings import (
    as_loaded,
    finely_cut,
    ohmi_envelope,
    pyat_ring,
    rolled_dba,
    uniform_ring,
    xtracks_equilibrium,
)
from support.machines import files, needs_shared
from support.pyat_rings import small_ring

pytestmark = pytest.mark.filterwarnings("error::xcoupling.CouplingWarning", "ignore:the energy swings")

C_Q = 55 / (32 * np.sqrt(3)) * physical_constants["reduced Compton wavelength"][0]
RADIUS = 5.0


def modes(beam, name):
    return np.array([beam[f"{name}_{mode}"] for mode in "123"])


@pytest.mark.parametrize("voltage", [0.0, 1e5])
@pytest.mark.parametrize("index", [0.3, 0.6])
def test_a_uniform_ring_has_sands_closed_forms(index, voltage):
    beam = xcp.equilibrium(uniform_ring(index, voltage=voltage))
    partitions, quantum = np.array([index / (1 - index), 1, (3 - 4 * index) / (1 - index)]), C_Q * beam.gamma0**2
    loss = 4 * np.pi / 3 * physical_constants["classical electron radius"][0] * beam.gamma0**3 * beam.p0c / RADIUS
    assert beam.energy_loss == pytest.approx(loss, rel=1e-4)
    assert_allclose(modes(beam, "partition_number"), partitions, rtol=2e-3)
    assert_allclose(modes(beam, "damping_time"), 4 * np.pi * RADIUS * beam.p0c / (c * loss * partitions), rtol=2e-3)
    assert beam.gemitt_1 == pytest.approx(quantum / (1 - index) ** 1.5 / partitions[0], rel=2e-3)
    assert beam.sigma_delta == pytest.approx(np.sqrt(quantum / RADIUS / partitions[2]), rel=2e-3)
    assert beam.gemitt_2 == 0
    assert beam.gemitt_2_opening_angle == pytest.approx(13 / 55 * C_Q / np.sqrt(index), rel=1e-3)
    size = np.hypot(np.sqrt(beam.gemitt_1 * RADIUS / np.sqrt(1 - index)), beam.sigma_delta * RADIUS / (1 - index))
    assert_allclose(beam.sigma_x, size, rtol=2e-3)
    if not voltage:
        assert np.isnan([beam.qs, beam.sigma_zeta, beam.gemitt_3]).all()
        return
    qs = np.sqrt(np.sqrt(voltage**2 - loss**2) / (1 - index) / (2 * np.pi * beam.p0c))
    assert beam.qs == pytest.approx(qs, rel=2e-3)
    assert beam.sigma_zeta == pytest.approx(RADIUS / (1 - index) * beam.sigma_delta / qs, rel=3e-3)


@pytest.mark.parametrize(("detuning", "coupling"), [(0, 0.3), (0, 1), (0, 30), (2, 1), (40, 30)])
def test_the_emittance_is_shared_as_fast_as_the_exchange_beats_the_damping(detuning, coupling):
    """Both are in units of the emittance's damping rate. Mode by mode, the first three would all give 1/2."""
    flat = xcp.equilibrium(uniform_ring(0.5))
    unit = 2 * flat.t_rev0 / flat.damping_time_1 / (2 * np.pi)
    line = uniform_ring(0.5 - detuning * unit / np.sqrt(2), skew=2 * np.pi * coupling * unit / flat.betx[0])
    beam = xcp.equilibrium(line)
    vertical = (beam.sigma_y[0] ** 2 - (beam.dy[0] * beam.sigma_delta) ** 2) / flat.bety[0]
    assert vertical / flat.gemitt_1 == pytest.approx(coupling**2 / (coupling**2 + detuning**2 + 1) / 2, rel=5e-3)
    assert beam.gemitt_1 + beam.gemitt_2 == pytest.approx(flat.gemitt_1, rel=5e-3)


def test_a_mobius_ring_shares_its_emittance_evenly():
    line = xcp.load("dba", knobs={"kqf": 2.7, "kqd": -2.85})
    flat = xcp.equilibrium(line)
    line.insert("twist", xcp.SolenoidRotation(angle_rad=np.pi / 2), at=0.0)
    beam = xcp.equilibrium(line)
    expected = xtracks_equilibrium(line, 16)
    assert_allclose([beam.gemitt_1, beam.gemitt_2], [expected.eq_gemitt_x, expected.eq_gemitt_y], rtol=0.01)
    assert beam.gemitt_1 == pytest.approx(beam.gemitt_2, rel=0.01)
    assert beam.partition_number_1 == pytest.approx((flat.partition_number_1 + 1) / 2, rel=1e-3)


def test_a_ring_on_its_side_has_the_same_beam_in_the_other_plane():
    upright, turned = xcp.equilibrium(uniform_ring(0.4)), xcp.equilibrium(uniform_ring(0.4, roll=np.pi / 2))
    assert turned.gemitt_2 == pytest.approx(upright.gemitt_1, rel=1e-4)
    assert turned.gemitt_2_dispersion == pytest.approx(turned.gemitt_2, rel=1e-3)
    assert turned.partition_number_2 == pytest.approx(upright.partition_number_1, rel=1e-4)


@pytest.mark.parametrize(("index", "mode"), [(0.8, "the longitudinal mode"), (0.2, "mode 1")])
def test_an_anti_damped_mode_is_named(index, mode):
    line = uniform_ring(index, lens=0.0 if index > 0.5 else 0.5)
    with pytest.raises(xcp.CouplingError, match=f"{mode}.* is anti-damped"):
        xcp.equilibrium(line)


def test_the_causes_of_the_vertical_emittance():
    straight, dispersive = (xcp.equilibrium(xcp.load("dba", knobs={name: 0.01})) for name in ("ksq1", "ksq2"))
    assert straight.gemitt_2_coupling == pytest.approx(straight.gemitt_2, rel=1e-4)
    # The vertical dispersion's own part is the textbook's: Cq γ² <H> / (Jy ρ), with all bends alike.
    fine = xcp.twiss(xcp.load("dba", knobs={"ksq2": 0.01}), step=0.02).rows["mb.*"]
    invariant = np.mean(fine.gamy * fine.dy**2 + 2 * fine.alfy * fine.dy * fine.dpy + fine.bety * fine.dpy**2)
    expected = C_Q * fine.gamma0**2 * invariant * (np.pi / 8 / 1.6)
    assert dispersive.gemitt_2_dispersion == pytest.approx(expected, rel=5e-3)
    for mode in "12":
        assert dispersive[f"excitation_{mode}"].sum() == pytest.approx(dispersive[f"gemitt_{mode}"], rel=1e-6)
    assert {name[:2] for name in dispersive.name[dispersive.excitation_2 != 0]} == {"mb"}


def test_a_detuned_rf_gives_the_beam_of_weaker_magnets_at_a_higher_momentum():
    line, weaker, ratio = xcp.load("dba", knobs={"ksq2": 0.01}), xcp.load("dba", knobs={"ksq2": 0.01}), 1.004
    weaker.particle_ref.p0c = ratio * 1.5e9
    for name in ("kqf", "kqd", "kqa", "ksf", "ksd", "ksq2"):
        weaker[name] /= ratio
    for name in weaker.get_table().rows["mb.*"].name:
        weaker[name].k0 = weaker[name].h / ratio
    line.append("detuning", xt.ZetaShift(dzeta=xcp.twiss(line, ratio - 1).zeta[-1]))
    with pytest.warns(xcp.CouplingWarning, match="the RF puts the orbit at δ = 0.004"):
        beam = xcp.equilibrium(line)
    expected = xcp.equilibrium(weaker, delta0=0)
    for name in ("sigma_x", "sigma_y", "sigma_zeta", "energy_loss", "partition_number_1", "damping_time_2", "qs"):
        assert_allclose(beam.rows[:-1][name], expected[name], rtol=3e-4, err_msg=name)


def test_rolls_orbits_and_a_solenoid_on_a_crossing_angle_agree_with_xtrack_finely_cut():
    line = rolled_dba()
    beam, expected = xcp.equilibrium(line), xtracks_equilibrium(line, 24, taper=False)
    assert_allclose(modes(beam, "gemitt"), [expected[f"eq_gemitt_{plane}"] for plane in ("x", "y", "zeta")], rtol=5e-3)
    assert_allclose(modes(beam, "partition_number"), expected.partition_numbers, atol=3e-3)
    assert_allclose([beam.qs, beam.energy_loss], [expected.qs, expected.energy_loss], rtol=1e-3)


@pytest.mark.parametrize(("mode", "tolerance"), [("thick", 1e-3), ("thin", 0.02)])
def test_slicing_by_the_user_changes_nothing(mode, tolerance):
    line = xcp.load("dba", knobs={"ksq2": 0.01})
    whole, sliced = xcp.equilibrium(line), xcp.equilibrium(finely_cut(line, 24, mode))
    assert_allclose(modes(sliced, "gemitt"), modes(whole, "gemitt"), rtol=tolerance)


def test_a_token_length_does_not_radiate():
    line = xcp.load("dba")
    plain = xcp.equilibrium(line)
    line.insert("corrector", xt.Multipole(knl=[1e-5], length=1e-8), at=0.0)
    assert xcp.equilibrium(line).energy_loss == pytest.approx(plain.energy_loss, rel=1e-4)


@pytest.mark.parametrize("model", ["mean", "quantum"])
@pytest.mark.parametrize("tapered", [False, True])
def test_a_radiating_line_gives_the_same_and_is_left_as_it_was(model, tapered):
    line = xcp.load("dba", knobs={"ksq2": 0.01})
    plain, optics = xcp.equilibrium(line), xcp.twiss(line)
    line.configure_radiation(model="mean")
    if tapered:
        line.compensate_radiation_energy_loss(verbose=False)
    line.configure_radiation(model=model)
    before = repr(line.to_dict())
    assert_allclose(modes(xcp.equilibrium(line), "gemitt"), modes(plain, "gemitt"), rtol=1e-6)
    with pytest.warns(xcp.CouplingWarning, match="radiation is on, and is left out"):
        assert xcp.twiss(line).qx == pytest.approx(optics.qx, abs=1e-9)
    assert repr(line.to_dict()) == before


def test_what_cannot_be_done_is_said():
    with pytest.warns(xcp.CouplingWarning, match="cannot make up for the loss"):
        assert np.isnan(xcp.equilibrium(xcp.load("dba", knobs={"vrf": 5e4})).qs)
    with pytest.warns(xcp.CouplingWarning, match="the energy swings by 0.3"):
        xcp.equilibrium(uniform_ring(0.5, p0c=5.6e9))
    maps = xt.Line(
        [xt.LineSegmentMap(qx=0.31, qy=0.22, betx=2, bety=3)], particle_ref=xt.Particles("electron", p0c=1e9)
    )
    with pytest.raises(xcp.CouplingError, match="nothing in this ring radiates"):
        xcp.equilibrium(maps)


def test_the_table_is_plotted_inside_elements_saved_and_matched(tmp_path):
    line = xcp.load("dba", knobs={"ksq2": 0.01})
    beam = xcp.equilibrium(line)
    classic = xcp.beam_sizes(line, gemitt_1=beam.gemitt_1, gemitt_2=beam.gemitt_2, sigma_delta=beam.sigma_delta)
    for name in ("sigma_x", "sigma_y", "gemitt_x", "gemitt_y", "tilt"):
        assert_allclose(beam[name], classic[name], atol=2e-3 * np.abs(classic[name]).max(), err_msg=name)
    assert len(beam.plot().lines[0].get_xdata()) > 2 * len(beam)
    xcp.write_table(beam, tmp_path / "beam.tfs")
    for kept in (xcp.read_table(tmp_path / "beam.tfs"), pickle.loads(pickle.dumps(beam))):
        assert_allclose([kept.gemitt_2, kept.excitation_2.sum()], beam.gemitt_2, rtol=1e-6)
    line.match(vary=xt.Vary("ksq2", step=1e-6), targets=beam.target("gemitt_2", 1e-11, tol=1e-14), verbose=False)
    assert xcp.equilibrium(line).gemitt_2 == pytest.approx(1e-11, rel=2e-3)


def test_a_fast_damping_ring_keeps_its_matched_beam_under_quantum_excitation():
    line = uniform_ring(0.46, p0c=6e9, voltage=1.5e8, skew=0.03)
    for bend in line.elements[1::2]:
        bend.integrator, bend.num_multipole_kicks = "uniform", 1
    beam = xcp.equilibrium(line)
    assert beam.damping_time_1 < 700 * beam.t_rev0
    line.configure_radiation(model="quantum-kick")
    particles = xcp.matched_beam(line, 400, equilibrium=True, seed=1)
    particles._init_random_number_generator(seeds=np.arange(1, 401))
    names = ("x", "px", "y", "py", "zeta", "delta")
    start = np.array([getattr(particles, name) for name in names])
    line.track(particles, num_turns=2400, turn_by_turn_monitor=True)
    late = np.array([getattr(line.record_last_track, name)[:, 400:].ravel() for name in names])
    assert_allclose(late.std(axis=1), start.std(axis=1), rtol=0.025)
    assert_allclose(start.std(axis=1)[:4], [beam[f"sigma_{name}"][0] for name in names[:4]], rtol=1e-6)
    assert np.abs(np.corrcoef(late) - np.corrcoef(start)).max() < 0.03
    assert np.abs((late.mean(axis=1) - start.mean(axis=1)) / start.std(axis=1)).max() < 0.3


@pytest.mark.filterwarnings("ignore::at.AtWarning")
@pytest.mark.parametrize(("name", "roll", "detuning"), [("esrf", 1e-3, 100), ("soleil", 5e-4, 0)])
def test_light_sources_have_pyats_beam(name, roll, detuning, tmp_path):
    ring = pyat_ring(name, roll)
    ring.set_rf_frequency(ring.rf_frequency + detuning)
    beam, (emittances, sizes) = xcp.equilibrium(as_loaded(ring, tmp_path)), ohmi_envelope(ring, finer=4)
    assert_allclose(modes(beam, "gemitt"), emittances, rtol=0.01)
    assert_allclose([beam.sigma_x[0], beam.sigma_y[0]], sizes, rtol=0.01)
    assert beam.delta0 == pytest.approx(ring.enable_6d(copy=True).find_orbit6()[0][4], abs=3e-4)


def test_slanted_faces_and_reverse_gradient_bends_damp_as_the_radiation_integrals_say(tmp_path):
    ring = small_ring(at.Dipole("R", 0.5, -0.05, 0.02), at.Dipole("F", 0.5, 0.05, EntranceAngle=0.4))
    expected, beam = ring.radiation_parameters(), xcp.equilibrium(as_loaded(ring, tmp_path))
    assert_allclose(modes(beam, "partition_number"), expected.J, atol=1e-3)
    assert_allclose([beam.gemitt_1, beam.sigma_delta], [expected.emittances[0], expected.sigma_e], rtol=2e-3)


@needs_shared
def test_lep_with_its_solenoids_at_a_high_synchrotron_tune():
    line = xcp.load(files("lep"), knobs={"vrfc231": 40.0})
    beam, expected = xcp.equilibrium(line), xtracks_equilibrium(line, 4)
    assert_allclose(modes(beam, "gemitt"), [expected[f"eq_gemitt_{plane}"] for plane in ("x", "y", "zeta")], rtol=5e-3)
    assert beam.qs == pytest.approx(expected.qs, rel=1e-3)


@pytest.mark.parametrize("delta0", [0.0, 2e-3])
def test_dipole_edges_that_do_not_know_their_side_damp_as_the_bends_own_faces(delta0):
    own, apart = xcp.load("dba", knobs={"kqd": -2.9}), xcp.load("dba", knobs={"kqd": -2.9})
    own["mb.3"].edge_entry_angle = own["mb.3"].edge_exit_angle = 0.03
    place = list(apart.element_names).index("mb.3")
    apart.env.elements["face"] = xt.DipoleEdge(k=apart["mb.3"].h, e1=0.03)
    apart.element_names[place : place + 1] = ["face", "mb.3", "face"]
    for line in (own, apart):
        line["qf.1"].shift_x = 1e-4
    ours, expected = (modes(xcp.equilibrium(line, delta0), "partition_number") for line in (apart, own))
    assert_allclose(ours, expected, atol=2e-5)


def test_what_is_left_out_or_not_linear_is_said(tmp_path):
    for element, message in [
        (xt.CrabCavity(crab_voltage=1e5, frequency=5e8), "crab cavities and RF multipoles are left out"),
        (xt.Cavity(voltage=3e5, harmonic=480, phase=0.0), "the RF is far from linear"),
    ]:
        line = xcp.load("dba")
        line.append("more", element)
        with pytest.warns(xcp.CouplingWarning, match=message):
            xcp.equilibrium(line)
    with pytest.warns(xcp.CouplingWarning, match="pyAT's ID are left out"):
        xcp.equilibrium(as_loaded(small_ring(at.EnergyLoss("ID", 5e4)), tmp_path))
    with pytest.raises(xcp.CouplingError, match="lost in rounding"):
        xcp.equilibrium(xcp.load("fodo"))
    with pytest.raises(xcp.CouplingError, match="not finite"):
        line["vrf"] = np.nan
        xcp.equilibrium(line)


def test_the_bunch_of_a_tapered_line_without_radiation_is_on_xtracks_closed_orbit():
    line = xcp.load("dba")
    line.configure_radiation(model="mean")
    line.compensate_radiation_energy_loss(verbose=False)
    line.configure_radiation(model=None)
    bunch = xcp.matched_beam(line, 50, equilibrium=True, seed=1)
    assert bunch.zeta.mean() == pytest.approx(line.find_closed_orbit().zeta[0], abs=1e-6)

"""A weak and a strong specimen of each beam-element class of xtrack, xfields and xcoll."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xcoll as xc
import xfields as xf
import xtrack as xt
from xfields.beam_elements.element_with_slicer import ElementWithSlicer
from xfields.beam_elements.waketracker import WakeTracker

import xcoupling as xcp
from support.matrices import courant_snyder, inverse, rotations

P0C = 2e9
RIGIDITY = P0C / 299792458
PIECES = 40


@dataclass(frozen=True)
class Case:
    """`make(k)` gives the element, weak for k = 0.01 and strong for k = 1.

    `fine(k)` gives its pieces, if it has phase to hide and xtrack cannot slice it. `warns` and `refused` are words of
    the warning that the strong one gets, or of the error.
    """

    make: Callable
    fine: Callable | None = None
    warns: str | None = None
    refused: str | None = None
    scatters: bool = False


def in_pieces(make):
    """For an element whose second argument is the part of its length."""
    return Case(lambda k: make(k, 1.0), lambda k: [make(k, 1 / PIECES) for _ in range(PIECES)])


def six_by_six(tunes):
    frame, full = courant_snyder(7.0, 0.4, 5.0, -0.3), np.eye(6)
    full[:4, :4] = frame @ rotations(*tunes) @ inverse(frame)
    return full


def taylor(make):
    case = in_pieces(lambda k, part: make(six_by_six(k * part * np.array([0.83, 0.62])), 26 * k * part))
    return Case(case.make, case.fine, warns="inside of 'it'.* is unknown")


def field_map(k, part):
    def flat(value):
        return xt.Spline4(value, 0, value, 0, value)

    fields = {"by": (None, flat(0.05 * k * RIGIDITY)), "bx": (None, flat(0.002 * k * RIGIDITY))}
    return xt.SplineBoris(length=9.0 * part, n_steps=round(400 * part), **fields)


def beam_beam_3d(k):
    sizes = {"11": 1e-4, "12": 0.0, "22": 1e-5, "33": 4e-5, "34": 0.0, "44": 1e-5}
    return xf.BeamBeamBiGaussian3D(
        phi=0.0,
        alpha=0.0,
        other_beam_q0=1,
        slices_other_beam_num_particles=[2e12 * k] * 3,
        slices_other_beam_zeta_center=[0.1, 0.0, -0.1],
        **{f"slices_other_beam_Sigma_{name}": value for name, value in sizes.items()},
    )


def cloud(k):
    """The potential of an astigmatic, skewed lens that fades with zeta."""
    x, y, z = np.meshgrid(*[np.linspace(-1, 1, 5) * size for size in (0.2, 0.2, 1.0)], indexing="ij")
    grid = {"x_grid": x[:, 0, 0], "y_grid": y[0, :, 0], "z_grid": z[0, 0]}
    lens = [0.03 * x**2 + 0.02 * y**2 + 0.01 * x * y, 0.06 * x + 0.01 * y, 0.04 * y + 0.01 * x, 0.01 + 0 * x]
    fade, slope = 1 - z**2 / 2, -z
    terms = [(0, fade, 0), (1, fade, 1), (2, fade, 1), (0, slope, 5), (3, fade, 2), (1, slope, 6), (2, slope, 6)]
    steps = {0: 1, 1: 0.1, 2: 0.01, 5: 0.5, 6: 0.05, 7: 0.005}
    taylor = [k * lens[i] * along * steps[step] for i, along, step in [*terms, (3, slope, 7)]]
    fieldmap = xf.TriCubicInterpolatedFieldMap(**grid)
    fieldmap._phi_taylor[:] = np.transpose(taylor, (3, 2, 1, 0)).ravel()
    return xf.ElectronCloud(length=1.0, fieldmap=fieldmap, _buffer=fieldmap._buffer)


def electron_lens(k):
    grid = np.linspace(-0.05, 0.05, 41)
    density = np.exp(-(grid[:, None] ** 2 + 2 * grid**2) / 4e-4)
    return xf.ElectronLensInterpolated(
        length=1, x_grid=grid, y_grid=grid, rho=1e3 * density, current=9 * k, voltage=1e4
    )


def bunched(k):
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=3e10 * k, sigma_z=0.003)
    return xf.SpaceChargeBiGaussian(length=10.0, longitudinal_profile=profile, sigma_x=4e-3, sigma_y=3e-3)


def frozen_space_charge(k):
    box = {"x_range": (-0.1, 0.1), "y_range": (-0.1, 0.1), "z_range": (-0.5, 0.5), "nx": 9, "ny": 9, "nz": 9}
    element = xf.SpaceCharge3D(update_on_track=False, length=10.0, apply_z_kick=False, **box)
    x, y, z = np.meshgrid(*(getattr(element.fieldmap, f"{axis}_grid") for axis in "xyz"), indexing="ij")
    element.fieldmap.update_phi(-1e7 * k * (x**2 + 0.7 * y**2) * (1 - z**2), force=True)
    return element


class Feedback:
    def interact(self, particles):
        raise AssertionError("a collective element must not be called")


def passive(make):
    return Case(lambda k: make())


def collimator(make):
    """As xcoll installs it in a line, with the scattering off."""
    return Case(lambda k: (element := make(), element.disable_scattering())[0], scatters=True)


def collective(make):
    return Case(lambda k: make(), warns="collective elements count as drifts")


def without_its_program(kind):
    """An element that only a separate program can set up, and that a line may hold all the same."""
    element = object.__new__(kind)
    vars(element).update(length=0.0, isthick=False, iscollective=True)
    return element


RF = {"frequency": 4e8}
JAWS = {"length": 0.6, "jaw": 0.05}
CRYSTAL = JAWS | {"length": 0.004, "side": "+", "bending_radius": 50.0, "width": 0.002, "height": 0.05}
TURNS = {"start_at_turn": 0, "stop_at_turn": 2}
SAMPLED = TURNS | {"frev": 1e6, "sampling_frequency": 1e6}
SLICED = {"zeta_range": (-1, 1), "num_slices": 4}
NO_TRACKER = "cannot build a tracker"

CASES = {
    xt.Drift: Case(lambda k: xt.Drift(length=9 * k)),
    xt.DriftExact: Case(lambda k: xt.DriftExact(length=9 * k)),
    xt.Device: Case(lambda k: xt.Device(length=9 * k)),
    xt.Marker: passive(xt.Marker),
    xt.Bend: Case(
        lambda k: xt.Bend(length=21 * k, angle=6.6 * k, k1=-0.04, model="mat-kick-mat", num_multipole_kicks=700)
    ),
    xt.RBend: Case(lambda k: xt.RBend(length_straight=9 * k, angle=1.2 * k, k1=0.06, num_multipole_kicks=280)),
    xt.Magnet: in_pieces(lambda k, part: xt.Magnet(length=13 * k * part, k1=0.06, model="mat-kick-mat")),
    xt.Quadrupole: Case(lambda k: xt.Quadrupole(length=2.2 * k, k1=0.8, rot_s_rad=0.01)),
    xt.Sextupole: Case(lambda k: xt.Sextupole(length=0.4, k2=30 * k, shift_y=1e-3, num_multipole_kicks=70)),
    xt.Octupole: Case(lambda k: xt.Octupole(length=0.4, k3=9e3 * k, shift_x=2e-3, num_multipole_kicks=70)),
    xt.Multipole: Case(
        lambda k: xt.Multipole(knl=[0, 0.2 * k], ksl=[0, 0.02 * k], length=0.5, isthick=True, num_multipole_kicks=280)
    ),
    xt.SimpleThinBend: Case(lambda k: xt.SimpleThinBend(knl=[0.2 * k], hxl=0.2 * k, length=0.5)),
    xt.SimpleThinQuadrupole: Case(lambda k: xt.SimpleThinQuadrupole(knl=[0, 0.2 * k])),
    xt.UniformSolenoid: Case(lambda k: xt.UniformSolenoid(length=2.0 * k, ks=0.3)),
    xt.Solenoid: in_pieces(lambda k, part: xt.Solenoid(length=2.0 * k * part, ks=0.3)),
    xt.VariableSolenoid: Case(lambda k: xt.VariableSolenoid(length=2.0, ks_profile=[0.2 * k, 0.4 * k])),
    xt.SplineBoris: in_pieces(field_map),
    xt.BFieldExpansion: Case(lambda k: xt.BFieldExpansion(length=2.2 * k, k1=0.8, k1s=0.01, num_integration_steps=400)),
    xt.DipoleEdge: Case(lambda k: xt.DipoleEdge(k=0.3 * k, e1=0.4, fint=0.5, hgap=0.03, side="entry", model="full")),
    xt.MagnetEdge: Case(lambda k: xt.MagnetEdge(model="linear", kn=[0.3 * k], face_angle=0.4)),
    xt.MultipoleEdge: Case(lambda k: xt.MultipoleEdge(kn=[0, 50 * k], order=1)),
    xt.Wedge: Case(lambda k: xt.Wedge(angle=2e-3 * k, k=0.3)),
    xt.NonLinearLens: Case(lambda k: xt.NonLinearLens(knll=-4e-4 * k, cnll=0.1)),
    xt.Wire: Case(lambda k: xt.Wire(L_phy=1.0, L_int=1.0, current=400 * k, xma=0.03, yma=0.01)),
    xt.Elens: Case(
        lambda k: xt.Elens(current=20 * k, inner_radius=0, outer_radius=0.03, elens_length=3, voltage=1e4, shift_x=1e-3)
    ),
    xt.ACDipole: Case(
        lambda k: xt.ACDipole(freq=0.3 + 0.01 * k, natural_q=0.3, beta_at_acdipole=9, plane="h", twiss_mode=True)
    ),
    xt.Exciter: Case(lambda k: xt.Exciter(samples=[k] * 9, sampling_frequency=1e6, frev=1e6, knl=[0, 0.1])),
    xt.Cavity: Case(lambda k: xt.Cavity(length=2 * k, voltage=1e8 * k, phase=1.0, **RF)),
    xt.CrabCavity: Case(lambda k: xt.CrabCavity(length=0.01, crab_voltage=1e6 * k, **RF)),
    xt.RFMultipole: Case(lambda k: xt.RFMultipole(knl=[0, 0.1 * k], ksl=[0, 0.01 * k], voltage=1e6, **RF)),
    xt.LineSegmentMap: in_pieces(
        lambda k, part: xt.LineSegmentMap(
            length=part, qx=3.13 * k * part, qy=2.07 * k * part, dqx=20 * k * part, betx=7.0, bety=5.0
        )
    ),
    xt.FirstOrderTaylorMap: taylor(lambda r, length: xt.FirstOrderTaylorMap(m1=r, length=length)),
    xt.SecondOrderTaylorMap: taylor(
        lambda r, length: xt.SecondOrderTaylorMap(k=np.zeros(6), R=r, T=np.zeros((6, 6, 6)), length=length)
    ),
    xt.Rotation: Case(lambda k: xt.Rotation(rot_s_rad=0.25 * k)),
    xt.SRotation: Case(lambda k: xt.SRotation(angle=14 * k)),
    xt.XRotation: Case(lambda k: xt.XRotation(angle=0.1 * k)),
    xt.YRotation: Case(lambda k: xt.YRotation(angle=0.1 * k)),
    xt.Translation: Case(lambda k: xt.Translation(shift_x=0.01 * k, shift_y=0.005 * k)),
    xt.XYShift: Case(lambda k: xt.XYShift(dx=0.01 * k, dy=0.005 * k)),
    xt.Misalignment: Case(lambda k: xt.Misalignment(dx=1e-3 * k, ds=0.3 * k, psi=0.25 * k)),
    xt.TimeDelay: Case(lambda k: xt.TimeDelay(shift_zeta=k)),
    xt.ZetaShift: Case(lambda k: xt.ZetaShift(dzeta=k)),
    xt.LimitRect: passive(lambda: xt.LimitRect(min_x=-0.1, max_x=0.1, min_y=-0.1, max_y=0.1)),
    xt.LimitEllipse: passive(lambda: xt.LimitEllipse(a=0.1, b=0.1)),
    xt.LimitRectEllipse: passive(lambda: xt.LimitRectEllipse(max_x=0.1, max_y=0.1, a=0.1, b=0.1)),
    xt.LimitRacetrack: passive(lambda: xt.LimitRacetrack(min_x=-0.1, max_x=0.1, min_y=-0.1, max_y=0.1, a=0.01, b=0.01)),
    xt.LimitPolygon: passive(lambda: xt.LimitPolygon(x_vertices=[0.1, 0, -0.1], y_vertices=[-0.1, 0.1, -0.1])),
    xt.LongitudinalLimitRect: Case(lambda k: xt.LongitudinalLimitRect(min_zeta=-1e-3 / k, max_zeta=1e-3 / k)),
    xt.ParticlesMonitor: passive(lambda: xt.ParticlesMonitor(num_particles=20, **TURNS)),
    xt.LastTurnsMonitor: passive(lambda: xt.LastTurnsMonitor(n_last_turns=3, num_particles=20)),
    xt.BeamPositionMonitor: passive(lambda: xt.BeamPositionMonitor(**SAMPLED)),
    xt.BeamSizeMonitor: passive(lambda: xt.BeamSizeMonitor(**SAMPLED)),
    xt.BeamProfileMonitor: passive(lambda: xt.BeamProfileMonitor(n=8, range=0.1, **SAMPLED)),
    xt.BeamStatsMonitor: passive(lambda: xt.BeamStatsMonitor(**TURNS)),
    xt.MultiElementMonitor: passive(
        lambda: xt.MultiElementMonitor(
            part_id_start=0, part_id_end=1, at_element_mapping=[-1], data=(2, 1, 7, 1), obs_names=[], **TURNS
        )
    ),
    xt.ReferenceEnergyIncrease: Case(lambda k: xt.ReferenceEnergyIncrease(Delta_p0c=2e7 * k), refused="accelerat"),
    xt.ReferenceEnergyChange: Case(lambda k: xt.ReferenceEnergyChange(p0c=P0C + 2e7 * k), refused="accelerat"),
    xt.ElectronCooler: Case(
        lambda k: xt.ElectronCooler(
            current=1e7 * k, length=2.0, radius_e_beam=0.1, temp_perp=0.1, temp_long=1e-3, magnetic_field=0.1
        ),
        refused="not symplectic",
    ),
    xt.TempRF: Case(lambda k: xt.TempRF(voltage=1e6 * k, **RF), refused=NO_TRACKER),
    xt.SyncTime: Case(lambda k: xt.SyncTime(circumference=96.0, id=10**9), refused=NO_TRACKER),
    xt.BeamInteraction: collective(lambda: xt.BeamInteraction(interaction_process=Feedback())),
    xt.BorisSpatialIntegrator: collective(lambda: xt.BorisSpatialIntegrator(Feedback().interact, 0.0, 0.5, 10)),
    xt.ParticlesInjectionSample: collective(lambda: without_its_program(xt.ParticlesInjectionSample)),
    xt.RFT_Element: collective(lambda: without_its_program(xt.RFT_Element)),
    xf.BeamBeamBiGaussian2D: Case(
        lambda k: xf.BeamBeamBiGaussian2D(
            other_beam_q0=1,
            other_beam_beta0=1,
            other_beam_num_particles=5e12 * k,
            other_beam_Sigma_11=1e-4,
            other_beam_Sigma_33=4e-5,
        )
    ),
    xf.BeamBeamBiGaussian3D: Case(beam_beam_3d),
    xf.ElectronCloud: Case(cloud),
    xf.ElectronLensInterpolated: Case(electron_lens),
    xf.SpaceChargeBiGaussian: Case(bunched),
    xf.SpaceCharge3D: Case(frozen_space_charge),
    xf.TouschekMarker: passive(xf.TouschekMarker),
    xf.BeamBeamPIC3D: collective(
        lambda: xf.BeamBeamPIC3D(phi=0, alpha=0, x_range=(-1, 1), y_range=(-1, 1), z_range=(-1, 1), nx=4, ny=4, nz=4)
    ),
    xf.TransverseDamper: collective(lambda: xf.TransverseDamper(0.1, 0.1, **SLICED)),
    xf.CollectiveMonitor: collective(lambda: xf.CollectiveMonitor(True, False, False, backend="json", **SLICED)),
    xf.UniformBinSlicer: collective(lambda: xf.UniformBinSlicer(**SLICED)),
    ElementWithSlicer: collective(lambda: ElementWithSlicer(slicer_moments=["x"], **SLICED)),
    WakeTracker: collective(lambda: without_its_program(WakeTracker)),
    xf.IBSAnalyticalKick: collective(lambda: xf.IBSAnalyticalKick("nagaitsev", 10)),
    xf.IBSKineticKick: collective(lambda: xf.IBSKineticKick(10)),
    xc.BlackAbsorber: collimator(lambda: xc.BlackAbsorber(**JAWS)),
    xc.TransparentCollimator: collimator(lambda: xc.TransparentCollimator(**JAWS)),
    xc.EverestCollimator: collimator(lambda: xc.EverestCollimator(material=xc.materials.Copper, **JAWS)),
    xc.BlackCrystal: collimator(lambda: xc.BlackCrystal(**CRYSTAL)),
    xc.TransparentCrystal: collimator(lambda: xc.TransparentCrystal(**CRYSTAL)),
    xc.EverestCrystal: collimator(lambda: xc.EverestCrystal(material=xc.materials.Silicon, lattice="strip", **CRYSTAL)),
    xc.EverestBlock: collimator(lambda: xc.EverestBlock(length=0.1, material=xc.materials.Copper)),
    xc.BlowUp: Case(lambda k: xc.BlowUp(plane="H", amplitude=k, **TURNS)),
    xc.EmittanceMonitor: passive(lambda: xc.EmittanceMonitor(**TURNS)),
    xcp.SkewCoupling: Case(lambda k: xcp.SkewCoupling(k1sl=0.03 * k)),
    xcp.SolenoidRotation: Case(lambda k: xcp.SolenoidRotation(angle_rad=0.25 * k)),
}

# Classes that derive from BeamElement or have a `track`, and that no line is meant to hold.
NOT_ELEMENTS = {
    "bases of others": {"BaseBlock", "BaseCollimator", "BaseCrystal", "InvalidXcoll"},
    "kernels of other elements": {"EverestEngine", "XcollGeometry", "InteractionRecord", "CompressedProfile"},
    "random numbers": {
        "RandomExponential",
        "RandomNormal",
        "RandomRutherford",
        "RandomUniform",
        "RandomUniformAccurate",
    },
    "not implemented by their packages": {"DipoleFringe", "Geant4Crystal", "ThickSliceSolenoid"},
    "whole lines and maps": {"PointCouplingMap", "BeamElement", "Line", "PipelineMultiTracker", "RFSweep"},
}
for name in ("FlukaCollimator", "FlukaCrystal", "Geant4Collimator", "Geant4CollimatorTip"):
    CASES[getattr(xc, name)] = collective(
        lambda name=name: getattr(xc, name)(material=xc.materials.Silicon, **(CRYSTAL if "Crystal" in name else JAWS))
    )

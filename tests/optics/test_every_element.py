"""Each class of beam element gives the optics of xtrack's finely cut ring, or is refused by name."""

import contextlib
import warnings

import numpy as np
import pytest
import xcoll
import xfields
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.every_element import CASES, NOT_ELEMENTS, P0C, PIECES

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::xcoupling.CouplingWarning")

STRENGTHS = {"weak": 0.01, "strong": 1.0}
OFF_MOMENTUM = 2e-3
COLUMNS = ("x", "y", "betx1", "bety2", "betx2", "bety1", "alfx1", "alfy2", "dx", "dy")
SLICEABLE = [kind for kind in CASES if hasattr(kind, "_thick_slice_class") and kind.__module__.startswith("xtrack")]
SLICINGS = [(kind, "thick") for kind in SLICEABLE]
SLICINGS += [(kind, "thin") for kind in SLICEABLE if getattr(CASES[kind].make(1.0), "_drift_slice_class", None)]


@pytest.fixture(autouse=True)
def no_compiler():
    with xt.settings.override(allow_kernel_compilation=False):
        yield


def ring(elements, kf=0.43, kd=-0.365):
    """A coupled ring with dispersion and a vertical orbit, whose first element is 'it'."""
    parts = {"it" if not k else f"it.{k}": element for k, element in enumerate(elements)}
    cell = {"qf": xt.Multipole(knl=[0, kf / 2]), "b": xt.Bend(length=3.0, angle=0.2, model="mat-kick-mat")}
    cell |= {"qd": xt.Multipole(knl=[0, kd / 2]), "d": xt.Drift(length=3.0)}
    others = {"after": xt.Marker(), "skew": xt.Multipole(ksl=[1e-5, 0.004]), "midway": xt.Marker()}
    half = ["qf", "b", "d", "qd", "d", "b"] * 3
    line = xt.Line(elements=parts | cell | others, element_names=[*parts, "after", *half, "skew", "midway", *half])
    line.particle_ref = xt.Particles("proton", p0c=P0C)
    if isinstance(elements[0], xfields.ElectronCloud | xfields.SpaceCharge3D):  # their field maps cannot be moved
        line.build_tracker(_buffer=elements[0]._buffer)
    return line


def sliced(line, slicing):
    line.slice_thick_elements([xt.Strategy(None), xt.Strategy(slicing, name="it")], with_progress=False)
    return line


def xtracks(line, delta0=0.0):
    """The ring starts at the element, which xtrack's particle therefore meets at zeta = 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return line.twiss4d(delta0=delta0, zeta0=0.0, chrom=False, step_W_sigma=4e-3)


def stable_focusing(element):
    """Quadrupole strengths that leave the ring with this element well away from resonances."""
    line, rng = ring([element]), np.random.default_rng(0)
    line.tracker or line.build_tracker()
    for kf, kd in [(0.43, -0.365), *rng.uniform([0.1, -0.6], [0.6, -0.1], (300, 2))]:
        line["qf"].knl[1], line["qd"].knl[1] = kf / 2, kd / 2
        steps = 1e-6 * np.hstack([np.eye(4), -np.eye(4)])
        rays = xt.Particles("proton", p0c=P0C, x=steps[0], px=steps[1], y=steps[2], py=steps[3])
        line._get_non_collective_line().track(rays)
        end = np.array([rays.x, rays.px, rays.y, rays.py])
        values = np.linalg.eigvals((end[:, :4] - end[:, 4:]) / 2e-6)
        if np.sort(np.abs(values[:, None] - values), axis=1)[:, 1].min() > 0.5 and np.ptp(np.abs(values)) < 1e-3:
            return kf, kd
    raise AssertionError("no stable ring was found for this element")


def assert_optics_of(line, fine, tolerance=1e-5):
    crab = isinstance(line.get("it"), xt.CrabCavity)
    for delta0 in (0.0, OFF_MOMENTUM):
        expected = xtracks(fine, delta0)
        for start in (None, "midway"):
            table = xcp.twiss(line, delta0, start=start)
            assert_allclose([table.qx, table.qy], [expected.qx, expected.qy], rtol=0, atol=tolerance)
            for name in COLUMNS[:-2] if crab else COLUMNS:  # xtrack's dispersion has a part from the crabbing
                ours, theirs = ([one[name, row] for row in ("after", "midway")] for one in (table, expected))
                scale = np.abs(expected[name]).max() + 1e-6
                assert_allclose(ours, theirs, rtol=0, atol=20 * tolerance * scale, err_msg=f"{name}, {delta0}, {start}")


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def slice_classes(kind):
    specimen, parts = CASES[kind].make(1.0), ("thick", "thin", "drift", "entry", "exit")
    return {found for part in parts if (found := getattr(specimen, f"_{part}_slice_class", None))}


def test_every_class_has_been_looked_at():
    packages = (xt, xfields, xcoll, xcp)
    exported = {item for package in packages for item in vars(package).values() if isinstance(item, type)}
    found = descendants(xt.BeamElement) | {kind for kind in exported if hasattr(kind, "track")}
    found = {kind for kind in found if kind.__module__.partition(".")[0] in [package.__name__ for package in packages]}
    covered = set(CASES).union(*map(slice_classes, SLICEABLE))
    new = {kind.__name__ for kind in found - covered}.difference(*NOT_ELEMENTS.values())
    assert not new, "add these to tests/support/every_element.py"


@pytest.mark.parametrize("strength", STRENGTHS)
@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
def test_an_element_is_right_or_refused_by_name(kind, strength):
    case, k = CASES[kind], STRENGTHS[strength]
    assert type(case.make(k)) is kind
    if case.refused:
        for start in (None, "midway"):
            with pytest.raises(xcp.CouplingError, match=case.refused) as caught:
                xcp.twiss(ring([case.make(k)]), start=start)
            assert kind.__name__ in str(caught.value)
        return
    focusing = stable_focusing(case.make(k))
    fine = ring(case.fine(k) if case.fine else [case.make(k)], *focusing)
    if kind in SLICEABLE and not case.fine:
        sliced(fine, xt.Uniform(PIECES, mode="thick"))
    warns = case.warns and (strength == "strong" or not case.fine)
    with pytest.warns(xcp.CouplingWarning, match=case.warns) if warns else contextlib.nullcontext() as caught:
        assert_optics_of(ring([case.make(k)], *focusing), fine)
    assert not warns or kind.__name__ in str(caught[0].message)


@pytest.mark.parametrize("strength", STRENGTHS)
@pytest.mark.parametrize(("kind", "mode"), SLICINGS, ids=lambda value: getattr(value, "__name__", value))
def test_the_slices_of_an_element_are_right_or_refused_by_name(kind, mode, strength):
    make, k = CASES[kind].make, STRENGTHS[strength]
    focusing = stable_focusing(make(k))
    coarse = xt.Uniform(2, mode="thick") if mode == "thick" else xt.Teapot(PIECES)
    fine = xt.Uniform(PIECES, mode="thick") if mode == "thick" else coarse
    line, fine = (sliced(ring([make(k)], *focusing), slicing) for slicing in (coarse, fine))
    assert slice_classes(kind) & {type(line.get(name)) for name in line.element_names}
    assert_optics_of(line, fine)


@pytest.mark.parametrize("kind", [kind for kind in CASES if CASES[kind].scatters], ids=lambda kind: kind.__name__)
def test_a_collimator_that_scatters_is_refused_by_name(kind):
    element = CASES[kind].make(1.0)
    element.enable_scattering()
    with pytest.raises(xcp.CouplingError, match=f"'it' .{kind.__name__}.*(scattering|random)"):
        xcp.twiss(ring([element]))


@pytest.mark.parametrize("length", [12.9, 31.0])
@pytest.mark.parametrize("kind", ["Solenoid", "VariableSolenoid"])
def test_a_solenoid_of_several_turns_that_xtrack_cannot_cut_counts_them_as_its_short_pieces_do(kind, length):
    """Where the planes are exchanged xtrack's own count fails, and the pieces are too short to hide anything."""

    def make(length):
        return (
            xt.Solenoid(length=length, ks=1.0)
            if kind == "Solenoid"
            else xt.VariableSolenoid(length=length, ks_profile=[1.0, 1.0])
        )

    focusing = stable_focusing(make(length))
    cut = xcp.twiss(ring([make(length / 600) for _ in range(600)], *focusing))
    with pytest.warns(xcp.CouplingWarning, match="planes are exchanged inside 'it'"):
        whole = xcp.twiss(ring([make(length)], *focusing))
    assert_allclose([whole.qx, whole.qy], [cut.qx, cut.qy], rtol=0, atol=1e-7)


@pytest.mark.parametrize("kind", ["Magnet", "SplineBoris"])
def test_a_gradient_of_more_than_half_a_turn_that_xtrack_cannot_cut_has_the_phase_of_a_quadrupole(kind):
    gradient = 0.8 * P0C / 299792458
    element = {
        "Magnet": lambda: xt.Magnet(length=8.0, k1=0.8, model="mat-kick-mat"),
        "SplineBoris": lambda: xt.SplineBoris(
            length=8.0, n_steps=1500, by=(None, xt.Spline4(gradient, 0, gradient, 0, gradient))
        ),
    }[kind]()
    line = xt.Line([element], particle_ref=xt.Particles("proton", p0c=P0C))
    table = xcp.twiss(line, betx=0.8**-0.5, bety=1.0)
    assert table.mux[-1] == pytest.approx(8.0 * 0.8**0.5 / (2 * np.pi), abs=1e-4)


def test_looking_inside_any_element_leaves_its_memory_alone():
    movable = [kind for kind in CASES if kind not in (xfields.ElectronCloud, xfields.SpaceCharge3D)]
    line = ring([CASES[kind].make(STRENGTHS["weak"]) for kind in movable if not CASES[kind].refused])
    line.build_tracker()
    memory = line._buffer.buffer.copy()
    with pytest.warns(xcp.CouplingWarning):
        assert len(xcp.twiss(line, betx=5.0, bety=5.0, method="4d", step=0.05)) > 1500
    assert np.array_equal(line._buffer.buffer, memory)

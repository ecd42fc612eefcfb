"""A pyAT ring as pyAT tracks it in four dimensions. An element is what its pass method does, whatever its class."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...linear.symplectic import Array, relative_defect, symplectify

STEP = 1e-6  # of the finite differences: above the rounding of an orbit of centimetres, and far below any nonlinearity
MAX_STEPS = 100_000  # integration steps in one element; real lattices take under a thousand
MENDABLE = 0.01  # how far from symplectic interpolation can take a table of kicks
MAX_HARMONICS = 200  # of a wiggler: the size of pyAT's arrays

DRIFTS = ("DriftPass", "ExactDriftPass")
CHANGE_OF_REFERENCE = "ChangePRefPass"
KICK_MAP = "IdTablePass"

_ALIASES = {"pyDriftPass": "DriftPass", "pyIdentityPass": "IdentityPass", "pyChangeRefPass": CHANGE_OF_REFERENCE}
_RADIATING = re.compile(r"(Bnd.*4(?:E2)?|Str.*4|Exact.*|GWig.*|Matrix66|DeltaQ)(?:Rad|Quant)Pass")
# What acts only on the energy, in time, at random, on a whole beam or on lost particles.
_WITHOUT_OPTICS = re.compile(
    r"(.*Cavity|.*Aperture|.*Moments|.*QuantDiff|SimpleRadiationRad|EnergyLossRad|ImpedanceTable|WakeField"
    r"|VariableThinMPole|TestRandom)Pass"
)
_SIZES = {"R1": 36, "R2": 36, "M66": 36, "Tijk": 216, "T1": 6, "T2": 6, "KickAngle": 2}
_SIZES |= {"fringeIntM0": 5, "fringeIntP0": 5, "Alpha": 2, "Beta": 2, "Detuning": 3, "Dispersion": 4}
_FINITE = ("Length", "BendingAngle", "EntranceAngle", "ExitAngle", "PolynomA", "PolynomB", "FieldScaling", *_SIZES)
_ARRAYS = (*_SIZES, "xtable", "ytable", "xkick", "ykick", "xkick1", "ykick1", "Bx", "By")
_ORDERS = {"PolynomA": "MaxOrder", "PolynomB": "MaxOrder", "Alphac": "Alphac_MaxOrder"}
_ORDERS |= {"ChromX": "Chrom_MaxOrder", "ChromY": "Chrom_MaxOrder"}
_COUNTS = ("NumIntSteps", "Nslice", "Nstep", *dict.fromkeys(_ORDERS.values()))
_SCALED = re.compile(r"(Bnd.*|Str.*|Exact(?!Drift).*|ThinMPole|Corrector)Pass")


@dataclass(frozen=True)
class Pass:
    """One element in its place.

    Attributes
    ----------
    element
        A copy of pyAT's, without radiation, RF or apertures.
    reference
        pyAT's reference momentum at the entry and at the exit, relative to the ring's. The line keeps the ring's.
    energy
        The ring's, in eV.
    """

    element: Any
    reference: tuple[float, float]
    energy: float

    @property
    def method(self) -> str:
        return str(self.element.PassMethod)

    @property
    def scaling(self) -> float:
        """What all its fields are multiplied by."""
        return self.reference[0] * (self.number("FieldScaling", 1.0) if _SCALED.fullmatch(self.method) else 1.0)

    def number(self, name: str, default: float = 0.0) -> float:
        return float(np.ravel(getattr(self.element, name, default))[0])

    def track(self, z: Array) -> Array:
        """pyAT's coordinates (6, n) at the exit: x, px, y, py, δ and the lag ct."""
        z = np.asfortranarray(rereferenced(z, self.reference[0]))
        self.element.track(z, in_place=True, energy=self.energy)
        return rereferenced(z, 1 / self.reference[1])


def padded(values: Any, size: int) -> Array:
    """The first `size` of `values`, with zeros for those that it lacks."""
    return np.append(values, np.zeros(size))[:size]


def rereferenced(z: Array, momentum: float) -> Array:
    """pyAT's coordinates (6, n) for a reference momentum that is `momentum` times the present one."""
    z = z.copy()
    if momentum != 1:
        z[[1, 3]] /= momentum
        z[4] = (z[4] + 1 - momentum) / momentum
    return z


def linearised(track: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """Where `track` takes the point `z` (6,), and its matrix (6, 6) there."""
    out = track(z[:, None] + STEP * np.hstack([np.zeros((6, 1)), np.eye(6), -np.eye(6)]))
    return out[:, 0], (out[:, 1:7] - out[:, 7:]) / (2 * STEP)


def mended(matrix: Array, name: str) -> Array:
    """A kick map's matrix (6, 6) with a symplectic transverse part, which interpolation gives only roughly."""
    if (defect := relative_defect(matrix[:4, :4])) > MENDABLE:
        raise ValueError(
            f"the kicks of {name} are not those of a magnetic field: they are {defect:.1e} from symplectic"
        )
    matrix = matrix.copy()
    matrix[:4, :4] = symplectify(matrix[:4, :4])
    return matrix


def passes_of(ring: Any) -> list[Pass]:
    """The elements of one period. Raises ValueError for one that pyAT's compiled code would misread."""
    passes, reference = [], 1.0
    for original in ring.disable_6d(copy=True):
        element, entry = _in_four_dimensions(original), reference
        for fault in _faults(element):
            raise ValueError(f"the element {element.FamName} {fault}")
        for name in vars(element).keys() & _ORDERS:  # real files give fewer terms than pyAT reads
            terms = vars(element)[name]
            vars(element)[name] = padded(terms, max(np.size(terms), getattr(element, _ORDERS[name], 1) + 1, 2))
        if element.PassMethod == CHANGE_OF_REFERENCE:
            reference *= float(element.FieldScaling)
        passes.append(Pass(element, (entry, reference), float(ring.energy)))
    return passes


def _in_four_dimensions(original: Any) -> Any:
    element, method = original.copy(), _ALIASES.get(original.PassMethod, original.PassMethod)
    dropped = ["EApertures", "RApertures"]
    if _WITHOUT_OPTICS.fullmatch(method):
        method = "DriftPass" if element.Length else "IdentityPass"
        dropped += ["R1", "R2", "T1", "T2"]
    element.PassMethod = _RADIATING.sub(r"\1Pass", method)
    for name in dropped:
        vars(element).pop(name, None)
    if method == "ThinMPolePass" and hasattr(element, "BendingAngle"):  # which it reads only from a matrix
        vars(element)["BendingAngle"] = np.atleast_2d(element.BendingAngle)
    for name in vars(element).keys() & _ARRAYS:  # pyAT's readers leave some of these as lists
        vars(element)[name] = np.asfortranarray(vars(element)[name], float)
    for name in vars(element).keys() & _COUNTS:
        vars(element)[name] = int(vars(element)[name])
    return element


def _faults(element: Any) -> Iterator[str]:
    """pyAT's pass methods trust the sizes of arrays, and read past their ends."""
    given, method = vars(element), element.PassMethod
    for name in given.keys() & _FINITE:
        if not np.isfinite(np.asarray(given[name], float)).all():
            yield f"has a {name} that is not finite"
    sizes = dict(_SIZES)
    if method == KICK_MAP:
        ny, nx = np.shape(element.xkick)
        sizes |= {"xtable": nx, "ytable": ny} | dict.fromkeys(("ykick", "xkick1", "ykick1"), nx * ny)
    if method == "GWigSymplecticPass":
        sizes |= {"By": 6 * element.NHharm, "Bx": 6 * element.NVharm}
    for name, size in sizes.items():
        if name in given and np.size(given[name]) < size:
            yield f"needs {size} numbers in {name}, but has {np.size(given[name])}"
    for name in _COUNTS:
        if not 0 <= given.get(name, 0) <= MAX_STEPS:
            yield f"has {name} = {given[name]}, which is not between 0 and {MAX_STEPS}"
    if method == "GWigSymplecticPass" and not abs(element.Length) * element.Nstep <= MAX_STEPS * element.Lw:
        yield f"would take more than {MAX_STEPS} steps"
    if method == "GWigSymplecticPass" and (
        element.Nmeth not in (2, 4) or max(element.NHharm, element.NVharm) > MAX_HARMONICS
    ):
        yield f"needs an Nmeth of 2 or 4, and at most {MAX_HARMONICS} harmonics"
    if not np.all(np.asarray(given.get("FieldScaling", 1.0)) > 0):
        yield "has a FieldScaling that is not positive"


def optics_of(passes: list[Pass], ring: Any) -> tuple[Array, Array]:
    """pyAT's orbit (n + 1, 6) and each element's matrix (n, 6, 6) about it. NaN from where pyAT loses the beam.

    The orbit is the closed one. Where pyAT finds none, it starts on the axis.
    """
    import at

    orbit, matrices = np.zeros((len(passes) + 1, 6)), np.empty((len(passes), 6, 6))
    with contextlib.suppress(at.AtError, np.linalg.LinAlgError, AttributeError, RuntimeError, TypeError):
        cell = at.Lattice([one.element for one in passes], energy=ring.energy, periodicity=1)
        if np.isfinite(closed := at.find_orbit4(cell, dp=0.0)[0]).all():
            orbit[0, :4] = closed[:4]
    for i, one in enumerate(passes):
        try:
            orbit[i + 1], matrices[i] = linearised(one.track, orbit[i])
        except (AttributeError, RuntimeError, TypeError) as error:
            raise ValueError(f"pyAT cannot track the element {one.element.FamName}: {error}") from error
        orbit[i + 1, 5] = 0.0
        if one.method == KICK_MAP and np.isfinite(matrices[i]).all():
            matrices[i] = mended(matrices[i], one.element.FamName)
    return orbit, matrices

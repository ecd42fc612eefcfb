"""The xtrack element that does what one of pyAT's pass methods does, apart from its misalignment."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.constants import c
from scipy.special import factorial

from ...linear.symplectic import Array
from ..models import KICKS_PER_STEP, MAX_STEP_PHASE
from .passes import CHANGE_OF_REFERENCE, DRIFTS, Pass, padded

Description = dict[str, Any]  # as xtrack saves an element
Parts = list[tuple[str, Description]]  # the elements that stand for one of pyAT's, with the endings of their names

CONVERGED_STEPS = 10  # from here on, pyAT's own error in a weak magnet is below 1e-9
CONVERGED_ANGLE = 0.03  # rad of bending in one step, up to which pyAT's own error in a ring's tune is below 1e-7
LINEAR_ORDERS = 3  # dipole, quadrupole and, through the orbit, sextupole

_EXPANDED, _EXACT = "drift-kick-drift-expanded", "drift-kick-drift-exact"
_STRAIGHT = {"StrMPoleSymplectic4Pass": _EXPANDED, "ExactMultipolePass": _EXACT, "QuadLinearPass": "mat-kick-mat"}
_SECTOR = {"BndMPoleSymplectic4Pass": _EXPANDED, "BendLinearPass": "mat-kick-mat"}
_SECTOR |= {"BndMPoleSymplectic4E2Pass": "bend-kick-bend", "ExactSectorBendPass": "bend-kick-bend"}
_RECTANGULAR = {"ExactRectangularBendPass": _EXACT, "ExactRectBendPass": "bend-kick-bend"}
_MAIN_ORDERS = {"Quadrupole": 1, "Sextupole": 2, "Octupole": 3}
_MAGNETS = (*_STRAIGHT, *_SECTOR, *_RECTANGULAR, "ThinMPolePass")
_FRINGED = [method for method in _MAGNETS if method.startswith("Exact") or method.endswith("4Pass")]


def native(one: Pass, on_axis: bool) -> Parts | None:
    """The element, between its fringes if those act on the orbit, or None if xtrack has no such element.

    `on_axis` says that there is neither an orbit nor a misalignment, so that nothing nonlinear bears on the optics.
    """
    if (body := _body(one, on_axis)) is None:
        return None
    entry, leaving = ([] if on_axis else _fringe(one, body, side) for side in ("Entrance", "Exit"))
    return [*entry, ("", body), *leaving]


def _fringe(one: Pass, body: Description, side: str) -> Parts:
    """The hard edge of the gradient, which among xtrack's magnets only a quadrupole can have by itself."""
    if one.method not in _FRINGED or body["__class__"] == "Quadrupole" or not one.number(f"FringeQuad{side}"):
        return []
    gradient = one.scaling * padded(one.element.PolynomB, 2)[1]
    fringe = {"__class__": "MultipoleEdge", "kn": [0.0, gradient], "order": 1, "is_exit": side == "Exit"}
    return [("_exit_fringe" if side == "Exit" else "_entry_fringe", fringe)] * bool(gradient)


def _body(one: Pass, on_axis: bool) -> Description | None:
    method, length = one.method, one.number("Length")
    if method in (*DRIFTS, "IdentityPass", CHANGE_OF_REFERENCE):
        return _passive(one, length if method in DRIFTS else 0.0)
    if method == "Matrix66Pass" and np.array_equal(one.element.M66, np.eye(6)):
        return {"__class__": "Marker"}
    if method == "CorrectorPass":
        x, y = one.scaling * np.ravel(one.element.KickAngle)[:2]
        kick = {"__class__": "Multipole", "knl": [-x], "ksl": [y], "length": length, "isthick": length != 0}
        return kick | {"model": _EXPANDED, "integrator": "uniform", "num_multipole_kicks": 1}
    if method == "SolenoidLinearPass":
        return {"__class__": "UniformSolenoid", "length": length, "ks": one.scaling * float(one.element.K)}
    if method == "ThinMPolePass":
        return _thin(one)
    if method not in _MAGNETS or _has_soft_edges(one) or not _steps(one):
        return None
    if method in _STRAIGHT:
        return _straight(one, length)
    return _bend(one, length, on_axis) if length else None


def unread(one: Pass) -> list[str]:
    """The attributes of a magnet that would change its linear optics, but which its pass method does not read."""
    if one.method not in _MAGNETS:
        return []
    names = []
    for name, read in zip(("PolynomB", "PolynomA"), _polynomials(one), strict=True):
        if np.any(padded(getattr(one.element, name, []), LINEAR_ORDERS) != padded(read, LINEAR_ORDERS)):
            names.append(name)
    if "Linear" in one.method and one.number("FieldScaling", 1.0) != 1:
        names.append("FieldScaling")
    return names + ["KickAngle"] * bool(np.any(_kicks(one) != padded(getattr(one.element, "KickAngle", []), 2)))


def sagitta(length: float, angle: float) -> float:
    """How far the middle of an arc lies from its chord, with the sign of the angle."""
    return 2 * length * math.sin(angle / 4) ** 2 / angle if angle else 0.0


def _passive(one: Pass, length: float) -> Description:
    if _is_a(one, "RFCavity"):
        frequency = one.number("Frequency")
        lag = 180 - 360 * one.number("TimeLag") * frequency / c - math.degrees(one.number("PhaseLag"))
        return {
            "__class__": "Cavity",
            "length": length,
            "voltage": one.number("Voltage"),
            "frequency": frequency,
            "lag": lag,
        }
    if not length:
        return {"__class__": "Marker"}
    return {"__class__": "Drift", "length": length} | ({"model": "exact"} if one.method == "ExactDriftPass" else {})


def _is_a(one: Pass, kind: str) -> bool:
    return any(cls.__name__ == kind for cls in type(one.element).__mro__)


def _has_soft_edges(one: Pass) -> bool:
    """Whether the gradient has the linear fringe that is given by its integrals."""
    integrals = hasattr(one.element, "fringeIntM0") and hasattr(one.element, "fringeIntP0")
    return (
        integrals
        and one.method.endswith("4Pass")
        and 2 in (one.number("FringeQuadEntrance"), one.number("FringeQuadExit"))
    )


def _steps(one: Pass) -> int:
    return 1 if "Linear" in one.method else int(one.number("NumIntSteps"))


def _polynomials(one: Pass) -> tuple[Array, Array]:
    """As much of PolynomB and PolynomA as the pass method reads."""
    element = one.element
    if "Linear" in one.method:
        gradient = padded(element.PolynomB, 2)[1] if hasattr(element, "PolynomB") else one.number("K")
        return np.array([0.0, gradient]), np.zeros(2)
    normal, skew = (padded(terms, int(element.MaxOrder) + 1) for terms in (element.PolynomB, element.PolynomA))
    return normal, skew * ("E2" not in one.method)


def _kicks(one: Pass) -> Array:
    """As much of KickAngle as the pass method reads."""
    return padded(getattr(one.element, "KickAngle", []), 2) * ("Linear" not in one.method) * [1, "E2" not in one.method]


def _strengths(one: Pass, length: float | None) -> tuple[Array, Array]:
    """xtrack's knl and ksl with every error. A thin magnet has no `length`."""
    normal, skew = _polynomials(one)
    size = max(len(np.trim_zeros(np.abs(normal) + np.abs(skew), "b")), 4)
    knl, ksl = (
        padded(terms, size) * factorial(np.arange(size)) * (1 if length is None else length) for terms in (normal, skew)
    )
    x, y = _kicks(one) if length is None else np.sin(_kicks(one))
    knl[0] -= x
    ksl[0] += y
    return one.scaling * knl, one.scaling * ksl


def _thin(one: Pass) -> Description | None:
    horizontal, vertical = padded(getattr(one.element, "BendingAngle", []), 2)
    knl, ksl = _strengths(one, None)
    knl[0] += one.scaling * horizontal
    return None if vertical else {"__class__": "Multipole", "knl": knl, "ksl": ksl, "hxl": horizontal}


def _straight(one: Pass, length: float) -> Description:
    knl, ksl = _strengths(one, length)
    magnet = {"length": length, "model": _STRAIGHT[one.method]} | _integrator(one, knl, ksl, 0.0)
    kind = next((kind for kind in _MAIN_ORDERS if _is_a(one, kind)), "Bend" if _is_a(one, "Dipole") else None)
    if kind is None or not length:
        return magnet | {"__class__": "Multipole", "isthick": length != 0, "knl": knl, "ksl": ksl}
    order = _MAIN_ORDERS.get(kind, 1)
    magnet[f"k{order}"], knl[order] = knl[order] / length, 0.0
    if kind != "Bend":
        magnet[f"k{order}s"], ksl[order] = ksl[order] / length, 0.0
    if kind == "Quadrupole" and "Linear" not in one.method:
        magnet["edge_entry_active"] = int(one.number("FringeQuadEntrance") != 0)
        magnet["edge_exit_active"] = int(one.number("FringeQuadExit") != 0)
    return magnet | {"__class__": kind, "knl": knl, "ksl": ksl}


def _integrator(one: Pass, knl: Array, ksl: Array, angle: float) -> Description:
    """pyAT's own integrator and number of kicks, unless one sixth-order step gives the same for far less."""
    phase = math.sqrt(math.hypot(knl[1], ksl[1]) * abs(one.number("Length")) + angle**2)
    if "Linear" in one.method and not knl[0]:
        return {"integrator": "uniform", "num_multipole_kicks": 1}
    if "Linear" in one.method or (_steps(one) >= CONVERGED_STEPS and phase <= MAX_STEP_PHASE):
        return {
            "integrator": "yoshida-6",
            "num_multipole_kicks": KICKS_PER_STEP * max(math.ceil(phase / MAX_STEP_PHASE), 1),
        }
    return {"integrator": "yoshida-4", "num_multipole_kicks": 3 * _steps(one)}


def _bend(one: Pass, length: float, on_axis: bool) -> Description | None:
    angle = one.number("BendingAngle")
    knl, ksl = _strengths(one, length)
    if one.method == "BendLinearPass":
        knl[0] += one.number("ByError") * angle
    field = one.scaling * angle / length
    bend = {"__class__": "Bend", "length": length, "angle": angle} | _integrator(one, knl, ksl, angle)
    bend |= {"k0_from_h": True} if one.scaling == 1 else {"k0_from_h": False, "k0": field}
    bend["k1"], knl[1] = knl[1] / length, 0.0
    for side, suffix in (("entry", "Entrance"), ("exit", "Exit")):
        if one.method.startswith("Exact") and not one.number(f"FringeBend{suffix}", 1):
            return None
        bend |= {f"edge_{side}_{key}": value for key, value in _edge(one, suffix, field, knl[0] / length).items()}
    if one.method in _RECTANGULAR:
        return _rectangular(one, bend, knl, ksl)
    knl[1] -= knl[0] * angle / length  # in xtrack a dipole error focuses as the main field does, and in pyAT not
    if "E2" not in one.method:
        # xtrack's gradient brings h k1 (x³/3 - x y²/2) into the Hamiltonian, and pyAT's does not. This sextupole takes
        # out the part that couples: on the orbit of the EBS with errors, that would change the coupled β by 70%.
        knl[2] -= (bend["k1"] + knl[1] / length) * angle
    elif on_axis and abs(angle) > CONVERGED_ANGLE * _steps(one):  # only this model repeats the error of coarse steps
        bend |= {"model": _EXPANDED, "edge_entry_model": "linear", "edge_exit_model": "linear"}
    return {"model": _SECTOR[one.method], "knl": knl, "ksl": ksl} | bend


def _edge(one: Pass, side: str, field: float, error: float) -> Description:
    """One pole face of a bend whose main `field` and its `error` are given as curvatures."""
    angle = one.number(f"{side}Angle")
    if one.method.startswith("Exact"):
        return {
            "model": "dipole-only",
            "angle": angle,
            "fint": float(one.number("gK") != 0),
            "hgap": one.number("gK") / 2,
        }
    gap, integral = one.number("FullGap"), one.number("FringeInt1" if side == "Entrance" else "FringeInt2")
    formula = one.number(f"FringeBend{side}", 1) if one.method == "BndMPoleSymplectic4Pass" else 1
    edge = {"model": "linear", "angle": angle, "fint": integral * (formula != 0), "hgap": gap / 2}
    if "E2" in one.method and not error:
        return edge | {"model": "full"}
    if not field + error or not (error or (formula == 2 and one.scaling != 1)):
        return edge
    # xtrack's edges feel the error too, and pyAT's do not: these angles give pyAT's two focal lengths.
    softening = field * gap * integral * (formula != 0) * (1 + math.sin(angle) ** 2) / math.cos(angle)
    vertical = math.tan(angle - softening) * (one.scaling if formula == 2 else 1)
    x, y = (math.atan(slope * field / (field + error)) for slope in (math.tan(angle), vertical))
    return edge | {"angle": x, "angle_fdown": y - x, "fint": 0.0}


def _rectangular(one: Pass, bend: Description, knl: Array, ksl: Array) -> Description | None:
    """A straight magnet that the orbit crosses on an arc, entering it X0ref from its axis."""
    length, half, offset = bend.pop("length"), bend["angle"] / 2, one.number("X0ref")
    bend["edge_entry_angle"] -= half
    bend["edge_exit_angle"] -= half
    slanted = max(abs(bend["edge_entry_angle"]), abs(bend["edge_exit_angle"])) > 1e-9
    if half <= 0 or (slanted and offset):  # there pyAT takes the arc for the chord, or turns the faces about other axes
        return None
    chord = math.sin(half) / half
    bend |= {"__class__": "RBend", "model": _RECTANGULAR[one.method], "length_straight": length * chord}
    bend |= {"rbend_model": "straight-body", "rbend_compensate_sagitta": False}
    return bend | {"rbend_shift": -offset - sagitta(length, 2 * half), "knl": knl * chord, "ksl": ksl * chord}

"""From a pyAT ring to an xtrack line: pyAT's converter, what it drops put back, and a check of the result."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import FileError
from ...progress import WatchedElements
from ..madx.builder import MAX_ELEMENTS
from ..models import KICKS_PER_STEP, MAX_STEP_PHASE
from ..text import listing, notify, one_line

TUNE_TOLERANCE = 1e-4  # the agreement that is promised for MAD-X input too
MATRIX_TOLERANCE = 1e-3  # of the largest entry: about what a tune error of TUNE_TOLERANCE does to the matrix
COUPLING_TOLERANCE = 0.01  # of the coupling blocks, which are checked apart since they are often tiny
COUPLING_FLOOR = 1e-7  # of the largest entry: the noise of the two codes' finite differences
CONVERGED_STEPS = 10  # from here on, pyAT's own error in a weak magnet is below 1e-9

_PASSIVE = ("IdentityPass", "DriftPass", "AperturePass", "EAperturePass")


def convert(ring: Any, path: Path) -> xt.Line:
    """The whole ring, with all its periods, without radiation."""
    from at.load.xsuite import XsLine

    periods = max(int(ring.periodicity), 1)
    if periods * len(ring) > MAX_ELEMENTS:
        raise FileError(f"{path}: more than the limit of {MAX_ELEMENTS} elements")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of elements that are replaced, which are judged below
        cell = ring.disable_6d(copy=True)
        converted = XsLine.from_at(cell, match_model=True).to_dict()
    if len(converted["elements"]) != len(cell):
        raise ValueError("pyAT gives two elements the same name")
    parts, lost = [], set()
    for name, element in zip(converted["element_names"], cell, strict=True):
        described = _mended(dict(converted["elements"][name]), element)
        parts += _with_errors(described, element)
        if _is_lost(element, described):
            lost.add(element.FamName)
    if lost:
        notify(f"{path}: elements that xtrack lacks are replaced by drifts: {listing(sorted(lost))}")
    names = _unique([family for family, _ in parts] * periods)
    elements = WatchedElements(zip(names, [described for _, described in parts] * periods, strict=True))
    line = xt.Line.from_dict({"elements": elements, "element_names": names}, verbose=False, with_progress=False)
    particle = converted["particle_ref"]
    line.particle_ref = xt.Particles(mass0=particle["mass0"], q0=particle["q0"], gamma0=particle["gamma0"])
    if periods > 1:
        notify(f"{path}: the file holds one of {periods} periods, which is repeated to make the ring")
    _compare(cell, line.env.new_line(components=names[: len(parts)]), line.particle_ref, periods, path)
    return line


def _unique(families: list[str]) -> list[str]:
    """Number the members of each family, as pyAT's converter does."""
    sizes, counts, taken, names = Counter(families), Counter[str](), set(families), []
    for family in families:
        name = family
        while sizes[family] > 1 and name in taken:
            counts[family] += 1
            name = f"{family}.{counts[family]}"
        taken.add(name)
        names.append(name)
    return names


def _is_lost(element: Any, described: dict[str, Any]) -> bool:
    if element.PassMethod == "Matrix66Pass" and np.array_equal(element.M66, np.eye(6)) and not element.Length:
        return False
    return described["__class__"] in ("Drift", "Marker") and element.PassMethod not in (*_PASSIVE, "ExactDriftPass")


def _mended(described: dict[str, Any], element: Any) -> dict[str, Any]:
    """Put back what the converter drops: magnet gaps and kicks."""
    length = float(element.Length)
    if described["__class__"] == "Cavity":
        return {key: value for key, value in described.items() if key != "integrator"}
    if element.PassMethod in _PASSIVE:
        return {"__class__": "Drift", "length": length} if length else {"__class__": "Marker"}
    if element.PassMethod == "CorrectorPass":
        described = {"__class__": "Multipole", "length": length, "_isthick": length != 0}
    if described["__class__"] in ("Drift", "Marker"):
        return described
    if "integrator" in described:
        described["integrator"], described["num_multipole_kicks"] = _integrator(element)
    if "Linear" in element.PassMethod:
        described.update(model="mat-kick-mat", integrator="uniform", num_multipole_kicks=1)
    for side in ("entry", "exit"):
        if (gap := described.pop(f"edge_{side}_gap", None)) is not None:
            described[f"edge_{side}_hgap"] = gap / 2
    if np.any(kicks := getattr(element, "KickAngle", (0, 0))):
        for key, kick in (("knl", -kicks[0]), ("ksl", kicks[1])):
            first, *others = described.get(key, [0.0])
            described[key] = [first + kick, *others]
    return described


def _integrator(element: Any) -> tuple[str, int]:
    """pyAT's own integrator and number of kicks, unless one sixth-order step gives the same for far less."""
    steps, length = int(getattr(element, "NumIntSteps", 1)), float(element.Length)
    gradient = math.hypot(*(np.append(getattr(element, name, []), [0, 0])[1] for name in ("PolynomA", "PolynomB")))
    phase = math.sqrt(gradient * length**2 + getattr(element, "BendingAngle", 0.0) ** 2)
    if steps >= CONVERGED_STEPS and phase <= MAX_STEP_PHASE:
        return "yoshida-6", KICKS_PER_STEP
    return "yoshida-4", 3 * steps  # to xtrack, 'yoshida4' is of sixth order


def _with_errors(described: dict[str, Any], element: Any) -> list[tuple[str, dict[str, Any]]]:
    """The element with the misalignments that a file gives only as the matrix R1 and the vectors T1 and T2."""
    if any(key.startswith(("shift_", "rot_")) for key in described) or described["__class__"] in ("Drift", "Marker"):
        return [(element.FamName, described)]
    rotation = getattr(element, "R1", np.eye(6))
    if roll := math.atan2(rotation[0, 2], rotation[0, 0]):
        described = described | {"rot_s_rad": roll}

    def offsets(side: str, vector: str) -> list[tuple[str, dict[str, Any]]]:
        x, px, y, py = map(float, getattr(element, vector, np.zeros(6))[:4])
        shift = f"{element.FamName}_{side}_shift", {"__class__": "Translation", "shift_x": -x, "shift_y": -y}
        kick = f"{element.FamName}_{side}_angle", {"__class__": "Multipole", "knl": [-px], "ksl": [py]}
        return [shift] * bool(x or y) + [kick] * bool(px or py)

    return [*offsets("entry", "T1"), (element.FamName, described), *offsets("exit", "T2")]


def _compare(cell: Any, line: xt.Line, particle: Any, periods: int, path: Path) -> None:
    """Warn unless the two codes give one period the same matrix and the ring the same tunes."""
    line.particle_ref = particle.copy()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = cell.find_m44()[0]
            ours = line.twiss4d(chrom=False).R_matrix[:4, :4]
            tunes = [np.sort(np.abs(np.angle(np.linalg.eigvals(m)))) / math.tau for m in (theirs, ours)]
    except Exception as error:
        notify(f"{path}: the conversion could not be checked against pyAT's optics ({one_line(repr(error), 80)})")
        return
    scale = np.abs(theirs).max()
    coupling = np.kron(1 - np.eye(2), np.ones((2, 2)))
    allowed = COUPLING_TOLERANCE * np.abs(theirs * coupling).max() + COUPLING_FLOOR * scale
    if (shift := periods * np.abs(tunes[0] - tunes[1]).max()) > TUNE_TOLERANCE:
        notify(f"{path}: the tunes differ from pyAT's by up to {shift:.1e} after the conversion")
    elif np.abs((ours - theirs) * coupling).max() > allowed or np.abs(ours - theirs).max() > MATRIX_TOLERANCE * scale:
        notify(f"{path}: the one-turn matrix differs from pyAT's after the conversion, though the tunes agree")

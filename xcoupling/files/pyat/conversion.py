"""From a pyAT ring to an xtrack line, and a check of the result against pyAT's own tracking."""

from __future__ import annotations

import warnings
from collections import Counter
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import FileError, warn
from ...linear.symplectic import Array
from ...progress import WatchedElements
from ...tracking.cavities import PYAT_BETA
from ...tracking.radiation import PYAT_RADIATORS
from ..agreement import SourceOptics, check_conversion
from ..rings import MAX_ELEMENTS
from ..text import blamed_on, listing
from .frames import is_aligned, placed
from .magnets import Parts, native, unread
from .maps import taylor_map
from .passes import KICK_MAP, Pass, optics_of, passes_of

STRICTNESS = 3.0  # the magnets have pyAT's own models, so the tunes are held to 1e-4
ORBIT_ROUNDING = 1e-12  # m and rad
REFERENCE_ROUNDING = 1e-12

_RADIATORS = ("EnergyLoss", "SimpleRadiation", "SimpleQuantDiff")
_POLYNOMIAL = ("Matrix66Pass", "MatrixTijkPass")  # a map of second order leaves nothing of these out


def convert(ring: Any, path: Path) -> xt.Line:
    """The whole ring, with all its periods, without radiation."""
    periods = max(int(ring.periodicity), 1)
    if periods * len(ring) > MAX_ELEMENTS:
        raise FileError(f"{path}: more than the limit of {MAX_ELEMENTS} elements")
    particle = _particle(ring)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of an orbit that does not close, which the check can do without
        passes = passes_of(ring)
        orbit, matrices = optics_of(passes, ring)
        groups = [_parts(one, z, float(particle.beta0[0]), path) for one, z in zip(passes, orbit, strict=False)]
    parts = [
        (one.element.FamName + ending, part)
        for one, group in zip(passes, groups, strict=True)
        for ending, part in group
    ]
    names = _unique([family for family, _ in parts] * periods)
    elements = WatchedElements(zip(names, [described for _, described in parts] * periods, strict=True))
    line = xt.Line.from_dict({"elements": elements, "element_names": names}, verbose=False, with_progress=False)
    line.particle_ref = particle
    line.metadata[PYAT_BETA] = float(ring.beta)
    if radiators := [element.FamName for element in ring if type(element).__name__ in _RADIATORS]:
        line.metadata[PYAT_RADIATORS] = list(dict.fromkeys(radiators))
    _report(passes, groups, periods, path)

    rows = [0, *accumulate(map(len, groups))]
    bodies = [names[row + [ending for ending, _ in group].index("")] for row, group in zip(rows, groups, strict=False)]
    cell = line.env.new_line(components=names[: len(parts)])
    cell.particle_ref = particle.copy()
    source = SourceOptics(np.array(rows), bodies, orbit[:, :4], matrices[:, :4, :4])
    check_conversion(cell, source, "pyAT", path, periods=periods, strictness=STRICTNESS)
    return line


def _particle(ring: Any) -> xt.Particles:
    """The ring's own, or electrons where pyAT knows only that they are relativistic."""
    known = ring.particle.rest_energy > 0
    mass, charge = (ring.particle.rest_energy, ring.particle.charge) if known else (xt.ELECTRON_MASS_EV, -1.0)
    if not mass < ring.energy < np.inf:
        raise ValueError(f"no moving particle has its energy of {ring.energy:g} eV")
    return xt.Particles(mass0=mass, q0=charge, gamma0=ring.energy / mass)


def _parts(one: Pass, orbit: Array, beta0: float, path: Path) -> Parts:
    """The xtrack elements that stand for one of pyAT's."""
    length = one.number("Length")
    with blamed_on(path, f"the element {one.element.FamName} cannot be converted to xtrack"):
        if (parts := native(one, is_aligned(one) and not np.any(np.abs(orbit[:4]) > ORBIT_ROUNDING))) is None:
            kick_map = one.element.FamName if one.method == KICK_MAP else None
            return [("", taylor_map(one.track, orbit, length, beta0, kick_map))]
        parts, body = placed(one, parts, beta0), dict(parts)[""]
    if length and not (body.get("length") or body.get("length_straight")):  # pyAT counts it in s, but tracks no drift
        parts.append(("_length", {"__class__": "SecondOrderTaylorMap", "length": length}))
    return parts


def _report(passes: list[Pass], groups: list[Parts], periods: int, path: Path) -> None:
    if periods > 1:
        warn(f"{path}: the file holds one of {periods} periods, which is repeated to make the ring")
    mapped = {
        one.element.FamName: None
        for one, group in zip(passes, groups, strict=True)
        if dict(group)[""]["__class__"] == "SecondOrderTaylorMap" and one.method not in _POLYNOMIAL
    }
    if mapped:
        warn(f"{path}: elements that xtrack lacks become maps of second order about the orbit: {listing(mapped)}")
    if ignored := {f"{name} of {one.element.FamName}": None for one in passes for name in unread(one)}:
        warn(f"{path}: left out, as pyAT does with this PassMethod and MaxOrder: all or some of {listing(ignored)}")
    if abs((reference := passes[-1].reference[1]) - 1) > REFERENCE_ROUNDING:
        warn(f"{path}: pyAT ends with {reference:.6g} times the reference momentum, but the line keeps the first")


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

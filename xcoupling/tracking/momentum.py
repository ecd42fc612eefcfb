"""Momenta: as people type them, and as xtrack's energy coordinates."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from ..errors import CouplingError

UNITS = {"ev": 1.0, "kev": 1e3, "mev": 1e6, "gev": 1e9, "tev": 1e12}
# In eV. No beam has less kinetic energy than it takes to ionise an atom, while a momentum in GeV read as eV mostly has.
SLOWEST_BEAM = 10.0
# A bare number below this is the momentum of some machine in GeV, and in eV that of nothing but an electron gun.
LARGEST_IN_GEV = 1e5


def _split(p0c: float | str) -> tuple[float, str | None]:
    found = re.fullmatch(r"\s*(.*?)\s*([kmgt]?ev)(?:\s*/\s*c)?\s*", p0c, re.I) if isinstance(p0c, str) else None
    return (float(found[1]), found[2].lower()) if found else (float(p0c), None)


def in_ev(p0c: float | str) -> float:
    """A user's momentum: a number in eV, or text with a unit, such as '450GeV' or '100 MeV/c'."""
    try:
        number, unit = _split(p0c)
    except (TypeError, ValueError):
        number, unit = math.nan, None
    if not 0 < (value := number * UNITS[unit or "ev"]) < math.inf:
        raise CouplingError(f"p0c must be a positive momentum in eV, or have a unit as in '450GeV', not {p0c!r}")
    return value


def too_slow(p0c: float, mass: float) -> bool:
    """Whether no real beam has this momentum, in eV."""
    return p0c**2 / (math.hypot(p0c, mass) + mass) < SLOWEST_BEAM


def meant_as_gev(p0c: float | str, mass: float) -> bool:
    """Whether a user's momentum has no unit, and only makes sense in GeV."""
    number, unit = _split(p0c)
    return unit is None and (number < LARGEST_IN_GEV or too_slow(number, mass))


def velocity_ratio(delta: Any, beta0: Any) -> Any:
    """β/β₀ at the momentum deviation `delta`, which is also d(pzeta)/dδ."""
    return (1 + delta) / np.sqrt(1 + beta0**2 * delta * (2 + delta))


def pzeta(delta: Any, beta0: Any) -> Any:
    """xtrack's energy coordinate ΔE/(β₀ p₀c), in a form that keeps its digits however slow the beam."""
    excess = delta * (2 + delta)
    return excess / (1 + np.sqrt(1 + beta0**2 * excess))

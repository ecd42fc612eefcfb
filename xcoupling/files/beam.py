"""The reference particle: from a BEAM command, from the user, or assumed."""

from __future__ import annotations

import math
from collections.abc import Mapping

import xtrack as xt
from scipy.constants import c, physical_constants

from ..errors import unknown_name
from .text import notify

GEV = 1e9
DEFAULT_PARTICLE, DEFAULT_ENERGY = "positron", 1e9  # eV; MAD-X's own default beam
ENERGY_ATTRIBUTES = ("energy", "pc", "gamma", "beta", "brho")  # in MAD-X's order of precedence

_ELECTRON = xt.ELECTRON_MASS_EV
_MUON = physical_constants["muon mass energy equivalent in MeV"][0] * 1e6
SPECIES = {  # mass in eV, charge
    "proton": (xt.PROTON_MASS_EV, 1.0),
    "antiproton": (xt.PROTON_MASS_EV, -1.0),
    "electron": (_ELECTRON, -1.0),
    "positron": (_ELECTRON, 1.0),
    "posmuon": (_MUON, 1.0),
    "negmuon": (_MUON, -1.0),
}


def species_of_beam(particle: str | None, numbers: Mapping[str, float]) -> tuple[float, float] | None:
    """Mass in eV and charge that BEAM commands give. MAD-X overrules those of a particle that it knows."""
    if particle in SPECIES:
        return SPECIES[particle]
    if "mass" in numbers:
        return numbers["mass"] * GEV, numbers.get("charge", 1.0)
    if particle is not None:
        raise ValueError(f"the particle {particle!r} needs a mass and a charge")
    return None


def momentum_of_beam(numbers: Mapping[str, float], mass: float, charge: float) -> float | None:
    """p0c in eV from the attributes of BEAM commands, which are in GeV and T m."""
    if (key := next((key for key in ENERGY_ATTRIBUTES if key in numbers), None)) is None:
        return None
    value = numbers[key]
    low, high = {"energy": (mass / GEV, math.inf), "gamma": (1, math.inf), "beta": (0, 1)}.get(key, (0, math.inf))
    if not low < value < high:
        raise ValueError(f"no moving particle has {key} = {value:g}")
    if key == "energy":
        return math.sqrt((value * GEV) ** 2 - mass**2)
    if key == "gamma":
        return mass * math.sqrt(value**2 - 1)
    if key == "beta":
        return mass * value / math.sqrt(1 - value**2)
    return value * (GEV if key == "pc" else c * abs(charge))


def beam_quantities(mass: float, charge: float, p0c: float) -> dict[str, float]:
    """What expressions may read as beam->name, in MAD-X's units."""
    energy = math.hypot(mass, p0c)
    return {
        "mass": mass / GEV,
        "charge": charge,
        "pc": p0c / GEV,
        "energy": energy / GEV,
        "gamma": energy / mass,
        "beta": p0c / energy,
        "brho": p0c / (c * abs(charge)),
    }


def named_species(particle: str) -> tuple[float, float]:
    """Mass in eV and charge of a particle under its MAD-X or xtrack name."""
    if (name := str(particle).lower()) in SPECIES:
        return SPECIES[name]
    try:
        found = xt.Particles(str(particle), p0c=GEV)
    except Exception:
        raise unknown_name("particle", particle, SPECIES) from None
    return float(found.mass0), float(found.q0)


def reference_particle(species: tuple[float, float] | None, p0c: float | None) -> xt.Particles:
    """The particle, with whatever is not known assumed and said."""
    mass, charge = species or SPECIES[DEFAULT_PARTICLE]
    assumed = [] if species else [f"{DEFAULT_PARTICLE}s"]
    if p0c is None:
        p0c = math.sqrt(DEFAULT_ENERGY**2 - mass**2) if mass < DEFAULT_ENERGY else DEFAULT_ENERGY
        assumed.append(f"p0c = {p0c / GEV:.4g} GeV")
    if assumed:
        lacking = "beam" if len(assumed) == 2 else "momentum" if species else "particle"
        notify(f"no {lacking} is given: assuming {' with '.join(assumed)} (set the particle and p0c to change that)")
    return xt.Particles(mass0=mass, q0=charge, p0c=p0c)

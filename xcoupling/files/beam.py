"""The reference particle: from a BEAM command, from the user, or assumed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import xtrack as xt
from scipy.constants import c, physical_constants

from ..errors import unknown_name, warn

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


class Beam(NamedTuple):
    """What is known of the reference particle. None stands for what nobody has said."""

    species: tuple[float, float] | None = None  # mass in eV, charge
    p0c: float | None = None  # eV

    def updated(self, particle: str | None, numbers: Mapping[str, float]) -> Beam:
        """After a BEAM command with this particle and these attributes, which are in GeV and T m.

        As in MAD-X, a particle that it knows overrules `mass` and `charge`, and a new particle keeps the energy.
        """
        species = self.species
        if particle in SPECIES:
            species = SPECIES[particle]
        elif "mass" in numbers:
            species = numbers["mass"] * GEV, numbers.get("charge", 1.0)
        elif particle is not None:
            raise ValueError(f"the particle {particle!r} needs a mass and a charge")
        elif "charge" in numbers and species not in (None, *SPECIES.values()):
            raise ValueError("a charge needs the particle and the mass in the same command")
        mass, charge = species or SPECIES[DEFAULT_PARTICLE]
        if not (0 < mass < math.inf and 0 < abs(charge) < math.inf):
            raise ValueError("the particle needs a mass and a charge")
        if (key := next((key for key in ENERGY_ATTRIBUTES if key in numbers), None)) is not None:
            return Beam(species, _momentum(key, numbers[key], mass, charge))
        if self.p0c is None or species == self.species:
            return Beam(species, self.p0c)
        return Beam(species, _momentum("energy", self.quantities()["energy"], mass, charge))

    def before(self, other: Beam) -> Beam:
        """This beam, with what it leaves open taken from the other."""
        return Beam(self.species or other.species, self.p0c or other.p0c)

    def quantities(self) -> dict[str, float]:
        """What expressions may read as beam->name, in MAD-X's units."""
        mass, charge = self.species or SPECIES[DEFAULT_PARTICLE]
        known = {"mass": mass / GEV, "charge": charge}
        if (p0c := self.p0c) is None:
            return known
        energy = math.hypot(mass, p0c)
        known |= {"pc": p0c / GEV, "energy": energy / GEV, "gamma": energy / mass, "beta": p0c / energy}
        return known | {"brho": p0c / (c * abs(charge))}


def _momentum(key: str, value: float, mass: float, charge: float) -> float:
    """p0c in eV."""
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


def named_species(particle: str) -> tuple[float, float]:
    """Mass in eV and charge of a particle under its MAD-X or xtrack name."""
    if (name := str(particle).lower()) in SPECIES:
        return SPECIES[name]
    try:
        found = xt.Particles(str(particle), p0c=GEV)
    except Exception:
        raise unknown_name("particle", particle, SPECIES) from None
    return float(found.mass0), float(found.q0)


def reference_particle(beam: Beam, quiet: bool = False) -> xt.Particles:
    """The particle, with whatever is not known assumed and, unless `quiet`, said."""
    species, p0c = beam
    mass, charge = species or SPECIES[DEFAULT_PARTICLE]
    assumed = [] if species else [f"{DEFAULT_PARTICLE}s"]
    if p0c is None:
        p0c = math.sqrt(DEFAULT_ENERGY**2 - mass**2) if mass < DEFAULT_ENERGY else DEFAULT_ENERGY
        assumed.append(f"p0c = {p0c / GEV:.4g} GeV")
    if assumed and not quiet:
        lacking = "beam" if len(assumed) == 2 else "momentum" if species else "particle"
        warn(f"no {lacking} is given: assuming {' with '.join(assumed)} (set the particle and p0c to change that)")
    return xt.Particles(mass0=mass, q0=charge, p0c=p0c)

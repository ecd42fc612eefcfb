"""The elements, sequences and beams that MAD-X files define, kept by MAD-X's rules of order and inheritance."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from .. import beam
from ..text import notify
from . import vocabulary
from .statements import Statement, attributes, unquoted
from .variables import Value, Variables

_REFER = {"centre": "centre", "center": "centre", "entry": "entry", "exit": "exit"}
_FLAGS = {"true": Value(1.0), "false": Value(0.0)}


@dataclass
class Element:
    """An element of a basic MAD-X type, with its own and its inherited attributes."""

    kind: str
    values: dict[str, Value]
    origin: Statement
    has_aperture: bool = False


@dataclass
class Placement:
    name: str
    at: Value
    start: str | None  # the element named by from=
    origin: Statement


@dataclass
class Sequence:
    length: Value
    refer: str
    refpos: str | None
    origin: Statement
    placements: list[Placement] = field(default_factory=list)


@dataclass
class BeamLine:
    """A LINE, whose members are as xtrack's parser gives them: (name or None, repeats, reflection, nested members)."""

    members: list[tuple[str | None, dict[str, Any]]]
    origin: Statement


@dataclass
class Beam:
    origin: Statement
    particle: str | None = None
    values: dict[str, Value] = field(default_factory=dict)

    def resolve(self) -> tuple[tuple[float, float] | None, float | None]:
        """(mass in eV, charge) and p0c in eV, each None if it is not given."""
        numbers = {key: value.now for key, value in self.values.items()}
        species = beam.species_of_beam(self.particle, numbers)
        return species, beam.momentum_of_beam(numbers, *(species or beam.SPECIES[beam.DEFAULT_PARTICLE]))


class Definitions:
    """Everything defined so far. Texts are in lower case."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.elements: dict[str, Element] = {}
        self.lines: dict[str, Sequence | BeamLine] = {}
        self.beams: dict[str | None, Beam] = {}  # by sequence
        self.used: list[str] = []
        self.rbarc = True
        self.open_sequence: Sequence | None = None
        variables.read_arrow = self._read_arrow

    def is_class(self, name: str) -> bool:
        return name in self.elements or name in vocabulary.HONOURED or name in vocabulary.UNSUPPORTED_TYPES

    def define(self, name: str, parent: str, text: str, origin: Statement) -> None:
        """name: parent, attributes"""
        if inherited := self.elements.get(parent):
            element = Element(inherited.kind, dict(inherited.values), origin, inherited.has_aperture)
        else:
            element = Element(parent, {}, origin)
        self._read(element, text)
        if self.open_sequence is not None and (first := self.elements.get(name)):
            if _fingerprint(first) != _fingerprint(element):
                notify(f"{origin}: {name} is defined again inside a sequence; as in MAD-X, the first definition holds")
        else:
            self.elements[name] = element
            self.variables.refresh_arrows(name)
        if self.open_sequence is not None:
            self._place(self.open_sequence, name, text, origin)

    def mention(self, name: str, text: str, origin: Statement) -> None:
        """name, attributes: a placement inside a sequence, and a change of attributes outside."""
        if self.open_sequence is None:
            self.change(name, text)
            return
        if extra := {key for key, _, _ in attributes(text)} - {"at", "from"} - vocabulary.DESCRIPTIVE_ATTRIBUTES:
            raise origin.error(f"{', '.join(sorted(extra))} cannot be set where an element is only placed")
        self._place(self.open_sequence, name, text, origin)

    def change(self, name: str, text: str) -> None:
        if any(key in ("at", "from") for key, _, _ in attributes(text)):
            raise ValueError("an element is placed outside any sequence")
        self._read(self.elements[name], text)
        self.variables.refresh_arrows(name)

    def begin_sequence(self, name: str, text: str, origin: Statement) -> None:
        given = {key: (sign, value) for key, sign, value in attributes(text)}
        words = {key: unquoted(given.pop(key)[1]) for key in ("refer", "refpos") if key in given}
        if (refer := _REFER.get(words.get("refer", "centre"))) is None:
            raise origin.error("refer must be entry, centre or exit")
        if "l" not in given:
            raise origin.error("the sequence has no length")
        sign, length = given.pop("l")
        if given:
            raise origin.error(f"the sequence attribute {', '.join(given)} is not supported")
        self.open_sequence = Sequence(self.variables.evaluate(length, sign == ":="), refer, words.get("refpos"), origin)
        self.lines[name] = self.open_sequence
        self.variables.refresh_arrows(name)

    def define_line(self, name: str, text: str, origin: Statement) -> None:
        self.lines[name] = BeamLine(self.variables.parse(f"x: line {text};")["lines"]["x"]["elements"], origin)

    def set_beam(self, text: str, origin: Statement) -> None:
        """A BEAM command, which changes only what it names."""
        given = {key: (sign, value) for key, sign, value in attributes(text)}
        sequence = unquoted(given["sequence"][1]) if "sequence" in given else None
        current = self.beams.setdefault(sequence, Beam(origin))
        current.origin = origin
        if "particle" in given:
            current.particle = unquoted(given["particle"][1])
        if given.keys() & set(beam.ENERGY_ATTRIBUTES):
            current.values = {key: value for key, value in current.values.items() if key not in beam.ENERGY_ATTRIBUTES}
        for key in given.keys() & {"mass", "charge", "bv", *beam.ENERGY_ATTRIBUTES}:
            current.values[key] = self.variables.evaluate(given[key][1], given[key][0] == ":=")
        if "radiate" in given and given["radiate"][1] != "false":
            notify(f"{origin}: radiation is left off")
        self.variables.refresh_arrows("beam")

    def beam_of(self, sequence: str | None) -> Beam | None:
        return self.beams.get(sequence) or self.beams.get(None)

    def _read(self, element: Element, text: str) -> None:
        for key, sign, value in attributes(text):
            if key in vocabulary.APERTURE_ATTRIBUTES:
                element.has_aperture = True
            elif value == "true" and key in vocabulary.HONOURED.get(element.kind, ()):
                raise ValueError(f"{key} needs a value")
            elif key not in vocabulary.DESCRIPTIVE_ATTRIBUTES and key not in ("at", "from"):
                element.values[key] = _FLAGS.get(value) or self.variables.evaluate(value, sign == ":=")

    def _place(self, sequence: Sequence, name: str, text: str, origin: Statement) -> None:
        given = {key: (sign, value) for key, sign, value in attributes(text)}
        if "at" not in given:
            raise origin.error("an element in a sequence needs at=")
        at = self.variables.evaluate(given["at"][1], given["at"][0] == ":=")
        sequence.placements.append(Placement(name, at, unquoted(given["from"][1]) if "from" in given else None, origin))

    def _read_arrow(self, owner: str, attribute: str) -> Value:
        unknown = Value(math.nan, lacked=frozenset([f"{owner}->{attribute}"]))
        if owner == "beam":
            current = self.beam_of(self.used[-1] if self.used else None)
            species, p0c = current.resolve() if current else (None, None)
            mass, charge = species or beam.SPECIES[beam.DEFAULT_PARTICLE]
            known = beam.beam_quantities(mass, charge, p0c) if p0c else {}
            return Value(known[attribute]) if attribute in known else unknown
        if isinstance(sequence := self.lines.get(owner), Sequence) and attribute == "l":
            return sequence.length
        element = self.elements.get(owner)
        if element is None or attribute not in vocabulary.HONOURED.get(element.kind, ()):
            return unknown
        return element.values.get(attribute, Value(0.0))


def _fingerprint(element: Element) -> tuple[str, dict[str, str]]:
    return element.kind, {key: str(value.expression) for key, value in element.values.items()}

"""The elements and sequences that MAD-X files define, kept by MAD-X's rules of order and inheritance."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...errors import warn
from . import vocabulary
from .beams import Beams
from .expressions import OPERATORS, Operation
from .lines import BeamLine
from .statements import Given, Statement, attributes
from .variables import ZERO, Value, Variables

_SHARE_BEFORE = {"entry": 0.0, "centre": 0.5, "center": 0.5, "exit": 1.0}  # of an element, before its `at`
_FLAGS = {"true": Value(1.0), "false": ZERO}
_DERIVED = {"solenoid": {"ks", "lrad"}, "rfcavity": {"freq"}, "crabcavity": {"freq"}}  # by MAD-X, if not given
_DIVIDE = OPERATORS["/"]


@dataclass
class Element:
    """An element of a basic MAD-X type, with its own and its inherited attributes."""

    kind: str
    origin: object  # where it is defined, for messages
    values: dict[str, Value] = field(default_factory=dict)
    lists: dict[str, list[Value]] = field(default_factory=dict)
    has_aperture: bool = False
    fixed_length: float | None = None  # the length at the time of USE, if the attributes no longer give it
    first_length: float = 0.0  # at its definition
    kept_ks: float | None = None  # MAD-X takes a solenoid's ks as a number, when the solenoid is defined

    def value(self, key: str) -> Value:
        return self.values.get(key) or Value(vocabulary.DEFAULTS.get(key, 0.0))

    def length(self, rbarc: bool) -> Value:
        """Along the reference orbit. With `rbarc`, the `l` of a rectangular bend is its chord."""
        if self.kind == "multipole":
            return ZERO
        length, angle = self.value("l"), self.value("angle")
        if self.kind != "rbend" or not rbarc:
            return length
        program = (*length.steps, *angle.steps, 2.0, _DIVIDE, Operation("sinc", 1), _DIVIDE)
        return Value(program=program, lacked=length.lacked | angle.lacked)


class Placement(NamedTuple):
    name: str
    at: Value
    start: str | None  # the element named by from=
    origin: Statement
    first_length: float | None  # of the element, at its definition


@dataclass
class Sequence:
    length: Value
    share_before: float
    refpos: str | None
    origin: Statement
    placements: list[Placement] = field(default_factory=list)
    cycled: list[str] = field(default_factory=list)  # the starts that CYCLE gave it, in turn
    flattened: tuple[Statement, list[str]] | None = None  # by which FLATTEN or CYCLE, and its geometry then

    def names(self) -> set[str]:
        return {one.name for one in self.placements}

    def positions(self) -> list[Value]:
        return [self.length, *(one.at for one in self.placements)]


class Definitions:
    """Everything defined so far. Texts are in lower case."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.elements: dict[str, Element] = {}
        self.lines: dict[str, Sequence | BeamLine] = {}
        self.edited: dict[
            str, Statement
        ] = {}  # the sequences that a command has changed in a way that is not supported
        self.beams = Beams(variables)
        self.options = {"rbarc": True, "thin_foc": True}
        self.open_sequence: Sequence | None = None
        variables.read_arrow = self.read_arrow

    def is_element(self, name: str) -> bool:
        return name in self.elements

    def define(self, name: str, parent: str, text: str, origin: Statement) -> None:
        """name: parent, attributes"""
        if base := self.elements.get(parent):
            element = Element(base.kind, origin, dict(base.values), dict(base.lists), base.has_aperture)
            element.kept_ks = base.kept_ks
        elif parent in vocabulary.HONOURED:
            element = Element(parent, origin)
        else:
            raise origin.error(f"{parent} is not an element type or an element defined so far")
        self._read(element, given := attributes(text), origin)
        element.first_length = self.variables.now(element.length(self.options["rbarc"])).number
        if element.kind == "solenoid":
            self._complete_solenoid(name, element)
        if self.open_sequence is not None and (first := self.elements.get(name)):
            if (first.kind, first.values, first.lists) != (element.kind, element.values, element.lists):
                warn(f"{origin}: {name} is defined again inside a sequence; as in MAD-X, the first definition holds")
        else:
            self.elements[name] = element
            self.variables.changed(name)
        if self.open_sequence is not None:
            self._place(self.open_sequence, name, given, origin)

    def place(self, name: str, text: str, origin: Statement) -> None:
        """name, at=..., inside a sequence."""
        given = attributes(text)
        if extra := given.keys() - vocabulary.DESCRIPTIVE_ATTRIBUTES:
            raise origin.refusal(f"{', '.join(sorted(extra))} cannot be set where an element is only placed")
        assert self.open_sequence is not None
        self._place(self.open_sequence, name, given, origin)

    def change(self, name: str, given: dict[str, Given], origin: Statement) -> None:
        """name, attributes, outside any sequence."""
        if "at" in given or "from" in given:
            raise origin.error("an element is placed outside any sequence")
        old = self.elements[name]  # which the new attributes read, if they have arrows
        changed = replace(old, values=dict(old.values), lists=dict(old.lists))
        self._read(changed, given, origin)
        self.elements[name] = changed
        self.variables.changed(name)

    def begin_sequence(self, name: str, text: str, origin: Statement) -> None:
        given = attributes(text)
        if (share := _SHARE_BEFORE.get(given.get("refer", Given("centre")).word)) is None:
            raise origin.error("refer must be entry, centre or exit")
        if "l" not in given:
            raise origin.error("the sequence has no length")
        if extra := given.keys() - {"l", "refer", "refpos"}:
            raise origin.refusal(f"the sequence attribute {', '.join(sorted(extra))} is not supported")
        refpos = given["refpos"].word if "refpos" in given else None
        self.lines[name] = self.open_sequence = Sequence(self.variables.read(given["l"], origin), share, refpos, origin)
        self.edited.pop(name, None)

    def nested(self, name: str) -> list[Sequence]:
        """The sequence, and those within it."""
        found: dict[str, Sequence] = {}
        waiting = [name]
        while waiting:
            if (name := waiting.pop()) not in found and isinstance(sequence := self.lines.get(name), Sequence):
                found[name] = sequence
                waiting += sorted(sequence.names() & self.lines.keys())
        return list(found.values())

    def geometry(self, name: str) -> list[str]:
        """The present values of all that the centres of a sequence's elements depend on."""
        values = []
        for sequence in self.nested(name):
            values += sequence.positions()
            if sequence.share_before != 0.5:
                placed = (self.elements[one.name] for one in sequence.placements if one.name in self.elements)
                values += [element.length(self.options["rbarc"]) for element in placed]
        return [repr(self.variables.now(value).number) for value in values]

    def _read(self, element: Element, given: dict[str, Given], origin: Statement) -> None:
        for key, text in given.items():
            if key in vocabulary.DESCRIPTIVE_ATTRIBUTES:
                continue
            if key in vocabulary.APERTURE_ATTRIBUTES:
                element.has_aperture = True
            elif key in vocabulary.LISTS or text.text.startswith("{"):
                if key in vocabulary.HONOURED[element.kind] - vocabulary.LISTS:
                    raise ValueError(f"{key} cannot be a list")
                new = self.variables.read_list(text, origin)
                element.lists[key] = new + element.lists.get(key, [])[len(new) :]  # a short list keeps the old tail
            elif text.text not in _FLAGS:
                element.values[key] = self.variables.read(text, origin)
            elif key.startswith("kill_") or key not in vocabulary.HONOURED[element.kind]:
                element.values[key] = _FLAGS[text.text]
            else:
                raise ValueError(f"{key} needs a value")
        if "ks" in given:
            element.kept_ks = None

    def _complete_solenoid(self, name: str, solenoid: Element) -> None:
        """MAD-X derives ks from the integrated strength ksi, or lrad from both."""
        length, lrad, ks, ksi = (self.variables.now(solenoid.value(key)).number for key in ("l", "lrad", "ks", "ksi"))
        written = solenoid.kept_ks is None and solenoid.value("ks").program
        ks = ks if solenoid.kept_ks is None else solenoid.kept_ks
        span = length or lrad
        if length and (ks or not ksi):
            solenoid.kept_ks = ks
        elif ksi and span > 0 and not length and written:
            if not math.isclose(ks * lrad, ksi):
                solenoid.values["ks"] = Value.unknown(f"which of the ks and ksi of {name} holds")
        elif ksi and span > 0:
            integral = solenoid.value("ksi")
            solenoid.values["ks"] = Value(program=(*integral.steps, span, _DIVIDE), lacked=integral.lacked)
            solenoid.kept_ks = ksi / span
        elif ks and ksi:
            solenoid.values["lrad"] = Value(ksi / ks)

    def _place(self, sequence: Sequence, name: str, given: dict[str, Given], origin: Statement) -> None:
        if "at" not in given:
            raise origin.error("an element in a sequence needs at=")
        start = given["from"].word if "from" in given else None
        length = self.elements[name].first_length if name in self.elements else None
        sequence.placements.append(Placement(name, self.variables.read(given["at"], origin), start, origin, length))

    def read_arrow(self, owner: str, key: str) -> Value:
        if owner.startswith("beam"):
            return self.beams.quantity(owner, key)
        if (element := self.elements.get(owner)) is None:
            if owner in self.lines:  # MAD-X looks for no sequence here
                return Value(0.0, lacked=frozenset([f"{owner}->{key}"]))
        elif key == "l":
            return element.length(self.options["rbarc"])
        elif element.kind == "multipole" and (match := re.fullmatch(r"k(\d\d?)(s?)l", key)):
            return [*element.lists.get("ksl" if match[2] else "knl", [])[int(match[1]) :], ZERO][0]
        elif element.kind in ("hkicker", "vkicker") and key in (names := ["kick", f"{element.kind[0]}kick"]):
            names.remove(key)
            own = element.value(key)
            return own if self.variables.now(own).number or names[0] not in element.values else element.value(names[0])
        elif key in vocabulary.HONOURED[element.kind] - vocabulary.LISTS - _DERIVED.get(element.kind, set()):
            return element.value(key)
        elif key in element.values and not (key == "freq" and "harmon" in element.values):
            return element.values[key]
        return Value.unknown(f"{owner}->{key}")

"""The ring that a running MAD-X holds, from what `probe` reads there."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

from ...errors import FileError, warn
from ..text import listing
from . import vocabulary
from .builder import Ring
from .definitions import Element
from .expressions import TRUNCATE, evaluate, parse
from .layout import Slot
from .plain import with_length
from .variables import CONSTANTS, Unknowable, Value, Variables

SAME_VALUE = 1e-12  # relative; two evaluations of one expression differ by no more


def ring_from(found: dict[str, Any], name: str, place: str) -> tuple[Ring, list[int]]:
    """The ring, and for each of MAD-X's nodes how many of the ring's slots lie before its end."""
    values = _Values(found)
    radiates = bool(found["beam"] and found["beam"]["radiate"])
    if radiates:
        warn(f"{place}: radiation is left off, and so is any tapering")
    dropped = {*(["ktap"] if radiates else []), "chkick", "cvkick"}  # the nodes hold the corrections
    defined = {}
    for key, (kind, given) in found["elements"].items():
        if kind not in vocabulary.HONOURED:
            raise FileError(f"{place}: the {kind.upper()} element {key} is not supported")
        defined[key] = values.element(kind, {k: one for k, one in given.items() if k not in dropped}, place)
    variants = defaultdict(set)
    for node in found["nodes"]:
        if isinstance(node, tuple):
            variants[node[0]].add(node)
    slots: list[Slot] = []
    elements: dict[str, Element] = {}
    ends, seen = [], Counter[str]()
    for node in found["nodes"]:
        if not isinstance(node, tuple):
            slots.append(node)
        elif not node[0].endswith(("$start", "$end")):
            seen[node[0]] += 1
            label = node[0] if len(variants[node[0]]) == 1 else f"{node[0]}:{seen[node[0]]}"
            if label not in elements:
                element = with_length(defined[node[0]], node[1], values.variables, found["options"]["rbarc"])
                elements[label] = _with_errors(element, *node[2:])
            slots.append(label)
        ends.append(len(slots))
    if not elements:
        raise FileError(f"{place}: the sequence {name} is empty")
    if changed := [key for key, element in elements.items() if element.fixed_length is not None]:
        warn(f"as in MAD-X, these keep the lengths that they had at USE: {listing(changed)}")
    solenoids = {key: one for key, one in elements.items() if one.kind == "solenoid" and "l" in one.values}
    if off := [key for key, one in solenoids.items() if "ks" not in one.values]:
        warn(f"these solenoids are off, and MAD-X gives ks its value once, at the definition: {listing(off)}")
    values.report()
    bv = float(found["beam"]["bv"]) if found["beam"] else 1.0
    return Ring(name, slots, elements, values.variables, bv, found["options"]), ends


def _with_errors(
    element: Element,
    chkick: float,
    cvkick: float,
    align: tuple[float, ...],
    dkn: tuple[float, ...],
    dks: tuple[float, ...],
) -> Element:
    """One occurrence of an element, with what EALIGN, EFCOMP and CORRECT gave it."""
    added = {"chkick": chkick, "cvkick": cvkick} if element.kind.endswith("kicker") else {}
    if element.kind != "translation":
        added |= dict(zip(vocabulary.MISALIGNMENTS, align, strict=False))
    values = {key: element.value(key).plus(number) for key, number in added.items() if number}
    lists = {key: [Value(number) for number in row] for key, row in (("dkn", dkn), ("dks", dks)) if row}
    if not (values or lists):
        return element
    return replace(element, values=element.values | values, lists=element.lists | lists)


class _Values:
    """MAD-X's expressions stay live where they give MAD-X's numbers here too. The others are fixed at those."""

    def __init__(self, found: dict[str, Any]) -> None:
        self.variables = Variables()
        settings = found["variables"] | found["arrows"]
        self._numbers = {name: float(number) for name, (number, _) in settings.items()}
        self._known: dict[tuple[float, str | None], Value] = {}
        self._taken: set[Value] = set()
        values = {name: self._value(*setting) for name, setting in settings.items() if name not in CONSTANTS}
        self.variables.assigned = {name: value for name, value in values.items() if "->" not in name}
        self.variables.read_arrow = lambda owner, key: values[f"{owner}->{key}"]

    def element(self, kind: str, given: dict[str, Any], place: str) -> Element:
        element = Element(kind, place, has_aperture=not vocabulary.APERTURE_ATTRIBUTES.isdisjoint(given))
        for key in given.keys() - vocabulary.DESCRIPTIVE_ATTRIBUTES - vocabulary.APERTURE_ATTRIBUTES:
            number, expression = given[key]
            if isinstance(number, list):
                element.lists[key] = [self._value(*pair) for pair in zip(number, expression, strict=True)]
                self._taken.update(element.lists[key])
            else:
                element.values[key] = self._value(number, expression)
                self._taken.add(element.values[key])
        return element

    def report(self) -> None:
        lacked = {cause for value in self._taken for cause in self.variables.now(value).lacked}
        if fixed := sorted(cause for cause in lacked if isinstance(cause, Unknowable)):
            warn(f"these expressions are fixed at MAD-X's present values, and follow no knob: {listing(fixed)}")

    def _value(self, number: float, expression: str | None) -> Value:
        if (number, expression) not in self._known:
            self._known[number, expression] = self._checked(number, expression)
        return self._known[number, expression]

    def _checked(self, number: float, expression: str | None) -> Value:
        whole, number = isinstance(number, int), float(number)
        if expression is None or not math.isfinite(number) or not re.search(r"(?<![\d.])[a-z_]", expression):
            return Value(number)
        try:
            program = parse(expression) + (TRUNCATE,) * whole
            ours = evaluate(program, self._numbers.__getitem__)
        except (ValueError, KeyError):
            program, ours = (), math.nan
        if not math.isclose(ours, number, rel_tol=SAME_VALUE):
            return Value(number, lacked=frozenset([Unknowable("".join(expression.split()))]))
        return Value(program=program) if any(isinstance(step, str) for step in program) else Value(number)

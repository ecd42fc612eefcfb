"""Turning a line's knobs and putting them back, through xdeps' private names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from .probes import private_names
from .selection import holder
from .tracker import require_line

ARROW = "->"


class Knob:
    """A variable of the line or, if `allow_element`, a number in an element: 'sx->k2s', or by name alone its skew.

    `element`, its `kind` and `field` say where that number is, and are None for a variable.
    """

    share = 1.0  # of a change, that each part takes

    def __init__(self, line: xt.Line, name: str, allow_element: bool = False) -> None:
        self.name, self._variables = name, require_line(line).vars
        self.element: str | None = None
        self.field: str | None = None
        self.kind: str | None = None
        element, _, field = name.partition(ARROW) if isinstance(name, str) else (None, None, None)
        if isinstance(name, str) and name in line.vars:
            self.ref = line.vars[name]
        elif allow_element and element is not None and element in line.env.elements:
            self.element = holder(line, element)
            self.kind = type(line.get(self.element)).__name__
            self.field = field_of(line, self.element, field or "")
            if self.field is None:
                lacks = field or "a skew quadrupole strength"
                raise CouplingError(f"{element!r} is a {self.kind} without {lacks}")
            self.ref = _reference(line, self.element, self.field)
        else:
            raise unknown_name("knob", name, line.vars.keys())
        if not isinstance(self.ref._value, int | float | np.number):
            advice = ": a change of a bend's field is its knl[0], in rad" * (self.field == "k0")
            raise CouplingError(f"the knob {name!r} holds {self.ref._value!r:.40}, which is not a number{advice}")

    @property
    def parts(self) -> list[Knob]:
        """The single numbers that it sets."""
        return [self]

    def shares(self, value: float) -> list[float]:
        """What the parts are at this value."""
        return [value]

    @property
    def address(self) -> str:
        """A name that finds the same number, whatever expressions come and go."""
        return self.name if self.element is None else f"{self.element}{ARROW}{self.field}"

    @property
    def value(self) -> float:
        return float(self.ref._value)

    @property
    def definition(self) -> Any:
        """Its expression, or its value if it has none."""
        return self.ref._value if self.ref._expr is None else self.ref._expr

    def set(self, definition: Any) -> None:
        if self.element is None:
            self._variables[self.name] = definition
        else:
            self.ref._manager.set_value(self.ref, definition)

    def poke(self, value: float) -> None:
        """Give it a value behind the back of the expressions, which is many times faster."""
        self.ref._set_value(value)


class Sliced(Knob):
    """A magnet that MAKETHIN has cut, as one knob: the sum of its slices' strengths, or the mean of anything else."""

    def __init__(self, name: str, slices: list[Knob]) -> None:
        self.name, self._slices, self.element = name, slices, name.partition(ARROW)[0]
        self.kind, self.field = slices[0].kind, slices[0].field
        self.share = 1 / len(slices) if is_integrated(str(self.field)) else 1.0

    @property
    def parts(self) -> list[Knob]:
        return self._slices

    @property
    def value(self) -> float:
        return sum(part.value for part in self.parts) / (self.share * len(self.parts))

    def shares(self, value: float) -> list[float]:
        change = (value - self.value) * self.share
        return [part.value + change for part in self.parts]

    def set(self, definition: Any) -> None:
        turn(self.parts, self.shares(definition))


class Trim(Knob):
    """An addition to a knob, whose own value or expression lives on beneath it."""

    def __init__(self, knob: Knob) -> None:
        self.name, self._knob, self._added = knob.name, knob, 0.0
        self._beneath = [part.definition for part in knob.parts]

    @property
    def parts(self) -> list[Knob]:
        return self._knob.parts

    @property
    def value(self) -> float:
        return float(self._added)

    def set(self, definition: Any) -> None:
        for part, beneath in zip(self.parts, self._beneath, strict=True):
            part.set((definition if self._knob.share == 1 else self._knob.share * definition) + beneath)
        self._added = definition


def is_integrated(field: str) -> bool:
    """Whether a field is a strength times a length, which the slices of a magnet share."""
    return bool(re.fullmatch(r"k[ns]l\[\d+\]|k\ds?l", field))


def slices_of(line: xt.Line, name: str) -> list[str]:
    """The slices that MAKETHIN has made of a magnet, if it has."""
    elements = line.env.elements
    if f"{name}..1" not in elements or (name in elements and not isinstance(line.get(name), xt.Marker)):
        return []
    return list(takewhile(elements.__contains__, (f"{name}..{k}" for k in count(1))))


def knob_named(line: xt.Line, name: str, allow_element: bool) -> Knob:
    if allow_element and isinstance(name, str) and name not in require_line(line).vars:
        element, arrow, field = name.partition(ARROW)
        if slices := slices_of(line, element):
            return Sliced(name, [Knob(line, one + arrow + field, True) for one in slices])
    return Knob(line, name, allow_element)


def field_of(line: xt.Line, name: str, attribute: str = "") -> str | None:
    """Where an element keeps an attribute, by default its skew, or None. A strength that it lacks is in ksl or knl."""
    element, named, attribute = line.get(name), bool(attribute), attribute or "k1s"
    if entry := re.fullmatch(r"(k[ns]l)\[(\d+)\]", attribute):
        return attribute if int(entry[2]) < len(getattr(element, entry[1], ())) else None
    own = isinstance(getattr(element, attribute, None), float)
    if not (strength := re.fullmatch(r"k(\d)(s?)", attribute)):
        return attribute if own else None
    own = own or isinstance(getattr(element, attribute, None), str)  # a bend's k0 that follows its angle
    in_array = field_of(line, name, f"k{strength[2] or 'n'}l[{strength[1]}]")
    if in_array and not (own and named) and _reference(line, name, in_array)._expr is not None:
        return in_array
    return attribute if own else f"{attribute}l" if hasattr(type(element), f"{attribute}l") else in_array


def _reference(line: xt.Line, name: str, field: str) -> Any:
    array, _, entry = field.rstrip("]").partition("[")
    ref = getattr(line.env._xdeps_eref[name], array)
    return ref[int(entry)] if entry else ref


def knobs_of(line: xt.Line, names: str | Iterable[str], allow_elements: bool = False) -> list[Knob]:
    """The named knobs: at least one, and none twice."""
    given = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else []
    knobs = [knob_named(line, name, allow_elements) for name in given]
    if not knobs:
        raise CouplingError(f"name at least one knob, not {names!r}")
    seen: dict[Any, str] = {}
    for knob in knobs:
        if (ref := knob.parts[0].ref) in seen:
            also = f", also as {seen[ref]!r}" * (seen[ref] != knob.name)
            raise CouplingError(f"the knob {knob.name!r} is named twice{also}")
        seen |= {part.ref: knob.name for part in knob.parts}
    return knobs


def drives_something(line: xt.Line, knob: str) -> bool:
    """Whether an element of the environment or a reference particle depends on the variable."""
    with private_names():
        targets = line.vars[knob]._find_dependant_targets()
    return any(not str(target).startswith("vars") for target in targets)


def turn(knobs: list[Knob], values: Iterable[float]) -> None:
    """Set the knobs, in order."""
    for knob, value in zip(knobs, values, strict=True):
        try:
            knob.set(float(value))
        except (ArithmeticError, ValueError, TypeError) as error:  # a complex power gives a TypeError
            raise CouplingError(f"an expression fails at {knob.name} = {value:g}: {error}") from error


@contextmanager
def restoring(knobs: list[Knob]) -> Iterator[None]:
    """Put the knobs' values and expressions back on leaving, also after an error or Ctrl-C."""
    saved = [(part, part.ref._value, part.definition) for knob in knobs for part in knob.parts]
    try:
        yield
    finally:
        try:
            _restore(saved)
        except KeyboardInterrupt:  # pressed once more: finish first
            _restore(saved)
            raise


def _restore(saved: list[tuple[Knob, Any, Any]]) -> None:
    for knob, value, _ in saved:  # all values first, so that no expression is evaluated at a mixed setting
        knob.ref._set_value(value)
    for knob, _, definition in saved:
        knob.set(definition)

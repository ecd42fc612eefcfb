"""Turning a line's knobs and putting them back, through xdeps' private names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from .probes import private_names
from .selection import Selectors, holder, is_pattern, listed, matching, members
from .tracker import Tracker, require_line

ARROW = "->"


class Knob:
    """A variable of the line or, if `allow_element`, a number in an element: 'sx->k2s', or by name alone its skew.

    `element`, its `kind` and `field` say where that number is, and are None for a variable.
    """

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
            raise CouplingError(f"the knob {name!r} holds {self.ref._value!r:.40}, which is not a number")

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


class Trim(Knob):
    """An addition to a knob or a skew, whose own value or expression lives on beneath it."""

    def __init__(self, line: xt.Line, name: str) -> None:
        super().__init__(line, name, allow_element=True)
        self._beneath, self._added = self.definition, 0.0

    @property
    def value(self) -> float:
        return float(self._added)

    def set(self, definition: Any) -> None:
        super().set(definition + self._beneath)
        self._added = definition


def field_of(line: xt.Line, name: str, attribute: str = "") -> str | None:
    """Where an element keeps an attribute, by default its skew, or None. A strength that it lacks is in ksl or knl."""
    element, named, attribute = line.get(name), bool(attribute), attribute or "k1s"
    if entry := re.fullmatch(r"(k[ns]l)\[(\d+)\]", attribute):
        return attribute if int(entry[2]) < len(getattr(element, entry[1], ())) else None
    own = isinstance(getattr(element, attribute, None), float)
    if not (strength := re.fullmatch(r"k(\d)(s?)", attribute)):
        return attribute if own else None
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
    knobs = [Knob(line, name, allow_elements) for name in given]
    if not knobs:
        raise CouplingError(f"name at least one knob, not {names!r}")
    seen: dict[Any, str] = {}
    for knob in knobs:
        if knob.ref in seen:
            also = f", also as {seen[knob.ref]!r}" * (seen[knob.ref] != knob.name)
            raise CouplingError(f"the knob {knob.name!r} is named twice{also}")
        seen[knob.ref] = knob.name
    return knobs


def chosen_knobs(line: xt.Line, selectors: Selectors, attribute: str = "") -> list[Knob]:
    """Variables and elements by name, type or pattern. Elements without an arrow give `attribute`, or their skews."""
    names: list[Any] = []
    variables = require_line(line).vars
    for selector in listed(selectors):
        if not isinstance(selector, str) or selector in variables:
            names.append(selector)
            continue
        which, _, field = (part.strip() for part in selector.partition(ARROW))
        suffix = (field or attribute) and ARROW + (field or attribute)
        if which in line.env.elements and _stands_in(line, which):
            names.append(which + suffix)
        else:
            found = _matched(line, which, field or attribute, among_variables=not field)
            taken = set(names)
            names += [full for name in found if (full := name if name in variables else name + suffix) not in taken]
    return knobs_of(line, names, allow_elements=True)


def _stands_in(line: xt.Line, name: str) -> bool:
    """Whether an element is one of the line's magnets, unlike a prototype or the marker that MAKETHIN leaves."""
    return name in line.element_names and not isinstance(line.get(name), xt.Marker)


def _matched(line: xt.Line, selector: str, attribute: str, among_variables: bool) -> list[str]:
    known = list(line.vars.keys()) if among_variables else []
    variables = [known[k] for k in matching(selector if is_pattern(selector) else re.escape(selector), known)]
    variables = [name for name in variables if drives_something(line, name) or not is_pattern(selector)]
    tracker = Tracker(line, quiet=True)
    try:
        magnets = members(tracker, selector, "knob")
    except CouplingError:
        if variables:
            return variables
        if is_pattern(selector):
            raise
        raise unknown_name("knob", selector, {*known, *tracker.names, *tracker.element_types}) from None
    if "::" in selector:
        raise CouplingError(
            f"{selector!r} shares its strengths with its other places: line.replace_all_repeated_elements() parts them"
        )
    holders = dict.fromkeys(holder(line, name) for _, rows in magnets for name in tracker.names[rows])
    elements = [name for name in holders if field_of(line, name, attribute)]
    if variables and elements:
        raise CouplingError(
            f"{selector!r} matches both the variable {variables[0]!r} and the element {elements[0]!r}: "
            f"narrow it, or write '{selector}{ARROW}{attribute or 'k1s'}' for the elements"
        )
    if not (variables or elements):
        first, lacks = next(iter(holders)), attribute or "a skew quadrupole strength"
        raise CouplingError(f"{first!r} is a {type(line.get(first)).__name__} without {lacks}")
    return variables or elements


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
    saved = [(knob, knob.ref._value, knob.definition) for knob in knobs]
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

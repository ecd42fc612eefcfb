"""Turning a line's knobs and putting them back, through xdeps' private names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from .probes import private_names
from .tracker import require_line


class Knob:
    """A variable of the line, or the skew strength of one element."""

    def __init__(self, line: xt.Line, name: str, allow_element: bool = False) -> None:
        self.name, self._variables = name, require_line(line).vars
        self._is_variable = isinstance(name, str) and name in line.vars
        if self._is_variable:
            self.ref = line.vars[name]
        elif allow_element and isinstance(name, str) and name in line.env.elements:
            self.ref = _skew_strength(line, name)
        else:
            raise unknown_name("knob", name, line.vars.keys())
        if not isinstance(self.ref._value, int | float | np.number):
            raise CouplingError(f"the knob {name!r} holds {self.ref._value!r:.40}, which is not a number")

    @property
    def value(self) -> float:
        return float(self.ref._value)

    @property
    def definition(self) -> Any:
        """Its expression, or its value if it has none."""
        return self.ref._value if self.ref._expr is None else self.ref._expr

    def set(self, definition: Any) -> None:
        if self._is_variable:
            self._variables[self.name] = definition
        else:
            self.ref._manager.set_value(self.ref, definition)


class Trim(Knob):
    """An addition to a knob or a skew, whose own value or expression lives on beneath it."""

    def __init__(self, line: xt.Line, name: str) -> None:
        super().__init__(line, name, allow_element=True)
        self._beneath = self.definition

    def set(self, definition: Any) -> None:
        super().set(definition + self._beneath)


def _skew_strength(line: xt.Line, name: str) -> Any:
    element, ref = line.get(name), line.env.ref[name]
    if len(getattr(element, "ksl", ())) > 1 and (ref.ksl[1]._expr is not None or isinstance(element, xt.Multipole)):
        on_alias = hasattr(type(element), "k1sl") and ref.ksl[1]._expr is None
        return ref.k1sl if on_alias else ref.ksl[1]
    if isinstance(element, xt.Quadrupole):
        return ref.k1s
    raise CouplingError(f"{name!r} is a {type(element).__name__} without a skew quadrupole strength")


def knobs_of(line: xt.Line, names: str | Iterable[str], allow_elements: bool = False) -> list[Knob]:
    """The named knobs: at least one, and none twice."""
    listed = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else []
    knobs = [Knob(line, name, allow_elements) for name in listed]
    if not knobs:
        raise CouplingError(f"name at least one knob, not {names!r}")
    if len(set(listed)) < len(listed):
        raise CouplingError(f"the knob {max(listed, key=listed.count)!r} is named twice")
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

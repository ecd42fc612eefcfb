"""Turning a line's knobs, putting them back, and finding what they drive, through xdeps' private names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from xdeps.tasks import ExprTask

from ..errors import CouplingError, unknown_name
from ..linear.symplectic import Array
from .probes import private_names
from .tracker import require_line

# Attributes that move every later element along s.
GEOMETRY = {"length", "length_straight", "angle", "weight", "isthick"}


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


class Driven(NamedTuple):
    """An element, those of its attributes that the knobs change, and their values (attributes, settings)."""

    element: Any
    attributes: list[Any]
    values: Array

    @contextmanager
    def at(self, values: Array) -> Iterator[None]:
        """Give the attributes `values` for a moment, behind the back of their expressions."""
        saved = [attribute._get_value() for attribute in self.attributes]
        try:
            for attribute, value in zip(self.attributes, values, strict=True):
                attribute._set_value(float(value))
            yield
        finally:
            for attribute, value in zip(self.attributes, saved, strict=True):
                attribute._set_value(value)


def driven_elements(line: xt.Line, knobs: list[Knob], settings: Array) -> list[Driven] | None:
    """What the `settings` (knobs, n) do to the elements, or None if they do more than change strengths."""
    attributes = _evaluate(line, knobs, settings)
    if attributes is None:
        return None
    by_element: dict[str, dict[Any, Array]] = {}
    for attribute, values in attributes.items():
        root, name, field = _path(attribute)
        if np.all(values == values[0]) or field == "extra":
            continue
        if root is not line.env._xdeps_eref or field in GEOMETRY or not np.isfinite(values).all():
            return None
        if not isinstance(attribute._get_value(), float):  # a switch or a count
            return None
        if type(line.get(name)).__name__.startswith("Limit"):  # an aperture, which may close on the orbit
            return None
        by_element.setdefault(name, {})[attribute] = values
    return [Driven(line.get(name), list(found), np.array(list(found.values()))) for name, found in by_element.items()]


def _path(ref: Any) -> tuple[Any, ...]:
    """The container that a reference starts from, and its first two keys."""
    keys: list[Any] = [None, None]
    while hasattr(type(ref._owner), "_manager"):
        keys.insert(0, ref._key)
        ref = ref._owner
    return ref, *keys[:2]


def _evaluate(line: xt.Line, knobs: list[Knob], settings: Array) -> dict[Any, Array] | None:
    """Run the expressions downstream of the knobs once, on whole arrays, while the variables hold arrays."""
    variables = line.env._xdeps_vref
    arrays = {knob.ref: values for knob, values in zip(knobs, settings, strict=True)}
    tasks = [task for task in line.env.ref_manager.find_tasks(list(arrays)) if task.taskid not in arrays]
    attributes: dict[Any, Array] = {}
    saved = dict(variables._owner)
    try:
        for task in tasks:
            if not isinstance(task, ExprTask):
                return None
            inputs = {ref: arrays[ref] for ref in task.dependencies if ref in arrays}
            values = _on_arrays(task.expr, inputs, settings.shape[1])
            (arrays if _path(task.taskid)[0] is variables else attributes)[task.taskid] = values
    except (ArithmeticError, ValueError, TypeError):
        return None
    finally:
        variables._owner.update(saved)
    # Elements hold no arrays, so what reads a driven one has missed its change, maybe under another attribute's name.
    driven = {_path(attribute)[1] for attribute in attributes}
    for task in tasks:
        for root, name, field in map(_path, task.dependencies):
            if root is not variables and name in driven and field is not None and field not in GEOMETRY:
                return None
    return attributes


def _on_arrays(expression: Any, inputs: Mapping[Any, Array], count: int) -> Array:
    def evaluate(index: Any) -> Any:
        for ref, values in inputs.items():
            ref._set_value(values[index])
        return expression._get_value()

    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(evaluate(slice(None)), float), count)
        except (TypeError, ValueError):  # a function of single numbers, such as sin
            return np.array([evaluate(index) for index in range(count)], float)

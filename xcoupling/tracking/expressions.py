"""What the settings of a scan do to a line's elements, through xdeps' private names.

Arithmetic means the same on arrays as on numbers, so it is evaluated for all settings at once. Nothing else is trusted
to: for a comparison, a user's function or a value read from an element, the knobs are really turned.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from xdeps import refs
from xdeps.tasks import ExprTask

from ..linear.symplectic import Array
from .knobs import Knob, turn

# Attributes that move every later element along s.
GEOMETRY = {"length", "length_straight", "angle", "weight", "isthick"}

_ARITHMETIC = {
    refs.AddExpr: np.add,
    refs.SubExpr: np.subtract,
    refs.MulExpr: np.multiply,
    refs.TruedivExpr: np.divide,
    refs.PowExpr: np.float_power,
}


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


def driven_elements(
    line: xt.Line, knobs: list[Knob], settings: Array, watched: Callable[[range], Iterable[int]]
) -> list[Driven] | None:
    """What the `settings` (knobs, n) do to the elements, or None if they do more than change strengths.

    The knobs may be left at any of the settings. `watched` shows the progress of a loop over them.
    """
    turned = dict(zip((knob.ref for knob in knobs), settings, strict=True))
    tasks = [task for task in line.env.ref_manager.find_tasks(list(turned)) if task.taskid not in turned]
    if not all(isinstance(task, ExprTask) for task in tasks):
        return None
    targets = [task.taskid for task in tasks if _path(task.taskid)[0] is not line.env._xdeps_vref]
    targets = [target for target in targets if _path(target)[2] != "extra"]
    if not all(_is_strength(line, target) for target in targets):
        return None
    try:
        values = _on_arrays(line, tasks, turned)
    except (ArithmeticError, ValueError, TypeError):
        values = _by_turning(knobs, settings, targets, watched)
    by_element: dict[str, dict[Any, Array]] = {}
    for target in targets:
        _, name, field = _path(target)
        if np.all(values[target] == np.ravel(values[target])[0]):
            continue
        if field in GEOMETRY or not np.isfinite(values[target]).all() or not isinstance(target._get_value(), float):
            return None  # the last is a switch or a count
        if type(line.get(name)).__name__.startswith("Limit"):  # an aperture, which may close on the orbit
            return None
        by_element.setdefault(name, {})[target] = values[target]
    return [Driven(line.get(name), list(found), np.array(list(found.values()))) for name, found in by_element.items()]


def driven_names(line: xt.Line, knob: Knob) -> set[str] | None:
    """The elements that a knob changes, or None if it does more than that, as to the reference particle."""
    tasks = line.env.ref_manager.find_tasks(own := [part.ref for part in knob.parts])
    if not all(isinstance(task, ExprTask) for task in tasks):
        return None
    targets = [*own, *(task.taskid for task in tasks)]
    targets = [one for one in targets if _path(one)[0] is not line.env._xdeps_vref and _path(one)[2] != "extra"]
    return {_path(one)[1] for one in targets} if all(_is_strength(line, one) for one in targets) else None


def first_follower(line: xt.Line, knobs: list[Knob]) -> tuple[str, str] | None:
    """The names of one of the knobs and of another whose expression depends on it, if there are such."""
    followers = {part.ref: knob.name for knob in knobs for part in knob.parts if part.ref._expr is not None}
    for knob in knobs if followers else ():
        for task in line.env.ref_manager.find_tasks([part.ref for part in knob.parts]):
            if followers.get(task.taskid, knob.name) != knob.name:
                return knob.name, followers[task.taskid]
    return None


def _path(ref: Any) -> tuple[Any, ...]:
    """The container that a reference starts from, and its first two keys."""
    keys: list[Any] = [None, None]
    while hasattr(type(ref._owner), "_manager"):
        keys.insert(0, ref._key)
        ref = ref._owner
    return ref, *keys[:2]


def _is_strength(line: xt.Line, target: Any) -> bool:
    """Whether it is a number that can be read back from a beam element, unlike the clock of an energy program."""
    root, name, _ = _path(target)
    if root is not line.env._xdeps_eref or not isinstance(line.get(name), xt.BeamElement):
        return False
    try:
        return isinstance(target._get_value(), int | float | np.number)
    except (AttributeError, ValueError):
        return False


def _on_arrays(line: xt.Line, tasks: list[Any], known: dict[Any, Any]) -> dict[Any, Any]:
    """Every task's value at all settings. Raises an error unless that is plain arithmetic on finite numbers."""
    variables = line.env._xdeps_vref
    driven = {_path(task.taskid)[1] for task in tasks if _path(task.taskid)[0] is not variables}

    def value(node: Any) -> Any:
        if type(node) in _ARITHMETIC:
            return _ARITHMETIC[type(node)](value(node._lhs), value(node._rhs))
        if isinstance(node, refs.NegExpr | refs.PosExpr):
            return value(node._arg) * (-1 if isinstance(node, refs.NegExpr) else 1)
        if isinstance(node, refs.CallRef):
            function = refs.BaseRef._mk_value(node._func)
            if node._kwargs or getattr(function, "__self__", None) is not math:
                raise TypeError(node)
            return np.asarray(np.frompyfunc(function, len(node._args), 1)(*map(value, node._args)), float)
        if isinstance(node, refs.MutableRef):
            root, name, field = _path(node)
            if root is variables and field is None:
                return known[node] if node in known else float(node._get_value())
            if name in driven or root is not line.env._xdeps_eref:  # it may be a driven strength by another name
                raise TypeError(node)
            return float(node._get_value())
        if isinstance(node, refs.BaseRef) and not isinstance(node, refs.LiteralExpr):
            raise TypeError(node)
        return float(refs.BaseRef._mk_value(node))

    with np.errstate(all="raise", under="ignore"):
        for task in tasks:
            known[task.taskid] = value(task.expr)
    return known


def _by_turning(
    knobs: list[Knob], settings: Array, targets: list[Any], watched: Callable[[range], Iterable[int]]
) -> dict[Any, Array]:
    values = np.empty((len(targets), settings.shape[1]))
    for index in watched(range(settings.shape[1])):
        turn(knobs, settings[:, index])
        values[:, index] = [target._get_value() for target in targets]
    return dict(zip(targets, values, strict=True))

"""MAD-X strength files, applied to a lattice that is already an xtrack line."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import xtrack as xt

from ...errors import CouplingError, FileError, warn
from ...tracking.knobs import drives_something
from ..beam import Beam
from ..text import blamed_on, listing
from . import internals
from .builder import DIRECTION
from .conversion import MEGA
from .definitions import Definitions
from .expressions import FUNCTIONS
from .folded import FOLDED
from .magnet import plus, times
from .script import Script
from .statements import ADVICE, Given, Statement
from .symbols import Quantity, Symbols
from .variables import Value, Variables
from .vocabulary import THICK_MULTIPOLES


class _Field(NamedTuple):
    """Where xtrack keeps a MAD-X attribute."""

    kinds: tuple[type, ...]
    name: str
    factor: float = 1.0
    entry: tuple[int, ...] = ()
    magnetic: bool = True  # reversed for a beam with bv = -1


_BENDS = (xt.Bend, xt.RBend)
_STRAIGHT = {1: xt.Quadrupole, 2: xt.Sextupole, 3: xt.Octupole}
_MAGNETS = (*_BENDS, *_STRAIGHT.values(), xt.Multipole)
_FIELDS = {
    **{f"k{order}": _Field((kind, *(_BENDS if order < 3 else ())), f"k{order}") for order, kind in _STRAIGHT.items()},
    **{f"k{order}s": _Field((kind,), f"k{order}s") for order, kind in _STRAIGHT.items()},
    "ks": _Field((xt.UniformSolenoid,), "ks"),
    "hkick": _Field((xt.Multipole,), "knl", -1.0, (0,)),
    "vkick": _Field((xt.Multipole,), "ksl", 1.0, (0,)),
    "tilt": _Field(_MAGNETS, "rot_s_rad", magnetic=False),
    "volt": _Field((xt.Cavity,), "voltage", MEGA, magnetic=False),
}
_READ_ONLY = {"l": _Field((object,), "length", magnetic=False), "angle": _Field(_BENDS, "angle")}


def apply_strengths(line: xt.Line, scripts: list[tuple[str, Path]]) -> Beam:
    """Follow the files on the line's variables and elements, and return the beam that they give."""
    place = ", ".join(str(path) for _, path in scripts)
    variables = _LineVariables(line)
    defined = _LineDefinitions(variables, line)
    script = Script(defined, finished=True)
    total = {name: _nan_outside_domain(function) for name, function in FUNCTIONS.items()}
    # xtrack evaluates a deferred expression at once, when its variables may not have their values yet.
    with internals.shared_names(line.env), internals.overridden_functions(line.env, total):
        try:
            with blamed_on(place, "cannot be applied"):
                for text, path in scripts:
                    script.read(text, path)
                _check(line, variables, defined.set_values, place)
        except FileError as error:  # MAD-X cannot run on such a lattice
            raise FileError(str(error).removesuffix(ADVICE)) from None
    beams = defined.beams
    sequence = next(iter(beams.commands), None)
    if len(beams.commands) > 1 or beams.direction(sequence) not in (None, line.metadata.get(DIRECTION, 1)):
        raise FileError(f"{place}: a finished lattice takes one beam, in its own direction")
    beams.await_knobs()
    return beams.beam(sequence)


def in_madx_terms(line: xt.Line, name: str, field: str, value: float, order: int | None = None) -> tuple[str, float]:
    """The attribute, and its value, that gives an element's `field` this `value`. `order` is the entry of a list."""
    found = {key: one for key, one in _FIELDS.items() if one.name == field and isinstance(line.get(name), one.kinds)}
    if order is None and not found:
        raise CouplingError(f"a strength file cannot set {field} of {name}")
    key, place = next(iter(found.items())) if order is None else (field, _Field(_MAGNETS, field, entry=(order,)))
    factor, offset = _scale(line, name, place)
    return key, (value - offset) / factor


def _notes(line: xt.Line, name: str) -> dict[str, Any]:
    return line.metadata.get(FOLDED, {}).get(name, {})


def _scale(line: xt.Line, name: str, field: _Field) -> tuple[float, float]:
    """xtrack's field is MAD-X's attribute times the first, plus the second."""
    notes = _notes(line, name)
    magnetic = line.metadata.get(DIRECTION, 1) * notes.get("taper", 1.0) if field.magnetic else 1
    errors = notes.get(field.name, []) if field.entry else []
    return field.factor * magnetic, errors[field.entry[0]] if errors and field.entry[0] < len(errors) else 0.0


def _check(line: xt.Line, variables: _LineVariables, attributes: dict[str, Value], place: str) -> None:
    active = {name: one for name, one in variables.assigned.items() if drives_something(line, variables.spelt(name))}
    for name, value in (active | attributes).items():
        variables.number(value, name, place)
    variables.report_undefined((active | attributes).values())
    if idle := [name for name in variables.assigned if name not in active and name != THICK_MULTIPOLES]:
        warn(f"{place}: no element depends on {listing(idle)}")


class _LineVariables(Variables):
    """The line's own variables, in any letter case. Assignments reach the line at once."""

    def __init__(self, line: xt.Line) -> None:
        super().__init__()
        self.symbols = _LineSymbols(self, line.env)
        self.arrow: Callable[[str, str], Quantity] = lambda owner, key: math.nan
        self._env = line.env
        self._own = {name.lower(): name for name in line.env.vars.keys()}  # noqa: SIM118

    def spelt(self, name: str) -> str:
        return self._own.get(name, name)

    def definition(self, name: str) -> Value:
        if name in self._own and name not in self.assigned:
            return Value(float(self._env.vars.val[self._own[name]]))
        return super().definition(name)

    def overrule(self, name: str, value: Value) -> None:
        super().overrule(name, value)
        quantity = self.symbols.quantity(value)
        if name in self._own and internals.depends_on(quantity, self._env.vars[self._own[name]]):
            raise ValueError(f"{name} is defined in terms of itself")
        self._env.vars[self.spelt(name)] = quantity


class _LineSymbols(Symbols):
    variables: _LineVariables

    def look_up(self, name: str) -> Quantity:
        if "->" in name:
            owner, key = name.split("->")
            return (
                self.variables.definition(name).number if owner.startswith("beam") else self.variables.arrow(owner, key)
            )
        if (spelt := self.variables.spelt(name)) not in self.env.vars:
            self.env.vars[spelt] = self.variables.definition(name).number
        return self.env.vars[spelt]


class _LineDefinitions(Definitions):
    """The line's elements under MAD-X's names for their attributes."""

    def __init__(self, variables: _LineVariables, line: xt.Line) -> None:
        super().__init__(variables)
        self.set_values: dict[str, Value] = {}
        self._symbols = variables.symbols
        self._line = line
        self._names: dict[str, list[str]] = {}  # in lower case; a job's errors part qf into qf:1, qf:2, ...
        for name in line.env.elements.keys():  # noqa: SIM118
            self._names.setdefault(name.lower().partition(":")[0], []).append(name)
        variables.arrow = self._arrow

    def is_element(self, name: str) -> bool:
        return name in self._names

    def change(self, name: str, given: dict[str, Given], origin: Statement) -> None:
        settings = []  # all are read before any is set
        for key, text in given.items():
            if key in ("knl", "ksl"):
                values = self.variables.read_list(text, origin)
                kinds = _MAGNETS if THICK_MULTIPOLES in self.variables.assigned else (xt.Multipole,)
                fields = [_Field(kinds, key, entry=(order,)) for order in range(len(values))]
                if values and self._bends(self._names[name][0], key, values[0]):
                    raise origin.error(f"the first {key} of a multipole bends the ring, and cannot be set here")
            elif field := _FIELDS.get(self._meant(self._names[name][0], key)):
                values, fields = [self.variables.read(text, origin)], [field]
            elif key.endswith("kick"):
                own = (
                    " or ".join(_notes(self._line, self._names[name][0]).get("kicks", ()))
                    or "hkick or vkick, in a kicker"
                )
                raise origin.error(f"{key} does not set the kick of {name}: that takes {own}")
            else:
                raise origin.error(f"of a finished lattice, only {', '.join(_FIELDS)}, knl and ksl can be set")
            settings += [(key, field, value) for field, value in zip(fields, values, strict=True)]
        for key, field, value in settings:
            self.set_values[f"{key}{list(field.entry) or ''} of {name}"] = value
            for element in self._names[name]:
                self._set(element, key, field, self._symbols.quantity(value))
        self.variables.changed()

    def _bends(self, name: str, key: str, first: Value) -> bool:
        """Whether the first entry of a list would change how the element bends. It may repeat what is there."""
        element = self._line.get(name)
        present = in_madx_terms(self._line, name, key, float(getattr(element, key, [0.0])[0]), 0)[1]
        return first not in (Value(0.0), Value(present)) or key == "knl" and bool(getattr(element, "hxl", False))

    def _set(self, name: str, key: str, field: _Field, quantity: Quantity) -> None:
        element: Any = self._line.get(name)
        if not isinstance(element, field.kinds) or (key.endswith("kick") and getattr(element, "hxl", False)):
            raise ValueError(f"{name} is a {type(element).__name__}, whose {key} cannot be set")
        if field.entry and field.entry[0] >= len(getattr(element, field.name)):
            self._line.env.extend_knl_ksl(field.entry[0], element_names=[name])
        target = internals.field_ref(self._line.env, name, field.name, field.entry)
        if internals.depends_on(quantity, target):
            raise ValueError(f"{key} of {name} is defined in terms of itself")
        factor, offset = _scale(self._line, name, field)
        internals.assign(self._line.env, target, plus(times(quantity, factor), offset))

    def _meant(self, name: str, key: str) -> str:
        """The key in _FIELDS. Of a line from MAD-X, it is known which kicks act."""
        known = key.endswith("kick") and FOLDED in self._line.metadata
        return _notes(self._line, name).get("kicks", {}).get(key, "") if known else key

    def _arrow(self, owner: str, key: str) -> Quantity:
        field = (_FIELDS | _READ_ONLY).get(self._meant(self._names.get(owner, [""])[0], key))
        element: Any = self._line.get(self._names[owner][0]) if owner in self._names else None
        if field is None or not (isinstance(element, field.kinds) and hasattr(element, field.name)):
            return math.nan
        if key == "l" and not getattr(element, "isthick", False):
            return 0.0
        factor, offset = _scale(self._line, name := self._names[owner][0], field)
        return plus(internals.field_ref(self._line.env, name, field.name, field.entry), -offset) / factor

    def read_arrow(self, owner: str, key: str) -> Value:
        if owner.startswith("beam"):
            return super().read_arrow(owner, key)
        number = float(internals.current_value(self._arrow(owner, key)))
        return Value(number) if math.isfinite(number) else Value.unknown(f"{owner}->{key}")


def _nan_outside_domain(function: Callable[[float], float]) -> Callable[[float], float]:
    def total(x: float) -> float:
        try:
            return function(x)
        except (ValueError, OverflowError):
            return math.nan

    return total

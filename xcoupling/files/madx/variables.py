"""MAD-X's variables and their values, with a record of what was never defined."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ...errors import FileError, warn
from ..text import listing
from .expressions import NUMBER, OPERATORS, NeedsMadx, Program, evaluate, parse
from .statements import ADVICE, Given, Statement, items

CONSTANTS = {  # of MAD-X 5.09.03, which gives its own version as 50902
    "version": 50902.0,
    "pi": math.pi,
    "twopi": math.tau,
    "degrad": 180 / math.pi,
    "raddeg": math.pi / 180,
    "e": math.e,
    "amu0": 4e-7 * math.pi,
    "emass": 0.51099895e-3,
    "mumass": 0.1056583755,
    "nmass": 0.93956542052,
    "umass": 0.93149410242,
    "pmass": 0.93827208816,
    "clight": 299792458.0,
    "qelect": 1.602176634e-19,
    "hbar": 6.582119569e-25,
    "erad": 2.8179403262e-15,
    "prad": 1.5346982671888944e-18,
}

_PLAIN_NUMBER = re.compile(rf"[-+]?{NUMBER.replace('[ed]', 'e')}", re.ASCII)
_COMPARISON = re.compile(r"(==|<>|<=|>=|<|(?<!-)>)")
_COMPARE = {
    "==": operator.eq,
    "<>": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}


class Unknowable(str):
    """In words, something whose value only MAD-X can tell."""


class Circular(str):
    """In words, which variable is defined in terms of itself."""


class Value(NamedTuple):
    """A number, or a deferred expression."""

    number: float = math.nan
    program: Program = ()
    lacked: frozenset[str] = frozenset()  # what had no value when the number was worked out

    @classmethod
    def unknown(cls, what: str) -> Value:
        return cls(lacked=frozenset([Unknowable(what)]))

    @property
    def steps(self) -> Program:
        """A program for it, also if it is a number."""
        return self.program or (self.number,)

    def plus(self, number: float) -> Value:
        if self.program:
            return self._replace(program=(*self.program, number, OPERATORS["+"]))
        return self._replace(number=self.number + number)


ZERO = Value(0.0)


class Variables:
    """Variables as MAD-X sees them: in lower case, and zero until they are defined."""

    def __init__(self) -> None:
        self.assigned: dict[str, Value] = {}
        self.mentioned: set[str] = set()  # in any expression
        self.read_arrow: Callable[[str, str], Value] = lambda owner, key: Value.unknown(f"{owner}->{key}")
        self.owners: set[str] = set()  # of the attributes that were read as owner->attribute
        self._constants = dict(CONSTANTS)
        self._present: dict[str, Value] = {}

    def names(self) -> list[str]:
        """Every variable, also those that were only mentioned."""
        mentioned = sorted(name for name in self.mentioned if "->" not in name)
        return list(dict.fromkeys([*CONSTANTS, *self.assigned, *mentioned]))

    def read(self, given: Given, origin: Statement) -> Value:
        """The value of an expression in lower case."""
        if _PLAIN_NUMBER.fullmatch(given.text):
            return Value(float(given.text))
        try:
            program = parse(given.text)
        except NeedsMadx as part:
            return Value.unknown(f"{part} in {origin.cited}")
        names = [step for step in program if isinstance(step, str)]
        self.mentioned.update(names)
        return Value(program=program) if given.deferred and names else self.now(Value(program=program))

    def read_list(self, given: Given, origin: Statement) -> list[Value]:
        """The values of a list in braces, or of a single expression."""
        inside = given.text[1:-1] if given.text.startswith("{") and given.text.endswith("}") else given.text
        return [self.read(Given(item, given.deferred), origin) for item in items(inside)]

    def assign(self, name: str, value: Value, constant: bool = False) -> None:
        if (fixed := self._constants.get(name)) is not None:
            if self.now(value).number != fixed:
                warn(f"{name} is a constant and keeps its value {fixed!r}, as in MAD-X")
            return
        if constant:
            value = self.now(value)
            self._constants[name] = value.number
        self.overrule(name, value)

    def overrule(self, name: str, value: Value) -> None:
        """Set a variable, even a constant one."""
        self.assigned[name] = value
        self._present.clear()

    def changed(self, owner: str | None = None) -> None:
        """Note that the attributes of an element or beam, or of any, are no longer what they were."""
        if owner is None or owner in self.owners:
            self._present.clear()

    def definition(self, name: str) -> Value:
        """What a name in an expression stands for."""
        if "->" in name:
            owner, key = name.split("->")
            self.owners.add(owner)
            return self.read_arrow(owner, key)
        if name in self.assigned:
            return self.assigned[name]
        return Value(CONSTANTS[name]) if name in CONSTANTS else Value(0.0, lacked=frozenset([name]))

    def now(self, value: Value) -> Value:
        """The number that `value` is worth at present, with all that it lacks."""
        if not value.program:
            return value
        lacked = set(value.lacked)

        def look_up(name: str) -> float:
            if (found := self._present.get(name)) is None:
                self._present[name] = Value(lacked=frozenset([Circular(f"{name} is defined in terms of itself")]))
                found = self._present[name] = self.now(self.definition(name))
            lacked.update(found.lacked)
            return found.number

        return Value(evaluate(value.program, look_up), (), frozenset(lacked))

    def reached(self, values: Iterable[Value]) -> set[str]:
        """The names that the values follow, directly or not."""
        self._present.clear()
        for value in values:
            self.now(value)
        return set(self._present)

    def number(self, value: Value, what: str, place: object) -> float:
        """The present value, which must be finite."""
        present = self.now(value)
        if math.isfinite(present.number):
            return present.number
        if circular := sorted(name for name in present.lacked if isinstance(name, Circular)):
            cause = str(circular[0])
        elif unknowable := sorted(name for name in present.lacked if isinstance(name, Unknowable)):
            cause = f"it depends on {unknowable[0]}{ADVICE}"
        elif present.lacked:
            cause = f"it depends on {listing(sorted(present.lacked))}, with no value where it is used"
        else:
            cause = "check its expression"
        raise FileError(f"{place}: {what} is not a finite number: {cause}")

    def holds(self, condition: str, origin: Statement) -> bool | None:
        """Whether the condition of an `if` is true, or None if only MAD-X can tell."""
        first, *rest = re.split(r"(\|\||&&)", condition)
        if len(rest) > 2:
            raise ValueError("MAD-X does not take more than two comparisons in a condition as written")
        verdict = self._compares(first, origin)
        if not rest or verdict is None or verdict == (rest[0] == "||"):
            return verdict
        return self._compares(rest[1], origin)

    def report_undefined(self, values: Iterable[Value]) -> None:
        """Say once which variables count as zero. Those defined too late come first: they are rarely meant."""
        missing = {name for value in values for name in self.now(value).lacked if not isinstance(name, Unknowable)}
        if late := sorted(missing & self.assigned.keys()):
            warn(f"used with '=' before they have a value, and counted as zero there: {listing(late)}")
        if never := sorted(missing - self.assigned.keys(), key=lambda name: (len(name), name)):
            warn(f"undefined variables that count as zero: {listing(never)}")

    def _compares(self, comparison: str, origin: Statement) -> bool | None:
        parts = [part.strip() for part in _COMPARISON.split(comparison)]
        if len(parts) != 3:
            raise ValueError("a condition must compare two expressions")
        left, right = self.read(Given(parts[0]), origin), self.read(Given(parts[2]), origin)
        if not (math.isfinite(left.number) and math.isfinite(right.number)):
            return None
        if lacked := left.lacked | right.lacked:
            warn(f"undefined, and counted as zero in a condition: {listing(sorted(lacked))}")
        return _COMPARE[parts[1]](left.number, right.number)

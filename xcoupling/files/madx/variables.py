"""MAD-X variables and expressions in an xtrack environment, with a record of what was never defined."""

from __future__ import annotations

import contextlib
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ..text import notify
from . import internals
from .statements import NAME

MADX_VERSION = 50903.0  # what `version` is worth in files that test it: MAD-X 5.09.03

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?")
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)d(?=[-+]?\d)")
_LEADING_MINUS = re.compile(r"(^|[({,])\s*-")
_ARROW = re.compile(rf"({NAME})\s*->\s*({NAME})")
_NEEDS_MADX = re.compile(r"(?<![\w.])(table|tabindex|tabstring|ranf|gauss|tgauss|exist)\s*\(")
_COMPARISON = re.compile(r"(==|<>|<=|>=|<|(?<!-)>)")
_COMPARE = {
    "==": operator.eq,
    "<>": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}


def _nan_outside_domain(function: Callable[[float], float]) -> Callable[[float], float]:
    def total(x: float) -> float:
        try:
            return function(x)
        except (ValueError, OverflowError):
            return math.nan

    return total


# xtrack evaluates a deferred expression at once, when its variables may not have their values yet.
_FUNCTIONS = {
    name: _nan_outside_domain(function)
    for name, function in {
        **{name: getattr(math, name) for name in ("sqrt", "log", "log10", "asin", "acos", "exp", "floor", "ceil")},
        "frac": lambda x: math.modf(x)[0],
    }.items()
}


@dataclass(frozen=True)
class Value:
    """A number, a deferred expression or a list of them."""

    expression: Any
    follows: frozenset[str] = frozenset()  # the variables in a deferred expression
    lacked: frozenset[str] = frozenset()  # what had no value when an immediate expression was evaluated

    @property
    def now(self) -> Any:
        return internals.current_value(self.expression)

    @property
    def finite(self) -> bool:
        now = self.now
        return math.isfinite(now) if isinstance(now, float) else bool(np.isrealobj(now) and np.isfinite(now).all())


class Variables:
    """The variables of `env` as MAD-X sees them: in any letter case, and zero until they are defined."""

    default_to_zero = False  # read by xtrack's parser, which then leaves unknown names to __getitem__

    def __init__(self, env: xt.Environment) -> None:
        self.env = env
        self.undefined: set[str] = set()
        self.assigned: dict[str, Value] = {}
        self.arrows: dict[str, set[str]] = {}  # for each owner, the attributes that were read as owner->attribute
        self.read_arrow: Callable[[str, str], Value] = lambda owner, attribute: Value(math.nan)
        self._spelling = {name.lower(): name for name in env.vars.keys()}  # noqa: SIM118
        self._constants: dict[str, float] = {}
        self._predefined = {k: v for k, v in internals.madx_constants().items() if isinstance(v, float)}
        self._predefined["version"] = MADX_VERSION
        self._seen: set[str] = set()
        self.parse = internals.madx_parser(self, env.functions)

    @contextlib.contextmanager
    def as_in_madx(self) -> Iterator[None]:
        """The context in which to assign variables."""
        with internals.shared_names(self.env), internals.overridden_functions(self.env, _FUNCTIONS):
            yield

    def __getitem__(self, name: str) -> Any:
        if name not in self._spelling:
            self._spelling[name] = name
            self.env.vars[name] = self._predefined.get(name, 0.0)
            if name not in self._predefined:
                self.undefined.add(name)
        self._seen.add(name)
        return self.env.vars[self._spelling[name]]

    def spelling(self, name: str) -> str:
        return self._spelling[name]

    def evaluate(self, text: str, deferred: bool = False) -> Value:
        """The value of an expression in lower case."""
        if _NUMBER.fullmatch(text):
            return Value(float(text))
        if match := _NEEDS_MADX.search(text):
            return Value(math.nan, lacked=frozenset([f"{match[1]}()"]))
        text = _ARROW.sub(self._arrow_variable, _FORTRAN_EXPONENT.sub(r"\1e", text))
        if "^" in text:
            text = _LEADING_MINUS.sub(r"\g<1>0-", text)  # xtrack would read -a^2 as (-a)^2
        self._seen = set()
        try:
            (expression,) = self.parse(f"x, v := {text};")["parameters"]["x"].values()
        except ArithmeticError:
            return Value(math.nan)
        value = Value(expression, frozenset(self._seen))
        return value if deferred else Value(value.now, lacked=frozenset(self.missing([value])))

    def holds(self, condition: str) -> bool:
        """Whether the condition of an `if` is true."""
        if "||" in condition:
            return any(self.holds(part) for part in condition.split("||"))
        if "&&" in condition:
            return all(self.holds(part) for part in condition.split("&&"))
        parts = [part.strip() for part in _COMPARISON.split(condition)]
        if len(parts) != 3:
            raise ValueError("a condition must compare two expressions")
        left, right = self.evaluate(parts[0]), self.evaluate(parts[2])
        if not (left.finite and right.finite):
            raise ValueError("the condition cannot be decided without running MAD-X")
        if lacked := left.lacked | right.lacked:
            notify(f"undefined, and counted as zero in a condition: {', '.join(sorted(lacked))}")
        return _COMPARE[parts[1]](left.now, right.now)

    def assign(self, name: str, value: Value, constant: bool = False) -> None:
        if isinstance(value.expression, list):
            raise ValueError("a variable cannot hold a list")
        if name in self._spelling and name in self._reached(value.follows):
            raise ValueError(f"{name} is defined in terms of itself")
        if (fixed := self._constants.get(name, self._predefined.get(name))) is not None:
            if value.now != fixed:
                notify(f"{name} is a constant and keeps its value {fixed!r}, as in MAD-X")
            return
        if constant:
            self._constants[name] = value.now
        self.env.vars[self._spelling.setdefault(name, name)] = value.expression
        self.assigned[name] = value
        self.undefined.discard(name)

    def overrule(self, name: str) -> None:
        """Note that the user has given the variable a number."""
        self.undefined.discard(name.lower())
        self.assigned.pop(name.lower(), None)

    def refresh_arrows(self, owner: str) -> None:
        """Bring the expressions with owner->attribute up to date, after the owner has changed."""
        for attribute in self.arrows.get(owner, ()):
            self.assign(f"{owner}__{attribute}", self.read_arrow(owner, attribute))

    def missing(self, values: Iterable[Value]) -> set[str]:
        """The names that the values need, directly or not, and that had or have no definition."""
        values = list(values)
        reached = self._reached(name for value in values for name in value.follows)
        values += [self.assigned[name] for name in reached if name in self.assigned]
        return (reached & self.undefined).union(*(value.lacked for value in values))

    def _reached(self, names: Iterable[str]) -> set[str]:
        reached, waiting = set(), list(names)
        while waiting:
            if (name := waiting.pop()) not in reached:
                reached.add(name)
                if name in self.assigned:
                    waiting += self.assigned[name].follows
        return reached

    def _arrow_variable(self, match: re.Match[str]) -> str:
        """xtrack reads only ->l, and that as 999 in an immediate expression: stand a variable in for it."""
        owner, attribute = match.groups()
        if attribute not in self.arrows.setdefault(owner, set()):
            self.arrows[owner].add(attribute)
            self.refresh_arrows(owner)
        return f"{owner}__{attribute}"

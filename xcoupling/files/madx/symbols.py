"""MAD-X's variables and deferred expressions as the knobs of an xtrack environment."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import xtrack as xt

from . import internals
from .expressions import ARITHMETIC, FUNCTIONS, TRUNCATE, Program, evaluate
from .variables import Circular, Value, Variables

Quantity = Any  # a float, or one of xtrack's deferred expressions


class Symbols:
    """Translates values to quantities of `env`."""

    def __init__(self, variables: Variables, env: xt.Environment) -> None:
        self.variables = variables
        self.env = env
        self._known: dict[Program, Quantity] = {}
        operations = {name: env.functions[name] for name in FUNCTIONS} | ARITHMETIC
        operations |= {"^": _power, "frac": self._frac, TRUNCATE.name: lambda x: x - self._frac(x)}
        self._operations = {name: _keeping_nan_out(operation) for name, operation in operations.items()}

    def export(self) -> None:
        """Give the environment every variable, also those that were only mentioned."""
        variables = self.variables
        present = {name: variables.now(variables.definition(name)) for name in variables.names()}
        for name, value in present.items():
            self.env.vars[name] = value.number
        for name, value in variables.assigned.items():
            circular = any(isinstance(cause, Circular) for cause in present[name].lacked)
            if not circular and not isinstance(expression := self.quantity(value), float):
                internals.bind(self.env, self.env.vars[name], expression)

    def quantity(self, value: Value) -> Quantity:
        if not value.program:
            return value.number
        if value.program not in self._known:
            found = evaluate(value.program, self.look_up, self._operations)
            self._known[value.program] = self.variables.now(value).number if isinstance(found, float) else found
        return self._known[value.program]

    def apply(self, function: str, x: Quantity) -> Quantity:
        return (FUNCTIONS if isinstance(x, float) else self._operations)[function](x)

    def look_up(self, name: str) -> Quantity:
        return self.quantity(self.variables.definition(name)) if "->" in name else self.env.vars[name]

    def _frac(self, x: Quantity) -> Quantity:
        """MAD-X's keeps the sign, and xtrack's does not."""
        frac, size = self.env.functions["frac"], self.env.functions["abs"](x)
        return frac((size + x) / 2.0) - frac((size - x) / 2.0)


def _power(base: Quantity, exponent: Quantity) -> Quantity:
    if isinstance(base, float) and base < 0:  # xtrack would save (-1)^n as -1**n
        base = 0.0 * exponent + base
    return base**exponent


def _keeping_nan_out(operation: Callable[..., Quantity]) -> Callable[..., Quantity]:
    """xtrack cannot read back an expression that has NaN in it."""

    def guarded(*operands: Quantity) -> Quantity:
        if any(isinstance(operand, float) and not math.isfinite(operand) for operand in operands):
            return math.nan
        return operation(*operands)

    return guarded

"""MAD-X's expressions, translated to postfix order by its rules of precedence.

xtrack's parser has other rules for signs and powers, and takes a hundred times as long.
"""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

NAME = r"[a-z_.][\w.$]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"

_TOKEN = re.compile(
    rf"\s*(?:(0x[0-9a-f.]+p[-+]?\d+|{NUMBER})|({NAME}(?:%{NAME})?\s*->\s*{NAME}|{NAME})|(\S))", re.ASCII
)
_RANK = {"+": 0, "-": 0, "*": 1, "/": 1, "^": 2}  # all group from the left, powers too
_NEEDS_MADX = re.compile(r"(?<![\w.])(table|tabindex|tabstring|ranf|gauss|tgauss|exist)\s*\(")


class Operation(NamedTuple):
    """An operator, or a function of one argument."""

    name: str
    arguments: int


Program = tuple[float | str | Operation, ...]  # numbers, names and operations, in postfix order

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "erf", "erfc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")},
    "abs": math.fabs,
    "floor": lambda x: float(math.floor(x)),
    "ceil": lambda x: float(math.ceil(x)),
    "round": lambda x: float(round(x)),
    "frac": lambda x: math.modf(x)[0],
    "sinc": lambda x: math.sin(x) / x if x else 1.0,
}
NEGATE, TRUNCATE = Operation("negate", 1), Operation("truncate", 1)
OPERATORS = {mark: Operation(mark, 2) for mark in _RANK} | {NEGATE.name: NEGATE}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    NEGATE.name: operator.neg,
}
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **ARITHMETIC,
    "^": math.pow,
    TRUNCATE.name: lambda x: math.modf(x)[1] if abs(x) < 2e9 else math.nan,  # MAD-X's integers have 32 bits
}


class IllegalExpression(ValueError):
    """The text is no expression. MAD-X may still make something of it."""


class MisplacedSign(IllegalExpression):
    """A sign follows an operator outside any bracket, which MAD-X is sure to reject."""


class NeedsMadx(ValueError):
    """Only MAD-X can tell the expression's value. The message is the part at fault."""


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Program:
    """The program of an expression in lower case."""
    if match := _NEEDS_MADX.search(text):
        raise NeedsMadx(f"{match[1]}()")
    program: list[float | str | Operation] = []
    waiting: list[str] = []  # operators, brackets, and the functions that they belong to
    previous, depth = "(", 0  # `previous` is empty after an operand
    for number, name, mark in _TOKEN.findall(text):
        if previous in FUNCTIONS and mark != "(" or not previous and (number or name or mark == "("):
            raise IllegalExpression("an operator or a bracket is missing")
        if name in FUNCTIONS or mark == "(":
            waiting.append(name or mark)
            previous, depth = name or mark, depth + bool(mark)
        elif not mark:
            program.append("".join(name.split()) or _number(number))
            previous = ""
        elif mark == ")" and depth and not previous:
            _flush(waiting, program, 0)
            waiting.pop()
            if waiting and waiting[-1] in FUNCTIONS:
                program.append(Operation(waiting.pop(), 1))
            depth -= 1
        elif mark in "+-" and previous == "(":
            waiting += [NEGATE.name] if mark == "-" else []
            previous = mark
        elif mark in _RANK and not previous:
            _flush(waiting, program, _RANK[mark])
            waiting.append(mark)
            previous = mark
        elif mark in "+-" and depth:  # MAD-X accepts (2*-3), and takes it for 0*2 - 3 or worse
            raise NeedsMadx(f"the signs '{previous}{mark}', which MAD-X misreads within brackets")
        elif mark in "+-":
            raise MisplacedSign(f"'{previous}{mark}x' must be written '{previous}({mark}x)'")
        else:
            raise IllegalExpression(f"'{mark}' cannot stand there")
    if previous or depth:
        raise IllegalExpression("the expression is not complete")
    _flush(waiting, program, 0)
    return tuple(program)


def evaluate(
    program: Program, look_up: Callable[[str], Any], symbolic: Mapping[str, Callable[..., Any]] = ON_NUMBERS
) -> Any:
    """The program's value, which is NaN where it has none.

    Parameters
    ----------
    look_up
        Gives a name's value: a float, or any other object that `symbolic` can operate on.
    symbolic
        The operations, by name, for operands that are not all floats.
    """
    stack: list[Any] = []
    for step in program:
        if isinstance(step, Operation):
            operands = stack[-step.arguments :]
            plain = isinstance(operands[0], float) and isinstance(operands[-1], float)
            try:
                result = (ON_NUMBERS if plain else symbolic)[step.name](*operands)
            except (ValueError, ArithmeticError):
                result = math.nan
            stack[-step.arguments :] = [result]
        else:
            stack.append(look_up(step) if isinstance(step, str) else step)
    return stack[0]


def _number(text: str) -> float:
    return float.fromhex(text) if text.startswith("0x") else float(text.replace("d", "e"))


def _flush(waiting: list[str], program: list[float | str | Operation], rank: int) -> None:
    """Carry out the waiting operators that bind at least as tightly as `rank`. A sign binds like a subtraction."""
    while waiting and waiting[-1] != "(" and _RANK.get(waiting[-1], 0) >= rank:
        program.append(OPERATORS[waiting.pop()])

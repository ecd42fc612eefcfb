"""A guard for text that xdeps or pyAT is about to hand to `eval`."""

from __future__ import annotations

import ast
from collections.abc import Callable

MAX_EXPONENT = 64  # a power of integer literals is computed exactly, and 9**9**9 never ends

_PLAIN = (
    *(ast.Expression, ast.Constant, ast.UnaryOp, ast.BinOp, ast.Compare, ast.Tuple, ast.List, ast.Dict),
    *(ast.Subscript, ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)
_CHAIN = (ast.Name, ast.Attribute, ast.Call)


def is_plain(source: str, allows: Callable[[ast.Name | ast.Attribute | ast.Call], bool]) -> bool:
    """Whether `source` is only data and arithmetic, apart from the names, attributes and calls that `allows`."""
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return all(
        allows(node) if isinstance(node, _CHAIN) else isinstance(node, _PLAIN) and not _explodes(node)
        for node in ast.walk(tree)
    )


def _explodes(node: ast.AST) -> bool:
    """Whether an operation could fill the memory: a repeated list or string, a shift, a tower of powers."""
    if not isinstance(node, ast.BinOp):
        return False
    for side in (node.left, node.right):
        if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes):
            return True
    if isinstance(node.op, ast.Pow) and not any(isinstance(part, ast.Name) for part in ast.walk(node)):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        size = exponent.value if isinstance(exponent, ast.Constant) else None
        return not isinstance(size, int | float) or size > MAX_EXPONENT or isinstance(node.left, ast.BinOp)
    return isinstance(node.op, ast.LShift)

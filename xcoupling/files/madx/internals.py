"""Every use, for loading files, of a name that xtrack or xdeps does not promise to keep."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import xtrack as xt

from ...errors import CouplingError


def _need(owner: Any, name: str) -> Any:
    """The attribute `name` of an object, or of a module given by its name."""
    try:
        return getattr(importlib.import_module(owner) if isinstance(owner, str) else owner, name)
    except (ImportError, AttributeError):
        raise CouplingError(
            f"xtrack {xt.__version__} has no {name!r}, which xcoupling needs to load lattices: "
            "update xcoupling, or install a version of xsuite that it supports"
        ) from None


def madx_constants() -> dict[str, Any]:
    """The constants that MAD-X predefines."""
    return dict(_need("xtrack.mad_parser.loader", "CONSTANTS"))


def madx_parser(variables: Any, functions: Any) -> Callable[[str], dict[str, Any]]:
    """xtrack's MAD-X parser, as a function from one statement to its 'parameters' and 'lines'."""
    parse = _need(_need("xtrack.mad_parser.parse", "MadxParser")(variables, functions), "parse_string")

    def parse_alone(statement: str) -> dict[str, Any]:
        gathered = parse(statement)  # the parser adds to the same dictionaries on every call
        result = {key: dict(gathered[key]) for key in ("parameters", "lines")}
        for key in result:
            gathered[key].clear()
        return result

    return parse_alone


def madx_builder(env: xt.Environment, s_tol: float) -> Callable[[dict[str, Any], dict[str, Any]], None]:
    """xtrack's MAD-X loader, as a function that adds parsed elements and lines to `env`."""
    build = _need(_need("xtrack.mad_parser.loader", "MadxLoader")(env=env, s_tol=s_tol), "load_parsed_dict")
    env.vars.default_to_zero = False
    return lambda elements, lines: build({"elements": elements, "lines": lines, "parameters": {}, "beams": []})


def shared_names(env: xt.Environment) -> contextlib.AbstractContextManager[None]:
    """Let a variable and an element have the same name, as MAD-X does."""
    return _need("xtrack.environment", "_disable_name_clash_checks")(env)


@contextlib.contextmanager
def overridden_functions(env: xt.Environment, functions: Mapping[str, Callable[..., float]]) -> Iterator[None]:
    """Evaluate the environment's expressions with other functions for a while."""
    table = _need(_need(_need(env, "_xdeps_fref"), "_owner"), "_funcs")
    added = {name: function for name, function in functions.items() if name not in table}
    table.update(added)
    try:
        yield
    finally:
        for name in added:
            del table[name]


def current_value(expression: Any) -> Any:
    """What a number, a deferred expression or a list of them is worth now."""
    if isinstance(expression, list):
        return [current_value(item) for item in expression]
    return expression if isinstance(expression, int | float | complex) else _need(expression, "_get_value")()

"""Every use, for loading MAD-X input, of a name that xtrack, xdeps or cpymad does not promise to keep."""

from __future__ import annotations

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import xobjects as xo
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


def new_buffer() -> Any:
    """Memory for the elements of one line, from which a tracker need not move them."""
    return xo.context_default.new_buffer()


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


def field_ref(env: xt.Environment, element: str, field: str, index: tuple[int, ...] = ()) -> Any:
    """The reference to an element's field, or to one entry of it."""
    ref = getattr(_need(env, "_xdeps_eref")[element], field)
    return ref[index[0] if len(index) == 1 else index] if index else ref


def bind(env: xt.Environment, target: Any, expression: Any) -> None:
    """Make `target`, which already has the right value and no expression, follow `expression` from now on."""
    env.ref_manager.register(_task_type()(target, expression))


@functools.cache
def _task_type() -> Any:
    return _need("xdeps.tasks", "ExprTask")


def assign(env: xt.Environment, target: Any, quantity: Any) -> None:
    """Set `target` to a number or an expression, and bring up to date what follows it."""
    env.ref_manager.set_value(target, quantity)


def depends_on(quantity: Any, ref: Any) -> bool:
    """Whether an expression needs `ref`, directly or not."""
    if isinstance(quantity, float):
        return False
    return not _need(quantity, "_get_dependencies")().isdisjoint([ref, *_followers(ref)])


def _followers(ref: Any) -> list[Any]:
    tasks = _need(ref, "_manager").tasks
    return [target for target in _need(ref, "_find_dependant_targets")() if target in tasks]


def current_value(quantity: Any) -> Any:
    """What a number or a deferred expression is worth now."""
    return quantity if isinstance(quantity, float) else _need(quantity, "_get_value")()


def evaluator_of(madx: Any) -> Callable[..., Any]:
    """Python's `eval` in the process where this cpymad instance keeps its MAD-X."""
    service = vars(madx).get("_service")
    return eval if service is None else service.get_module("builtins").eval


def kill(madx: Any) -> None:
    """End a MAD-X process that was started here, whatever it is doing."""
    process = vars(madx)["_process"]
    process.kill()
    process.wait()

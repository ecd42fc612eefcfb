"""Targets for `line.match` on a table that can be computed again."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import xtrack as xt

from ..errors import CouplingError, unknown_name
from .members import ADVICE
from .transport import row_of


class Recompute(xt.Action):
    """Gives `line.match` a fresh table for each setting of its knobs."""

    def __init__(self, compute: Callable[[], xt.Table]) -> None:
        self.compute = compute

    def run(self, allow_failure: bool = True) -> Any:
        try:
            return self.compute()
        except CouplingError:
            if allow_failure:
                return "failed"  # xtrack's word for a step that the optimiser should take back
            raise


def targets(table: xt.Table, action: Recompute, quantity: Any, value: Any, at: Any, options: dict[str, Any]) -> Any:
    """One `xt.Target` for one quantity, and a `TargetSet` for a list of them or for keywords such as `betx=1`."""
    quantity = options.pop("tars", quantity)
    named = {name: options.pop(name) for name in list(options) if name in table or name in ADVICE}
    several = isinstance(quantity, list | tuple) or quantity is None
    wanted = [(one, value) for one in ((quantity or []) if several else [quantity])] + list(named.items())
    if not wanted:
        raise CouplingError("name a quantity to match, as in target('qx', 2.3) or target(betx=1.0, at='ip')")
    made = [_target(table, action, one, goal, at, options) for one, goal in wanted]
    if not (several or named):
        return made[0]
    group = xt.TargetSet("qx", 0.0)
    group.targets = made
    return group


def _target(table: xt.Table, action: Recompute, quantity: Any, value: Any, at: Any, options: dict[str, Any]) -> Any:
    if not callable(quantity):
        if quantity in ADVICE and quantity not in table:
            raise CouplingError(ADVICE[quantity])
        if not isinstance(quantity, str) or quantity not in table:
            raise unknown_name("column or scalar", quantity, table.keys())
        if (at is None) == (quantity in table.cols):
            raise CouplingError(f"{quantity!r} is " + ("a scalar, and takes no at=" if at else "a column: give at="))
        at = None if at is None else str(table.name[row_of(table, at)])
    source = value if isinstance(value, xt.Table) else table
    present = quantity(source) if callable(quantity) else source[quantity] if at is None else source[quantity, at]
    if isinstance(present, complex):
        raise CouplingError(f"{quantity!r} is complex: target its parts, as in lambda tw: tw['f1001', name].real")
    if not isinstance(present, Real):
        raise CouplingError(f"the target {quantity!r} is no real number, but {present!r:.40}")
    return xt.Target(quantity, present if value is None or value is source else value, at=at, action=action, **options)

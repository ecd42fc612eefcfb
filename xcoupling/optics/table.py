"""The coupled Twiss table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd
import xtrack as xt

from ..errors import CouplingError, unknown_name
from ..linear.symplectic import Array
from .modes import w_matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECOMPUTE = "_recompute"  # an attribute and no entry, so that xtrack's writers and selections pass it over
# The columns from which W follows.
_MODES = (
    "mode_flipped",
    *(f"{name}_edw_teng" for name in ("g", "betx", "alfx", "bety", "alfy", "r11", "r12", "r21", "r22")),
)


class _Recompute(xt.Action):
    """Gives `line.match` a fresh table for each setting of its knobs."""

    def __init__(self, compute: Callable[[], TwissTable]) -> None:
        self.compute = compute

    def run(self, allow_failure: bool = True) -> Any:
        try:
            return self.compute()
        except CouplingError:
            if allow_failure:
                return "failed"  # xtrack's word for a step that the optimiser should take back
            raise


class TwissTable(xt.Table):
    """Coupled optics at each element's entry and at the end, as an xtrack table. docs/table.md lists the columns."""

    def __init__(self, data: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("sep_count", "::::")  # as in xtrack's twiss, 'name::1' is then a plain name
        super().__init__(data, *args, **kwargs)

    @property
    def W_matrix(self) -> Array:
        """(rows, 4, 4): the symplectic matrix from normalised to real coordinates at each row."""
        return w_matrices(self)

    def to_pandas(self, index: str | None = None, columns: list[str] | None = None) -> pd.DataFrame:
        """The columns as a DataFrame, with the scalars in its `attrs`."""
        frame = super().to_pandas(index=index, columns=columns)
        frame.attrs.update(_scalars(self))
        return frame

    def plot(self, columns: str | Sequence[str] = "betx1 bety2 betx2 bety1", ax: Axes | None = None) -> Axes:
        """Draw `columns`, a list or space-separated, against s, complex ones by their modulus, and return the axes."""
        from ..plots.optics import along_s

        if isinstance(ax, str):
            raise CouplingError(f"give the columns as one string, as in plot('{columns} {ax}'): the second is the axes")
        return along_s(self, columns.split() if isinstance(columns, str) else list(columns), ax)

    def target(self, quantity: Any, value: Any = None, at: str | None = None, **kwargs: Any) -> xt.Target:
        """A target for `line.match` on a scalar, on a real column `at` an element, or on a function of the table.

        `value` defaults to the present one. Other arguments, such as `tol` and `weight`, go to `xtrack.Target`.
        """
        if (action := vars(self).get(_RECOMPUTE)) is None:
            raise CouplingError(
                "a table that was selected from, read or unpickled has no line to match: use twiss's own"
            )
        if callable(quantity):
            present = quantity(self)
        elif quantity not in self._data:
            raise unknown_name("column or scalar", quantity, self._data)
        elif (at is None) == (quantity in self._col_names):
            raise CouplingError(f"{quantity!r} is " + ("a scalar, and takes no at=" if at else "a column: give at="))
        elif at is not None and at not in self.name:
            raise unknown_name("element", at, self.name)
        else:
            present = self[quantity] if at is None else self[quantity, at]
        if isinstance(present, complex):
            raise CouplingError(f"{quantity!r} is complex: target its parts, as in lambda tw: tw['f1001', name].real")
        if not isinstance(present, Real):
            raise CouplingError(f"the target {quantity!r} is no real number, but {present!r:.40}")
        value = present if value is None else value
        return xt.Target(quantity, value, at=at, action=action, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != _RECOMPUTE}

    def __getitem__(self, key: Any) -> Any:
        column, *row = key if isinstance(key, tuple) and key else (key,)
        if isinstance(column, str) and column == "W_matrix":
            return self.W_matrix[self.rows.get_index(row[0])] if row else self.W_matrix
        return super().__getitem__(key)

    def __repr__(self) -> str:
        shown = [name for name in ("qx", "qy", "c_minus", "c_plus") if name in self._data]
        summary = ", ".join(f"{name} = {self._data[name]:.7g}" for name in shown)
        return "\n".join(filter(None, [summary, super().__repr__()]))


def _scalars(table: TwissTable) -> dict[str, Any]:
    names = table.keys(exclude_columns=True)
    return {name: value for name, value in table._data.items() if name in names and not name.startswith("_")}


def new_table(columns: dict[str, Any], scalars: dict[str, Any], compute: Callable[[], TwissTable] | None) -> TwissTable:
    """A table that `compute` can make again for `line.match`."""
    table = TwissTable(columns | scalars, col_names=list(columns), verify=False)
    object.__setattr__(table, _RECOMPUTE, compute and _Recompute(compute))
    return table


def require_columns(table: xt.Table, names: Sequence[str]) -> None:
    """Refuse a table that lacks any of `names`, or what its modes follow from."""
    needed = (*names, *(_MODES if isinstance(table, TwissTable) else ("W_matrix", "delta")))
    if missing := [name for name in needed if name not in table._data]:
        raise CouplingError(
            f"the table lacks {missing[0]!r}: give it as xcoupling.twiss makes it, with all its columns"
        )


def extended(table: TwissTable, extend: Callable[[TwissTable], tuple[dict[str, Any], dict[str, Any]]]) -> TwissTable:
    """A copy of `table` with the columns and scalars that `extend` derives from it."""
    columns, scalars = extend(table)
    columns, scalars = {name: table[name].copy() for name in table.cols.names} | columns, _scalars(table) | scalars
    action = vars(table).get(_RECOMPUTE)
    return new_table(columns, scalars, action and (lambda: extended(action.compute(), extend)))

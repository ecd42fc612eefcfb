"""The coupled Twiss table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import xtrack as xt

from ..errors import CouplingError
from ..linear.symplectic import Array
from ..tracking.memory import Indices
from ..tracking.probes import COORDINATES
from . import transport
from .members import ADVICE, DERIVED, OF_THE_WHOLE
from .modes import MODE_COLUMNS
from .reversal import reversed_parts
from .strengths import strength_columns
from .targets import Recompute, targets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Parts = tuple[dict[str, Any], dict[str, Any]]  # columns and scalars
Finer = Callable[[Indices, Indices], "TwissTable"]

_ORIGIN, _WHOLE = "_origin", "_whole"  # attributes and no entries, so that xtrack's writers pass them over


@dataclass(frozen=True)
class Origin:
    """Where a table came from.

    Attributes
    ----------
    action
        Computes it again from the line as that is then. None for a selection, which that would not repeat.
    finer
        The whole table with rows inside the elements, from the line as it was. It takes rows of the line, and into how
        many parts to cut each.
    """

    line: xt.Line
    action: Recompute | None
    finer: Finer | None

    def then(self, change: Callable[[TwissTable], TwissTable]) -> Origin:
        """The origin of what `change` makes of the table."""
        action, finer = self.action, self.finer
        return Origin(
            self.line,
            action and Recompute(lambda: change(action.compute())),
            finer and (lambda rows, counts: change(finer(rows, counts))),
        )


class TwissTable(xt.TwissTable):
    """Coupled optics at each element's entry and at the end. docs/table.md lists the columns."""

    # Selections, files and joins are those of a plain table: xtrack's Twiss table expects six dimensions in them.
    _DEPRECATED_FIELDS, _error_on_row_not_found = None, False
    _extra_metadata, to_hdf5, to_tfs = xt.Table._extra_metadata, xt.Table.to_hdf5, xt.Table.to_tfs
    concatenate: Any = classmethod(xt.Table.concatenate.__func__)

    def __init__(self, data: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        kwargs.setdefault("sep_count", "::::")  # as in xtrack's twiss, 'name::1' is then a plain name
        xt.Table.__init__(self, data, *args, **kwargs)

    @classmethod
    def from_hdf5(cls, file: Any, *, group: str | None = None) -> TwissTable:
        """What `to_hdf5` wrote, which is at the root of the file unless it was given a `group`."""
        return xt.Table.from_hdf5.__func__(cls, file, group=group or "/")

    def to_pandas(self, index: str | None = None, columns: list[str] | None = None) -> pd.DataFrame:
        """The columns as a DataFrame, with the scalars in its `attrs`."""
        frame = xt.Table.to_pandas(self, index=index, columns=columns)
        frame.attrs.update(parts_of(self)[1])
        return frame

    def plot(self, columns: str | Sequence[str] | None = None, ax: Any = None, **options: Any) -> Axes:
        """Draw columns against s, true inside the elements, and return the main axes.

        Without `columns`: the lattice, the main betas and the dispersion, and the coupling. As in xtrack,
        `plot("betx bety", "dx dy")` names the columns of the left and the right axis. docs/plots.md has the `options`.
        """
        from ..plots.along_s import plot_table

        if isinstance(ax, str | list | tuple):
            ax, options["yr"] = None, ax
        return plot_table(self, options.pop("yl", columns), ax=ax, **options)

    def target(self, quantity: Any = None, value: Any = None, at: Any = None, **kwargs: Any) -> Any:
        """A target for `line.match` on a scalar, on a real column `at` an element, or on a function of the table.

        `value` may be a table to take it from, by default this one. A list of quantities, or keywords such as `betx=1`,
        give an `xtrack.TargetSet`. Other arguments, such as `tol` and `weight`, go to `xtrack.Target`.
        """
        if (origin := origin_of(self)) is None or origin.action is None:
            raise CouplingError(
                "a table that was selected from, read or unpickled has no line to match: use twiss's own"
            )
        return targets(self, origin.action, quantity, value, at, kwargs)

    def get_twiss_init(self, at_element: str | int) -> xt.TwissInit:
        """The optics at one row, as initial conditions for xtrack's twiss or for ours."""
        return transport.twiss_init(self, transport.row_of(self, at_element))

    def get_R_matrix(self, start: str | int, end: str | int) -> Array:
        """The 4x4 transfer matrix from the row `start` to the row `end`."""
        first, last = transport.row_of(self, start), transport.row_of(self, end)
        if first > last:
            raise CouplingError(
                f"{start!r} comes after {end!r}: to go round the ring's end, twiss with start={start!r}"
            )
        return transport.transfer_matrices(self.rows[[first, last]], 0)[1]

    def get_R_matrix_table(self) -> xt.Table:
        """The 4x4 transfer matrices from the first row: `R_matrix`, and its entries `r11` to `r44`."""
        return transport.matrix_table(self, transport.transfer_matrices(self, 0), "R_matrix", "r")

    def get_normalized_coordinates(
        self,
        particles: xt.Particles,
        nemitt_x: float | None = None,
        nemitt_y: float | None = None,
        nemitt_zeta: Any = None,
    ) -> xt.Table:
        """`x_norm`, `px_norm`, `y_norm` and `py_norm` of modes 1 and 2: in √m, or in sigmas of the given emittances."""
        given = (transport.emittance(self, plane, None, value) for plane, value in (("x", nemitt_x), ("y", nemitt_y)))
        table = transport.normalised_coordinates(self, particles, [value or 1.0 for value in given])
        table._data.update(nemitt_x=nemitt_x, nemitt_y=nemitt_y)
        return table

    def get_beam_covariance(
        self,
        nemitt_x: float | None = None,
        nemitt_y: float | None = None,
        nemitt_zeta: float | None = None,
        gemitt_x: float | None = None,
        gemitt_y: float | None = None,
        gemitt_zeta: float | None = None,
    ) -> xt.Table:
        """The betatron moments `Sigma` (4x4), `Sigma11` to `Sigma44`, and `sigma_x` to `sigma_py`. x is mode 1."""
        if nemitt_zeta or gemitt_zeta:
            raise CouplingError("4D optics have no longitudinal mode: give xcoupling.beam_sizes a sigma_delta instead")
        given = transport.emittance(self, "x", gemitt_x, nemitt_x), transport.emittance(self, "y", gemitt_y, nemitt_y)
        moments = transport.second_moments(self, [value or 0.0 for value in given])
        sizes = {f"sigma_{name}": np.sqrt(moments[:, k, k]) for k, name in enumerate(COORDINATES)}
        return transport.matrix_table(self, moments, "Sigma", "Sigma", **sizes)

    def get_ibs_growth_rates(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not here: xfields' formulas are for uncoupled optics, and need xtrack's own table."""
        raise CouplingError("intrabeam scattering needs xtrack's own table: use line.twiss().get_ibs_growth_rates")

    get_ibs_and_synrad_emittance_evolution = get_ibs_growth_rates

    def add_strengths(self, line: xt.Line | None = None) -> TwissTable:
        """Add xtrack's columns of strengths, such as `k1l` and `k1sl`, as the line has them now. Returns the table."""
        if line is None and (line := getattr(origin_of(self), "line", None)) is None:
            raise CouplingError("a table that was read or unpickled does not know its line: give add_strengths(line)")
        for name, values in strength_columns(self, line).items():
            self[name] = values
        return self

    def reverse(self) -> TwissTable:
        """The table seen from the end of the line, in xtrack's reversed frame."""
        transport.require(self, (*MODE_COLUMNS, "name", "s"))
        origin = origin_of(self)
        return new_table(*reversed_parts(*parts_of(self)), origin and origin.then(TwissTable.reverse))

    def _select_rows(self, rows: Any) -> TwissTable:
        return _selection(self, xt.Table._select_rows(self, rows))

    def _select_cols(self, cols: Any) -> TwissTable:
        return _selection(self, xt.Table._select_cols(self, cols))

    def _derived(self, name: str) -> Any:
        return DERIVED[name](vars(self).get(_WHOLE, self) if name in OF_THE_WHOLE else self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in (_ORIGIN, _WHOLE)}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self._data:
            return super().__getattr__(name)
        if name in DERIVED:
            return self._derived(name)
        if name in ADVICE:
            raise AttributeError(ADVICE[name])
        return super().__getattr__(name)

    def __getitem__(self, key: Any) -> Any:
        column, *row = key if isinstance(key, tuple) and key else (key,)
        if not isinstance(column, str) or column in self._data or column not in DERIVED.keys() | ADVICE.keys():
            return super().__getitem__(key)
        if column in ADVICE:
            raise CouplingError(ADVICE[column])
        values = self._derived(column)
        return xt.Table({"name": self.name, column: values}, sep_count="::::")[key] if row else values

    def __repr__(self) -> str:
        shown = [name for name in ("qx", "qy", "dqx", "dqy", "c_minus", "c_plus") if name in self._data]
        summary = ", ".join(f"{name} = {self._data[name]:.7g}" for name in shown)
        return "\n".join(filter(None, [summary, super().__repr__()]))


def origin_of(table: xt.Table) -> Origin | None:
    return vars(table).get(_ORIGIN)


def _selection(table: TwissTable, selected: TwissTable) -> TwissTable:
    origin = origin_of(table)
    object.__setattr__(selected, _ORIGIN, origin and replace(origin, action=None))
    object.__setattr__(selected, _WHOLE, vars(table).get(_WHOLE, table))
    return selected


def parts_of(table: TwissTable) -> Parts:
    """The columns, not copied, and the scalars."""
    columns = {name: table._data[name] for name in table.cols.names}
    return columns, {name: x for name, x in table._data.items() if name not in columns and not name.startswith("_")}


def new_table(columns: dict[str, Any], scalars: dict[str, Any], origin: Origin | None) -> TwissTable:
    table = TwissTable(columns | scalars, col_names=list(columns), verify=False)
    object.__setattr__(table, _ORIGIN, origin)
    return table


def require_columns(table: xt.Table, names: Sequence[str]) -> None:
    """Refuse a table, ours or xtrack's, that lacks any of `names`, or what its modes follow from."""
    transport.require(table, (*names, *(MODE_COLUMNS if isinstance(table, TwissTable) else ("W_matrix", "delta"))))


def extended(table: TwissTable, extend: Callable[[TwissTable], Parts]) -> TwissTable:
    """A copy of `table` with the columns and scalars that `extend` derives from it."""
    (columns, scalars), (more_columns, more_scalars), origin = parts_of(table), extend(table), origin_of(table)
    columns = {name: values.copy() for name, values in columns.items()} | more_columns
    return new_table(columns, scalars | more_scalars, origin and origin.then(lambda other: extended(other, extend)))

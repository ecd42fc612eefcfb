"""What is known of a ring before it is measured: its modes at each row, and the magnets that may be wrong."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xtrack as xt
from numpy.typing import NDArray

from ..errors import CouplingError, unknown_name
from ..files.loading import load
from ..files.tables.export import is_table_file, read_optics
from ..linear.arguments import single
from ..linear.blocks import normaliser
from ..linear.symplectic import Array, J, conjugate
from ..optics.columns import INSIDE
from ..optics.table import TwissTable, origin_of
from ..optics.transport import mode_axes
from ..optics.twiss import twiss
from ..tracking.tracker import END
from .generators import rotation
from .magnets import Magnets, magnets_in

MADX_COLUMNS = ("name", "s", "betx", "alfx", "mux", "bety", "alfy", "muy")
MORE_COLUMNS = ("r11", "r12", "r21", "r22", "keyword", "dx", "l", "k1l", "k2l")


@dataclass(frozen=True)
class Model:
    """The rows of a table, between one at the start of the ring and one at its end.

    Attributes
    ----------
    axes : (rows, 4, 4)
        W, turned by the phases: from coordinates that travel with the beam to real ones.
    columns
        The table's `dx`, its kinds of elements, and whatever it knows of their lengths and strengths.
    at_exit
        Whether a row is at the exit of its element, as in MAD-X.
    """

    names: NDArray[np.object_]
    s: Array
    axes: Array
    phases: Array  # (rows, 2), in turns
    columns: pd.DataFrame
    at_exit: bool
    line: xt.Line | None

    @property
    def tunes(self) -> Array:
        return self.phases[-1]

    @cached_property
    def magnets(self) -> Magnets:
        return magnets_in(self.names, self.s, self.axes, self.columns, self.at_exit, self.line)

    @cached_property
    def _rows(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.names[1:-1], 1):
            rows.setdefault(name.lower(), []).append(row)
        return rows

    def row(self, name: object) -> int | None:
        """In any letter case, and with or without MAD-X's ':1'."""
        key = str(name).strip().lower()
        found = next(filter(None, map(self._rows.get, (key, key.removesuffix(":1"), f"{key}:1"))), [])
        if len(found) > 1 or (not found and f"{key}::0" in self._rows):
            raise CouplingError(f"{name!r} stands in several places of the model, so it is not known which is meant")
        return found[0] if found else None

    def place(self, where: str | float) -> tuple[int, float, Array]:
        """The last row before an element or an s, that s, and the axes there."""
        if isinstance(where, str):
            if (row := self.row(where)) is None:
                raise unknown_name("row of the model", where, self.names[1:-1])
            where = (self.s[row] + self.s[row + 1 - 2 * self.at_exit]) / 2 if self.magnets.complete else self.s[row]
        if not 0 <= (s := single("driven_at", where)) <= self.s[-1]:
            raise CouplingError(f"driven_at = {s:g} m is outside the ring, which is {self.s[-1]:g} m long")
        row = min(int(np.searchsorted(self.s, s, "right")) - 1, len(self.s) - 2)
        return row, s, self.axes_at(np.array([row]), np.array([s]))[0]

    def axes_at(self, rows: Array, s: Array) -> Array:
        """Between rows, where each plane is taken for a drift, a thin lens and a drift."""
        before, after = self.axes[rows], self.axes[rows + 1]
        matrices, found = after @ conjugate(before), np.empty_like(before)
        for x, p in ((0, 1), (2, 3)):
            with np.errstate(divide="ignore", invalid="ignore"):
                passed = s - self.s[rows] > np.nan_to_num((matrices[:, p, p] - 1) / matrices[:, p, x], nan=np.inf)
            source, length = np.where(passed[:, None, None], after, before), s - self.s[rows + passed]
            found[:, x], found[:, p] = source[:, x] + length[:, None] * source[:, p], source[:, p]
        return found


def model_of(source: Any) -> Model:
    """From a line, a Twiss table of ours, of xtrack or of MAD-X, or the path of either."""
    if isinstance(source, str | os.PathLike):
        source = read_optics(source, (*MADX_COLUMNS, *MORE_COLUMNS)) if is_table_file(source) else load(source)
    table = twiss(source) if isinstance(source, xt.Line) else source
    if hasattr(table, "dframe") and hasattr(table, "summary"):  # cpymad's
        table, headers = table.dframe(), dict(table.summary)
        table.attrs.update(headers)
    if isinstance(table, xt.Table):
        return _of_xtrack(table)
    if not isinstance(table, pd.DataFrame):
        raise CouplingError(f"the model must be a line, a Twiss table or the path of one, not {source!r:.60}")
    headers = {str(key).lower(): value for key, value in (dict(getattr(table, "headers", {})) | table.attrs).items()}
    frame = table.rename(columns=lambda name: str(name).lower())
    if "name" not in frame and pd.api.types.is_string_dtype(frame.index):
        frame["name"] = frame.index
    return _of_madx(frame.reset_index(drop=True), headers)


def _of_xtrack(table: Any) -> Model:
    if getattr(table, "reference_frame", None) == "reverse":
        raise CouplingError("the model is in xtrack's reversed frame: make it with reverse=False")
    if not all(name in table for name in ("qx", "qy", *MADX_COLUMNS)):
        raise CouplingError(f"the model must be the Twiss table of a ring, with qx, qy, {', '.join(MADX_COLUMNS)}")
    if "at_element" in table.cols.names and (table.at_element == INSIDE).any():
        table = table.rows[table.at_element != INSIDE]
    w = mode_axes(table) if isinstance(table, TwissTable) else _transverse(table)
    phases, length = np.column_stack([table.mux, table.muy]), getattr(table, "line_length", table.s[-1])
    columns = {name: table[name] for name in ("dx", "k1l", "k2l", "at_element") if name in table.cols.names}
    columns["kind"] = table["element_type"] if "element_type" in table.cols.names else ""
    if "element_type" not in table.cols.names and table.name[-1] == END:  # a whole table shows what focuses
        kicks = np.abs(np.diff((w @ rotation(2 * np.pi * phases))[:, 1::2], axis=0)).max(axis=(1, 2))
        columns["kind"] = np.where(np.append(kicks * np.sqrt(np.max(table.betx)) > 1e-5, False), "Magnet", "")
    line = getattr(origin_of(table), "line", None)
    tunes = np.array([table.qx, table.qy])
    return _closed(table.name, table.s, w, phases, tunes, length, columns, False, line)


def _transverse(table: xt.Table) -> Array:
    if "W_matrix" not in table:
        raise CouplingError("the model's table lacks W_matrix")
    w = np.array(table.W_matrix[:, :4, :4])
    return w / np.sqrt((w.mT @ J @ w)[:, (0, 2), (1, 3)]).repeat(2, axis=1)[:, None]


def _of_madx(table: pd.DataFrame, headers: dict[str, Any]) -> Model:
    if "betx_edw_teng" in table:
        raise CouplingError("the model is a DataFrame of xcoupling's or xtrack's table: give that table itself")
    if lacking := [name for name in MADX_COLUMNS if name not in table] + sorted({"q1", "q2"} - headers.keys()):
        raise CouplingError(f"the model's table lacks {', '.join(lacking).upper()}")
    numbers = _numbers(table, [*MADX_COLUMNS[1:], "r11", "r12", "r21", "r22"], gaps=False)
    beta, alpha = (numbers[[f"{name}x", f"{name}y"]].to_numpy(float).T for name in ("bet", "alf"))
    r = numbers[["r11", "r12", "r21", "r22"]].to_numpy(float).reshape(-1, 2, 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        w = np.moveaxis(normaliser(1 / (1 + np.linalg.det(r)), -np.moveaxis(r, 0, -1), beta, alpha), -1, 0)
    more = _numbers(table, [name for name in ("dx", "l", "k1l", "k2l") if name in table], gaps=True)
    columns = {name: more[name].to_numpy() for name in more}
    columns["kind"] = table["keyword"].to_numpy() if "keyword" in table else ""
    if "dx" in columns:  # MAD-X's is per energy
        if (gamma := _header(headers, "gamma", np.inf)) < 1:
            raise CouplingError(f"the model's GAMMA must be at least 1, not {gamma:g}")
        columns["dx"] = columns["dx"] * np.sqrt(1 - gamma**-2)
    s, tunes = numbers["s"].to_numpy(float), np.array([_header(headers, name, 0.0) for name in ("q1", "q2")])
    phases, length = numbers[["mux", "muy"]].to_numpy(float), _header(headers, "length", s.max(initial=0.0))
    if len(s):  # a header may lack the whole turns
        tunes += np.maximum(np.ceil(np.ptp(phases, axis=0) - tunes - 0.01), 0.0)
    return _closed(table["name"].to_numpy(), s, w, phases, tunes, length, columns, True, None)


def _numbers(table: pd.DataFrame, names: list[str], gaps: bool) -> pd.DataFrame:
    """These columns, with 0 for one that is lacking, and for empty cells if there may be `gaps`."""
    cells = table.reindex(columns=names, fill_value=0.0)
    numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float).mask(cells.isna() & gaps, 0.0)
    wrong = ~np.isfinite(numbers) | (numbers <= 0) & numbers.columns.isin(["betx", "bety"])
    for row, column in np.argwhere(wrong)[:1]:
        raise CouplingError(
            f"the model's {names[column].upper()} at {table['name'].iloc[row]!r} cannot be {cells.iloc[row, column]}"
        )
    return numbers


def _header(headers: dict[str, Any], name: str, otherwise: float) -> float:
    return single(f"the model's {name.upper()}", headers[name]) if name in headers else otherwise


def _closed(
    names: Array,
    s: Array,
    w: Array,
    phases: Array,
    tunes: Array,
    length: float,
    columns: dict[str, Any],
    at_exit: bool,
    line: xt.Line | None,
) -> Model:
    """The added ends take the modes of the first row: where a table starts later, only their phases matter."""
    if not len(s) or not all(np.isfinite(values).all() for values in (s, w, phases)):
        raise CouplingError("the model has no rows, or optics that are not finite")
    if np.diff(s).min(initial=0.0) < -1e-3 * length or s[-1] > length * (1 + 1e-6):
        raise CouplingError("the model's rows must be in the order of the ring, with s from 0 to its length")
    ends = np.array([0, *range(len(s)), 0])
    phases = np.vstack([np.zeros(2), phases, tunes])
    s = np.maximum.accumulate(np.concatenate([[0.0], s, [length]]))
    table = pd.DataFrame(columns, index=range(len(names))).reindex(range(-1, len(names) + 1)).reset_index(drop=True)
    table["kind"] = table["kind"].fillna("").astype(str)
    names = np.array(["", *map(str, names), ""], object)
    return Model(names, s, w[ends] @ rotation(2 * np.pi * phases), phases, table, at_exit, line)

"""Tables to TFS, CSV and JSON files, and back."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xtrack as xt

from ...errors import CouplingError, CouplingWarning, FileError, warn
from ...optics.table import TwissTable
from ..atomic import atomic_output
from ..text import blamed_on, decode, is_unicode, listing, local_path, read_bytes, require_content
from . import from_xtrack, plain_json, spreadsheet, tfs
from .flat import TEXT_TYPES, FlatTable, Typed, flatten, in_written_case, is_storable, restore

FORMATS = {".tfs": tfs, ".csv": spreadsheet, ".json": plain_json}
MAX_TABLE_BYTES = 2**30  # fifty times the LHC's table

_SCALAR_TYPES = {
    bool: "bool",
    int: "int64",
    float: "float64",
    complex: "complex128",
    str: "object",
    type(None): "object",
}


def write_table(table: xt.Table | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write an xtrack table or a DataFrame, with its scalars, in the format of the extension: .tfs, .csv or .json.

    A DataFrame's scalars are its `attrs`. A complex column becomes two, ending in _re and _im. If writing fails, an
    existing file is left as it was.
    """
    if (form := FORMATS.get(Path(path).suffix.lower())) is None:
        raise FileError(f"{path}: a table's extension must be one of {', '.join(FORMATS)}")
    kind, columns, scalars, index = _parts(table)
    typed_columns = {name: _typed_column(name, values) for name, values in columns.items() if values.ndim == 1}
    typed_scalars = {name: typed for name, value in scalars.items() if (typed := _typed_scalar(name, value))}
    if not typed_columns:
        raise CouplingError("the table has no columns")
    left_out = [*(columns.keys() - typed_columns.keys()), *(scalars.keys() - typed_scalars.keys())]
    if left_out:
        message = f"{path}: left out, as neither a plain column nor a scalar: {listing(sorted(map(str, left_out)))}"
        warnings.warn(message, CouplingWarning, stacklevel=2)
    flat_columns, column_types = flatten(typed_columns, form.label_for, form.name_for)
    flat_scalars, scalar_types = flatten(typed_scalars, form.label_for, form.name_for)
    layout = {"xcoupling": form.VERSION, "kind": kind, "rows": len(table), "index": index}
    layout |= {"column_types": column_types, "scalar_types": scalar_types}
    text = form.dumps(FlatTable(flat_columns, {label: value for label, (value,) in flat_scalars.items()}, layout))
    with atomic_output(path) as temporary:
        temporary.write_bytes(text.encode())


def read_optics(path: str | os.PathLike[str], columns: Iterable[str]) -> xt.Table | pd.DataFrame:
    """`read_table`, but of a TFS file that MAD-X wrote, which may have hundreds of columns, only these."""
    text = decode(read_bytes(path := local_path(path), MAX_TABLE_BYTES), path)
    if not re.search(r'^@ +ORIGIN .*"\d[\d.]+ \w+ \d+"', text[:10_000], re.MULTILINE):
        return read_table(path)
    with blamed_on(path, "not a readable table"):
        flat = tfs.loads(text, {name.upper() for name in columns})
        table = _restored(flat, tfs)
    for doubt in _doubts(flat, len(table)):
        warn(f"{path}: {doubt}")
    return table


def is_table_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file holds a table, and no lattice."""
    path = local_path(path)
    if not path.is_file():
        return False
    text = decode(read_bytes(path, MAX_TABLE_BYTES), path)
    if (form := _format_of(text)) is plain_json:
        return '"xcoupling"' in text[:2000] and '"column_types"' in text
    return form is tfs or path.name.lower().endswith((".csv", ".csv.gz"))


def read_table(path: str | os.PathLike[str]) -> xt.Table | pd.DataFrame:
    """Read a table from a TFS, CSV or JSON file, whose format is told from its content.

    Returns
    -------
    xtrack.Table or pandas.DataFrame
        What `write_table` wrote comes back as the same kind of table, with every number to the last bit. What a table's
        own `to_csv`, `to_json` or `to_tfs` wrote comes back as a table. Another program's TFS or CSV gives a DataFrame.

    Raises
    ------
    FileError
        If the file is missing, cut off or damaged.
    """
    path = local_path(path)
    data = read_bytes(path, MAX_TABLE_BYTES)
    text = require_content(decode(data, path), path)
    form, doubts = _format_of(text), list[str]()
    with blamed_on(path, "not a readable table"):
        if (found := from_xtrack.read(text, form)) is not None:
            table = _as_table(*found)
        else:
            flat = form.loads(text)
            if form is spreadsheet and not flat.layout and not path.name.lower().endswith((".csv", ".csv.gz")):
                raise ValueError("neither TFS, JSON nor CSV")
            table = _restored(flat, form)
            doubts += _doubts(flat, len(table))
    if not text.isascii() and not is_unicode(data):
        doubts.append("not in UTF-8: text is read as Windows-1252, and letters of other alphabets will be wrong")
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", CouplingWarning, stacklevel=2)
    return table


def _restored(flat: FlatTable, form: ModuleType) -> xt.Table | pd.DataFrame:
    column_types, scalar_types = (flat.layout.get(key, ()) for key in ("column_types", "scalar_types"))
    flat.columns = in_written_case(flat.columns, column_types, flat.recased)
    single = {label: [value] for label, value in in_written_case(flat.scalars, scalar_types, flat.recased).items()}
    columns = restore(flat.columns, column_types, form.name_for, foreign=not flat.layout)
    typed_scalars = restore(single, scalar_types, form.name_for, foreign=not flat.layout)
    scalars = {name: values.tolist()[0] for name, (_, values) in typed_scalars.items()}
    if (kind := flat.layout.get("kind", "frame")) not in ("frame", "table", "twiss"):
        raise ValueError(f"its kind, {kind!r}, is unknown")
    if kind != "frame":
        return _as_table(kind == "twiss", {name: values for name, (_, values) in columns.items()}, scalars)
    frame = pd.DataFrame({name: pd.Series(values, dtype=dtype) for name, (dtype, values) in columns.items()})
    if index := dict(flat.layout.get("index", ())):
        frame = frame.set_index(list(index)).rename_axis(list(index.values()))
    frame.attrs.update(scalars)
    return frame


def _as_table(coupled: bool, columns: dict[str, np.ndarray], scalars: dict[str, Any]) -> xt.Table:
    if len(lengths := {len(values) for values in columns.values()}) > 1:
        raise ValueError(f"its columns have from {min(lengths)} to {max(lengths)} values")
    if "name" not in columns:
        return xt.Table(scalars | columns, col_names=list(columns), index=None)
    return (TwissTable if coupled else xt.Table)(scalars | columns, col_names=list(columns))


def _doubts(flat: FlatTable, rows: int) -> Iterator[str]:
    """The signs that a file has changed since it was written."""
    if rows != flat.layout.get("rows", rows):
        yield f"cut off or edited: it has {rows} rows, and was written with {flat.layout['rows']}"
    if gone := [name for name, _, label, *_ in flat.layout.get("column_types", ()) if label not in flat.columns]:
        yield f"columns were renamed or deleted, among them {listing(gone)}"
    if flat.recased:
        yield "the letter case of its heading was changed: names, and text among the scalars, are read in lower case"


def _format_of(text: str) -> ModuleType:
    if re.match(r"\s*[{\[]", text):
        return plain_json
    return tfs if re.match(r"(?:\s*#.*\n)*\s*[@*]\s", text) else spreadsheet


def _parts(table: object) -> tuple[str, dict[str, Any], dict[Any, Any], list[list[Any]]]:
    """The kind, the columns, the scalars, and [column, name] for each level of a DataFrame's own index."""
    if isinstance(table, pd.DataFrame):
        if not table.columns.is_unique or not all(isinstance(name, str) for name in table.columns):
            raise CouplingError("the columns need names that are text and differ from each other")
        columns, index = {}, []
        if table.index.names != [None] or not table.index.equals(pd.RangeIndex(len(table))):
            for level, name in enumerate(table.index.names):
                column = name if isinstance(name, str) else "index"
                while column in table.columns or column in columns:
                    column += "_"
                columns[column] = table.index.get_level_values(level)
                index.append([column, name])
        return "frame", columns | dict(table.items()), dict(table.attrs), index
    if not isinstance(table, xt.Table):
        raise CouplingError(f"write_table takes an xtrack table or a DataFrame, not {type(table).__name__}")
    names = sorted(name for name in table.keys(exclude_columns=True) if not name.startswith("_"))  # they come as a set
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # xtrack's twiss keeps old names too
        scalars = {name: table[name] for name in names}
        columns = {name: np.asarray(table[name]) for name in table.cols.names}
    return "twiss" if isinstance(table, TwissTable) else "table", columns, scalars, []


def _typed_column(name: str, values: Any) -> Typed:
    dtype = "object" if values.dtype.kind == "U" else values.dtype.name
    cells = values.tolist()
    if dtype in TEXT_TYPES:
        cells = [None if missing else cell for cell, missing in zip(cells, np.asarray(pd.isna(values)), strict=True)]
        if all(cell is None or isinstance(cell, str) for cell in cells):
            return dtype, [cell if cell is None else str(cell) for cell in cells]
    elif is_storable(dtype):
        return dtype, cells
    raise CouplingError(f"the column {name!r} of type {dtype} cannot be written: make it numbers, flags or text")


def _typed_scalar(name: object, value: Any) -> Typed | None:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        value = str(value)
    return (_SCALAR_TYPES[type(value)], [value]) if isinstance(name, str) and type(value) in _SCALAR_TYPES else None

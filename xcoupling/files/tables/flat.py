"""A table reduced to what every format can hold: labelled real numbers, flags and text, and a note to undo that."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

FORMAT_VERSION = 1  # every later release must read all earlier versions: tests/data has a file of each

TEXT_TYPES = ("object", "str", "string", "category")
_NUMERIC_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
_FLAGS = {"true": True, "false": False, "1": True, "0": False}

Typed = tuple[str, list[Any]]  # a type's name, and the values


@dataclass
class FlatTable:
    """`columns` and `scalars` are by label. A cell that was read may still be the text of a number or a flag.

    `layout` is empty for another program's file. Otherwise it has "xcoupling" (the format version), "kind", "rows",
    "index", and under "column_types" and "scalar_types" a [name, type, label...] for all but the plain floats.
    """

    columns: dict[str, list[Any]]
    scalars: dict[str, Any]
    layout: dict[str, Any]


def is_storable(dtype: str) -> bool:
    return dtype in TEXT_TYPES or bool(_NUMERIC_TYPE.fullmatch(dtype))


def check_version(layout: Mapping[str, Any]) -> None:
    if layout["xcoupling"] != FORMAT_VERSION:
        raise ValueError(f"format version {layout['xcoupling']} needs a newer xcoupling")


def flatten(
    fields: Mapping[str, Typed], label_for: Callable[[str], str], name_for: Callable[[str], str]
) -> tuple[dict[str, list[Any]], list[list[str]]]:
    """The values by unique label, with complex ones split, and the entries that say how to get the fields back."""
    flat: dict[str, list[Any]] = {}
    entries = []
    for name, (dtype, values) in fields.items():
        parts = {name: values}
        if dtype.startswith("complex"):
            parts = {f"{name}_re": [z.real for z in values], f"{name}_im": [z.imag for z in values]}
        labels = []
        for part, numbers in parts.items():
            label = label_for(part)
            while label in flat:
                label += "_"
            flat[label] = numbers
            labels.append(label)
        if dtype != "float64" or name_for(labels[0]) != name:
            entries.append([name, dtype, *labels])
    return flat, entries


def restore(
    flat: Mapping[str, list[Any]], entries: Iterable[list[str]], name_for: Callable[[str], str], foreign: bool
) -> dict[str, tuple[str, np.ndarray]]:
    """The inverse of `flatten`, in the order of the file. Columns may have been moved, added or deleted."""
    by_label = {label: (name, dtype, labels) for name, dtype, *labels in entries for label in labels}
    fields = {}
    for label, cells in flat.items():
        name, dtype, labels = by_label.get(label) or (name_for(label), _guess_type(label, cells, foreign), [label])
        if not is_storable(dtype):
            raise ValueError(f"{label} has the unknown type {dtype}")
        if lacking := [part for part in labels if part not in flat]:
            raise ValueError(f"{lacking[0]}, a part of the complex {name}, is missing")
        if label == labels[0]:
            values = np.empty(len(cells), dtype=object if dtype in TEXT_TYPES else dtype)
            if dtype.startswith("complex"):
                values.real, values.imag = (_converted(part, flat[part], _to_float) for part in labels)
            else:
                values[:] = _converted(label, cells, _converter(dtype))
            fields[name] = dtype, values
    return fields


def escaped(text: str, forbidden: str = "") -> str:
    """`text` with control characters, outer blanks and `forbidden` as %XX, which `urllib.parse.unquote` undoes."""
    pattern = rf"[\x00-\x1f\x7f\ufeff{forbidden}]|%(?=[0-9a-fA-F]{{2}})|^\s|\s\Z"
    return re.sub(pattern, lambda match: quote(match[0], safe=""), text)


def json_cell(cell: Any) -> Any:
    """Strict JSON has no word for what is not finite."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else repr(cell)
    return cell


def _guess_type(label: str, cells: list[Any], foreign: bool) -> str:
    """Floats are not listed in the layout, and nor are columns that someone else wrote."""
    numbers = sum(_is_float(cell) and cell is not None for cell in cells)
    if label.lower() == "name" and foreign:
        return "object"
    # One of our float columns with a damaged cell must fail, not turn into text.
    return "float64" if all(map(_is_float, cells)) or (numbers and not foreign) else "object"


def _is_float(cell: Any) -> bool:
    try:
        _to_float(cell)
    except ValueError:
        return False
    return True


def _converter(dtype: str) -> Callable[[Any], Any]:
    if dtype in TEXT_TYPES:
        return lambda cell: None if cell is None else str(cell)
    if dtype == "bool":
        return lambda cell: _FLAGS[str(cell).lower()]
    return _to_int if "int" in dtype else _to_float


def _converted(label: str, cells: list[Any], convert: Callable[[Any], Any]) -> list[Any]:
    values = []
    for row, cell in enumerate(cells, start=1):
        try:
            values.append(convert(cell))
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{cell!r} in row {row} is not a valid value of {label}") from None
    return values


def _to_float(cell: Any) -> float:
    if isinstance(cell, str):
        return float(cell.replace("\u2212", "-").replace("_", "?"))  # Python alone reads 1_0 as ten
    return math.nan if cell is None else float(cell)


def _to_int(cell: Any) -> int:
    return int(re.sub(r"\.0*$", "", str(cell)))

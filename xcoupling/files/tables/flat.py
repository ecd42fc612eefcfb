"""A table reduced to what every format can hold: labelled real numbers, flags and text, and a note to undo that."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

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
    recased: bool = (
        False  # whether the letter case of the layout itself was changed, so that its names have lost theirs
    )


def is_storable(dtype: str) -> bool:
    return dtype in TEXT_TYPES or bool(_NUMERIC_TYPE.fullmatch(dtype))


def check_version(layout: Mapping[str, Any], newest: int) -> None:
    """Every release must read all earlier versions: tests/data has a file of each."""
    if (version := _to_int(layout["xcoupling"])) not in range(1, newest + 1):
        raise ValueError(
            f"format version {version} " + ("needs a newer xcoupling" if version > 0 else "does not exist")
        )


def parsed_note(text: str) -> tuple[dict[str, Any], bool]:
    """The JSON in a file's heading, and whether its letter case was changed, as a spreadsheet can do to a whole row."""
    recased = not re.search(r'"kind"\s*:', text)
    try:
        return json.loads(text.lower() if recased else text), recased
    except json.JSONDecodeError:
        raise ValueError("the note of its types and scalars, in its heading, is damaged") from None


def in_written_case(cells: dict[str, Any], entries: Iterable[list[str]], recased: bool) -> dict[str, Any]:
    """`cells` under the labels of the layout's `entries`, if only their case differs. The rest is then lower case."""
    written = [label for _, _, *labels in entries for label in labels]
    by_lower = {label.lower(): label for label in written}
    if not recased and not any(label not in cells and label.lower() in map(str.lower, cells) for label in written):
        return cells
    renamed = {by_lower.get(label.lower(), label.lower()): values for label, values in cells.items()}
    if len(renamed) != len(cells):
        raise ValueError("the letter case of its headings was changed, and some differed in nothing else")
    return renamed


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
        name, dtype, labels = by_label.get(label) or (name_for(label), guess_type(label, cells, foreign), [label])
        if not is_storable(dtype):
            raise ValueError(f"{label} has the unknown type {dtype}")
        if lacking := [part for part in labels if part not in flat]:
            raise ValueError(f"{lacking[0]}, a part of the complex {name}, is missing")
        if label == labels[0]:
            if dtype.startswith("complex"):
                values = np.empty(len(cells), dtype)
                values.real, values.imag = (_converted(part, flat[part], _to_float) for part in labels)
            else:
                values = as_array(label, cells, dtype)
            fields[name] = dtype, values
    return fields


def as_array(label: str, cells: list[Any], dtype: str) -> np.ndarray:
    """The cells, which may be text, as values of a storable type. A ValueError names the first that is none."""
    values = np.empty(len(cells), dtype=object if dtype in TEXT_TYPES else dtype)
    values[:] = _converted(label, cells, _converter(dtype))
    return values


def escaped(text: str, forbidden: str = "") -> str:
    """`text` with control characters, outer blanks and `forbidden` as %XX, which `urllib.parse.unquote` undoes."""
    pattern = rf"[\x00-\x1f\x7f\ufeff{forbidden}]|%(?=[0-9a-fA-F]{{2}})|^\s|\s\Z"
    return re.sub(pattern, lambda match: quote(match[0], safe=""), text)


def json_cell(cell: Any) -> Any:
    """Strict JSON has no word for what is not finite."""
    if isinstance(cell, float) and not math.isfinite(cell):
        return None if math.isnan(cell) else repr(cell)
    return cell


def guess_type(label: str, cells: list[Any], foreign: bool) -> str:
    """Floats are not listed in the layout, and nor are columns that someone else wrote."""
    if label.lower() == "name" and foreign:
        return "object"
    if _plain_floats(cells) is not None or all(map(_is_float, cells)):
        return "float64"
    # One of our float columns with a damaged cell must fail, not turn into text.
    return "float64" if not foreign and any(_is_float(cell) and cell is not None for cell in cells) else "object"


def _plain_floats(cells: list[Any]) -> list[float] | None:
    """Many times faster than `_to_float` on each, for a column of text that needs none of its care."""
    try:
        return None if "_" in "".join(cells) else list(map(float, cells))
    except (ValueError, TypeError):
        return None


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
    if dtype.startswith("complex"):
        return lambda cell: complex(re.sub(r"[iI]$", "j", str(cell)))
    return _to_int if "int" in dtype else _to_float


def _converted(label: str, cells: list[Any], convert: Callable[[Any], Any]) -> list[Any]:
    if convert is _to_float and (plain := _plain_floats(cells)) is not None:
        return plain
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
    """Also as a program writes it that holds it as a float."""
    if re.fullmatch(r"[-+]?\d+", text := str(cell)):
        return int(text)
    if not (number := _to_float(cell)).is_integer():
        raise ValueError(f"{cell!r} is no whole number")
    return int(number)

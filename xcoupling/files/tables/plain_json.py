"""Strict JSON, with a list for each column. NaN is null, and the infinities are "inf" and "-inf"."""

from __future__ import annotations

import json

from .flat import FlatTable, check_version, json_cell

VERSION = 1


def label_for(name: str) -> str:
    return name


def name_for(label: str) -> str:
    return label


def dumps(table: FlatTable) -> str:
    head = table.layout | {"scalars": {label: json_cell(value) for label, value in table.scalars.items()}}
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}," for key, value in head.items()]
    columns = [
        f"  {json.dumps(label)}: {json.dumps([json_cell(cell) for cell in cells], allow_nan=False)}"
        for label, cells in table.columns.items()
    ]
    return "\n".join(["{", *lines, ' "columns": {', ",\n".join(columns), " }", "}\n"])


def loads(text: str) -> FlatTable:
    try:
        layout = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"the JSON is cut off or damaged at line {error.lineno}") from None
    if not isinstance(layout, dict) or "xcoupling" not in layout:
        raise ValueError("this JSON was written neither by write_table nor by a table's to_json")
    check_version(layout, VERSION)
    columns = layout.pop("columns")
    if any(len(cells) != layout["rows"] for cells in columns.values()):
        raise ValueError(f"every column should have {layout['rows']} values")
    return FlatTable(columns, layout.pop("scalars"), layout)

"""What the `to_csv`, `to_json` and `to_tfs` of an xtrack table write.

xtrack's own readers fail on complex columns in JSON, fill up a CSV row that is cut off, and need tfs-pandas.
"""

from __future__ import annotations

import json
import re
from types import ModuleType
from typing import Any

import numpy as np
import xtrack as xt

from ..text import listing
from . import plain_json, spreadsheet, tfs
from .flat import as_array, guess_type, is_storable

Fields = tuple[dict[str, np.ndarray], dict[str, Any]]  # the columns and the scalars

_TFS_TYPES = {"%d": "int64", "%b": "bool", "%lz": "complex128", "%s": "object"}
_TFS_NOTES = ("__class__", "xtrack_version", "column_serialization", "attrs_serialization")
_TFS_NOTES_OF_SELECTIONS = ("dropped_columns", "dropped_attrs", "column_dtypes")
_COUPLED = {"x_share", "mode_flipped", "delta0"}  # xtrack's twiss has none of these, but a class of the same name


def read(text: str, form: ModuleType) -> tuple[bool, dict[str, np.ndarray], dict[str, Any]] | None:
    """Whether it is a coupled Twiss table, its columns and its scalars; or None if xtrack did not write the text."""
    reader = _from_json if form is plain_json else _from_tfs if form is tfs else _from_csv
    if (fields := reader(text)) is None:
        return None
    columns, scalars = fields
    return bool(_COUPLED & {*columns, *scalars}) and "W_matrix" not in columns, columns, scalars


def _from_json(text: str) -> Fields | None:
    if not re.search(r'"attrs"\s*:\s*\{', text) or re.match(r'\s*\{\s*"xcoupling"', text):
        return None
    try:
        content = xt.json.load(string=text)
    except json.JSONDecodeError:
        return None  # which is reported as for any JSON
    if not isinstance(content, dict) or "xcoupling" in content or "columns" not in content:
        return None
    return {name: _json_column(name, cells) for name, cells in content["columns"].items()}, content["attrs"]


def _json_column(name: str, cells: Any) -> np.ndarray:
    values = np.asarray(cells)
    if values.ndim == 1 and values.dtype.kind in "UO" and any(isinstance(cell, float) for cell in cells):
        return as_array(name, cells, "float64")  # numbers with a damaged cell must fail, not turn into text
    return values.astype(object) if values.dtype.kind == "U" else values


def _from_csv(text: str) -> Fields | None:
    comments = re.match(r"(?:\s*#.*\n)*", text)
    assert comments is not None
    notes = dict(re.findall(r"^#\s*(attrs|meta)=(.*)", comments[0], re.MULTILINE))
    if "meta" not in notes:
        return None
    meta = xt.json.load(string=notes["meta"])
    types = {name: np.dtype(code).name for name, code in meta["column_dtypes"].items()}
    types |= dict.fromkeys(meta.get("column_serialization", ()), "json")
    written = {name.lower(): name for name in types}
    columns = {}
    for label, words in spreadsheet.split(text, comments[0].count("\n"))[0].items():
        name = label if label in types else written.get(label.lower(), label)
        columns[name] = _column(name, words, types.get(name) or guess_type(name, words, foreign=True))
    if lacking := types.keys() - columns.keys():
        raise ValueError(f"its heading lacks {listing(sorted(lacking))}, which its comments list")
    if not text.endswith("\n") and columns[name].dtype.kind not in "bc":  # a flag or a bracket shows that it is whole
        raise ValueError("it may be cut off in its last value, as no line break follows that")
    return columns, xt.json.load(string=notes.get("attrs", "{}"))


def _from_tfs(text: str) -> Fields | None:
    if not re.search(r"^\s*@\s+(XTRACK_VERSION|__CLASS__)\s", text, re.MULTILINE | re.IGNORECASE):
        return None
    sheet = tfs.split(text)
    header = {label.lower(): (code, _unquoted(word)) for label, (code, word) in sheet.header.items()}
    if "xcoupling_format" in header:
        return None
    if not tfs.ends_whole(text):
        raise ValueError("cut off in its last row")
    # What is no plain number or text is stored as JSON, and these two notes keep the case of its name.
    in_columns, in_header = (
        {name.lower(): name for name in json.loads(header.get(f"{part}_serialization", ("", "{}"))[1])}
        for part in ("column", "attrs")
    )

    def field(label: str, code: str, words: list[str], as_json: dict[str, str]) -> tuple[str, np.ndarray]:
        name = as_json.get(label.lower(), label.lower())
        dtype = "json" if label.lower() in as_json else _TFS_TYPES.get(re.sub(r"\d", "", code), "float64")
        return name, _column(name, words, dtype)

    columns = dict(
        field(label, code, list(map(_unquoted, words)), in_columns) for label, (code, words) in sheet.columns.items()
    )
    scalars = {}
    for label, (code, word) in header.items():
        if label in in_header:
            scalars[in_header[label]] = xt.json.load(string=word)
        elif label not in (*_TFS_NOTES, *_TFS_NOTES_OF_SELECTIONS):
            scalars[label] = field(label, code, [word], {})[1].tolist()[0]
    return columns, scalars


def _unquoted(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] == word[-1] == '"' else word


def _column(name: str, cells: list[str], dtype: str) -> np.ndarray:
    if dtype == "json":
        return np.array([xt.json.load(string=cell) if cell else None for cell in cells])
    if name != "name" and "null" in cells and all(cell == "null" or dtype == "object" for cell in cells):
        return np.array([None if cell == "null" else cell for cell in cells], object)
    return as_array(name, cells, dtype if is_storable(dtype) else "object")

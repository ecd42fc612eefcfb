"""A one-turn matrix that another code wrote as text, CSV or .npy."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import FileError
from .text import blamed_on, decode, local_path, one_line, read_bytes, require_content

MAX_MATRIX_BYTES = 2**20  # a thousand times a 6x6 matrix in full precision
SHAPES = ((4, 4), (6, 6))

_NPY_MARK = b"\x93NUMPY"
_SHEET_ERROR = r"#(?:REF!|VALUE!|DIV/0!|NUM!|NULL!|NAME\?|N/A)"  # a spreadsheet's failed cell, and no comment
_COMMENT = re.compile(rf"({_SHEET_ERROR})|(?:#|!|//|(?<!\d)%).*")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan|inf)", re.IGNORECASE)
_PLANE = {"x": 0, "px": 1, "xp": 1, "x'": 1, "y": 2, "py": 3, "yp": 3, "y'": 3}


def read_matrix(path: str | os.PathLike[str]) -> np.ndarray:
    """The 4x4 or 6x6 matrix in a file, one row a line. Whether it is symplectic is not checked here."""
    path = local_path(path)
    data = read_bytes(path, MAX_MATRIX_BYTES)
    if data.startswith(_NPY_MARK):
        with blamed_on(path, "not a readable .npy file of numbers"):
            matrix = np.load(io.BytesIO(data), allow_pickle=False)
        if matrix.dtype.kind not in "iuf" or matrix.shape not in SHAPES:
            raise FileError(f"{path}: holds {matrix.dtype} of shape {matrix.shape}, not a real 4x4 or 6x6 matrix")
    else:
        matrix = _parse(require_content(decode(data, path), path), path)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0] + 1
        raise FileError(f"{path}: the entry in row {row}, column {column} is not a finite number")
    return matrix.astype(float)


def is_matrix_file(path: str | os.PathLike[str]) -> bool:
    """Whether the file is meant as a matrix, even a faulty one, and not as a lattice. Never raises."""
    try:
        data = read_bytes(path := local_path(path), MAX_MATRIX_BYTES)
        if data.startswith(_NPY_MARK):
            return True
        text = _cleaned(decode(data, path))
    except FileError:
        return False
    if text.count("=") > 1 or re.search(r"""["']\s*:""", text):  # MAD-X, JSON or pyAT
        return False
    words = re.findall(r"""[^\s,;|"\[\]{}()]+""", text)
    return 2 * sum(map(_is_number, words)) > len(words)


def _cleaned(text: str) -> str:
    return _COMMENT.sub(r"\1", text).replace("\u2212", "-").replace("*^", "e")


def _parse(text: str, path: Path) -> np.ndarray:
    """The one matrix that the text can mean, whichever separators and decimal mark it has."""
    if match := re.search(r"(?<!\w)(\(\s*\d*[.,]?\d[-+\de]*\s*\))", _cleaned(text), re.IGNORECASE):
        raise FileError(f"{path}: {match[1]} could be a negative number; write it without brackets")
    readings = list(_readings(_cleaned(text)))
    found = [(matrix, rows) for rows in readings if (matrix := _matrix(rows)) is not None]
    if not found:
        for row, column, word in _bad_cells(_cleaned(text), readings):
            what = f"{one_line(word, 40)!r}, which is not a number" if word else "empty"
            raise FileError(f"{path}: the entry in row {row}, column {column} is {what}")
        sizes = max(([n for row in rows if (n := sum(map(_is_number, row)))] for rows in readings[:2]), key=len)
        seen = f"{len(sizes)} lines with {'/'.join(map(str, sorted(set(sizes))))} numbers" if sizes else "no numbers"
        if sizes and all((len(sizes), size) in SHAPES for size in sizes):
            seen += ", but with text between or after them, or a label of several words"
        raise FileError(f"{path}: not a 4x4 or 6x6 matrix with one row a line and one decimal mark: found {seen}")
    matrix, rows = found[0]
    if not all(np.array_equal(matrix, other, equal_nan=True) for other, _ in found):
        raise FileError(f"{path}: the commas could be separators or decimal marks; write decimal points")
    for labels in [*rows, [row[0] for row in rows]]:
        order = [_PLANE[label.lower()] for label in labels if label.lower() in _PLANE]
        if sorted(order) == [0, 1, 2, 3] != order:
            raise FileError(f"{path}: the coordinates must be in the order x, px, y, py")
    return matrix


def _bad_cells(text: str, readings: list[list[list[str]]]) -> Iterator[tuple[int, int, str]]:
    """Row, column and word of what is no number, in text that otherwise has the shape of a matrix."""
    lines = text.split("\n")
    with_gaps = [[[cell.strip(' "') for cell in line.split(mark)] for line in lines] for mark in ",;\t"]
    candidates = []
    for rows in (*readings, *with_gaps):
        rows = [row for row in rows if len(row) > 2 and 2 * sum(map(_is_numeral, row)) >= len(row) - 1]
        if not any(_is_numeral(row[0]) for row in rows):  # labels
            rows = [row[1:] for row in rows]
        if all((len(rows), len(row)) in SHAPES for row in rows):
            cells = [(i, j, word) for i, row in enumerate(rows, 1) for j, word in enumerate(row, 1)]
            candidates.append([cell for cell in cells if not _is_numeral(cell[2])])
    yield from min(filter(None, candidates), key=len, default=[])


def _is_numeral(word: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return _is_number(word.replace(",", "."))


def _readings(text: str) -> Iterator[list[list[str]]]:
    """The text as rows of words, under each convention."""

    def words(lines: list[str], separators: str) -> list[list[str]]:
        return [row for line in lines if (row := re.findall(rf"""[^\s|"\[\]{{}}(){separators}]+""", line))]

    lines = text.split("\n")
    yield words(lines, ",;")
    if not re.search(r"\d\.\d", text):  # decimal commas, between blanks or semicolons, or in quotes
        yield words([line.replace(",", ".") for line in lines], ";")
        if '"' in text:
            cells = csv.reader(line[: csv.field_size_limit()] for line in lines)
            yield words([" ".join(row).replace(",", ".") for row in cells], "")
    if match := re.search(r"[\[{].*[\]}]", text, re.DOTALL):  # as Python, Matlab or Mathematica print it
        yield words(re.split(r"[\]};]", match[0]), ",")


def _matrix(rows: list[list[str]]) -> np.ndarray | None:
    """The matrix in the rows, which may have labels, and lines of text above and below."""
    unlabelled = [row if _is_number(row[0]) else row[1:] for row in rows]
    numeric = [i for i, row in enumerate(unlabelled) if len(row) > 2 and all(map(_is_number, row))]
    if not numeric or numeric[-1] - numeric[0] != len(numeric) - 1:
        return None
    numbers = [[float(word.lower().replace("d", "e")) for word in unlabelled[i]] for i in numeric]
    for first in (0, 1):  # rows and columns that are numbered, as by pandas
        counting = list(range(first, first + len(numbers[0])))
        if numbers[0] == counting and len(numbers) == len(counting) + 1:
            numbers = numbers[1:]
        counting = list(range(first, first + len(numbers)))
        if [row[0] for row in numbers] == counting and len(numbers[0]) == len(counting) + 1:
            numbers = [row[1:] for row in numbers]
    return np.array(numbers) if all((len(numbers), len(row)) in SHAPES for row in numbers) else None


def _is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))

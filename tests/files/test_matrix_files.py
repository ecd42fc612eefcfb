"""A matrix reads the same however another code wrote it."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import xcoupling as xcp
from support.madx_samples import RING, written
from xcoupling.files import is_matrix_file, read_matrix

MATRIX = (np.arange(16).reshape(4, 4) - 5) / 8
LABELS = ["x", "px", "y", "py"]


def lines(separator=" ", number="{}", matrix=MATRIX):
    return "\n".join(separator.join(map(number.format, row)) for row in matrix) + "\n"


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


SPELLINGS = {
    "blanks": lines(),
    "commas": lines(","),
    "Fortran": lines("  ", "{:.6E}").replace("E", "D"),
    "decimal commas": lines(";").replace(".", ","),
    "quoted decimal commas": lines(",", '"{}"').replace(".", ","),
    "comments and a title": "# 1 2 3 4\nOne-turn matrix at s = 0\n\n" + lines("\t") + "! end\n",
    "labels": pd.DataFrame(MATRIX, LABELS, LABELS).to_csv(),
    "numbered": pd.DataFrame(MATRIX).to_csv(),
    "numpy": repr(MATRIX),
    "JSON": json.dumps(MATRIX.tolist(), indent=1),
    "Matlab": "M = [" + lines().strip().replace("\n", "; ") + "];",
    "UTF-16": lines().encode("utf-16"),
    "npy": npy(MATRIX),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_matrix_is_read_exactly(tmp_path, content):
    path = written(tmp_path, content, "matrix")
    assert is_matrix_file(path)
    np.testing.assert_array_equal(read_matrix(path), MATRIX)


def test_a_matrix_may_be_six_by_six(tmp_path):
    np.testing.assert_array_equal(read_matrix(written(tmp_path, lines(matrix=np.eye(6)))), np.eye(6))


FAULTS = {
    "3 lines with 4 numbers": lines(matrix=MATRIX[:3]),
    "4 lines with 3/4 numbers": lines().rsplit(" ", 1)[0],
    "1 lines with 16 numbers": lines(matrix=MATRIX.reshape(1, 16)),
    "row 2, column 2 is not a finite": lines().replace("0.0", "NaN"),
    "row 1, column 1 is '-O.625', which is not": lines().replace("-0.625", "-O.625"),
    "row 3, column 2 is '#REF!', which is not": lines(";").replace(".", ",").replace(";0,5;", ";#REF!;"),
    "row 4, column 4 is '1.25m', which is not": pd.DataFrame(MATRIX, LABELS, LABELS).to_csv().replace("1.25", "1.25m"),
    "row 2, column 2 is empty": lines(",").replace(",0.0,", ",,"),
    "order x, px, y, py": "x y px py\n" + lines(),
    "could be a negative": lines(",").replace("-0.5", "(0.5)"),
    "complex128": npy(MATRIX * 1j),
    "not a readable .npy": npy(MATRIX.astype(object)),
}


@pytest.mark.parametrize(("cause", "content"), FAULTS.items(), ids=FAULTS)
def test_a_faulty_matrix_is_known_for_one_and_refused(tmp_path, cause, content):
    assert is_matrix_file(path := written(tmp_path, content, "matrix"))
    with pytest.raises(xcp.FileError, match=f"matrix: .*{cause}"):
        read_matrix(path)


def test_a_lattice_is_not_taken_for_a_matrix(tmp_path):
    xcp.load("fodo").to_json(tmp_path / "line.json")
    others = [written(tmp_path, RING), written(tmp_path, "k = 1;", "k"), tmp_path / "line.json", tmp_path, "fodo"]
    assert not any(map(is_matrix_file, others))

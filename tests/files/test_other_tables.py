"""Tables that xtrack's own writers wrote, or whose headings were changed, read back whole."""

import numpy as np
import pandas as pd
import pytest
import xtrack as xt

import xcoupling as xcp

every_form = pytest.mark.parametrize("form", ["csv", "json", "tfs"])


@pytest.fixture(scope="module")
def line():
    return xcp.load("fodo", knobs={"ksq": 0.01})


@pytest.fixture(scope="module")
def table(line):
    return xcp.twiss(line).rows[:6]


def scalars(table):
    return {name: table[name] for name in table.keys(exclude_columns=True)}


def assert_whole(found, table, rel=0.0):
    assert type(found) is xcp.TwissTable and found.cols.names == table.cols.names
    pd.testing.assert_frame_equal(found.to_pandas(), table.to_pandas(), check_exact=not rel, rtol=rel, atol=0)
    assert scalars(found) == pytest.approx(scalars(table), rel=rel, abs=0) and found.periodic is True


@every_form
def test_what_the_tables_own_writers_write_reads_back_whole(tmp_path, table, form):
    getattr(table, f"to_{form}")(str(path := tmp_path / "any name"))
    assert_whole(xcp.read_table(path), table, rel=1e-7 if form == "tfs" else 0)


@every_form
def test_a_selection_of_columns_reads_back_without_xtracks_notes(tmp_path, table, form):
    getattr(table, f"to_{form}")(str(path := tmp_path / "t"), exclude=["betx", "qy"])
    found = xcp.read_table(path)
    assert set(table.keys()) - set(found.keys()) == {"betx", "qy"} and set(found.keys()) < set(table.keys())


@every_form
def test_xtracks_twiss_reads_back_as_a_plain_table_with_its_matrices(tmp_path, line, form):
    theirs = line.twiss4d(chrom=False).rows[:3]
    getattr(theirs, f"to_{form}")(str(path := tmp_path / "t"))
    found = xcp.read_table(path)
    assert type(found) is xt.Table and found.qx == pytest.approx(theirs.qx, rel=1e-15)
    np.testing.assert_array_equal(found["W_matrix"], theirs.W_matrix)
    np.testing.assert_array_equal(found["R_matrix"], theirs.R_matrix)


@every_form
def test_an_export_that_is_cut_off_or_has_a_damaged_number_is_refused(tmp_path, table, form):
    getattr(table.cols["name betx s"], f"to_{form}")(str(path := tmp_path / "t"))
    text, first = path.read_text(), f"{table.betx[0]:.9f}"[:6]
    damaged = text.replace(first, "l" + first[1:], 1) if form != "json" else text.replace(str(table.betx[0]), '"x"', 1)
    for content, cause in [(text[:-3], "cut off"), (damaged, "row 1 is not a valid value of betx")]:
        path.write_text(content)
        with pytest.raises(xcp.FileError, match=cause):
            xcp.read_table(path)


@pytest.mark.parametrize(
    "resaved",
    [
        lambda rows: [row.replace(",", ";").replace(".", ",") for row in rows],
        lambda rows: [row.replace(",", ", ") + "," for row in [*rows, "  "]],
        lambda rows: [rows[0].upper() + ",Remarks", *(f"{row},checked" for row in rows[1:])],
    ],
)
def test_the_tables_own_csv_survives_an_editor(tmp_path, table, resaved):
    table.cols["name betx mode_flipped"].rows[:1].to_csv(str(path := tmp_path / "t"))
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines[:3], *resaved(lines[3:]), ""]))
    found = xcp.read_table(path)
    assert (found.qx, found.betx.tolist(), found.mode_flipped.tolist()) == (table.qx, [table.betx[0]], [False])


@pytest.mark.parametrize("case", [str.upper, str.title, str.lower])
@pytest.mark.parametrize("form", ["csv", "tfs"])
@pytest.mark.parametrize("with_note", [False, True])
@pytest.mark.filterwarnings("ignore:.*letter case of its heading")
def test_headings_in_another_letter_case_keep_the_types_and_the_scalars(tmp_path, table, form, case, with_note):
    xcp.write_table(table, path := tmp_path / f"t.{form}")
    text = path.read_text()
    if form == "csv":
        start, end = 0, text.index("\n" if with_note else '"')
    else:
        start, end = 0 if with_note else text.index("\n@ BETA0"), text.index("\n$")
    path.write_text(text[:start] + case(text[start:end]) + text[end:])
    assert_whole(xcp.read_table(path), table)


def test_names_that_lost_their_case_are_warned_of(tmp_path):
    (frame := pd.DataFrame({"Kq": [0.5]})).attrs["Note"] = "Text"
    xcp.write_table(frame, path := tmp_path / "t.csv")
    path.write_text(path.read_text().upper())
    with pytest.warns(xcp.CouplingWarning, match="read in lower case"):
        found = xcp.read_table(path)
    assert found.to_dict("list") == {"kq": [0.5]} and found.attrs == {"note": "text"}


@pytest.mark.parametrize("suffix", ["tfs", "csv"])
def test_a_lines_own_table_keeps_its_empty_cells(tmp_path, suffix):
    table, path = xcp.load("fodo").get_table(attr=True), str(tmp_path / f"line.{suffix}")
    getattr(table, f"to_{suffix}")(path)
    read = xcp.read_table(path)
    assert list(read["parent_name"]) == list(table.parent_name)
    assert list(read["k1l"]) == pytest.approx(list(table.k1l))

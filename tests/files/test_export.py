"""Tables read back to the last bit, and other programs read them too."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tfs
import xtrack as xt

import xcoupling as xcp
from support.peers import madx_session
from xcoupling.files.atomic import atomic_output
from xcoupling.optics.table import TwissTable
from xcoupling.optics.twiss import twiss

pytestmark = pytest.mark.filterwarnings("ignore:The convert_")  # from tfs-pandas

DATA = Path(__file__).parents[1] / "data"
every_format = pytest.mark.parametrize("suffix", [".tfs", ".csv", ".json"])

RISKY_NAMES = ["=a", "-b", "+c", "@d", "1e5", "0012", "mar.1", "DEC2", "nan", "NA", "true", "'q"]
ODD_NAMES = ["", "nil", " a b ", 'say "x", y;', "two\nlines", "50%25", "back\\", "möbius", "#1"]
SCALARS = {"qx": 0.1 + 0.2, "c": 1e-3 - 2j / 3, "stable": True, "turns": 7, "note": 'it\'s "1.5"', "gap": np.inf}


def sample(kind=TwissTable, names=(*RISKY_NAMES, *ODD_NAMES)):
    count = np.arange(len(names))
    columns = {
        "name": np.array(names, dtype=object),
        "s": count * 1.0,
        "betx1": (count + 1) / 7 * 10.0 ** (count * 20 - 200),
        "f1001": (count - 3) / 3 + 1j / (count + 3),
        "mode_flipped": count % 2 == 0,
        "turn": count + 2**60,
    }
    return kind(columns | SCALARS, col_names=list(columns))


def frame():
    table = pd.DataFrame(
        {
            "cmrs.b1": [-0.0, 5e-324, np.nan],
            "Kq": [np.inf, -np.inf, 1 / 3],
            "kq": np.array([0.1, 0.2, 0.3], dtype="float32"),
            "kind": ["sum resonance", None, "12"],
            "z": [complex(np.inf, 1), 0j, -1j],
            "z_re": np.array([1, 2, 3], dtype="uint8"),
            "growth [1/turn]": [False, True, True],
        }
    )
    table.attrs = SCALARS | {"Nothing": None}
    return table


def assert_same(found, expected):
    assert type(found) is type(expected) and found.cols.names == expected.cols.names
    for name in expected.cols.names:
        assert found[name].dtype == expected[name].dtype and found[name].tolist() == expected[name].tolist()
    assert {name: (type(found[name]), found[name]) for name in SCALARS} == {k: (type(v), v) for k, v in SCALARS.items()}


@every_format
@pytest.mark.parametrize("table", [sample(), sample(xt.Table), sample(names=[])], ids=["twiss", "plain", "empty"])
def test_a_table_reads_back_whole(tmp_path, suffix, table):
    xcp.write_table(table, path := tmp_path / f"t{suffix}")
    assert_same(xcp.read_table(path), table)


@every_format
@pytest.mark.parametrize("index", [None, "Kq", ["z_re", "growth [1/turn]"]])
def test_a_data_frame_reads_back_whole(tmp_path, suffix, index):
    table = frame().set_index(index) if index else frame()
    xcp.write_table(table, path := tmp_path / f"t{suffix}")
    found = xcp.read_table(path)
    pd.testing.assert_frame_equal(found, table, check_exact=True)
    assert found.attrs == table.attrs and np.signbit(found["cmrs.b1"].iloc[0])


@every_format
def test_files_of_format_version_1_still_open(suffix):
    assert_same(xcp.read_table(DATA / f"twiss_v1{suffix}"), sample())
    pd.testing.assert_frame_equal(xcp.read_table(DATA / f"frame_v1{suffix}"), frame(), check_exact=True)


@pytest.mark.parametrize(("name", "table"), [("twiss", sample()), ("frame", frame())])
def test_tfs_of_format_version_2_is_written_byte_for_byte_and_opens(tmp_path, name, table):
    xcp.write_table(table, tmp_path / "t.tfs")
    assert (tmp_path / "t.tfs").read_text("utf-8") == (DATA / f"{name}_v2.tfs").read_text("utf-8")
    found = xcp.read_table(DATA / f"{name}_v2.tfs")
    if name == "twiss":
        assert_same(found, table)
        assert set(found.keys()) == set(table.keys())
    else:
        pd.testing.assert_frame_equal(found, table, check_exact=True)
        assert found.attrs == table.attrs


def test_madx_reads_every_number_whatever_the_names_are():
    table = sample()
    with madx_session() as madx:
        for name in ("twiss", "frame"):
            madx.command.readtable(file=str(DATA / f"{name}_v2.tfs"), table=f"my_{name}")
        theirs = madx.table.my_twiss
        assert list(theirs.betx1) == list(table.betx1) and list(theirs.mode_flipped) == list(table.mode_flipped)
        assert list(theirs.f1001_re + 1j * theirs.f1001_im) == list(table.f1001)
        assert list(theirs.turn) == list(table.turn.astype(float))
        assert theirs.summary.qx == table.qx
        assert list(madx.table.my_frame["z_re_"]) == [1, 2, 3]


@pytest.mark.parametrize("name", ["twiss", "frame"])
def test_tfs_pandas_finds_the_files_fit_for_madx(name, caplog):
    tfs.read(DATA / f"{name}_v2.tfs", validate="madx")
    assert "MAD-X" not in caplog.text


def test_a_scalar_named_type_is_the_type_of_the_tfs_table(tmp_path):
    table = pd.DataFrame({"s": [0.0]})
    table.attrs["type"] = "SURVEY"
    xcp.write_table(table, tmp_path / "t.tfs")
    assert tfs.read(tmp_path / "t.tfs").headers["TYPE"] == "SURVEY"
    assert xcp.read_table(tmp_path / "t.tfs").attrs == table.attrs


def test_tfs_pandas_reads_odd_names_and_labels():
    assert len(tfs.read(DATA / "twiss_v1.tfs")) == len(sample()) and tfs.read(DATA / "frame_v1.tfs").shape == (3, 8)


def test_tfs_pandas_reads_the_scalars_and_the_split_columns(tmp_path):
    xcp.write_table(table := sample(names=[*RISKY_NAMES[:8], "a b"]), tmp_path / "t.tfs")
    theirs = tfs.read(tmp_path / "t.tfs")
    assert [theirs.headers[key] for key in ("QX", "C_IM", "STABLE", "TURNS")] == [0.1 + 0.2, -2 / 3, True, 7]
    assert list(theirs.NAME) == [*(name.replace("@", "%40") for name in RISKY_NAMES[:8]), "a%20b"]
    assert list(theirs.MODE_FLIPPED) == list(table.mode_flipped)
    np.testing.assert_allclose(theirs.F1001_RE + 1j * theirs.F1001_IM, table.f1001, rtol=1e-15)
    tfs.write(tmp_path / "again.tfs", theirs)
    np.testing.assert_allclose(xcp.read_table(tmp_path / "again.tfs").f1001, table.f1001, rtol=1e-10)


def test_json_is_strict(tmp_path):
    xcp.write_table(frame(), tmp_path / "t.json")
    content = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    assert content["columns"]["Kq"] == ["inf", "-inf", 1 / 3] and content["scalars"]["turns"] == 7


@pytest.mark.filterwarnings("ignore:The .float_precision")
def test_plain_pandas_reads_csv_with_names_as_text_and_can_save_it_again(tmp_path):
    xcp.write_table(table := sample(names=[*RISKY_NAMES, "qf.1", "marker1a"]), path := tmp_path / "t.csv")
    theirs = pd.read_csv(path, float_precision="round_trip")
    assert list(theirs.name) == [f"'{name}" for name in RISKY_NAMES] + ["qf.1", "marker1a"]
    assert list(theirs.betx1) == list(table.betx1) and theirs.mode_flipped.dtype == bool
    theirs.to_csv(path, index=False)
    assert_same(xcp.read_table(path), table)


def test_csv_survives_a_european_spreadsheet(tmp_path):
    xcp.write_table(table := sample(), path := tmp_path / "t.csv")
    heading, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    with path.open("w", encoding="cp1252", newline="") as file:
        cells = [[row[0], *(c.removesuffix(".0").replace(".", ",").upper() for c in row[1:])] for row in rows]
        csv.writer(file, delimiter=";").writerows([["My ring"], [], heading, *cells, [""] * len(heading)])
    with pytest.warns(xcp.CouplingWarning, match="not in UTF-8"):
        assert_same(xcp.read_table(path), table)


def test_csv_that_lost_rows_or_has_a_damaged_number_says_so(tmp_path):
    xcp.write_table(sample(names=["a", "b", "c"]), path := tmp_path / "t.csv")
    text = path.read_text()
    path.write_text(text[: text.index("\nc,") + 1])
    with pytest.warns(xcp.CouplingWarning, match="2 rows, and was written with 3"):
        xcp.read_table(path)
    path.write_text(text.replace("b,1.0", "b,#NAME?"))
    with pytest.raises(xcp.FileError, match="row 2 is not a valid value of s"):
        xcp.read_table(path)


@every_format
def test_a_file_that_is_cut_off_or_too_new_is_refused(tmp_path, suffix):
    text = (DATA / f"twiss_v1{suffix}").read_text("utf-8")
    newer = text.replace("FORMAT %d 1", "FORMAT %d 3").replace('": 1,', '": 2,', 1)
    for content, cause in [(text[:-9], "cut off"), (newer, "needs a newer xcoupling")]:
        (path := tmp_path / f"t{suffix}").write_text(content, "utf-8")
        with pytest.raises(xcp.FileError, match=cause):
            xcp.read_table(path)


def test_another_programs_tfs_gives_a_data_frame(tmp_path):
    tfs.write(tmp_path / "t.tfs", pd.DataFrame({"NAME": ["1", "2"], "BETX": [1.5, 2.5]}), headers_dict={"Q1": 0.31})
    found = xcp.read_table(tmp_path / "t.tfs")
    assert found.to_dict("list") == {"name": ["1", "2"], "betx": [1.5, 2.5]} and found.attrs == {"q1": 0.31}


@every_format
def test_a_real_twiss_table_reads_back_whole(tmp_path, suffix):
    xcp.write_table(table := twiss(xcp.load("elena")), path := tmp_path / f"t{suffix}")
    found = xcp.read_table(path)
    assert type(found) is TwissTable and (found.qx, found.c_minus) == (table.qx, table.c_minus)
    pd.testing.assert_frame_equal(found.to_pandas(), table.to_pandas(), check_exact=True)


def test_what_cannot_be_written_is_named(tmp_path):
    with pytest.warns(xcp.CouplingWarning, match="left out.*W_matrix"):
        xcp.write_table(xcp.load("fodo").twiss4d(), tmp_path / "t.tfs")
    with pytest.raises(xcp.CouplingError, match="column 'day'"):
        xcp.write_table(pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])}), tmp_path / "t.csv")
    for name, cause in [("t.xlsx", "extension"), ("absent/t.csv", "does not exist")]:
        with pytest.raises(xcp.FileError, match=cause):
            xcp.write_table(sample(), tmp_path / name)


def test_a_failed_run_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    (path := tmp_path / "plot.png").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_output_goes_through_a_link_and_keeps_the_permissions(tmp_path):
    (path := tmp_path / "real.txt").write_text("old")
    path.chmod(0o640)
    (link := tmp_path / "link.txt").symlink_to(path)
    with atomic_output(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640

"""Every form of turns and of models gives the same measurement."""

import gzip
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import tfs
import turn_by_turn as tbt
import xtrack as xt
from cpymad.madx import Madx

import xcoupling as xcp
from support.study_rings import fodo, named
from support.turns import DBA_BPMS, Bpms, assert_within_errors, dba_with_errors, madx_table, read, tracked

TURNS = 128


@pytest.fixture(scope="module")
def known():
    """Turns, the model, and their measurement."""
    turns, model = read(tracked(dba_with_errors(1), DBA_BPMS, TURNS, 2e-4, 2e-4), 0, Bpms(1e-6)), xcp.load("dba")
    return turns, xcp.twiss(model), xcp.measure(turns, model)


def as_tbt(turns, bunches=1):
    planes = tbt.TransverseData(*(1e3 * plane.rename(index=str.upper) for plane in turns))
    return tbt.TbtData([planes] * bunches, TURNS)


def assert_same(found, expected, tolerance=2e-5):
    assert np.abs(found.table.f1001 - expected.table.f1001).max() < tolerance
    assert found.c_minus_phase == pytest.approx(expected.c_minus_phase, abs=20 * tolerance)


@pytest.mark.parametrize("datatype", ["lhc", "sps", "ascii", "doros", "madng"])
def test_a_files_format_is_found_from_its_content(known, datatype, tmp_path):
    tbt.write(tmp_path / "turns.sdds", as_tbt(known[0]), datatype=datatype)
    (path,) = tmp_path.iterdir()
    assert_same(xcp.measure(str(path.rename(tmp_path / "no extension")), known[1]), known[2])


@pytest.mark.parametrize(
    ("datatype", "change"),
    [
        ("lhc", gzip.compress),
        ("ascii", lambda data: data.decode().encode("utf-16")),
        ("ascii", lambda data: ("# Zoë\n" + data.decode()).encode("cp1252")),
    ],
)
def test_zipped_files_and_other_encodings(known, datatype, change, tmp_path):
    tbt.write(tmp_path / "turns.sdds", as_tbt(known[0]), datatype=datatype)
    (path,) = tmp_path.iterdir()
    path.write_bytes(change(path.read_bytes()))
    assert_same(xcp.measure(path, known[1]), known[2])


def test_iotas_and_superkekbs_files(known, tmp_path):
    x, y = (1e3 * plane.rename(index=lambda name: name.upper().replace(".", "")) for plane in known[0])
    model = madx_table(xcp.twiss(xcp.load("dba"), strengths=True))
    model["NAME"] = model.NAME.str.replace(".", "")
    rows = [
        f'("{name}"->{{{{{",".join(map(str, x.loc[name]))}}},{{{",".join(map(str, y.loc[name]))}}},{{0}}}})'
        for name in x.index
    ]
    (tmp_path / "kek").write_text("{" + ",".join(rows) + "}")
    assert_same(xcp.measure(tmp_path / "kek", model), known[2], 2e-4)
    with h5py.File(tmp_path / "iota", "w") as file:
        for letter, plane in (("H", x), ("V", y)):
            for name in plane.index:
                file[f"N:I{name}{letter}"] = plane.loc[name].to_numpy()
    model["NAME"] = "IBPM" + model.NAME.str[1:]
    assert_same(xcp.measure(tmp_path / "iota", model), known[2], 2e-4)


def test_bunches_and_mappings(known):
    turns, model, expected = known
    assert (found := xcp.measure(as_tbt(turns, 3), model)).kicks == 3
    assert_same(found, expected, 2e-4)
    assert_same(xcp.measure({"Y": turns[1], "X": turns[0]}, model), expected)


@pytest.mark.parametrize("kind", ["multi", "particles", "positions"])
def test_xtracks_monitors(known, kind):
    line, ranges = dba_with_errors(1), {"start_at_turn": 0, "stop_at_turn": TURNS, "num_particles": 2}
    truth, speed = xcp.twiss(line), 1 / xcp.twiss(line).t_rev0
    line.discard_tracker()
    for name in DBA_BPMS if kind != "multi" else ():
        more = {"frev": speed, "sampling_frequency": speed}
        del line.env.elements[name]
        line.env.elements[name] = (
            xt.ParticlesMonitor(**ranges) if kind == "particles" else xt.BeamPositionMonitor(**ranges, **more)
        )
    at = DBA_BPMS if kind == "multi" else None
    line.track(line.build_particles(x=[1e-4, 2e-4], y=1e-4), num_turns=TURNS, multi_element_monitor_at=at)
    assert_within_errors(xcp.measure(line, known[1]), truth, 3e-4)


@pytest.mark.parametrize("form", ["xtrack 4d", "xtrack 6d", "our file", "bpm rows", "tfs", "tfs of bpms", "lattice"])
def test_every_kind_of_model(known, form, tmp_path):
    line = xcp.load("dba")
    frame = madx_table(table := xcp.twiss(line, strengths=True))
    xcp.write_table(table, tmp_path / "ours.tfs")
    tfs.write(tmp_path / "bpms.tfs", frame[frame.NAME.str.startswith("BPM")])
    models = {"xtrack 4d": line.twiss4d, "xtrack 6d": line.twiss, "our file": lambda: tmp_path / "ours.tfs"}
    models |= {
        "bpm rows": lambda: table.rows["bpm.*"],
        "tfs": lambda: frame,
        "lattice": lambda: "dba",
        "tfs of bpms": lambda: tmp_path / "bpms.tfs",
    }
    found = xcp.measure(known[0], models[form]())
    assert_within_errors(found, xcp.twiss(dba_with_errors(1)))
    assert found.sources.name[0].lower().startswith("bpm") == ("bpm" in form)


@pytest.mark.parametrize("tracker", ["track", "ptc_track"])
def test_madxs_own_turns_and_its_table_of_a_coupled_ring(tracker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = fodo(ksq1=0.01, ksq2=-0.006)
    bpms = [f"m{k}" for k in range(16)]
    places = [line.get_table()["s", name] - 0.1 for name in named(line, xt.Quadrupole)]
    line.insert([line.env.new(name, xt.Marker, at=s) for name, s in zip(bpms, places, strict=True)])
    ptc = "ptc_" * (tracker == "ptc_track")
    observe = "".join(f"{ptc}observe, place={name};" for name in bpms)
    with Madx(stdout=False) as madx:
        madx.input(line.to_madx_sequence("ring") + "\nbeam; use, sequence=ring; twiss, file=twiss.tfs; ksq3 = 0.004;")
        live = madx.table.twiss.dframe()
        live.attrs = dict(madx.table.twiss.summary)
        if ptc:
            madx.input(f"ptc_create_universe; ptc_create_layout, model=2, method=6, nst=3, exact; {observe}")
            madx.input(
                "ptc_start, x=1e-5, y=1e-5; ptc_track, icase=4, turns=64, element_by_element, onetable, dump; ptc_end;"
            )
        else:
            madx.input(f"track, onetable, dump, onepass; start, x=1e-5, y=1e-5; {observe} run, turns=64; endtrack;")
    line["ksq3"] = 0.004
    for model in ("twiss.tfs", live):
        found = xcp.measure("trackone", model, False)
        found.table["name"] = found.table.name.str.removesuffix(":1")
        found.table.drop(found.table.index[~found.table.name.str.lower().isin(bpms)], inplace=True)
        assert_within_errors(found, xcp.twiss(line), 5e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda whole: whole[: len(whole) // 2], "cannot read it as 'lhc'"),
        (lambda whole: b"", "no turns in a known format"),
        (lambda whole: b"name,x\n1,2\n", "no turns in a known format"),
    ],
)
def test_a_bad_file_is_named(known, content, cause, tmp_path):
    tbt.write(path := tmp_path / "turns.sdds", as_tbt(known[0]))
    path.write_bytes(content(path.read_bytes()))
    with pytest.raises(xcp.FileError, match=f"turns.sdds.*{cause}"):
        xcp.measure(path, known[1])


def test_without_turn_by_turn_a_file_says_what_to_install(known, tmp_path, monkeypatch):
    tbt.write(tmp_path / "turns.sdds", as_tbt(known[0]))
    monkeypatch.setitem(sys.modules, "turn_by_turn", None)
    with pytest.raises(xcp.FileError, match=r"xcoupling\[turns\]"):
        xcp.measure(tmp_path / "turns.sdds", known[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x, y: {"turns": x}, "turns must be"),
        (lambda x, y: {"turns": []}, "no turns"),
        (lambda x, y: {"turns": (x.T, y.T)}, "a row for each BPM"),
        (lambda x, y: {"turns": (x.reset_index(), y)}, "must be numbers"),
        (lambda x, y: {"turns": (pd.concat([x, x[:1]]), y)}, "'bpm.1' twice"),
        (lambda x, y: {"turns": (x[:3], y[:3])}, "at least 4"),
        (lambda x, y: {"turns": [(0 * x, 0 * y)] * 2}, "kick 0: .*constant"),
        (lambda x, y: {"turns": [(x, y), (x[:3], y[:3])]}, "kick 1: .*at least 4"),
        (lambda x, y: {"model": "absent.tfs"}, "absent.tfs"),
        (lambda x, y: {"turns": xcp.load("dba")}, "holds no turns"),
        (lambda x, y: {"model": 3}, "the model must be"),
        (lambda x, y: {"model": pd.DataFrame({"name": ["a"]})}, "lacks S, BETX"),
        (lambda x, y: {"model": xcp.twiss(xcp.load("dba"), betx=1, bety=1)}, "table of a ring"),
        (lambda x, y: {"driven_at": "sq33"}, "did you mean"),
        (lambda x, y: {"driven_at": 500.0}, "outside the ring"),
        (lambda x, y: {"driven_at": True}, "driven_at must be"),
        (lambda x, y: {"natural_tunes": (0.27, 0.19)}, "give driven_at too"),
        (lambda x, y: {"deltas": [0, 1e-3]}, "a number for each"),
    ],
)
def test_bad_input_names_its_cause(known, change, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.measure(**{"turns": known[0], "model": known[1]} | change(*known[0]))


@pytest.mark.parametrize(
    ("column", "cell"), [("BETX", -5.0), ("R11", np.nan), ("DX", "1,5"), ("K1L", np.inf), ("L", "1.0D-01")]
)
def test_a_cell_of_the_model_that_cannot_be_is_named(known, column, cell):
    frame = madx_table(xcp.twiss(xcp.load("dba"), strengths=True)).astype({column: object})
    frame.loc[frame.NAME == "QF.3", column] = cell
    with pytest.raises(xcp.CouplingError, match=f"{column} at 'QF.3' cannot be {cell}"):
        xcp.measure(known[0], frame)


@pytest.mark.parametrize(("name", "value"), [("LENGTH", np.nan), ("LENGTH", "abc"), ("GAMMA", 0.0), ("Q2", "3,2")])
def test_a_header_of_the_model_that_cannot_be_is_named(known, name, value):
    frame = madx_table(xcp.twiss(xcp.load("dba"), strengths=True))
    frame.headers[name] = value
    with pytest.raises(xcp.CouplingError, match=f"the model's {name} must"):
        xcp.measure(known[0], frame)


def test_a_model_may_lack_a_length_and_the_whole_turns_of_its_tunes(known):
    frame, truth = madx_table(xcp.twiss(xcp.load("dba"), strengths=True)), xcp.twiss(dba_with_errors(1))
    frame.loc[frame.NAME == "QF.3", "L"], frame.headers["Q1"] = np.nan, frame.headers["Q1"] % 1
    found = xcp.measure(known[0], frame)
    assert_within_errors(found, truth)
    assert found.qx == pytest.approx(truth.qx, abs=1e-3)

"""A damaged file is read, or refused with a one-line FileError. XCOUPLING_MUTATIONS sets the number of tries."""

import gzip
import io
import json
import os
import re
import struct
import warnings
import zlib
from pathlib import Path

import at
import numpy as np
import pandas as pd
import pytest
import xtrack as xt

import xcoupling as xcp
from support.mutations import mutated
from support.pyat_rings import ERRORS, NATIVE, SLANTED, bend, kick_map
from xcoupling.files import is_matrix_file, read_matrix

DATA = Path(__file__).parents[1] / "data"
MATRIX = (np.arange(16).reshape(4, 4) - 5) / 8


def table():
    columns = {"name": np.array(["a", "b"]), "s": np.arange(2.0), "f1001": np.arange(2) + 1j, "n": np.arange(2)}
    columns |= {"mode_flipped": np.array([True, False]), "m": np.ones((2, 2))}
    return xcp.TwissTable(columns | {"qx": 0.3, "periodic": True, "note": None}, col_names=list(columns))


def environment():
    env = xt.Environment()
    env.particle_ref, env["k"] = xt.Particles(p0c=1e9), 0.1
    parts = [env.new("q", xt.Quadrupole, length=0.5, k1="2 * k"), env.new("sq", xcp.SkewCoupling, k1sl="k")]
    env.new_line(name="ring", components=[*parts, env.new("b", xt.Bend, length=1, angle=0.1)])
    return env


def pyat_ring(*extra):
    elements = [bend(**ERRORS, **SLANTED), at.Drift("D", 1.0), at.Corrector("C", 0.1, [1e-4, 0]), *extra]
    elements += [NATIVE[name]() for name in ("quadrupole moved six ways", "long cavity", "matrix")]
    return at.Lattice([*elements, at.Wiggler("W", 0.2, 0.1, 1.0)], energy=3e9, periodicity=1)


def written_by(write, suffix=""):
    def sample(folder):
        write(str(path := folder / f"sample{suffix}"))
        return path.read_bytes()

    return sample


def npy(_):
    np.save(buffer := io.BytesIO(), MATRIX)
    return buffer.getvalue()


def line_and_particle(path):
    xt.json.dump(
        {
            "line": {"elements": {"d": xt.Drift(length=1).to_dict()}, "element_names": ["d"]},
            "particle": {"p0c": [1e9], "mass0": 9e8, "q0": 1},
        },
        path,
    )


def matrix(path):
    is_matrix_file(path)
    return read_matrix(path)


# name: (the reader, the sample, how many mutations are quick)
SAMPLES = {
    path.name: (xcp.read_table, lambda _, path=path: path.read_bytes(), 25) for path in sorted(DATA.glob("[tf]*_v?.*"))
}
SAMPLES |= {
    **{
        f"own.{form}": (xcp.read_table, written_by(getattr(table(), f"to_{form}")), 25)
        for form in ("csv", "json", "tfs")
    },
    "foreign.csv": (xcp.read_table, lambda _: b"name;betx\nqf;1,5\nqd;2,5\n", 25),
    "foreign.tfs": (xcp.read_table, lambda _: b'@ Q1 %le 0.3\n* NAME S\n$ %s %le\n "QF" 1.0\n "QD" 2.0\n', 25),
    "matrix.txt": (matrix, lambda _: repr(MATRIX).encode(), 30),
    "matrix.csv": (matrix, lambda _: pd.DataFrame(MATRIX).to_csv(sep=";", decimal=",").encode(), 30),
    "matrix.npy": (matrix, npy, 30),
    "matrix.gz": (matrix, lambda _: gzip.compress(json.dumps(MATRIX.tolist()).encode(), mtime=0), 20),
    "line.json": (xcp.load, written_by(lambda path: xt.json.dump(environment()["ring"].to_dict(), path)), 8),
    "environment.json": (xcp.load, written_by(lambda path: xt.json.dump(environment().to_dict(), path)), 8),
    "particle.json": (xcp.load, written_by(line_and_particle), 8),
    **{
        f"pyat{form}": (xcp.load, written_by(lambda path: pyat_ring().save(path), form), 5)
        for form in (".m", ".repr", ".json", ".mat")
    },
    "kick_map.json": (xcp.load, written_by(lambda path: pyat_ring(kick_map()).save(path), ".json"), 3),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_nothing_but_a_file_error_comes_out_of_a_damaged_file(tmp_path, name):
    read, sample, quick = SAMPLES[name]
    path, escaped = tmp_path / name, {}
    with warnings.catch_warnings(action="ignore"):
        path.write_bytes(data := sample(tmp_path))
        read(path)
        for seed in range(int(os.environ.get("XCOUPLING_MUTATIONS", quick))):
            path.write_bytes(mutated(data, seed))
            try:
                read(path)
            except xcp.FileError as error:
                if name not in str(error) or "\n" in str(error):
                    escaped[seed] = str(error)
            except Exception as error:
                escaped[seed] = repr(error)
    assert escaped == {}


@pytest.mark.parametrize(("name", "field"), [("line.json", b'"length": '), ("pyat.json", b'"Length": ')])
def test_a_number_that_became_null_is_not_taken_as_zero_in_silence(tmp_path, name, field):
    (path := tmp_path / name).write_bytes(
        re.sub(field + rb"[\d.]+", field + b"null", SAMPLES[name][1](tmp_path), count=1)
    )
    with pytest.warns(xcp.CouplingWarning) as caught:
        xcp.load(path)
    assert any(re.search("null is taken as the default value in [lL]ength of", str(one.message)) for one in caught)


def test_an_absurd_multipole_order_is_refused_before_xtrack_takes_its_factorial(tmp_path):
    content = {"elements": {"m": {"__class__": "Multipole", "order": 10**6}}, "element_names": ["m"]}
    xt.json.dump(content, path := tmp_path / "line.json")
    with pytest.raises(xcp.FileError, match="element m has the order 1e"):
        xcp.load(path)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_matlab_file_with_a_damaged_tag_is_refused_before_scipy_crashes_on_it(tmp_path, zipped):
    pyat_ring().save(path := tmp_path / "ring.mat")
    header, body = (data := path.read_bytes())[:128], data[128:]
    body = body.replace(struct.pack("<IId", 9, 8, 0.4), struct.pack("<IId", 116, 8, 0.4))
    if zipped:
        body = struct.pack("<II", 15, len(packed := zlib.compress(body))) + packed
    path.write_bytes(header + body)
    with pytest.raises(xcp.FileError, match="damaged.*unknown type 116"):
        xcp.load(path)

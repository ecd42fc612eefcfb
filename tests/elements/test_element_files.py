"""The elements in JSON, pickles and MAD-X, in other processes, and with an xtrack that has changed."""

import ast
import importlib
import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.paper_rings import fodo, rotation_matrix, tracked_matrix
from xcoupling import SkewCoupling, SolenoidRotation
from xcoupling.elements import registry

TESTS = Path(__file__).parents[1]


def knobbed_ring():
    """Expressions on our attributes, on xtrack's names for them, on a misalignment, and reading from our elements."""
    line = fodo()
    env = line.env
    env["ksq"], env["turn"] = 0.02, 0.05
    env.new("sq", SkewCoupling, k1sl="ksq", rot_s_rad="turn / 2")
    env.new("sq.2", SkewCoupling, ksl=[0, "-ksq / 3"])
    env.new("rot", SolenoidRotation, angle_rad="exp(turn) - 1")
    env.new("rot.2", SolenoidRotation, rot_s_rad="turn / 4")
    env.new("fixed", SolenoidRotation, angle_rad=0.01)
    env.new("twin", "sq", mode="replica")
    env.new("unused", SkewCoupling, k1sl="ksq")
    line.insert(
        [env.place(name, at=1.0 + 2 * i) for i, name in enumerate(["sq", "sq.2", "rot", "rot.2", "fixed", "twin"])]
    )
    return line


def retuned(line):
    line["ksq"], line["turn"] = -0.03, 0.11
    return tracked_matrix(line)


def in_a_fresh_process(code, folder):
    """What the code prints last, as JSON. No compiler can be found, and nothing has imported xcoupling."""
    environment = os.environ | {"CC": "false", "CXX": "false", "PYTHONPATH": f"{TESTS}{os.pathsep}{TESTS.parent}"}
    head = "import json, pickle, sys, xtrack as xt; from support.paper_rings import tracked_matrix\n"
    done = subprocess.run(
        [sys.executable, "-c", head + code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


RETUNE = "line['ksq'], line['turn'] = -0.03, 0.11; print(json.dumps(tracked_matrix(line).tolist()))"


@pytest.mark.parametrize("whole_environment", [False, True])
def test_json_keeps_types_and_knobs(tmp_path, whole_environment):
    line = knobbed_ring()
    (line.env if whole_environment else line).to_json(tmp_path / "ring.json")
    loaded = xt.load(tmp_path / "ring.json")
    loaded = loaded["ring"] if whole_environment else loaded
    assert type(loaded.get("sq")) is SkewCoupling and type(loaded.get("rot")) is SolenoidRotation
    assert np.array_equal(tracked_matrix(loaded), tracked_matrix(line))
    assert np.array_equal(retuned(loaded), retuned(line))


@pytest.mark.parametrize("value", [0.0, 1e-17, -1e-300, 0.1 + 0.2])
def test_the_json_form_is_the_class_and_the_exact_strength(tmp_path, value):
    xt.Line(elements={"sq": SkewCoupling(value), "rot": SolenoidRotation(value)}).to_json(tmp_path / "line.json")
    assert json.loads((tmp_path / "line.json").read_text())["elements"] == {
        "sq": {"__class__": "SkewCoupling", "k1sl": value},
        "rot": {"__class__": "SolenoidRotation", "angle_rad": value},
    }
    loaded = xt.load(tmp_path / "line.json")
    assert loaded["sq"].k1sl == loaded["rot"].angle_rad == value


def test_json_keeps_misalignments_field_errors_and_notes(tmp_path):
    env = xt.Environment()
    env.new("sq", SkewCoupling, k1sl=0.1, shift_x=1e-3, rot_s_rad=0.2, length=0.3, extra={"circuit": "a12"})
    env.set("sq", knl=[1e-17, 0, 0.5])
    env["sq"].ksl[2] = 0.4
    env.new_line(components=["sq"]).to_json(tmp_path / "line.json")
    skew = xt.load(tmp_path / "line.json").get("sq")
    assert (skew.knl.tolist(), skew.ksl.tolist()) == ([1e-17, 0, 0.5], [0, 0.1, 0.4])
    assert (skew.shift_x, skew.rot_s_rad, skew.length, skew.extra) == (1e-3, 0.2, 0.3, {"circuit": "a12"})


def test_a_line_saved_by_the_first_release_still_opens():
    line = xt.load(TESTS / "data" / "elements_v1.json")  # never regenerate this file
    assert (line["sq"].k1sl, line["sq"].shift_x, line["rot"].angle_rad) == (0.02, 1e-3, 0.25)
    line["ksq"], line["ks"] = 0.0, 1.0
    assert_allclose(tracked_matrix(line, step=1e-3), rotation_matrix(0.5), atol=1e-15)


def test_a_pickled_line_runs_in_a_fresh_process_without_a_compiler(tmp_path):
    line = knobbed_ring()
    line.build_tracker()
    (tmp_path / "ring.pkl").write_bytes(pickle.dumps(line))
    code = "line = pickle.load(open('ring.pkl', 'rb')); assert type(line.get('sq')).__name__ == 'SkewCoupling'\n"
    assert np.array_equal(in_a_fresh_process(code + "line.twiss4d()\n" + RETUNE, tmp_path), retuned(line))


def test_the_native_copy_runs_with_its_knobs_where_the_plugin_is_absent(tmp_path):
    line = knobbed_ring()
    line["follower"] = 2 * line.ref["sq"].k1sl + line.ref["rot"].angle_rad
    line["qf0"].knl[1] = "kf + follower / 10"
    before = json.dumps(line.to_dict(), default=str)
    native = xcp.to_native(line)
    assert json.dumps(line.to_dict(), default=str) == before
    assert (type(native.get("sq")), type(native.get("rot"))) == (xt.Multipole, xt.Rotation)
    native.to_json(tmp_path / "ring.json")
    code = "sys.modules['xcoupling'] = None; line = xt.load('ring.json')\n"
    expected = retuned(line)
    assert np.array_equal(in_a_fresh_process(code + RETUNE, tmp_path), expected)
    assert np.array_equal(retuned(native), expected)


def test_madx_finds_the_same_one_turn_matrix_before_and_after_turning_the_knobs():
    line = knobbed_ring()
    with Madx(stdout=False) as madx:
        madx.input(line.to_madx_sequence("ring") + "beam; use, sequence=ring;")

        def madx_matrix():
            table = madx.twiss(betx=1, bety=1, rmatrix=True)
            return [[table[f"re{i}{j}"][-1] for j in range(1, 5)] for i in range(1, 5)]

        assert_allclose(madx_matrix(), tracked_matrix(line), atol=1e-12)
        madx.input("ksq = -0.03; turn = 0.11;")
        assert_allclose(madx_matrix(), retuned(line), atol=1e-12)


@pytest.mark.parametrize("export", [xcp.to_native, lambda line: line.to_madx_sequence("ring")])
def test_two_expressions_for_one_strength_are_not_exported(export):
    line = knobbed_ring()
    line["sq"].ksl[1] = "turn"
    with pytest.raises(xcp.CouplingError, match="same number"):
        export(line)


@pytest.mark.parametrize("module", ["xtrack.line", "xtrack.mad_writer"])
def test_an_xtrack_without_a_name_we_need_is_told_so(monkeypatch, module):
    for name in registry.PRIVATE_NAMES[module]:
        with monkeypatch.context() as patch:
            patch.delattr(importlib.import_module(module), name)
            with pytest.raises(xcp.CouplingError, match=f"xtrack {xt.__version__}, which lacks {module}.{name};"):
                registry.check_xtrack()


@pytest.mark.parametrize("version", ["0.118.1", "0.117.10", "0.99.3.dev4"])
def test_an_xtrack_older_than_the_supported_ones_is_warned_of(monkeypatch, version):
    monkeypatch.setattr(xt, "__version__", version)
    with pytest.warns(xcp.CouplingWarning, match=f"the dipole fringe of xtrack {version}"):
        registry.check_xtrack()


@pytest.mark.parametrize("version", ["0.118.2", "0.118.10", "0.119.0rc1", "1.0"])
def test_a_supported_xtrack_is_not(monkeypatch, recwarn, version):
    monkeypatch.setattr(xt, "__version__", version)
    registry.check_xtrack()
    assert not recwarn


def test_the_check_of_xtrack_runs_on_import(tmp_path):
    code = """
del xt.line._ALLOWED_ELEMENT_TYPES_DICT
try:
    import xcoupling
except ValueError as error:
    print(json.dumps([type(error).__name__, str(error)]))
"""
    kind, message = in_a_fresh_process(code, tmp_path)
    assert kind == "CouplingError" and "_ALLOWED_ELEMENT_TYPES_DICT" in message


def test_only_the_registry_touches_private_names_of_other_objects():
    for path in Path(registry.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        private = [node.attr for node in nodes if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr)]
        assert path.name == "registry.py" or not private, path.name

"""The installed package, and the rules of its source tree."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xcoupling as xcp
from xcoupling.elements.registry import OLDEST_XTRACK

ROOT = Path(__file__).resolve().parents[1]
SOURCES = {path.relative_to(ROOT / "xcoupling").as_posix(): path for path in (ROOT / "xcoupling").rglob("*.py")}
LAYERS = ["linear", "elements", "tracking", "optics", "files", "studies", "measurement", "plots", "cli"]
TOUCH_PRIVATE_NAMES = {
    "elements/registry.py",
    "tracking/tracker.py",
    "tracking/probes.py",
    "tracking/knobs.py",
    "optics/table.py",
    "tracking/memory.py",
    "tracking/expressions.py",
    "files/madx/internals.py",
}


def run(*command, **options):
    done = subprocess.run([str(word) for word in command], capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments):
    run(sys.executable, "-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "--no-index")


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_package_installs_and_does_its_main_job_outside_the_checkout(tmp_path, route):
    if route == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (source,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists() and shutil.which("git"):
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    target = tmp_path / "site"
    pip("install", source, "--target", target)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target), "PYTHONUTF8": "1"}}
    assert run(sys.executable, "-c", "import xcoupling; print(xcoupling.__file__)", **options).startswith(str(target))
    (command,) = target.glob("*/xcoupling*" if os.name == "nt" else "bin/xcoupling")
    assert "qx = 2.3604" in run(command, "twiss", "elena", **options)
    assert "passed" in run(command, "validate", "fodo", **options).splitlines()[-1]
    assert run(command, "--version", **options).split() == ["xcoupling", xcp.__version__]
    assert (target / "xcoupling" / "py.typed").exists() and list(target.glob("*.dist-info/licenses/LICENSE"))


@pytest.mark.parametrize("file", ["pyproject.toml", "README.md", "docs/limits.md"])
def test_the_oldest_supported_xtrack_is_the_one_stated(file):
    assert re.search(r"xtrack\W+(\d+\.\d+\.\d+)", (ROOT / file).read_text(encoding="utf-8"))[1] == OLDEST_XTRACK


def nodes(name):
    return ast.walk(ast.parse(SOURCES[name].read_text(encoding="utf-8")))


def test_private_names_of_other_packages_are_confined():
    for name in SOURCES.keys() - TOUCH_PRIVATE_NAMES:
        found = {
            node.attr
            for node in nodes(name)
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and ast.unparse(node.value) != "self"
        }
        assert not found, name


def test_imports_point_one_way_and_the_linear_algebra_needs_no_xtrack():
    for name, path in SOURCES.items():
        layer, depth = name.split("/")[0], name.count("/")
        if layer not in LAYERS:
            continue
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level > depth and node.module:
                assert node.module.split(".")[0] not in LAYERS[LAYERS.index(layer) + 1 :], name
        if layer == "linear":
            assert not re.search(r"^\s*(import|from) x(track|part)", path.read_text(encoding="utf-8"), re.MULTILINE)

"""Lines and environments that xtrack saved as JSON."""

from __future__ import annotations

import ast
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import FileError, warn
from ..progress import WatchedElements
from .literals import is_plain
from .rings import choose_ring
from .text import blamed_on, listing, one_line

MAX_ORDER = 170  # of a multipole: xtrack takes its factorial, which overflows above this and can take minutes
SAME_PARTICLE = 1e-6  # relative: the masses of different years' tables

# Where older versions of Xsuite saved the particle, beside the line.
_PARTICLES = ("particle", "particle_ref", "particle_on_tracker_co", "particle_on_madx_co")
_ENERGIES, _SPECIES = ("p0c", "energy0", "gamma0", "beta0"), ("mass0", "q0", "anomalous_magnetic_moment")
_CONTAINERS = {"vars", "element_refs", "particles", "f"}
_BUILTINS = {"abs", "round"}
_PRIVATE_FIELDS = {"_sin_rot_s", "_cos_rot_s", "_shift_x", "_shift_y", "_shift_s"}  # as older xtrack saved them
_FRAME_PREFIXES = ("_", "gi_", "f_", "co_", "cr_", "ag_", "tb_")  # attributes that lead into the interpreter


def parse_json(text: str, path: Path) -> dict[str, Any]:
    with blamed_on(path, "not readable JSON"):
        try:
            data = xt.json.load(string=text)
        except json.JSONDecodeError as error:
            raise FileError(f"{path}: the JSON is cut off or damaged at line {error.lineno} ({error.msg})") from None
    if not isinstance(data, dict):
        raise FileError(f"{path}: the JSON holds no xtrack line or environment")
    return data


def line_from_json(data: dict[str, Any], path: Path, sequence: str | None) -> xt.Line:
    """The saved line, or the ring among the lines of a saved environment, exactly as it was saved."""
    outer = data
    if "elements" not in data and isinstance(data.get("line"), dict):
        data = data["line"]
    if "elements" not in data and "columns" in data:
        raise FileError(f"{path}: holds a table, not a lattice; read_table reads it")
    if "elements" not in data or not {"lines", "element_names"} & data.keys():
        raise FileError(f"{path}: the JSON holds no xtrack line or environment")
    with blamed_on(path, "xtrack cannot rebuild the line"):
        _check_no_code(data, path)
        _check_orders(data["elements"], path)
        nulls = []
        if isinstance(data["elements"], dict):
            if lacking := set(data.get("element_names", ())) - data["elements"].keys():
                raise _undefined(lacking, path)
            nulls = null_fields(data["elements"].items())
            data["elements"] = WatchedElements(data["elements"])
        if "lines" in data:
            line = _ring_of(xt.Environment.from_dict(data, with_progress=False), path, sequence)
        else:
            line = xt.Line.from_dict(data, verbose=False, with_progress=False)
            if sequence is not None:
                warn(f"{path} holds a single line: the sequence name {sequence!r} is not used")
        if lacking := set(line.element_names) - set(line.env.elements.keys()):
            raise _undefined(lacking, path)
        # xtrack saves a null only where it has no number either.
        report_nulls(
            [(name, key) for name, key in nulls if isinstance(getattr(line.env.get(name), key, None), float)], path
        )
    if not line.element_names:
        raise FileError(f"{path}: the line is empty")
    with blamed_on(path, "its particle is not valid"):
        _set_particle(line, [part[key] for key in _PARTICLES for part in (data, outer) if part.get(key)], path)
    return line


def _undefined(names: set[str], path: Path) -> FileError:
    return FileError(f"{path}: the line holds {one_line(min(names))}, which is not defined")


def null_fields(elements: Iterable[tuple[str, dict[str, Any]]]) -> list[tuple[str, str]]:
    """The element's name and the key of each null, which is how many programs write a NaN into JSON."""
    return [(name, key) for name, fields in elements for key, value in fields.items() if value is None]


def report_nulls(nulls: list[tuple[str, str]], path: Path) -> None:
    if nulls:
        warn(f"{path}: null is taken as the default value in {listing(f'{key} of {name}' for name, key in nulls)}")


def _set_particle(line: xt.Line, saved: list[dict[str, Any]], path: Path) -> None:
    """Take the species and the momentum from a particle beside the line, unless the line has its own."""
    if not saved:
        return
    energy = next((key for key in _ENERGIES if key in saved[0]), None)
    if energy is None:
        raise ValueError(f"it has none of {listing(_ENERGIES)}")
    values = {key: float(np.ravel(saved[0][key])[0]) for key in (energy, *_SPECIES) if key in saved[0]}
    with np.errstate(all="ignore"):
        particle = xt.Particles(**values)
    if not (0 < particle.p0c[0] < np.inf and 0 < particle.mass0 < np.inf):
        raise ValueError(f"no moving particle has {', '.join(f'{key} = {value:g}' for key, value in values.items())}")
    if (own := line.particle_ref) is None:
        line.particle_ref = particle
    elif not np.allclose(_identity(own), _identity(particle), rtol=SAME_PARTICLE, atol=0):
        warn(
            f"{path}: taking the line's own particle, with p0c = {own.p0c[0] / 1e9:g} GeV, "
            f"and not the other one saved beside it, with {particle.p0c[0] / 1e9:g} GeV"
        )


def _identity(particle: xt.Particles) -> list[float]:
    return [particle.p0c[0], particle.mass0, particle.q0]


def _ring_of(env: xt.Environment, path: Path, sequence: str | None) -> xt.Line:
    for line in env.lines.values():
        if line.mode == "compose":
            line.end_compose()
    sizes = {name: len(line.element_names) for name, line in env.lines.items()}
    # Drifts are made anew wherever a line is placed, so they say nothing of what contains what.
    parts = {
        name: {member for member in line.element_names if not isinstance(env.get(member), xt.Drift)}
        for name, line in env.lines.items()
    }
    outermost = [a for a in parts if not any(parts[a] <= parts[b] and sizes[a] < sizes[b] for b in parts)]

    def bend_angle(name: str) -> float:
        return float(np.sum(env.lines[name].get_table(attr=True)["angle"]))

    line = env.lines[choose_ring(str(path), list(parts), outermost, bend_angle, sequence)]
    if line.particle_ref is None and env.particle_ref is not None:
        line.particle_ref = env.particle_ref.copy()
    return line


def _check_orders(elements: dict[str, Any] | list[Any], path: Path) -> None:
    for name, fields in elements.items() if isinstance(elements, dict) else enumerate(elements):
        if isinstance(order := fields.get("order", fields.get("_order")), int | float) and order > MAX_ORDER:
            raise FileError(f"{path}: the element {one_line(name)} has the order {order:g}, above {MAX_ORDER}")


def _check_no_code(data: dict[str, Any], path: Path) -> None:
    """xdeps evaluates saved expressions as Python, and xobjects writes the configuration into C source."""
    for source in {side for pair in data.get("_var_manager", ()) for side in pair}:
        if not is_plain(source, _is_reference):
            raise FileError(f"{path}: refused, as an expression is more than arithmetic: {one_line(source, 80)}")
    for function in data.get("_var_management_data", {}).get("functions", {}).get("_funcs", {}).values():
        if function.get("__class__") != "FunctionPieceWiseLinear":
            raise FileError(f"{path}: refused, as it defines a function of an unknown class")
    for line in data["lines"].values() if "lines" in data else [data]:
        for key, value in line.get("config", {}).items():
            if not key.isidentifier() or not isinstance(value, bool | int | float | None):
                raise FileError(f"{path}: refused, as the setting {one_line(key, 80)} is not a number or a flag")


def _is_reference(node: ast.Name | ast.Attribute | ast.Call) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _CONTAINERS | _BUILTINS
    if isinstance(node, ast.Attribute):
        return node.attr in _PRIVATE_FIELDS or not node.attr.startswith(_FRAME_PREFIXES)
    called = node.func
    if isinstance(called, ast.Name):
        return called.id in _BUILTINS
    if not (isinstance(called, ast.Attribute | ast.Subscript) and getattr(called.value, "id", None) == "f"):
        return False
    return getattr(called, "attr", None) not in ("update", "to_dict", "from_dict")

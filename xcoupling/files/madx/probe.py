"""What is asked of MAD-X. This file runs in cpymad's process, by its path: it imports nothing of xcoupling.

Asking from outside would take a message for each element, with every attribute that its type has.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import pickle
import re
import tempfile
from collections.abc import Iterator
from os import _exit  # documented: it ends a forked copy without running what the original has registered
from typing import Any

import numpy as np
from cpymad import libmadx

TABLE = "xcoupling_check"
COORDINATES = ("x", "px", "y", "py")
CLOSED = 1e-3  # of the largest coordinate: such a trajectory feels the fields that the closed orbit does
_ARROW = re.compile(r"([a-z_][\w.$]*)\s*->\s*(\w+)")

Setting = tuple[Any, Any]  # a value and its expression or None; or a list of each


def overview() -> dict[str, Any]:
    """The sequences, those of them that were in use, and the active one."""
    names = libmadx.get_sequence_names()
    used = [name for name in names if libmadx.is_sequence_expanded(name)]
    with contextlib.suppress(RuntimeError):
        active = libmadx.get_active_sequence_name()
        used = sorted(used, key=lambda name: name == active) if active in used else []  # sliced or defined since
    members = {name: libmadx.get_element_names(name) for name in names} if len(names) > 1 else {}
    inner = {member.partition("[")[0] for listed in members.values() for member in listed}
    return {"names": names, "used": used, "inner": inner.intersection(names)}


def bend_angle(name: str) -> float:
    total = 0.0
    for index in range(libmadx.get_element_count(name)):
        node = libmadx.get_element(name, index)
        given = {key: node["data"][key].value for key in node["data"].keys() & {"angle", "knl"}}
        inner = bend_angle(node["name"]) if node["base_type"] == "sequence" else 0.0
        total += inner or given.get("angle") or [*given.get("knl", []), 0.0][0]
    return total


def has_stopped() -> bool:
    """After a STOP, MAD-X carries out only the first statement of whatever it is given, and OPTION corrupts it."""
    tolerance = libmadx.eval("twiss_tol")
    libmadx.input("twiss_tol = 0; twiss_tol = 1;")
    stopped = not libmadx.eval("twiss_tol")
    libmadx.input(f"twiss_tol = {tolerance!r};")
    return stopped


def flush() -> None:
    """Write out what MAD-X has printed so far."""
    ctypes.CDLL(None if os.name == "posix" else "ucrtbase").fflush(None)


def snapshot(name: str, disposable: bool) -> tuple[list[Any], str]:
    """The ring and then MAD-X's optics of it, as far as it gets; and what it prints on the way.

    A copy of the process does the work, so that this one stays as it is and survives a fatal error. Windows cannot make
    one: there, a process that is not `disposable` is only read.
    """
    if not hasattr(os, "fork"):
        return (list(_stages(name)) if disposable else [_ring(name, _beam(name))]), ""
    with tempfile.TemporaryFile() as results, tempfile.TemporaryFile() as log:
        flush()  # or the copy would write again what is still in the buffers
        if (child := os.fork()) == 0:
            try:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
                libmadx.input("assign, echo=terminal;")
                for stage in _stages(name):
                    pickle.dump(stage, results)
                    results.flush()
            except Exception as error:
                log.write(f"\n+=+=+= fatal: {error}\n".encode())
                log.flush()
            finally:
                flush()
                _exit(0)
        os.waitpid(child, 0)
        results.seek(0)
        log.seek(0)
        stages = []
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                stages.append(pickle.load(results))
        return stages, log.read().decode(errors="replace")


def _stages(name: str) -> Iterator[Any]:
    beam = _beam(name)
    if beam is None:
        libmadx.input("beam;")
    if not (libmadx.sequence_exists(name) and _twiss(name, "betx=1, bety=1, range=#s/#s")):
        libmadx.input(f"use, sequence={name};")  # only then: it would clear the errors
    ring = _ring(name, beam)
    yield ring
    libmadx.input(f"beam, {'sequence=' + name + ', ' if name in libmadx.get_beam_names() else ''}radiate=false;")
    for element, (kind, values) in ring["elements"].items():
        if kind in ("rfcavity", "crabcavity"):
            libmadx.input(f"{element}, volt=0;")
        if beam and beam["radiate"] and "ktap" in values:
            libmadx.input(f"{element}, ktap=0;")
    libmadx.input("select, flag=interpolate, clear;")
    # The search for the closed orbit is spared where the job's last twiss, or the design orbit, already closes.
    optics = _followed(name, "twiss")
    closes = optics and np.ptp(optics[0][[0, -1]], axis=0).max() <= CLOSED * np.abs(optics[0]).max()
    if not closes and _twiss(name, "range=#s/#e"):
        optics = _followed(name, TABLE)
    if optics := optics or _followed(name, ""):
        yield optics


def _followed(name: str, table: str) -> tuple[np.ndarray, np.ndarray] | None:
    """The orbit (n, 4) and the matrices (n, 4, 4) from the start, with the orbit that `table` starts with, if any."""
    known = table and libmadx.table_exists(table) and libmadx.get_table_row_count(table)
    row = libmadx.get_table_row(table, 0) if known else {}
    start = ", ".join(f"{key}={float(np.nan_to_num(row.get(key, 0.0)))!r}" for key in COORDINATES)
    if not _twiss(name, f"range=#s/#e, rmatrix, betx=1, bety=1, {start}"):
        return None
    orbit = [libmadx.get_table_column(TABLE, key) for key in COORDINATES]
    matrices = [[libmadx.get_table_column(TABLE, f"re{row}{column}") for column in "1234"] for row in "1234"]
    return np.transpose(orbit), np.transpose(matrices, (2, 0, 1))


def _twiss(name: str, options: str) -> bool:
    """Whether MAD-X finds optics. It finds none for a sequence that was edited since its USE."""
    if libmadx.table_exists(TABLE):
        libmadx.input(f"delete, table={TABLE};")
    succeeded = libmadx.input(f"twiss, sequence={name}, table={TABLE}, {options};")
    return bool(succeeded and libmadx.table_exists(TABLE) and libmadx.get_table_row_count(TABLE))


def _beam(name: str) -> dict[str, Any] | None:
    data = libmadx.get_beam(name if name in libmadx.get_beam_names() else "default_beam")["data"]
    return {key: one.value for key, one in data.items()} if data["sequence"].value else None


def _ring(name: str, beam: dict[str, Any] | None) -> dict[str, Any]:
    """The expanded sequence: its nodes, their elements without the attributes at default, and all variables."""
    if not (libmadx.sequence_exists(name) and libmadx.is_sequence_expanded(name)):
        raise RuntimeError(f"there is no sequence {name} to USE")
    entries = libmadx.get_expanded_element_positions(name)
    nodes: list[Any] = []
    elements: dict[str, tuple[str, dict[str, Setting]]] = {}
    defaults: dict[str, dict[str, Any]] = {}
    for index, label in enumerate(libmadx.get_expanded_element_names(name)):
        if label.endswith("[0]"):  # a drift that MAD-X put in
            nodes.append(entries[index + 1] - entries[index])
            continue
        node = libmadx.get_expanded_element(name, index)
        kind, data = node["base_type"], node["data"]
        if kind not in defaults:
            defaults[kind] = {key: (one.value, one.expr) for key, one in _element(kind).items()}
        if node["name"] not in elements:
            usual = defaults[kind]
            given = {k: (one.value, one.expr) for k, one in data.items() if (one.value, one.expr) != usual.get(k)}
            elements[node["name"]] = kind, given
        align, field = node["align_errors"], node["field_errors"]
        errors = tuple(align[:6]) if align else (), *(map(_trimmed, field) if field else ((), ()))
        nodes.append((node["name"], node["length"], node["chkick"], node["cvkick"], *errors))
    variables = {key: (one.value, one.expr) for key in libmadx.get_globals() for one in [libmadx.get_var(key)]}
    options = libmadx.get_options()["data"]
    return {
        "nodes": nodes,
        "elements": elements,
        "variables": {key: one for key, one in variables.items() if not isinstance(one[0], str)},
        "arrows": _arrows([*variables.values(), *(one for _, given in elements.values() for one in given.values())]),
        "beam": beam,
        "options": {key: bool(options[key].value) for key in ("rbarc", "thin_foc")},
    }


def _element(name: str) -> dict[str, Any]:
    index = libmadx.get_global_element_index(name)
    return libmadx.get_global_element(index)["data"] if index >= 0 else {}


def _trimmed(row: list[float]) -> tuple[float, ...]:
    return tuple(row[: max((order + 1 for order, value in enumerate(row) if value), default=0)])


def _arrows(settings: list[Setting]) -> dict[str, Setting]:
    """Every owner->attribute that the expressions need."""
    found: dict[str, Setting] = {}
    while settings:
        expression = settings.pop()[1]
        if expression and "->" in (text := str(expression)):
            for owner, key in _ARROW.findall(text):
                if (arrow := f"{owner}->{key}") not in found:
                    parameter = _element(owner).get(key)
                    found[arrow] = libmadx.eval(arrow), parameter.expr if parameter else None
                    settings.append(found[arrow])
    return found

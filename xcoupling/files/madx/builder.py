"""From what MAD-X files define to an xtrack line, through xtrack's loader."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import FileError
from ...progress import WatchedElements
from ..models import choose_model
from ..rings import choose_ring
from ..text import blamed_on, listing, notify
from . import internals, vocabulary
from .definitions import BeamLine, Definitions, Element, Sequence
from .statements import Statement
from .variables import Value, Variables

POSITION_TOLERANCE = 1e-6  # m; overlaps and gaps below it are rounding, to MAD-X too
MAX_ELEMENTS = 5_000_000  # several hundred LHCs; nested repeats reach any size in a few lines


def builder_for(env: xt.Environment) -> Callable[[dict[str, Any], dict[str, Any]], None]:
    """Prepare an empty environment for MAD-X's elements."""
    return internals.madx_builder(env, POSITION_TOLERANCE)


def find_ring(defined: Definitions, place: str, wanted: str | None) -> str:
    """The name of the sequence to load."""
    if wanted is None and len(set(defined.used)) == 1:
        wanted = defined.used[0]
    inner = {member for name in defined.lines for member, _ in _members(defined, name)}

    @functools.cache
    def bend_angle(name: str) -> float:
        if name in defined.lines:
            return sum(count * bend_angle(member) for member, count in _members(defined, name))
        values = defined.elements[name].values if name in defined.elements else {}
        return float(np.ravel(values["angle"].now if "angle" in values else values.get("knl", Value(0.0)).now)[0])

    with blamed_on(place, "the sequences cannot be told apart"):
        return choose_ring(place, defined.lines, [n for n in defined.lines if n not in inner], bend_angle, wanted)


def build_ring(
    defined: Definitions, ring: str, place: str, build: Callable[[dict[str, Any], dict[str, Any]], None]
) -> xt.Line:
    """The sequence `ring` as a line. Only what it needs is built, and only that has to be valid."""
    lines, elements = _needed(defined, ring)
    _check_values(defined, lines, elements)
    beam = defined.beam_of(ring)
    direction = beam.values["bv"].now if beam and "bv" in beam.values else None
    if direction is None and ring.endswith("b2") and f"{ring[:-1]}1" in defined.lines:
        notify(f"if {ring} runs against its sequence, as the LHC's beam 2 does, add: beam, sequence={ring}, bv=-1;")
    if any(element.has_aperture for element in elements.values()):
        notify("the apertures are left out, as in MAD-X's twiss")
    env = defined.variables.env
    with blamed_on(place, f"xtrack cannot build the sequence {ring}"):
        described = {name: _for_xtrack(name, one, defined, direction == -1) for name, one in elements.items()}
        build(WatchedElements(described), {name: _line_for_xtrack(defined, name) for name in lines})
        for name in lines:
            env.lines[name].end_compose()
        for name, given in described.items():
            if given.get("fint") is not None and elements[name].kind == "dipedge":
                env.set(name, fint=given["fint"])  # xtrack's loader files it under a bend's name for it
            choose_model(env.get(name), skew="k1s" in given and not isinstance(given["k1s"], float))
    return env.lines[ring]


def report_undefined(variables: Variables, values: Iterable[Value]) -> None:
    """Say once which variables count as zero. Those defined too late come first: they are rarely meant."""
    missing = variables.missing(values)
    if late := sorted(missing - variables.undefined):
        notify(f"used with '=' before they have a value, and counted as zero there: {listing(late)}")
    if never := sorted(missing & variables.undefined, key=lambda name: (len(name), name)):
        notify(f"undefined variables that count as zero: {listing(never)}")


def not_finite(variables: Variables, value: Value, what: str, place: object) -> FileError:
    missing = sorted(variables.missing([value]))
    cause = f"it depends on {listing(missing)}, with no value where it is used" if missing else "check its expression"
    return FileError(f"{place}: {what} is not a finite number: {cause}")


def _members(defined: Definitions, name: str) -> Iterator[tuple[str, int]]:
    """The direct members of a sequence or line, with their repeat counts."""

    def nested(members: list[Any], count: int) -> Iterator[tuple[str, int]]:
        for member, body in members:
            repeat = count * body.get("_repeat", 1)
            yield from nested(body["elements"], repeat) if member is None else [(member, repeat)]

    line = defined.lines[name]
    return nested(line.members, 1) if isinstance(line, BeamLine) else ((one.name, 1) for one in line.placements)


def _needed(defined: Definitions, ring: str) -> tuple[list[str], dict[str, Element]]:
    """The ring's sequences, inner ones first, and its elements."""
    sizes: dict[str, int] = {}
    elements: dict[str, Element] = {}

    def visit(name: str, outer: tuple[str, ...], origin: Statement) -> int:
        if name in outer:
            raise origin.error(f"{name} contains itself")
        if name not in defined.lines:
            if name not in defined.elements:
                raise origin.error(f"it holds {name}, which is not defined")
            elements[name] = defined.elements[name]
            return 1
        if name not in sizes:
            origin = defined.lines[name].origin
            sizes[name] = sum(n * visit(member, (*outer, name), origin) for member, n in _members(defined, name))
            if sizes[name] > MAX_ELEMENTS:
                raise origin.error(f"more than the limit of {MAX_ELEMENTS} elements")
        return sizes[name]

    if not visit(ring, (), origin := defined.lines[ring].origin):
        raise origin.error("the sequence is empty")
    return list(sizes), elements


def _check_values(defined: Definitions, lines: list[str], elements: dict[str, Element]) -> None:
    checked = [(v, f"{key} of {name}", one.origin) for name, one in elements.items() for key, v in one.values.items()]
    for name in lines:
        if isinstance(sequence := defined.lines[name], Sequence):
            checked.append((sequence.length, f"the length of {name}", sequence.origin))
            checked += [(one.at, f"the position of {one.name}", one.origin) for one in sequence.placements]
    for value, what, origin in checked:
        with blamed_on(origin, f"{what} cannot be evaluated"):
            if not value.finite:
                raise not_finite(defined.variables, value, what, origin)
    report_undefined(defined.variables, (value for value, _, _ in checked))


def _for_xtrack(name: str, element: Element, defined: Definitions, backwards: bool) -> dict[str, Any]:
    """The element as xtrack's loader wants it, without the forms that it would misread."""
    kind = element.kind
    if kind not in vocabulary.HONOURED:
        raise element.origin.error(f"xtrack's MAD-X reader has no {kind.upper()} element")
    for key, value in element.values.items():
        if key not in vocabulary.HONOURED[kind] | vocabulary.IDLE_ELSEWHERE and np.any(value.now):
            raise FileError(f"{element.origin}: {key} of the {kind} {name} is not supported, and is not zero")
    values = {key: value for key, value in element.values.items() if key in vocabulary.HONOURED[kind]}
    if "ksl" in values and np.ravel(values["ksl"].now)[:1].any():  # to MAD-X a vertical bend, to xtrack a kick
        raise FileError(f"{element.origin}: the first ksl of {name} is not supported: use knl with tilt, or a VKICKER")
    if "k0" in values and values["k0"].now == 0:
        del values["k0"]  # to MAD-X this means "follow the angle", to xtrack "no field"
    if "fintx" in values and values["fintx"].now < 0:
        del values["fintx"]  # "the same as fint"
    given = {key: value.expression for key, value in values.items()}
    for key in given.keys() & {"knl", "ksl"}:
        given[key] = list(given[key]) if isinstance(given[key], list) else [given[key]]
    if kind == "rbend" and not defined.rbarc and {"l", "angle"} <= given.keys():
        given["l"] = given["l"] * defined.variables.env.functions["sinc"](given["angle"] / 2)  # arc to chord
    if backwards and not kind.endswith("rotation"):
        for key in given.keys() & vocabulary.FLIPPED_BY_BV:
            given[key] = [-item for item in given[key]] if isinstance(given[key], list) else -given[key]
    return {"parent": "placeholder" if kind in vocabulary.DRIFT_WHEN_OFF else kind, **given}


def _line_for_xtrack(defined: Definitions, name: str) -> dict[str, Any]:
    line = defined.lines[name]
    if isinstance(line, BeamLine):
        return {"parent": "line", "elements": _flattened(defined, line.members)}
    placed, counts = [], Counter(one.name for one in line.placements)
    for one in line.placements:
        if one.start and counts[one.start] != 1:
            raise one.origin.error("from= must name an element that occurs once in this sequence")
        if isinstance(inner := defined.lines.get(one.name), Sequence) and inner.refpos:
            raise inner.origin.error("refpos is not supported")
        # MAD-X counts from= from the other element's centre, and xtrack from the point that `refer` names.
        placed.append((one.name, {"at": one.at.expression} | ({"from": f"{one.start}@center"} if one.start else {})))
    return {"parent": "sequence", "l": line.length.expression, "refer": line.refer, "elements": placed}


def _flattened(defined: Definitions, members: list[Any]) -> list[tuple[str, dict[str, Any]]]:
    """A LINE with its repeats and reflections carried out: xtrack does not reflect a line within brackets."""
    flat: list[tuple[str, dict[str, Any]]] = []
    for name, body in members:
        if name is None:
            part = _flattened(defined, body["elements"])
        elif isinstance(line := defined.lines.get(name), BeamLine):
            part = _flattened(defined, line.members)
        else:
            part = [(name, {})]
        if body.get("_invert"):
            part = [(member, {"_invert": not how.get("_invert")}) for member, how in reversed(part)]
        flat += part * body.get("_repeat", 1)
    return flat

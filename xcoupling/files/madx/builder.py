"""From a flat ring of MAD-X elements to an xtrack line with live knobs, for plain files and jobs alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import FileError, warn
from ...progress import WatchedElements
from ..models import choose_model
from ..rings import MAX_ELEMENTS
from ..text import blamed_on, listing
from . import internals, vocabulary
from .conversion import convert
from .definitions import Element, Sequence
from .folded import FOLDED, folded
from .layout import POSITION_TOLERANCE, Slot
from .magnet import Magnet, Part, Setting
from .symbols import Quantity, Symbols
from .variables import Value, Variables

DIRECTION = "madx_bv"  # the key, in a line's metadata, that says that its strengths are reversed
SHARED_DIGITS = 12  # gaps that agree to so many decimals are one drift, as in MAD-X
SMALL_ANGLE = 0.01  # rad; up to here, which way a pole face points makes little difference

_Link = tuple[str, tuple[int, ...], Quantity]  # a field, the place in it if it is an array, and its expression


@dataclass
class Ring:
    """A sequence as MAD-X's twiss would go through it."""

    name: str
    slots: list[Slot]
    elements: dict[str, Element]
    variables: Variables
    bv: float
    options: dict[str, bool]
    written: Sequence | None = None  # the sequence, if it has nothing but these elements in this order


def build_line(ring: Ring, particle: xt.Particles, place: str) -> tuple[xt.Line, list[int]]:
    """The line, and how many of its elements lie before the end of each slot."""
    if len(ring.slots) > MAX_ELEMENTS:
        raise FileError(f"{place}: {ring.name} has more than the limit of {MAX_ELEMENTS} elements")
    _check(ring)
    env = xt.Environment()
    symbols = Symbols(ring.variables, env)
    setting = Setting(
        symbols, particle, ring.bv, ring.options["rbarc"], ring.options["thin_foc"], _keeps_multipoles(ring)
    )
    factory, notes = _Factory(env), {}
    with internals.shared_names(env), blamed_on(place, f"xtrack cannot build the sequence {ring.name}"):
        symbols.export()
        names: dict[Slot, list[str]] = {}
        for name, element in WatchedElements(ring.elements).items():
            names[name] = [factory.add(name + part.suffix, part) for part in convert(name, element, setting)]
            if found := folded(Magnet(name, element, setting)):
                notes[name] = found
        drifts: dict[float, str] = {}
        for gap in dict.fromkeys(slot for slot in ring.slots if isinstance(slot, float)):
            if (key := round(gap, SHARED_DIGITS)) not in drifts:
                drifts[key] = factory.add(f"||drift_{len(drifts) + 1}", Part(xt.Drift, {"length": gap}))
            names[gap] = [drifts[key]]
        line = env.new_line(name=ring.name)
    line.element_names = [name for slot in ring.slots for name in names[slot]]
    line.composer = _composer(ring, line, symbols)
    line.particle_ref, line.metadata[FOLDED] = particle, notes
    if ring.bv < 0:
        line.metadata[DIRECTION] = -1
    return line, list(accumulate(len(names[slot]) for slot in ring.slots))


class _Factory:
    """Makes elements as copies of the first one with the same numbers, which is several times faster."""

    def __init__(self, env: xt.Environment) -> None:
        self._env = env
        self._buffer = internals.new_buffer()
        self._firsts: dict[tuple[Any, ...], Any] = {}

    def add(self, name: str, part: Part) -> str:
        links: list[_Link] = []
        numbers = {key: _numbers(field, key, (), links) for key, field in part.fields.items()}
        skew = any(key == "k1s" for key, _, _ in links)
        if (first := self._firsts.get(key := (part.kind, skew, *numbers.items()))) is None:
            arrays = {key: np.array(value) for key, value in numbers.items() if isinstance(value, tuple)}
            element = self._firsts[key] = part.kind(**numbers | arrays, _buffer=self._buffer)
            choose_model(element, skew)
        else:
            element = first.copy(_buffer=self._buffer)
        self._env.elements[name] = element
        for field, index, expression in links:
            internals.bind(self._env, internals.field_ref(self._env, name, field, index), expression)
        return name


def _numbers(field: Any, key: str, index: tuple[int, ...], links: list[_Link]) -> Any:
    """What a field is worth now. Its expressions are added to `links`."""
    if isinstance(field, list):
        return tuple(_numbers(item, key, (*index, i), links) for i, item in enumerate(field))
    if isinstance(field, float | bool):
        return field
    links.append((key, index, field))
    return float(internals.current_value(field))


def _composer(ring: Ring, line: xt.Line, symbols: Symbols) -> xt.Composer:
    """What `line.regenerate_from_composer` starts from."""
    if (sequence := ring.written) is None or any(".." in name for name in line.element_names):
        return xt.Composer(line.env, list(line.element_names))
    places = [
        xt.Place(one.name, symbols.quantity(one.at), one.start, from_anchor=one.start and "center", env=line.env)
        for one in sequence.placements
    ]
    refer = {0.0: "start", 0.5: "center", 1.0: "end"}[sequence.share_before]
    return xt.Composer(line.env, places, symbols.quantity(sequence.length), refer, POSITION_TOLERANCE)


def _keeps_multipoles(ring: Ring) -> bool:
    name, variables = vocabulary.THICK_MULTIPOLES, ring.variables
    return name in variables.assigned and bool(variables.now(variables.definition(name)).number)


def _check(ring: Ring) -> None:
    """Refuse what cannot be built, and say what is left out."""
    variables = ring.variables
    left_out = defaultdict(list)
    numbers: dict[Value, float] = {}
    for name, element in ring.elements.items():
        kind = element.kind
        for key, order, value in _attributes(element):
            if (number := numbers.get(value)) is None:
                number = numbers[value] = variables.number(value, f"{key} of {name}", element.origin)
            if not number or key in vocabulary.HONOURED[kind] or key in vocabulary.MISALIGNMENTS:
                continue
            if key in ("dkn", "dks"):
                if kind != "multipole" and order not in vocabulary.ERROR_ORDERS.get(kind, ((), ()))[key == "dks"]:
                    left_out[f"the field error {key} of order {order}"].append(name)
            elif key in vocabulary.LEFT_OUT_BY_TWISS.get(kind, ()):
                if not (key in ("knl", "ksl") and kind in vocabulary.THICK_MAGNETS and _keeps_multipoles(ring)):
                    left_out[key].append(name)
            elif key not in vocabulary.IDLE_ELSEWHERE and (kind != "beambeam" or _is_charged(element, variables)):
                raise FileError(f"{element.origin}: {key} of the {kind} {name} is not supported, and is not zero")
        if kind == "beambeam" and _is_charged(element, variables):
            raise FileError(f"{element.origin}: the BEAMBEAM element {name} is not supported, unless its charge is 0")
    variables.report_undefined(numbers)
    if left_out:
        first = [
            f"{what} in {names[0]}" + f" and {len(names) - 1} more" * (len(names) > 1)
            for what, names in left_out.items()
        ]
        warn(f"left out, as in MAD-X's twiss: {listing(first)}")
    if any(element.has_aperture for element in ring.elements.values()):
        warn("the apertures are left out, as in MAD-X's twiss")
    if ring.bv < 0 and (bends := [name for name, one in ring.elements.items() if _has_wrong_faces(one, variables)]):
        warn(
            f"as in MAD-X, bv=-1 turns pole faces the wrong way, unlike those of an SBEND without k0: {listing(bends)}"
        )


def _has_wrong_faces(element: Element, variables: Variables) -> bool:
    if element.kind not in ("sbend", "rbend"):
        return False
    k0, e1, e2, angle = (abs(variables.now(element.value(key)).number) for key in ("k0", "e1", "e2", "angle"))
    return (max(e1, e2) if k0 else angle / 2 * (element.kind == "rbend")) > SMALL_ANGLE


def _attributes(element: Element) -> Iterator[tuple[str, int, Value]]:
    for key, value in element.values.items():
        yield key, 0, value
    for key, values in element.lists.items():
        for order, value in enumerate(values):
            yield key, order, value


def _is_charged(element: Element, variables: Variables) -> bool:
    return variables.now(element.value("charge")).number != 0

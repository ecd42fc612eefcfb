"""The ring that plain MAD-X files define, without running anything."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from ...errors import FileError, warn
from ..rings import choose_ring
from ..text import listing
from . import vocabulary
from .builder import Ring
from .definitions import Definitions, Element, Sequence
from .layout import Layout
from .script import Script
from .statements import ADVICE
from .variables import ZERO, Value, Variables

LENGTH_TOLERANCE = 1e-12  # m; a length that differs by more has been changed
INNER_TOLERANCE = 1e-5  # m; the arc of a weak rectangular bend whose angle comes later is that close to its chord


class PlainFiles:
    """What the files define, and which of it is the ring."""

    def __init__(self, scripts: list[tuple[str, Path]], wanted: str | None, place: str) -> None:
        self.variables = Variables()
        self.defined = defined = Definitions(self.variables)
        script = Script(defined)
        for text, path in scripts:
            script.read(text, path)
        used = script.commands.used
        inner = {name for line in defined.lines.values() for name in line.names()}
        self.name = find_ring(place, defined.lines, inner, self._bend_angle, list(used), wanted)
        # MAD-X fixes lengths, positions and bv at USE. A knob is set before that, unless the files rely on it.
        self._fixed = used.get(self.name)
        if self._fixed and not _is_outdated(self._fixed, defined, self.name):
            self._fixed = None
        defined.beams.await_knobs()
        _check_geometry(defined, self.name)
        kept = {name: one for name, one in defined.elements.items() if one.kept_ks is not None}
        self._late = {name for name, one in kept.items() if self.variables.now(one.value("ks")).number != one.kept_ks}

    def knobs(self) -> Collection[str]:
        return self.variables.names()

    def ring(self) -> Ring:
        """The ring with the variables as they are now. Only what it needs has to be valid."""
        defined, name = self.defined, self.name
        layout = self._fixed or Layout(defined, name)
        elements = {key: defined.elements.get(key, element) for key, element in layout.elements.items()}
        if self._fixed:
            warn(f"as in MAD-X, {name} keeps the lengths, positions and bv that it had at USE: USE it again to renew")
            for key, element in elements.items():
                elements[key] = with_length(element, layout.lengths[key], self.variables, defined.options["rbarc"])
        if layout.direction is None and name.endswith("b2") and f"{name[:-1]}1" in defined.lines:
            warn(f"if {name} runs against its sequence, as the LHC's beam 2 does, add: beam, sequence={name}, bv=-1;")
        if late := [key for key in elements if key in self._late]:
            warn(
                f"ks follows its variables, where MAD-X keeps the value that it had at the definition: {listing(late)}"
            )
        bv = layout.direction or 1.0
        for key, element in elements.items():
            if cause := _beyond_reading(element, self.variables, bv):
                raise FileError(f"{element.origin}: the {element.kind} {key} {cause}{ADVICE}")
        self.variables.report_undefined(self._positions())
        written = defined.lines[name]
        flat = isinstance(written, Sequence) and written.names() <= elements.keys() and not written.cycled
        kept = written if isinstance(written, Sequence) and flat and not self._fixed else None
        return Ring(name, layout.slots, elements, self.variables, bv, defined.options, kept)

    def beyond_elements(self) -> set[str]:
        """The variables that the positions and the beam follow."""
        return self.variables.reached([*self._positions(), *self.defined.beams.written()])

    def _positions(self) -> list[Value]:
        return [value for sequence in self.defined.nested(self.name) for value in sequence.positions()]

    def _bend_angle(self, name: str) -> float:
        try:
            layout = Layout(self.defined, name)
        except FileError:
            return math.nan
        first = {
            key: self.variables.now(one.values.get("angle") or [*one.lists.get("knl", []), ZERO][0]).number
            for key, one in layout.elements.items()
        }
        return sum(first[slot] for slot in layout.slots if isinstance(slot, str))


def find_ring(
    place: str,
    names: Collection[str],
    inner: Collection[str],
    bend_angle: Callable[[str], float],
    used: list[str],
    wanted: str | None,
) -> str:
    """The sequence asked for, or else the active one, which is the last of `used`, or else the likeliest."""
    if wanted is None and used:
        wanted = used[-1]
        if others := [name for name in used[:-1] if name not in inner]:
            warn(f"taking the sequence {wanted}, which was in use last, and not {listing(others)}")
    return choose_ring(place, names, [name for name in names if name not in inner], bend_angle, wanted)


def with_length(element: Element, length: float, variables: Variables, rbarc: bool) -> Element:
    """The element, held at the length that MAD-X gave it at USE if that is no longer its own."""
    own = variables.now(element.length(rbarc)).number
    return element if abs(own - length) <= LENGTH_TOLERANCE else replace(element, fixed_length=length)


def _is_outdated(layout: Layout, defined: Definitions, name: str) -> bool:
    try:
        anew = Layout(defined, name)
    except FileError:
        return name not in defined.edited
    return (anew.slots, anew.lengths, anew.direction or 1) != (layout.slots, layout.lengths, layout.direction or 1)


def _check_geometry(defined: Definitions, ring: str) -> None:
    """Refuse lengths and positions that were changed after MAD-X has taken them for good."""
    sequences = defined.nested(ring)
    for name, line in defined.lines.items():
        edited = isinstance(line, Sequence) and any(line is one for one in sequences) and line.flattened
        if edited and edited[1] != defined.geometry(name):
            raise edited[0].refusal("lengths or positions are changed after SEQEDIT has fixed them")
    for inner in sequences[1:]:
        if sequences[0].flattened and inner.share_before == 0.5:
            continue
        anchors = {inner.refpos, *(one.start for one in inner.placements)} if inner.share_before != 0.5 else set()
        for one in inner.placements:
            if one.first_length is None:
                continue
            if one.name in anchors or defined.elements[one.name].kind not in ("drift", *vocabulary.DRIFT_LIKE):
                length = defined.variables.now(defined.elements[one.name].length(defined.options["rbarc"])).number
                if abs(length - one.first_length) > INNER_TOLERANCE:
                    cause = (
                        f"in an inner sequence MAD-X keeps the {one.first_length:g} m that {one.name} was defined with"
                    )
                    raise one.origin.refusal(f"{cause}, and not {length:g} m")


def _beyond_reading(element: Element, variables: Variables, bv: float) -> str | None:
    """Why MAD-X's twiss may not do what the attributes say. A run is checked against it."""

    def given(key: str) -> float:
        return variables.now(element.values[key]).number if key in element.values else 0.0

    kind = element.kind
    if kind != "translation" and any(
        map(given, element.values.keys() & {*vocabulary.MISALIGNMENTS, "chkick", "cvkick"})
    ):
        return "has an offset or a correction, which MAD-X takes or leaves by where it is set"
    if given("ktap"):
        return "is tapered"
    if kind in vocabulary.SKIPPED_BY_TWISS and given("l"):
        return "has a length, which MAD-X's twiss skips"
    if kind == "elseparator" and given("ey") < 0 and not given("ex"):
        return "has only a negative ey, whose sign MAD-X's twiss loses"
    if kind == "multipole" and given("lrad"):
        first: list[Value] = [value for key in ("knl", "ksl") for value in element.lists.get(key, [])[:1]]
        bends = any(variables.now(value).number for value in first)
        if bends and abs(math.sin(2 * given("tilt"))) > 1e-9:
            return "is a tilted thin bend, whose coupling MAD-X's twiss leaves out"
        if bends and bv < 0 and given("angle") and not given("tilt"):
            return "is a thin bend with an angle, whose focusing MAD-X's twiss reverses with bv=-1"
    return None

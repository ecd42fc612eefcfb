"""Sequences and lines laid out flat, as MAD-X's USE does it."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from ..rings import MAX_ELEMENTS
from . import vocabulary
from .definitions import Definitions, Element, Placement, Sequence
from .lines import BeamLine, Member
from .statements import Statement

POSITION_TOLERANCE = 1e-6  # m; overlaps and gaps below it are rounding, to MAD-X too
MAX_DEPTH = 200  # of lines, sequences and brackets within each other; real ones need ten

Slot = str | float  # an element's name, or the length of a gap


class _Part(NamedTuple):
    slots: list[Slot]
    length: float


class Layout:
    """The elements and gaps of a sequence or line, with the lengths and positions that they have now."""

    def __init__(self, defined: Definitions, ring: str) -> None:
        self.elements: dict[str, Element] = {}
        self.lengths: dict[str, float] = {}
        self.direction = defined.beams.direction(ring)
        self._defined = defined
        self._parts: dict[tuple[str, tuple[str, ...]], _Part] = {}
        self._outer: list[str] = []
        origin = defined.lines[ring].origin
        self.slots = self._named(ring, (), origin).slots
        if not self.elements:
            raise origin.error("the sequence is empty")

    def _named(self, name: str, arguments: tuple[str, ...], origin: Statement) -> _Part:
        if (line := self._defined.lines.get(name)) is None:
            if arguments:
                raise origin.refusal(f"{name} is given arguments, but is no LINE")
            return _Part([name], self._length(name, origin))
        if (name, arguments) not in self._parts:
            if name in self._outer:
                raise origin.error(f"{name} contains itself")
            if edit := self._defined.edited.get(name):
                raise edit.refusal(f"{edit.text.replace(',', ' ').split()[0].upper()} is not supported")
            if len(arguments) != len(line.formals if isinstance(line, BeamLine) else ()):
                raise origin.refusal(f"{name} is not given as many arguments as it has")
            self._enter(name, line.origin)
            if isinstance(line, BeamLine):
                part = self._members(line.members, dict(zip(line.formals, arguments, strict=True)), line.origin)
            else:
                part = self._sequence(name, line)
            self._outer.pop()
            self._parts[name, arguments] = part
        return self._parts[name, arguments]

    def _enter(self, name: str, origin: Statement) -> None:
        if len(self._outer) >= MAX_DEPTH:
            raise origin.error(f"LINEs, brackets or sequences are nested more than {MAX_DEPTH} deep")
        self._outer.append(name)

    def _length(self, name: str, origin: Statement) -> float:
        if name not in self.lengths:
            if name not in self._defined.elements and name not in vocabulary.HONOURED:
                raise origin.error(f"it holds {name}, which is not defined")
            element = self.elements[name] = self._defined.elements.get(name) or Element(name, origin)
            length = element.length(self._defined.options["rbarc"])
            self.lengths[name] = self._defined.variables.number(length, f"the length of {name}", element.origin)
        return self.lengths[name]

    def _members(self, members: list[Member], actual: dict[str, str], origin: Statement) -> _Part:
        slots: list[Slot] = []
        length = 0.0
        for before, member in zip([None, *members], members, strict=False):
            if member.name is None:
                plain = member.repeats == 1 and not member.reflected
                if plain and before and actual.get(before.name or "", before.name) in self._defined.lines:
                    raise origin.refusal(f"MAD-X takes the bracket after {before.name} for arguments: leave it out")
                self._enter("(", origin)
                part = self._members(member.inner, actual, origin)
                self._outer.pop()
            else:
                arguments = tuple(actual.get(name, name) for name in member.arguments)
                part = self._named(actual.get(member.name, member.name), arguments, origin)
            _check_size(len(slots) + member.repeats * len(part.slots), origin)
            slots += (part.slots[::-1] if member.reflected else part.slots) * member.repeats
            length += part.length * member.repeats
        return _Part(slots, length)

    def _sequence(self, name: str, sequence: Sequence) -> _Part:
        length = self._defined.variables.number(sequence.length, f"the length of {name}", sequence.origin)
        parts = [self._named(one.name, (), one.origin) for one in sequence.placements]
        _check_size(sum(len(part.slots) for part in parts), sequence.origin)
        entries = self._entries(sequence, parts)
        order = list(range(len(parts)))
        if any(b - a < -POSITION_TOLERANCE for a, b in zip(entries, entries[1:], strict=False)):
            order.sort(key=lambda i: round(entries[i] + parts[i].length / 2, 9))  # MAD-X would stop here
        slots: list[Slot] = []
        end, previous = 0.0, "the start"
        for i in order:
            one = sequence.placements[i]
            slots += _gap(entries[i] - end, f"{one.name} overlaps {previous}", one.origin) + parts[i].slots
            end, previous = entries[i] + parts[i].length, one.name
        slots += _gap(length - end, f"{previous} overlaps the end", sequence.origin)
        for start in sequence.cycled:
            if start not in slots:
                raise sequence.origin.refusal(f"CYCLE starts at {start}, which is not one of the elements")
            slots = slots[slots.index(start) :] + slots[: slots.index(start)]
        return _Part(slots, length)

    def _entries(self, sequence: Sequence, parts: list[_Part]) -> list[float]:
        """Where each member begins. from= counts from the other member's centre, whatever `refer` says."""
        placements = sequence.placements
        counts = Counter(one.name for one in placements)
        index = {one.name: i for i, one in enumerate(placements)}
        centres: dict[int, float] = {}
        for first in range(len(placements)):
            chain = {first: placements[first]}  # each is placed from the next
            one = placements[first]
            while one.start:
                if counts[one.start] != 1:
                    raise one.origin.refusal("from= must name an element that occurs once in this sequence")
                if (i := index[one.start]) in centres:
                    break
                if i in chain:
                    raise one.origin.error("the positions are counted from each other")
                one = chain[i] = placements[i]
            for i, one in reversed(chain.items()):
                at = self._defined.variables.number(one.at, f"the position of {one.name}", one.origin)
                origin = centres[index[one.start]] if one.start else 0.0
                centres[i] = origin + at + (0.5 - sequence.share_before) * parts[i].length
        return [
            centres[i] - part.length / 2 + self._refpos_shift(one, part, sequence.share_before)
            for i, (one, part) in enumerate(zip(placements, parts, strict=True))
        ]

    def _refpos_shift(self, placement: Placement, part: _Part, share_before: float) -> float:
        """A sequence with a refpos is placed by that element's centre."""
        inner = self._defined.lines.get(placement.name)
        if not (isinstance(inner, Sequence) and inner.refpos):
            return 0.0
        if inner.refpos not in inner.names() or inner.refpos not in self.lengths or inner.cycled:
            raise inner.origin.refusal("refpos must name one of the sequence's own elements")
        before = part.slots[: part.slots.index(inner.refpos)]
        entry = sum(self.lengths[slot] if isinstance(slot, str) else slot for slot in before)
        return share_before * part.length - entry - self.lengths[inner.refpos] / 2


def _gap(length: float, overlap: str, origin: Statement) -> list[Slot]:
    if length < -POSITION_TOLERANCE:
        raise origin.error(f"cannot build the sequence, as {overlap} by {-length:.3g} m")
    return [length] if length > POSITION_TOLERANCE else []


def _check_size(count: int, origin: Statement) -> None:
    if count > MAX_ELEMENTS:
        raise origin.error(f"more than the limit of {MAX_ELEMENTS} elements")

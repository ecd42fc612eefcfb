"""A line as xtrack's kernel sees it: one block of memory, with a table of each row's type and place.

A copy of the block keeps the line as it is now. xtrack's own slices, written behind such a copy, make a finely cut line
in milliseconds where its slicer takes seconds, and the user's line knows nothing of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
from numpy.typing import NDArray

from ..linear.symplectic import Array

Indices = NDArray[np.intp]

WORD = 8  # bytes. Every number, offset and size in the block takes one, and starts on a multiple of it
ENTRY, EXIT = -1, -2  # in `Cut.parts`, the slices that hold a magnet's edges


class Cut(NamedTuple):
    """For each row of a finely cut line: which of the given rows it comes from, and which of its parts it is."""

    owners: Indices
    parts: Indices


@dataclass(frozen=True)
class Memory:
    table: Any  # xtrack's ElementRefData, which the kernel takes
    header: int  # words before its pairs (distance to the element, type)
    size: int
    types: tuple[Any, ...]  # the xobjects structs that the kernel knows

    @classmethod
    def of(cls, table: Any) -> Memory:
        rows = table.elements
        return cls(table, (rows._get_offset(0) - table._offset) // WORD, len(rows), tuple(rows._itemtype._reftypes))

    @property
    def block(self) -> NDArray[np.int8]:
        return self.table._buffer.buffer

    @property
    def used(self) -> int:
        """The words up to the free end of the block."""
        buffer = self.table._buffer
        tail = [chunk.start for chunk in buffer.chunks[-1:] if chunk.end == buffer.capacity]
        return min(-(-min([*tail, buffer.capacity]) // WORD), len(self.block) // WORD)

    def words(self) -> NDArray[np.int64]:
        return np.frombuffer(self.block, np.int64, len(self.block) // WORD)

    def rows(self) -> tuple[Indices, Indices]:
        """Each row's place in words, and its type."""
        slots = self.table._offset // WORD + self.header + 2 * np.arange(self.size)
        pairs = self.words()[slots[0] : slots[-1] + 2]
        return slots + pairs[::2] // WORD, pairs[1::2]

    def rows_of_class(self, kind: Any) -> Indices:
        wanted = np.array([issubclass(struct._DressingClass, kind) for struct in self.types])
        return np.flatnonzero(wanted[self.rows()[1]])

    def values(self, rows: Indices, kind: Any, field: str) -> Array:
        """A number of the elements at `rows`, which are all of the class `kind`."""
        return self.words().view(float)[self.rows()[0][rows] + _field(kind._XoStruct, field)]

    def places_of(self, field: str) -> Indices:
        """Where each row keeps a field, in words, or -1 if its class has none."""
        places, kinds = self.rows()
        offsets = np.array([_field(struct, field) if hasattr(struct, field) else -1 for struct in self.types])[kinds]
        return np.where(offsets >= 0, places + offsets, -1)

    def element(self, row: int) -> Any:
        slot = self.table._offset // WORD + self.header + 2 * row
        distance, kind = self.words()[slot : slot + 2].tolist()
        return dressed(self.types[kind]._from_buffer(self.table._buffer, slot * WORD + distance))

    def copy(self, more: int = 0) -> Memory:
        """With room for `more` words at the end."""
        used, table = self.used, object.__new__(type(self.table))
        table._buffer, table._offset = xo.context_default.new_buffer((used + more) * WORD), self.table._offset
        table._buffer.allocate((used + more) * WORD)
        table._buffer.buffer[: used * WORD] = self.block[: used * WORD]
        return Memory(table, self.header, self.size, self.types)

    def can_cut(self, rows: Indices) -> NDArray[np.bool_]:
        """For which of these thick elements xtrack has slices."""
        kinds = self.rows()[1][rows]
        present, specimens = np.unique(kinds, return_index=True)
        return np.isin(kinds, present[[0 in self._slice_types(row) for row in rows[specimens].tolist()]])

    def cut(self, rows: Indices, counts: Indices, lengths: Array) -> tuple[Memory, Cut]:
        """A line of the elements at `rows`, each in `counts` equal slices. One with a count of 1 stays whole."""
        places, kinds = (values[rows] for values in self.rows())
        chosen = np.flatnonzero(counts > 1)
        present, specimens = np.unique(kinds[chosen], return_index=True)
        slices = {kind: self._slice_types(rows[k]) for kind, k in zip(present, chosen[specimens], strict=True)}
        before, after = (
            (counts > 1) & np.isin(kinds, [kind for kind in slices if edge in slices[kind]]) for edge in (ENTRY, EXIT)
        )
        totals = counts + before + after
        owners = np.repeat(np.arange(len(rows)), totals)
        parts = np.arange(len(owners)) - (np.cumsum(totals) - totals + before)[owners]
        parts[parts == counts[owners]] = EXIT

        widest = max((self.types[k]._size // WORD for types in slices.values() for k in types.values()), default=0)
        memory = self.copy(more=self.header + (2 + widest) * len(owners))
        words, start = memory.words(), self.used
        new_places, new_kinds = places[owners], kinds[owners]
        for kind, types in slices.items():
            mine = (counts > 1)[owners] & (kinds[owners] == kind)
            for role, slice_kind in types.items():
                (which,) = np.nonzero(mine & (parts >= 0 if role == 0 else parts == role))
                new_places[which], new_kinds[which] = start + self.header + 2 * len(owners) + widest * which, slice_kind
                share = (role == 0) / counts[owners[which]]
                begins = parts[which] * share if role == 0 else np.full(len(which), float(role == EXIT))
                source = _Source(self.types[kind], places[owners[which]], lengths[owners[which]])
                _write_slices(words, self.types[slice_kind], new_places[which], source, begins, share)
        old = self.table._offset // WORD
        words[start : start + self.header] = words[old : old + self.header]
        words[start + self.header - 1] = len(owners)
        slots = start + self.header + 2 * np.arange(len(owners))
        words[slots], words[slots + 1] = (new_places - slots) * WORD, new_kinds
        memory.table._offset = start * WORD
        return Memory(memory.table, self.header, len(owners), self.types), Cut(owners, parts)

    def _slice_types(self, row: int) -> dict[int, int]:
        """The types of an element's body slice, under 0, and of its edges. A slice is cut into its own kind."""
        element = self.element(row)
        if _is_slice(element._XoStruct):
            classes: dict[int, Any] = {0: type(element)}
        else:
            names = {0: "thick", ENTRY: "entry", EXIT: "exit"}
            classes = {role: getattr(element, f"_{name}_slice_class", None) for role, name in names.items()}
        structs = {role: kind._XoStruct for role, kind in classes.items() if kind is not None}
        known = all(struct in self.types for struct in structs.values())
        return {role: self.types.index(struct) for role, struct in structs.items()} if known else {}


def dressed(struct: Any) -> Any:
    """The element whose data is `struct`. Its class's __init__ is left out, as some write their defaults over it."""
    element = object.__new__(struct._DressingClass)
    element.xoinitialize(_xobject=struct)
    return element


def _field(struct: Any, name: str) -> int:
    return getattr(struct, name).offset // WORD


def _is_slice(struct: Any) -> bool:
    return hasattr(struct, "_parent")


class _Source(NamedTuple):
    struct: Any
    places: Indices
    lengths: Array


def _write_slices(words: Array, struct: Any, places: Indices, source: _Source, begins: Array, share: Array) -> None:
    """Slices that each hold `share` of a source, from the fraction `begins` of it."""
    floats, size = words.view(float), np.arange(struct._size // WORD)
    parent, weight = _field(struct, "_parent"), _field(struct, "weight")
    by_fraction = not hasattr(struct, "slice_offset")
    offset = _field(struct, "_slice_offset_fraction" if by_fraction else "slice_offset")
    if _is_slice(source.struct):
        words[places[:, None] + size] = words[source.places[:, None] + size]
        words[places + parent] += (source.places - places) * WORD
    else:
        default = struct()
        words[places[:, None] + size] = np.frombuffer(default._buffer.buffer, np.int64, len(size), default._offset)
        words[places + parent], floats[places + weight] = (source.places - places - parent) * WORD, 1.0
    floats[places + offset] += begins * (floats[places + weight] if by_fraction else source.lengths)
    floats[places + weight] *= share

"""The checks on a .mat file before it is read: SciPy's reader trusts its tags, and crashes on a damaged one."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from ...errors import FileError
from .. import text as files

# MATLAB's version 5 format: a header, then data elements, each with a type and a size. An array is made of elements.
_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text
_CHARACTERS, _SPARSE, _NUMERIC_CLASSES = 4, 5, range(6, 16)
_COMPLEX = 0x800  # among an array's flags


def check_mat(data: bytes, path: Path) -> None:
    """Refuse a file that is too large once unzipped, and raise ValueError for one whose structure is broken."""
    total = 0
    for size in _hdf5_sizes(data) if data.startswith(b"MATLAB 7.3") else _checked_variables(data):
        if (total := total + size) > files.MAX_BYTES:
            raise FileError(f"{path}: larger than the limit of {files.MAX_BYTES / 2**20:g} MiB once unzipped")


def _hdf5_sizes(data: bytes) -> list[int]:
    import h5py

    sizes: list[int] = []
    with h5py.File(io.BytesIO(data)) as file:
        file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sizes


def _checked_variables(data: bytes) -> Iterator[int]:
    """The unzipped size of each variable, which MATLAB compresses by itself. Its structure is checked after that."""
    order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    for kind, content in _elements(memoryview(data)[_HEADER_BYTES:], order):
        variables = [(kind, content)]
        if kind == _COMPRESSED:
            unzipped = zlib.decompressobj().decompress(content, files.MAX_BYTES + 1)
            yield len(unzipped)
            variables = list(_elements(memoryview(unzipped), order))
        for kind, content in variables:
            if kind == _ARRAY:
                _check_array(content, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each element in a row of them."""
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # up to four bytes share their tag's eight
            yield kind & 0xFFFF, data[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError("an array reaches past its end")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_array(content: memoryview, order: str) -> None:
    """An array has flags, a shape and a name, then its values or the arrays that it holds."""
    if not (parts := list(_elements(content, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    of_values = flags & 0xFF in (_CHARACTERS, _SPARSE, *_NUMERIC_CLASSES)
    if of_values and len(parts) < (6 if flags & 0xFF == _SPARSE else 4) + bool(flags & _COMPLEX):
        raise ValueError("an array lacks its values")
    for kind, part in parts:
        if kind == _ARRAY and not of_values:
            _check_array(part, order)
        elif kind not in _PLAIN_TYPES:
            raise ValueError(f"an array holds data of the unknown type {kind}")

"""Which magnets get which errors, and the values of each seed."""

from __future__ import annotations

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from scipy.special import ndtr, ndtri

from ...errors import CouplingError, warn
from ...linear.arguments import single
from ...linear.symplectic import Array
from ...tracking.knobs import ARROW, field_of
from ...tracking.memory import Indices
from ...tracking.selection import Selector, holder, listed, members
from ...tracking.tracker import Tracker

RELATIVE, BEND_FIELD = "_rel", "k0_rel"
# In rad or m. An rms above this was probably meant in mrad or mm.
IMPLAUSIBLE = 0.05

Layer = Mapping[Selector, Mapping[str, float]]
Recipe = Layer | Sequence[Layer]
Plain = list[dict[str, dict[str, float]]]


class Error(NamedTuple):
    """One random number: an attribute of one magnet, with all its slices."""

    magnet: str
    attribute: str
    rms: float
    rows: Indices
    stream: int
    position: int  # in each seed's part of the stream

    @property
    def family(self) -> str:
        """The name up to its first dot, or else without its digits: 'qf' for 'qf.12' and for 'qf12'."""
        stem, *rest = re.split(r"[.:]", self.magnet, maxsplit=1)
        return stem if rest else re.sub(r"\d+", "", stem).strip("_") or stem


@dataclass(frozen=True)
class Draws:
    """Each key and attribute has a stream of random numbers, of which each seed takes its own consecutive part."""

    errors: list[Error]
    streams: dict[int, int]  # the count of magnets in each
    cut: float

    def __call__(self, first: int, count: int = 1) -> Array:
        """(errors, seeds), in units of their rms, for consecutive seeds."""
        starts, parts = dict[int, int](), list[Array]()
        for stream, size in self.streams.items():
            starts[stream] = sum(len(part) for part in parts)
            bits = np.random.PCG64(stream).advance(first * size).random_raw((count, size))  # stable in all versions
            parts.append((bits.T >> 11) * 2.0**-53)
        uniform = np.concatenate(parts)[[starts[error.stream] + error.position for error in self.errors]]
        tail = ndtr(-self.cut)
        return np.clip(ndtri(tail + (1 - 2 * tail) * uniform), -self.cut, self.cut)


def _filled(given: object) -> bool:
    return isinstance(given, Mapping) and bool(given)


def plain_recipe(recipe: Recipe) -> Plain:
    """Checked, and in strings and floats. A key that comes again starts a new dict, which keeps the order."""
    layers: Sequence[Any] = recipe if isinstance(recipe, list | tuple) and recipe else [recipe]
    if not all(_filled(layer) and all(map(_filled, layer.values())) for layer in layers):
        example = "{'Quadrupole': {'rot_s_rad': 2e-4}}"
        raise CouplingError(f"errors must map elements to the rms of attributes, as in {example}, not {recipe!r:.60}")
    plain: Plain = [{}]
    for key, sizes in (item for layer in layers for item in layer.items()):
        if plain[-1].keys() & set(listed(key)):
            plain.append({})
        for attribute, size in sizes.items():
            if (rms := single(f"the rms of {attribute}", size)) < 0:
                raise CouplingError(f"the rms of {attribute} cannot be negative, as {rms:g} is")
            if f"{attribute}{RELATIVE}" in sizes:
                raise CouplingError(f"{attribute} and {attribute}{RELATIVE} are the same error: give one of them")
            if rms > IMPLAUSIBLE and str(attribute).startswith(("rot_", "shift_")):
                warn(f"{attribute} has an rms of {rms:g}, in rad or m: was that meant in mrad or mm?")
            for selector in listed(key):
                plain[-1].setdefault(selector, {})[str(attribute)] = rms
    return plain


def draws_of(line: xt.Line, tracker: Tracker, recipe: Plain, cut: float) -> Draws:
    """Where several keys give a magnet the same attribute, the last one holds."""
    if not single("cut", cut) > 0:
        raise CouplingError(f"cut is the number of sigmas at which the Gaussians end, and cannot be {cut!r}")
    errors, streams = dict[tuple[int, str | None], Error](), {}
    for key, sizes in (item for layer in recipe for item in layer.items()):
        magnets = members(tracker, key)
        for attribute, rms in sizes.items():
            found = [(name, rows[_having(line, tracker.names[rows], attribute)]) for name, rows in magnets]
            if not (found := [(name, rows) for name, rows in found if rows.size]):
                raise _lacking(line, tracker, magnets[0], attribute)
            _check_roll(line, tracker, found, attribute)
            streams[stream := zlib.crc32(f"{key} {attribute}".encode())] = len(found)
            for position, (name, rows) in enumerate(found):
                number = address(line, tracker.names[rows[0]], attribute)
                errors[rows[0], number] = Error(name, attribute, rms, rows, stream, position)
    kept = [error for error in errors.values() if error.rms]
    return Draws(kept or list(errors.values()), streams, float(cut))


def address(line: xt.Line, row_name: str, attribute: str) -> str | None:
    """The number that an error changes for one row, as a knob's name. None if the element has no such number."""
    element, base = holder(line, row_name), attribute.removesuffix(RELATIVE)
    if isinstance(line.get(element), xt.Marker | xt.Drift) and base != "length":
        return None
    if attribute == BEND_FIELD and isinstance(line.get(element), xt.Bend | xt.RBend):  # whose k0 may follow its angle
        return f"{element}{ARROW}knl[0]"
    field = field_of(line, element, base)
    if field not in (None, base) and base == attribute:  # a strength for each metre is no integrated one
        return None
    return field and f"{element}{ARROW}{field}"


def _having(line: xt.Line, names: Array, attribute: str) -> list[bool]:
    return [address(line, name, attribute) is not None for name in names]


def _check_roll(line: xt.Line, tracker: Tracker, magnets: list[tuple[str, Indices]], attribute: str) -> None:
    for name, rows in magnets if attribute.startswith("rot_s") else ():
        if tracker.element_types[rows[0]] == "Quadrupole":
            continue
        elements = [line.get(holder(line, row_name)) for row_name in tracker.names[rows]]
        if not any(getattr(element, "angle", 0.0) or getattr(element, "hxl", 0.0) for element in elements):
            continue
        if attribute == "rot_s_rad":
            warn(
                f"rot_s_rad turns a bend such as {name!r} with its reference orbit, as a design tilt does: "
                "an error of its roll is rot_s_rad_no_frame"
            )
            return
        if any(kind == "Multipole" or "ThinSlice" in kind for kind in tracker.element_types[rows]):
            raise CouplingError(
                f"xtrack does not deflect the orbit for the roll of a thin bend such as {name!r}. Give the kick "
                "instead: ksl[0], with an rms of the bend's angle times that of its roll"
            )


def _lacking(line: xt.Line, tracker: Tracker, magnet: tuple[str, Indices], attribute: str) -> CouplingError:
    kind = type(line.get(holder(line, tracker.names[magnet[1][0]]))).__name__
    return CouplingError(
        f"{magnet[0]!r} is a {kind}, which takes no error of {attribute!r}. Errors are xtrack's attributes, such as "
        "rot_s_rad, shift_x, shift_y and knl[1], or parts of a strength, such as k1_rel"
    )

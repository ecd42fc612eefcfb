"""A MAD-X element's attributes as xtrack's quantities, and arithmetic that keeps their expressions short."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import xtrack as xt

from . import vocabulary
from .definitions import Element
from .symbols import Quantity, Symbols

_FOR_XTRACK = ("shift_x", "shift_y", "shift_s", "rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame")


class Part(NamedTuple):
    """An xtrack element to be. A field is a quantity, a list of them, or a list of lists."""

    kind: type
    fields: dict[str, Any]
    suffix: str = ""


class Setting(NamedTuple):
    """What the elements of a ring share."""

    symbols: Symbols
    particle: xt.Particles
    bv: float  # -1 for a beam that runs against its sequence: it feels every magnetic field reversed
    rbarc: bool
    thin_foc: bool
    thick_multipoles: bool


@dataclass
class Magnet:
    """An element's attributes as quantities."""

    name: str
    element: Element
    ring: Setting

    def __getitem__(self, key: str) -> Quantity:
        return self.ring.symbols.quantity(self.element.value(key))

    def now(self, key: str) -> float:
        return self.ring.symbols.variables.now(self.element.value(key)).number

    def function(self, name: str, x: Quantity) -> Quantity:
        return self.ring.symbols.apply(name, x)

    @property
    def length(self) -> Quantity:
        return self["l"] if self.element.fixed_length is None else self.element.fixed_length

    def felt(self, quantity: Quantity) -> Quantity:
        return times(quantity, self.ring.bv)

    def tapered(self, quantity: Quantity) -> Quantity:
        return self.felt(times(quantity, 1.0 + self["ktap"]))

    def listed(self, key: str) -> list[Quantity]:
        return [self.ring.symbols.quantity(value) for value in self.element.lists.get(key, [])]

    def errors(self) -> tuple[list[Quantity], list[Quantity]]:
        """The field errors that MAD-X's twiss applies to a thick magnet, normal and skew. Kept knl and ksl add on."""
        normal, skew = (
            [self.felt(error) if order in orders else 0.0 for order, error in enumerate(self.listed(key)[:4])]
            for key, orders in zip(("dkn", "dks"), vocabulary.ERROR_ORDERS[self.element.kind], strict=True)
        )
        if self.ring.thick_multipoles and self.element.kind in vocabulary.THICK_MAGNETS:
            own = [[self.tapered(one) for one in self.listed(key)] for key in ("knl", "ksl")]
            return sums(normal, own[0]), sums(skew, own[1])
        return normal, skew

    def unless_zero(self, key: str, otherwise: Quantity) -> Quantity:
        """An attribute for which zero means: take the other value. A knob may still switch it on."""
        if self.now(key):
            return self[key]
        if isinstance(self[key], float):
            return otherwise
        return plus(self[key], times(otherwise, 0.0 ** self.function("abs", self[key])))

    def where_zero(self, quantity: Quantity, then: Quantity, otherwise: Quantity) -> Quantity:
        """A choice that follows the knobs."""
        if isinstance(quantity, float):
            return otherwise if quantity else then
        zero = 0.0 ** self.function("abs", quantity)
        return plus(times(then, zero), times(otherwise, 1.0 - zero))

    def placed(self, kind: type, suffix: str = "", **fields: Any) -> Part:
        """A part with the element's tilt and misalignment."""
        values = self.element.values
        if "tilt" in values:
            fields["rot_s_rad"] = plus(self["tilt"], fields.get("rot_s_rad", 0.0))
        fields |= {
            new: self[key] for key, new in zip(vocabulary.MISALIGNMENTS, _FOR_XTRACK, strict=True) if key in values
        }
        return Part(kind, fields, suffix)


def equals(quantity: Quantity, number: float) -> bool:
    return isinstance(quantity, float) and quantity == number


def plus(a: Quantity, b: Quantity) -> Quantity:
    return a if equals(b, 0) else b if equals(a, 0) else a + b


def times(a: Quantity, b: Quantity) -> Quantity:
    if equals(a, 0) or equals(b, 0):
        return 0.0
    return a if equals(b, 1) else -a if equals(b, -1) else a * b


def sums(first: list[Quantity], second: list[Quantity]) -> list[Quantity]:
    return [plus(a, b) for a, b in zip_longest(first, second, fillvalue=0.0)]

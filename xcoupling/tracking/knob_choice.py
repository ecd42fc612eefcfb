"""Knobs chosen by name, by type or by pattern, among a line's variables and its magnets."""

from __future__ import annotations

import re
from typing import Any

import xtrack as xt

from ..errors import CouplingError, unknown_name
from .knobs import ARROW, Knob, drives_something, field_of, knobs_of, slices_of
from .selection import Selectors, holder, is_pattern, listed, matching, members
from .tracker import Tracker, require_line


def chosen_knobs(line: xt.Line, selectors: Selectors, attribute: str = "") -> list[Knob]:
    """Elements without an arrow give `attribute`, or their skews. Patterns may overlap, but no name may come twice."""
    names, matched = list[Any](), set[str]()
    variables, elements = require_line(line).vars, set(line.element_names)
    for selector in listed(selectors):
        if not isinstance(selector, str) or selector in variables:
            names += [] if isinstance(selector, str) and selector in matched else [selector]
            continue
        which, _, field = (part.strip() for part in selector.partition(ARROW))
        suffix = (field or attribute) and ARROW + (field or attribute)
        if which in elements:
            names += [] if which + suffix in matched else [which + suffix]
        else:
            found = _matched(line, which, field or attribute, among_variables=not field)
            found, taken = [name if name in variables else name + suffix for name in found], set(names)
            names += [name for name in found if name not in taken]
            matched.update(found)
    return knobs_of(line, names, allow_elements=True)


def _matched(line: xt.Line, selector: str, attribute: str, among_variables: bool) -> list[str]:
    known = list(line.vars.keys()) if among_variables else []
    variables = [known[k] for k in matching(selector if is_pattern(selector) else re.escape(selector), known)]
    variables = [name for name in variables if drives_something(line, name) or not is_pattern(selector)]
    tracker = Tracker(line, quiet=True)
    try:
        magnets = members(tracker, selector, "knob")
    except CouplingError:
        if variables:
            return variables
        if is_pattern(selector):
            raise
        raise unknown_name("knob", selector, {*known, *tracker.names, *tracker.element_types}) from None
    if "::" in selector:
        raise CouplingError(
            f"{selector!r} shares its strengths with its other places: line.replace_all_repeated_elements() parts them"
        )
    holders: dict[str, str] = {}  # each knob's name, and an element that shows what it has
    for magnet, rows in magnets:
        if slices := slices_of(line, name := magnet.partition("::")[0]):
            holders[name] = slices[0]
        else:
            holders |= {(own := holder(line, row_name)): own for row_name in tracker.names[rows]}
    elements = [name for name, element in holders.items() if field_of(line, element, attribute)]
    if variables and elements:
        raise CouplingError(
            f"{selector!r} matches both the variable {variables[0]!r} and the element {elements[0]!r}: "
            f"narrow it, or write '{selector}{ARROW}{attribute or 'k1s'}' for the elements"
        )
    if not (variables or elements):
        first, lacks = next(iter(holders.values())), attribute or "a skew quadrupole strength"
        raise CouplingError(f"{first!r} is a {type(line.get(first)).__name__} without {lacks}")
    return variables or elements


def among(knobs: list[Knob], line: xt.Line, selector: str) -> list[Knob]:
    """Those of the `knobs` that a selector names."""
    which, _, attribute = (part.strip() for part in selector.partition(ARROW))
    names = [knob.element or knob.name for knob in knobs]
    found = set(matching(which if is_pattern(which) else re.escape(which), names).tolist())
    chosen = [knob for k, knob in enumerate(knobs) if k in found or which in (knob.kind, knob.name.partition(ARROW)[0])]
    if not attribute:
        return chosen
    return [knob for knob in chosen if (own := knob.parts[0].element) and knob.field == field_of(line, own, attribute)]

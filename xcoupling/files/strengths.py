"""Strength files, for MAD-X and xtrack to read after a lattice."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence

import xtrack as xt

from ..errors import CouplingError, warn
from ..tracking.knobs import ARROW, Knob
from .atomic import atomic_output
from .madx.finished import in_madx_terms
from .madx.vocabulary import THICK_MULTIPOLES
from .text import listing


def write_strengths(
    path: str | os.PathLike[str], line: xt.Line, settings: Sequence[tuple[Knob, float]], comments: Iterable[str]
) -> None:
    """Write the `comments`, then one assignment for each knob, to the last bit."""
    lines, arrays = [f"! {comment}" for comment in comments], dict[tuple[str, str], dict[int, float]]()
    parts = [pair for whole, total in settings for pair in zip(whole.parts, whole.shares(total), strict=True)]
    for knob, value in parts:
        name = knob.element or knob.name
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.$]*" if knob.element else r"[A-Za-z_][A-Za-z0-9_.]*", name):
            raise CouplingError(f"the knob {name!r} has no name in MAD-X, so a strength file cannot set it")
        if knob.field is None:
            if name != name.lower():
                warn(f"xtrack reads the knob {name!r} from a strength file as {name.lower()!r}, which is another")
            lines.append(f"{name} = {value!r};")
        elif entry := re.fullmatch(r"k(\d)(s?)l|k([ns])l\[([1-9]\d*)\]", knob.field):
            arrays.setdefault((name, f"k{entry[2] or entry[3] or 'n'}l"), {})[int(entry[1] or entry[4])] = value
        else:
            key, value = in_madx_terms(line, name, knob.field, value)
            lines.append(f"{name}{ARROW}{key} = {value!r};")
    if thick := [name for name, _ in arrays if not isinstance(line.get(name), xt.Multipole)]:
        lines += ["! MAD-X's twiss leaves out knl and ksl in thick magnets. This has xcoupling.load keep them."]
        lines += [f"{THICK_MULTIPOLES} = 1;"]
        warn(f"MAD-X reads the multipole strengths of {listing(thick)}, but only its PTC uses them in thick magnets")
    lines += [_array(line, name, key, values) for (name, key), values in arrays.items()]
    with atomic_output(path) as temporary:
        temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")


def _array(line: xt.Line, name: str, key: str, changed: dict[int, float]) -> str:
    """MAD-X sets such a list only whole."""
    others = [
        Knob(line, f"{name}{ARROW}{key}[{k}]", allow_element=True) for k in range(len(getattr(line.get(name), key)))
    ]
    values = [changed.get(k, knob.value) for k, knob in enumerate(others)]
    values = [in_madx_terms(line, name, key, value, k)[1] + 0.0 for k, value in enumerate(values)]
    while len(values) > max(changed) + 1 and not values[-1]:
        values.pop()
    if any(k not in changed and not isinstance(knob.definition, float) for k, knob in enumerate(others)):
        warn(f"the file sets all of {key} in {name}, whose other entries then no longer follow their knobs")
    return f"{name}, {key} = {{{', '.join(map(repr, values))}}};"

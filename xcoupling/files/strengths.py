"""Strength files, for MAD-X and xtrack to read after a lattice."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Mapping

from ..errors import CouplingError, CouplingWarning
from .atomic import atomic_output


def write_strengths(path: str | os.PathLike[str], settings: Mapping[str, float], comments: Iterable[str]) -> None:
    """Write the `comments`, then one assignment for each knob, to the last bit."""
    for name in settings:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.]*", name):
            raise CouplingError(f"the knob {name!r} has no name in MAD-X, so a strength file cannot set it")
        if name != name.lower():
            message = f"xtrack reads the knob {name!r} from a strength file as {name.lower()!r}, which is another"
            warnings.warn(message, CouplingWarning, stacklevel=3)
    lines = [*(f"! {comment}" for comment in comments), *(f"{name} = {value!r};" for name, value in settings.items())]
    with atomic_output(path) as temporary:
        temporary.write_text("\n".join([*lines, ""]), encoding="utf-8")

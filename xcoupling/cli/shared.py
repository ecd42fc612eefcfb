"""What the commands share: their lattice, and the layout of their text."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xtrack as xt

from ..files import load


def line_of(options: Namespace) -> xt.Line:
    beam = {"particle": options.particle, "p0c": options.p0c}
    return load(*options.lattice, sequence=options.sequence, knobs=dict(options.set), run=options.run, **beam)


def conditions(options: Namespace) -> dict[str, Any]:
    return {"delta0": options.delta0, "disable_apertures": options.disable_apertures}


def spelt(name: str, known: Iterable[str]) -> str:
    """MAD-X ignores case, so a name typed as in its files may be in lower case on the line."""
    return name if name in known or name.lower() not in known else name.lower()


def sample(frame: pd.DataFrame, rows: int, among: pd.DataFrame | None = None) -> str:
    """A table, or else `rows` of its rows at even steps, preferably from `among`, and a word on the rest."""
    if len(frame) <= rows:
        return frame.to_string(index=False, float_format="{:.7g}".format)
    pool = frame if among is None or len(among) < rows else among
    chosen = pool.iloc[np.linspace(0, len(pool) - 1, rows).round().astype(int)]
    return f"{sample(chosen, rows)}\n({rows} of {len(frame)} rows; --output writes them all)"


def on_axes(draw: Callable[..., object]) -> Callable[[Any], object]:
    return lambda figure: draw(ax=figure.subplots())


def labelled(lines: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<13}{text}" for label, text in lines)

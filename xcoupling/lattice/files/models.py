"""The magnet models under which xtrack gives MAD-X's optics."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any


def choose_models(bends: Iterable[Any]) -> None:
    """Give each bend the body that is solved in closed form for its field, and edges that feel the orbit.

    xtrack's default body integrates a gradient in kicks, which moves the tunes of SLS 2 by 4e-3. 'mat-kick-mat' is
    exact in the gradient, but expands in the orbit, which moves LEIR's by 3e-3; 'bend-kick-bend' is exact for a pure
    dipole on any orbit. The default linear edge misses another 2e-3 in LEIR, and some chromaticity everywhere. The
    'full' edge costs more than 'dipole-only' for a quadrupole fringe that MAD-X does not have.
    """
    for bend in bends:
        bend.model = "mat-kick-mat" if bend.k1 else "bend-kick-bend"
        bend.edge_entry_model = bend.edge_exit_model = "dipole-only"

"""The columns of the Twiss table, from a line's maps and modes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..linear.symplectic import Array
from ..tracking.momentum import velocity_ratio
from ..tracking.probes import COORDINATES, DELTA
from ..tracking.transfer import Transfer
from .modes import Complex, lattice_functions

DISPERSION, PHASES, TWISS = ("dx", "dpx", "dy", "dpy"), ("mux", "muy"), ("betx", "alfx", "bety", "alfy")
ZETA_DISPERSION = tuple(f"{name}_zeta" for name in DISPERSION)
RATIOS = ("emittance_ratio_1", "emittance_ratio_2")


def pzeta_per_delta(transfer: Transfer) -> Array:
    """(rows,): xtrack counts the dispersion per pzeta, and the maps are per δ."""
    return velocity_ratio(transfer.states[DELTA], transfer.beta0)


def optics_columns(transfer: Transfer, v: Complex, phases: Array, per_delta: Array) -> dict[str, Any]:
    """`per_delta` (4, rows) is the change of the orbit with the local δ."""
    stretch, functions = transfer.stretch, lattice_functions(v)
    names = stretch.tracker.names[np.append(stretch.rows, -1)]
    main = {name: functions[name + ("1" if name.endswith("x") else "2")].copy() for name in TWISS}
    return (
        {"name": names, "s": transfer.s.copy()}
        | dict(zip(COORDINATES, transfer.orbit, strict=True))
        | main
        | dict(zip(DISPERSION, per_delta / pzeta_per_delta(transfer), strict=True))
        | dict(zip(PHASES, phases, strict=True))
        | functions
    )

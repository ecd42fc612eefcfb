"""The columns of the Twiss table, from a line's maps and modes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..linear.symplectic import Array
from ..tracking.momentum import velocity_ratio
from ..tracking.probes import COORDINATES, DELTA, ZETA, Species
from ..tracking.transfer import Transfer
from .modes import Complex, lattice_functions

DISPERSION, PHASES, TWISS = ("dx", "dpx", "dy", "dpy"), ("mux", "muy"), ("betx", "alfx", "bety", "alfy")
ZETA_DISPERSION = tuple(f"{name}_zeta" for name in DISPERSION)
SECOND_DISPERSION = tuple(f"d{name}" for name in DISPERSION)
MONTAGUE = ("ax_chrom", "bx_chrom", "ay_chrom", "by_chrom")
CHROMATIC_COUPLING = ("df1001_re", "df1001_im", "df1010_re", "df1010_im")
# The `at_element` of a row inside an element.
INSIDE = -1
RATIOS = ("emittance_ratio_1", "emittance_ratio_2")


def pzeta_per_delta(transfer: Transfer) -> Array:
    """(rows,): xtrack counts the dispersion per pzeta, and the maps are per δ."""
    return velocity_ratio(transfer.states[DELTA], transfer.beta0)


def optics_columns(transfer: Transfer, v: Complex, phases: Array, per_delta: Array) -> dict[str, Any]:
    """`per_delta` (4, rows) is the change of the orbit with the local δ."""
    stretch, functions = transfer.stretch, lattice_functions(v)
    rows = np.append(stretch.rows, -1)
    main = {name: functions[name + ("1" if name.endswith("x") else "2")].copy() for name in TWISS}
    return (
        {"name": stretch.tracker.names[rows], "s": transfer.s.copy()}
        | dict(zip(COORDINATES, transfer.orbit, strict=True))
        | main
        | dict(zip(DISPERSION, per_delta / pzeta_per_delta(transfer), strict=True))
        | dict(zip(PHASES, phases, strict=True))
        | functions
        | {"gamx": functions["gamx1"].copy(), "gamy": functions["gamy2"].copy()}
        | {"zeta": transfer.states[ZETA], "delta": transfer.states[DELTA]}
        | {"element_type": stretch.tracker.element_types[rows], "at_element": np.append(rows[:-1], rows[-2] + 1)}
    )


def species_scalars(species: Species) -> dict[str, float]:
    """The reference particle. `chi` and `charge_ratio` are there only if the beam is of another species."""
    scalars = {"beta0": species.beta0, "gamma0": species.gamma0} | asdict(species)
    own = species.chi == species.charge_ratio == 1
    return {name: float(value) for name, value in scalars.items() if not (own and name in ("chi", "charge_ratio"))}

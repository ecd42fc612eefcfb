"""The optics at the start of an open line: from Twiss values, a table's row, or a beam matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from ..linear.arguments import single
from ..linear.blocks import normaliser
from ..linear.moments import beam_modes
from ..linear.symplectic import Array
from ..tracking.probes import COORDINATES
from .table import TwissTable, require_columns

DISPERSION, PHASES, TWISS = ("dx", "dpx", "dy", "dpy"), ("mux", "muy"), ("betx", "alfx", "bety", "alfy")
NAMES = (*TWISS, *COORDINATES, *DISPERSION, *PHASES)


@dataclass(frozen=True)
class Initial:
    w: Array
    orbit: Array
    dispersion: Array
    phases: Array
    scalars: dict[str, float]  # what the source knows besides: a table's momentum, a beam's emittances


def initial_optics(init: Any, row_name: str, values: dict[str, float]) -> Initial:
    """From `twiss`'s arguments. Of a table with several rows, the one named `row_name` is taken."""
    known = {name: single(name, value) for name, value in values.items()}
    scalars: dict[str, float] = {}
    if init is None:
        w = _uncoupled(known)
    elif twice := [name for name in TWISS if name in known]:
        raise CouplingError(f"init already sets the optics, so {', '.join(twice)} cannot be given too")
    elif isinstance(init, xt.Table):
        row = _row(init, row_name)
        w = row.W_matrix[0, :4, :4]
        known = {name: float(row[name][0]) for name in (*COORDINATES, *DISPERSION, *PHASES)} | known
        scalars["delta0"] = float(row.delta0 if isinstance(row, TwissTable) else row.delta[0])
        scalars |= {name: float(row[name]) for name in ("gemitt_1", "gemitt_2") if hasattr(row, name)}
    elif isinstance(init, xt.TwissInit):
        w, values = _from_xtrack(init)
        known, scalars["delta0"] = values | known, values["delta"]
    elif isinstance(init, list | tuple | np.ndarray):
        (scalars["gemitt_1"], scalars["gemitt_2"]), w = beam_modes(init)
    else:
        raise CouplingError(
            f"init must be a twiss table, one row of it, a TwissInit or a 4x4 beam matrix, not {init!r:.60}"
        )
    orbit, dispersion, phases = (
        np.array([known.get(name, 0.0) for name in names]) for names in (COORDINATES, DISPERSION, PHASES)
    )
    return Initial(w, orbit, dispersion, phases, scalars)


def named_place(init: Any) -> str | None:
    """The element that a single row or a TwissInit belongs to."""
    if isinstance(init, xt.Table):
        return str(init.name[0]) if len(init) == 1 and "name" in init.cols.names else None
    return getattr(init, "element_name", None)


def _from_xtrack(init: xt.TwissInit) -> tuple[Array, dict[str, float]]:
    if init.W_matrix is None or init.reference_frame == "reverse":
        raise CouplingError("a TwissInit must come from a table that is not reversed; or give betx, bety, ... directly")
    w = np.array(init.W_matrix)
    dispersion = np.linalg.solve(w[4:, 4:].T, w[:4, 4:].T)[1]
    values = {name: float(getattr(init.particle_on_co, name)[0]) for name in (*COORDINATES, "delta")}
    return w[:4, :4], values | dict(zip((*DISPERSION, *PHASES), (*dispersion, init.mux, init.muy), strict=True))


def _uncoupled(known: dict[str, float]) -> Array:
    if not (known.get("betx", 0) > 0 and known.get("bety", 0) > 0):
        raise CouplingError("an open line needs positive betx and bety, or init")
    beta, alpha = np.array([known.get(name, 0.0) for name in TWISS]).reshape(2, 2).T
    return uncoupled_frame(beta, alpha)


def uncoupled_frame(beta: Array, alpha: Array) -> Array:
    """W for uncoupled optics with these (βx, βy) and (αx, αy)."""
    return normaliser(np.ones(1), np.zeros((2, 2, 1)), beta[:, None], alpha[:, None])[..., 0]


def _row(table: xt.Table, name: str) -> xt.Table:
    require_columns(table, (*COORDINATES, *DISPERSION, *PHASES))
    if getattr(table, "reference_frame", None) == "reverse":
        raise CouplingError("init is in xtrack's reversed frame: make it with reverse=False")
    if len(table) == 1:
        return table
    rows = np.flatnonzero(table.name == name)
    if not rows.size:
        raise CouplingError(f"in init, {unknown_name('row', name, table.name)}; pass one row, as table.rows[name]")
    return table.rows[int(rows[0])]

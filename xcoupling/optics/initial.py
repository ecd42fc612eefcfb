"""The optics at one place of an open line: from Twiss values, a table's row, a TwissInit, or a beam matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name, warn
from ..linear.arguments import single
from ..linear.blocks import normaliser
from ..linear.moments import beam_modes
from ..linear.symplectic import Array, J
from ..tracking.probes import COORDINATES, private_names
from ..tracking.ring import momentum_offset
from .columns import CHROMATIC_COUPLING, DISPERSION, INSIDE, MONTAGUE, PHASES, SECOND_DISPERSION, TWISS, ZETA_DISPERSION
from .table import TwissTable, require_columns
from .transport import chromatic_coupling

COUPLING = ("r11", "r12", "r21", "r22")
STATE = (*COORDINATES, "zeta", "delta")
NAMES = (*TWISS, *COUPLING, *STATE, *DISPERSION, *PHASES, *MONTAGUE, *SECOND_DISPERSION)
# The transverse block of a six-dimensional W is symplectic to about this, unless the planes are mixed in earnest.
W_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Initial:
    w: Array
    state: Array  # the orbit in STATE
    dispersion: Array
    zeta_dispersion: Array
    phases: Array
    emittances: dict[str, float]  # gemitt_1 and gemitt_2, if the source knows them
    chromatic: dict[str, float]  # by the names of the chromatic columns, the complex ones as _re and _im
    p0c: float | None  # of a row of ours, if it is from a line that accelerates
    beta0: float | None  # what xtrack has divided the energy by: the first β₀ of its table, even after acceleration


def initial_optics(init: Any, row_name: str, values: dict[str, float]) -> Initial:
    """From `twiss`'s arguments. Of a table with several rows, the one named `row_name` is taken."""
    known = {name: single(name, value) for name, value in values.items()}
    own: dict[str, float] = {}
    if init is None:
        w = _from_values(known)
    elif twice := [name for name in (*TWISS, *COUPLING) if name in known]:
        raise CouplingError(f"init already sets the optics, so {', '.join(twice)} cannot be given too")
    elif isinstance(init, xt.Table):
        w, own = _from_row(_row(init, row_name))
    elif isinstance(init, xt.TwissInit):
        w, own = _from_xtrack(init)
    elif isinstance(init, list | tuple | np.ndarray):
        (own["gemitt_1"], own["gemitt_2"]), w = beam_modes(init)
    else:
        raise CouplingError(
            f"init must be a twiss table, one row of it, a TwissInit or a 4x4 beam matrix, not {init!r:.60}"
        )
    known = {name: single(f"{name} of init", value) for name, value in own.items()} | known
    momentum_offset(known.get("delta", 0.0))
    state, dispersion, zeta_dispersion, phases = (
        np.array([known.get(name, 0.0) for name in names]) for names in (STATE, DISPERSION, ZETA_DISPERSION, PHASES)
    )
    emittances = {name: value for name, value in known.items() if name.startswith("gemitt")}
    return Initial(
        _normalised(w),
        state,
        dispersion,
        zeta_dispersion,
        phases,
        emittances,
        known,
        known.get("local_p0c"),
        known.get("beta0"),
    )


def had_rf_off(init: Any) -> bool:
    """Whether `init` is a table that was computed with the RF off, as those of rings are."""
    if not isinstance(init, xt.Table):
        return False
    return getattr(init, "method", None) == "4d" or (isinstance(init, TwissTable) and getattr(init, "periodic", False))


def _normalised(w: Array) -> Array:
    products = w.T @ J @ w
    areas = products[(0, 2), (1, 3)]
    if not (np.isfinite(w).all() and areas.min() > 0):
        raise CouplingError("the W matrix of init describes no two transverse modes")
    if (defect := np.abs(products - J).max()) > W_TOLERANCE:
        warn(f"the transverse part of init's W matrix is not symplectic (by {defect:.1e}), and is renormalised")
    return w / np.sqrt(np.repeat(areas, 2))


def _from_values(known: dict[str, float]) -> Array:
    """W from the Edwards-Teng parameters, with the coupling matrix R as MAD-X has it."""
    if not (known.get("betx", 0) > 0 and known.get("bety", 0) > 0):
        raise CouplingError("an open line needs positive betx and bety, or init")
    beta, alpha = np.array([known.get(name, 0.0) for name in TWISS]).reshape(2, 2).T
    r = np.reshape([known.get(name, 0.0) for name in COUPLING], (2, 2))
    if not (determinant := np.linalg.det(r)) > -1:
        raise CouplingError(f"r11·r22 - r12·r21 must be above -1 for two modes to exist, but is {determinant:g}")
    return normaliser(np.array([1 / (1 + determinant)]), -r[..., None], beta[:, None], alpha[:, None])[..., 0]


def uncoupled_frame(beta: Array, alpha: Array) -> Array:
    """W for uncoupled optics with these (βx, βy) and (αx, αy)."""
    return _from_values(dict(zip(TWISS, np.ravel([beta, alpha], order="F"), strict=True)))


def _from_row(row: xt.Table) -> tuple[Array, dict[str, float]]:
    values = {
        name: row[name][0]
        for name in (*STATE, *DISPERSION, *ZETA_DISPERSION, *PHASES, "local_p0c")
        if name in row.cols.names
    }
    chromatic = {name: row[name][0] for name in (*MONTAGUE, *SECOND_DISPERSION) if name in row}
    values |= {name: value for name, value in chromatic.items() if np.isfinite(value)} | chromatic_coupling(row)
    if "delta" not in values:
        values["delta"] = row.delta0
    if not isinstance(row, TwissTable) and hasattr(row, "particle_on_co"):
        values["beta0"] = row.particle_on_co.beta0[0]
    for mode in "12":
        if hasattr(row, f"gemitt_{mode}"):
            values[f"gemitt_{mode}"] = row[f"gemitt_{mode}"] * getattr(row, f"emittance_ratio_{mode}", [1.0])[0]
    return row.W_matrix[0, :4, :4], values


def _from_xtrack(init: xt.TwissInit) -> tuple[Array, dict[str, float]]:
    if init.reference_frame == "reverse":
        raise CouplingError("a TwissInit must come from a table that is not reversed; or give betx, bety, ... directly")
    with private_names():  # until xtrack has used it on a line, it only holds what was typed
        typed = (vars(init)["_temp_co_data"] or {}) | (vars(init)["_temp_optics_data"] or {})
    values = {name: typed[name] for name in NAMES if name in typed}
    values |= {name: getattr(init, name) for name in (*PHASES, *MONTAGUE, *SECOND_DISPERSION)}
    values |= {name: vars(init)[name] for name in CHROMATIC_COUPLING if name in vars(init)}
    if init.particle_on_co is not None:
        values |= {name: getattr(init.particle_on_co, name)[0] for name in (*STATE, "beta0")}
    if init.W_matrix is None:
        return _from_values(values), values
    if (w := np.array(init.W_matrix, float)).shape != (6, 6) or not abs(np.linalg.det(w[4:, 4:])) > 0:
        raise CouplingError("the W_matrix of a TwissInit must be 6x6, with a longitudinal mode")
    dispersions = np.linalg.solve(w[4:, 4:].T, w[:4, 4:].T).ravel()
    return w[:4, :4], values | dict(zip((*ZETA_DISPERSION, *DISPERSION), dispersions, strict=True))


def _row(table: xt.Table, name: str) -> xt.Table:
    require_columns(table, (*COORDINATES, *DISPERSION, *PHASES))
    if getattr(table, "reference_frame", None) == "reverse":
        raise CouplingError("init is in xtrack's reversed frame: make it with reverse=False")
    if not len(table):
        raise CouplingError("init has no rows: table.rows takes a pattern, and table.rows[[name]] a name as it stands")
    if len(table) == 1 and getattr(table, "at_element", [0])[0] == INSIDE:
        raise CouplingError(f"{table.name[0]!r} is inside an element, where no line can start")
    if len(table) == 1:
        return table
    rows = np.flatnonzero(table.name == name)
    if not rows.size:
        raise CouplingError(f"in init, {unknown_name('row', name, table.name)}; pass one row, as table.rows[name]")
    return table.rows[int(rows[0])]

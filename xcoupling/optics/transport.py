"""What follows from a table's modes: transfer matrices, normalised coordinates, second moments, xtrack's TwissInit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from ..linear.arguments import single
from ..linear.symplectic import Array, conjugate
from ..tracking.probes import COORDINATES
from .columns import (
    CHROMATIC_COUPLING,
    DISPERSION,
    INSIDE,
    MONTAGUE,
    PHASES,
    RATIOS,
    SECOND_DISPERSION,
    ZETA_DISPERSION,
)
from .modes import MODE_COLUMNS, w_matrices


def require(table: xt.Table, names: Sequence[str]) -> None:
    """Refuse a table that lacks any of these columns or scalars."""
    if missing := [name for name in names if name not in table]:
        raise CouplingError(
            f"the table lacks {missing[0]!r}: give it as xcoupling.twiss makes it, with all its columns"
        )


def row_of(table: xt.Table, place: Any) -> int:
    """The row for a name, a number, or `xt.START` or `xt.END`."""
    if place is xt.START or place is xt.END:
        return 0 if place is xt.START else len(table) - 1
    if isinstance(place, int | np.integer) and -len(table) <= place < len(table):
        return int(place) % len(table)
    if not isinstance(place, str) or place not in table.name:
        raise unknown_name("element", place, table.name)
    return int(np.argmax(table.name == place))


def _stack(table: xt.Table, names: Sequence[str], default: float = 0.0) -> Array:
    """(rows, names), with `default` for a column that only some tables have."""
    return np.stack([table[name] if name in table else np.full(len(table), default) for name in names], axis=-1)


def mode_axes(table: xt.Table) -> Array:
    """(rows, 4, 4): W, shrunk as the emittances are in a line that accelerates."""
    require(table, MODE_COLUMNS)
    return w_matrices(table) * np.sqrt(np.repeat(_stack(table, RATIOS, 1.0), 2, axis=-1))[:, None]


def transfer_matrices(table: xt.Table, first: int) -> Array:
    """(rows, 4, 4): from the row `first` to each row, as W · rotation · W⁻¹."""
    require(table, PHASES)
    w, phases = mode_axes(table), 2 * np.pi * _stack(table, PHASES)
    turned = (w[..., ::2] + 1j * w[..., 1::2]) * np.exp(1j * (phases - phases[first]))[:, None]
    return np.stack([turned.real, turned.imag], axis=-1).reshape(w.shape) @ np.linalg.inv(w[first])


def whole_matrix(table: xt.Table) -> Array:
    """That of one period from the first row, or else that from the first row to the last."""
    if not ("qx" in table and "qy" in table):
        return transfer_matrices(table.rows[[0, len(table) - 1]], 0)[1]
    w = mode_axes(table.rows[0])[0]
    turned = (w[:, ::2] + 1j * w[:, 1::2]) * np.exp(2j * np.pi * np.array([table.qx, table.qy]))
    return np.stack([turned.real, turned.imag], axis=-1).reshape(4, 4) @ conjugate(w)


def matrix_table(table: xt.Table, matrices: Array, whole: str, entry: str, **more: Array) -> xt.Table:
    """A table with the `matrices` (rows, 4, 4) under the name `whole`, and each entry as a column."""
    entries = {f"{entry}{i + 1}{j + 1}": matrices[:, i, j] for i in range(4) for j in range(4)}
    columns = {"name": table.name.copy(), "s": table.s.copy(), **more, whole: matrices, **entries}
    return xt.Table(columns, sep_count="::::")


def emittance(table: xt.Table, label: str, geometric: float | None, normalised: float | None) -> float | None:
    """The geometric emittance that a user gives as gemitt_ or nemitt_`label`, if any."""
    if geometric is not None and normalised is not None:
        raise CouplingError(f"give gemitt_{label} or nemitt_{label}, not both")
    if normalised is not None:
        return not_negative(f"nemitt_{label}", normalised) / (table.beta0 * table.gamma0)
    return None if geometric is None else not_negative(f"gemitt_{label}", geometric)


def not_negative(name: str, value: float) -> float:
    number = single(name, value)
    if number < 0:
        raise CouplingError(f"{name} cannot be negative, but is {number:g}")
    return number


def second_moments(table: xt.Table, emittances: Sequence[float]) -> Array:
    """(rows, 4, 4): the betatron moments of a beam with these two mode emittances."""
    axes = mode_axes(table) * np.sqrt(np.repeat(emittances, 2))
    moments = axes @ axes.mT
    if RATIOS[0] in table:  # each plane's own follow from the Mais-Ripken functions, also where RF keeps W from 4D
        weights = _stack(table, RATIOS) * emittances
        for k, plane in ((0, "x"), (2, "y")):
            for i, j, name, sign in ((k, k, "bet", 1), (k, k + 1, "alf", -1), (k + 1, k + 1, "gam", 1)):
                require(table, names := [f"{name}{plane}1", f"{name}{plane}2"])
                moments[:, i, j] = moments[:, j, i] = sign * (weights * _stack(table, names)).sum(axis=-1)
    return moments


def size_columns(moments: Array) -> dict[str, Array]:
    """The columns of a beam with the transverse `moments` (rows, 4, 4)."""
    sigma = np.moveaxis(moments, 0, -1)
    columns = {f"sigma_{name}": np.sqrt(np.maximum(sigma[i, i], 0)) for i, name in enumerate(COORDINATES)}
    columns |= {"sigma_xy": sigma[0, 2].copy(), "tilt": 0.5 * np.arctan2(2 * sigma[0, 2], sigma[0, 0] - sigma[2, 2])}
    for i, plane in ((0, "x"), (2, "y")):
        columns[f"gemitt_{plane}"] = np.sqrt(np.maximum(sigma[i, i] * sigma[i + 1, i + 1] - sigma[i, i + 1] ** 2, 0))
    return columns


def particle_at(table: xt.Table, row: int) -> xt.Particles:
    """A particle on the orbit."""
    require(table, (*COORDINATES, "zeta", "delta", "p0c", "mass0", "q0"))
    species = {name: table[name] for name in ("mass0", "q0", "chi", "charge_ratio") if name in table}
    state = {name: table[name][row] for name in (*COORDINATES, "zeta", "delta", "s")}
    state["at_element"] = table.at_element[row] if "at_element" in table else 0
    return xt.Particles(p0c=table.local_p0c[row] if "local_p0c" in table else table.p0c, **species, **state)


def twiss_init(table: xt.Table, row: int) -> xt.TwissInit:
    """The row for xtrack's twiss. Its longitudinal mode only carries the dispersion, as in a typed TwissInit."""
    require(table, (*MODE_COLUMNS, *DISPERSION, *PHASES, "at_element"))
    if table.at_element[row] == INSIDE:
        raise CouplingError(f"{table.name[row]!r} is inside an element, where no line can start")
    one, w = table.rows[row], np.eye(6)
    w[:4, :4], w[:4, 4], w[:4, 5] = w_matrices(one)[0], _stack(one, ZETA_DISPERSION)[0], _stack(one, DISPERSION)[0]
    if table.reference_frame == "reverse":  # xtrack mirrors the rows of W alone, so its modes turn backwards
        w *= [-1, 1, 1, -1, -1, 1]
    more = {name: one[name][0] for name in (*PHASES, *MONTAGUE, *SECOND_DISPERSION, "dzeta") if name in one}
    particle = particle_at(table, row)
    particle.at_element[:] = -1
    init = xt.TwissInit(particle, w, str(table.name[row]), reference_frame=table.reference_frame, **more)
    if table.reference_frame == "proper":
        vars(init).update(chromatic_coupling(one))
    return init


def chromatic_coupling(row: xt.Table) -> dict[str, float]:
    """CHROMATIC_COUPLING of a table's first row, if it has that."""
    if "df1001" not in row or "df1010" not in row:
        return {}
    parts = np.nan_to_num([row.df1001[0], row.df1010[0]]).astype(complex).view(float)
    return dict(zip(CHROMATIC_COUPLING, parts.tolist(), strict=True))


def normalised_coordinates(table: xt.Table, particles: xt.Particles, emittances: Sequence[float]) -> xt.Table:
    """Each particle at the row of its own `at_element`, less the orbit and the dispersion's part."""
    require(table, (*COORDINATES, *DISPERSION, "at_element"))
    if table.reference_frame == "reverse":
        raise CouplingError("particles are tracked in the proper frame, and this table is reversed")
    used = np.asarray(particles.state) > xt.particles.LAST_INVALID_STATE
    places = np.asarray(particles.at_element)
    order = np.argsort(table.at_element, kind="stable")
    rows = order[np.searchsorted(table.at_element[order], places[used]).clip(max=len(table) - 1)]
    if (absent := table.at_element[rows] != places[used]).any():
        raise CouplingError(f"a particle is at element {places[used][absent][0]} of the line, which the table lacks")
    z = np.stack([getattr(particles, name)[used] for name in COORDINATES], axis=-1) - _stack(table, COORDINATES)[rows]
    z -= _stack(table, DISPERSION)[rows] * (particles.pzeta[used] - table.pzeta[rows])[:, None]
    if ZETA_DISPERSION[0] in table:
        z -= _stack(table, ZETA_DISPERSION)[rows] * (particles.zeta[used] - table.zeta[rows])[:, None]
    areas = np.repeat(_stack(table, RATIOS, 1.0) * emittances, 2, axis=-1)[rows]
    values = np.full((len(used), 4), np.nan)
    values[used] = (conjugate(w_matrices(table))[rows] @ z[..., None])[..., 0] / np.sqrt(areas)
    columns = {f"{name}_norm": column for name, column in zip(COORDINATES, values.T, strict=True)}
    ids = {"particle_id": np.array(particles.particle_id), "at_element": places.copy()}
    return xt.Table(ids | columns, index="particle_id")

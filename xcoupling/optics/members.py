"""The members of xtrack's Twiss table that ours does not store: derived when asked for, or answered with advice."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xtrack as xt
from scipy.constants import c

from ..tracking.momentum import pzeta
from .columns import SECOND_DISPERSION
from .modes import w_matrices
from .transport import particle_at, transfer_matrices, whole_matrix


def _local_beta0(table: xt.Table) -> Any:
    return getattr(table, "local_beta0", table.beta0)


def _wrapped(turns: Any) -> Any:
    return np.angle(np.exp(2j * np.pi * turns))


DERIVED: dict[str, Callable[[Any], Any]] = {
    "W_matrix": w_matrices,
    "R_matrix": whole_matrix,
    "R_matrix_ebe": lambda table: transfer_matrices(table, 0),
    "particle_on_co": lambda table: particle_at(table, 0),
    "pzeta": lambda table: pzeta(table.delta, _local_beta0(table)),
    "ptau": lambda table: table.pzeta * _local_beta0(table),
    "f0110": lambda table: table.f1001.conj(),
    "f0101": lambda table: table.f1010.conj(),
    "phix": lambda table: _wrapped(table.mux),
    "phiy": lambda table: _wrapped(table.muy),
    "env_name": lambda table: np.array([name.partition("::")[0] for name in table.name], object),
    "circumference": lambda table: table.line_length,
    "t_rev0": lambda table: table.line_length / (table.beta0 * c),
    "T_rev0": lambda table: table.t_rev0,
    "slip_factor_dz_ddelta": lambda table: table.slip_factor_dzeta_ddelta,
    "method": lambda table: "4d",
    "values_at": lambda table: "entry",
    "reference_frame": lambda table: "proper",
    "only_markers": lambda table: False,
    "radiation_method": lambda table: None,
    # Stored, but not in a table that an earlier release saved.
    "gamx": lambda table: table.gamx1,
    "gamy": lambda table: table.gamy2,
    "delta": lambda table: np.full(len(table), table.delta0),
}

# A selection of rows or columns keeps these from the table that it was made of.
OF_THE_WHOLE = ("R_matrix", "particle_on_co")

_CHROMATIC = (
    *("dqx", "dqy", "ddqx", "ddqy", "momentum_compaction_factor", "slip_factor", "slip_factor_dzeta_ddelta"),
    *(f"{name}{plane}_chrom" for name in "abw" for plane in "xy"),
    *("dc_minus", "dc_plus", "dmux", "dmuy", "dzeta", "df1001", "df1010", *SECOND_DISPERSION),
)
_STRENGTHS = (*(f"k{order}{skew}l" for order in range(6) for skew in ("", "s")), "hkick", "vkick", "ks", "length")
_ADVICE = {
    "needs twiss(line, chrom=True)": _CHROMATIC,
    "needs twiss(line, chrom=True), in a table that is not reversed": (
        *(f"dc_{term}_{part}" for term in ("minus", "plus") for part in ("real", "imag")),
    ),
    "needs twiss(line, strengths=True), or add_strengths()": (*_STRENGTHS, "angle", "rot_s_rad", "parent_name"),
    "belongs to the longitudinal mode, which only xtrack's six-dimensional twiss has": (
        *("qs", "bets0", "muzeta", "phizeta", "nuzeta", "dx_zeta", "dpx_zeta", "dy_zeta", "dpy_zeta"),
    ),
    "is kinetic, and needs xtrack's twiss. Outside solenoids, px and py are the same": (
        *("kin_px", "kin_py", "kin_ps", "kin_xp", "kin_yp", "kin_xprime", "kin_yprime"),
    ),
    "is xtrack's local estimate of the coupling: use f1001, c_minus_real and c_minus_imag, or xcoupling.sources": (
        *("c_minus_re", "c_minus_im", "c_minus_local", "c_minus_re_0", "c_minus_im_0"),
        *("c_r1", "c_r2", "c_phi1", "c_phi2"),
    ),
    "follows from xcoupling.normal_form(table.R_matrix)": ("eigenvalues", "rotation_matrix"),
    "is 1, but in a line that accelerates or damps: see emittance_ratio_1 and emittance_ratio_2": ("nux", "nuy"),
    "is a setting of xtrack's own calculation, which has no part here": (
        *("steps_R_matrix", "steps_r_matrix", "line_config", "completed_init"),
    ),
}
ADVICE = {name: f"{name!r} {advice}" for advice, names in _ADVICE.items() for name in names}

"""The table seen from the end of the line, in xtrack's reversed frame: s and x run the other way."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import CouplingError
from ..tracking.tracker import END
from .columns import INSIDE, PHASES, RATIOS, TWISS
from .driving_terms import contributions
from .modes import lattice_functions, vectors, w_matrices
from .strengths import ODD_STRENGTHS

# Columns that change sign, that are counted from the first row, and that are conjugated.
ODD = ("x", "py", "zeta", "dx", "dpy", "ddx", "ddpy", "ax_chrom", "ay_chrom", "dpx_zeta", "dy_zeta", "sigma_xy", "tilt")
COUNTED = (*PHASES, "dmux", "dmuy", "dzeta")
CONJUGATED = ("df1001", "df1010")
# Columns of an element as a whole, which stay with its name. All others hold at a place.
OF_ELEMENTS = (
    *("name", "element_type", "at_element", "isthick", "parent_name", "parent_type", "prototype", "base_prototype"),
    *(f"k{order}{skew}l" for order in range(6) for skew in ("", "s")),
    *("angle", "angle_rad", "rot_s_rad", "hkick", "vkick", "ks", "ksoll", "bs", "length"),
    *("excitation_1", "excitation_2"),
)


def reversed_parts(columns: dict[str, Any], scalars: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each row is again an element's entry, which was its exit."""
    if columns["name"][-1] != END:
        raise CouplingError(f"only a table that runs to its {END!r} can be reversed: reverse first, and select then")
    if RATIOS[0] in columns:
        raise CouplingError("a line that accelerates has no reversed frame: carry the optics backwards with init_at")
    inside = columns.get("at_element", np.zeros(len(columns["s"])))[:-1] == INSIDE
    elements = np.append(np.lexsort((np.arange(len(inside)), -np.cumsum(~inside))), -1)  # each before its inner rows
    new = {name: values[elements] if name in OF_ELEMENTS else values[::-1].copy() for name, values in columns.items()}
    new["s"] = scalars.get("line_length", columns["s"].max()) - new["s"]
    new |= {name: -new[name] for name in (*ODD, *ODD_STRENGTHS) if name in new}
    new |= {name: new[name][0] - new[name] for name in COUNTED if name in new}
    new |= {name: new[name].conj() for name in CONJUGATED if name in new}

    v = vectors(np.moveaxis(w_matrices(new), 0, -1) * np.reshape([-1, 1, 1, -1], (4, 1, 1))).conj()
    v[0] *= -1  # so that its x is positive again
    functions = lattice_functions(v)
    new |= {name: values for name, values in functions.items() if name in new}
    new |= {name: functions[name + ("1" if name.endswith("x") else "2")].copy() for name in TWISS if name in new}

    frame = "proper" if scalars.get("reference_frame") == "reverse" else "reverse"
    kept = {name: value for name, value in scalars.items() if not name.endswith(("_real", "_imag"))}
    if "c_minus_real" in scalars and not inside.any() and np.isclose(new["mux"][-1], scalars["qx"]):
        v *= np.exp(2j * np.pi * np.array([new[name] for name in PHASES]))[:, None]
        terms = contributions(v, new["s"] - new["s"][0], np.array([scalars["qx"], scalars["qy"]])).sum(axis=1)
        for name, term in zip(("c_minus", "c_plus"), terms.tolist(), strict=True):
            kept |= {f"{name}_real": term.real, f"{name}_imag": term.imag}
    return new, kept | {"reference_frame": frame}

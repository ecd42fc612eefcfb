"""The two modes along a line, as complex eigenvectors, and the lattice functions that they define.

`v[k, i, row]` is coordinate i of mode k + 1. It is column 2k of W plus i times column 2k + 1, so a turn multiplies it
by exp(iΩ), and a particle in that mode is at √I Re(v exp(iφ)).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..linear.blocks import normaliser
from ..linear.symplectic import Array

Complex = NDArray[np.complex128]

# Below this share the Edwards-Teng betas, which are divided by it, come from the flipped form.
FLIP_SHARE = 0.1
# The columns of a table from which W follows.
MODE_COLUMNS = (
    "mode_flipped",
    *(f"{name}_edw_teng" for name in ("g", "betx", "alfx", "bety", "alfy", "r11", "r12", "r21", "r22")),
)


def vectors(w: Array) -> Complex:
    """v (2, 4, ...) from the components (4, 4, ...) of W. Further coordinates carry over."""
    v = np.empty((2, len(w), *w.shape[2:]), complex)
    v.real, v.imag = w[:, ::2].swapaxes(0, 1), w[:, 1::2].swapaxes(0, 1)
    return v


def components(v: Complex) -> Array:
    """The inverse of `vectors`."""
    return np.stack([v[0].real, v[0].imag, v[1].real, v[1].imag], axis=1)


def area(position: Complex, momentum: Complex) -> Array:
    """The signed phase-space area that a mode spans in one plane. For mode 1 in x, it is the paper's D."""
    return position.real * momentum.imag - position.imag * momentum.real


def propagate(matrices: Array, w: Array) -> Complex:
    """v at every row, normalised, from the transfer matrices (4, 4, rows) and W at the start."""
    v = vectors(w.T @ matrices)
    v *= (area(v[:, 0], v[:, 1]) + area(v[:, 2], v[:, 3]))[:, None] ** -0.5
    return v


def _dot(a: Complex, b: Complex) -> Array:
    return a.real * b.real + a.imag * b.imag


def projection(v: Complex, plane: str, mode: int) -> dict[str, Array]:
    """Mais and Ripken's β, α and γ of one mode in one plane."""
    position, momentum = v[mode - 1, :2] if plane == "x" else v[mode - 1, 2:]
    values = _dot(position, position), -_dot(position, momentum), _dot(momentum, momentum)
    return {f"{name}{plane}{mode}": value for name, value in zip(("bet", "alf", "gam"), values, strict=True)}


def lattice_functions(v: Complex) -> dict[str, Any]:
    """The table's columns that follow from the modes at each row alone."""
    columns = projection(v, "x", 1) | projection(v, "y", 1) | projection(v, "x", 2) | projection(v, "y", 2)
    share = area(v[0, 0], v[0, 1])
    flipped = share < FLIP_SHARE
    a, b = _by_plane(v, flipped)
    g2 = area(a[0], a[1])
    beta_a, alpha_a = _dot(a[0], a[0]) / g2, -_dot(a[0], a[1]) / g2
    beta_b, alpha_b = _dot(b[2], b[2]) / g2, -_dot(b[2], b[3]) / g2
    columns |= {
        "x_share": share,
        "mode_flipped": flipped,
        "betx_edw_teng": np.where(flipped, beta_b, beta_a),
        "alfx_edw_teng": np.where(flipped, alpha_b, alpha_a),
        "bety_edw_teng": np.where(flipped, beta_a, beta_b),
        "alfy_edw_teng": np.where(flipped, alpha_a, alpha_b),
        "g_edw_teng": np.sqrt(g2),
        "r11_edw_teng": area(a[1], a[2]) / g2,
        "r12_edw_teng": area(a[2], a[0]) / g2,
        "r21_edw_teng": area(a[1], a[3]) / g2,
        "r22_edw_teng": area(a[3], a[0]) / g2,
    }
    return columns | _normalised_coupling(b, g2, beta_a, alpha_a)


def coupling_functions(v: Complex) -> dict[str, Any]:
    """Of those columns, only Sagan and Rubin's normalised C, and f1001 and f1010."""
    a, b = _by_plane(v, area(v[0, 0], v[0, 1]) < FLIP_SHARE)
    g2 = area(a[0], a[1])
    return _normalised_coupling(b, g2, _dot(a[0], a[0]) / g2, -_dot(a[0], a[1]) / g2)


def _by_plane(v: Complex, flipped: NDArray[np.bool_]) -> Complex:
    """In the flipped form mode 2 takes the horizontal plane and mode 1 the vertical one."""
    return np.where(flipped, v[::-1], v) if flipped.any() else v


def _normalised_coupling(b: Complex, g2: Array, beta_a: Array, alpha_a: Array) -> dict[str, Any]:
    """The rows of C are the normalised x and px of the vertical mode `b`, its y being real."""
    gauge = b[2].conj() * (_dot(b[2], b[2]) * beta_a) ** -0.5
    upper, lower = b[0] * gauge, (alpha_a * b[0] + beta_a * b[1]) * gauge
    weight = 0.25 / np.sqrt(g2)
    return {
        "cbar11": upper.real.copy(),
        "cbar12": upper.imag.copy(),
        "cbar21": lower.real.copy(),
        "cbar22": lower.imag.copy(),
        "f1001": (lower + 1j * upper) * weight,
        "f1010": (lower - 1j * upper).conj() * weight,
    }


def w_matrices(table: Any) -> Array:
    """W (rows, 4, 4) from a table's Edwards-Teng columns, which is all that an exported table needs to keep."""
    flipped = np.asarray(table["mode_flipped"], bool)
    beta, alpha = (np.array([table[f"{name}x_edw_teng"], table[f"{name}y_edw_teng"]]) for name in ("bet", "alf"))
    r = np.array([[table[f"r{i}{j}_edw_teng"] for j in (1, 2)] for i in (1, 2)])
    beta, alpha = np.where(flipped, beta[::-1], beta), np.where(flipped, alpha[::-1], alpha)
    w = normaliser(np.asarray(table["g_edw_teng"]) ** 2, -r, beta, alpha)
    return np.moveaxis(np.where(flipped, np.roll(w, 2, axis=1), w), -1, 0)

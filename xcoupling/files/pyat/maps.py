"""Whatever pyAT can track and xtrack has no element for, as a Taylor map that is measured on pyAT's own tracking."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...linear.symplectic import Array
from .passes import linearised, mended

WIDE_STEP = 5e-4  # for second derivatives: about the mesh of a kick map, and well inside its aperture
ROUNDING = 1e-8  # second derivatives below this are the rounding of a linear map


def taylor_map(
    track: Callable[[Array], Array], orbit: Array, length: float, beta0: float, kick_map: str | None = None
) -> dict[str, Any]:
    """The description of a `SecondOrderTaylorMap` that does what `track` does near `orbit`.

    Parameters
    ----------
    track
        Takes and returns pyAT's coordinates (6, n).
    orbit
        (6,), at the entry. The map is exact to second order about it, or about the axis if pyAT loses particles
        next to it.
    length, beta0
        The element's length in m, and the reference particle's speed.
    kick_map
        The element's name, if it is a kick map, whose matrix is then made symplectic.
    """

    def mapped(z: Array) -> Array:
        return _in_xtrack_coordinates(track, z, length, beta0)

    for centre in (np.append(orbit[:4], [0.0, 0.0]), np.zeros(6)):
        (end, matrix), second = linearised(mapped, centre), _second_order(mapped, centre)
        if all(np.isfinite(part).all() for part in (end, matrix, second)):
            break
    else:
        raise ValueError(f"pyAT loses particles within {2e3 * WIDE_STEP:g} mm of the axis")
    if kick_map is not None:
        matrix = mended(matrix, kick_map)
    second[np.abs(second) < ROUNDING] = 0.0
    slope = second @ centre  # xtrack expands about the axis
    constant = end - (matrix - slope) @ centre
    return {"__class__": "SecondOrderTaylorMap", "length": length, "k": constant, "R": matrix - 2 * slope, "T": second}


def _second_order(track: Callable[[Array], Array], centre: Array) -> Array:
    """Half the second derivatives (6, 6, 6), by central differences."""
    steps, second = WIDE_STEP * np.eye(6), np.zeros((6, 6, 6))
    for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        points = centre[:, None, None] + a * steps[:, :, None] + b * steps[:, None, :]
        second += a * b * track(points.reshape(6, -1)).reshape(6, 6, 6) / (8 * WIDE_STEP**2)
    return second


def _in_xtrack_coordinates(track: Callable[[Array], Array], z: Array, length: float, beta0: float) -> Array:
    """`track` for (x, px, y, py, zeta, pzeta). pyAT's sixth coordinate is the excess of path, whatever the speed."""
    energy = 1 + beta0**2 * z[5]  # relative to the reference's
    momentum = np.sqrt(1 + 2 * z[5] + (beta0 * z[5]) ** 2)
    out = track(np.vstack([z[:4], momentum - 1, -z[4]]))
    zeta = z[4] + length - (length + out[5] + z[4]) * energy / momentum
    gain = (1 + out[4]) ** 2 - 1
    return np.vstack([out[:4], zeta, gain / (1 + np.sqrt(1 + beta0**2 * gain))])

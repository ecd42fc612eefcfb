"""The frame that turns with the beam in a solenoid (Tzenov, Chen and Wu, "Theoretical Model and Basic Equations").

Strengths are xtrack's, in 1/m²: outside a solenoid x'' = -kx·x + k1s·y and y'' = -ky·y + k1s·x, so a quadrupole has
kx = k1 and ky = -k1. They are the paper's Gx/R², Gz/R² and -g0/R². All arguments broadcast.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError
from .arguments import broadcast_finite, finite


@dataclass(frozen=True, eq=False)
class RotatedStrengths:
    """Focusing `kx`, `ky` and skew strength `k1s` in the turning frame, in 1/m²."""

    kx: Any
    ky: Any
    k1s: Any


def solenoid_angle(s: ArrayLike, ks: ArrayLike) -> NDArray[np.float64]:
    """The angle σ = ∫ks ds/2 in radians at each position `s` (n,), in metres, counted from the first.

    `ks` = Bs/Bρ, in 1/m, is one number or has shape (..., n), and is linear between the positions. Give a position
    twice for a hard edge.
    """
    positions = finite("s", s)
    if positions.ndim != 1 or positions.size < 2 or np.any(np.diff(positions) < 0):
        raise CouplingError("s must be a list of two or more positions that never decrease")
    _, field = broadcast_finite(s=positions, ks=ks)
    steps = np.diff(positions) * (field[..., 1:] + field[..., :-1]) / 4
    return np.concatenate([np.zeros_like(field[..., :1]), np.cumsum(steps, axis=-1)], axis=-1)


def rotated_strengths(
    angle_rad: ArrayLike, *, kx: ArrayLike = 0.0, ky: ArrayLike = 0.0, k1s: ArrayLike = 0.0, ks: ArrayLike = 0.0
) -> RotatedStrengths:
    """The strengths seen in the frame turned by `angle_rad`, where the solenoid is only a round lens (ks/2)².

    `SolenoidRotation(angle_rad)` takes coordinates from that frame to the laboratory.
    """
    angle, kx, ky, k1s, ks = broadcast_finite(angle_rad=angle_rad, kx=kx, ky=ky, k1s=k1s, ks=ks)
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    round_part, normal = (kx + ky) / 2 + ks**2 / 4, (kx - ky) / 2
    turned_normal = normal * cos + k1s * sin
    return RotatedStrengths(round_part + turned_normal, round_part - turned_normal, k1s * cos - normal * sin)


def decoupling_angle(*, kx: ArrayLike, ky: ArrayLike, k1s: ArrayLike) -> Any:
    """The angle in [-π/4, π/4] at which the rotated skew strength is zero: tan 2σ = 2·k1s/(kx - ky).

    It cancels the skew term at the one place where these strengths overlap; it does not decouple a ring.
    """
    kx, ky, k1s = broadcast_finite(kx=kx, ky=ky, k1s=k1s)
    return np.arctan2(np.where(kx < ky, -2, 2) * k1s, np.abs(kx - ky)) / 2

"""The way through one strong element, in steps small enough to count the turns of phase inside it.

Only integers are drawn from these paths, so a hard-edged linear model of the element is enough.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xtrack as xt
from scipy.linalg import expm, polar

from ..linear.symplectic import Array, J, rescaled
from .orbit import Stretch

# In one step, a rotation moves the share by no more than about this much.
STEP_ANGLE = 0.04
# A bound for the steps' memory. It resolves some 600 turns of phase in one element.
MAX_STEPS = 100_000

_ROLL = np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(2))  # expm(angle * _ROLL) is the solenoid rotation


def interior(stretch: Stretch, row: int, length: float, matrix: Array, scales: Array) -> Array:
    """Matrices (steps, 4, 4) from the entry of the element at `row` to points along it.

    `length` and `matrix` are the element's as tracked, and `scales` holds the local (√β, 1/√β) of each plane.
    """
    magnet = stretch.tracker.magnet(row)
    if isinstance(magnet, xt.LineSegmentMap):
        return _segment_map(magnet)
    if isinstance(magnet, xt.Rotation):
        return _flow(magnet.rot_s_rad * _ROLL)
    if isinstance(magnet, xt.SRotation):
        return _flow(np.radians(magnet.angle) * _ROLL)
    if length and any(hasattr(magnet, name) for name in ("knl", "ks", "ks_profile")):
        return _flow(length * _generator(magnet, stretch.delta))
    return rescaled(_shortest(rescaled(matrix, scales), forward=length > 0), 1 / scales)


def _fractions(angle: float) -> Array:
    steps = int(np.clip(angle / STEP_ANGLE, 16, MAX_STEPS))
    return np.arange(1, steps + 1) / steps


def _flow(generator: Array) -> Array:
    steps = len(_fractions(np.abs(np.linalg.eigvals(generator)).max()))
    powers: Array = expm(generator / steps)[None]
    while len(powers) < steps:
        powers = np.concatenate([powers, powers @ powers[-1]])
    return powers[:steps]


def _generator(magnet: Any, delta: float) -> Array:
    """dz/ds = J ∂H/∂z in the body of a magnet, with the paper's Hamiltonian."""

    def gradient(own: str, integrated: str) -> float:
        extra: Any = getattr(magnet, integrated, ())
        return float(getattr(magnet, own, 0.0)) + (extra[1] / magnet.length if len(extra) > 1 else 0.0)

    k1, k1s = gradient("k1", "knl"), gradient("k1s", "ksl")
    h = float(getattr(magnet, "h", getattr(magnet, "hxl", 0.0) / magnet.length))
    ks = float(np.mean(getattr(magnet, "ks_profile", getattr(magnet, "ks", 0.0))))
    kinetic = np.array([[0, 1, ks / 2, 0], [-ks / 2, 0, 0, 1]])
    hessian = kinetic.T @ kinetic / (1 + delta)
    hessian[::2, ::2] += [[k1 + h * h, -k1s], [-k1s, -k1]]
    tilt = expm((magnet.rot_s_rad + magnet.rot_s_rad_no_frame) * _ROLL)
    return tilt.T @ J @ hessian @ tilt


def _segment_map(element: xt.LineSegmentMap) -> Array:
    """The map's own phase advances, with β and α moving evenly from its entry to its exit."""
    t = _fractions(2 * np.pi * max(abs(element.qx), abs(element.qy)) / 10)
    path = np.zeros((len(t), 4, 4))
    planes = ((element.qx, element.betx, element.alfx), (element.qy, element.bety, element.alfy))
    for k, (tune, betas, alphas) in zip((0, 2), planes, strict=True):
        beta, alpha = np.interp(t, (0, 1), betas), np.interp(t, (0, 1), alphas)
        phase = np.exp(2j * np.pi * tune * t)
        entry = np.array([1 + 1j * alphas[0], 1j * betas[0]]).conj() / np.sqrt(betas[0])
        position = np.sqrt(beta)[:, None] * phase[:, None] * entry
        path[:, k, k : k + 2] = position.real
        path[:, k + 1, k : k + 2] = (position * ((1j - alpha) / beta)[:, None]).real
    return path


def _shortest(matrix: Array, forward: bool) -> Array:
    """A path from the identity to a matrix whose inside is unknown, with less than one turn of phase in each mode."""
    turn, stretch = polar(matrix, side="left")
    t = _fractions(2 * np.pi)
    values, vectors = np.linalg.eig(turn[::2, ::2] - 1j * turn[::2, 1::2])  # acts on x + i px, which turns clockwise
    angles = -np.angle(values)
    if forward:
        angles = (angles + np.pi / 4) % (2 * np.pi) - np.pi / 4
    unitary = vectors * np.exp(-1j * t[:, None, None] * angles) @ np.linalg.inv(vectors)
    turns = np.kron(unitary.real, np.eye(2)) - np.kron(unitary.imag, J[:2, :2])
    gains, axes = np.linalg.eigh(stretch)
    return axes * gains ** t[:, None, None] @ axes.T @ turns

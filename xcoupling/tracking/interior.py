"""The way through one strong element, in steps small enough to count the turns of phase inside it.

Nothing is modelled from an element's strengths. There are three ways to learn its inside, tried in turn:

1. A rotation and a `LineSegmentMap` are defined by their angles, and are asked for them.
2. A magnet that xtrack can cut is: a copy of it is tracked in thin slices.
3. Any other field is weakened, by tracking ever stiffer particles through the element as it is. That leads to the same
   matrix by another way, with the same number of turns.

Each must end at the matrix that tracking gives. If none does, the turns cannot be known, and a warning says so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.polynomial import polynomial
from scipy.linalg import polar

from ..errors import CouplingError, warn
from ..linear.symplectic import Array, J, conjugate, rescaled
from .differences import AMPLITUDE
from .probes import DELTA
from .stretch import Stretch
from .transfer import Transfer, to_canonical

# In one step, a rotation moves the share by no more than about this much.
STEP_ANGLE = 0.04
# Bounds for the steps' memory and time: some 600 turns of phase in a magnet, and 13 in a field that is weakened.
FEWEST_STEPS, MOST_STEPS, MOST_MOMENTA = 16, 100_000, 4096
# A way that ends within this angle of the tracked matrix, in rad, leaves no doubt about the turns.
ARRIVAL = 0.7


class Way(NamedTuple):
    matrices: Array  # (steps, 4, 4), from the entry
    detour: bool  # whether it only shares its ends and its number of turns with the true way


def interior(transfer: Transfer, index: int) -> Way:
    """The way through one element of a transfer."""
    element, z, scales = transfer.element(index), transfer.orbit[:, index], transfer.scales(index)
    length = transfer.s[index + 1] - transfer.s[index]
    matrix = _element_matrix(transfer, index)
    for way, detour in _ways(element, z, scales, length):
        if way is None or not np.isfinite(way).all():
            continue
        if transfer.ks is not None:
            way = np.moveaxis(to_canonical(np.moveaxis(way, 0, -1), transfer.ks[index + 1], transfer.ks[index]), -1, 0)
        if _angle(way[-1] @ conjugate(matrix)) < ARRIVAL:
            return Way(way, detour)
    if length or not _only_turns_the_frame(matrix, scales):
        warn(
            f"the inside of {element.tracker.describe(element.first)} is unknown, so it counts as less than one turn "
            "of phase: the integer parts of the tunes and of later phases may be too small"
        )
    return Way(rescaled(_shortest(rescaled(matrix, scales), forward=length > 0), 1 / scales), False)


def _element_matrix(transfer: Transfer, index: int) -> Array:
    """Without the shrinking that acceleration adds."""
    if transfer.stretch.rf and transfer.stretch.timed():  # the transverse block is then no map of its own
        return _unit_area(np.linalg.solve(transfer.maps[..., index].T, transfer.maps[..., index + 1].T).T[:4, :4])
    return _unit_area(transfer.matrices[..., index + 1]) @ conjugate(_unit_area(transfer.matrices[..., index]))


def _unit_area(matrices: Array) -> Array:
    return matrices / (np.abs(np.linalg.det(matrices)) ** 0.25)[..., None, None]


def _ways(element: Stretch, z: Array, scales: Array, length: float) -> Iterator[tuple[Array | None, bool]]:
    own = element.tracker.element(element.first)
    if isinstance(own, xt.LineSegmentMap):
        yield _segment_map(own, element.delta), False
    elif isinstance(own, xt.Rotation | xt.SRotation):
        angle = own.rot_s_rad if isinstance(own, xt.Rotation) else np.radians(own.angle)
        yield _roll(angle * _fractions(abs(angle))), False
    elif length:
        for measure in (_sliced, _weakened):
            try:
                yield measure(element, z, scales, length), measure is _weakened
            except (CouplingError, np.linalg.LinAlgError):
                continue


def _angle(matrix: Array) -> float:
    """The largest phase, rotation or growth in a matrix, whatever the units."""
    return float(np.abs(np.log(np.linalg.eigvals(matrix).astype(complex))).max())


def _largest_move(way: Array) -> float:
    """How far x or y turns or grows from one matrix to the next, in a beam as wide as the element makes it."""
    positions = way[:, ::2].copy()
    positions[..., 1::2] *= np.abs(positions[..., ::2]).max() / np.abs(positions[..., 1::2]).max()
    sizes = np.maximum(np.linalg.norm(positions[1:], axis=-1), 1.0)
    return float((np.linalg.norm(np.diff(positions, axis=0), axis=-1) / sizes).max())


def _like_a_drift(matrix: Array, length: float) -> bool:
    """Whether a step is short indeed. One that is a whole turn has the same eigenvalues, but no such response."""
    return bool(np.abs(matrix[::2, 1::2] - length * np.eye(2)).max() < 0.2 * abs(length))


def _only_turns_the_frame(matrix: Array, scales: Array) -> bool:
    """Whether positions come from positions alone, or by a shift in s, and are not turned into their opposites."""
    positions, response = matrix[::2, ::2], matrix[::2, 1::2]
    shifted = response - positions * (response * positions).sum() / (positions**2).sum()
    return bool(np.abs(shifted).max() < 1e-3 * scales[0] * scales[2] and np.trace(positions) > -1.99)


def _fractions(angle: float) -> Array:
    steps = int(np.clip(angle / STEP_ANGLE, FEWEST_STEPS, MOST_STEPS))
    return np.arange(1, steps + 1) / steps


def _roll(angles: Array) -> Array:
    """The solenoid rotation by each angle."""
    quarter = np.kron(J[:2, :2], np.eye(2))
    return np.multiply.outer(np.cos(angles), np.eye(4)) + np.multiply.outer(np.sin(angles), quarter)


def _rough_matrices(element: Stretch, z: Array, scales: Array, deltas: Array) -> Array:
    """The matrices (deltas, rows, 4, 4) after each element, by forward differences, which is enough for counting."""
    steps = np.hstack([np.zeros((4, 1)), np.diag(AMPLITUDE * scales)])
    states = element.states(np.tile(z[:, None] + steps, len(deltas)))
    states[DELTA] = np.repeat(deltas, 5)
    data = element.record(states).data[:, :4, 1:].reshape(len(deltas), 5, 4, -1)
    return _unit_area((data[:, 1:] - data[:, :1]).transpose(0, 3, 2, 1) / (AMPLITUDE * scales))


def _in_small_steps(take: Callable[[int], tuple[Array, Array, float]], most: int) -> Array | None:
    """Ask `take` for more and more steps. It gives a way, its first step, and the length of a drift like that step."""
    steps = FEWEST_STEPS
    while steps <= most:
        way, first, length = take(steps)
        if not _like_a_drift(first, length):
            if np.allclose(first[::2], way[-1, ::2], rtol=1e-2):  # a map, which takes no notice of the momentum
                return None
            steps *= 4
        elif (angle := _largest_move(way)) < 2 * STEP_ANGLE:
            return way
        else:
            steps = int(steps * max(2.0, angle / (1.8 * STEP_ANGLE)))
    return None


def _sliced(element: Stretch, z: Array, scales: Array, length: float) -> Array | None:
    def take(steps: int) -> tuple[Array, Array, float]:
        tracker, cut = element.tracker.cut(element.rows, np.array([steps]), np.array([length]))
        pieces = replace(element, tracker=tracker, first=0, count=tracker.size)
        (way,) = _rough_matrices(pieces, z, scales, np.array([element.delta]))
        first = way[0] if cut.parts[0] == 0 else way[1] @ conjugate(way[0])
        return way[cut.parts >= 0], first, length / steps / (1 + element.delta)

    return _in_small_steps(take, MOST_STEPS) if element.tracker.can_cut(element.rows)[0] else None


def _weakened(element: Stretch, z: Array, scales: Array, length: float) -> Array | None:
    def take(steps: int) -> tuple[Array, Array, float]:
        momenta = (1 + element.delta) * (steps / np.arange(1, steps + 1)) ** 2  # a quadrupole's phase is as 1/√p
        way = _rough_matrices(element, z, scales, momenta - 1)[:, 0]
        return way, way[0], length / momenta[0]

    return _in_small_steps(take, MOST_MOMENTA)


def _segment_map(element: xt.LineSegmentMap, delta: float) -> Array:
    """The map's own phase advances, with β and α moving evenly from its entry to its exit."""
    qx, qy = (
        tune + polynomial.polyval(delta, [0, *higher[1:]])
        for tune, higher in ((element.qx, element.coeffs_dqx), (element.qy, element.coeffs_dqy))
    )
    t = _fractions(2 * np.pi * max(abs(qx), abs(qy)) / 10)
    path = np.zeros((len(t), 4, 4))
    planes = ((qx, element.betx, element.alfx), (qy, element.bety, element.alfy))
    for k, (tune, betas, alphas) in zip((0, 2), planes, strict=True):
        beta, alpha = np.interp(t, (0, 1), betas), np.interp(t, (0, 1), alphas)
        phase = np.exp(2j * np.pi * tune * t)
        entry = np.array([1 + 1j * alphas[0], 1j * betas[0]]).conj() / np.sqrt(betas[0])
        position = np.sqrt(beta)[:, None] * phase[:, None] * entry
        path[:, k, k : k + 2] = position.real
        path[:, k + 1, k : k + 2] = (position * ((1j - alpha) / beta)[:, None]).real
    tilt = _roll(element.rot_s_rad + element.rot_s_rad_no_frame)
    return tilt.T @ path @ tilt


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

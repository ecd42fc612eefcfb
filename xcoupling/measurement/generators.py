"""Small symplectic changes, as ten numbers each."""

from __future__ import annotations

import numpy as np

from ..linear.symplectic import Array, J


def _basis() -> Array:
    symmetric = np.zeros((10, 4, 4))
    pairs = [(0, 0), (1, 1), (0, 1), (2, 2), (3, 3), (2, 3), (0, 2), (0, 3), (1, 2), (1, 3)]
    for matrix, (i, j) in zip(symmetric, pairs, strict=True):
        matrix[i, j] = matrix[j, i] = 1.0 if i == j else 0.5**0.5
    return J @ symmetric


# Orthonormal. The first six focus a mode, and the last four couple the two.
BASIS, FOCUSING = _basis(), 6
# A phase advance of 1 rad in each mode.
PHASES = np.array([[1.0, 1, 0, 0, 0, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0, 0, 0, 0, 0]])
# The two couplings that drive the difference resonance alone.
DIFFERENCE = np.array([[0.0, 0, 0, 0, 0, 0, 1, 0, 0, 1], [0, 0, 0, 0, 0, 0, 0, 1, -1, 0]])


def numbers(generators: Array) -> Array:
    """(..., 10) from (..., 4, 4)."""
    return generators.reshape(*generators.shape[:-2], 16) @ BASIS.reshape(10, 16).T


def matrices(values: Array) -> Array:
    return (values @ BASIS.reshape(10, 16)).reshape(*values.shape[:-1], 4, 4)


def of_product(one: Array, other: Array) -> Array:
    """The change by a Hamiltonian that is the product of two coordinates, each given by its row (..., 4)."""
    outer = one[..., :, None] * other[..., None, :]
    return numbers(J @ (outer + outer.mT))


def exponential(values: Array) -> Array:
    """Cayley's form, which is exactly symplectic."""
    half = matrices(values) / 2
    return np.linalg.solve(np.eye(4) - half, np.eye(4) + half)


def logarithm(maps: Array) -> Array:
    """Its inverse."""
    return numbers(2 * np.linalg.solve(maps + np.eye(4), maps - np.eye(4)))


def rotation(angles: Array) -> Array:
    """(..., 4, 4): the phase advances (..., 2), in rad."""
    each = np.repeat(angles, 2, axis=-1)[..., None]
    return np.cos(each) * np.eye(4) + np.sin(each) * J

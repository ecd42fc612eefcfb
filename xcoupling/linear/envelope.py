"""The equilibrium of a beam under a linear, damped turn with random kicks: Σ = M Σ Mᵀ + D, in six dimensions.

The equation is solved as it stands (Ohmi, Hirata and Oide, Phys. Rev. E 49, 751). Adding up mode by mode, as Chao's
formalism does, is its limit for tunes that are further apart than the damping rates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy.linalg import cholesky

from .symplectic import Array

J6 = np.kron(np.eye(3), [[0.0, 1.0], [-1.0, 0.0]])


def conjugate6(matrix: Array) -> Array:
    """The inverse of a symplectic 6x6 matrix."""
    return -J6 @ matrix.mT @ J6


def rotation6(tunes: Array) -> Array:
    """One turn of three uncoupled modes in normalised coordinates."""
    angles = 2 * np.pi * np.asarray(tunes)
    return np.kron(np.diag(np.cos(angles)), np.eye(2)) + np.kron(np.diag(np.sin(angles)), J6[:2, :2])


@dataclass(frozen=True)
class DampedTurn:
    """`matrix` is the turn with its damping, in coordinates whose three planes are roughly its normalised modes."""

    matrix: Array

    @cached_property
    def _operator(self) -> Array:
        return np.eye(36) - np.kron(self.matrix, self.matrix)

    def moments(self, diffusion: Array) -> Array:
        """Σ, for kicks that add `diffusion` to it at the end of each turn."""
        moments = np.linalg.solve(self._operator, diffusion.ravel()).reshape(6, 6)
        return (moments + moments.T) / 2

    def sensitivity(self, measure: Array) -> Array:
        """Q such that a kick k at the end of each turn adds kᵀ Q k to the trace of `measure` Σ."""
        return np.linalg.solve(self._operator.T, measure.ravel()).reshape(6, 6)

    def rates(self) -> tuple[Array, Array]:
        """Each plane's amplitude damping per turn, negative if it grows, and its tune up to the sign."""
        values, vectors = np.linalg.eig(self.matrix)
        shares = (np.abs(vectors) ** 2).reshape(3, 2, 6).sum(axis=1)
        planes = np.repeat(np.arange(3), 2)
        order = max(permutations(range(6)), key=lambda order: shares[planes, order].sum()) if _mixed(shares) else None
        pairs = values[np.argsort(shares.argmax(axis=0), kind="stable") if order is None else list(order)].reshape(3, 2)
        return -np.log(np.abs(pairs)).max(axis=1), np.abs(np.angle(pairs)).max(axis=1) / (2 * np.pi)


def _mixed(shares: Array) -> bool:
    """Whether the eigenvectors do not simply fall two to a plane."""
    return bool((np.bincount(shares.argmax(axis=0), minlength=3) != 2).any())


def beam_modes6(moments: Array) -> Array:
    """The eigenvectors (3, 6) of a beam, normalised, so that Σ is the sum of their emittances times Re(v v†)."""
    sizes = np.sqrt(np.diag(moments))
    root = sizes[:, None] * cholesky(moments / np.outer(sizes, sizes), lower=True)
    emittances, axes = np.linalg.eigh(-1j * root.T @ J6 @ root)
    return (root @ axes[:, 3:] * np.sqrt(2 / emittances[3:])).T


def emittance_measure(mode: Array) -> Array:
    """P such that the trace of P Σ is the emittance of a `mode` (6,)."""
    dual = J6 @ mode
    return np.outer(dual, dual.conj()).real / 2

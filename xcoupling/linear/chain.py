"""Linear least squares on a chain: a block of unknowns at each node, tied to its neighbours and to a few shared ones.

The normal matrix is block tridiagonal with a border, so the cost is linear in the number of nodes.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, cholesky_banded, solve_triangular
from scipy.linalg.lapack import dtrtri

from .symplectic import Array


class Covariances(NamedTuple):
    own: Array  # (nodes, block, block)
    previous: Array  # (nodes, block, block): with the node before, along the columns
    mixed: Array  # (nodes, block, shared)
    shared: Array


class Chain:
    """Add residuals, each already divided by its standard deviation. The solution is the step that cancels them."""

    def __init__(self, nodes: int, block: int, shared: int) -> None:
        self.diagonal, self.below = np.zeros((2, nodes, block, block))
        self.border, self.corner = np.zeros((nodes, block, shared)), np.zeros((shared, shared))
        self.pull, self.shared_pull = np.zeros((nodes, block)), np.zeros(shared)

    def add(self, nodes: slice, residuals: Array, own: Array, shared: Array, previous: Array | None = None) -> None:
        """`residuals` (nodes, m), with their derivatives (nodes, m, ...). Before the first node there is nothing."""
        self.diagonal[nodes] += own.mT @ own
        self.border[nodes] += own.mT @ shared
        self.pull[nodes] -= np.einsum("nmi,nm->ni", own, residuals)
        self.add_shared(residuals.ravel(), shared.reshape(-1, shared.shape[-1]))
        if previous is not None:
            self.diagonal[:-1] += (previous.mT @ previous)[1:]
            self.below += own.mT @ previous
            self.border[:-1] += (previous.mT @ shared)[1:]
            self.pull[:-1] -= np.einsum("nmi,nm->ni", previous, residuals)[1:]

    def add_shared(self, residuals: Array, shared: Array) -> None:
        self.corner += shared.T @ shared
        self.shared_pull -= residuals @ shared

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """Of the lower Cholesky factor of the nodes' part: its diagonal blocks' inverses, and the blocks below them."""
        nodes, block = self.pull.shape
        columns = np.zeros((nodes, 3 * block, block))
        columns[:, :block], columns[:-1, block : 2 * block] = self.diagonal, self.below[1:]
        band = slice(None), np.arange(2 * block)[:, None] + np.arange(block), np.arange(block)
        stored = cholesky_banded(columns[band].swapaxes(0, 1).reshape(2 * block, -1), lower=True, check_finite=False)
        columns[:] = 0.0
        columns[band] = stored.reshape(-1, nodes, block).swapaxes(0, 1)
        inverses = np.array([dtrtri(own, lower=1)[0] for own in columns[:, :block]])
        return inverses, columns[:, block : 2 * block]

    @cached_property
    def _carried(self) -> tuple[Array, Array]:
        """What each node hands to the next in the first triangular solution, and gets from it in the second."""
        inverses, below = self._factor
        return -inverses[1:] @ below[:-1], -(below @ inverses).mT[:-1]

    def _half(self, pulls: Array, back: bool) -> Array:
        """One of the two triangular solutions, for each column along a further axis."""
        inverses, order = self._factor[0], slice(None, None, -1 if back else 1)
        solved = (inverses.mT if back else inverses) @ pulls.reshape(*self.pull.shape, -1)
        for before, own, carried in zip(solved[order], solved[order][1:], self._carried[back][order], strict=False):
            own += carried.dot(before)
        return solved.reshape(pulls.shape)

    @cached_property
    def _reduced(self) -> tuple[Array, Array]:
        """How the nodes follow the shared unknowns, and the lower Cholesky factor of what is left for those."""
        half = self._half(self.border, back=False)
        flat = half.reshape(self.pull.size, -1)
        return self._half(half, back=True), cholesky(self.corner - flat.T @ flat, lower=True)

    def solve(self, pull: Array | None = None, shared_pull: Array | None = None) -> tuple[Array, Array]:
        """The step (nodes, block) and (shared,). With other pulls: the covariance of everything with that gradient."""
        if pull is None or shared_pull is None:
            pull, shared_pull = self.pull, self.shared_pull
        following, factor = self._reduced
        shared = cho_solve((factor, True), shared_pull - np.tensordot(pull, following, 2))
        return self._half(self._half(pull, back=False), back=True) - following @ shared, shared

    @cached_property
    def covariances(self) -> Covariances:
        """The blocks of the inverse beside its diagonal, by Takahashi's recursion."""
        (inverses, _), (following, factor) = self._factor, self._reduced
        carried, own = self._carried[1].mT, inverses.mT @ inverses
        previous = np.zeros_like(own)
        for node in range(len(own) - 2, -1, -1):
            previous[node + 1] = own[node + 1].dot(carried[node])
            own[node] += carried[node].T.dot(previous[node + 1])
        shared = cho_solve((factor, True), np.eye(len(factor)))
        mixed = -following @ shared
        previous[1:] -= mixed[1:] @ following[:-1].mT
        return Covariances(own - mixed @ following.mT, previous, mixed, shared)

    def samples(self, count: int, rng: np.random.Generator) -> Array:
        """(count, nodes, block): Gaussian errors of the nodes' unknowns."""
        following, factor = self._reduced
        shared = solve_triangular(factor, rng.standard_normal((len(factor), count)), lower=True, trans="T")
        own = self._half(rng.standard_normal((*self.pull.shape, count)), back=True)
        return np.moveaxis(own - following @ shared, -1, 0)

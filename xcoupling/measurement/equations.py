"""The fit, linearised: its step, and what that leaves of the channels and of the kicks."""

from __future__ import annotations

import numpy as np

from ..linear.chain import Chain
from ..linear.symplectic import Array


class Equations:
    """`data` and `prior` are residuals, with derivatives by a node's and the shared unknowns."""

    def __init__(self, chain: Chain, data: tuple[Array, ...], prior: tuple[Array, ...], roots: Array) -> None:
        self.chain, self.data, self.prior, self.roots = chain, data, prior, roots
        self.step = chain.solve()

    def _moved(self, nodes: Array, steps: Array) -> Array:
        """What a step adds to the channels' residuals."""
        return (self.data[1] @ nodes[:, None, :, None])[..., 0] + self.data[2] @ steps

    def misfit_by(self, changes: Array) -> tuple[Array, Array]:
        """The linear and the quadratic term of the least χ², in parts of `changes` (k, ...) to the used residuals."""
        residuals, own, shared = self.data
        pulls = np.einsum("knpm,npmi->kni", changes, own), np.tensordot(changes, shared, 3)
        left = [one - self._moved(*self.chain.solve(*pull)) for one, *pull in zip(changes, *pulls, strict=True)]
        flat = changes.reshape(len(changes), -1)
        return 2 * flat @ (residuals + self._moved(*self.step)).ravel(), flat @ np.reshape(left, flat.shape).T

    def channels(self) -> tuple[Array, Array]:
        """After the step: each channel's residuals (nodes, planes, m), and the covariance of the fit in them."""
        (residuals, own, shared), known = self.data, self.chain.covariances
        mixed = own @ known.mixed[:, None] @ shared.mT
        spread = own @ known.own[:, None] @ own.mT + mixed + mixed.mT + shared @ known.shared @ shared.mT
        return residuals + self._moved(*self.step), spread

    def forces_by(self, nodes: Array, steps: Array, residuals: Array | float = 0.0) -> Array:
        """(nodes, 10): what a step adds to the kicks, over their covariances."""
        _, own, shared = self.prior
        moved = residuals + (own @ np.diff(nodes, axis=0, prepend=0.0)[..., None])[..., 0] + shared @ steps
        return (moved[:, None] @ self.roots)[:, 0]

    def forces(self) -> tuple[Array, Array]:
        """The arguments of `Priors.scores`, after the step."""
        (residuals, own, shared), known = self.prior, self.chain.covariances
        apart = known.own - known.previous - known.previous.mT
        apart[1:] += known.own[:-1]
        mixed = own @ np.diff(known.mixed, axis=0, prepend=0.0) @ shared.mT
        left = np.eye(own.shape[1]) - (own @ apart @ own.mT + mixed + mixed.mT + shared @ known.shared @ shared.mT)
        return self.forces_by(*self.step, residuals), self.roots.mT @ left @ self.roots

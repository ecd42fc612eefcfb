"""The normal form M = R A R⁻¹ of any stable 4x4 symplectic matrix (the paper's Section V)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import CouplingError, UnstableError
from . import blocks, resonant
from .arguments import finite
from .stability import Stability, verdict
from .symplectic import BATCH, Array, as_matrices, conjugate


@dataclass(frozen=True, repr=False, eq=False)
class NormalForm:
    """The two modes of a one-turn matrix, or of each in a stack (...), where an unstable entry holds NaN.

    Mode 1 has the larger `x_share`. If the shares tie, it has the higher fractional tune.

    Attributes
    ----------
    tunes : (..., 2)
        Fractional tunes, in [0, 1).
    beta, alpha, gamma : (..., 2)
        The modes' Edwards-Teng parameters, in m, 1 and 1/m.
    x_share : (...)
        The paper's D: the part of mode 1 that lies in the horizontal plane. It passes 1 near a sum resonance.
    R, A : (..., 4, 4)
        R is symplectic with diagonal blocks √D I, and A = R⁻¹ M R is block diagonal.
    W : (..., 4, 4)
        Symplectic, and W⁻¹ M W is two rotations [[cos Ω, sin Ω], [-sin Ω, cos Ω]].
    stability
        The `Stability` verdict.
    """

    tunes: Array
    beta: Array
    alpha: Array
    x_share: Any
    stability: Stability
    _coupling: Array  # (2, 2, n): r1 / √D

    @property
    def gamma(self) -> Array:
        return (1 + self.alpha**2) / self.beta

    @cached_property
    def R(self) -> Array:
        share = np.reshape(self.x_share, -1)
        return self._assemble(lambda part: blocks.decoupler(share[part], self._coupling[..., part]))

    @cached_property
    def W(self) -> Array:
        share, beta, alpha = np.reshape(self.x_share, -1), self.beta.reshape(-1, 2).T, self.alpha.reshape(-1, 2).T
        return self._assemble(lambda p: blocks.normaliser(share[p], self._coupling[..., p], beta[:, p], alpha[:, p]))

    @cached_property
    def A(self) -> Array:
        cos, sin = np.cos(2 * np.pi * self.tunes), np.sin(2 * np.pi * self.tunes)
        a = np.zeros((*self.tunes.shape[:-1], 4, 4)) + 0 * cos[..., :1, None]
        u, p = [0, 2], [1, 3]
        a[..., u, u], a[..., u, p] = cos + self.alpha * sin, self.beta * sin  # TwissMatrix
        a[..., p, u], a[..., p, p] = -self.gamma * sin, cos - self.alpha * sin
        return a

    def _assemble(self, components: Callable[[slice], Array]) -> Array:
        stack = np.empty((self._coupling.shape[-1], 16))
        for first in range(0, len(stack), BATCH):
            part = slice(first, first + BATCH)
            stack[part] = components(part).reshape(16, -1).T
        return stack.reshape(*self.tunes.shape[:-1], 4, 4)

    def invariants(self, z: ArrayLike) -> Array:
        """Both Courant-Snyder invariants γu² + 2αup + βp² (CourSnydInv1, CourSnydInv2), in m, as (..., 2).

        `z` (..., 4) is measured from the closed orbit, and broadcasts against the stack.
        """
        points = finite("z", z)
        try:
            squares = (conjugate(self.W) @ points[..., None])[..., 0] ** 2
        except (ValueError, IndexError):
            raise CouplingError(
                f"z must have shape (..., 4) and broadcast against matrices {self.W.shape}, not {points.shape}"
            ) from None
        return squares[..., ::2] + squares[..., 1::2]

    def __repr__(self) -> str:
        if self.tunes.ndim > 1:
            return f"<NormalForm of {self.stability}>"
        rows = [("tune", self.tunes), ("beta [m]", self.beta), ("alpha", self.alpha)]
        rows.append(("x_share", np.array([self.x_share, 1 - self.x_share])))
        lines = [f"{name:<10}{one:>16.9g}{two:>16.9g}" for name, (one, two) in rows]
        return "\n".join([f"{'':<10}{'mode 1':>16}{'mode 2':>16}", *lines])


def normal_form(matrix: ArrayLike) -> NormalForm:
    """The normal form of a symplectic one-turn matrix in (x, px, y, py), or of a stack (..., 4, 4).

    A single matrix that is not stable raises `UnstableError`. In a stack such an entry gives NaN.
    """
    return normal_form_within(as_matrices(matrix), 0.0)


def normal_form_within(matrices: Array, noise_floor: float) -> NormalForm:
    """`normal_form` of matrices that are known only to a relative `noise_floor`, however symplectic they are."""
    shape, count = matrices.shape[:-2], matrices.size // 16
    codes, growth_rate, share = np.empty(count, np.int8), np.empty(count), np.empty(count)
    coupling, (tunes, beta, alpha) = np.empty((2, 2, count)), np.empty((3, 2, count))
    results = (codes, growth_rate, share, coupling, tunes, beta, alpha)
    blocks.fill(results, matrices, partial(blocks.modes, noise_floor=noise_floor))
    stability = verdict(codes.reshape(shape), growth_rate.reshape(shape))
    if not shape and not stability.stable:
        qx, qy = resonant.resolve(matrices[None], noise_floor).tunes[0]
        raise UnstableError(stability, (float(qx), float(qy)))
    tunes, beta, alpha = (values.T.reshape(*shape, 2) for values in (tunes, beta, alpha))
    return NormalForm(tunes, beta, alpha, share.reshape(shape)[()], stability, coupling)

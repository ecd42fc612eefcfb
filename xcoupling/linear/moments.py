"""Second moments of a beam: its eigen-emittances and its modes (Williamson's normal form)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import CouplingError
from .arguments import finite
from .normal_form import normal_form_within
from .symplectic import Array, J, conjugate

# Relative asymmetry or negative variance that rounding to six digits can leave in a beam matrix.
MOMENT_TOLERANCE = 1e-5


def _root(sigma: ArrayLike) -> Array:
    """L (..., 4, 4) with Σ = L Lᵀ, also for a beam without width in one mode."""
    moments = finite("the beam matrix", sigma)
    if moments.shape[-2:] != (4, 4):
        raise CouplingError(f"the beam matrix must have shape (4, 4) in (x, px, y, py), not {moments.shape}")
    sizes = np.sqrt(np.abs(np.diagonal(moments, axis1=-2, axis2=-1)))[..., None]
    # A coordinate without width has no other moments either, so any that it shows count against the smallest width.
    sizes = np.where(sizes > 0, sizes, sizes.min(axis=-2, keepdims=True, where=sizes > 0, initial=1.0))
    correlations = moments / sizes / sizes.mT
    if np.abs(correlations - correlations.mT).max(initial=0.0) > MOMENT_TOLERANCE:
        raise CouplingError("the beam matrix is not symmetric, so it holds no second moments")
    variances, axes = np.linalg.eigh(0.5 * (correlations + correlations.mT))
    if variances.min(initial=0.0) < -MOMENT_TOLERANCE:
        raise CouplingError("the beam matrix has a negative variance along some direction, which no beam has")
    return sizes * axes * np.sqrt(np.maximum(variances, 0.0))[..., None, :]


def eigen_emittances(sigma: ArrayLike) -> Array:
    """The two emittances (..., 2) that linear transport conserves, the larger first, in m.

    `sigma` (..., 4, 4) holds the second moments of (x, px, y, py), such as `numpy.cov` of a bunch.
    """
    root = _root(sigma)
    return np.linalg.svd(root.mT @ J @ root, compute_uv=False)[..., ::2]


def beam_modes(sigma: ArrayLike) -> tuple[tuple[float, float], Array]:
    """The emittances (ε1, ε2) and W with Σ = W diag(ε1, ε1, ε2, ε2) Wᵀ. Mode 1 is the more horizontal one."""
    root = _root(sigma)
    if root.ndim != 2:
        raise CouplingError(f"give one beam matrix, not a stack of shape {root.shape}")
    moments, (larger, smaller) = root @ root.T, eigen_emittances(sigma)
    if smaller <= 1e-10 * larger:
        raise CouplingError("one eigen-emittance of the beam matrix vanishes, so that mode has no optics")
    # Σ J generates a motion that keeps the beam, at rates ε1 and ε2. Its Cayley transform is a one-turn matrix.
    generator = moments @ J / (2 * larger)
    w = normal_form_within(np.linalg.solve(np.eye(4) - generator, np.eye(4) + generator), 0.0).W
    emittances = np.diagonal(conjugate(w) @ moments @ conjugate(w).T)
    return (float(emittances[0]), float(emittances[2])), w

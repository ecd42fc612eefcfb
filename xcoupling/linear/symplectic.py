"""Symplectic algebra on stacks of 4x4 matrices (the paper's Appendix B), and the checks on users' matrices."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError

Array = NDArray[Any]  # of float64

J = np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])

# A matrix printed to six digits passes; a wrong sign or a swapped entry does not.
SYMPLECTIC_TOLERANCE = 1e-5
# A 6x6 entry below this is finite-difference noise, and no real link to the longitudinal plane.
LONGITUDINAL_TOLERANCE = 1e-8
# Matrices to a batch, so that the batch and its temporaries stay in the processor's cache. A power of two would
# make the rows collide there.
BATCH = 10_000
# Matrices that are transposed at a time: the copy reads them 16 times over, from a smaller and faster cache.
TILE = 1000
# A defect below this is far inside the margins that the block method keeps anyway.
ROUNDING = 1e-12
# In m: the middle of the range of real machines, on a logarithmic scale.
TYPICAL_BETA = 10.0


def conjugate(matrix: Array) -> Array:
    """The symplectic conjugate -J Mᵀ J (SympConj), which is the inverse of a symplectic matrix."""
    return -J @ np.swapaxes(matrix, -1, -2) @ J


def size(matrix: Array) -> Array:
    """Frobenius norm, scaled so that a rotation has size 1."""
    return 0.5 * np.sqrt(np.einsum("...ij,...ij->...", matrix, matrix))


def balancing_scales(matrix: Array) -> Array:
    """(√b, 1/√b) for each plane, b being roughly its β: the units in which positions and momenta weigh the same."""
    magnitude = np.abs(matrix)
    lengths = magnitude[..., ::2, 1] + magnitude[..., ::2, 3]
    strengths = magnitude[..., 1::2, 0] + magnitude[..., 1::2, 2]
    # Where a block vanishes (a drift, an integer tune, a stop-band edge), the offsets lead b to a typical value.
    root = ((lengths + 0.01 * TYPICAL_BETA) / (strengths + 0.01 / TYPICAL_BETA)) ** 0.25
    return np.stack([root, 1 / root], axis=-1).reshape(*matrix.shape[:-2], 4)


def rescaled(matrix: Array, scales: Array) -> Array:
    """The matrix in coordinates divided by `scales`."""
    return matrix * scales[..., None, :] / scales[..., :, None]


def defect(matrix: Array) -> Array:
    """The largest entry of Mᵀ J M - J."""
    return np.abs(np.swapaxes(matrix, -1, -2) @ J @ matrix - J).max(axis=(-1, -2))


def relative_defect(matrix: Array) -> Array:
    """The defect in balanced units, relative to the products that make it: about the error of one entry."""
    balanced = rescaled(matrix, balancing_scales(matrix))
    return defect(balanced) / np.maximum(size(balanced), 1.0) ** 2


def _require_finite(array: Array) -> Array:
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise CouplingError(f"the matrix holds NaN or infinity at {where}")
    return array


def as_matrices(matrix: ArrayLike) -> Array:
    """A user's one-turn matrices as (..., 4, 4). `batches` checks their values."""
    try:
        array = np.asarray(matrix).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise CouplingError(f"the matrix must be an array of real numbers, not {matrix!r:.60}") from None
    if array.shape[-2:] == (6, 6):
        return _transverse_block(_require_finite(array))
    if array.shape[-2:] != (4, 4):
        raise CouplingError(f"the matrix must have shape (4, 4) or (..., 4, 4) in (x, px, y, py), not {array.shape}")
    return array


def _transverse_block(matrix: Array) -> Array:
    """The 4x4 block is a map of its own if it ignores the longitudinal plane, or feels only a constant momentum."""
    change = np.abs(matrix - np.eye(6))
    feels = change[..., :4, 4:].max(axis=-2)
    moves = change[..., 4:, :].max(axis=-1)
    link = np.minimum(feels, moves).max(initial=0.0)
    if link > LONGITUDINAL_TOLERANCE:
        raise CouplingError(
            f"this 6x6 matrix couples the transverse and longitudinal planes (by {link:.1e}), so its 4x4 block is no "
            "one-turn map: compute it with the RF off, as one_turn_matrix does"
        )
    return matrix[..., :4, :4]


def batches(matrices: Array) -> Iterator[tuple[slice, Array, Array | float]]:
    """Walk a stack, checking that it is finite and symplectic.

    Yields each batch's slice of the flattened stack, its components (4, 4, n), and its defects (n,), or 0 if they are
    all mere rounding. The next batch overwrites the components.
    """
    flat = matrices.reshape(-1, 16)
    space = _aligned(25 * min(BATCH, len(flat)))
    for first in range(0, len(flat), BATCH):
        batch = flat[first : first + BATCH]
        rows = space[: 25 * len(batch)].reshape(25, -1)
        for k in range(0, len(batch), TILE):
            rows[:16, k : k + TILE] = batch[k : k + TILE].T
        m, excess = rows[:16].reshape(4, 4, -1), rows[16:22]
        _excess(m, excess, rows[22:])
        defects: Array | float = 0.0
        if not (excess.max() < ROUNDING and excess.min() > -ROUNDING):
            defects = np.abs(excess, out=excess).max(axis=0)
            suspects = np.flatnonzero(~np.less(defects, 1e-3 * SYMPLECTIC_TOLERANCE))
            if suspects.size:
                _require_symplectic(matrices, batch[suspects].reshape(-1, 4, 4), first + suspects)
        yield slice(first, first + BATCH), m, defects


def _aligned(count: int) -> Array:
    """Empty floats that start on a cache line, so that no vector instruction straddles two."""
    space = np.empty(count + 7)
    return space[-space.ctypes.data % 64 // 8 :]


@np.errstate(all="ignore")
def _excess(m: Array, out: Array, scratch: Array) -> None:
    """Write the upper triangle of Mᵀ J M - J into `out` (6, n), row by row."""
    for i, row in enumerate((out[:3], out[3:5], out[5:])):
        left, right, product = m[:, i], m[:, i + 1 :], scratch[i:]
        np.multiply(left[0], right[1], out=row)
        row -= np.multiply(left[1], right[0], out=product)
        row += np.multiply(left[2], right[3], out=product)
        row -= np.multiply(left[3], right[2], out=product)
    out[::5] -= 1.0


def _require_symplectic(matrices: Array, suspects: Array, positions: NDArray[np.intp]) -> None:
    if not np.isfinite(suspects).all():
        _require_finite(matrices)
    with np.errstate(all="ignore"):
        failed = np.flatnonzero(~(relative_defect(suspects) <= SYMPLECTIC_TOLERANCE))
        if failed.size:
            where = [int(i) for i in np.unravel_index(positions[failed[0]], matrices.shape[:-2])] or ""
            raise CouplingError(
                f"the matrix{where} is not symplectic: the largest entry of M^T J M - J is "
                f"{defect(suspects[failed[0]]):.2e}. The order must be (x, px, y, py); "
                "xcoupling.symplectify mends a measured or rounded matrix"
            )


def symplectify(matrix: ArrayLike) -> Array:
    """The symplectic matrix that a measured or rounded one stands for. Broadcasts over (..., 4, 4).

    It is the symplectic factor M (Mᶜ M)^(-1/2) of the polar decomposition, which does not depend on the units and
    leaves a symplectic matrix as it is. A matrix too far from any symplectic one raises `CouplingError`.
    """
    result = original = _require_finite(as_matrices(matrix))
    with np.errstate(all="ignore"):
        for _ in range(20):  # Newton-Schulz doubles the correct digits at each step
            excess = conjugate(result) @ result - np.eye(4)
            settled = np.all(relative_defect(result) < 1e-9)
            result = result - 0.5 * result @ excess
            if settled:
                return result
        raise CouplingError(
            f"the matrix is too far from symplectic to mend: M^T J M - J reaches {np.max(defect(original)):.2e}"
        )


def without_coupling(matrices: Array) -> Array:
    """Of single elements (n, 4, 4), the focusing that each has in its own rotating frame (the paper's Section II).

    A skew kick and a thin rotation become the identity, and a solenoid its round focusing.
    """
    blocks = np.stack([matrices[:, :2, :2], matrices[:, 2:, 2:]])
    crossed = np.stack([matrices[:, :2, 2:], -matrices[:, 2:, :2]])  # all that is left at a quarter turn
    blocks = np.where(np.linalg.det(blocks[0])[:, None, None] < 1e-6, crossed, blocks)
    blocks /= np.sqrt(np.linalg.det(blocks))[..., None, None]
    # A rotation scales both blocks by its cosine or sine, and a negative one is undone.
    backwards = (np.abs(crossed[0]).max(axis=(1, 2)) > 1e-6) & (np.trace(blocks, axis1=2, axis2=3) < -1.999).all(axis=0)
    blocks[:, backwards] *= -1
    uncoupled = np.zeros_like(matrices)
    uncoupled[:, :2, :2], uncoupled[:, 2:, 2:] = blocks
    return uncoupled

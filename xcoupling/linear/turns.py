"""The one-turn matrix from turn-by-turn coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from ..errors import CouplingError
from .arguments import finite
from .symplectic import Array, relative_defect, symplectify

FEWEST_TURNS = 12
# Turns that are fitted together. More average the noise better, and assume for longer that the motion is linear.
WINDOW = 30
# The weaker mode must stand this far above the noise, and above rounding relative to the stronger one.
SIGNAL_OVER_NOISE, SMALLEST_MODE = 3.0, 1e-7
# A weak line at a multiple of the strong mode's tune, to this part of the tune resolution, is that mode's harmonic.
HARMONIC_SIZE, HARMONIC_DISTANCE = 0.1, 0.05
# A free fit further than this from symplectic does not describe (x, px, y, py).
LARGEST_DEFECT = 0.1


class FittedMatrix(np.ndarray):
    """A symplectic 4x4 array that also tells how well it fits.

    Attributes
    ----------
    residual
        The rms error in predicting each turn from the one before, relative to each coordinate's rms oscillation.
    orbit
        The fitted closed orbit (4,).
    """

    residual: float
    orbit: Array

    def __array_finalize__(self, source: Any) -> None:
        self.__dict__.update(getattr(source, "__dict__", {}))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)  # what is computed from it is no longer a fit

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _fitted, (np.array(self), self.residual, self.orbit)

    def __repr__(self) -> str:
        return f"{np.asarray(self)!r}\nfitted with a residual of {self.residual:.2g}"


def _fitted(matrix: Array, residual: float, orbit: Array) -> FittedMatrix:
    result = matrix.view(FittedMatrix)
    result.residual, result.orbit = residual, orbit
    return result


def matrix_from_turns(z: ArrayLike) -> FittedMatrix:
    """The symplectic one-turn matrix that fits `z` (turns, 4), consecutive (x, px, y, py) about an unknown orbit.

    The result is a 4x4 array with the attributes `residual` and `orbit`. The method is subspace identification: noise
    on the coordinates does not bias it, as it would a regression of each turn on the one before.
    """
    turns = finite("z", z)
    if turns.ndim != 2 or turns.shape[1] != 4 or len(turns) < FEWEST_TURNS:
        raise CouplingError(f"z must have shape (turns, 4) with at least {FEWEST_TURNS} turns, not {turns.shape}")
    spread = turns.std(axis=0)
    if np.any(spread <= 1e-14 * np.abs(turns).max(axis=0)):
        raise _one_mode("a coordinate does not move")
    matrix = _free_fit(turns / spread) * spread[:, None] / spread
    if not relative_defect(matrix) < LARGEST_DEFECT:
        raise CouplingError(
            f"the turns fit no symplectic matrix (the best is off by {relative_defect(matrix):.2g}): check that the "
            "columns are (x, px, y, py) in consistent units, and that both modes were excited"
        )
    matrix = symplectify(matrix)
    misses = turns[1:] - turns[:-1] @ matrix.T
    orbit = np.linalg.lstsq(np.eye(4) - matrix, misses.mean(axis=0))[0]
    return _fitted(matrix, float(np.sqrt(np.mean(misses.var(axis=0) / spread**2))), orbit)


def _free_fit(turns: Array) -> Array:
    """Windows of consecutive turns span four dimensions, and a shift by one turn acts on those as the matrix does."""
    depth = min(WINDOW, len(turns) // 4)
    windows = sliding_window_view(turns, (depth, 4)).reshape(-1, 4 * depth)
    _, sizes, rows = np.linalg.svd(windows - windows.mean(axis=0), full_matrices=False)
    if sizes[3] < max(SIGNAL_OVER_NOISE * sizes[4], SMALLEST_MODE * sizes[0]):
        raise _one_mode("no second mode stands out of the noise")
    basis = rows[:4].T
    shift = np.linalg.lstsq(basis[:-4], basis[4:])[0]
    strong, weak = (np.angle(np.linalg.eigvals(shift[part, part])[0]) / (2 * np.pi) for part in (np.s_[:2], np.s_[2:]))
    distance = np.abs((np.array([2, 3, -2, -3]) * strong - weak + 0.5) % 1 - 0.5).min()
    if sizes[2] < HARMONIC_SIZE * sizes[1] and distance < HARMONIC_DISTANCE / len(turns):
        raise _one_mode("the second line in the spectrum is a harmonic of the first")
    if np.linalg.cond(basis[:4]) > 1 / SMALLEST_MODE:
        raise _one_mode("the motion fills fewer than four dimensions")
    return basis[:4] @ shift @ np.linalg.inv(basis[:4])


def _one_mode(evidence: str) -> CouplingError:
    return CouplingError(
        f"only one mode was excited, if any: {evidence}. Kick both planes; if the tunes are equal, move them apart"
    )

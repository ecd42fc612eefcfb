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
HARMONICS, HARMONIC_SIZE, HARMONIC_DISTANCE = (2, 3, 4, 5), 0.1, 0.1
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
    _require_motion_to_the_end(turns)
    matrix = _free_fit(turns / spread) * spread[:, None] / spread
    faint = _second_mode_is_faint(matrix, turns)
    try:
        defect, matrix = float(relative_defect(matrix)), symplectify(matrix)
    except CouplingError:
        defect = np.inf
    if not defect < LARGEST_DEFECT:
        if faint:
            raise _one_mode("the second line in the spectrum is faint, and no mode of a symplectic matrix")
        raise CouplingError(
            "the turns fit no symplectic matrix: check that the columns are (x, px, y, py) in consistent units, and "
            "that both modes were excited"
        )
    misses = turns[1:] - turns[:-1] @ matrix.T
    orbit = np.linalg.lstsq(np.eye(4) - matrix, misses.mean(axis=0))[0]
    return _fitted(matrix, float(np.sqrt(np.mean(misses.var(axis=0) / spread**2))), orbit)


def _free_fit(turns: Array) -> Array:
    """Windows of consecutive turns span four dimensions, and a shift by one turn acts on those as the matrix does."""
    depth = min(WINDOW, len(turns) // 4)
    windows = sliding_window_view(turns, (depth, 4)).reshape(-1, 4 * depth)
    _, sizes, rows = np.linalg.svd(windows - windows.mean(axis=0), full_matrices=False)
    if sizes[3] < max(SIGNAL_OVER_NOISE * sizes[4], SMALLEST_MODE * sizes[0]):
        raise _one_mode("no second mode stands out of the noise and the other lines in the spectrum")
    basis = rows[:4].T
    shift = np.linalg.lstsq(basis[:-4], basis[4:])[0]
    if np.linalg.cond(basis[:4]) > 1 / SMALLEST_MODE:
        raise _one_mode("the motion fills fewer than four dimensions")
    return basis[:4] @ shift @ np.linalg.inv(basis[:4])


def _require_motion_to_the_end(turns: Array) -> None:
    """A monitor records a lost particle as zeros, or as its last coordinates."""
    stop = int(np.flatnonzero((turns != turns[-1]).any(axis=1))[-1]) + 1
    if stop < len(turns) - 2 or not turns[-1].any():
        raise CouplingError(f"the oscillations stop at turn {stop}, as if the particle was lost: give only z[:{stop}]")


def _second_mode_is_faint(matrix: Array, turns: Array) -> bool:
    """Compare the two lines in √m, since a plane that holds only a harmonic looks well excited on its own scale."""
    values, vectors = np.linalg.eig(matrix)
    spread = turns.std(axis=0)
    scales = np.sqrt(spread / spread[[1, 0, 3, 2]])
    sizes = (turns @ np.linalg.pinv(vectors).T).std(axis=0) * np.linalg.norm(vectors.T / scales, axis=1)
    strong, _, weak, _ = np.argsort(-sizes)
    if sizes[weak] >= HARMONIC_SIZE * sizes[strong]:
        return False
    tunes = np.angle(values) / (2 * np.pi)
    distance = np.abs((np.outer([1, -1], HARMONICS) * tunes[strong] - tunes[weak] + 0.5) % 1 - 0.5).min()
    if distance < HARMONIC_DISTANCE / len(turns):
        raise _one_mode("the second line in the spectrum is a harmonic of the first")
    return True


def _one_mode(evidence: str) -> CouplingError:
    return CouplingError(
        f"only one mode was excited, if any: {evidence}. Kick both planes; if the tunes are equal, move them apart"
    )

"""Whether a one-turn matrix is stable and, if not, why (the paper's Section IV)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import blocks
from .resonant import Kind
from .symplectic import Array, as_matrices

KINDS = ("stable", "sum resonance", "integer stop band", "half-integer stop band", "marginal")


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    """The verdict on one matrix, or arrays of verdicts in the shape of a stack.

    Attributes
    ----------
    stable
        Whether periodic optics exist. A marginal matrix is not stable.
    growth_rate
        ln|λ| of the largest eigenvalue, per turn; 0 if stable or marginal.
    kind
        "stable", "sum resonance", "integer stop band", "half-integer stop band", or "marginal" for a matrix on a stop
        band's edge to within its own rounding. With both modes in stop bands, the faster one's.
    """

    stable: Any
    growth_rate: Any
    _codes: NDArray[np.int8] = field(repr=False)

    @cached_property
    def kind(self) -> Any:
        return np.array(KINDS)[self._codes] if self._codes.ndim else KINDS[self._codes]

    def describe(self, tunes: tuple[float, float] | None = None) -> str:
        """The verdict in words, naming the resonance by `tunes` if they are given."""
        if self._codes.ndim:
            counts = np.bincount(self._codes.ravel(), minlength=len(KINDS))
            listed = ", ".join(f"{count} {kind}" for kind, count in zip(KINDS, counts, strict=True) if count)
            return f"{self._codes.size} matrices: {listed}"
        if self.stable:
            return "stable"
        where = _resonance(Kind(int(self._codes)), tunes)
        if self._codes == Kind.MARGINAL:
            return f"marginal: on the edge of {where}, so the optics are not defined; move the tunes off it"
        with np.errstate(over="ignore"):
            gain = np.expm1(self.growth_rate)
        growth = f"{100 * gain:.2g}%" if gain < 0.99 else f"a factor {1 + gain:.3g}"
        return f"unstable: in {where}, the amplitude grows by {growth} a turn (growth rate {self.growth_rate:.6g})"

    def __str__(self) -> str:
        return self.describe()

    def __repr__(self) -> str:
        return f"<Stability {self}>"


def _resonance(kind: Kind, tunes: tuple[float, float] | None) -> str:
    if tunes is None or np.isnan(tunes).all():
        return {Kind.SUM: "the stop band of a sum resonance", Kind.MARGINAL: "a stop band"}.get(
            kind, f"the {KINDS[kind]}"
        )
    qx, qy = tunes
    values = ", ".join(f"{name} = {tune:.6g}" for name, tune in (("qx", qx), ("qy", qy)) if not np.isnan(tune))
    if kind == Kind.MARGINAL:
        kind = Kind.INTEGER if 0 in (qx % 1, qy % 1) else Kind.HALF_INTEGER if 0.5 in (qx % 1, qy % 1) else Kind.SUM
    if kind == Kind.SUM:
        return f"the stop band of the sum resonance qx + qy = {round(qx + qy)} ({values})"
    return f"the {KINDS[kind]} ({values})"


def verdict(codes: NDArray[np.int8], growth_rate: Array) -> Stability:
    """A `Stability` from arrays, with plain Python values for a single matrix."""
    if codes.ndim:
        return Stability(codes == Kind.STABLE, growth_rate, codes)
    return Stability(bool(codes == Kind.STABLE), float(growth_rate), codes)


def stability(matrix: ArrayLike) -> Stability:
    """The stability of a symplectic one-turn matrix in (x, px, y, py), or of a stack (..., 4, 4).

    A 6x6 matrix stands for its transverse block where the longitudinal motion does not feed into that.
    """
    matrices = as_matrices(matrix)
    shape = matrices.shape[:-2]
    codes, growth_rate = np.empty(matrices.size // 16, np.int8), np.empty(matrices.size // 16)
    blocks.fill((codes, growth_rate), matrices, blocks.verdicts)
    return verdict(codes.reshape(shape), growth_rate.reshape(shape))

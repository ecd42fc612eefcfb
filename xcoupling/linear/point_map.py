"""The explicit formulas of Tzenov, Chen and Wu for an uncoupled ring with one thin skew.

Nothing here is shared with the general normal form, so that each checks the other. The paper's differences of cosines
are all written through one small quantity, `shift` = cos Ω1 - cos Ω2 - cos ω1 + cos ω2, which is computed as a
quotient: weak coupling and tunes next to an integer then lose no digits.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError

Array = NDArray[np.float64]

# Tunes this close, relative to their size, are equal: 0.31 and 62.31, or 0.3 and 1 - 0.7, differ only by rounding.
TUNE_ROUNDING = 2 * np.finfo(float).eps
# A share this close to 1/2 is a tie: far above the noise of tunes measured on a lattice, far below any real difference.
SHARE_TIE = 1e-9


class _Phase(NamedTuple):
    """Functions of ω = 2πν, each good to its last digits, also next to its zeros."""

    folded: Array  # distance of the tune from the nearest integer
    sin: Array
    cos: Array
    sin_half: Array  # |sin ω/2|
    cos_half: Array  # |cos ω/2|

    @classmethod
    def of(cls, tune: Array) -> _Phase:
        reduced = tune - np.round(tune)
        folded = np.abs(reduced)
        sin_half, cos_half = np.sin(np.pi * folded), np.sin(np.pi * (0.5 - folded))
        sin = np.copysign(np.sin(2 * np.pi * np.minimum(folded, 0.5 - folded)), reduced)
        return cls(folded, sin, np.sin(2 * np.pi * (0.25 - folded)), sin_half, cos_half)


class _Roots(NamedTuple):
    """The roots μ = 2 cos Ω of the dispersion equation."""

    half_t: Array  # T/2 = cos ω1 - cos ω2
    half_u: Array  # real part of U/2 = cos Ω1 - cos Ω2
    imaginary: Array  # size of the imaginary part of U/2; not zero inside a sum stop band
    shift: Array  # half_u - half_t


def _real(what: str, value: ArrayLike) -> Array:
    try:
        if np.asarray(value).dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise CouplingError(f"{what} must be a real number or an array of real numbers") from None
    return np.array(value, dtype=float)


def _frozen(values: Any) -> Any:
    """A Python scalar, or an array that cannot be written to: results are cached and used again."""
    array = np.asarray(values)
    array.flags.writeable = False
    return array.item() if array.ndim == 0 else array


def _stack(*entries: Any) -> Array:
    return np.stack(np.broadcast_arrays(*entries), axis=-1)


def _matrix(*rows: tuple[Any, Any, Any, Any]) -> Array:
    flat = _stack(*(entry for row in rows for entry in row))
    return flat.reshape(*flat.shape[:-1], 4, 4)


@dataclass(frozen=True, eq=False, repr=False)
class PointCouplingMap:
    """One turn of a ring with uncoupled tunes `qx`, `qy` and a thin skew of strength `coupling`, the paper's ℭ.

    The turn starts just before the kick, in the normalised coordinates (X, Px, Y, Py) of the uncoupled ring. The three
    arguments broadcast to `shape`, and each result is computed when first read. Where the map is not stable its optics
    are NaN. Mode 1 is the one with the larger `x_share`; in a tie, the one with the higher fractional tune.
    """

    qx: Any
    qy: Any
    coupling: Any

    def __post_init__(self) -> None:
        for name in ("qx", "qy", "coupling"):
            values = _real(name, getattr(self, name))
            if not np.isfinite(values).all():
                raise CouplingError(f"{name} must be finite, but holds NaN or infinity")
            object.__setattr__(self, name, _frozen(values))
        shapes = [np.shape(self.qx), np.shape(self.qy), np.shape(self.coupling)]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise CouplingError(f"qx, qy and coupling have shapes {shapes}, which do not broadcast") from None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.qx), np.shape(self.qy), np.shape(self.coupling))

    @cached_property
    def matrix(self) -> Array:
        """The one-turn matrix G, (..., 4, 4)."""
        (x, y), c = self._phases, self.coupling
        return _frozen(
            _matrix(
                (x.cos, x.sin, -c * x.sin, 0.0),
                (-x.sin, x.cos, -c * x.cos, 0.0),
                (-c * y.sin, 0.0, y.cos, y.sin),
                (-c * y.cos, 0.0, -y.sin, y.cos),
            )
        )

    @cached_property
    def stable(self) -> Any:
        """Whether both μ are real and inside (-2, 2). The very edge of a stop band is not stable, and has no growth."""
        distinct_real_roots = (self._roots.half_u != 0) | (self.coupling == 0)
        return _frozen(distinct_real_roots & (self._least_sin_squared > 0))

    @cached_property
    def growth_rate(self) -> Any:
        """ln|λ|max per turn, 0 if stable: the imaginary part g of Ω, from a quadratic equation for sinh²g."""
        imaginary = self._roots.imaginary
        b = self._least_sin_squared - imaginary**2 / 4
        larger = np.sqrt((np.abs(b) + np.hypot(b, imaginary)) / 2)
        return _frozen(np.arcsinh(np.where(b > 0, imaginary / (2 * np.where(b > 0, larger, 1.0)), larger)))

    @cached_property
    def tunes(self) -> Array:
        """Fractional tunes Ω/2π of the two modes, in [0, 1), on the branch where β > 0; (..., 2)."""
        below, above = (np.sqrt(self._if_stable(_stack(*pair))) for pair in self._gaps)
        folded = np.arctan2(below, above) / np.pi
        return _frozen(np.where(self._sin_uncoupled > 0, folded, np.minimum(1 - folded, np.nextafter(1, 0))))

    @cached_property
    def x_share(self) -> Any:
        """The paper's D = (1 + T/U)/2: at least 1/2 (to SHARE_TIE), and above 1 near a sum resonance."""
        share = 1 - self._roots.shift / (2 * self._divisor)
        return _frozen(np.where(self.stable, share, np.nan))

    @cached_property
    def beta(self) -> Array:
        """β of the two modes, relative to the uncoupled β at the skew; (..., 2)."""
        return _frozen(self._sin_uncoupled / self._sin_modes)

    @cached_property
    def alpha(self) -> Array:
        """α of the two modes, (..., 2)."""
        return _frozen(_stack(self._roots.shift, -self._roots.shift) / (2 * self._sin_modes))

    @cached_property
    def gamma(self) -> Array:
        """γ of the two modes, (..., 2)."""
        return _frozen((1 + self.alpha**2) / self.beta)

    @cached_property
    def R(self) -> Array:
        """The symplectic matrix with G = R A R⁻¹ whose diagonal blocks are sqrt(D) times unity, (..., 4, 4)."""
        (x, y), half_t = self._phases, self._roots.half_t
        root = np.sqrt(self.x_share)
        scale = self.coupling / (2 * self._divisor * root)
        rows = _matrix(
            (root, 0.0, scale * x.sin, 0.0),
            (0.0, root, scale * half_t, scale * y.sin),
            (-scale * y.sin, 0.0, root, 0.0),
            (scale * half_t, -scale * x.sin, 0.0, root),
        )
        return _frozen(self._if_stable(rows))

    @cached_property
    def A(self) -> Array:
        """The block-diagonal one-turn matrix of the two modes, (..., 4, 4)."""
        (x, y), shift = self._phases, self._roots.shift
        cot_x, cot_y = (phase.cos / np.where(self.stable, phase.sin, np.nan) for phase in (x, y))
        rows = _matrix(
            (x.cos + shift, x.sin, 0.0, 0.0),
            (-x.sin + shift * cot_x, x.cos, 0.0, 0.0),
            (0.0, 0.0, y.cos - shift, y.sin),
            (0.0, 0.0, -y.sin - shift * cot_y, y.cos),
        )
        return _frozen(self._if_stable(rows))

    def normal_coordinates(self, z: ArrayLike) -> Array:
        """R⁻¹z for coordinates z of shape (..., 4), whose leading axes broadcast with `shape`."""
        inverse = self.R * np.kron([[1, -1], [-1, 1]], np.ones((2, 2)))  # R with its off-diagonal blocks negated
        return np.einsum("...ij,...j->...i", inverse, self._coordinates(z, finite_where=self.stable))

    def invariants(self, z: ArrayLike) -> Array:
        """The Courant-Snyder invariants γu² + 2αup + βp² of the two modes, (..., 2)."""
        normal = self.normal_coordinates(z)
        u, p = normal[..., 0::2], normal[..., 1::2]
        return (u**2 + (self.alpha * u + self.beta * p) ** 2) / self.beta

    def track(self, z0: ArrayLike, turns: int) -> Array:
        """The start and the coordinates after each turn, (turns + 1, ..., 4). Unstable motion may overflow."""
        if not isinstance(turns, int | np.integer) or turns < 0:
            raise CouplingError(f"turns must be a whole number, 0 or more, not {turns!r}")
        start = self._coordinates(z0, finite_where=True)
        path = np.empty((turns + 1, *np.broadcast_shapes(self.shape, start.shape[:-1]), 4))
        path[0] = start
        with np.errstate(over="ignore", invalid="ignore"):
            for turn in range(turns):
                path[turn + 1] = np.einsum("...ij,...j->...i", self.matrix, path[turn])
        return path

    def __repr__(self) -> str:
        if self.shape:
            return f"PointCouplingMap of shape {self.shape}: {np.sum(self.stable)} of {np.size(self.stable)} stable"
        head = f"PointCouplingMap(qx={self.qx:.10g}, qy={self.qy:.10g}, coupling={self.coupling:.10g})"
        if self.stable:
            return f"{head}: stable, tunes {self.tunes[0]:.8f} and {self.tunes[1]:.8f}, x_share {self.x_share:.8f}"
        if self.growth_rate == 0:
            return f"{head}: marginal, on the edge of a stop band"
        return f"{head}: unstable, growth rate {self.growth_rate:.6g} a turn"

    @cached_property
    def _phases(self) -> tuple[_Phase, _Phase]:
        return _Phase.of(np.asarray(self.qx)), _Phase.of(np.asarray(self.qy))

    @cached_property
    def _roots(self) -> _Roots:
        """(U/2)² = (T/2)² + ℭ² sin ω1 sin ω2, where U takes the sign of T so that mode 1 has D >= 1/2."""
        x, y = self._phases
        apart = y.folded - x.folded
        apart = np.where(np.abs(apart) <= TUNE_ROUNDING * np.maximum(np.abs(self.qx), np.abs(self.qy)), 0.0, apart)
        half_t = 2 * np.sin(np.pi * apart) * (x.sin_half * y.cos_half + x.cos_half * y.sin_half)
        sines, size = x.sin * y.sin, np.abs(half_t)
        drive = np.abs(self.coupling) * np.sqrt(np.abs(sines))
        root = np.where(sines > 0, np.hypot(size, drive), np.sqrt(np.abs(size - drive)) * np.sqrt(size + drive))
        is_complex = (sines < 0) & (drive > size)
        # In a tie mode 1 takes the higher tune: the lower cosine below the half integer, the higher one above it.
        sign = np.where(size <= 2 * SHARE_TIE * root, -x.sin, half_t)
        half_u = np.where(is_complex, 0.0, np.copysign(root, sign))
        quotient = np.copysign(drive, sines) * (drive / np.where(half_u == 0, 1.0, half_u + half_t))
        return _Roots(half_t, half_u, np.where(is_complex, root, 0.0), np.where(half_u == 0, -half_t, quotient))

    @cached_property
    def _gaps(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """1 - cos Ω of the two modes, and 1 + cos Ω of the two modes; real parts where Ω is complex."""
        (x, y), half = self._phases, self._roots.shift / 2
        below = (2 * x.sin_half**2 - half, 2 * y.sin_half**2 + half)
        return below, (2 * x.cos_half**2 + half, 2 * y.cos_half**2 - half)

    @cached_property
    def _least_sin_squared(self) -> Array:
        below, above = self._gaps
        return np.minimum(below[0] * above[0], below[1] * above[1])

    @cached_property
    def _sin_uncoupled(self) -> Array:
        return _stack(self._phases[0].sin, self._phases[1].sin)

    @cached_property
    def _sin_modes(self) -> Array:
        below, above = (_stack(*pair) for pair in self._gaps)
        return np.copysign(np.sqrt(self._if_stable(below * above)), self._sin_uncoupled)

    @cached_property
    def _divisor(self) -> Array:
        """U/2, safe to divide by: in a stable map it is zero only without coupling, where the numerators vanish."""
        return np.where(self._roots.half_u == 0, 1.0, self._roots.half_u)

    def _if_stable(self, values: Array) -> Array:
        """`values`, whose leading axes are `shape`, with NaN for the maps that are not stable."""
        trailing = (1,) * (values.ndim - len(self.shape))
        return np.where(np.reshape(self.stable, self.shape + trailing), values, np.nan)

    def _coordinates(self, z: ArrayLike, finite_where: Any) -> Array:
        coordinates = _real("the coordinates", z)
        if coordinates.shape[-1:] != (4,):
            raise CouplingError(f"coordinates (X, Px, Y, Py) must have shape (..., 4), not {coordinates.shape}")
        try:
            np.broadcast_shapes(self.shape, coordinates.shape[:-1])
        except ValueError:
            raise CouplingError(f"coordinates of shape {coordinates.shape} do not fit maps of {self.shape}") from None
        if np.any(finite_where & ~np.isfinite(coordinates).all(axis=-1)):
            raise CouplingError("the coordinates must be finite, but hold NaN or infinity")
        return coordinates

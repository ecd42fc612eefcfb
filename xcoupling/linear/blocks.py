"""The paper's block method (Section V and Appendix C) on component arrays: the fast path for ordinary matrices.

A matrix is held as m[i, j, n] and split into [[G1, g2], [g1, G2]]. Entries close to a degeneracy, where rounding could
change the answer, are handed to `resonant`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import resonant
from .resonant import Kind
from .symplectic import Array, batches

# Closer than this to an edge (in cos Ω, or in U²), a verdict needs the careful method.
VERDICT_MARGIN = 1e-8
# R loses digits as 1/U, so modes need it sooner: this keeps the fast path's error near 1e-13.
MODE_MARGIN = 1e-6
# The margins grow with the matrix's own noise, by this factor.
NOISE_MARGIN = 1e3

POSTPONED = -1


class Modes(NamedTuple):
    """The decoupling of n matrices. Where `kind` is not stable, all but `growth_rate` is NaN."""

    kind: NDArray[np.int8]
    growth_rate: Array
    share: Array  # the paper's D
    coupling: Array  # (2, 2, n): r1 / √D
    tunes: Array  # (2, n), fractional
    beta: Array  # (2, n)
    alpha: Array  # (2, n)


def _traces(m: Array) -> tuple[Array, Array, tuple[Array, ...], Array]:
    """Sp G, T (DefConst3), the entries of H = g1 + g2ᶜ, and U² = T² + 4 det H (BasDetermEq)."""
    g1, g2 = m[0, 0] + m[1, 1], m[2, 2] + m[3, 3]
    t = g1 - g2
    h = (m[2, 0] + m[1, 3], m[2, 1] - m[0, 3], m[3, 0] - m[1, 2], m[3, 1] + m[0, 2])
    return g1 + g2, t, h, t * t + 4 * (h[0] * h[3] - h[1] * h[2])


def _classify(trace: Array, t: Array, u2: Array, margin: Array | float) -> tuple[NDArray[np.int8], Array, Array]:
    """Kind and growth rate from cos Ω = (Sp G ± U)/4, and whether that is too close to call."""
    size = np.abs(u2)
    root = np.sqrt(size)
    largest = 0.25 * (np.abs(trace) + root)
    kind, growth = np.zeros(len(t), np.int8), np.zeros(len(t))
    unbound = (largest > 1).nonzero()[0]
    kind[unbound] = Kind.INTEGER.value + (trace[unbound] < 0)
    growth[unbound] = np.arccosh(largest[unbound])
    rows = (u2 < 0).nonzero()[0]
    kind[rows] = Kind.SUM.value
    growth[rows] = _complex_growth(0.25 * trace[rows], 0.25 * root[rows])
    delicate = (size < margin * (1 + t * t)) | (np.abs(largest - 1) < margin)
    delicate[unbound[np.abs(trace[unbound]) < 1e-2 * largest[unbound]]] = True  # both bands may be open alike
    return kind, growth, delicate


def _complex_growth(real: Array, imaginary: Array) -> Array:
    """|Im Ω| for a complex cos Ω. Its sinh² is the positive root of s² + (1 - |cos Ω|²) s = (Im cos Ω)²."""
    square = imaginary * imaginary
    half = 0.5 * (1 - real * real - square)
    root = np.sqrt(half * half + square) + np.abs(half)
    return np.arcsinh(np.sqrt(np.where(half > 0, square / root, root)))


def integer_distance(m: Array) -> Array:
    """det(1 - M) = (2 - 2 cos Ω1)(2 - 2 cos Ω2), which vanishes on an integer resonance."""
    trace, _, _, u2 = _traces(m)
    return (2 - 0.5 * trace) ** 2 - 0.25 * u2


def verdicts(m: Array, noise: Array | float, careful: bool = True) -> tuple[NDArray[np.int8], Array]:
    """Kind and growth rate of each matrix, whose entries are uncertain by about `noise`. `careful` is as in `modes`."""
    trace, t, _, u2 = _traces(m)
    kind, growth, delicate = _classify(trace, t, u2, VERDICT_MARGIN + NOISE_MARGIN * noise)
    if not careful:
        kind[delicate] = POSTPONED
    elif delicate.any():
        kind[delicate], growth[delicate] = resonant.resolve(np.moveaxis(m[..., delicate], -1, 0))[:2]
    return kind, growth


def modes(m: Array, noise: Array | float, careful: bool = True, noise_floor: float = 0.0) -> Modes:
    """Decouple each matrix. `noise_floor` is an uncertainty that the matrices' symplectic defect does not show.

    Unless `careful`, the entries that need the careful method get the kind POSTPONED.
    """
    trace, t, h, u2 = _traces(m)
    margin = MODE_MARGIN + NOISE_MARGIN * (noise + noise_floor)
    kind, growth, delicate = _classify(trace, t, u2, margin)
    delicate |= np.abs(t) < margin  # the two modes may tie for the label 1
    with np.errstate(divide="ignore", invalid="ignore"):
        u = np.copysign(np.sqrt(u2), t)
        c = np.array(h).reshape(2, 2, -1) * (2 / (u + t))  # H / (U D), as T = U (2D - 1)
        if not careful:
            kind[delicate] = POSTPONED
        elif delicate.any():
            resolved = resonant.resolve(np.moveaxis(m[..., delicate], -1, 0), noise_floor)
            kind[delicate], growth[delicate] = resolved.kind, resolved.growth_rate
            c[..., delicate] = np.moveaxis(resolved.coupling, 0, -1)
        c[..., kind.nonzero()[0]] = np.nan
        share = 1 / (1 + c[0, 0] * c[1, 1] - c[0, 1] * c[1, 0])  # SymplRProp
        g2 = m[:2, 2:]
        a1 = m[:2, :2] + _product(g2, c)  # MatrixA1
        a2 = m[2:, 2:] - _product(c, g2)  # MatrixA2
        tunes, beta, alpha = np.stack([_twiss(a1), _twiss(a2)], axis=1)
    return Modes(kind, growth, share, c, tunes, beta, alpha)


def fill(results: tuple[Array, ...], matrices: Array, method: Callable[..., Iterable[Array]]) -> None:
    """Apply `verdicts` or `modes` to a whole stack, writing along the last axis of each of `results`.

    The careful method has a large cost per call, so the few entries that need it are gathered for a second pass.
    """

    def run(stack: Array, places: Array | None, careful: bool) -> None:
        for part, m, noise in batches(stack):
            for result, values in zip(results, method(m, noise, careful), strict=True):
                result[..., part if places is None else places[part]] = values

    run(matrices, None, matrices.ndim == 2)
    postponed = np.flatnonzero(results[0] == POSTPONED)
    if postponed.size:
        run(matrices.reshape(-1, 4, 4)[postponed], postponed, True)


def _product(a: Array, b: Array) -> Array:
    return a[:, :1] * b[:1] + a[:, 1:] * b[1:]


def _twiss(a: Array) -> tuple[Array, Array, Array]:
    """Tune, β and α of a 2x2 block (TwissMatrix), on the branch with β > 0.

    sin Ω comes from the traceless part, not from 1 - cos²Ω, so it keeps its digits next to an integer or half integer.
    """
    alpha_sin = 0.5 * (a[0, 0] - a[1, 1])
    sin = np.copysign(np.sqrt(-a[0, 1] * a[1, 0] - alpha_sin * alpha_sin), a[0, 1])
    tune = (0.75 - 0.5 * (sin > 0)) - np.arctan(0.5 * (a[0, 0] + a[1, 1]) / sin) * (0.5 / np.pi)
    return tune, a[0, 1] / sin, alpha_sin / sin


def normaliser(share: Array, coupling: Array, beta: Array, alpha: Array) -> Array:
    """Components (4, 4, n) of W = R diag(B1, B2), with B = [[√β, 0], [-α/√β, 1/√β]] from each mode."""
    w = decoupler(share, coupling)
    root = np.sqrt(beta)
    w[:, 1::2] /= root
    w[:, ::2] *= root
    w[:, ::2] -= alpha * w[:, 1::2]
    return w


def decoupler(share: Array, coupling: Array) -> Array:
    """Components (4, 4, n) of R = [[√D I, -r1ᶜ], [r1, √D I]] (MatrixR12, MatrixSmR12)."""
    root = np.sqrt(share)
    r = np.empty((4, 4, len(root)))
    r[2:, :2] = coupling * root
    r[0, 0] = r[1, 1] = r[2, 2] = r[3, 3] = root
    r[0, 1] = r[1, 0] = r[2, 3] = r[3, 2] = 0 * root
    r[0, 2], r[0, 3], r[1, 2], r[1, 3] = -r[3, 1], r[2, 1], r[3, 0], -r[2, 0]
    return r

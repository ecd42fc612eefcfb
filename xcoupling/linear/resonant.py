"""The block method where it is ill-conditioned: on or near a resonance, a stop-band edge, or a tie between the modes.

Write M = cos + V + N, where N = (M - Mᶜ)/2, cos = Sp M / 4, and V = [[T/4, Hᶜ/2], [H/2, -T/4]] holds the paper's T and
H = g1 + g2ᶜ. Then V² = (U/4)², the modes have cos Ω = cos ± U/4, and (1 ± 4V/U)/2 projects on them. V vanishes where
the two cos Ω meet, and its direction drowns in rounding. N does not vanish there, and restores it. Every decision is
taken against the matrix's own noise, so that rounding decides none.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .symplectic import Array, J, balancing_scales, conjugate, defect, rescaled, size

# Relative error of an entry after the products of one turn: some tens of roundings.
ROUNDING = 1e-14
# The symplectic defect samples 6 of the 16 directions in which noise can lie, so it is scaled up.
DEFECT_TO_NOISE = 8.0
# An unresolved V up to this many times the noise is a coincidence of tunes; a larger one is a sum stop band's edge.
EDGE_OVER_NOISE = 100.0
# Shares this close to 1/2 tie, whatever the noise.
TIE = 1e-9
# Growth rates this close, relative to the larger, tie.
RATE_TIE = 1e-4

IDENTITY = np.eye(4)
# The three directions of V with V² > 0: horizontal against vertical, and H = I and H = J.
_STABLE_DIRECTIONS = np.array(
    [np.diag([1.0, 1.0, -1.0, -1.0]), np.kron([[0, 1], [1, 0]], np.eye(2)), np.kron([[0, -1], [1, 0]], J[:2, :2])]
)


class Kind(IntEnum):
    STABLE = 0
    SUM = 1
    INTEGER = 2
    HALF_INTEGER = 3
    MARGINAL = 4


class Resolved(NamedTuple):
    kind: NDArray[np.int8]
    growth_rate: Array
    coupling: Array  # (n, 2, 2): r1 / √D, where stable
    tunes: Array  # (n, 2): the real parts of the fractional tunes, the more horizontal mode first


def resolve(matrices: Array, noise_floor: float = 0.0) -> Resolved:
    """Verdict and decoupling of a stack (n, 4, 4) whose entries are uncertain by at least `noise_floor`."""
    scales = balancing_scales(matrices)
    m = rescaled(matrices, scales)
    norm = np.maximum(size(m), 1.0)
    noise = np.maximum(np.maximum(ROUNDING, noise_floor) * norm, DEFECT_TO_NOISE * defect(m) / norm)
    cos = _quarter_trace(m)
    n = 0.5 * (m - conjugate(m))
    sin2 = -_quarter_trace(n @ n)  # the mean of the two sin²Ω
    sin2_noise = noise * (size(n) + noise)
    v, v_noise = _splitting(m, n, cos, sin2, noise)

    # The tunes are close to the sum or difference resonance, and clear of the integers and half integers.
    close = (sin2 > sin2_noise) & (np.abs(_quarter_trace(v @ v)) < (0.05 * sin2) ** 2 + size(v) * v_noise)
    v[close] = _commuting_part(v[close], n[close], sin2[close])
    u2 = _quarter_trace(v @ v)  # (U/4)²
    unresolved = np.abs(u2) <= v_noise * np.maximum(size(v), v_noise)
    real = ~unresolved & (u2 > 0)
    gap = np.sqrt(np.where(unresolved, 0.0, np.abs(u2)))

    direction = np.where(real[:, None, None], v / _each(np.where(real, gap, 1.0)), _STABLE_DIRECTIONS[0])
    degenerate, definite = unresolved & close, _definite(n)
    degenerate &= definite | (size(v) <= EDGE_OVER_NOISE * v_noise)
    direction[degenerate] = _free_direction(n[degenerate], sin2[degenerate], definite[degenerate])
    tie = real & (np.abs(direction[:, 0, 0]) <= np.minimum(0.5, TIE + v_noise / np.where(real, gap, 1.0)))
    # The mode with the larger cos Ω has the higher tune exactly when it turns backwards.
    sign = np.where(tie, -_sense(_mode_parts(n, direction)[0]), np.copysign(1.0, direction[:, 0, 0]))
    direction *= _each(sign)

    parts = _mode_parts(n, direction)
    half_gap = np.array([[1], [-1]]) * np.where(real, sign, 1j) * gap
    cosines, sines2 = cos + half_gap, sin2 - 2 * cos * half_gap
    apart = real & ~close  # only here can one mode alone be near an integer, and need its own sin²Ω
    sines2 = np.where(apart, -2 * _quarter_trace(parts @ parts), sines2)
    sines2_noise = np.where(apart, noise * size(direction) * (size(parts) + noise), sin2_noise)
    kind, growth, tunes = _verdict(cosines, sines2, np.where(close, 0.0, sines2_noise))
    kind[unresolved & ~degenerate & (kind == Kind.STABLE)] = Kind.MARGINAL
    backwards = _sense(parts) < 0
    backwards[1] = np.where(real | degenerate, backwards[1], ~backwards[0])  # a sum resonance locks them opposite

    direction = rescaled(direction, 1 / scales)
    coupling = direction[:, 2:, :2] / _each(1 + direction[:, 0, 0])
    return Resolved(kind, growth, coupling, np.where(backwards & (tunes > 0), 1 - tunes, tunes).T)


def _each(values: Array) -> Array:
    return values[..., None, None]


def _quarter_trace(matrix: Array) -> Array:
    return 0.25 * np.einsum("...ii->...", matrix)


def _splitting(m: Array, n: Array, cos: Array, sin2: Array, noise: Array) -> tuple[Array, Array]:
    """V and its noise. Near M = ±1, V is of second order in the tunes, and N² = 2 cos V - sin² knows it better."""
    v = 0.5 * (m + conjugate(m)) - _each(cos) * IDENTITY
    small = (size(n) < 0.25) & (np.abs(cos) > 0.5)
    v[small] = (n[small] @ n[small] + _each(sin2[small]) * IDENTITY) / _each(2 * cos[small])
    return _exact_form(v), np.where(small, noise * (size(n) + noise), noise)


def _exact_form(v: Array) -> Array:
    """Drop what rounding has added outside the form [[t, Hᶜ], [H, -t]]."""
    v = 0.5 * (v + conjugate(v))
    return v - _each(_quarter_trace(v)) * IDENTITY


def _commuting_part(v: Array, n: Array, sin2: Array) -> Array:
    """The true V commutes with N. Remove the part that N turns at the rate 2 sin Ω, which is all noise."""
    turned = n @ v - v @ n
    return _exact_form(v + (n @ turned - turned @ n) / _each(4 * sin2))


def _definite(n: Array) -> NDArray[np.bool_]:
    """Whether both modes turn the same way, so that by Krein's theorem their meeting opens no stop band."""
    eigenvalues = np.linalg.eigvalsh(J @ n)
    return eigenvalues[:, 0] * eigenvalues[:, -1] > 0


def _free_direction(n: Array, sin2: Array, definite: NDArray[np.bool_]) -> Array:
    """Where the tunes coincide, many pairs of modes decouple the matrix. Take the pair closest to x and y.

    On the sum resonance that pair need not exist, so take the one direction with V² > 0 that commutes with N.
    """
    candidates = _commuting_part(_STABLE_DIRECTIONS, n[:, None], sin2[:, None])
    overlaps = 0.25 * np.einsum("naij,nbji->nab", candidates, candidates)
    weights = np.where(definite[:, None], IDENTITY[0, :3], np.linalg.eigh(overlaps)[1][..., -1])
    direction = np.einsum("na,naij->nij", weights, candidates)
    return direction / _each(np.sqrt(_quarter_trace(direction @ direction)))


def _mode_parts(n: Array, direction: Array) -> Array:
    """(2, n, 4, 4): N within each mode, which is sin Ω times that mode's quarter turn."""
    projectors = 0.5 * np.array([IDENTITY + direction, IDENTITY - direction])
    return projectors @ n @ projectors


def _sense(part: Array) -> Array:
    """The sign of a mode's sin Ω, on the branch with β > 0."""
    return np.copysign(1.0, np.einsum("...ij,ij->...", part, J))


def _verdict(cosines: NDArray, sines2: NDArray, noise: Array) -> tuple[NDArray[np.int8], Array, Array]:
    """Kind, growth rate and tunes folded into [0, 1/2], from both modes' complex cos Ω and sin²Ω (2, n)."""
    near_edge = np.abs(sines2) < 0.5  # there sin Ω has the digits
    small = np.arcsin(np.sqrt(sines2))
    angles = np.where(near_edge, np.where(cosines.real > 0, small, np.pi - small), np.arccos(cosines))
    on_sum = cosines[0].imag != 0
    grows = on_sum | (sines2.real < -noise)
    rates = np.where(grows, np.abs(angles.imag), 0.0)
    fastest = np.where(rates[0] >= rates[1], cosines[0].real, cosines[1].real)
    # In a Möbius ring the two bands open together. Rates that tie go to the integer band, whatever the rounding.
    fastest = np.where(np.ptp(rates, axis=0) < RATE_TIE * rates.max(axis=0), cosines.real.max(axis=0), fastest)
    kind = np.select(
        [on_sum, grows.any(axis=0), (sines2.real <= noise).any(axis=0)],
        [Kind.SUM, np.where(fastest > 0, Kind.INTEGER, Kind.HALF_INTEGER), Kind.MARGINAL],
        Kind.STABLE,
    )
    locked = ~on_sum & (sines2.real <= noise)
    tunes = np.where(locked, 0.5 * (cosines.real < 0), np.abs(angles.real) / (2 * np.pi))
    return kind.astype(np.int8), rates.max(axis=0), tunes

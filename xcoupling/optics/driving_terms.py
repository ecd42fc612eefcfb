"""The complex coefficients of the difference and sum resonances, and each element's part in them.

The symplectic product of the two modes' horizontal projections changes only where something couples the planes: across
a weak skew by k1sl √(βx βy) exp(i(φx ∓ φy)). Its changes, turned back by the distance to the resonance in proportion to
s, add up to the classical driving term. Taken with the coupled modes instead of the uncoupled ones, the same sum stays
finite at any strength, and its modulus is the closest tune approach. By parts, it equals the ring average of
4 Δ g² f exp(i(φx ∓ φy - 2π Δ s/L)), up to conjugation.
"""

from __future__ import annotations

import numpy as np

from ..linear.symplectic import Array
from .modes import Complex


def detunings(tunes: Array) -> Array:
    """(2, ...): qx - qy and qx + qy, less their nearest integers. A distance of 1/2 counts as positive."""
    distances = np.array([tunes[0] - tunes[1], tunes[0] + tunes[1]])
    return distances - np.ceil(distances - 0.5 - 1e-7)


def overlaps(v: Complex) -> Complex:
    """(2, ...): the products for the difference and the sum resonance."""
    x, px = v[1, 0], v[1, 1]
    return np.array([v[0, 0] * px.conj() - v[0, 1] * x.conj(), v[0, 0] * px - v[0, 1] * x])


def ring_fractions(s: Array) -> Array:
    """The centre of each element, as a fraction of the ring. A ring of thin maps counts them instead."""
    if not s[-1]:
        s = np.arange(float(len(s)))
    return (s[1:] + s[:-1]) / (2 * s[-1])


def contributions(v: Complex, s: Array, tunes: Array) -> Complex:
    """(2, elements): what each element adds to the difference and the sum term. Their phases refer to the start."""
    angles = -2 * np.pi * detunings(tunes)[:, None] * ring_fractions(s)
    return np.diff(overlaps(v)) * (np.cos(angles) + 1j * np.sin(angles)) / (2 * np.pi)

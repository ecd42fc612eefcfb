"""One element's matrix as a function of the strengths that a scan changes, from tracking through that element alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from numpy.polynomial import chebyshev

from ..errors import CouplingError
from ..linear.symplectic import SYMPLECTIC_TOLERANCE, Array, conjugate, relative_defect
from .convergence import along
from .expressions import Driven
from .stretch import Stretch

# A magnet's matrix is an entire function of its strengths, so Chebyshev series converge faster than geometrically.
DEGREES = (4, 8, 16, 32)
# In normalised units. A series whose last two terms are below the probes' noise has converged.
CONVERGED = 2e-10
# Terms below this are dropped, which leaves two for a thin kick.
NEGLIGIBLE = 1e-14

# For a batch of settings: (4, 5, n), the change of the matrix in four columns and that of the exit orbit in the fifth.
Response = Callable[[slice], Array]


def response(element: Stretch, driven: Driven, reference: int, orbit: Array, frames: tuple[Array, Array]) -> Response:
    """How `element` differs from its state at the setting `reference`.

    `orbit` is the orbit at its entry. Changes are in the normalised coordinates of `frames`, W at its entry and exit.
    Raises `CouplingError` if at some setting the element does more than a matrix and a kick can tell.
    """
    to_exit = conjugate(frames[1])

    def tracked(values: Array) -> Array:
        with driven.at(values):
            transfer = along(element, orbit, frames[0], apertures=True)
        if element.timed() or not relative_defect(transfer.matrix) <= SYMPLECTIC_TOLERANCE:
            raise CouplingError("the knobs drive an element that damps, or that is timed")
        return to_exit @ np.column_stack([transfer.matrix @ frames[0], transfer.orbit[:, -1]])

    base = tracked(driven.values[:, reference])
    return _approximate(lambda values: (tracked(values) - base).ravel(), driven.values)


def _approximate(function: Callable[[Array], Array], values: Array) -> Response:
    """`function` at the columns of `values`: by a Chebyshev series, unless trying each distinct column is cheaper."""
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    centre, radius = (high + low) / 2, (high - low) / 2
    dimensions, count = values.shape
    for degree in DEGREES:
        if (degree + 1) ** dimensions >= count:
            break
        nodes = np.array(list(itertools.product(chebyshev.chebpts2(degree + 1), repeat=dimensions))).T
        samples = np.array([function(node) for node in (centre + radius * nodes).T])
        orders = np.array(list(itertools.product(range(degree + 1), repeat=dimensions)))
        coefficients = np.linalg.solve(_basis(nodes, orders).T, samples)
        sizes = np.abs(coefficients).max(axis=1)
        if sizes[orders.max(axis=1) >= degree - 1].max() < CONVERGED:
            kept = (sizes > NEGLIGIBLE) | (orders.sum(axis=1) == 0)
            return partial(_series, coefficients[kept].T, orders[kept], (values - centre) / radius)
    distinct, which = np.unique(values, axis=1, return_inverse=True)
    table = np.array([function(column) for column in distinct.T]).T.reshape(4, 5, -1)
    return lambda part: table[..., which.ravel()[part]]


def _basis(points: Array, orders: Array) -> Array:
    """(terms, points): products of Chebyshev polynomials, one factor for each dimension."""
    factors = (chebyshev.chebvander(x, order.max()).T[order] for x, order in zip(points, orders.T, strict=True))
    return reduce(np.multiply, factors)


def _series(coefficients: Array, orders: Array, points: Array, part: slice) -> Array:
    return (coefficients @ _basis(points[:, part], orders)).reshape(4, 5, -1)

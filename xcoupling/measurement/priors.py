"""What may be wrong with the model, and how much.

The machine is the model with one symplectic kick between each two BPMs. Each kick is a sum of parts with Gaussian
priors: a skew and a gradient in each magnet, and a little of anything. The width of each kind is learnt from the data
as that which makes them likeliest, and a part that stands out gets a width of its own.
"""

from __future__ import annotations

import copy
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..linear.symplectic import Array
from ..tracking.memory import Indices
from .generators import FOCUSING, of_product
from .model import Model


class Kind(IntEnum):
    SKEW, CORRECTOR, GRADIENT, ANY_COUPLING, ANY_FOCUSING, LENS_X, LENS_Y = range(7)


# For each kind: the width to start from, and a usual one, which counts as one observation. They are a roll in rad, the
# same for a quadrupole that is off and may be a skew, a relative gradient error, and the change of a normalised matrix
# in one betatron wavelength. Without the magnets, the last start wider by a factor.
FIRST_WIDTHS = np.array([1e-3, 3e-3, 4e-3, 3e-4, 2e-3, 1.0, 1.0])
WIDER = 10.0
USUAL_WIDTHS = np.array([1e-4, 1e-4, 3e-4, 1e-4, 3e-4, 1.0, 1.0])
# In each number of each kick. It stands for the second order within a kick, and keeps the equations well conditioned.
LEAST_WIDTH = 2e-5
# A part that would change a normalised matrix by more is one that the data cannot see, with rounding for its strength.
LARGEST_PART = 10.0
# Nodes that share a factor on their variances, the observations that move it halfway, and its bound.
DISTRICT, DISTRICT_DOUBT, WIDEST_DISTRICT = 7, 8.0, 10.0
# The least variance of anything else, over that of the thin lenses: without the magnets, and with them.
ELSEWHERE = (0.5, 1e-3)
# The magnets' errors cannot be told from none at a width at which the data decide fewer of them. No smaller one is
# trusted, unless it is above the first.
LEAST_FREEDOM = 4.0
# Places between two BPMs at which a lens in one plane is looked for.
LENS_PLACES = 8


def learnt(squares: Array, freedom: Array, usual: Array) -> Array:
    """Widths, from the summed `squares` of fitted values, and from how many of those the data decide."""
    return np.sqrt((squares + usual**2) / (freedom + 1))


def gained(old: Array, new: Array, freedom: Array) -> float:
    """In the log of the evidence, by a change of widths."""
    return float((freedom + 1) @ np.log(new / old) ** 2)


class Priors:
    """The kicks end at the `s` of the nodes, and a magnet belongs to the first node after its row.

    Attributes
    ----------
    generators : (parts, 10)
        What a strength of 1 adds to its kick. The first parts are the magnets' skews, in their order.
    own
        The variance of those that stand out, and 0 for the others.
    """

    def __init__(self, model: Model, positions: Array, s: Array, advances: Array) -> None:
        magnets, count = model.magnets, len(s)
        nodes = np.minimum(np.searchsorted(positions, magnets.rows + 0.25), count - 1)
        focusing = magnets.k1l != 0
        spare = (magnets.per_roll == 0) & (
            magnets.correctors | ["quadrupole" in kind.lower() for kind in magnets.kinds]
        )
        per_roll = np.where(spare, np.median(magnets.per_roll[focusing]), magnets.per_roll)
        lengths = np.repeat(np.maximum(advances.mean(axis=1), 0.02), 10)
        any_kinds = np.tile(np.where(np.arange(10) < FOCUSING, Kind.ANY_FOCUSING, Kind.ANY_COUPLING), count)
        between = np.repeat(np.arange(count), LENS_PLACES)
        places = (
            s[between] - np.diff(s, prepend=0.0)[between] * np.tile(np.arange(LENS_PLACES) + 0.5, count) / LENS_PLACES
        )
        axes = model.axes_at(np.clip(np.searchsorted(model.s, places, "right") - 1, 0, len(model.s) - 2), places)
        lenses = [axes[:, k] / np.linalg.norm(axes[:, k], axis=1, keepdims=True) for k in (0, 2)]
        families: list[tuple[Any, ...]] = [
            (np.where(spare, Kind.CORRECTOR, Kind.SKEW), nodes, magnets.skews, per_roll**2, magnets.s),
            (
                Kind.GRADIENT,
                nodes[focusing],
                magnets.gradients[focusing],
                magnets.k1l[focusing] ** 2,
                magnets.s[focusing],
            ),
            (any_kinds, np.repeat(np.arange(count), 10), np.tile(np.eye(10), (count, 1)), lengths, np.repeat(s, 10)),
            *(
                (kind, between, of_product(row, row) / 2, 0.0, places)
                for kind, row in zip((Kind.LENS_X, Kind.LENS_Y), lenses, strict=True)
            ),
        ]
        self.generators = np.concatenate([family[2] for family in families])
        self.kinds, self.nodes, self.weights, self.s = (
            np.concatenate([np.broadcast_to(family[k], len(family[1])) for family in families]) for k in (0, 1, 3, 4)
        )
        self.count, self.widths, self.own = count, FIRST_WIDTHS.copy(), np.zeros(len(self.nodes))
        self.widths[[Kind.ANY_COUPLING, Kind.ANY_FOCUSING]] *= 1.0 if magnets.complete else WIDER
        self.couples = np.isin(self.kinds, (Kind.SKEW, Kind.CORRECTOR, Kind.ANY_COUPLING))
        self.local, self._districts = np.ones(2 * count), self.nodes + count * self.couples
        self._totals = np.bincount(self.kinds, self.weights * (self.generators**2).sum(axis=1), len(Kind))
        self._complete, self._times_marked = magnets.complete, np.zeros(len(self.own), int)
        self.threshold = np.sqrt(2 * np.log(4 * count)) + 1

    @property
    def _ordinary(self) -> Array:
        return self.weights * self.widths[self.kinds] ** 2 * self.local[self._districts]

    @property
    def variances(self) -> Array:
        if self._complete:
            return self._ordinary + self.own
        # A part that stands out is then not really at its BPM, but anywhere in the kick before it or after it.
        placed = np.isin(self.kinds, (Kind.SKEW, Kind.GRADIENT))
        sizes = np.bincount(self._districts, self.own * placed * (self.generators**2).sum(axis=1), len(self.local))
        spread = (sizes + np.roll(sizes, -1))[self._districts] * ELSEWHERE[0] / 8
        return self._ordinary + self.own + spread * np.isin(self.kinds, (Kind.ANY_COUPLING, Kind.ANY_FOCUSING))

    def without_sources(self) -> Priors:
        """The same with nothing that couples more than is usual."""
        plain, coupling = copy.copy(self), self.local[self.count :]
        plain.own, plain.widths = self.own * ~self.couples, self.widths * (np.arange(len(Kind)) != Kind.CORRECTOR)
        plain.local = np.append(self.local[: self.count], np.minimum(coupling, np.median(coupling)))
        return plain

    def covariances(self) -> Array:
        """(nodes, 10, 10): of each kick."""
        (active,) = np.nonzero(variances := self.variances)
        active = active[np.argsort(self.nodes[active], kind="stable")]
        scaled = self.generators[active] * np.sqrt(variances[active, None])
        starts = np.searchsorted(self.nodes[active], np.arange(self.count))
        return np.add.reduceat(scaled[:, :, None] * scaled[:, None], starts) + LEAST_WIDTH**2 * np.eye(10)

    def scores(self, forces: Array, spreads: Array) -> tuple[Array, Array]:
        """For each part: how the evidence grows with its strength, and the variance of that if the priors are right.

        `forces` (nodes, 10) are the fitted kicks over their covariances, and `spreads` the covariances of those.
        """
        pulls = np.einsum("ni,ni->n", self.generators, forces[self.nodes])
        information = np.einsum("ni,ni->n", (self.generators[:, None] @ spreads[self.nodes])[:, 0], self.generators)
        return pulls, np.maximum(information, 1e-12)

    def significance(self, pulls: Array, information: Array) -> Array:
        """Each part's strength in sigmas, if it alone had no prior of its own."""
        possible = np.abs(pulls / information) * np.linalg.norm(self.generators, axis=1) < LARGEST_PART
        return possible * np.abs(pulls) / np.sqrt(information * np.maximum(1 - self.own * information, 1e-6))

    def learn(self, pulls: Array, information: Array) -> float:
        """Update the widths, and return the gain in the log of the evidence: infinite if a new part stands out."""
        ordinary = self._ordinary * (self.own == 0)
        squares, freedom = (np.bincount(self.kinds, ordinary * values, len(Kind)) for values in (pulls**2, information))
        widths = learnt(self.widths**2 * squares, freedom, USUAL_WIDTHS)
        for kind, placed in ((Kind.ANY_COUPLING, Kind.SKEW), (Kind.ANY_FOCUSING, Kind.GRADIENT)):
            hidden = self.widths[placed] * np.sqrt(LEAST_FREEDOM / max(freedom[placed], 1e-9))
            widths[placed] = max(widths[placed], min(hidden, FIRST_WIDTHS[placed]))
            least = widths[placed] * np.sqrt(ELSEWHERE[self._complete] * self._totals[placed] / self._totals[kind])
            widths[kind] = max(widths[kind], least)
        change, self.widths = gained(self.widths, widths, freedom), widths
        change += self._learn_districts(ordinary * pulls**2, ordinary * information)
        sigmas = self.significance(pulls, information)
        (marked,) = np.nonzero(self.own)
        strengths = pulls / information
        # A part raises the widths and then hides among them, over and over. So one that has stood out twice stays,
        # unless it is a BPM that only stands in for a magnet.
        stays = (self._times_marked[marked] > 1) & self._complete | (sigmas[marked] > self.threshold - 1.5)
        self.own[marked] = strengths[marked] ** 2 * stays
        for family in (self.couples, ~self.couples):
            # Of like candidates, a magnet that has a reason to be wrong comes first.
            merits = (
                sigmas**2 - 6 * (self.weights == 0) - 6 * np.isin(self.kinds, (Kind.ANY_COUPLING, Kind.ANY_FOCUSING))
            )
            for part in self._peaks(np.where(family & (self.own == 0) & (sigmas > self.threshold), merits, 0.0)):
                self.own[part], change = strengths[part] ** 2, np.inf
                self._times_marked[part] += 1
        return change

    def _learn_districts(self, squares: Array, freedom: Array) -> float:
        """A factor on the variances round each node, for the coupling and for the focusing: insertions are no arcs."""
        sums = [np.bincount(self._districts, values, len(self.local)) for values in (squares, freedom)]
        width = min(DISTRICT, self.count)
        shown, expected = width * uniform_filter1d(
            np.reshape([sums[0] * self.local, sums[1]], (2, 2, -1)), width, mode="wrap"
        ).reshape(2, -1)
        new = np.clip((DISTRICT_DOUBT + shown) / (DISTRICT_DOUBT + expected), 1 / WIDEST_DISTRICT, WIDEST_DISTRICT)
        gain, self.local = (expected + DISTRICT_DOUBT) @ np.log(new / self.local) ** 2 / (4 * width), new
        return float(gain) / 10

    def _peaks(self, merits: Array) -> Indices:
        """The best part, and others that are nearly as good and far from it and from each other."""
        found, least = list[int](), merits.max() / 2
        while merits.max() > max(least, 0.0) and len(found) < 8:
            found.append(part := int(merits.argmax()))
            distance = np.abs((self.nodes - self.nodes[part] + self.count / 2) % self.count - self.count / 2)
            merits = merits * (distance > 30)
        return np.array(found, int)

"""The rows of errors that leave the orbit alone, without tracking each seed.

A few passes give each magnet's matrix as a function of its errors, in the travelling coordinates of the ring without
errors. A seed is then a product of those matrices: nothing is perturbative in their number.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import factorial

from ...errors import CouplingError
from ...linear import blocks
from ...linear.blas import one_blas_thread
from ...linear.symplectic import Array, conjugate
from ...optics.columns import pzeta_per_delta
from ...optics.driving_terms import detunings, ring_fractions
from ...optics.equilibrium import Beam
from ...optics.modes import area
from ...optics.periodic import PeriodicOptics, noise_of
from ...tracking.changes import Changes, Frame
from ...tracking.memory import Indices
from ...tracking.probes import DELTA
from .emittances import SeedEmittances, gained_slip
from .machine import Machine
from .rows import COLUMNS, DOUBTFUL, Rows

# Seeds that are computed together. Each always has the same place among the same others, and so the same rounding.
BLOCK = 256
# Magnets whose modes are held at once, which keeps them in the cache.
CHUNK = 16
# Each attribute triples the passes.
MOST_ATTRIBUTES = 3
# In √m: the rms of all kicks together that counts as none. The LHC's sextupoles turn it into 1e-7 of tune.
NO_KICKS = 1e-9
# Beyond these the integer parts of the tunes need the real line: the rms of all changes of the matrices together,
# the shift of a tune, and the least share of mode 1 in the ring without errors.
STRONGEST, FURTHEST, LEAST_SHARE = 2.0, 0.1, 0.3
# Terms of the series for exp(-2πi Δ (s/L - 1/2)) over |Δ| <= 1/2, enough for 1e-10.
DETUNING_TERMS = 16


def fast_rows(machine: Machine, optics: PeriodicOptics, frame: Frame, beam: Beam | None) -> FastRows | None:
    """None unless the errors leave the orbit and the lengths alone, in an ordinary ring."""
    errors, cut = machine.draws.errors, machine.draws.cut
    attributes = list(dict.fromkeys(error.attribute for error in errors))
    if len(attributes) > MOST_ATTRIBUTES or area(optics.v[0, 0], optics.v[0, 1]).min() < LEAST_SHARE:
        return None
    slots = np.array([attributes.index(error.attribute) for error in errors])
    rows = np.unique(np.concatenate([error.rows for error in errors]))
    nodes = np.zeros((3,) * len(attributes) + (len(rows), 4, 9))
    with machine.borrowed(lasting=False):
        for signs in list(product((0, 1, -1), repeat=len(attributes)))[1:]:
            machine.set(cut * np.array(signs)[slots], lasting=False)
            try:
                nodes[signs][..., :8] = found = frame.gained(passed := frame.again(), rows)
            except CouplingError:
                return None
            nodes[signs][:, 0, 8] = gained_slip(beam, passed, rows) if beam else 0.0
            moves = np.linalg.norm(found[..., 5]) > cut * NO_KICKS or np.abs(found[..., 7]).max() > 1e-9
            if moves or not np.linalg.norm(found[..., :4]) < cut * STRONGEST:
                return None
    for axis in range(len(attributes)):  # from the nodes 0, 1 and -1 to the constant, the odd and the even part
        nodes = np.moveaxis(np.tensordot([[1, 0, 0], [0, 0.5, -0.5], [-1, 0.5, 0.5]], nodes, (1, axis)), 0, axis)
    owners = np.full((len(attributes), len(rows)), len(errors))
    for k, error in enumerate(errors):
        owners[slots[k], np.searchsorted(rows, error.rows)] = k
    parts = nodes.reshape(-1, len(rows), 4, 9)[1:]
    return FastRows(machine, optics, frame, beam, rows, owners, parts[..., :5], parts[..., 0, 8])


class FastRows:
    """Holds only arrays, so it is light to send.

    `owners` (attributes, rows) are the errors of each row, and `parts` (terms, rows, 4, 5) go with `_weights`, as do
    the `slips` (terms, rows).
    """

    def __init__(
        self,
        machine: Machine,
        optics: PeriodicOptics,
        frame: Frame,
        beam: Beam | None,
        rows: Indices,
        owners: Indices,
        parts: Array,
        slips: Array,
    ) -> None:
        self.draws, self.rows, self.owners, self.parts = machine.draws, rows, owners, parts
        transfer, self.w, self.tunes = optics.transfer, optics.normal_form.W, optics.tunes
        self.matrix, self.noise = transfer.matrix, noise_of(transfer)
        rolls = [error.rms * error.attribute.startswith("rot_s") for error in self.draws.errors]
        self.angles = np.array([*rolls, 0.0])[:, None]
        self.emittances, self.slips = beam and SeedEmittances(beam, rows), slips

        # Between two magnets with errors the modes keep their coordinates, so sums over the rows there are done once.
        starts, axes = np.append(0, rows + 1), frame.axes(slice(None))
        dy = axes[:, 2].T / (transfer.maps[DELTA, DELTA] * pzeta_per_delta(transfer))
        self.dy_forms = np.add.reduceat(dy[:, None] * dy, starts, axis=-1).T / len(axes)
        first, second = np.triu_indices(4, 1)
        overlaps = (axes[:, 0, first] * axes[:, 1, second] - axes[:, 0, second] * axes[:, 1, first]).T
        kept = np.abs(overlaps).max(axis=1) > 1e-12  # only one without coupling
        self.pairs = first[kept], second[kept]
        powers = np.vander(ring_fractions(transfer.s) - 0.5, DETUNING_TERMS, increasing=True).T
        steps = -np.diff(powers, prepend=0.0, append=0.0) / factorial(np.arange(DETUNING_TERMS))[:, None]
        self.moments = np.stack([np.add.reduceat(steps * one, starts, axis=1) for one in overlaps[kept]], axis=-1)

    def changes(self) -> Changes:
        """To first order, for a draw of 1 of each error."""
        slots, places = np.nonzero(self.owners < len(self.draws.errors))
        maps = self.parts[3 ** (len(self.owners) - 1 - slots) - 1, places] / self.draws.cut
        return Changes(
            self.owners[slots, places], self.rows[places], maps, np.zeros((len(maps), 4)), np.zeros(len(maps))
        )

    @one_blas_thread()
    def __call__(self, seeds: Indices) -> Rows:
        values = np.empty((len(seeds), len(COLUMNS)))
        for block in np.unique(seeds // BLOCK).tolist():
            (mine,) = np.nonzero(seeds // BLOCK == block)
            values[mine] = self.evaluate(self.draws(block * BLOCK, BLOCK), seeds[mine] % BLOCK)
        return Rows(values, [])

    def _weights(self, draws: Array) -> Array:
        """(rows, terms, seeds). A straight magnet's matrix is linear in sin 2θ and sin²θ of its roll θ, exactly."""
        scaled = np.vstack([draws, np.zeros(draws.shape[1])]) / self.draws.cut
        weights = np.empty((len(self.rows), 0, draws.shape[1]))
        for own in self.owners:
            pair, largest = np.empty((len(own), 2, draws.shape[1])), self.angles[own] * self.draws.cut
            if largest.any():
                largest = np.maximum(largest, 1e-9)
                pair[:, 0] = np.sin(scaled[own] * (2 * largest)) / np.sin(2 * largest)
                pair[:, 1] = (np.sin(scaled[own] * largest) / np.sin(largest)) ** 2
            else:
                pair[:, 0], pair[:, 1] = scaled[own], scaled[own] ** 2
            products = [
                part for k in range(weights.shape[1]) for part in (weights[:, k, None], weights[:, k, None] * pair)
            ]
            weights = np.concatenate([pair, *products], axis=1) if products else pair
        return weights

    def _walk(self, u: Array, weights: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Carry `u` (4, 5, seeds) in place. For each chunk of rows: their changes, and `u` after each of them."""
        parts = np.moveaxis(self.parts, 0, -1).reshape(len(self.rows), 20, -1)
        after = np.empty((CHUNK, *u.shape))
        for first in range(0, len(self.rows), CHUNK):
            chunk, present = slice(first, first + CHUNK), u
            changes = (parts[chunk] @ weights[chunk]).reshape(-1, *u.shape)
            for change, out in zip(changes, after, strict=False):
                np.einsum("ikn,kjn->ijn", change[:, :4], present, out=out)
                out += present
                out[:, 4] += change[:, 4]
                present = out
            u[:] = present
            yield chunk, changes, after[: len(changes)]

    @np.errstate(invalid="ignore")
    def evaluate(self, draws: Array, wanted: Indices) -> Array:
        """(wanted, COLUMNS), of the seeds that have these `draws` (errors, seeds)."""
        count, inverse, weights = draws.shape[1], conjugate(self.w), self._weights(draws)
        u = np.repeat(np.eye(4, 5)[..., None], count, axis=-1)
        radiation = self.emittances and self.emittances.start(len(wanted))
        for chunk, changes, _ in self._walk(u, weights):
            if radiation:
                slips = np.einsum("tr,rtn->rn", self.slips[:, chunk], weights[chunk])[:, wanted]
                radiation.add(chunk, np.moveaxis(changes[..., wanted], -1, 1), slips)
        turn = inverse @ self.matrix @ self.w @ np.moveaxis(u, -1, 0)
        modes = blocks.modes(np.moveaxis(self.w @ turn[..., :4] @ inverse, 0, -1), 0.0, noise_floor=self.noise)
        stable = modes.kind == 0
        u[:, :4] = np.tensordot(inverse, blocks.normaliser(modes.share, modes.coupling, modes.beta, modes.alpha), 1)
        gaps = np.eye(4) - turn[..., :4] * stable[:, None, None]
        u[:, 4] = dispersion = np.linalg.solve(gaps, turn[..., 4:])[..., 0].T

        moments, dy = self._sums(slice(0, 1), u[None])
        for chunk, _, after in self._walk(u, weights):
            more = self._sums(slice(chunk.start + 1, chunk.stop + 1), after)
            moments, dy = moments + more[0], dy + more[1]
        (ac, ad), (bc, bd) = np.moveaxis(moments.reshape(-1, 2, 2, count), 0, 2)
        series = np.array([ac + bd + 1j * (bc - ad), ac - bd + 1j * (bc + ad)]).swapaxes(0, 1)
        terms = np.polynomial.polynomial.polyval(-2j * np.pi * detunings(modes.tunes), series, tensor=False)

        shifts = (modes.tunes - self.tunes[:, None] + 0.5) % 1 - 0.5
        tunes = modes.tunes + np.round(self.tunes[:, None] - modes.tunes)
        doubtful = np.abs(shifts).max(axis=0) > FURTHEST
        values = np.full((len(COLUMNS), count), np.nan)
        values[:2] = np.where(doubtful, DOUBTFUL, modes.kind), modes.growth_rate
        values[2:9] = np.where(
            stable, [*tunes, *np.abs(terms) / (2 * np.pi), np.sqrt(np.abs(dy)), 0 * dy, 0 * dy], np.nan
        )
        values = values.T[wanted]
        if radiation:
            values[:, 9:] = radiation.emittances(dispersion.T[wanted], stable[wanted])
            values[stable[wanted] & np.isnan(values[:, 9]), 0] = DOUBTFUL
        return values

    def _sums(self, sections: slice, u: Array) -> tuple[Array, Array]:
        """Over some sections: the series (terms, 4 seeds) of the modes' overlaps, and the mean of dy²."""
        first, second = self.pairs
        one, other = u[:, first], u[:, second]
        products = one[:, :, :2, None] * other[:, :, None, 2:4] - other[:, :, :2, None] * one[:, :, None, 2:4]
        moments = self.moments[:, sections].reshape(DETUNING_TERMS, -1)
        forms, offsets = self.dy_forms[sections], u[:, :, 4]
        squares = np.einsum("sin,sin->n", forms[:, :4, :4] @ offsets + 2 * forms[:, :4, 4:], offsets)
        return moments @ products.reshape(moments.shape[1], -1), squares + forms[:, 4, 4].sum()

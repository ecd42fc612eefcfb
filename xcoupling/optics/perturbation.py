"""How a ring's optics answer small changes of its elements, to first order in those and exactly in its own coupling.

In the travelling coordinates of `tracking.changes`, the change of the modes, the dispersion and the orbit at a row is
the sum of what the elements before it add, plus the constant that makes the result periodic.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..linear.symplectic import Array, conjugate
from ..tracking.changes import Changes, Frame, Through
from ..tracking.memory import Indices
from ..tracking.probes import DELTA
from .columns import pzeta_per_delta
from .driving_terms import detunings, ring_fractions
from .modes import Complex, components, coupling_functions, vectors
from .periodic import PeriodicOptics, closed_dispersion

# Eigenvalues this close turn the noise of the matrices into a mixing, and this close cannot be told apart.
NEAR, DEGENERATE = 1e-3, 1e-8
# The relative change of the modes over which the table's columns are differenced: linear, and far above rounding.
NUDGE = 1e-5
# Entries times observations that are held at once.
BATCH = 2_000_000

# The modes and their conjugates, in their own coordinates.
MODES = np.array([[1, 1j, 0, 0], [0, 0, 1, 1j], [1, -1j, 0, 0], [0, 0, 1, -1j]])


def frame_of(optics: PeriodicOptics, through: Through | None = None) -> Frame:
    return Frame(optics.transfer, optics.normal_form.W, closed_dispersion(optics.transfer)[:, 0], through)


def in_modes(change: Array) -> Complex:
    """(..., 2, 4): what each mode gains of v1, v2, v1* and v2* by a `change` (..., 4, 4) in their coordinates."""
    return MODES[:2] @ change.mT @ MODES.conj().T / 2


def periodic_mixing(gains: Complex, tunes: Array, noise: float) -> tuple[Complex, bool]:
    """The mixing (..., 2, 4) that returns to itself after a turn which adds `gains`, and whether there is one."""
    eigenvalues = np.exp(2j * np.pi * np.concatenate([tunes, -tunes]))
    gaps = eigenvalues[:2, None] - eigenvalues
    driven = ~np.eye(2, 4, dtype=bool) & ((np.abs(gaps) > NEAR) | (np.abs(gains) > noise))
    apart = np.abs(gaps) > DEGENERATE
    mixing = np.divide(gains * eigenvalues, gaps, out=np.zeros_like(gains), where=driven & apart)
    return mixing, not (driven & ~apart).any()


def coupling_gradients(w: Array) -> Complex:
    """(2, places, 4, 4): the derivatives of f1001 and f1010 by a change of the modes `w` (places, 4, 4)."""
    nudges = NUDGE * np.eye(16).reshape(16, 4, 4)
    nudged = w[:, None, None] @ (np.eye(4) + np.array([nudges, -nudges]))
    found = coupling_functions(vectors(np.moveaxis(nudged, (-2, -1), (0, 1))))
    values = np.array([found["f1001"], found["f1010"]])
    return ((values[:, :, 0] - values[:, :, 1]) / (2 * NUDGE)).reshape(2, -1, 4, 4)


class Perturbation:
    """The derivatives by `count` knobs, which make the `changes`. Each result has the knobs along its last axis.

    `defined` is False if the tunes are equal, and a knob couples the planes: the modes then have no derivative.
    """

    def __init__(self, optics: PeriodicOptics, frame: Frame, changes: Changes, count: int) -> None:
        self.optics, self.frame, self.changes = optics, frame, changes
        entries = np.arange(len(changes.rows))
        self.by_knob = csr_array((np.ones(len(entries)), (changes.knobs, entries)), shape=(count, len(entries)))
        self.moves = bool(changes.kicks.any())
        w = optics.normal_form.W
        turn = conjugate(w) @ optics.transfer.matrix @ w
        closing = np.linalg.solve(np.eye(4) - turn, turn).T

        # A kick starts an oscillation, and what the elements add on it is counted from the start of the ring.
        self.entries = np.hstack([changes.maps.reshape(-1, 20), changes.kicks])
        if self.moves:
            self.entries[:, :20] -= np.einsum("nik,nk->ni", self._fed[changes.rows + 1], changes.kicks)
        total = self.by_knob @ self.entries
        orbit = total[:, 20:] @ closing
        if self.moves:
            total[:, :20] += (orbit + total[:, 20:]) @ self._fed[-1].T
        maps = total[:, :20].reshape(-1, 4, 5)
        gains = in_modes(maps[..., :4])
        self.tunes = gains.diagonal(axis1=1, axis2=2).imag.T / (2 * np.pi)
        noise = 1e-7 * np.abs(gains).max(initial=0.0)
        mixing, self.defined = periodic_mixing(gains, optics.normal_form.tunes, noise)
        change = mixing @ MODES
        own = (change * w[::2]).sum(axis=-1) / (MODES[:2] * w[::2]).sum(axis=-1)  # each mode starts real in its plane
        change -= 1j * own.imag[..., None] * MODES[:2]
        start = np.dstack([np.moveaxis(components(np.moveaxis(change, 0, -1)), -1, 0), maps[..., 4] @ closing])
        self.start = np.hstack([start.reshape(-1, 20), orbit])

    @cached_property
    def _fed(self) -> Array:
        """(rows, 20, 4): what the elements before each row add on a free oscillation."""
        return np.cumsum(np.concatenate([np.zeros((1, 20, 4)), self.frame.feed_down.reshape(-1, 20, 4)]), axis=0)

    def observe(self, rows: Indices, by_maps: Array, by_orbit: Array | float = 0.0) -> Array:
        """(quantities, rows, knobs), from their gradients (quantities, rows, 4, 5) and (quantities, rows, 4)."""
        gradients = np.zeros((*by_maps.shape[:2], 24))
        gradients[..., :20], gradients[..., 20:] = by_maps.reshape(*by_maps.shape[:2], 20), by_orbit
        if self.moves:
            gradients[..., 20:] += np.einsum("qpi,pik->qpk", gradients[..., :20], self._fed[rows])
        flat, where = gradients.reshape(-1, 24).T, np.tile(rows, len(gradients))
        found, batch = self.start @ flat, BATCH // len(where) + 1
        for first in range(0, len(self.entries), batch):
            part = slice(first, first + batch)
            found += self.by_knob[:, part] @ (self.entries[part] @ flat * (self.changes.rows[part, None] < where))
        return found.T.reshape(len(gradients), len(rows), -1)

    def local_terms(self, rows: Indices) -> Complex:
        """(2, rows, knobs): f1001 and f1010."""
        gradients = np.pad(coupling_gradients(self.frame.axes(rows)[..., :4]), [(0, 0), (0, 0), (0, 0), (0, 1)])
        found = self.observe(rows, np.concatenate([gradients.real, gradients.imag]))
        return found[:2] + 1j * found[2:]

    def dy(self, rows: Indices) -> Array:
        """(rows, knobs), counted as in the table."""
        transfer, gradients = self.optics.transfer, np.zeros((1, len(rows), 4, 5))
        per = (transfer.maps[DELTA, DELTA] * pzeta_per_delta(transfer))[rows, None]
        gradients[0, ..., 4] = self.frame.axes(rows)[:, 2, :4] / per
        return self.observe(rows, gradients)[0]

    def orbit(self, rows: Indices) -> Array:
        """(2, rows, knobs): x and y. Only for a frame that `follows_orbits`."""
        return self.observe(rows, np.zeros((2, len(rows), 4, 5)), self.frame.axes(rows)[:, ::2, :4].swapaxes(0, 1))

    def mode_dispersion(self, rows: Indices) -> Complex:
        """(rows, knobs): the dispersion's part in mode 2, whose squared modulus is that mode's H."""
        axes, gradients = self.frame.axes(rows), np.zeros((2, len(rows), 4, 5))
        gradients[0, :, 2] = gradients[1, :, 3] = np.insert(-normalised_dispersion(axes), 4, 1.0, axis=1)
        real, imaginary = self.observe(rows, gradients)
        return real + 1j * imaginary

    def global_terms(self) -> Complex:
        """(2, knobs): the difference and the sum term."""
        optics, changes = self.optics, self.changes
        s, (one, two) = optics.transfer.s, optics.v[:, :2]
        fractions, detuning, sources = ring_fractions(s), detunings(optics.normal_form.tunes), optics.sources
        x, px = components(optics.v[:, :2])
        found = np.empty((2, len(self.start)), complex)
        for k, (other, mode) in enumerate(((two.conj(), MODES[3]), (two, MODES[1]))):
            # A change from one element on acts on the overlap that there is, and on all that later elements add to it.
            products = np.array([x * other[1] - px * other[0], one[0] * px - one[1] * x])
            phases = np.exp(-2j * np.pi * detuning[k] * fractions) / (2 * np.pi)
            later = _tails(np.diff(products) * phases)
            weights, pair = later[..., 1:] + products[..., 1:] * phases, np.array([MODES[0], mode])
            gains = np.einsum("min,nim->n", weights[..., changes.rows], changes.maps[..., :4] @ pair.T)
            total = np.einsum("mi,kij,mj->k", later[..., 0], self.start[:, :20].reshape(-1, 4, 5)[..., :4], pair)
            if self.moves:
                fed = _tails(np.einsum("mie,eijk,mj->ke", weights, self.frame.feed_down[:, :, :4], pair, optimize=True))
                gains += (fed[:, changes.rows + 1].T * changes.kicks).sum(axis=1)
                total += self.start[:, 20:] @ fed[:, 0]
            centre = sources[k] @ fractions
            shifts = (_tails(sources[k])[1:] + sources[k] / 2 - centre)[changes.rows] * changes.lengths / (s[-1] or 1.0)
            total -= 2j * np.pi * centre * (self.tunes[0] + (2 * k - 1) * self.tunes[1])
            found[k] = total + self.by_knob @ (gains - 2j * np.pi * detuning[k] * shifts)
        return found

    def stirred(self) -> Array:
        """(knobs,): the moduli of what a knob mixes into the modes, added over its elements, as a driving term."""
        return (self.by_knob @ np.abs(in_modes(self.changes.maps[..., :4])[:, 0, 1::2])).max(axis=1) / np.pi


def normalised_dispersion(axes: Array) -> Array:
    """(rows, 4): the dispersion in the coordinates of the modes, from `Frame.axes`."""
    return (conjugate(axes[..., :4]) @ axes[..., 4:])[..., 0]


def _tails(values: Complex) -> Complex:
    """Along the last axis, the sum from each entry to the end, and then 0."""
    tails = np.zeros((*values.shape[:-1], values.shape[-1] + 1), complex)
    np.cumsum(values[..., ::-1], axis=-1, out=tails[..., -2::-1])
    return tails

"""The fast path of a scan: one tracked reference, and for each setting only the elements that the knobs drive.

Coordinates are normalised with the reference's modes, which travel with the beam. In them the untouched parts of the
ring are the identity, and each driven element is a matrix K close to it. Nothing is perturbative: the one-turn matrix,
the modes and the driving terms are the same sums and products that `twiss` forms.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from ..errors import UnstableError
from ..linear import blocks
from ..linear.normal_form import normal_form_within
from ..linear.resonant import Kind
from ..linear.symplectic import Array, balancing_scales, conjugate
from ..optics.driving_terms import detunings, overlaps, ring_fractions
from ..optics.modes import FLIP_SHARE, Complex, area, components, propagate, vectors
from ..optics.periodic import noise_of
from ..optics.phase import FOCUSING_LIMIT, phase_advances, resolved_path
from ..tracking.expressions import Driven
from ..tracking.response import Response, response
from ..tracking.transfer import Transfer

# Across uncoupled optics a phase advance stays within π of the reference's. Across coupled ones, trust this much.
PHASE_MARGIN = 2.5
# A section whose sources add up to less than this, or than the probes' noise, is uncoupled.
NO_COUPLING = 1e-12
# Terms of the series for exp(-2πi Δ s/L) over |Δ| <= 1/2, enough for 1e-14.
DETUNING_TERMS = 20

_UPPER = np.triu_indices(4, 1)


class Outcome(NamedTuple):
    """For a batch of n settings."""

    matrices: Array  # (4, 4, n)
    modes: blocks.Modes
    tunes: Array  # (2, n), with their integer parts
    terms: Complex  # (2, n): difference and sum
    orbit_shift: Array  # an estimate from above, in √m
    doubtful: NDArray[np.bool_]  # whether the integer parts need the whole table


@dataclass(frozen=True)
class _Section:
    """Untouched elements between two driven ones. If they couple the planes, what they add to the driving terms."""

    end: int  # the row after them
    series: Complex | None  # (6, terms): in the detuning, for each product of two normalised coordinates
    share_range: Array | None  # (6,): how far each product can move the share within the section


class _Element(NamedTuple):
    row: int
    response: Response
    winds: bool  # whether its matrix can hide turns of phase


class Reference:
    """A ring, tracked at the setting `index` of a scan, ready to give the other settings."""

    def __init__(self, transfer: Transfer, driven: list[tuple[int, Driven]], index: int) -> None:
        self.transfer, self.noise = transfer, noise_of(transfer)
        try:
            self.frame = normal_form_within(transfer.matrix, self.noise).W
        except UnstableError:  # any beam will do as a reference
            self.frame = np.diag(balancing_scales(transfer.matrix))
        self.v = propagate(transfer.matrices, self.frame)
        self.w = components(self.v)
        self.turns = phase_advances(transfer, self.v)[:, -1]
        self.path = resolved_path(transfer, self.v)  # the share can dip inside a solenoid, unseen at the rows
        self.flips = area(self.path.v[0, 0], self.path.v[0, 1]).min() < FLIP_SHARE
        self.fractions = ring_fractions(transfer.s)
        self.elements = [self._element(row, element, index) for row, element in driven]
        rows = [row for row, _ in driven]
        starts, ends = [0, *(row + 1 for row in rows)], [*rows, transfer.stretch.count]
        self.sections = [self._section(first, end) for first, end in zip(starts, ends, strict=True)]

    def _element(self, row: int, driven: Driven, index: int) -> _Element:
        frames = self.w[..., row], self.w[..., row + 1]
        change = response(self.transfer.element(row), driven, index, self.transfer.orbit[:, row], frames)
        return _Element(row, change, isinstance(driven.element, xt.LineSegmentMap | xt.Rotation))

    def _section(self, first: int, end: int) -> _Section:
        rows = self.path.rows[first : end + 1]
        x, px = components(self.path.v[:, :2, rows[0] : rows[-1] + 1])
        forms = x[_UPPER[0]] * px[_UPPER[1]] - x[_UPPER[1]] * px[_UPPER[0]]
        mixed = forms[1:5]  # the products of one coordinate from each mode, which only coupling changes
        if np.abs(mixed - mixed[:, :1]).max() < NO_COUPLING + self.noise:
            return _Section(end, None, None)
        nodes = chebyshev.chebpts1(DETUNING_TERMS)
        samples = np.exp(-1j * np.pi * nodes[:, None] * self.fractions[first:end]) @ np.diff(forms[:, rows - rows[0]]).T
        series = np.linalg.solve(chebyshev.chebvander(nodes, DETUNING_TERMS - 1), samples).T
        return _Section(end, series, np.abs(forms - forms[:, :1]).max(axis=1))

    def evaluate(self, part: slice, count: int) -> Outcome:
        """The `count` settings in `part`."""
        changes = [element.response(part) for element in self.elements]
        product = np.broadcast_to(conjugate(self.frame)[..., None], (4, 4, count))
        for change in changes:
            product = _apply(change, product)
        matrices = _left(self.transfer.matrix @ self.frame, product)
        modes = blocks.modes(matrices, 0.0, noise_floor=self.noise)
        with np.errstate(invalid="ignore"):
            turns, terms, doubtful = self._walk(modes, changes)
        doubtful &= modes.kind == Kind.STABLE
        doubtful |= ~np.isfinite(matrices).all(axis=(0, 1))
        tunes = modes.tunes + np.round(turns - modes.tunes)
        return Outcome(matrices, modes, tunes, terms, _orbit_shift(matrices, changes), doubtful)

    def _walk(self, modes: blocks.Modes, changes: list[Array]) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Carry each setting's modes round the ring, stopping only at the driven elements."""
        u = _left(conjugate(self.frame), blocks.normaliser(modes.share, modes.coupling, modes.beta, modes.alpha))
        walk = _Walk(self, u, detunings(modes.tunes))
        for section, element, change in zip(self.sections, self.elements, changes, strict=False):
            walk.through_section(section)
            walk.through_element(element, change)
        walk.through_section(self.sections[-1])
        return self.turns[:, None] + walk.slip / (2 * np.pi), walk.terms / (2 * np.pi), walk.doubtful | self.flips


class _Walk:
    """The modes of n settings on their way round the ring: u in normalised coordinates, v in real ones."""

    def __init__(self, reference: Reference, u: Array, detuning: Array) -> None:
        self.reference, self.u, self.detuning = reference, u, detuning
        self.v = vectors(_left(reference.w[..., 0], u))
        self.lead = self._lead(0)
        self.slip = np.zeros(detuning.shape)
        self.terms: Array = np.zeros(detuning.shape, complex)
        self.doubtful = np.zeros(u.shape[-1], bool)
        self.basis: Array | None = None

    def _lead(self, row: int) -> Complex:
        """Its angle is each mode's phase less the reference's."""
        return self.v[(0, 1), (0, 2)] * self.reference.v[(0, 1), (0, 2), row].conj()[:, None]

    def _arrive(self, row: int, margin: float | None) -> None:
        self.v = vectors(_left(self.reference.w[..., row], self.u))
        self.doubtful |= area(self.v[0, 0], self.v[0, 1]) < FLIP_SHARE
        if margin is not None:
            lead = self._lead(row)
            step = np.angle(lead * self.lead.conj())
            self.slip += step
            self.doubtful |= np.abs(step).max(axis=0) > margin
            self.lead = lead

    def through_section(self, section: _Section) -> None:
        if section.series is not None and section.share_range is not None:
            if self.basis is None:
                self.basis = chebyshev.chebvander(2 * self.detuning, DETUNING_TERMS - 1).mT
            (one, two), (i, j) = vectors(self.u), _UPPER
            for k, other in enumerate((two.conj(), two)):
                weights = section.series.real @ self.basis[k] + 1j * (section.series.imag @ self.basis[k])
                self.terms[k] += (weights * (one[i] * other[j] - one[j] * other[i])).sum(axis=0)
            lowest = area(self.v[0, 0], self.v[0, 1]) - section.share_range @ np.abs(area(one[i], one[j]))
            self.doubtful |= lowest < FLIP_SHARE
        self._arrive(section.end, np.pi if section.series is None else PHASE_MARGIN)

    def through_element(self, element: _Element, change: Array) -> None:
        reference, row = self.reference, element.row
        length = abs(reference.transfer.s[row + 1] - reference.transfer.s[row])
        before = overlaps(self.v)
        self.u = _apply(change, self.u)
        self._arrive(row + 1, PHASE_MARGIN if length or element.winds else None)
        angles = self.detuning * (-2 * np.pi * reference.fractions[row])
        self.terms += (overlaps(self.v) - before) * (np.cos(angles) + 1j * np.sin(angles))
        if element.winds:
            self.doubtful[:] = True
        elif length:  # is it still as ordinary as `phase_advances` asks, to within a few degrees of rotation?
            exit_x, entry_p = reference.w[::2, :, row + 1], conjugate(reference.w[..., row])[:, 1::2]
            block = np.einsum("ik,kln,lj->ijn", exit_x, change[:, :4] + np.eye(4)[..., None], entry_p, optimize=True)
            drift = (reference.transfer.s[row + 1] - reference.transfer.s[row]) * np.eye(2)[..., None]
            limits = length * np.array([[FOCUSING_LIMIT, 0.1], [0.1, FOCUSING_LIMIT]])[..., None]
            self.doubtful |= (np.abs(block - drift) > limits).any(axis=(0, 1))


def _left(matrix: Array, stack: Array) -> Array:
    """One matrix times the components (4, 4, n) of many."""
    return (matrix @ stack.reshape(4, -1)).reshape(stack.shape)


def _apply(change: Array, stack: Array) -> Array:
    """K times the components (4, 4, n), where K - 1 is the first four columns of `change`."""
    return stack + np.einsum("ikn,kjn->ijn", change[:, :4], stack)


def _orbit_shift(matrices: Array, changes: list[Array]) -> Array:
    """The sum of the kicks over the distance of the eigenvalues from 1, which is at least √|det(1 - M)| / 2."""
    kicks = sum((np.abs(change[:, 4]).sum(axis=0) for change in changes), np.zeros(matrices.shape[-1]))
    if not kicks.any():
        return kicks
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(kicks == 0, 0.0, 2 * kicks / np.sqrt(np.abs(blocks.integer_distance(matrices))))

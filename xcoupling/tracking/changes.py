"""What knobs do to the matrix of each element, from a few passes in which many of them are turned at once.

The coordinates are those of the ring's modes and its dispersion, which travel with the beam. In them an untouched
element is the identity, so one pass shows every changed element by itself, whatever the others do.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError
from ..linear.symplectic import Array, conjugate
from .convergence import alongside
from .expressions import driven_names
from .field_maps import with_canonical_momenta
from .knobs import Knob, turn
from .memory import Indices
from .probes import DELTA
from .ring import around, whole_ring
from .transfer import Transfer

# A step should change a normalised matrix by about the first, or kick by the second, in √m. That is far above noise.
CHANGE, KICK = 2e-4, 2e-6
# Relative to that, the steps that will do; and the most that one may bend, relative to what it does.
SMALLEST, LARGEST, BENT = 0.03, 8.0, 0.01
# The first and the longest step, relative to the knob's value or to 1.
FIRST_STEP, LONGEST_STEP, TRIES = 1e-5, 1.0, 8
# In √m: a kick that even the LHC's sextupoles turn into 1e-4 of a step's change, and an orbit that shows what they do.
NO_KICK, BUMP = 1e-12, 2e-5

Through = Callable[[Transfer], Transfer]


class Changes(NamedTuple):
    """Per unit of a knob, what it adds in one element. Each has an entry for each element that the knob drives."""

    knobs: Indices
    rows: Indices
    maps: Array  # (entries, 4, 5): to the identity, and in the last column to the dispersion
    kicks: Array  # (entries, 4)
    lengths: Array


class Frame:
    """The coordinates that a ring carries along from the normaliser `w` and the `dispersion` (4,) at its start.

    Every further pass goes `through` a function that adds what the line lacks, if `transfer` did.
    """

    def __init__(self, transfer: Transfer, w: Array, dispersion: Array, through: Through | None = None) -> None:
        self.through: Through = through or (lambda passed: passed)
        self.transfer, self.start = transfer, np.zeros((6, 5))
        self.start[:4, :4], self.start[:4, 4], self.start[DELTA, 4] = w, dispersion, 1.0
        self.noise = 10 * max(transfer.error, 1e-10)

    def axes(self, rows: Indices | slice, transfer: Transfer | None = None) -> Array:
        """(rows, 4, 5): the modes' real and imaginary parts, and the dispersion."""
        return np.moveaxis(self.start.T @ (transfer or self.transfer).maps[:4, :, rows], -1, 0)

    def again(self, offset: Array | float = 0.0) -> Transfer:
        """One more pass through the line as it is now, from the same orbit or one beside it."""
        known = self.transfer
        passed = alongside(known, known.stretch, known.orbit[:, 0] + offset, central=True)
        return self.through(with_canonical_momenta(passed, closed=True))

    def gained(self, other: Transfer, rows: Indices) -> Array:
        """(rows, 4, 8): how these elements differ in another pass.

        The columns are those of `Changes.maps`, the kick, the orbit's offset at the entry, and the length.
        """
        known, ends = self.transfer, np.concatenate([rows, rows + 1])
        axes = self.axes(ends)
        differences = np.dstack([self.axes(ends, other) - axes, (other.orbit - known.orbit).T[ends]])
        inverses = conjugate(axes[..., :4]) * (known.p0c[ends] / known.p0c[0])[:, None, None]
        before, after = np.split(inverses @ differences, 2)
        gained = np.empty((len(rows), 4, 8))
        gained[..., :4] = change = (after - before)[..., :4] @ conjugate(before[..., :4] + np.eye(4))
        # Along the way to the offset orbit a sextupole has half the gradient that it has there.
        gained[..., 4:6] = (after - before)[..., 4:] - change @ before[..., 4:] * [1.0, 0.5]
        gained[..., 6], gained[..., 7] = before[..., 5], np.diff(other.s - known.s)[rows, None]
        return gained

    @cached_property
    def feed_down(self) -> Array:
        """(elements, 4, 5, 4): each element's change with the offset of the orbit. The line must be as it was."""
        rows = np.arange(self.transfer.stretch.count)
        spans = np.stack(
            [self.gained(self.again(z), rows) - self.gained(self.again(-z), rows) for z in BUMP * self.start[:4, :4].T],
            axis=-1,
        )
        return spans[:, :, :5] @ np.linalg.inv(spans[:, :, 6])[:, None]

    @property
    def follows_orbits(self) -> bool:
        """Whether `feed_down` holds: not beside a narrow lens, nor with the kinetic momenta of a field map."""
        return self.transfer.size >= 1 and self.transfer.ks is None


def knob_changes(line: xt.Line, frame: Frame, knobs: list[Knob], steps: Array) -> Changes:
    """The changes by each knob about its present value. The trial `steps` are kept up to date, and 0 finds one."""
    stretch = frame.transfer.stretch
    names = [driven_names(line, knob) for knob in knobs]
    distinct = list({name for found in names for name in found or ()})
    rows_of = dict(zip(distinct, stretch.tracker.rows_of([line.get(name) for name in distinct]), strict=True))
    rows = {
        k: np.unique(np.concatenate([np.zeros(0, int), *(rows_of[name] for name in found)]))
        for k, found in enumerate(names)
        if found is not None
    }
    alone, parts = [k for k in range(len(knobs)) if k not in rows], []
    for group in _apart(rows, stretch.count):
        part = _differences(frame, knobs, steps, group, frame.again, closed=False)
        if frame.follows_orbits or not part.kicks.any():
            parts.append(part)
        else:
            alone += list(group)

    def closed() -> Transfer:
        return frame.through(around(whole_ring(line, None, stretch.delta), False, frame.transfer.orbit[:, 0]))

    parts += [_differences(frame, knobs, steps, {k: np.arange(stretch.count)}, closed, closed=True) for k in alone]
    nothing = Changes(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 4, 5)), np.zeros((0, 4)), np.zeros(0))
    return Changes(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def _apart(rows: dict[int, Indices], count: int) -> Iterator[dict[int, Indices]]:
    """Groups of knobs that share no element."""
    while rows := {k: own for k, own in rows.items() if own.size}:
        taken, group = np.zeros(count, bool), {}
        for k in list(rows):
            if not taken[rows[k]].any():
                group[k] = rows.pop(k)
                taken[group[k]] = True
        yield group


def _differences(
    frame: Frame,
    knobs: list[Knob],
    steps: Array,
    group: dict[int, Indices],
    track: Callable[[], Transfer],
    closed: bool,
) -> Changes:
    """Central differences, with a step for each knob. A pass that is `closed` holds all that its orbit does."""
    which, rows = np.array(list(group)), np.concatenate(list(group.values()))
    counts = np.array([len(own) for own in group.values()])
    owners, firsts = np.repeat(np.arange(len(which)), counts), np.cumsum(counts) - counts
    turned = [knobs[k] for k in which]
    values = np.array([knob.value for knob in turned])
    longest = LONGEST_STEP * np.maximum(1.0, np.abs(values))
    step = np.where(steps[which] > 0, steps[which], FIRST_STEP * longest)

    def both_ways() -> tuple[Array, Array]:
        found = []
        try:
            for setting in (values + step, values - step):
                turn(turned, setting)
                found.append(frame.gained(track(), rows))
        finally:
            turn(turned, values)
        for one in found:
            if not closed and frame.follows_orbits and np.abs(one[..., 6]).max() > NO_KICK:  # by the knobs before it
                one[..., :5] -= np.einsum("nijk,nk->nij", frame.feed_down[rows], one[..., 6])
        return found[0], found[1]

    def sizes(found: Array) -> Array:
        change, kick = np.abs(found[..., :5]).max(axis=(1, 2)), np.abs(found[..., 6 if closed else 5]).max(axis=1)
        return np.maximum.reduceat(np.maximum(change * (change > frame.noise) / CHANGE, kick / KICK), firsts)

    for attempt in range(TRIES):
        try:
            higher, lower = both_ways()
        except ClosedOrbitError:
            if attempt == TRIES - 1:
                raise
            longest = step = step / 30
            continue
        odd, even = (higher - lower) / 2, (higher + lower) / 2
        size = sizes(odd)
        bent = sizes(even) > np.maximum(BENT * size, SMALLEST**2)
        longest = np.where(bent, step / 10, longest)
        wanted = np.where((size < SMALLEST) | (size > LARGEST), step / np.maximum(size, 1e-3), step)
        if attempt == TRIES - 1 or np.array_equal(wanted := np.minimum(wanted, longest), step):
            break
        step = wanted
    steps[which] = step
    odd[..., :5] *= size[owners, None, None] > NO_KICK / KICK
    odd[..., 5] *= not closed and np.abs(odd[..., 5]).max() > NO_KICK
    odd /= step[owners, None, None]
    return Changes(which[owners], rows, odd[..., :5], odd[..., 5], odd[:, 0, 7])

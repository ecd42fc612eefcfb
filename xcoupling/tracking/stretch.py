"""Probes through a stretch of a line, with its RF on or off.

With the RF off, the optics are those of a particle that meets every element at zeta = 0 and keeps its energy. xtrack's
flag sees to that in cavities. The other timed elements are tracked one at a time, and the probes are put right around
them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ClosedOrbitError
from ..linear.symplectic import Array
from .probes import DELTA, RECORDED, ZETA, Loss, Probes, S, Species, private_names
from .threads import THREADED_WORK, side_by_side, spare_core
from .tracker import Tracker

# xtrack's codes for a lost particle, from its headers/particle_states.h and xcoll's. The last is our own.
LOST_ON_APERTURE, LOST_ON_GLOBAL_LIMIT, RANDOM, NOT_FINITE = 0, -1, -20, 1
CAUSES = {
    -2: "its zeta or its energy is outside the limits",
    **dict.fromkeys((RANDOM, -21), "the element draws random numbers, so it has no matrix"),
    -390: "xcoll's scattering is on, and has no matrix: switch it off, as for xtrack's twiss",
    **dict.fromkeys((-40, -41, -42), "xtrack cannot track slices with this misalignment"),
}


class ProbeLost(ClosedOrbitError):
    """A probe did not get through an element."""

    loss: Loss


class Record(NamedTuple):
    data: Array  # (probes, 7, rows): RECORDED at the entry of each element and after the last. s counts from 0
    p0c: Array  # (rows,): the reference momentum, which only timed elements are expected to change


class _Pass(NamedTuple):
    monitor: Any
    data: Array | None
    p0c: Array
    apertures: bool


@dataclass(frozen=True)
class Stretch:
    """`count` elements of a line from row `first`, going round its end if need be.

    The orbit enters with `delta` and `zeta`, at the reference momentum `p0c`: by default the line's own.
    """

    tracker: Tracker
    first: int
    count: int
    delta: float
    zeta: float = 0.0
    p0c: float | None = None
    rf: bool = False

    @property
    def rows(self) -> NDArray[np.intp]:
        """The line's row for each element of the stretch."""
        return (self.first + np.arange(self.count)) % self.tracker.size

    @property
    def species(self) -> Species:
        return self.tracker.species if self.p0c is None else replace(self.tracker.species, p0c=self.p0c)

    def index(self, row: int) -> int:
        """How many elements after the first a row of the line comes."""
        return (row - self.first) % self.tracker.size

    def part(self, begin: int, end: int, **entry: Any) -> Stretch:
        """The elements from `begin` to before `end`, counted along this stretch."""
        return replace(self, first=(self.first + begin) % self.tracker.size, count=end - begin, **entry)

    def off_momentum(self, step: float) -> Stretch:
        """The same at a δ that is `step` higher, with a tracker of its own, so that a thread can have it."""
        return replace(self, tracker=self.tracker.twin(), delta=self.delta + step)

    def timed(self) -> list[int]:
        """Where along the stretch the timed elements are, as far as they are known."""
        return sorted(index for index in map(self.index, self.tracker.timed) if index < self.count)

    def states(self, z: Array) -> Array:
        """(6, n): the transverse coordinates `z` (4, n) with the orbit's zeta and δ."""
        states = np.empty((6, z.shape[1]))
        states[:4], states[ZETA], states[DELTA] = z, self.zeta, self.delta
        return states

    def track(self, z: Array) -> Array:
        """The coordinates (4, n) at the end, ignoring apertures."""
        return self._run(self.states(z), _Pass(None, None, np.empty(self.count + 1), False))[:4]

    def record(self, states: Array, apertures: bool = False) -> Record:
        """The probes that start in `states` (6, n), at every row. One that is lost or not finite raises an error."""
        if self.count > 1:
            monitor, data = self.tracker.monitor(self.first, self.count, states.shape[1])
        else:
            monitor, data = None, np.zeros((states.shape[1], len(RECORDED), 2))
        p0c = np.empty(self.count + 1)
        end = self._run(states, _Pass(monitor, data, p0c, apertures))
        data[:, :S, 0], data[..., -1] = states.T, end.T
        if not np.isfinite(end).all():
            row = self.rows[np.isfinite(data[..., 1:]).all(axis=(0, 1)).argmin()]
            raise self._error(Loss(int(row), NOT_FINITE, np.nan, np.nan), apertures)
        return Record(data, p0c)

    def lets_through(self, state: Array) -> bool:
        """Whether a particle that starts in `state` (6,) reaches the end."""
        try:
            self.record(state[:, None])
        except ProbeLost:
            return False
        return True

    def _run(self, states: Array, way: _Pass) -> Array:
        """RECORDED as (7, n) at the end. Long work is shared between two threads."""
        size = states.shape[1]
        half = size // 2 if size * self.count >= THREADED_WORK and spare_core() else 0
        half *= not self.tracker.tapers  # every probe must see the fields of the same first one
        with private_names():
            groups = [Probes(self.species, states[:, a:b], a) for a, b in ((0, half), (half, size)) if a < b]
        side_by_side(partial(self._carry, way), groups)
        if losses := [loss for probes in groups if (loss := probes.first_loss())]:
            raise self._error(min(losses, key=lambda loss: self.index(loss.row)), way.apertures)
        return np.hstack([probes["recorded"] for probes in groups])

    def _carry(self, way: _Pass, probes: Probes) -> None:
        """Take one group to the end, stopping at the timed elements and at the end of the line."""
        timed = self.timed()
        cuts = sorted({0, self.count, min(self.index(0), self.count), *timed, *(index + 1 for index in timed)})
        way.p0c[0] = self.species.p0c
        for begin, end in pairwise(cuts):
            row = (self.first + begin) % self.tracker.size
            push = partial(self.tracker.push, probes, row, end - begin, way.monitor, way.apertures, self.rf)
            if row in self.tracker.timed:
                s = probes["s"]
                self._through_timed(probes, row, push)
                if way.data is not None:
                    way.data[probes.ids, S, begin] = s
            else:
                push()
            if probes.first_loss():
                return
            way.p0c[begin + 1 : end + 1] = probes["p0c"][0]

    def _through_timed(self, probes: Probes, row: int, push: Callable[[], object]) -> None:
        zeta, delta, p0c = probes["zeta"], probes["delta"], probes["p0c"]
        ahead = self.tracker.position(self.first)  # RF on an absolute clock reads the line's own s
        ahead -= self.tracker.position(self.tracker.size) if row < self.first else 0.0
        probes["s"] += ahead
        if not self.rf:
            probes["zeta"] = 0.0
        seed = probes.seed()
        push()
        if probes.seed() != seed:
            probes.lose(row, RANDOM)
        probes["s"] -= ahead
        if self.rf or probes.first_loss():
            return
        ratio = p0c / probes["p0c"]
        unchanged = delta * ratio + (ratio - 1)  # the same momentum, also against a new reference
        probes.place(probes["recorded"][:4] - np.outer(self.tracker.timed[row], probes["delta"] - unchanged))
        probes.set_momenta(unchanged)
        probes["zeta"] += zeta

    def _error(self, loss: Loss, apertures: bool) -> ProbeLost:
        place, position = self.tracker.describe(loss.row), f"x = {loss.x:.3g} m, y = {loss.y:.3g} m"
        if loss.state == NOT_FINITE:
            message = (
                f"tracking gives NaN or infinity in {place}: "
                "one of its strengths is not finite, or the orbit there is too large"
            )
        elif apertures and loss.state == LOST_ON_APERTURE:
            message = (
                f"the orbit is lost at the aperture of {place}, with {position}; "
                "disable_apertures=True ignores apertures"
            )
        elif apertures and loss.state == LOST_ON_GLOBAL_LIMIT:
            message = (
                f"the orbit reaches {position} in {place}, beyond xtrack's global limit of "
                f"{self.tracker.global_limit} m; disable_apertures=True lifts that limit"
            )
        else:
            cause = CAUSES.get(loss.state, f"with {position} and xtrack's state {loss.state}")
            message = f"a probe particle is lost in {place}: {cause}"
        error = ProbeLost(message)
        error.loss = loss
        return error

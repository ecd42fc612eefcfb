"""The coupling of a ring at a setting of its knobs, and how it answers each knob."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ..errors import ClosedOrbitError, CouplingError, UnstableError
from ..linear.symplectic import Array
from ..optics.driving_terms import contributions, detunings
from ..optics.modes import Complex, lattice_functions
from ..optics.periodic import periodic_optics
from ..tracking.knobs import Knob, turn
from ..tracking.ring import whole_ring
from ..tracking.tracker import Tracker

TERMS = ("difference", "sum")
# What the probes can tell of a driving term.
NOISE = 1e-10
# A trial step should stir up this much coupling: far above the noise, and linear to about 1e-3.
TRIAL_COUPLING = 1e-5


class Reading(NamedTuple):
    targets: Complex  # (2, places): the ring's difference and sum term, or f1001 and f1010 in the same units
    sizes: Array  # (2,): the moduli of the terms, or the largest of f1001 and f1010
    sources: Complex  # (2, elements)
    summary: dict[str, float]
    tunes: Array  # fractional
    whole_tunes: Array


class Measure:
    """Turns the knobs to a setting and reads the coupling. The caller puts the knobs back."""

    def __init__(
        self, line: xt.Line, knobs: list[Knob], at: str | Sequence[str] | None, delta0: float, apertures: bool
    ) -> None:
        self.line, self.knobs, self.delta0, self.apertures = line, knobs, delta0, apertures
        tracker = Tracker(line)
        places: Iterable[Any] = [at] if isinstance(at, str) or not isinstance(at, Iterable) else at
        self.rows = None if at is None else [tracker.index(name) for name in places]
        if self.rows == []:
            raise CouplingError("at must name at least one element, or be None for a global correction")

    def __call__(self, values: Array, near: Reading | None = None) -> Reading:
        """`near` is the reading a small step away, whose labels the modes then keep."""
        turn(self.knobs, values)
        optics = periodic_optics(whole_ring(self.line, None, self.delta0), self.apertures)
        v, tunes = optics.v, optics.normal_form.tunes
        if near is not None and _swapped(tunes, near.tunes):
            gauge = np.exp(-1j * np.angle(v[(1, 0), (0, 2), 0]))  # mode 1 starts with a real x, mode 2 with a real y
            v, tunes = v[::-1] * gauge[:, None, None], tunes[::-1]
        sources = contributions(v, optics.transfer.s, tunes)
        targets = sources.sum(axis=1, keepdims=True)
        sizes = np.abs(targets[:, 0])
        summary = dict(zip(("c_minus", "c_plus"), sizes.tolist(), strict=True))
        if self.rows is not None:
            local = lattice_functions(v[..., self.rows])
            targets = np.array([local["f1001"], local["f1010"]])
            sizes = np.abs(targets).max(axis=1)
            summary |= dict(zip(("f1001", "f1010"), sizes.tolist(), strict=True))
            # Without their resonant denominators the two weigh alike, and stay nearly linear in the knobs.
            targets *= 4 / np.pi * np.abs(np.sin(np.pi * detunings(tunes)))[:, None]
        return Reading(targets, sizes, sources, summary, tunes, optics.tunes)


def _swapped(tunes: Array, nearby: Array) -> bool:
    """Where the shares tie, the smallest step may exchange the labels, which is a jump and no response to the knob."""
    kept, exchanged = (np.abs(order - nearby).max() for order in (tunes, tunes[::-1]))
    return bool(kept > 10 * max(exchanged, TRIAL_COUPLING))


def sensitivities(measure: Measure, values: Array, here: Reading, steps: Array | None) -> tuple[Array, Array, Array]:
    """The targets' response (2, places, knobs) to one unit of each knob, those units, and the trial steps.

    A knob's unit is the change that stirs up a coupling of 1, adding the moduli over the elements. That makes knobs of
    any kind comparable. One without effect has a response of exactly 0.
    """
    if steps is None:
        steps = np.array([_trial_step(measure, values, here, k) for k in range(len(values))])
    jacobian, units = np.zeros((*here.targets.shape, len(values)), complex), np.ones(len(values))
    for k in np.flatnonzero(steps):
        try:
            higher, lower = (measure(values + sign * steps[k] * np.eye(len(values))[k], here) for sign in (1, -1))
        except (UnstableError, ClosedOrbitError):  # at the very edge of stability: hold this knob
            continue
        if stirred := _stirred(higher, lower):
            jacobian[..., k], units[k] = (higher.targets - lower.targets) / stirred, 2 * steps[k] / stirred
    return jacobian, units, steps


def _stirred(one: Reading, other: Reading) -> float:
    return float(np.abs(one.sources - other.sources).sum(axis=1).max())


def _trial_step(measure: Measure, values: Array, here: Reading, k: int) -> float:
    """A step of knob k that stirs up about TRIAL_COUPLING, or 0 if no step of any sensible size does."""
    step = 1e-7 * max(1.0, abs(values[k]))
    for _ in range(6):
        try:
            stirred = _stirred(measure(values + step * np.eye(len(values))[k], here), here)
        except (UnstableError, ClosedOrbitError):
            step /= 30
            continue
        if 0.1 < stirred / TRIAL_COUPLING < 10:
            return step * TRIAL_COUPLING / stirred
        step *= min(100.0, TRIAL_COUPLING / max(stirred, NOISE))
    return 0.0

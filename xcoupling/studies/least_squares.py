"""Bounded Gauss-Newton steps on the real line, regularised by dropping the weak singular values."""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from ..errors import ClosedOrbitError, UnstableError
from ..linear.symplectic import Array
from .sensitivity import NOISE, Measure, sensitivities

# The weight of the second term in each stage. The first stage cancels both terms if that is possible. The others move
# from its compromise to where the first term vanishes, at the least cost to the second.
STAGES = (1.0, 1e-2, 0.0)
# Of steps that do equally well, this picks the shortest.
DAMPING = 1e-5
# In units of stirred-up coupling: how far one step trusts the linear model, and after how far it is measured anew.
LONGEST_STEP, STALE = 0.1, 1e-4
MAX_STEPS, HALVINGS = 20, 6
# A stage ends when a step gains less than this fraction.
STALLED = 0.02


def _real(values: Array) -> Array:
    """(terms, places, ...) of complex numbers as (conditions, ...) of real ones, term by term."""
    return np.stack([values.real, values.imag], axis=2).reshape(-1, *values.shape[2:])


class Search:
    """The best setting found so far, `values`, and the coupling measured there, `here`."""

    def __init__(self, measure: Measure, start: Array, bounds: Array, cut: float) -> None:
        self.measure, self.bounds, self.cut = measure, bounds, cut
        self.values, self.here = start, measure(start)
        self.jacobian, self.units, self.steps = sensitivities(measure, start, self.here, None)
        self.linearised_at = start

    def response(self, terms: list[int]) -> Array:
        """(conditions, knobs), per unit of each knob."""
        return _real(self.jacobian[terms])

    def run(self, order: list[int]) -> None:
        """Cancel the terms, of which the first matters most."""
        for second in STAGES if len(order) == 2 else (0.0,):
            terms = order if second else order[:1]
            weights = np.repeat([1.0, second][: len(terms)], 2 * self.here.targets.shape[1])
            for _ in range(MAX_STEPS):
                if np.abs(self.here.targets[terms]).max() <= NOISE or not self._step(terms, weights):
                    break

    def _step(self, terms: list[int], weights: Array) -> bool:
        """Take one step, and tell whether another is worth trying."""
        if np.abs((self.values - self.linearised_at) / self.units).max() > STALE:
            self.jacobian, self.units, _ = sensitivities(self.measure, self.values, self.here, self.steps)
            self.linearised_at = self.values
        residual = weights * _real(self.here.targets[terms])
        merit = np.linalg.norm(residual)
        left, gains, right = np.linalg.svd(self.response(terms), full_matrices=False)
        strong = left * np.where(gains > self.cut * gains[0], gains, 0.0) @ right
        matrix = np.vstack([weights[:, None] * strong, DAMPING * weights.min() * np.eye(len(self.values))])
        wanted = np.concatenate([-residual / merit, np.zeros(len(self.values))])
        room = (self.bounds - self.values) / (self.units * merit)
        step = merit * lsq_linear(matrix, wanted, room, "bvls", tol=1e-18).x
        longest = np.abs(step).max()
        for fraction in min(1.0, LONGEST_STEP / max(longest, NOISE)) * 0.5 ** np.arange(HALVINGS):
            trial = self._within(self.values + fraction * step * self.units)
            try:
                there = self.measure(trial)
            except (UnstableError, ClosedOrbitError):
                continue
            gain = 1 - np.linalg.norm(weights * _real(there.targets[terms])) / merit
            if gain > 0:
                self.values, self.here = trial, there
                return bool(gain > STALLED * fraction)
        return False

    def _within(self, values: Array) -> Array:
        """Clipped, and exactly on a limit where rounding has left it a hair away."""
        for bound in self.bounds:
            values = np.where(np.abs(values - bound) < 1e-12 * self.units, bound, values)
        return np.clip(values, *self.bounds)

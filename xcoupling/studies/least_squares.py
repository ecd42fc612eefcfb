"""Bounded Gauss-Newton steps on the real line, regularised by dropping the weak singular values."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from ..errors import ClosedOrbitError, UnstableError
from ..linear.symplectic import Array
from .sensitivity import NOISE, Measure, Reading

# Of steps that do equally well, this picks the shortest.
DAMPING = 1e-5
# In units of stirred-up coupling: how far one step trusts the linear model, and after how far it is measured anew.
LONGEST_STEP, STALE = 0.1, 1e-3
MAX_STEPS, HALVINGS = 20, 6
# A stage ends when a step gains less than the first fraction, or is foreseen to gain less than the second.
STALLED, POINTLESS = 0.02, 1e-4

Stage = Mapping[str, float]  # the terms to cancel, with their weights


def residual(reading: Reading, stage: Stage) -> Array:
    return np.concatenate([weight * reading.conditions[term] for term, weight in stage.items()])


class Search:
    """The best setting found so far, `values`, and the coupling measured there, `here`.

    `foreseen` is the part of the residual that the linear model last promised to remove, and that no step removed.
    """

    def __init__(self, measure: Measure, start: Array, here: Reading, bounds: Array, cut: float) -> None:
        self.measure, self.bounds, self.cut = measure, bounds, cut
        self.values, self.here, self.foreseen = start, here, 0.0
        self._linearise()

    def _linearise(self) -> None:
        self.jacobian, self.units = self.measure.slopes(self.values, self.here)
        self._linearised_at = self.values
        self._factored: tuple[Stage, Array, Array] | None = None

    def response(self, stage: Stage) -> Array:
        """(conditions, knobs), per unit of each knob and without the weights."""
        return np.vstack([self.jacobian[term] for term in stage])

    def weights(self, stage: Stage) -> Array:
        return np.concatenate([np.full(len(self.jacobian[term]), weight) for term, weight in stage.items()])

    def run(self, stages: list[Stage]) -> None:
        for stage in stages:
            for _ in range(MAX_STEPS):
                self.foreseen = 0.0
                if max(np.abs(self.here.conditions[term]).max() for term in stage) <= NOISE:
                    break
                if (staleness := np.abs((self.values - self._linearised_at) / self.units).max()) > STALE:
                    self._linearise()
                if not self._step(stage):
                    if self.foreseen < STALLED or not 0 < staleness <= STALE:
                        break
                    self._linearise()

    def _factors(self, stage: Stage) -> tuple[Array, Array]:
        """Q and R of the damped, weighted response without its weak directions."""
        if self._factored is None or self._factored[0] is not stage:
            matrix, weights = self.response(stage), self.weights(stage)
            _, gains, right = np.linalg.svd(np.linalg.qr(matrix, "r"), full_matrices=False)
            strong = right[gains > self.cut * gains[0]]
            damping = DAMPING * weights.min() * np.eye(len(self.values))
            q, r = np.linalg.qr(np.vstack([weights[:, None] * (matrix @ (strong.T @ strong)), damping]))
            self._factored = stage, q[: len(matrix)], r
        return self._factored[1:]

    def _step(self, stage: Stage) -> bool:
        """Take one step, and tell whether another is worth trying."""
        left = residual(self.here, stage)
        merit, (q, r) = np.linalg.norm(left), self._factors(stage)
        wanted, room = -left @ q / merit, (self.bounds - self.values) / (self.units * merit)
        step = solve_triangular(r, wanted)
        if ((step < room[0]) | (step > room[1])).any():
            step = lsq_linear(r, wanted, room, "bvls", tol=1e-18).x
        self.foreseen = float(1 - np.linalg.norm(left / merit + q @ (r @ step)))
        if self.foreseen < POINTLESS:
            return False
        longest = merit * np.abs(step).max()
        for fraction in min(1.0, LONGEST_STEP / max(longest, NOISE)) * 0.5 ** np.arange(HALVINGS):
            trial = self._within(self.values + fraction * merit * step * self.units)
            try:
                there = self.measure(trial)
            except (UnstableError, ClosedOrbitError):
                continue
            gain = float(1 - np.linalg.norm(residual(there, stage)) / merit)
            if gain > 0:
                self.values, self.here, self.foreseen = trial, there, self.foreseen - gain
                return bool(gain > STALLED * fraction)
        return False

    def _within(self, values: Array) -> Array:
        """Clipped, and exactly on a limit where rounding has left it a hair away."""
        for bound in self.bounds:
            values = np.where(np.abs(values - bound) < 1e-12 * self.units, bound, values)
        return np.clip(values, *self.bounds)

    def best_few(self, stage: Stage, count: int) -> list[int]:
        """The knobs that leave the least in the linear model: added one by one, then exchanged while that helps.

        A small price on strength decides between sets that do equally well. Where a knob would pass its limit, it
        counts only for what it does up to there.
        """
        matrix = self.weights(stage)[:, None] * self.response(stage)
        gram, pull = matrix.T @ matrix, -residual(self.here, stage) @ matrix
        gram += (max(self.cut, DAMPING) ** 2 * gram.diagonal().max() or 1.0) * np.eye(len(gram))
        room = (self.bounds - self.values) / self.units

        def gains(others: list[int]) -> Array:
            """By how much each knob, added to these, lowers the squared residual."""
            shared = np.linalg.solve(gram[np.ix_(others, others)], gram[others])
            own, force = gram.diagonal() - (gram[others] * shared).sum(axis=0), pull - pull[others] @ shared
            own[others] = 1.0
            steps = np.clip(force / own, *room)
            return np.where(np.isin(np.arange(len(gram)), others), -np.inf, steps * (2 * force - own * steps))

        chosen: list[int] = []
        for _ in range(count):
            chosen.append(int(gains(chosen).argmax()))
        for _ in range(MAX_STEPS):
            before = list(chosen)
            for k in range(count):
                if (found := gains(chosen[:k] + chosen[k + 1 :])).max() > (1 + POINTLESS) * found[chosen[k]]:
                    chosen[k] = int(found.argmax())
            if chosen == before:
                break
        return sorted(chosen)

"""The coupling of a ring at a setting of its knobs, and how it answers each knob."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xtrack as xt

from ..linear.symplectic import Array
from ..optics.chromatic import ring_chromatics
from ..optics.columns import pzeta_per_delta
from ..optics.driving_terms import detunings
from ..optics.measured import Disguise
from ..optics.modes import Complex, coupling_functions, projection
from ..optics.periodic import PeriodicOptics, closed_dispersion, periodic_optics
from ..optics.perturbation import Perturbation
from ..tracking.knobs import Knob, turn
from ..tracking.memory import Indices
from ..tracking.ring import whole_ring
from .response import perturbation

# What the probes can tell of a driving term.
NOISE = 1e-10
# A knob whose longest trial step stirs up less than this is without effect.
LEAST_EFFECT = 3e-8
# Chromatic coupling counts as the coupling that it gives at this δ, where its response is taken too.
OFF_MOMENTUM = 2e-4


class Reading(NamedTuple):
    """`conditions` holds, for each term, the real numbers that should vanish, all in the units of a driving term."""

    conditions: dict[str, Array]
    sizes: dict[str, float]  # for each term, its modulus or the largest at the places
    summary: dict[str, float]
    optics: PeriodicOptics
    df1001: Complex | None  # at every row, if the chromatic term is read


class Slopes(NamedTuple):
    """A knob's unit is the change that stirs up a coupling of 1. That makes knobs of any kind comparable."""

    conditions: dict[str, Array]  # (conditions, knobs) for each term, per unit: exactly 0 for a knob without effect
    units: Array


def _real(values: Array) -> Array:
    """(places, ...) of complex numbers as twice as many real ones."""
    return np.concatenate([values.real, values.imag])


def resonance_factors(optics: PeriodicOptics) -> Array:
    """(2,): what takes the resonant denominators out of f1001 and f1010, making them nearly linear in the knobs."""
    return 4 / np.pi * np.abs(np.sin(np.pi * detunings(optics.normal_form.tunes)))


def vertical_dispersion(optics: PeriodicOptics) -> Array:
    return closed_dispersion(optics.transfer)[2] / pzeta_per_delta(optics.transfer)


@dataclass
class Measure:
    """Turns the knobs to a setting and reads the `terms`, at the `rows` or globally. The caller puts the knobs back.

    "dispersion" is dy/√βy times `dispersion_weight`. With a `disguise`, the readings are a measured machine's.
    """

    line: xt.Line
    knobs: list[Knob]
    rows: Indices | None
    terms: Collection[str]
    delta0: float
    apertures: bool
    dispersion_weight: float = 0.0
    disguise: Disguise | None = None

    def __post_init__(self) -> None:
        self._steps = np.zeros((2, len(self.knobs)))  # on and off momentum

    def with_knobs(self, knobs: list[Knob]) -> Measure:
        return replace(self, knobs=knobs)

    def optics(self, step: float = 0.0) -> PeriodicOptics:
        solve = periodic_optics if self.disguise is None else self.disguise.optics
        return solve(whole_ring(self.line, None, self.delta0 + step), self.apertures)

    def __call__(self, values: Array) -> Reading:
        turn(self.knobs, values)
        optics, rows = self.optics(), self.rows
        difference, total = optics.sources.sum(axis=1, keepdims=True)
        found = {"difference": ("c_minus", difference), "sum": ("c_plus", total)}
        if "chromatic" in self.terms:
            columns, scalars = ring_chromatics(optics, closed_dispersion(optics.transfer))
            found["chromatic"] = "dc_minus", np.array([scalars["dc_minus_real"] + 1j * scalars["dc_minus_imag"]])
        summary = {name: float(abs(value[0])) for name, value in found.values()}
        factors = dict.fromkeys(found, 1.0)
        if rows is not None:
            local = coupling_functions(optics.v[..., rows])
            found |= {"difference": ("f1001", local["f1001"]), "sum": ("f1010", local["f1010"])}
            factors = dict(zip(found, resonance_factors(optics)[[0, 1, 0]], strict=False))
            if "chromatic" in self.terms:
                found["chromatic"] = "df1001", np.nan_to_num(columns["df1001"][rows])
            summary |= {name: float(np.abs(value).max()) for name, value in found.values()}
        units = {term: OFF_MOMENTUM if term == "chromatic" else 1.0 for term in found}
        conditions = {term: _real(value) * factors[term] * units[term] for term, (_, value) in found.items()}
        sizes = {term: summary[name] * units[term] for term, (name, _) in found.items()}
        if "dispersion" in self.terms:
            dy = vertical_dispersion(optics)[rows]
            conditions["dispersion"], summary["dy"] = self._per_dy(optics) * dy, float(np.abs(dy).max())
            sizes["dispersion"] = float(np.abs(conditions["dispersion"]).max())
        return Reading(conditions, sizes, summary, optics, columns["df1001"] if "chromatic" in self.terms else None)

    def _per_dy(self, optics: PeriodicOptics) -> Array:
        v = optics.v[..., self.rows]
        return self.dispersion_weight / np.sqrt(projection(v, "y", 1)["bety1"] + projection(v, "y", 2)["bety2"])

    def answer(self, optics: PeriodicOptics, off_momentum: bool = False) -> Perturbation:
        """Of the line as it is set now."""
        return perturbation(self.line, optics, self.knobs, self._steps[int(off_momentum)], self.disguise)

    def slopes(self, values: Array, here: Reading) -> Slopes:
        """At the setting `values`, where `here` was read."""
        turn(self.knobs, values)
        answer = self.answer(here.optics)
        terms, noise = answer.global_terms(), max(answer.frame.noise, LEAST_EFFECT)
        stirred = np.maximum(answer.stirred(), np.abs(terms).max(axis=0))
        found = dict(zip(("difference", "sum"), terms[:, None], strict=True))
        if self.rows is not None:
            found = dict(zip(found, self._local(answer), strict=True))
        conditions = {term: _real(value) for term, value in found.items()}
        if "dispersion" in self.terms:
            assert self.rows is not None
            conditions["dispersion"] = self._per_dy(here.optics)[:, None] * answer.dy(self.rows)
            raised = np.abs(conditions["dispersion"]).max(axis=0)
            stirred = np.maximum(stirred, raised * (raised * self._steps[0] > 100 * noise))
        stirred *= stirred * self._steps[0] > noise
        if "chromatic" in self.terms:
            higher, lower = (self.answer(self.optics(step), True) for step in (OFF_MOMENTUM, -OFF_MOMENTUM))
            of: Callable[[Perturbation], Complex] = Perturbation.global_terms if self.rows is None else self._local
            conditions["chromatic"] = _real(np.atleast_2d(of(higher)[0] - of(lower)[0])) / 2
            stirred = np.maximum(stirred, (off := higher.stirred()) * (off * self._steps[1] > noise))
        units = 1 / np.where(stirred > 0, stirred, 1.0)
        return Slopes({term: matrix * units * (stirred > 0) for term, matrix in conditions.items()}, units)

    def _local(self, answer: Perturbation) -> Complex:
        """(2, places, knobs): the derivatives of f1001 and f1010 with their resonance factors."""
        assert self.rows is not None
        optics, (qx, qy) = answer.optics, answer.tunes
        detuning, local = detunings(optics.normal_form.tunes), coupling_functions(optics.v[..., self.rows])
        changes = (4 * np.sign(detuning) * np.cos(np.pi * detuning))[:, None] * [qx - qy, qx + qy]
        found = resonance_factors(optics)[:, None, None] * answer.local_terms(self.rows)
        return found + np.array([local["f1001"], local["f1010"]])[..., None] * changes[:, None]

"""A seed's row, from the real line with its errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from ...errors import ClosedOrbitError, CouplingError, UnstableError, collected_warnings, warn
from ...linear.stability import KINDS
from ...linear.symplectic import Array
from ...optics.equilibrium import equilibrium_beam
from ...optics.periodic import periodic_optics
from ...tracking.memory import Indices
from ...tracking.ring import whole_ring
from ..correction import correct
from ..scan import ROW_KINDS
from ..sensitivity import vertical_dispersion
from .draws import Draws
from .machine import Machine

# `kind` is a number in ROW_KINDS, and in the fast path this one for a seed that needs the real line.
DOUBTFUL = -1
OPTICS = ("qx", "qy", "c_minus", "c_plus", "dy_rms", "x_rms", "y_rms", "gemitt_1", "gemitt_2")
COLUMNS = ("kind", "growth_rate", *OPTICS)


class Rows(NamedTuple):
    values: Array  # (seeds, COLUMNS), and with a correction OPTICS again and its success
    notes: list[tuple[int, str]]  # warnings, with their seeds


@dataclass
class RealRows:
    """`design` (2, rows) is x and y without errors. `electrons` asks for the emittances."""

    line: xt.Line
    draws: Draws
    design: Array
    delta0: float
    apertures: bool
    electrons: bool
    orbit: Mapping[str, Any] | None
    correction: Mapping[str, Any] | None

    @cached_property
    def machine(self) -> Machine:
        return Machine(self.line, self.draws, self.orbit, self.delta0)

    @property
    def width(self) -> int:
        return len(COLUMNS) + (len(OPTICS) + 1) * (self.correction is not None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "machine"}

    def __call__(self, seeds: Indices) -> Rows:
        values, notes = np.empty((len(seeds), self.width)), list[tuple[int, str]]()
        for k, seed in enumerate(seeds.tolist()):
            with collected_warnings() as messages:
                values[k] = self.row(self.draws(seed)[:, 0])
            notes += [(seed, message) for message in dict.fromkeys(messages)]
        return Rows(values, notes)

    def row(self, draws: Array) -> Array:
        row, lasting = np.full(self.width, np.nan), self.correction is not None or self.orbit is not None
        with self.machine.borrowed(lasting):
            try:
                self.machine.give(draws, lasting)
                row[: len(COLUMNS)] = 0, 0, *self._optics()
            except UnstableError as error:
                row[:2] = KINDS.index(error.verdict.kind), error.verdict.growth_rate
            except CouplingError as error:
                row[0] = len(ROW_KINDS) - 1
                if not isinstance(error, ClosedOrbitError) or "aperture" in str(error):
                    warn(str(error))
            if self.correction is not None and row[0] == 0:
                row[len(COLUMNS) :] = self._corrected()
        return row

    def correct(self) -> Any:
        assert self.correction is not None
        return correct(self.line, **self.correction, delta0=self.delta0, disable_apertures=not self.apertures)

    def _corrected(self) -> list[float]:
        try:
            with (found := self.correct()).tried():
                return [*self._optics(), found.success]
        except CouplingError as error:
            warn(f"the correction fails: {error}")
            return [np.nan] * len(OPTICS) + [False]

    def _optics(self) -> list[float]:
        optics, emittances = None, [np.nan, np.nan]
        if self.electrons:
            try:
                beam = equilibrium_beam(self.line, self.delta0, self.apertures)
                optics, emittances = beam.optics, [beam.table.gemitt_1, beam.table.gemitt_2]
            except (UnstableError, ClosedOrbitError):
                raise
            except CouplingError as error:
                warn(f"there are no emittances: {error}")
        optics = optics or periodic_optics(whole_ring(self.line, None, self.delta0), self.apertures)
        curves = np.vstack([vertical_dispersion(optics), optics.transfer.orbit[::2] - self.design])
        return [*optics.tunes, *np.abs(optics.sources.sum(axis=1)), *np.sqrt(np.mean(curves**2, axis=1)), *emittances]

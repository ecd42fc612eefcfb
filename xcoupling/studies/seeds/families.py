"""Which families of magnets make the coupling. Independent errors add in quadrature, each by its linear response."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...linear.symplectic import Array
from ...optics.equilibrium import Beam
from ...optics.periodic import PeriodicOptics
from ...optics.perturbation import Perturbation
from ...tracking.changes import Changes, Frame, knob_changes
from ...tracking.knobs import restoring
from ...tracking.selection import places
from .draws import Draws
from .machine import Machine

# Rows at which dy and mode 2's dispersion are sampled.
SAMPLES = 100
# A variance below this is rounding.
NOTHING = 1e-16


def error_changes(machine: Machine, frame: Frame) -> Changes:
    """For a draw of 1 of each error, and after those for 1 of each orbit corrector."""
    knobs, count = machine.knobs + (machine.orbit.knobs if machine.orbit else []), len(machine.draws.errors)
    with restoring(knobs):
        found = knob_changes(machine.line, frame, knobs, np.zeros(len(knobs)))
    more = len(knobs) - len(machine.knobs)
    owners = np.append(machine.owners, count + np.arange(more))[found.knobs]
    sizes = np.append(machine.sigmas, np.ones(more))[found.knobs]
    return Changes(
        owners, found.rows, found.maps * sizes[:, None, None], found.kicks * sizes[:, None], found.lengths * sizes
    )


def family_shares(
    machine: Machine, optics: PeriodicOptics, frame: Frame, changes: Changes, beam: Beam | None
) -> pd.DataFrame:
    """A row for each family and attribute, with its share in the mean square of each quantity, the largest first."""
    draws, correctors = machine.draws, len(machine.orbit.knobs) if machine.orbit else 0
    answer = Perturbation(optics, frame, changes, len(draws.errors) + correctors)
    difference, total = answer.global_terms()
    rows = np.unique(np.linspace(0, optics.transfer.stretch.count, SAMPLES).astype(int))
    responses = {"c_minus": difference[None], "c_plus": total[None], "dy_rms": answer.dy(rows)}
    if beam is not None:
        excitation = np.cumsum(beam.photons.variance)
        slices = np.searchsorted(excitation, (np.arange(SAMPLES) + 0.5) / SAMPLES * excitation[-1])
        responses["gemitt_2"] = answer.mode_dispersion(beam.photons.rows[slices] + np.arange(SAMPLES) % 2)
    steering = _steering(machine, answer, draws)
    table = pd.DataFrame([(error.family, error.attribute) for error in draws.errors], columns=["family", "attribute"])
    table["magnets"] = 1
    for name, matrix in responses.items():
        own, by_correctors = np.split(matrix, [len(draws.errors)], axis=1)
        variances = (np.abs(own + by_correctors @ steering) ** 2).mean(axis=0)
        table[name] = variances / variances.sum() if variances.sum() > NOTHING else 0.0
    table = table.groupby(["family", "attribute"], sort=False, as_index=False).sum()
    return table.sort_values(["gemitt_2"] * (beam is not None) + ["c_minus"], ascending=False, ignore_index=True)


def _steering(machine: Machine, answer: Perturbation, draws: Draws) -> Array:
    """(correctors, errors): the least squares that put the orbit back at the monitors."""
    if machine.orbit is None:
        return np.zeros((0, len(draws.errors)))
    tracker = answer.optics.transfer.stretch.tracker
    orbits = [
        answer.orbit(np.array(places(tracker, one.monitor_names)))[k] for k, one in enumerate(machine.orbit.planes)
    ]
    own, by_correctors = np.split(np.vstack(orbits), [len(draws.errors)], axis=1)
    return -np.linalg.lstsq(by_correctors, own, rcond=1e-4)[0]

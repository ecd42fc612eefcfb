"""The periodic modes of a ring, or the reason why it has none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import UnstableError
from ..linear.normal_form import NormalForm, normal_form_within
from ..linear.resonant import DEFECT_TO_NOISE, Kind
from ..linear.stability import KINDS
from ..linear.symplectic import Array, balancing_scales, relative_defect
from ..tracking.differences import refined
from ..tracking.orbit import Guess
from ..tracking.probes import DELTA
from ..tracking.ring import around
from ..tracking.stretch import Stretch
from ..tracking.transfer import Transfer
from .driving_terms import contributions
from .modes import Complex, propagate, vectors
from .phase import phase_advances, plain_phases

# The optics' relative error is the matrix's over the distance to a resonance. Above this, the probes are refined.
ERROR_BUDGET = 1e-6
# An instability slower than this, per turn, is confirmed with refined probes.
DOUBTFUL_GROWTH = 1e-3
# Growth faster than this, per turn, drowns the other mode's tune in the probes' noise, so that tune is not given.
SWAMPING_GROWTH = 8.0


@dataclass(frozen=True)
class PeriodicOptics:
    transfer: Transfer
    normal_form: NormalForm
    v: Complex  # (2, 4, rows)
    phases: Array  # (2, rows), in turns
    tunes: Array  # with their integer parts

    @property
    def sources(self) -> Complex:
        """(2, elements): each element's part in the difference and the sum term."""
        return contributions(self.v, self.transfer.s, self.normal_form.tunes)


def closed_dispersion(ring: Transfer) -> Array:
    """(4, rows): the change of the closed orbit with the local δ."""
    start = np.linalg.solve(np.eye(4) - ring.matrix, ring.maps[:4, DELTA, -1])
    return (start @ ring.matrices + ring.maps[:4, DELTA]) / ring.maps[DELTA, DELTA]


def noise_of(transfer: Transfer) -> float:
    """The relative error of the one-turn matrix, judged by its symplectic defect at the end and on the way there."""
    samples = transfer.matrices[..., :: -max(1, transfer.stretch.count // 16)]
    defects = relative_defect(np.moveaxis(samples, -1, 0))
    return DEFECT_TO_NOISE * float(max(defects[0], np.median(defects)))


def periodic_optics(ring: Stretch, apertures: bool = True, co_guess: Guess = None) -> PeriodicOptics:
    """The modes all round `ring`. Raises `UnstableError` with the whole tunes."""
    transfer = around(ring, apertures, co_guess)
    noise = noise_of(transfer)
    try:
        form = normal_form_within(transfer.matrix, noise)
        angles = 2 * np.pi * form.tunes
        distance = min(np.abs(np.sin(angles)).min(), np.ptp(np.cos(angles)))
        if max(noise / DEFECT_TO_NOISE, transfer.error) <= ERROR_BUDGET * distance:
            return _with_modes(transfer, form)
    except UnstableError as error:
        if error.verdict.growth_rate > DOUBTFUL_GROWTH:
            raise _with_integers(error, transfer) from None
    transfer = refined(transfer)
    try:
        return _with_modes(transfer, normal_form_within(transfer.matrix, noise_of(transfer)))
    except UnstableError as error:
        raise _with_integers(error, transfer) from None


def _with_modes(transfer: Transfer, form: NormalForm) -> PeriodicOptics:
    v = propagate(transfer.matrices, form.W)
    phases = phase_advances(transfer, v)
    return PeriodicOptics(transfer, form, v, phases, form.tunes + np.round(phases[:, -1] - form.tunes))


def _with_integers(error: UnstableError, transfer: Transfer) -> UnstableError:
    """The error with whole tunes. Even a mismatched beam's phase advance is within half a turn of the tune."""
    w, tunes = np.diag(balancing_scales(transfer.matrix)), np.array(error.tunes)
    if error.verdict.growth_rate < SWAMPING_GROWTH:
        turns = phase_advances(transfer, propagate(transfer.matrices, w))[:, -1]
    else:
        turns = plain_phases(vectors(w.T @ transfer.matrices), np.diff(transfer.s))[:, -1]
        if error.verdict.kind != KINDS[Kind.SUM]:
            tunes[np.abs(transfer.matrix.diagonal().reshape(2, 2).sum(axis=1)).argmin()] = np.nan
    qx, qy = tunes + np.round(turns - tunes)
    return UnstableError(error.verdict, (float(qx), float(qy)))

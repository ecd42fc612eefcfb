"""Transfer maps from one pass of probes through xtrack's own tracking, with a measure of their error.

A pair of probes along each axis gives the maps by central differences. One more pair, closer in and along no axis,
checks them: if the motion is linear and above the rounding, the maps foretell where that pair goes.
"""

from __future__ import annotations

import numpy as np

from ..errors import ClosedOrbitError
from ..linear.symplectic import Array, balancing_scales, rescaled, size
from .probes import DELTA, ZETA, S
from .stretch import Stretch
from .timing import FAR_AHEAD
from .transfer import Transfer, to_canonical

# Amplitudes here are in √m, that is x/√β. This one balances the rounding in xtrack's exact bends against the sextupoles
# of real machines: central differences are then good to about 1e-9.
AMPLITUDE = 4e-7
# A step in δ that is as linear in real machines, and one in zeta, in m, that is linear to 1e-8 at 12 GHz.
DELTA_STEP, ZETA_STEP = 2e-6, 1e-6
# The checking pair, in units of the steps along (x, px, y, py, zeta, δ).
CHECK = np.array([0.21, -0.17, 0.19, 0.13, 0.16, 0.11])
# Central differences cancel a kink, but it bends the line through a pair and the orbit by more than this.
KINK = 0.02
# Amplitudes in √m for the sixth-order stencil, tried in turn. The first leaves about 1e-11 of rounding in real rings.
WIDE_AMPLITUDES = (2e-5, 2e-6, 2e-7)
# If the fourth and sixth orders agree to this, the sixth is good to about its 3/2 power.
STENCIL_AGREEMENT = 1e-7
# Rows that are combined at once. More would leave the cache, and wake BLAS's threads, which hog the second core.
BLOCK = 1000


def probed(stretch: Stretch, z: Array, frame: Array, scale: float, apertures: bool) -> Transfer:
    """Linearise about the trajectory from `z`, with probes `scale` times the usual along the columns of `frame`."""
    axes = [0, 1, 2, 3, ZETA, DELTA] if stretch.rf else [0, 1, 2, 3, DELTA]
    steps = np.diag([0, 0, 0, 0, ZETA_STEP, DELTA_STEP * (1 + stretch.delta)])
    steps[:4, :4] = AMPLITUDE * frame
    steps = scale * steps[:, axes]
    steps = np.column_stack([steps, steps @ CHECK[axes]])
    states = stretch.states(z[:, None]) + np.hstack([np.zeros((6, 1)), steps, -steps])
    if not stretch.rf:
        states[ZETA, -1] = FAR_AHEAD  # fails the check wherever zeta matters unbeknown to the tracker
    data, p0c = stretch.record(states, apertures)
    orbit, (plus, minus) = data[0, :S].copy(), np.split(data[1:, :S], 2)
    first, checked = plus[:, axes, 0] - minus[:, axes, 0], 6 if stretch.rf else 4
    weights = np.zeros((7, len(first)))  # six rows for the maps' columns, and one for the check
    weights[axes, :-1] = np.linalg.inv(first[:-1])
    weights[6] = np.append(-first[-1] @ weights[axes, :-1], 1.0)
    maps, errors = np.empty((6, *orbit.shape)), []  # the column comes first
    for rows in _blocks(stretch):
        spans = plus[..., rows] - minus[..., rows]
        combined = np.tensordot(weights, spans, 1)
        maps[..., rows] = combined[:6]
        reach = np.abs(CHECK).max() * np.abs(spans[:-1, :checked]).sum(axis=0) + np.finfo(float).tiny
        bent = plus[-1, :checked, rows] + minus[-1, :checked, rows] - 2 * orbit[:checked, rows]
        errors.append([(np.abs(deviation) / reach).max() for deviation in (combined[6, :checked], bent)])
    if not stretch.rf:
        maps[ZETA, ZETA] = 1.0
    miss, bend = np.max(errors, axis=0)
    error = float(max(miss, bend * (bend > KINK)))
    return Transfer(stretch, data[0, S].copy(), p0c, orbit, maps.swapaxes(0, 1), frame, scale, error)


def _blocks(stretch: Stretch) -> list[slice]:
    return [slice(row, row + BLOCK) for row in range(0, stretch.count + 1, BLOCK)]


def probed_like(known: Transfer, stretch: Stretch, z: Array, central: bool) -> Transfer:
    """A trajectory close to a `known` one with the RF off, whose check it takes over: 10 probes instead of 13.

    Unless one more makes them `central`, the derivatives by δ are one-sided, over a shorter step. Their error all but
    cancels between two neighbours in δ.
    """
    axes, steps = [0, 1, 2, 3, DELTA], np.zeros((6, 10 + central))
    steps[:4, 1:5], steps[DELTA, 5] = AMPLITUDE * known.frame, DELTA_STEP * (1 + stretch.delta if central else 0.1)
    steps[:, 6:] = -steps[:, 1 : 5 + central]
    data, p0c = stretch.record(stretch.states(z[:, None]) + steps)
    maps, weights = data[1:7, :S], np.zeros((6, 5))  # in the probes' place: fresh memory costs more than the sums
    for rows in _blocks(stretch):
        spans = data[1:6, :S, rows].copy()
        spans[:4] -= data[6:10, :S, rows]
        spans[4] -= data[10 * central, :S, rows]
        if not rows.start:
            weights[axes] = np.linalg.inv(spans[:, axes, 0])
        np.matmul(weights, spans.swapaxes(0, 1), out=maps[..., rows])
    maps[ZETA, ZETA] = 1.0
    orbit = data[0].copy()
    return Transfer(stretch, orbit[S], p0c, orbit[:S], maps, known.frame, 1.0, known.error)


def refined(transfer: Transfer) -> Transfer:
    """A ring with sixth-order differences, which are some 30 times more accurate and take 3 times longer."""
    stretch, balance = transfer.stretch, balancing_scales(transfer.matrix)
    norm = max(1.0, float(size(rescaled(transfer.matrix, balance))))

    def central(amplitude: float) -> Array:
        z = transfer.orbit[:, :1] + amplitude * np.hstack([transfer.frame, -transfer.frame])
        data = stretch.record(stretch.states(z)).data[:, :4]
        spans = data[:4] - data[4:]
        matrices = np.tensordot(np.linalg.inv(spans[..., 0]), spans, 1).swapaxes(0, 1)
        return matrices if transfer.ks is None else to_canonical(matrices, transfer.ks, transfer.ks[0])

    def gap(one: Array, other: Array) -> float:
        return float(np.abs(rescaled((one - other)[..., -1], balance)).max()) / norm

    for wide in WIDE_AMPLITUDES:
        try:
            one, two, four = (central(k * wide * min(transfer.size, 1.0)) for k in (1, 2, 4))
        except ClosedOrbitError:
            continue
        fourth = (4 * one - two) / 3
        sixth = fourth + (fourth - (4 * two - four) / 3) / 15
        # Wide probes may agree with each other because all of them pass a narrow lens by.
        confirmed = gap(sixth, transfer.matrices) < STENCIL_AGREEMENT + 100 * transfer.error
        if confirmed and gap(sixth, fourth) < STENCIL_AGREEMENT:
            return transfer.with_matrices(sixth)
    return transfer

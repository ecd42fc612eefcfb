"""An exact coupled ring, fitted to the lines' amplitudes.

In the model's travelling coordinates the machine has a matrix at each node: each BPM, each AC dipole, and the end. A
line is a vector at the start that these matrices carry, and that must come back with its phase advanced by its tune. A
driven line also jumps at its dipole. As the vectors are unknowns of their own, the equations stay nearly linear at any
coupling.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linear.chain import Chain
from ..linear.normal_form import NormalForm, normal_form_within
from ..linear.symplectic import Array, conjugate
from ..optics.driving_terms import detunings
from ..optics.modes import Complex
from .equations import Equations
from .generators import BASIS, DIFFERENCE, PHASES, exponential, logarithm, matrices, numbers, rotation
from .model import Model
from .priors import Priors
from .spectrum import Line

# A node's unknowns: ten for its matrix, then the logarithms of its BPM's gains, its roll, and its shear.
MATRIX, BLOCK = 10, 14
# Their widths to start from, and usual ones that count as one observation.
FIRST_BPM_WIDTHS, USUAL_BPM_WIDTHS = np.array([0.03, 0.03, 1e-2, 3e-3]), np.array([0.01, 0.01, 3e-3, 3e-4])
# The shared unknowns: an even phase advance in each mode, an even difference coupling in two phases, and the gain of
# all y over all x. Then those of each line, of which only a driven one has the last.
DRIFTS, RATIO, SHARED = slice(0, 4), 4, 5
VECTOR, TUNE, LEAK, JUMP = slice(0, 8), 8, slice(9, 11), slice(11, 19)
DRIFT_WIDTHS = np.array([1.0, 1.0, 0.3, 0.3])
# Any real coupling decides that gain. Without one, the fit would raise it to make noise pass for smaller skews.
RATIO_WIDTH = 0.04
# Relative to a line's amplitude: how well it closes, and what is always unknown of its amplitudes.
CLOSURE, LEAST_ERROR = 2e-6, 5e-5
NUDGE, HALVES = 1e-6, np.array([[-0.5], [0.5]])


class Drive(NamedTuple):
    """A dipole: the last row before it, its s, the model's axes there, and the plane in which it kicks."""

    row: int
    s: float
    axes: Array
    plane: int


class KnownTune(NamedTuple):
    """That of the nearest mode, or the bare tune of one of the model's modes.

    `doubt` is an error of the result that comes on top of what the fit makes of this.
    """

    tune: float
    error: float
    bare_mode: int | None
    doubt: float = 0.0


def _real(values: Complex, axis: int) -> Array:
    return np.concatenate([values.real, values.imag], axis=axis)


def _by_complex(derivatives: Complex) -> Complex:
    """From derivatives by complex unknowns along the last axis, those by their real and imaginary parts."""
    return np.concatenate([derivatives, 1j * derivatives], axis=-1)


class Fit:
    """The unknowns as they stand, and the equations about them.

    Attributes
    ----------
    rows
        For each node its row of the model, or 0 if it is a dipole.
    data, errors : (nodes, planes, lines)
        The amplitudes, each line scaled to an action near 1.
    used : (nodes, planes)
        The channels that count.
    known_tunes
        Natural tunes that are known apart from the lines.
    """

    def __init__(
        self, model: Model, lines: list[Line], bpms: Array, drives: list[Drive] | None, doubtful: Array
    ) -> None:
        self.model, self.lines, self.drives = model, lines, drives
        places = {drive.s: drive for drive in drives or ()}
        positions = np.array([*bpms, *(drive.row + 0.5 for drive in places.values()), len(model.s) - 1])
        s = np.array([*model.s[bpms], *places, model.s[-1]])
        order = np.lexsort((s, positions))
        self.positions, self.s = positions[order], s[order]
        self.rows = np.where(self.positions % 1 == 0, self.positions, 0).astype(int)
        self.drive_nodes = [int(np.flatnonzero((self.rows == 0) & (self.s == drive.s))[0]) for drive in drives or ()]
        self.axes = model.axes[self.rows]
        self.turn = conjugate(model.axes[0]) @ model.axes[-1]
        phases = np.column_stack([np.interp(self.positions, np.arange(len(model.s)), mu) for mu in model.phases.T])
        self.advances = np.diff(phases, axis=0, prepend=0.0)
        self.drifts, self.drift_widths = _drifts(self.advances, model.tunes), DRIFT_WIDTHS
        self.priors = Priors(model, self.positions, self.s, self.advances)

        self.data, self.errors = (
            np.stack([getattr(line, name)[self.rows] for line in lines], axis=-1) for name in ("amplitudes", "errors")
        )
        self.used = np.isfinite(self.errors).any(axis=-1) & ~doubtful[self.rows]
        self.shared, self.bpms = (
            np.zeros(SHARED + (JUMP if drives else LEAK).stop * len(lines)),
            np.zeros((len(self.s), BLOCK - MATRIX)),
        )
        self.bpm_widths, self.inflation = FIRST_BPM_WIDTHS.copy(), np.ones((2, len(lines)))
        self.bpm_centres = np.zeros_like(self.bpms)
        self.known_tunes: list[KnownTune] = []
        self._start(phases)

    def _start(self, phases: Array) -> None:
        """From the model, with its phases stretched to the lines' tunes."""
        tunes = np.array([self.lines[0].tune, self.lines[-1].tune])
        slips = (np.array([tunes, tunes[::-1]]) - self.model.tunes + 0.5) % 1 - 0.5
        candidates = []
        for slip in slips:
            self.matrices = rotation(2 * np.pi * slip * phases / self.model.tunes)
            seen = (self.axes[:, ::2] @ self.matrices)[self.used]
            weights = np.isfinite(self.errors[self.used]) / np.linalg.norm(seen, axis=1, keepdims=True)
            vectors = np.array(
                [
                    np.linalg.lstsq(seen * w[:, None], a * w, rcond=None)[0]
                    for a, w in zip(self.data[self.used].T, weights.T, strict=True)
                ]
            )
            shares = (np.abs(vectors[[0, -1], :2]) ** 2).sum(axis=1) / (np.abs(vectors[[0, -1]]) ** 2).sum(axis=1)
            candidates.append((np.abs(slip).max(), shares[0] - shares[1], self.matrices, slip, vectors))
        mixed = abs(candidates[0][1]) < 0.5  # then the lines are either mode's, and the model's tunes choose
        choice = int(candidates[1][0] < candidates[0][0] if mixed else candidates[0][1] < 0)
        self.matrices, slip, vectors = candidates[choice][2:]
        self.shared[:2] = 2 * np.pi * slip
        scales = np.linalg.norm(vectors, axis=1)
        self.data = self.data / scales
        sizes = np.linalg.norm(self.data[self.used], axis=0)
        self.partners = np.abs(vectors.conj() @ vectors.T / scales).argmin(axis=1)  # the least alike
        # A sideband's phase runs ahead of its own line's, evenly round the ring.
        ahead = np.outer(self.s / self.s[-1], (self.line_tunes - self.line_tunes[self.partners] + 0.5) % 1 - 0.5)
        leaks = np.array([line.leak for line in self.lines]) * sizes / sizes[self.partners]
        self.leaks = leaks * np.exp(2j * np.pi * ahead)[:, None]
        self.errors = np.hypot(
            self.errors / scales, LEAST_ERROR * np.linalg.norm(self.axes[:, ::2], axis=-1)[..., None]
        )
        self._of_lines(self.shared)[:, VECTOR] = _real(vectors / scales[:, None], 1)

    def _of_lines(self, shared: Array) -> Array:
        """A view (..., lines, unknowns) of the last axis."""
        return shared[..., SHARED:].reshape(*shared.shape[:-1], len(self.lines), -1)

    def _complex(self, part: slice) -> Complex:
        real, imaginary = np.split(self._of_lines(self.shared)[:, part], 2, axis=1)
        return real + 1j * imaginary if real.size else np.zeros((len(self.lines), 4), complex)

    @property
    def line_tunes(self) -> Array:
        return np.array(
            [
                line.tune + line.tune_error * z
                for line, z in zip(self.lines, self._of_lines(self.shared)[:, TUNE], strict=True)
            ]
        )

    def kicks(self) -> Array:
        """(nodes, 10): what the machine does more than the model, from the last node to each."""
        return logarithm(self.matrices @ conjugate(np.concatenate([np.eye(4)[None], self.matrices[:-1]])))

    def form(self) -> NormalForm:
        """Of the fitted one-turn matrix at the model's start."""
        return normal_form_within(self.model.axes[-1] @ self.matrices[-1] @ conjugate(self.model.axes[0]), 1e-12)

    def readings(self) -> tuple[Complex, Complex, Complex]:
        """(nodes, planes, lines), and their derivatives by each node's and by the shared unknowns."""
        count, lines = len(self.s), len(self.lines)
        after = np.arange(count)[:, None] > (self.drive_nodes or [count] * lines)
        vectors = self._complex(VECTOR) + after[..., None] * self._complex(JUMP)
        gains, (roll, skew) = np.exp(self.bpms[:, :2]), self.bpms[:, 2:].T
        turned = np.moveaxis(
            np.array([[np.cos(roll), np.sin(roll) + skew], [skew - np.sin(roll), np.cos(roll)]]), -1, 0
        )
        # The common gain comes before the rolls: after them, the fit could shrink them all by making it extreme.
        true = np.exp(self.shared[RATIO] * HALVES) * self.axes[:, ::2] @ self.matrices
        seen, positions = gains[..., None] * turned @ true, true @ vectors.mT
        readings = seen @ vectors.mT

        own = np.zeros((count, 2, lines, BLOCK), complex)
        own[..., :MATRIX] = (
            seen @ np.tensordot(vectors, BASIS, (2, 2)).transpose(0, 3, 1, 2).reshape(count, 4, -1)
        ).reshape(count, 2, lines, -1)
        own[..., MATRIX : MATRIX + 2] = readings[..., None] * np.eye(2)[:, None]
        own[..., -1] = gains[..., None] * positions[:, ::-1]
        own[..., -2] = own[..., -1] * np.array([1, -1])[:, None]
        shared = np.zeros((count, 2, lines, len(self.shared)), complex)
        shared[..., RATIO] = gains[..., None] * turned @ (positions * HALVES)
        for k in range(lines):
            mine = self._of_lines(shared[:, :, k])[:, :, k]
            mine[..., VECTOR] = _by_complex(seen)
            if self.drives:
                mine[..., JUMP] = mine[..., VECTOR] * after[:, k, None, None]
        if not self.leaks.any():
            return readings, own, shared
        parts, others = self.leaks * self._complex(LEAK)[:, 0], readings[..., self.partners]
        own, shared = (values + parts[..., None] * values[:, :, self.partners] for values in (own, shared))
        for k in range(lines):
            self._of_lines(shared[:, :, k])[:, :, k, LEAK] = _by_complex((self.leaks * others)[..., k, None])
        return readings + parts * others, own, shared

    def whitened(self, data: Complex) -> tuple[Array, Array, Array]:
        """The residuals (nodes, planes, 2 lines) of all channels in sigmas, and their derivatives."""
        (readings, own, shared), weights = self.readings(), 1 / (self.errors * self.inflation)
        return (
            _real((readings - data) * weights, 2),
            _real(own * weights[..., None], 2),
            _real(shared * weights[..., None], 2),
        )

    def equations(self) -> Equations:
        count = len(self.s)
        chain, data = Chain(count, BLOCK, len(self.shared)), self.whitened(self.data)
        used = self.used[..., None]
        parts = (data[0] * used, data[1] * used[..., None], data[2] * used[..., None])
        chain.add(slice(None), *(part.reshape(count, -1, *part.shape[3:]) for part in parts))

        before = np.concatenate([np.eye(4)[None], self.matrices[:-1]])
        kicks = self.kicks() - self.drifts @ self.shared[DRIFTS]
        middle = (self.matrices + before) / 2
        turning = numbers(middle[:, None] @ BASIS @ conjugate(middle)[:, None]).mT
        roots = np.linalg.inv(np.linalg.cholesky(self.priors.covariances()))
        own, shared = np.zeros((count, MATRIX, BLOCK)), np.zeros((count, MATRIX, len(self.shared)))
        own[..., :MATRIX], shared[..., DRIFTS] = roots @ turning, -roots @ self.drifts
        prior = (roots @ kicks[..., None])[..., 0], own, shared
        chain.add(slice(None), *prior, -own)

        chain.diagonal[:, MATRIX:, MATRIX:] += np.diag(self.bpm_widths**-2.0)
        chain.pull[:, MATRIX:] -= (self.bpms - self.bpm_centres) / self.bpm_widths**2
        weights = np.zeros(len(self.shared))
        weights[DRIFTS], weights[RATIO] = 1 / self.drift_widths, 1 / RATIO_WIDTH
        self._of_lines(weights)[:, TUNE:] = 1.0
        self._of_lines(weights)[:, JUMP] = 0.01
        chain.add_shared(weights * self.shared, np.diag(weights))
        for k in range(len(self.lines)):
            self._close(chain, k)
        self._hold_tunes(chain)
        return Equations(chain, data, prior, roots)

    def _close(self, chain: Chain, k: int) -> None:
        """A line comes back after a turn, and its dipole changes nothing but one momentum."""
        vector, jump, advance = (
            self._complex(VECTOR)[k],
            self._complex(JUMP)[k],
            np.exp(2j * np.pi * self.line_tunes[k]),
        )
        turn = self.turn @ self.matrices[-1]
        shared = np.zeros((4, len(self.shared)), complex)
        mine = self._of_lines(shared)[:, k]
        mine[:, VECTOR] = _by_complex(turn - advance * np.eye(4))
        if self.drives:
            mine[:, JUMP] = _by_complex(turn)
        mine[:, TUNE] = -2j * np.pi * self.lines[k].tune_error * advance * vector
        _require(
            chain,
            len(self.s) - 1,
            turn @ (vector + jump) - advance * vector,
            turn @ (BASIS @ (vector + jump)).T,
            shared,
        )
        if self.drives is not None:
            drive, node = self.drives[k], self.drive_nodes[k]
            direction = conjugate(drive.axes)[:, 2 * drive.plane + 1]
            across = np.linalg.svd(direction[None])[2][1:] @ self.matrices[node]
            shared = np.zeros((3, len(self.shared)), complex)
            self._of_lines(shared)[:, k, JUMP] = _by_complex(across)
            _require(chain, node, across @ jump, across @ (BASIS @ jump).T, shared)

    def tune_gradients(self, bare: bool) -> tuple[Array, Array]:
        """Fractional tunes, and their derivatives (2, BLOCK) by the last node's unknowns.

        They are the modes', or if `bare` those that the model's modes would have if nothing mixed them.
        """
        nudges = exponential(NUDGE * np.vstack([np.zeros(MATRIX), np.eye(MATRIX), -np.eye(MATRIX)]))
        form = normal_form_within(self.turn @ self.matrices[-1] @ nudges, 1e-12)
        tunes = form.tunes
        if not np.isfinite(tunes).all():
            raise np.linalg.LinAlgError
        if bare:
            shares = np.linalg.det(self.matrices[:, None, :2] @ form.W[..., :2]).mean(axis=0)
            tunes = tunes + (1 - shares)[:, None] * ((tunes[:, ::-1] - tunes + 0.5) % 1 - 0.5)
        return tunes[0], np.pad(np.subtract(*np.split(tunes[1:], 2)).T / (2 * NUDGE), [(0, 0), (0, BLOCK - MATRIX)])

    def _hold_tunes(self, chain: Chain) -> None:
        for wanted, error, bare_mode, _ in self.known_tunes:
            tunes, gradients = self.tune_gradients(bare_mode is not None)
            misses = (tunes - wanted + 0.5) % 1 - 0.5
            mode = np.abs(misses).argmin() if bare_mode is None else bare_mode
            rows = misses[mode, None] / error, gradients[mode, None] / error, np.zeros((1, len(self.shared)))
            chain.add(slice(len(self.s) - 1, None), *(row[None] for row in rows))

    def advance(self, nodes: Array, shared: Array) -> None:
        """Take a step."""
        self.matrices = self.matrices @ exponential(nodes[:, :MATRIX])
        self.bpms += nodes[:, MATRIX:]
        self.shared += shared


def _drifts(advances: Array, tunes: Array) -> Array:
    """(nodes, 10, 4): each kick's part in what is spread evenly, and so shows in no single one."""
    parts = advances / tunes
    turned = rotation(np.outer(np.cumsum(parts[:, 0]) * detunings(tunes)[0], [2 * np.pi, 0]))[:, None]
    coupling = numbers(turned.mT @ matrices(DIFFERENCE) @ turned) * parts.mean(axis=1)[:, None, None]
    return np.concatenate([parts[..., None] * PHASES, coupling], axis=1).mT


def _require(chain: Chain, node: int, misses: Complex, by_matrix: Complex, shared: Complex) -> None:
    own = np.pad(by_matrix, [(0, 0), (0, BLOCK - MATRIX)])
    chain.add(slice(node, node + 1), *(_real(part, 0)[None] / CLOSURE for part in (misses, own, shared)))

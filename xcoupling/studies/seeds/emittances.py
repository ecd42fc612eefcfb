"""The equilibrium emittances of seeds whose orbit, and so whose radiation, is that of the ring without errors."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ...linear.envelope import DampedTurn, beam_modes6, conjugate6, emittance_measure
from ...linear.symplectic import Array
from ...optics.damping import dispersive_frame, emitted
from ...optics.equilibrium import FLAT, Beam, labelled_modes
from ...tracking.memory import Indices
from ...tracking.probes import DELTA, ZETA
from ...tracking.transfer import Transfer


def gained_slip(beam: Beam, other: Transfer, rows: Indices) -> Array:
    """What these elements add to dzeta/dδ in another pass, in the turn's coordinates. It moves the synchrotron tune."""
    known, ends = beam.optics.transfer, np.concatenate([rows, rows + 1])
    axes, moved = (np.moveaxis(one.maps[..., ends], -1, 0) @ beam.turn.frame for one in (known, other))
    before, after = np.split(np.linalg.solve(axes, moved), 2)
    return (after @ np.linalg.inv(before))[:, ZETA, DELTA]


class SeedEmittances:
    """The damping and the excitation of a ring, added up between the `rows` of the magnets with errors."""

    def __init__(self, beam: Beam, rows: Indices) -> None:
        turn, photons = beam.turn, beam.photons
        self.frame, self.undamped, self.has_rf = turn.frame, turn.undamped, bool(len(beam.cavities))
        self.behind = turn.segments[np.searchsorted(beam.cavities, rows)]
        kicks = emitted(turn.at_start, photons.slopes)
        diffusion = (kicks * (photons.variance[:, None] * photons.weights)[..., None]).mT @ kicks
        self.damping, self.diffusion = np.zeros((2, len(rows) + 1, 6, 6))
        # A magnet's errors are one kick: what it radiates itself is put half before that, and half after.
        for side in ("left", "right"):
            sections = np.searchsorted(rows, photons.rows, side)
            np.add.at(self.damping, sections, turn.damping / 2)
            np.add.at(self.diffusion, sections, diffusion / 2)

    def start(self, count: int) -> _Turns:
        return _Turns(self, count)


class _Turns:
    """The turns of `count` seeds, as they are built up magnet by magnet."""

    def __init__(self, ring: SeedEmittances, count: int) -> None:
        self.ring, self.product = ring, np.tile(np.eye(6), (count, 1, 1))
        self.damping, self.diffusion = (np.tile(sums[0], (count, 1, 1)) for sums in (ring.damping, ring.diffusion))

    def _frames(self, w: Array, dispersion: Array) -> Array:
        return dispersive_frame(w, dispersion * self.ring.frame[DELTA, DELTA])

    def add(self, chunk: slice, changes: Array, slips: Array) -> None:
        """Go through some magnets, whose `changes` are (rows, seeds, 4, 5), and through the section after each."""
        ring, behind = self.ring, self.ring.behind[chunk, None]
        kicks = self._frames(changes[..., :4] + np.eye(4), changes[..., 4])
        kicks[..., ZETA, DELTA] = slips
        for section, kick in enumerate(conjugate6(behind) @ kicks @ behind, chunk.start + 1):
            self.product = kick @ self.product
            if ring.damping[section].any():
                inverse = conjugate6(self.product)
                self.damping += inverse @ ring.damping[section] @ self.product
                self.diffusion += inverse @ ring.diffusion[section] @ inverse.mT

    def emittances(self, dispersions: Array, stable: Array) -> Array:
        """(seeds, 2), given the change (seeds, 4) of the dispersion at the start. NaN if a mode is not damped."""
        found = np.full((len(stable), 2), np.nan)
        for k in np.flatnonzero(stable):
            undamped, damping, diffusion = self.ring.undamped @ self.product[k], self.damping[k], self.diffusion[k]
            if not self.ring.has_rf:  # as in `one_turn`, the energy oscillates by itself, about the seed's dispersion
                inverse = conjugate6(shift := self._frames(np.eye(4), dispersions[k]))
                inverse[ZETA] = 0.0
                damping, diffusion = inverse @ damping @ shift, inverse @ diffusion @ inverse.T
                undamped[ZETA:], undamped[:ZETA, ZETA:] = self.ring.undamped[ZETA:], 0.0
            to_end = undamped @ (half := expm(-damping / 2))
            turn = DampedTurn(to_end @ half)
            if np.abs(np.linalg.eigvals(turn.matrix)).max() < 1:
                moments = turn.moments(to_end @ diffusion @ to_end.T)
                modes = labelled_modes(beam_modes6(moments + 1e-12 * moments.trace() * np.eye(6)), self.ring.frame)
                one, two = (np.sum(emittance_measure(mode) * moments) for mode in modes[:2])
                found[k] = one, two * (two > FLAT * one)
        return found

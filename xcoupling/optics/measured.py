"""A line that behaves as a measured machine does, so that its knobs can be tried on that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import CouplingError
from ..linear.normal_form import normal_form_within
from ..linear.symplectic import Array, conjugate
from ..tracking.ring import around
from ..tracking.stretch import Stretch
from ..tracking.transfer import Transfer
from .modes import propagate
from .periodic import PeriodicOptics, noise_of

# A line whose normalised matrices between BPMs are typically further than this from the machine's is another ring.
FURTHEST = 0.3


@dataclass(frozen=True)
class MeasuredRing:
    """The BPMs in their order, the matrices (BPMs, 4, 4) from each to the next, and the whole tunes."""

    names: list[str]
    matrices: Array
    tunes: Array


class Disguise:
    """Thin maps, one midway between each two BPMs, that turn the `ring` as it is now into the `measured` one."""

    def __init__(self, measured: MeasuredRing, ring: Stretch, apertures: bool) -> None:
        known = {name.lower(): row for row, name in enumerate(ring.tracker.names)}
        found = [known.get(name.lower(), known.get(name.lower().removesuffix(":1"))) for name in measured.names]
        if None in found:
            raise CouplingError(
                f"the line has no {measured.names[found.index(None)]!r}, which is a BPM of the measurement"
            )
        transfer, first = around(ring, apertures), np.array(found)
        following = np.roll(first, -1)
        wraps = following < first
        if wraps.sum() != 1:
            raise CouplingError("the line has the BPMs in another order than the measurement's model")
        maps, s = np.moveaxis(transfer.matrices, -1, 0), transfer.s
        centres = (s[first] + s[following] + wraps * s[-1]) / 2
        self.rows = np.searchsorted(s, centres % s[-1])
        self.rows = np.where(wraps, self.rows, np.clip(self.rows, first + 1, following))
        late = (wraps & (centres >= s[-1]))[:, None, None]
        turns = np.where(wraps[:, None, None], transfer.matrix, np.eye(4))
        to_middle = maps[self.rows] @ np.where(late, transfer.matrix, np.eye(4)) @ np.linalg.inv(maps[first])
        whole = maps[following] @ turns @ np.linalg.inv(maps[first])
        self.maps = to_middle @ np.linalg.solve(whole, measured.matrices) @ np.linalg.inv(to_middle)
        self.maps = (
            self.maps @ (3 * np.eye(4) - conjugate(self.maps) @ self.maps) / 2
        )  # symplectic, to the second order
        self.tunes = measured.tunes
        if np.median(np.abs(np.log(np.linalg.eigvals(self.maps).astype(complex))).max(axis=1)) > FURTHEST:
            raise CouplingError("the line does not have the optics of the measured machine")

    def __call__(self, transfer: Transfer) -> Transfer:
        """A pass through the line, as it would be in the machine. The dispersion is not measured, and is not meant."""
        maps, order = np.moveaxis(transfer.matrices, -1, 0), np.argsort(self.rows, kind="stable")
        rows = np.maximum(self.rows[order], 1)
        products = [np.eye(4)]
        for step in np.linalg.solve(maps[rows], self.maps[order] @ maps[rows]):
            products.append(step @ products[-1])
        changed = maps @ np.array(products)[np.searchsorted(rows, np.arange(len(maps)), "right")]
        return transfer.with_matrices(np.moveaxis(changed, 0, -1))

    def optics(self, ring: Stretch, apertures: bool) -> PeriodicOptics:
        """Without phases."""
        transfer = self(around(ring, apertures))
        form = normal_form_within(transfer.matrix, noise_of(transfer))
        tunes = form.tunes + np.round(self.tunes - form.tunes)
        return PeriodicOptics(transfer, form, propagate(transfer.matrices, form.W), np.zeros((2, 0)), tunes)

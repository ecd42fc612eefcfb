"""A stretch of line, linearised about an orbit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..linear.symplectic import Array, J
from .probes import DELTA, ZETA
from .stretch import Stretch

# A defect this far above the maps' error is not the probes'.
NOISE_MARGIN = 30.0


@dataclass(frozen=True)
class Transfer:
    """The last axis of each array counts each element's entry, then the end.

    Attributes
    ----------
    s, p0c : (rows,)
        The distance from the start of the stretch, and the reference momentum.
    states : (6, rows)
        The orbit in (x, px, y, py, zeta, δ).
    maps : (6, 6, rows)
        From the start, in the same coordinates. With the RF off, nothing depends on zeta.
    frame : (4, 4)
        Its columns are the probes' directions, roughly normalised.
    size, error
        The smallest probes that were needed, relative to the usual ones, and the maps' estimated relative error.
    ks : (rows,)
        If there is a field map, the solenoid field by which the maps' canonical momenta differ from xtrack's.
    """

    stretch: Stretch
    s: Array
    p0c: Array
    states: Array
    maps: Array
    frame: Array
    size: float
    error: float
    ks: Array | None = None

    @property
    def orbit(self) -> Array:
        """(4, rows)."""
        return self.states[:4]

    @property
    def matrices(self) -> Array:
        """(4, 4, rows)."""
        return self.maps[:4, :4]

    @property
    def matrix(self) -> Array:
        """The transverse matrix of the whole stretch."""
        return self.maps[:4, :4, -1]

    @property
    def beta0(self) -> Array:
        """(rows,): the reference particle's velocity over c."""
        return self.p0c / np.sqrt(self.p0c**2 + self.stretch.species.mass0**2)

    def with_matrices(self, matrices: Array) -> Transfer:
        """A copy with other transverse matrices (4, 4, rows)."""
        maps = self.maps.copy()
        maps[:4, :4] = matrices
        return replace(self, maps=maps)

    def entry(self, index: int) -> dict[str, float]:
        """How the orbit arrives at a row, as arguments of `Stretch.part`."""
        zeta = self.states[ZETA, index] if self.stretch.rf else 0.0
        return {"delta": self.states[DELTA, index], "zeta": zeta, "p0c": self.p0c[index]}

    def element(self, index: int) -> Stretch:
        """One element on its own, entered as it is here."""
        return self.stretch.part(index, index + 1, **self.entry(index))

    def scales(self, index: int) -> Array:
        """(√β, 1/√β) for each plane at a row, β being that of the beam which the probes span."""
        sizes = np.abs(self.matrices[..., index] @ self.frame).max(axis=1)
        root = np.sqrt(sizes[::2] / sizes[1::2])
        return np.ravel([root, 1 / root], order="F")

    def defects(self) -> Array:
        """(elements,): how far each is from symplectic, relative to the products that show it.

        A change of the reference momentum rescales px and py, and does not count.
        """
        m = np.moveaxis(self.matrices, -1, 0) @ self.frame * np.sqrt(self.p0c / self.p0c[0])[:, None, None]
        products = (np.abs(m).mT @ np.abs(J) @ np.abs(m)).max(axis=(1, 2))
        return np.abs(np.diff(m.mT @ J @ m, axis=0)).max(axis=(1, 2)) / np.maximum(products[1:], products[:-1])

    def not_symplectic(self) -> NDArray[np.bool_]:
        """(elements,): whose defects are their own, and no noise."""
        return self.defects() > NOISE_MARGIN * self.error + 1e-13


def to_canonical(maps: Array, ks: Array | float, ks_at_start: float) -> Array:
    """Maps (n, n, ...) between kinetic momenta in solenoid fields, as maps between canonical ones."""
    maps = maps.copy()
    maps[1] -= ks / 2 * maps[2]
    maps[3] += ks / 2 * maps[0]
    maps[:, 2] += ks_at_start / 2 * maps[:, 1]
    maps[:, 0] -= ks_at_start / 2 * maps[:, 3]
    return maps


def joined(whole: Stretch, parts: Sequence[Transfer]) -> Transfer:
    """One transfer from those of consecutive parts."""
    s, maps = [parts[0].s], [parts[0].maps]
    for part in parts[1:]:
        s.append(s[-1][-1] + part.s[1:])
        maps.append(maps[-1][..., -1].T @ part.maps[..., 1:])
    return Transfer(
        whole,
        np.concatenate(s),
        np.concatenate([parts[0].p0c[:1], *(part.p0c[1:] for part in parts)]),
        np.hstack([parts[0].states[:, :1], *(part.states[:, 1:] for part in parts)]),
        np.concatenate(maps, axis=-1),
        parts[0].frame,
        min(part.size for part in parts),
        float(np.linalg.norm([part.error for part in parts])),
    )

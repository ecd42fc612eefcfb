"""Canonical momenta inside a solenoid's field map.

Between the pieces of a map such as `SplineBoris`, xtrack's px and py are kinetic. Their Poisson bracket is then the
solenoid's strength, where canonical ones have none. So the tracked matrices tell that strength at every row, and with
it the way to the canonical momenta that all other rows have.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..linear.symplectic import SYMPLECTIC_TOLERANCE, J
from .transfer import Transfer, to_canonical

# The part of a defect that may be left once a solenoid's field has explained it.
UNEXPLAINED = 0.05

_OTHER_PAIRS = ([0, 0, 0, 1, 2], [1, 2, 3, 2, 3])  # all but (px, py)


def with_canonical_momenta(transfer: Transfer, closed: bool) -> Transfer:
    """The same, with canonical momenta in its maps. A `closed` line must end in the field that it starts in."""
    px, py = transfer.matrices[1], transfer.matrices[3]
    terms = px * (J @ py)
    if np.all(np.abs(terms.sum(axis=0)) <= 1e-7 * (np.abs(terms).sum(axis=0) + 1e-2)):
        return transfer
    m = np.moveaxis(transfer.matrices, -1, 0) * np.sqrt(transfer.p0c / transfer.p0c[0])[:, None, None]
    sizes = np.linalg.norm(m @ transfer.frame, axis=-1)
    units = sizes[:, :, None] * sizes[:, None, :]
    defects = (m @ J @ m.mT - J) / units
    per_field = (m[:, :, 1, None] * m[:, None, :, 3] - m[:, :, 3, None] * m[:, None, :, 1]) / units  # at the start
    excess, slope = defects[:, *_OTHER_PAIRS].ravel(), per_field[:, *_OTHER_PAIRS].ravel()
    at_start = -(excess @ slope) / (slope @ slope or 1.0)
    if not np.linalg.norm(excess + at_start * slope) < UNEXPLAINED * np.linalg.norm(excess):
        at_start = 0.0
    shown = defects[:, 1, 3] + at_start * per_field[:, 1, 3]
    ks = np.where((np.abs(shown) > SYMPLECTIC_TOLERANCE) & _between_maps(transfer), shown * units[:, 1, 3], 0.0)
    explained = np.abs(excess + at_start * slope).max() < UNEXPLAINED * np.abs(shown).max()
    if not (ks.any() and explained) or (closed and abs(ks[-1] - ks[0]) > SYMPLECTIC_TOLERANCE * units[-1, 1, 3]):
        return transfer
    return replace(transfer, maps=to_canonical(transfer.maps, ks, ks[0]), ks=ks)


def _between_maps(transfer: Transfer) -> NDArray[np.bool_]:
    """(rows,): whether no thick, symplectic element is next to a row. Beyond one, a defect is just the map's error."""
    thick = np.flatnonzero(np.diff(transfer.s))
    in_a_map = np.concatenate([[True], transfer.not_symplectic()[thick], [True]])
    before = np.searchsorted(thick, np.arange(len(transfer.s)))
    return in_a_map[before] & in_a_map[before + 1]

"""Where a ring's coupling comes from."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xtrack as xt
from numpy.typing import NDArray

from ..optics.modes import Complex
from ..optics.periodic import noise_of, periodic_optics
from ..tracking.ring import whole_ring
from ..tracking.slices import whole_magnets

# What rounding leaves of a contribution, even if the tracking is exact.
ROUNDING = 1e-14


def sources(
    line: xt.Line, delta0: float = 0.0, *, add_slices: bool = False, disable_apertures: bool = False
) -> pd.DataFrame:
    """Each element's part in the ring's driving terms, the largest first.

    The parts are read from tracking, so they include skews, rolled magnets, solenoids, sextupoles on a vertical orbit
    and anything else that couples the planes. Elements that add nothing are left out.

    Parameters
    ----------
    add_slices
        Give a sliced magnet one row, under its own name, with the sum of its parts.

    Returns
    -------
    `name`, `s` at the entry, `element_type`, the complex `difference_term` and `sum_term`, and their moduli `c_minus`
    and `c_plus`. The complex columns add up to the ring's terms, which `attrs` holds under the same names.
    """
    ring = whole_ring(line, None, delta0)
    optics = periodic_optics(ring, not disable_apertures)
    terms, s = optics.sources, optics.transfer.s[:-1]
    names, types = ring.tracker.names[:-1], ring.tracker.element_types[:-1]
    terms = _with_their_frames(terms, names, types)
    if add_slices:
        magnets = whole_magnets(ring.tracker, s)
        terms = np.array([pd.Series(term).groupby(magnets.of_row).sum() for term in terms])
        names, types, s = magnets.names, magnets.types, s[magnets.first_rows]
    sizes = np.linalg.norm(terms, axis=0)
    noise = noise_of(optics.transfer) / (2 * np.pi) + ROUNDING  # the probes cannot tell less from nothing
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > noise)]
    columns = ("difference_term", "sum_term", "c_minus", "c_plus")
    frame = pd.DataFrame(
        {"name": names[rows], "s": s[rows], "element_type": types[rows]}
        | dict(zip(columns, (*terms[:, rows], *np.abs(terms[:, rows])), strict=True))
    )
    totals = terms.sum(axis=1)
    frame.attrs.update(zip(columns, (*totals.tolist(), *np.abs(totals).tolist()), strict=True))
    frame.attrs["line_length"] = float(optics.transfer.s[-1])
    return frame


def _with_their_frames(terms: Complex, names: NDArray[np.object_], types: NDArray[np.object_]) -> Complex:
    """The rolls into a misaligned thin bend's frame and out of it all but cancel, and belong to the bend."""
    terms = terms.copy()
    for row in np.flatnonzero((types[:-2] == "Misalignment") & (types[2:] == "Misalignment")).tolist():
        if "..in" in names[row] and "..out" in names[row + 2]:
            terms[:, row : row + 3] = terms[:, row : row + 3].sum(axis=1, keepdims=True) * [0, 1, 0]
    return terms

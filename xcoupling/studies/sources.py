"""Where a ring's coupling comes from."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xtrack as xt

from ..optics.periodic import noise_of, periodic_optics
from ..tracking.transfer import whole_ring

# What rounding leaves of a contribution, even if the tracking is exact.
ROUNDING = 1e-14


def sources(line: xt.Line, delta0: float = 0.0, *, disable_apertures: bool = False) -> pd.DataFrame:
    """Each element's part in the ring's driving terms, the largest first.

    The parts are read from tracking, so they include skews, rolled magnets, solenoids, sextupoles on a vertical orbit
    and anything else that couples the planes. Elements that add nothing are left out.

    Returns
    -------
    `name`, `s` at the entry, `element_type`, the complex `difference_term` and `sum_term`, and their moduli `c_minus`
    and `c_plus`. The complex columns add up to the ring's terms, which `attrs` holds under the same names.
    """
    ring = whole_ring(line, None, delta0)
    optics = periodic_optics(ring, not disable_apertures)
    terms = optics.sources
    sizes = np.linalg.norm(terms, axis=0)
    noise = noise_of(optics.transfer) / (2 * np.pi) + ROUNDING  # the probes cannot tell less from nothing
    rows = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > noise)]
    names = ("difference_term", "sum_term", "c_minus", "c_plus")
    frame = pd.DataFrame(
        {
            "name": ring.tracker.names[rows],
            "s": optics.transfer.s[rows],
            "element_type": ring.tracker.element_types[rows],
        }
        | dict(zip(names, (*terms[:, rows], *np.abs(terms[:, rows])), strict=True))
    )
    totals = terms.sum(axis=1)
    frame.attrs.update(zip(names, (*totals.tolist(), *np.abs(totals).tolist()), strict=True))
    return frame

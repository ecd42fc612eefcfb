"""The derivatives of a ring's coupling, vertical dispersion and tunes by its knobs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xtrack as xt

from ..errors import warn
from ..linear.symplectic import Array
from ..optics.periodic import PeriodicOptics, periodic_optics
from ..optics.perturbation import Perturbation, frame_of
from ..tracking.changes import Through, knob_changes
from ..tracking.expressions import first_follower
from ..tracking.knob_choice import chosen_knobs
from ..tracking.knobs import Knob, restoring, turn
from ..tracking.ring import whole_ring
from ..tracking.selection import Selectors, places

GLOBAL, LOCAL = ("difference_term", "sum_term", "qx", "qy"), ("f1001", "f1010", "dy")


@dataclass(frozen=True, repr=False, eq=False)
class Response:
    """Derivatives per unit of each knob, in the conventions of the Twiss table.

    Attributes
    ----------
    difference_term, sum_term, qx, qy
        A Series over the knobs. The terms are complex: `c_minus_real` + i `c_minus_imag`, and the same of `c_plus`.
    f1001, f1010, dy
        A DataFrame with a row for each place and a column for each knob.
    """

    difference_term: pd.Series
    sum_term: pd.Series
    qx: pd.Series
    qy: pd.Series
    f1001: pd.DataFrame
    f1010: pd.DataFrame
    dy: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """One table: a row for each `knob` and, if there are places, for each `name`."""
        frame = pd.DataFrame({name: getattr(self, name) for name in GLOBAL}).reset_index()
        if self.dy.empty:
            return frame
        local = pd.DataFrame({name: getattr(self, name).T.stack() for name in LOCAL}).reset_index()
        return local.merge(frame, on="knob")

    def __repr__(self) -> str:
        frame = pd.DataFrame({name: getattr(self, name) for name in GLOBAL})
        return repr(frame) + f"\nand f1001, f1010 and dy at {len(self.dy)} places" * bool(len(self.dy))


def response(
    line: xt.Line,
    knobs: Selectors,
    *,
    at: Selectors | None = None,
    delta0: float = 0.0,
    disable_apertures: bool = False,
) -> Response:
    """The derivatives of the driving terms and the tunes by each knob, and of f1001, f1010 and dy `at` some places.

    They hold at any strength of coupling, and include what the sextupoles make of an orbit that a knob moves.

    Parameters
    ----------
    knobs
        Variables, or elements for their skew quadrupole strengths, by name, type or pattern. 'sx.*->k2s' takes another
        attribute.
    at
        Elements, by name, type or pattern.
    """
    handles, ring = chosen_knobs(line, knobs), whole_ring(line, None, delta0)
    rows = np.array([] if at is None else places(ring.tracker, at), int)
    optics = periodic_optics(ring, not disable_apertures)
    if pair := first_follower(line, handles):
        warn(
            f"{pair[1]!r} follows {pair[0]!r}, and is held while that is turned, as both are knobs here. For all that "
            f"{pair[0]!r} does, ask for it without its followers"
        )
    with restoring(handles):
        turn(handles, [knob.value for knob in handles])  # so that none follows another
        found = perturbation(line, optics, handles, np.zeros(len(handles)))
    names, index = (
        pd.Index([knob.name for knob in handles], name="knob"),
        pd.Index(ring.tracker.names[rows], name="name"),
    )
    local = [*found.local_terms(rows), found.dy(rows)] if len(rows) else np.zeros((3, 0, len(names)))
    if not found.defined:
        warn(
            "the tunes are equal and nothing couples the planes but the knobs, so the modes have no derivative: "
            "f1001 is NaN, and qx and qy are those of the planes"
        )
        local[0][:] = np.nan
    return Response(
        *(pd.Series(values, names) for values in (*found.global_terms(), *found.tunes)),
        *(pd.DataFrame(values, index, names) for values in local),
    )


def perturbation(
    line: xt.Line, optics: PeriodicOptics, knobs: list[Knob], steps: Array, through: Through | None = None
) -> Perturbation:
    """The answer of the line's present `optics` to the knobs, with `steps` as in `knob_changes`."""
    frame = frame_of(optics, through)
    return Perturbation(optics, frame, knob_changes(line, frame, knobs, steps), len(knobs))

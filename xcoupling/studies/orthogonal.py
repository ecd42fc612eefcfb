"""A pair of knobs for the real and the imaginary part of the difference term."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xtrack as xt
from scipy.linalg import null_space

from ..errors import CouplingError
from ..tracking.knob_choice import chosen_knobs
from ..tracking.knobs import Trim, knobs_of, restoring
from ..tracking.selection import Selectors
from .sensitivity import Measure

# Skews closer in phase than this, in rad, would need a thousand times the strength of one well placed.
SMALLEST_ANGLE = 1e-3
# Spare combinations of skews that act on the sum term more weakly than this are barely used to keep it still.
SUM_DAMPING = 1e-2


@dataclass(frozen=True, repr=False, eq=False)
class CouplingKnobs:
    """Two new knobs, each raising one part of the difference term by its own value. Nothing changes until `apply`.

    Attributes
    ----------
    weights
        A row for each skew and a column for each new knob: the skew's change per unit of the knob.
    sum_leak
        For each new knob, the modulus of the change in the sum term per unit.
    """

    weights: pd.DataFrame
    sum_leak: dict[str, float]
    _line: xt.Line = field(repr=False)

    def apply(self) -> None:
        """Create both knobs at 0, and add them to the skews' present values or expressions."""
        _require_new(self._line, self.weights.columns)
        skews = [Trim(knob) for knob in knobs_of(self._line, self.weights.index, allow_elements=True)]
        variables = self._line.vars
        for name in self.weights.columns:
            variables[name] = 0.0
        real, imaginary = (variables[name] for name in self.weights.columns)
        for skew, (a, b) in zip(skews, self.weights.to_numpy().tolist(), strict=True):
            skew.set(a * real + b * imaginary)

    def __repr__(self) -> str:
        return f"{self.weights.to_string()}\nthe sum term moves by at most {max(self.sum_leak.values()):.2g} per unit"


def _require_new(line: xt.Line, names: Iterable[str]) -> None:
    for name in names:
        if name in line.vars or name in line.env.elements or name in line.env.lines:
            raise CouplingError(f"the line already has something named {name!r}: choose other names for the knobs")


def coupling_knobs(
    line: xt.Line,
    skews: Selectors,
    names: tuple[str, str] = ("c_minus_real", "c_minus_imag"),
    *,
    delta0: float = 0.0,
    disable_apertures: bool = False,
) -> CouplingKnobs:
    """Combine `skews`, knobs or elements as in `response`, into orthogonal knobs for `c_minus_real` and `c_minus_imag`.

    Two skews at different phases are enough. More keep the sum term still too, and share the strength.
    """
    handles = chosen_knobs(line, skews)
    match names:
        case [str(), str()] if names[0] != names[1]:
            _require_new(line, names)
        case _:
            raise CouplingError(f"names must be two different names, not {names!r}")
    measure = Measure(line, [Trim(knob) for knob in handles], None, (), delta0, not disable_apertures)
    values = np.zeros(len(handles))
    with restoring(handles):
        jacobian, units = measure.slopes(values, measure(values))
    difference, total = jacobian["difference"], jacobian["sum"]
    if np.linalg.matrix_rank(difference, tol=SMALLEST_ANGLE) < 2:
        raise CouplingError("these skews move the difference term along one line at most: add one at another μx - μy")
    weights, spare = np.linalg.pinv(difference), null_space(difference)
    damped = np.vstack([total @ spare, SUM_DAMPING * np.eye(spare.shape[1])])
    weights -= spare @ np.linalg.pinv(damped)[:, :2] @ total @ weights
    frame = pd.DataFrame(weights * units[:, None], index=[knob.name for knob in handles], columns=list(names))
    return CouplingKnobs(frame, dict(zip(names, np.hypot(*(total @ weights)).tolist(), strict=True)), line)

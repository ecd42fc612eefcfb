"""What a correction aims at: its terms, their weights, and the tunes that it holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import xtrack as xt

from ..errors import CouplingError
from ..linear.symplectic import Array
from ..optics.measured import MeasuredRing
from ..tracking.knobs import turn
from ..tracking.memory import Indices
from ..tracking.tracker import Tracker
from .least_squares import Stage
from .sensitivity import Measure, Reading, resonance_factors

TERMS = ("difference", "sum", "chromatic")
# The first stage cancels all terms if that is possible. The others move from its compromise to where the more
# important ones vanish, at the least cost to the rest, which get this weight on the way.
YIELDING = 1e-2
# On the resonance the factor of f1001 vanishes with the coupling. It is weighed as at least this.
LEAST_FACTOR = 0.01
# Without named places the emittance is corrected at the magnets, or at this many of them.
MOST_PLACES = 1000
# In tune: what counts as held, and the longest step towards that.
HELD, LONGEST_TUNE_STEP = 1e-7, 0.05


def term_names(terms: str | Sequence[str]) -> list[str]:
    names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(dict.fromkeys(terms))
    if not (names == ["emittance"] or names and set(names) <= set(TERMS)):
        raise CouplingError(
            f"terms must be 'difference', 'sum', 'chromatic' or several of these, or 'emittance' alone, not {terms!r}"
        )
    return names


def measured_ring(measurement: object, terms: list[str]) -> MeasuredRing:
    if not isinstance(ring := getattr(measurement, "ring", None), MeasuredRing):
        raise CouplingError(f"measurement must be what xcoupling.measure returns, not {measurement!r:.60}")
    if not set(terms) <= {"difference", "sum"}:
        raise CouplingError("a measurement fits the ring at one momentum, so terms can only be 'difference' and 'sum'")
    return ring


def by_priority(terms: list[str]) -> list[Stage]:
    """Stages in which each term gets the freedom that those before it leave."""
    stages: list[Stage] = [dict.fromkeys(terms, 1.0)]
    for count in range(len(terms) - 1, 0, -1):
        stages += [dict.fromkeys(terms[:count], 1.0) | {terms[count]: YIELDING}, dict.fromkeys(terms[:count], 1.0)]
    return stages


def together(terms: Iterable[str], start: Reading) -> Stage:
    """The stage in which f1001 and f1010 count as they are."""
    difference, total = 1 / np.maximum(resonance_factors(start.optics), LEAST_FACTOR)
    weights = {"difference": difference, "sum": total, "chromatic": difference, "dispersion": 1.0}
    return {term: float(weights[term]) for term in terms}


def dispersion_weight(beam: xt.Table) -> float:
    """The weight w for which ε₂/ε₁ is about 4 <|f1001|² + |f1010|² + (w dy)²/βy>.

    The vertical H is 2 dy²/βy on average, and counts against the horizontal H where the ring radiates.
    """
    horizontal = beam.gemitt_1 * beam.partition_number_1 / (beam.sigma_delta**2 * beam.partition_number_3)
    return float((2 * horizontal) ** -0.5)


def magnet_places(tracker: Tracker) -> Indices:
    """The entries of all elements but drifts and markers, or an even choice of them."""
    kinds = tracker.element_types[:-1].astype(str)
    (rows,) = np.nonzero(~np.strings.startswith(kinds, "Drift") & (kinds != "Marker"))
    return rows[:: len(rows) // MOST_PLACES + 1]


def tune_shift(before: Reading, after: Reading) -> Array:
    """(2,): how far each tune has moved, under the labels of `after`, which may be exchanged on the resonance."""
    old, new = before.optics.tunes, after.optics.tunes
    shifts = (new - np.array([old, old[::-1]]) + 0.5) % 1 - 0.5
    shift = shifts[np.abs(shifts).max(axis=1).argmin()]
    return shift + np.round(new.sum() - old.sum() - shift.sum()) / 2


def restore_tunes(measure: Measure, start: Reading, here: Reading, bounds: Array) -> Reading:
    """Turn the knobs of `measure` until the tunes are those of `start`, as far as they can. Returns the new reading."""
    values = np.array([knob.value for knob in measure.knobs])
    for _ in range(8):
        if (gap := np.abs(shift := tune_shift(start, here)).max()) < HELD:
            break
        slopes = measure.answer(here.optics).tunes
        units = 1 / np.maximum(np.linalg.norm(slopes, axis=0), 1e-12 * np.abs(slopes).max() + np.finfo(float).tiny)
        step = -np.linalg.lstsq(slopes * units, shift, rcond=1e-3)[0]
        trial = np.clip(values + units * step * min(1.0, LONGEST_TUNE_STEP / np.abs(step).max(initial=HELD)), *bounds)
        if np.abs(tune_shift(start, there := measure(trial))).max() >= gap:
            turn(measure.knobs, values)
            break
        values, here = trial, there
    return here

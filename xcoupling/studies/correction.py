"""Knob settings that cancel a ring's coupling, globally or at named places."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xtrack as xt

from ..errors import CouplingError, unknown_name, warn
from ..files.strengths import write_strengths
from ..linear.arguments import single, whole
from ..linear.blas import one_blas_thread
from ..linear.symplectic import Array
from ..optics.equilibrium import equilibrium
from ..optics.measured import Disguise
from ..optics.modes import coupling_functions
from ..tracking.knob_choice import among, chosen_knobs
from ..tracking.knobs import Knob, knobs_of, restoring, turn
from ..tracking.ring import whole_ring
from ..tracking.selection import Selectors, listed, places
from ..tracking.tracker import Tracker
from . import goals
from .least_squares import Search
from .sensitivity import Measure, Reading, vertical_dispersion
from .verdict import verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..measurement.measure import Measurement

# The default regularisation for one place. The strongest combination of knobs grows with the number of places.
REGULARISATION = 0.02
# The most rounds of cancelling the coupling and putting the tunes back.
ROUNDS = 6

Limits = Mapping[Any, tuple[float | None, float | None]]


@dataclass(frozen=True, repr=False, eq=False)
class Correction:
    """Settings for the knobs, and what they achieve on the real line. Nothing changes until `apply`.

    Attributes
    ----------
    settings, initial
        Each knob's new and present value.
    before, after
        `c_minus` and `c_plus`, and with places also the largest `f1001` and `f1010` among them, as moduli. The term
        "chromatic" adds `dc_minus` and `df1001`, and "emittance" adds `dy` and `gemitt_2`.
    tunes_before, tunes_after
        (qx, qy).
    success
        Whether the first term fell below 1e-3 of what it was or, with more conditions at places than knobs, whether
        this is the best that they can do. If not, a warning says why.
    message
        What was cancelled, and what kept the knobs from doing more.
    """

    settings: dict[str, float]
    initial: dict[str, float]
    before: dict[str, float]
    after: dict[str, float]
    tunes_before: tuple[float, ...]
    tunes_after: tuple[float, ...]
    success: bool
    message: str
    _line: xt.Line = field(repr=False)
    _addresses: dict[str, str] | None = None  # where the knobs that are no variables were found
    _curves: pd.DataFrame | None = None

    def _knobs(self) -> list[Knob]:
        return knobs_of(self._line, [(self._addresses or {}).get(name, name) for name in self.settings], True)

    def apply(self) -> None:
        """Set the knobs on the line. As in `line.match`, a value replaces an expression that the knob had."""
        turn(self._knobs(), self.settings.values())

    @contextmanager
    def tried(self) -> Iterator[None]:
        """Have the settings on the line within a `with` block, and then the knobs' values and expressions back."""
        with restoring(self._knobs()):
            self.apply()
            yield

    def to_pandas(self) -> pd.DataFrame:
        """The columns `knob`, `initial`, `setting` and `change`."""
        frame = pd.DataFrame({"knob": [*self.settings], "initial": [*self.initial.values()]})
        frame["setting"] = [*self.settings.values()]
        frame["change"] = frame["setting"] - frame["initial"]
        for name in self.before:
            frame.attrs |= {f"{name}_before": self.before[name], f"{name}_after": self.after[name]}
        return frame

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the settings as a strength file, for MAD-X and `load` to read after the lattice."""
        results = [f"{name}: {self.before[name]:.6g} -> {self.after[name]:.6g}" for name in self.before]
        settings = list(zip(self._knobs(), self.settings.values(), strict=True))
        write_strengths(path, self._line, settings, ["Coupling correction by xcoupling", *results])

    def plot(self, figure: Any = None) -> Axes:
        """Draw f1001, f1010, a known dy and a corrected df1001, above each knob's change. Returns the top axes."""
        from ..plots.corrections import plot_correction

        if self._curves is None:
            raise CouplingError("this correction was saved without its optics: compute it again to plot it")
        return plot_correction(self._curves, self.to_pandas(), figure)

    def __repr__(self) -> str:
        results = pd.DataFrame({"before": self.before, "after": self.after}).to_string(float_format="{:.3e}".format)
        results += "\ntunes   ({:.6f}, {:.6f}) -> ({:.6f}, {:.6f})".format(*self.tunes_before, *self.tunes_after)
        settings = self.to_pandas().to_string(index=False, float_format="{:.9g}".format, max_rows=40)
        return "\n\n".join([settings, results, self.message])


@one_blas_thread()
def correct(
    line: xt.Line,
    knobs: Selectors,
    *,
    at: Selectors | None = None,
    terms: str | Sequence[str] = ("difference", "sum"),
    limits: Limits | None = None,
    regularisation: float | None = None,
    best: int | None = None,
    tune_knobs: Selectors | None = None,
    measurement: Measurement | None = None,
    delta0: float = 0.0,
    disable_apertures: bool = False,
) -> Correction:
    """Find settings of `knobs` that cancel the coupling, by damped least squares iterated on the real line.

    Parameters
    ----------
    knobs
        Variables, or elements for their skew strengths, by name, type or pattern, as in `response`.
    at
        Elements at whose entries `f1001` and `f1010` should vanish. By default the ring's driving terms should.
    terms
        "difference", "sum" and "chromatic", the more important first: each gets the freedom that those before it
        leave. Or "emittance", which weighs the coupling and the vertical dispersion by their parts in `gemitt_2`.
    limits
        (lowest, highest) for knobs, chosen in the same ways. None leaves a side open.
    regularisation
        Combinations of knobs that act more weakly than this, relative to the strongest, are not used: they would
        stir up much local coupling for a small gain. By default 0.02 over the number of places.
    best
        Use only so many of the knobs, those that do most.
    tune_knobs
        Quadrupole knobs that hold the tunes.
    measurement
        From `measure`. Its coupling is cancelled instead of the line's. The line gives the knobs' effects, and its
        knobs should be set as the machine's were.
    """
    names = goals.term_names(terms)
    handles = chosen_knobs(line, knobs, "k2s" * (names == ["chromatic"]))
    quadrupoles = [] if tune_knobs is None else chosen_knobs(line, tune_knobs, "k1")
    everything = knobs_of(line, [knob.name for knob in handles + quadrupoles], allow_elements=True)
    tracker, emittance = Tracker(line, quiet=True), names == ["emittance"]
    rows = np.array(places(tracker, at)) if at is not None else goals.magnet_places(tracker) if emittance else None
    cut = REGULARISATION / (1 if rows is None else len(rows)) if regularisation is None else regularisation
    if not 0 <= single("regularisation", cut) < 1:
        raise CouplingError(f"regularisation must be from 0 to below 1, not {regularisation}")
    count = len(handles) if best is None else min(whole("best", best), len(handles))
    initial, bounds = {knob.name: knob.value for knob in everything}, _bounds(line, handles, quadrupoles, limits or {})
    order = ["difference", "sum", "dispersion"] if emittance else names
    measure = Measure(line, handles, rows, order, delta0, not disable_apertures)
    if measurement is not None:
        ring = whole_ring(line, None, delta0)
        measure.disguise = Disguise(goals.measured_ring(measurement, names), ring, not disable_apertures)
    radiation = partial(equilibrium, line, delta0, disable_apertures=disable_apertures)
    if (beam := radiation() if emittance else None) is not None:
        measure.dispersion_weight = goals.dispersion_weight(beam)

    with restoring(handles):
        before = measure(values := np.array([knob.value for knob in handles]))
        # At places, a first term that cannot be cancelled leaves no freedom, so then all terms count alike.
        conditions = sum(len(before.conditions[term]) for term in (order if emittance else order[:1]))
        compromise = rows is not None and conditions > count
        stages = [goals.together(order, before)] if compromise or emittance else goals.by_priority(order)
        if count < len(handles):
            low, high = _of(bounds, handles)
            wide = np.array([np.minimum(values, low), np.maximum(values, high)])
            chosen = Search(measure, values, before, wide, cut).best_few(stages[0], count)
            measure, values = measure.with_knobs([handles[k] for k in chosen]), values[chosen]

    with restoring(used := measure.knobs + quadrupoles):
        turn(used, [initial[knob.name] for knob in used])  # so that none follows another
        start = np.clip(values, *(own := _of(bounds, measure.knobs)))
        search = Search(measure, start, before if (start == values).all() else measure(start), own, cut)
        holding = measure.with_knobs(quadrupoles)
        for _ in range(ROUNDS):
            search.run(stages)
            turn(measure.knobs, search.values)
            if not quadrupoles or np.abs(goals.tune_shift(before, search.here)).max() < goals.HELD:
                break
            search.here = goals.restore_tunes(holding, before, search.here, _of(bounds, quadrupoles))
        after, settings = search.here, {knob.name: knob.value for knob in used}
        if beam is not None:
            before.summary["gemitt_2"], after.summary["gemitt_2"] = beam.gemitt_2, radiation().gemitt_2

    success, message, notable = verdict(search, before, order, stages[0] if compromise else None, bool(quadrupoles))
    if notable:
        warn(message)
    return Correction(
        settings,
        {name: initial[name] for name in settings},
        before.summary,
        after.summary,
        tuple(before.optics.tunes.tolist()),
        tuple(after.optics.tunes.tolist()),
        success,
        message,
        line,
        {knob.name: knob.address for knob in used if knob.element},
        _curves(before, after).filter(regex="^(s|f)" if measurement else "."),
    )


def _of(bounds: dict[str, Array], knobs: list[Knob]) -> Array:
    return np.array([bounds[knob.name] for knob in knobs]).T


def _bounds(line: xt.Line, skews: list[Knob], quadrupoles: list[Knob], limits: Limits) -> dict[str, Array]:
    """Where several limits name a knob, the last one holds. One that names any of the `skews` is for those alone."""
    bounds = {knob.name: np.array([-np.inf, np.inf]) for knob in skews + quadrupoles}
    if not isinstance(limits, Mapping):
        raise CouplingError(f"limits must map knobs to (lowest, highest), not {limits!r}")
    for key, pair in limits.items():
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise CouplingError(f"the limits of {key!r} must be (lowest, highest), not {pair!r}")
        for name in map(str, listed(key)):
            if not (found := among(skews, line, name) or among(quadrupoles, line, name)):
                raise unknown_name("knob of this correction", name, bounds)
            bounds |= {knob.name: np.array([low, high]) for knob in found}
    return bounds


def _curves(before: Reading, after: Reading) -> pd.DataFrame:
    columns = {"s": before.optics.transfer.s}
    for when, reading in (("before", before), ("after", after)):
        local = coupling_functions(reading.optics.v)
        columns |= {f"{name}_{when}": np.abs(local[name]) for name in ("f1001", "f1010")}
        columns[f"dy_{when}"] = vertical_dispersion(reading.optics)
        if reading.df1001 is not None:
            columns[f"df1001_{when}"] = np.abs(reading.df1001)
    return pd.DataFrame(columns)

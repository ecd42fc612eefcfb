"""Many rings with random errors, a row for each seed."""

from __future__ import annotations

import inspect
import re
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xtrack as xt

from ...errors import CouplingError, collected_warnings, unknown_name, warn
from ...linear.arguments import finite, whole
from ...linear.symplectic import Array
from ...optics.equilibrium import Beam, equilibrium_beam
from ...optics.periodic import PeriodicOptics, periodic_optics
from ...optics.perturbation import frame_of
from ...progress import study_bar
from ...tracking.knob_choice import chosen_knobs
from ...tracking.memory import Indices
from ...tracking.ring import whole_ring
from ...tracking.selection import holder
from ...tracking.slices import whole_magnets
from ...tracking.tracker import Tracker
from .. import correction
from ..scan import ROW_KINDS
from .dispatch import Job, executor_of, results
from .draws import Recipe, draws_of, plain_recipe
from .families import error_changes, family_shares
from .fast import BLOCK, FastRows, fast_rows
from .machine import Machine, require_no_followers, separate, shared_magnets
from .rows import COLUMNS, DOUBTFUL, OPTICS, RealRows

# In eV: lighter particles than this are electrons or positrons.
HEAVY = 1e6
# How far the fast path may be from the real line at one seed, as (absolute, relative), in the order of OPTICS.
AGREEMENT = np.array([(2e-7, 0)] * 2 + [(1e-8, 1e-4)] * 2 + [(1e-7, 1e-3)] + [(1e-7, 0)] * 2 + [(1e-19, 5e-3)] * 2).T
# A worker's batch should take about so many seconds, unless that leaves fewer batches than the second.
BATCH_SECONDS, FEWEST_BATCHES = 2.0, 64
# In m: an orbit that is rounding.
NO_ORBIT = 1e-11
MOST_SEEDS, MOST_WARNINGS = 10**8, 3


class ErrorStudy(pd.DataFrame):
    """A DataFrame with a row for each seed, whose columns docs/errors.md lists. What is taken from it is a plain one.

    Attributes
    ----------
    families
        Each family's share in what the errors add to `gemitt_2`, and to the squares of `c_minus`, `c_plus`, `dy_rms`.
    settings
        What `apply_seed` needs to draw a seed again.
    """

    _metadata = ["families", "settings"]
    families: pd.DataFrame
    settings: dict[str, Any]

    def apply_seed(self, line: xt.Line, seed: int) -> None:
        """Give the `line` of this study a seed's errors and orbit correction, but not its coupling correction.

        The errors add to what is there, and stay on top of the knobs. A magnet that stands in several places becomes
        several: 'qf::2' is then 'qf.2'. Give it `line.copy()` to keep the ring without errors.
        """
        settings, tracker = self.settings, Tracker(line, quiet=True)
        with collected_warnings():
            draws = draws_of(line, tracker, plain_recipe(settings["errors"]), settings["cut"])
        if draws.streams != settings["streams"]:
            raise CouplingError("this line has other magnets than the study's, so the seed would not be the same ring")
        values = draws(whole("seed", seed, 0))[:, 0]
        require_no_followers(line, tracker, draws)
        orbit = _orbit_options(settings["correct_orbit"])
        if shared := shared_magnets(line, tracker, draws):
            separate(line, tracker, shared, orbit)
        Machine(line, draws, orbit, settings["delta0"]).give(values, lasting=True)

    def summary(self) -> pd.DataFrame:
        """The mean, the median, the 95% quantile and the largest of each quantity, over the stable seeds."""
        values = pd.DataFrame(self).filter(regex="^(c_|dy_|[xy]_rms|gemitt)")
        columns = {
            "mean": values.mean(),
            "median": values.median(),
            "95%": values.quantile(0.95),
            "largest": values.max(),
        }
        return pd.DataFrame(columns)[values.max() > NO_ORBIT * values.columns.str.contains("^[xy]_rms")]

    def __repr__(self) -> str:
        return "\n".join([repr(pd.DataFrame(self)), *main_families(self)])


def main_families(study: ErrorStudy) -> list[str]:
    """A line for each quantity that the errors make."""
    families = study.families
    largest = {name: families.loc[families[name].idxmax()] for name in families.columns[3:] if families[name].any()}
    return [f"{name}: {row[name]:.0%} from {row.attribute} of {row.family}" for name, row in largest.items()]


def error_study(
    line: xt.Line,
    errors: Recipe,
    *,
    seeds: int | Iterable[int] = 100,
    cut: float = 3.0,
    correct: Mapping[str, Any] | None = None,
    correct_orbit: bool | Mapping[str, Any] = False,
    executor: Any = None,
    delta0: float = 0.0,
    disable_apertures: bool = False,
    progress: bool = True,
) -> ErrorStudy:
    """The tunes, stability, coupling, vertical dispersion and emittances of a ring, for many seeds of random errors.

    The line is left as it was. After Ctrl-C the finished rows are returned, with a warning.

    Parameters
    ----------
    errors
        For elements by type, name or pattern, the rms of attributes: `{"Quadrupole": {"rot_s_rad": 2e-4}}`. One that
        ends in "_rel", such as "k1_rel", is a part of the present strength. Or a list of such dicts.
    seeds
        How many, from 0 on, or which.
    cut
        The Gaussians end at so many times their rms.
    correct
        Arguments of `xcoupling.correct`, such as `{"knobs": "sq.*", "at": "bpm.*"}`. Adds the columns "..._after".
    correct_orbit
        Correct each seed's orbit first, with xtrack: True for the line's steering monitors and correctors, or
        `{"monitors": ..., "correctors": ...}` with more arguments of `line.correct_trajectory`.
    executor
        Any `concurrent.futures` executor, or a Dask client.
    """
    recipe, numbers, executor = plain_recipe(errors), _seeds(seeds), executor_of(executor)
    orbit, options = _orbit_options(correct_orbit), _correction_options(correct)
    with collected_warnings() as known:
        optics, beam = _without_errors(line, delta0, not disable_apertures)
    for message in dict.fromkeys(known):
        warn(message)
    tracker = optics.transfer.stretch.tracker
    draws = draws_of(line, tracker, recipe, cut)
    if orbit is not None or options is not None:
        require_no_followers(line, tracker, draws)
    with collected_warnings():
        if (shared := shared_magnets(line, tracker, draws)) or orbit is not None:
            _require_own_knobs(line, tracker, shared, options)
            line = line.copy()
            line.configure_radiation(None)
            separate(line, Tracker(line), shared, *[orbit, options] * bool(shared))
            optics, beam = _without_errors(line, delta0, not disable_apertures)
        design = optics.transfer.orbit[::2].copy()
        real = RealRows(line, draws, design, float(delta0), not disable_apertures, beam is not None, orbit, options)
        machine, frame, began = real.machine, frame_of(optics), time.perf_counter()
        if options is not None:
            real.correct()  # wrong arguments are an error, not a row
        seconds = time.perf_counter() - began + 1e-2 + 4e-6 * tracker.size
        fast = fast_rows(machine, optics, frame, beam) if options is None and orbit is None else None
        fast = fast if fast and _agrees(fast, real) else None
        families = family_shares(
            machine, optics, frame, fast.changes() if fast else error_changes(machine, frame), beam
        )

    if idle := machine.idle():
        warn(f"{', '.join(idle)} changes nothing, as that strength is 0")
    run = _Run(numbers, real.width, executor, progress)
    try:
        if fast:
            run.fill(fast, BLOCK * (8 if executor else 1))
        run.fill(real, 1 if executor is None else int(BATCH_SECONDS / seconds) + 1)
    except KeyboardInterrupt:
        warn(f"interrupted: these are the {np.count_nonzero(run.done)} finished seeds of {len(numbers)}")
    finally:
        run.bar.close()
    _pass_on(run.notes, known)
    study = _table(numbers[run.done], run.values[run.done], beam is not None)
    study.attrs.update(delta0=float(delta0), cut=draws.cut, full_path=run.tracked, interrupted=not run.done.all())
    study.families = families
    study.settings = {"errors": recipe if len(recipe) > 1 else recipe[0], "cut": cut, "streams": draws.streams}
    study.settings |= {"correct_orbit": _orbit_options(correct_orbit), "delta0": delta0}
    return study


def _seeds(seeds: int | Iterable[int]) -> Indices:
    if not isinstance(seeds, Iterable):
        if (count := whole("seeds", seeds)) > MOST_SEEDS:
            raise CouplingError(f"seeds is how many there are, at most {MOST_SEEDS:,}; a list names single ones")
        return np.arange(count)
    numbers = finite("seeds", list(seeds))
    if numbers.ndim != 1 or not numbers.size or (numbers % 1).any() or not 0 <= numbers.min() <= numbers.max() < 2**53:
        raise CouplingError("seeds must be a count, or whole numbers from 0 on")
    return numbers.astype(np.int64)


def _orbit_options(given: bool | Mapping[str, Any]) -> dict[str, Any] | None:
    if not isinstance(given, bool | Mapping | None):
        raise CouplingError(
            f"correct_orbit must be True, or a dict with 'monitors' and 'correctors', not {given!r:.60}"
        )
    return dict(given) if isinstance(given, Mapping) else {} if given else None


def _correction_options(given: Mapping[str, Any] | None) -> dict[str, Any] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or "knobs" not in given:
        raise CouplingError(
            f"correct must hold arguments of xcoupling.correct, as in {{'knobs': 'sq.*'}}, not {given!r:.60}"
        )
    known = inspect.signature(correction.correct).parameters.keys() - {
        "line",
        "measurement",
        "delta0",
        "disable_apertures",
    }
    for name in given.keys() - known:
        raise unknown_name("argument in correct", name, known)
    return dict(given)


def _require_own_knobs(line: xt.Line, tracker: Tracker, shared: list[int], options: Mapping[str, Any] | None) -> None:
    """Parting a magnet that is a knob would give the correction more knobs than the machine has."""
    if not (shared and options):
        return
    knobs = [
        knob for name in ("knobs", "tune_knobs") if options.get(name) for knob in chosen_knobs(line, options[name])
    ]
    rows = np.flatnonzero(np.isin(whole_magnets(tracker, tracker.positions).of_row, shared))
    if both := {part.element for knob in knobs for part in knob.parts} & {
        holder(line, name) for name in tracker.names[rows]
    }:
        raise CouplingError(
            f"{min(map(str, both))!r} is one knob in several places, and gets other errors in each: drive it through a "
            "variable, or give each place its own knob with line.replace_all_repeated_elements()"
        )


def _without_errors(line: xt.Line, delta0: float, apertures: bool) -> tuple[PeriodicOptics, Beam | None]:
    failure = None
    if Tracker(line, quiet=True).species.mass0 < HEAVY:
        try:
            return (beam := equilibrium_beam(line, delta0, apertures)).optics, beam
        except CouplingError as error:
            failure = error
    optics = periodic_optics(whole_ring(line, None, delta0), apertures)
    if failure:
        warn(f"there are no emittances: {failure}")
    return optics, None


def _agrees(fast: FastRows, real: RealRows) -> bool:
    """Whether the real line confirms the first seed that the fast path finds stable."""
    draws = real.draws(0, 8)
    for k, row in enumerate(fast.evaluate(draws, np.arange(8))):
        if row[0] == 0:
            expected = real.row(draws[:, k])[2:]
            return bool(np.isclose(row[2:], expected, atol=AGREEMENT[0], rtol=AGREEMENT[1], equal_nan=True).all())
    return False


class _Run:
    """The rows as they come in."""

    def __init__(self, seeds: Indices, width: int, executor: Any, progress: bool) -> None:
        self.seeds, self.executor = seeds, executor
        self.values, self.done = np.empty((len(seeds), width)), np.zeros(len(seeds), bool)
        self.notes: list[tuple[int, str]] = []
        self.tracked, self.bar = 0, study_bar("error seeds", "seed", progress, total=len(seeds))

    def fill(self, job: Job, size: int) -> None:
        """Compute the rows that are not done, in batches of at most `size`."""
        (left,) = np.nonzero(~self.done)
        if isinstance(job, RealRows):
            size = min(size, len(left) // FEWEST_BATCHES + 1)
        parts = [left[first : first + size] for first in range(0, len(left), size)]
        for number, rows in results(job, [self.seeds[part] for part in parts], self.executor):
            self.values[parts[number]], finished = rows.values, rows.values[:, 0] != DOUBTFUL
            self.done[parts[number]] = finished
            self.notes += rows.notes
            self.tracked += len(finished) * isinstance(job, RealRows)
            self.bar.update(np.count_nonzero(finished))


def _pass_on(notes: list[tuple[int, str]], known: list[str]) -> None:
    """One warning for each kind that the seeds gave, and the ring without errors did not."""

    def kind(message: str) -> str:
        return re.sub(r"[\d.e+-]*\d|'.*?'", "", message)[:40]

    kinds: dict[str, list[tuple[int, str]]] = {}
    for note in sorted(notes):
        kinds.setdefault(kind(note[1]), []).append(note)
    new = [found for name, found in kinds.items() if name not in map(kind, known)]
    for found in sorted(new, key=len, reverse=True)[:MOST_WARNINGS]:
        warn(f"seed {found[0][0]}" + f" and {len(found) - 1} more" * (len(found) > 1) + f": {found[0][1]}")


def _table(seeds: Indices, values: Array, electrons: bool) -> ErrorStudy:
    found = dict(zip((*COLUMNS, *(f"{name}_after" for name in OPTICS), "success"), values.T, strict=False))
    kinds = found.pop("kind").astype(int)
    columns = {"seed": seeds, "qx": found.pop("qx"), "qy": found.pop("qy"), "stable": kinds == 0}
    columns |= {"growth_rate": found.pop("growth_rate"), "kind": np.array(ROW_KINDS, object)[kinds]}
    columns |= {name: column for name, column in found.items() if electrons or not name.startswith("gemitt")}
    if "success" in columns:
        columns["success"] = columns["success"] == 1
    return ErrorStudy(columns)

"""A line that takes the errors of one seed after another, and has its orbit corrected."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import ClosedOrbitError, CouplingError, unknown_name
from ...files.text import listing
from ...linear.symplectic import Array
from ...tracking.expressions import driven_names
from ...tracking.knobs import Knob, is_integrated, knobs_of, restoring
from ...tracking.selection import holder, places
from ...tracking.slices import whole_magnets
from ...tracking.tracker import Tracker
from .draws import RELATIVE, Draws, address

# A seed whose orbit cannot be found at once gets its errors in so many steps, with a correction after each.
RAMP = 8
STEERING = ("monitors", "correctors", "monitor_names_x", "monitor_names_y", "corrector_names_x", "corrector_names_y")
PLACES = {"at", *STEERING}
ORBIT_OPTIONS = (
    *STEERING,
    *("n_micado", "n_singular_values", "rcond", "n_iter", "corrector_limits_x", "corrector_limits_y"),
)


def shared_magnets(line: xt.Line, tracker: Tracker, draws: Draws) -> list[int]:
    """The magnets with errors that share an element with another magnet, as `whole_magnets` counts them."""
    rows = np.concatenate([error.rows for error in draws.errors])
    if not tracker.parent_names.astype(bool).any() and not any("::" in name for name in tracker.names[rows]):
        return []
    of_row = whole_magnets(tracker, tracker.positions).of_row
    holders = [holder(line, name) for name in tracker.names[:-1]]
    users = Counter(name for name, _ in set(zip(holders, of_row.tolist(), strict=True)))
    return sorted({int(of_row[row]) for row in rows if users[holders[row]] > 1})


def require_no_followers(line: xt.Line, tracker: Tracker, draws: Draws) -> None:
    """An error that lasts goes through the expressions, and would reach an element that follows its magnet."""
    names = {address(line, name, error.attribute) for error in draws.errors for name in tracker.names[error.rows]}
    for knob in knobs_of(line, sorted(map(str, names)), allow_elements=True):
        if others := (driven_names(line, knob) or set()) - {knob.element}:
            raise CouplingError(
                f"{min(others)!r} follows {knob.name!r}, and would take on its error: let both follow a variable"
            )


def separate(line: xt.Line, tracker: Tracker, magnets: list[int], *options: dict[str, Any] | None) -> None:
    """Give each of these magnets elements of its own, which follow the same knobs. 'qf::2' becomes 'qf.2'.

    The line's steering lists, and the places in the `options`, are renamed with them.
    """
    env, names, (of_row, _, wholes, _) = line.env, list(line.element_names), whole_magnets(tracker, tracker.positions)

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in env.elements or name in env.vars else name

    parents: dict[tuple[int, str], str] = {}
    for row in np.flatnonzero(np.isin(of_row, magnets)).tolist():
        own, shared, element = tracker.names[row].replace("::", "."), holder(line, names[row]), line.get(names[row])
        stem, counted, place = wholes[of_row[row]].partition("::")
        if counted and stem in names[row]:  # 'qf..1::2' is a slice of 'qf.2'
            own = names[row].replace(stem, f"{stem}.{place}", 1)
        while isinstance(element, xt.Replica):
            element = line.get(element.parent_name)
        if element is not line.get(shared):  # a slice
            if (key := (of_row[row], shared)) not in parents:
                parents[key] = env.new(unused(f"{shared}.{sum(name == shared for _, name in parents)}"), shared)
            settings = element.to_dict() | {"parent_name": parents[key]}
            env.elements[own := unused(own)] = type(element).from_dict(settings)
        elif own == names[row] and isinstance(line.get(own), xt.Replica):
            line.discard_tracker()
            line.replace_replica(own)
        elif own != names[row]:
            own = env.new(unused(own), shared)
        names[row] = own
    line.discard_tracker()
    line.element_names = names
    renamed = Tracker(line, quiet=True).names

    def translated(chosen: Any) -> Any:
        try:
            return None if chosen is None else renamed[places(tracker, chosen)].tolist()
        except CouplingError:  # it may mean the new names
            return chosen

    for name in (f"steering_{kind}_{plane}" for kind in ("monitors", "correctors") for plane in "xy"):
        setattr(line, name, translated(getattr(line, name)))
    for given in filter(None, options):
        given.update({key: translated(given[key]) for key in given.keys() & PLACES})


class Machine:
    """Each magnet of the `line` must have its own elements. An `orbit` correction adds xtrack's knobs to the line."""

    def __init__(self, line: xt.Line, draws: Draws, orbit: Mapping[str, Any] | None, delta0: float) -> None:
        self.line, self.draws, self.delta0 = line, draws, delta0
        self.orbit = None if orbit is None else _OrbitCorrection(line, orbit, delta0)
        names = Tracker(line, quiet=True).names
        pairs = [
            (k, str(found))
            for k, error in enumerate(draws.errors)
            for found in dict.fromkeys(address(line, name, error.attribute) for name in names[error.rows])
        ]
        self.owners = np.array([k for k, _ in pairs])
        self.knobs = knobs_of(line, [name for _, name in pairs], allow_elements=True)
        self._values = np.array([knob.value for knob in self.knobs])
        self._rms = np.array([error.rms for error in draws.errors])[self.owners]
        self._relative = np.array([error.attribute.endswith(RELATIVE) for error in draws.errors])[self.owners]
        self._definitions = [knob.definition for knob in self.knobs]
        slices = np.bincount(self.owners)[self.owners]
        for k, knob in enumerate(self.knobs):
            if self._relative[k] and knob.kind in ("Bend", "RBend") and knob.field == "knl[0]":
                bend = line.get(knob.element)
                self._rms[k] *= bend.angle if isinstance(bend.k0, str) else bend.k0 * bend.length
                self._relative[k] = False
            elif not self._relative[k] and is_integrated(str(knob.field)):
                self._rms[k] /= slices[k]

    def idle(self) -> list[str]:
        """The relative errors of strengths that are 0 in all their magnets."""
        errors, acting = self.draws.errors, {self.draws.errors[k].stream for k in self.owners[self.sigmas != 0]}
        idle: dict[str, dict[str, None]] = {}
        for one in (one for one in errors if one.rms and one.stream not in acting):
            idle.setdefault(one.attribute, {})[one.family] = None
        return [f"{attribute} of {listing(families)}" for attribute, families in idle.items()]

    @property
    def sigmas(self) -> Array:
        """For each knob, its change by a draw of 1."""
        return self._rms * np.where(self._relative, self._values, 1.0)

    def set(self, draws: Array | None, lasting: bool) -> None:
        """Give the magnets the errors `draws`, or none. `lasting` ones stay on top when knobs are turned."""
        sizes = np.zeros(len(self.knobs)) if draws is None else self._rms * draws[self.owners]
        values = np.where(self._relative, self._values * (1 + sizes), self._values + sizes)
        for k, (knob, definition) in enumerate(zip(self.knobs, self._definitions, strict=True)):
            if not lasting or isinstance(definition, float):
                knob.poke(values[k])
            elif draws is None:
                knob.set(definition)
            else:
                knob.set(definition * (1 + float(sizes[k])) if self._relative[k] else definition + float(sizes[k]))

    @contextmanager
    def borrowed(self, lasting: bool) -> Iterator[None]:
        """Take the errors and the orbit correction away on leaving, also after Ctrl-C."""
        try:
            with restoring(self.orbit.knobs if self.orbit else []):
                yield
        finally:
            try:
                self.set(None, lasting)
            except KeyboardInterrupt:  # pressed once more: finish first
                self.set(None, lasting)
                raise

    def give(self, draws: Array, lasting: bool) -> None:
        """Set the errors, and correct the orbit if that is asked for."""
        if self.orbit is None:
            self.set(draws, lasting)
            return
        home = [knob.value for knob in self.orbit.knobs]
        for steps in (1, RAMP):
            try:
                for step in range(1, steps + 1):
                    self.set(draws * (step / steps), lasting)
                    self.orbit.correct()
                return
            except ClosedOrbitError:
                for knob, value in zip(self.orbit.knobs, home, strict=True):
                    knob.set(value)
                if steps == RAMP:
                    raise


class _OrbitCorrection:
    """xtrack's, with the response of the ring without errors, and towards that ring's orbit."""

    def __init__(self, line: xt.Line, options: Mapping[str, Any], delta0: float) -> None:
        for name in options.keys() - ORBIT_OPTIONS:
            raise unknown_name("option of correct_orbit", name, ORBIT_OPTIONS)
        tracker, given = Tracker(line, quiet=True), dict(options)
        if tracker.radiation_is_on:
            raise CouplingError("the orbit is corrected without radiation: call line.configure_radiation(None) first")
        for kind in ("monitor", "corrector"):
            both = given.pop(f"{kind}s", None)
            for plane in "xy":
                chosen = given.get(f"{kind}_names_{plane}", both)
                if (chosen := getattr(line, f"steering_{kind}s_{plane}") if chosen is None else chosen) is None:
                    raise CouplingError(
                        f"the line has no steering_{kind}s_{plane}: give correct_orbit={{'monitors': ..., "
                        "'correctors': ...}, each by name, type or pattern"
                    )
                given[f"{kind}_names_{plane}"] = list(tracker.names[places(tracker, chosen)])
        for name in (*given["corrector_names_x"], *given["corrector_names_y"]):
            if name not in line.env.elements or not hasattr(line.get(name), "ksl"):
                raise CouplingError(f"xtrack cannot steer with {name!r}: it needs a whole magnet that stands once")
        self._options = {"n_iter": given.pop("n_iter", "auto"), "delta0": delta0, "verbose": False}
        design = line.twiss4d(delta0=delta0, chrom=False, reverse=False)
        monitors = {*given["monitor_names_x"], *given["monitor_names_y"]}
        goals = {name: {"shift_x": design["x", name], "shift_y": design["y", name]} for name in monitors}
        self._correction = line.correct_trajectory(run=False, twiss_table=design, monitor_alignment=goals, **given)
        self.planes = (self._correction.x_correction, self._correction.y_correction)
        self.knobs = [Knob(line, name) for plane in self.planes for name in plane.correction_knobs]

    def correct(self) -> None:
        try:
            self._correction.correct(**self._options)
        except (xt.twiss.ClosedOrbitSearchError, RuntimeError, ValueError, AssertionError) as error:
            raise ClosedOrbitError(f"xtrack cannot correct the orbit: {error}") from None

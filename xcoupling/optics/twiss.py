"""Coupled optics of a ring or an open line."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name, warn
from ..linear.arguments import single
from ..tracking.memory import Indices
from ..tracking.orbit import Guess
from ..tracking.ring import momentum_offset
from ..tracking.stretch import Stretch
from ..tracking.tracker import Tracker
from .chromatic import ring_chromatics
from .columns import optics_columns, species_scalars
from .extent import extent, given_anchor, own_anchor, row_name
from .initial import NAMES, had_rf_off, initial_optics
from .inside import Course, counts_for, with_inner_rows
from .open_line import open_optics
from .periodic import PeriodicOptics, closed_dispersion, periodic_optics
from .reversal import reversed_parts
from .table import Finer, Origin, TwissTable, new_table
from .targets import Recompute

# A relative difference of two velocities or momenta that is no rounding of the same beam.
OTHER_BEAM = 1e-6

Solution = tuple[dict[str, Any], dict[str, Any], Course]  # columns, scalars, and the way to more rows


def twiss(
    line: xt.Line,
    delta0: float | None = None,
    *,
    step: float | None = None,
    chrom: bool = False,
    strengths: bool = False,
    reverse: bool = False,
    start: str | None = None,
    end: str | None = None,
    init: Any = None,
    init_at: str | None = None,
    method: str | None = None,
    co_guess: Guess = None,
    disable_apertures: bool = False,
    **initial: float,
) -> TwissTable:
    """The coupled Twiss table of `line`: periodic, or carried along from initial conditions.

    Parameters
    ----------
    delta0
        The relative momentum deviation: 0 by default, or that of `init`.
    step
        Adds rows inside thick elements, at most this far apart in m. The others stay as they are.
    chrom
        Adds the chromaticity, the slip factor, xtrack's chromatic columns, and the chromatic coupling.
    strengths
        Adds xtrack's columns of strengths, as `TwissTable.add_strengths` does.
    reverse
        Gives `TwissTable.reverse` of the whole line's table.
    start, end
        The first and the last element, which may lie either side of the line's end. A ring with only `start` gives one
        whole turn from there. With `end` too, the period runs from the entry of `start` to the entry of `end`.
    init
        Opens the line. Either a table from this function or from xtrack's twiss, one row of it, a TwissInit, or a 4x4
        beam matrix, whose emittances become `gemitt_1` and `gemitt_2`.
    init_at
        The element at whose entry the initial conditions hold, or `xt.START` or `xt.END` of the range. From there they
        are carried both ways. By default the element that a single row or a TwissInit names, or else the start.
    method
        "4d" switches the RF off, as it always is in a ring. "6d" leaves it on, which is the default for an open line,
        unless `init` is a table that had it off, or `line.twiss_default` says so.
    co_guess
        Where a ring's search for the closed orbit starts: a dict such as `{"x": 0.01}`, or a particle.
    disable_apertures
        Whether to accept an orbit that passes outside an aperture.
    **initial
        `betx` and `bety` open the line. With any of `r11`, `r12`, `r21` and `r22`, they and `alfx` and `alfy` are the
        Edwards-Teng values, as in MAD-X. `x`, `px`, `y`, `py`, `zeta`, `delta`, `dx`, `dpx`, `dy`, `dpy`, `mux` and
        `muy` default to 0 or to the values in `init`.

    Raises
    ------
    UnstableError
        If the ring has no periodic optics. It names the resonance and the growth per turn.
    """
    options: dict[str, Any] = {"start": start, "end": end, "init": init, "init_at": init_at, "method": method}
    options |= {"co_guess": co_guess, "disable_apertures": disable_apertures}
    options |= {"step": step, "chrom": chrom, "strengths": strengths, "reverse": reverse}
    for name in initial.keys() - NAMES:
        raise unknown_name("argument of twiss", name, (*NAMES, "delta0", *options))
    again = partial(twiss, line, delta0, **options, **dict[str, Any](initial))
    init = None if isinstance(init, str) and init == "periodic" else init
    periodic = init is None and not initial
    _check_options(periodic, method, init_at, co_guess)
    if reverse and not (periodic and start is None and end is None):
        raise CouplingError(
            "reverse=True is for a whole ring: twiss a range or an open line forwards, then reverse() it"
        )
    tracker, apertures = Tracker(line), not disable_apertures
    stretch = Stretch(
        tracker, *extent(tracker, start, end, periodic), momentum_offset(0.0 if delta0 is None else delta0)
    )
    if periodic:
        closes_at_end = end is not None and tracker.index(end) < tracker.size
        columns, scalars, course = (_cell if closes_at_end else _periodic)(stretch, apertures, co_guess, chrom)
    else:
        if delta0 is not None and initial.setdefault("delta", delta0) != delta0:
            raise CouplingError("delta and delta0 are the same for an open line: give one of them")
        method = method or ("4d" if had_rf_off(init) else line.twiss_default.get("method") or "6d")
        anchor = own_anchor(stretch, init, start, end) if init_at is None else given_anchor(stretch, init_at)
        columns, scalars, course = _open(replace(stretch, rf=method == "6d"), init, initial, anchor, apertures, chrom)
        scalars["method"] = method
    if not (periodic and end is None):  # as in xtrack, a whole turn counts s from its start
        columns["s"] += tracker.position(stretch.first)
    scalars |= _of_the_line(stretch, columns, periodic)
    origin = Origin(line, Recompute(again), _finer(course, columns, scalars))
    if step is not None:
        columns = with_inner_rows(course, columns, counts_for(columns, single("step", step)))
    if reverse:
        columns, scalars = reversed_parts(columns, scalars)
        origin = replace(origin.then(TwissTable.reverse), action=origin.action)
    table = new_table(columns, scalars, origin)
    return table.add_strengths() if strengths else table


def ring_table(line: xt.Line, optics: PeriodicOptics) -> TwissTable:
    """The table of optics that are solved already. It has no way to be matched."""
    columns, scalars, course = _solved(optics, chrom=False)
    scalars |= _of_the_line(course.stretch, columns, periodic=True)
    return new_table(columns, scalars, Origin(line, None, _finer(course, columns, scalars)))


def _of_the_line(stretch: Stretch, columns: dict[str, Any], periodic: bool) -> dict[str, Any]:
    whole = stretch.count == stretch.tracker.size
    length = float(columns["s"][-1] - columns["s"][0]) if whole else stretch.tracker.line_length
    return {"periodic": periodic, "line_length": length}


def _finer(course: Course, columns: dict[str, Any], scalars: dict[str, Any]) -> Finer | None:
    """Rows inside the elements on demand, from a copy of the line's memory, so that later changes do not show."""
    if (tracker := course.stretch.tracker.frozen()) is None:
        return None
    course = replace(course, stretch=replace(course.stretch, tracker=tracker))

    def finer(rows: Indices, counts: Indices) -> TwissTable:
        by_row = np.ones(tracker.size, np.intp)
        by_row[rows] = counts
        return new_table(with_inner_rows(course, columns, by_row[course.stretch.rows], quiet=True), scalars, None)

    return finer


def _check_options(periodic: bool, method: str | None, init_at: str | None, co_guess: Guess) -> None:
    if method not in (None, "4d", "6d"):
        raise CouplingError(f"method must be '4d' or '6d', not {method!r}")
    if periodic and method == "6d":
        raise CouplingError(
            "the optics of a ring are 4D, with the RF off: xtrack's twiss gives the six-dimensional ones"
        )
    if periodic and init_at is not None:
        raise CouplingError("init_at says where the initial conditions hold: give init, or betx and bety")
    if not periodic and co_guess is not None:
        raise CouplingError("co_guess is for a ring: an open line takes its orbit as x, px, y and py")


def _periodic(ring: Stretch, apertures: bool, co_guess: Guess, chrom: bool) -> Solution:
    return _solved(periodic_optics(ring, apertures, co_guess), chrom)


def _solved(optics: PeriodicOptics, chrom: bool) -> Solution:
    ring = optics.transfer.stretch
    per_delta = closed_dispersion(optics.transfer)
    columns = optics_columns(optics.transfer, optics.v, optics.phases, per_delta)
    scalars = {"qx": float(optics.tunes[0]), "qy": float(optics.tunes[1])}
    for name, term in zip(("c_minus", "c_plus"), optics.sources.sum(axis=1).tolist(), strict=True):
        scalars |= {name: abs(term), f"{name}_real": term.real, f"{name}_imag": term.imag}
    scalars |= {"delta0": ring.delta} | species_scalars(ring.species)
    if chrom:
        more_columns, more_scalars = ring_chromatics(optics, per_delta)
        columns, scalars = columns | more_columns, scalars | more_scalars
    first = new_table({name: values[:1] for name, values in columns.items()}, scalars, None)
    return columns, scalars, Course(ring, initial_optics(first, "", {}), 0, chrom)


def _cell(stretch: Stretch, apertures: bool, co_guess: Guess, chrom: bool) -> Solution:
    """As in xtrack, the period closes at the entry of the last element, and the table goes on through that."""
    if stretch.count == 1:
        raise CouplingError("a period runs from the entry of start to the entry of end, so they must differ")
    _, scalars, course = _periodic(stretch.part(0, stretch.count - 1), apertures, co_guess, chrom)
    return open_optics(stretch, course.given, 0, apertures, chrom)[0], scalars, replace(course, stretch=stretch)


def _open(
    stretch: Stretch, init: Any, initial: dict[str, float], anchor: int, apertures: bool, chrom: bool
) -> Solution:
    tracker = stretch.tracker
    given = initial_optics(init, row_name(stretch, anchor, init), initial)
    p0c = tracker.arrival(stretch.first)[1]
    if p0c != tracker.species.p0c and not isinstance(init, xt.Table):
        warn(
            f"the range starts with p0c = {p0c:.6g} eV, as the elements before it leave the reference, "
            f"where xtrack would take the {tracker.species.p0c:.6g} eV of line.particle_ref"
        )
    stretch = replace(stretch, p0c=p0c)
    columns, scalars = open_optics(stretch, given, anchor, apertures, chrom)
    if isinstance(init, xt.TwissInit) and given.beta0 and abs(given.beta0 / scalars["beta0"] - 1) > OTHER_BEAM:
        warn(
            f"init's particle has beta0 = {given.beta0:.6g}, and the line's reference {scalars['beta0']:.6g} there, "
            "which is the one used. After acceleration, a TwissInit's delta is off: give the table's row instead"
        )
    if given.p0c and abs(given.p0c / scalars["p0c"] - 1) > OTHER_BEAM:
        warn(
            f"init was accelerated to p0c = {given.p0c:.6g} eV, and this line's reference there is "
            f"{scalars['p0c']:.6g} eV, which is the one used: set line.particle_ref to go on at init's momentum"
        )
    return columns, given.emittances | scalars, Course(stretch, given, anchor, chrom)

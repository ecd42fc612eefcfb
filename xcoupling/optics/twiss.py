"""Coupled optics of a ring or an open line."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name
from ..linear.symplectic import Array
from ..tracking.orbit import Stretch
from ..tracking.probes import COORDINATES
from ..tracking.tracker import END, Tracker
from ..tracking.transfer import Transfer, along, momentum_offset
from .initial import DISPERSION, NAMES, PHASES, TWISS, Initial, initial_optics, named_place
from .modes import Complex, lattice_functions, propagate
from .periodic import periodic_optics
from .phase import phase_advances
from .table import TwissTable, new_table


def twiss(
    line: xt.Line,
    delta0: float | None = None,
    *,
    start: str | None = None,
    end: str | None = None,
    init: Any = None,
    disable_apertures: bool = False,
    **initial: float,
) -> TwissTable:
    """The coupled Twiss table of `line`: periodic, or carried along from initial conditions.

    Parameters
    ----------
    delta0
        The relative momentum deviation: 0 by default, or that of the table given as `init`. RF kicks are off.
    start, end
        The first and the last element, which may lie either side of the line's end. A ring with only `start` gives one
        whole turn from there. With `end` too, the period runs from the entry of `start` to the entry of `end`.
    init
        Opens the line. Either a table from this function or from xtrack's twiss (its only row, or else its row
        `start`), a TwissInit, or a 4x4 beam matrix, whose emittances become `gemitt_1` and `gemitt_2`.
    disable_apertures
        Whether to accept an orbit that passes outside an aperture.
    **initial
        `betx` and `bety` open the line with uncoupled optics. `alfx`, `alfy`, `x`, `px`, `y`, `py`, `dx`, `dpx`, `dy`,
        `dpy`, `mux` and `muy` default to 0 or to the values in `init`.

    Raises
    ------
    UnstableError
        If the ring has no periodic optics. It names the resonance and the growth per turn.
    """
    for name in initial.keys() - NAMES:
        raise unknown_name("argument of twiss", name, (*NAMES, "delta0", "start", "end", "init", "disable_apertures"))
    tracker = Tracker(line)
    init = None if isinstance(init, str) and init == "periodic" else init
    periodic = init is None and not initial
    first, count = _extent(tracker, start, end, periodic)
    if periodic:
        stretch = Stretch(tracker, first, count, momentum_offset(0.0 if delta0 is None else delta0))
        closes_at_end = end is not None and tracker.index(end) < tracker.size
        columns, scalars = (_cell if closes_at_end else _periodic)(stretch, not disable_apertures)
    else:
        if start is None and (place := named_place(init)) in tracker.names[1:-1]:
            raise CouplingError(f"init belongs to {place!r}: give start={place!r}, or start=xt.START to use it there")
        entry = initial_optics(init, tracker.names[first], initial)
        delta = entry.scalars.get("delta0", 0.0) if delta0 is None else delta0
        stretch = Stretch(tracker, first, count, momentum_offset(delta))
        columns, scalars = _open(stretch, entry, not disable_apertures)
    if not (periodic and end is None):  # as in xtrack, a whole turn counts s from its start
        columns["s"] += tracker.position(first)
    scalars |= {"delta0": stretch.delta, "beta0": tracker.beta0, "gamma0": tracker.gamma0, "periodic": periodic}
    options: dict[str, Any] = {"start": start, "end": end, "init": init, "disable_apertures": disable_apertures}
    options |= initial
    return new_table(columns, scalars, partial(twiss, line, delta0, **options))


def _extent(tracker: Tracker, start: str | None, end: str | None, periodic: bool) -> tuple[int, int]:
    """The first row and the number of elements."""
    first = 0 if start is None else tracker.index(start)
    if periodic and end is None:
        return first % tracker.size, tracker.size
    if first == tracker.size:
        raise CouplingError(f"a range cannot start at {END!r}")
    last = tracker.size - 1 if end is None else min(tracker.index(end), tracker.size - 1)
    return first, (last - first) % tracker.size + 1


def _periodic(ring: Stretch, apertures: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    optics = periodic_optics(ring, apertures)
    transfer = optics.transfer
    dispersion = np.linalg.solve(np.eye(4) - transfer.matrix, transfer.per_pzeta[:, -1])
    scalars = {"qx": optics.tunes[0], "qy": optics.tunes[1]}
    for name, term in zip(("c_minus", "c_plus"), optics.sources.sum(axis=1), strict=True):
        scalars |= {name: abs(term), f"{name}_real": term.real, f"{name}_imag": term.imag}
    return _columns(transfer, optics.v, optics.phases, dispersion), {key: float(x) for key, x in scalars.items()}


def _cell(stretch: Stretch, apertures: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """As in xtrack, the period closes at the entry of the last element, and the table goes on through that."""
    if stretch.count == 1:
        raise CouplingError("a period runs from the entry of start to the entry of end, so they must differ")
    period, scalars = _periodic(replace(stretch, count=stretch.count - 1), apertures)
    entry = initial_optics(new_table(period, {"delta0": stretch.delta}, None).rows[0], "", {})
    return _open(stretch, entry, apertures)[0], scalars


def _open(stretch: Stretch, entry: Initial, apertures: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    transfer = along(stretch, entry.orbit, entry.w, apertures)
    v = propagate(transfer.matrices, entry.w)
    phases = phase_advances(transfer, v) + entry.phases[:, None]
    return _columns(transfer, v, phases, entry.dispersion), dict(entry.scalars)


def _columns(transfer: Transfer, v: Complex, phases: Array, dispersion: Array) -> dict[str, Any]:
    stretch, functions = transfer.stretch, lattice_functions(v)
    names = stretch.tracker.names[np.append(stretch.rows, -1)]
    main = {name: functions[name + ("1" if name.endswith("x") else "2")].copy() for name in TWISS}
    return (
        {"name": names, "s": transfer.s.copy()}
        | dict(zip(COORDINATES, transfer.orbit, strict=True))
        | main
        | dict(zip(DISPERSION, dispersion @ transfer.matrices + transfer.per_pzeta, strict=True))
        | dict(zip(PHASES, phases, strict=True))
        | functions
    )

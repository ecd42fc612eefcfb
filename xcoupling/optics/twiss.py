"""Coupled optics of a ring or an open line."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError, unknown_name, warn
from ..tracking.orbit import Guess
from ..tracking.probes import DELTA
from ..tracking.ring import momentum_offset
from ..tracking.stretch import Stretch
from ..tracking.timing import reference_momentum
from ..tracking.tracker import Tracker
from .columns import optics_columns
from .extent import extent, given_anchor, own_anchor
from .initial import NAMES, had_rf_off, initial_optics
from .open_line import open_optics
from .periodic import periodic_optics
from .table import TwissTable, new_table

# A relative difference of two velocities that is no rounding of the same beam.
OTHER_BEAM = 1e-6

Parts = tuple[dict[str, Any], dict[str, Any]]  # columns and scalars


def twiss(
    line: xt.Line,
    delta0: float | None = None,
    *,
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
    for name in initial.keys() - NAMES:
        raise unknown_name("argument of twiss", name, (*NAMES, "delta0", *options))
    again = partial(twiss, line, delta0, **options, **dict[str, Any](initial))
    init = None if isinstance(init, str) and init == "periodic" else init
    periodic = init is None and not initial
    _check_options(periodic, method, init_at, co_guess)
    tracker, apertures = Tracker(line), not disable_apertures
    stretch = Stretch(
        tracker, *extent(tracker, start, end, periodic), momentum_offset(0.0 if delta0 is None else delta0)
    )
    if periodic:
        closes_at_end = end is not None and tracker.index(end) < tracker.size
        columns, scalars = (_cell if closes_at_end else _periodic)(stretch, apertures, co_guess)
    else:
        if delta0 is not None and initial.setdefault("delta", delta0) != delta0:
            raise CouplingError("delta and delta0 are the same for an open line: give one of them")
        method = method or ("4d" if had_rf_off(init) else line.twiss_default.get("method") or "6d")
        anchor = own_anchor(stretch, init, start, end) if init_at is None else given_anchor(stretch, init_at)
        columns, scalars = _open(replace(stretch, rf=method == "6d"), init, initial, anchor, apertures)
        scalars["method"] = method
    if not (periodic and end is None):  # as in xtrack, a whole turn counts s from its start
        columns["s"] += tracker.position(stretch.first)
    return new_table(columns, scalars | {"periodic": periodic}, again)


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


def _periodic(ring: Stretch, apertures: bool, co_guess: Guess) -> Parts:
    optics = periodic_optics(ring, apertures, co_guess)
    transfer = optics.transfer
    closed = np.linalg.solve(np.eye(4) - transfer.matrix, transfer.maps[:4, DELTA, -1])
    per_delta = (closed @ transfer.matrices + transfer.maps[:4, DELTA]) / transfer.maps[DELTA, DELTA]
    scalars = {"qx": optics.tunes[0], "qy": optics.tunes[1]}
    for name, term in zip(("c_minus", "c_plus"), optics.sources.sum(axis=1), strict=True):
        scalars |= {name: abs(term), f"{name}_real": term.real, f"{name}_imag": term.imag}
    scalars |= {"delta0": ring.delta, "beta0": ring.species.beta0, "gamma0": ring.species.gamma0}
    return optics_columns(transfer, optics.v, optics.phases, per_delta), {key: float(x) for key, x in scalars.items()}


def _cell(stretch: Stretch, apertures: bool, co_guess: Guess) -> Parts:
    """As in xtrack, the period closes at the entry of the last element, and the table goes on through that."""
    if stretch.count == 1:
        raise CouplingError("a period runs from the entry of start to the entry of end, so they must differ")
    period, scalars = _periodic(stretch.part(0, stretch.count - 1), apertures, co_guess)
    given = initial_optics(new_table(period, scalars, None).rows[0], "", {})
    return open_optics(stretch, given, 0, apertures)[0], scalars


def _open(stretch: Stretch, init: Any, initial: dict[str, float], anchor: int, apertures: bool) -> Parts:
    tracker = stretch.tracker
    given = initial_optics(init, tracker.names[stretch.rows[anchor] if anchor < stretch.count else -1], initial)
    p0c = reference_momentum(Stretch(tracker, 0, stretch.first, 0.0))
    if p0c != tracker.species.p0c and not isinstance(init, xt.Table):
        warn(
            f"the range starts with p0c = {p0c:.6g} eV, as the elements before it leave the reference, "
            f"where xtrack would take the {tracker.species.p0c:.6g} eV of line.particle_ref"
        )
    columns, scalars = open_optics(replace(stretch, p0c=p0c), given, anchor, apertures)
    if isinstance(init, xt.TwissInit) and given.beta0 and abs(given.beta0 / scalars["beta0"] - 1) > OTHER_BEAM:
        warn(
            f"init's particle has beta0 = {given.beta0:.6g}, and the line's reference {scalars['beta0']:.6g} there, "
            "which is the one used. After acceleration, a TwissInit's delta is off: give the table's row instead"
        )
    return columns, given.emittances | scalars

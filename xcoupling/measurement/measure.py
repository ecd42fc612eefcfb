"""A machine's coupling from its BPMs' turns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import CouplingError, warn
from ..linear.arguments import finite
from ..linear.blas import one_blas_thread
from ..linear.symplectic import Array, conjugate
from ..optics.measured import MeasuredRing
from ..optics.modes import Complex, coupling_functions, vectors
from ..progress import study_bar
from .culprits import culprits
from .drives import ADVICE
from .estimates import Estimates, estimates
from .fit import Drive
from .kicks import Fault, Kick, kick_of
from .model import Model, model_of
from .pooling import by_momentum, check_momenta, leave_out_strays, momenta, pooled
from .recordings import recordings
from .solving import Solution, solve, with_bpms_of
from .spectrum import NoBeamError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LARGEST_DELTA = 0.1

Place = str | float


@dataclass(frozen=True, repr=False, eq=False)
class Measurement:
    """The coupling of a machine, with its errors. docs/measurement.md lists the scalars, such as `c_minus`.

    Attributes
    ----------
    table
        A row for each BPM: `name`, `s`, `f1001` and `f1010`, their errors, and the model's. `attrs` has the scalars.
    rejected
        A row for each faulty channel: `name`, `plane`, `reason`, whether it was `mended`, and in how many `kicks`.
    sources
        The magnets that may couple the machine more than the model, the likeliest first.
    momenta
        A row for each momentum at which there were kicks, with the scalars there.
    """

    table: pd.DataFrame
    rejected: pd.DataFrame
    sources: pd.DataFrame
    momenta: pd.DataFrame
    ring: MeasuredRing = field(repr=False)

    def __getattr__(self, name: str) -> Any:
        if name in (scalars := getattr(vars(self).get("table"), "attrs", {})):
            return scalars[name]
        if name.startswith("dc_"):
            raise AttributeError(f"{name} needs kicks at several momenta")
        raise AttributeError(f"a Measurement has no {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.table.attrs]

    def plot(self, figure: Any = None) -> Axes:
        """Draw f1001 and f1010 with their errors, beside the model's. Returns the top axes."""
        from ..plots.measurements import plot_measurement

        return plot_measurement(self.table, figure)

    def __repr__(self) -> str:
        def shown(name: str) -> str:
            error = self.table.attrs[f"{name}_error"]
            digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 9)) if 0 < error < np.inf else 4
            return f"{name} = {self.table.attrs[name]:.{digits}f} ± {error:.{digits}f}"

        mended = int(self.rejected["mended"].sum())
        lines = [
            f"{self.kicks} {'driven' if self.driven else 'free'} kick{'s' * (self.kicks > 1)} "
            f"at {len(self.table)} BPMs; faulty channels: {len(self.rejected) - mended} left out, {mended} mended",
            f"{shown('qx')}   {shown('qy')}" + f"   from {self.tunes_from}" * self.driven,
            *(f"{shown(name)}   {shown(name + '_phase')}" for name in ("c_minus", "c_plus")),
            *(f"{shown(name)} per δ" for name in ("dc_minus", "dc_plus") if name in self.table.attrs),
        ]
        return "\n".join(lines)


@one_blas_thread()
def measure(
    turns: Any,
    model: Any,
    driven_at: Place | Sequence[Place] | bool | None = None,
    *,
    natural_tunes: Sequence[float] | None = None,
    deltas: Sequence[float] | None = None,
) -> Measurement:
    """The tunes and the coupling of a machine, by fitting an exact coupled ring to the turns of its BPMs.

    Parameters
    ----------
    turns
        Files, turn_by_turn's `TbtData`, xtrack's monitors, or (x, y) DataFrames with a row for each BPM, by name.
        A list of these is fitted together.
    model
        A line, or a Twiss table of ours, of xtrack or of MAD-X, or the path of either.
    driven_at
        For driven motion, the AC dipole's name or its s in m; or two, for x and for y. False says that the motion is
        free, even if it looks driven.
    natural_tunes
        For driven motion, those from a tune meter. They matter most where the ramp has left no natural lines.
    deltas
        The momentum deviation of each kick or bunch. By default it is read from the orbit and the model's dispersion.

    Raises
    ------
    CouplingError
        If the model does not fit, the beam is excited in one plane, driven motion is taken for free, or there are too
        few turns.
    """
    known = model_of(model)
    places = _drives(known, driven_at)
    tunes = _given_tunes(natural_tunes, places)
    kicks, usable = _kicks(turns, known, bool(places))
    if driven_at is None and (signs := [kick.driven_sign for kick in kicks if kick.driven_sign]):
        raise CouplingError(f"the motion looks driven, and is taken for free: {signs[0]}. {ADVICE}")
    if deltas is not None and np.atleast_1d(finite("deltas", deltas)).shape != (len(usable),):
        raise CouplingError(f"deltas must have a number for each of the {len(usable)} kicks and bunches")
    offsets = momenta(kicks, known) if deltas is None else np.atleast_1d(finite("deltas", deltas))[usable]
    if np.ptp(offsets) > LARGEST_DELTA:
        raise CouplingError(
            f"the kicks would be {np.ptp(offsets):.2g} apart in δ: give the positions in m or mm, or the true deltas"
        )
    if deltas is None:
        check_momenta(offsets, kicks, known)
    groups = by_momentum(offsets)
    for group in groups:
        leave_out_strays([kicks[index] for index in group], known)
    centres = np.array([offsets[group].mean() for group in groups])
    main = int(np.abs(centres).argmin())
    rows = np.flatnonzero(
        np.any([np.isfinite(line.errors).any(axis=1) for kick in kicks for line in kick.lines], axis=0)
    )
    named = {known.row(fault.name) for kick in kicks for fault in kick.faults} - {None}
    rows = np.union1d(rows, np.array(list(named), int))

    found, solutions, faults = [], [], [fault for kick in kicks for fault in kick.faults]
    for k, group in enumerate(groups):
        own = [kicks[index] for index in group]
        steady = driven_at is None and not any(kick.decays for kick in own)
        solution = solve(known, pooled(own, known, bool(places)), rows, places, tunes if k == main else None, steady)
        solutions.append(solution)
        found.append(estimates(solution))
        faults = solution.faults * len(own) + faults
        if k == main:
            sources, ring = culprits(solution), _ring(solution, found[-1].tunes)
            origin = _origin_of_tunes(solution, tunes is not None)
    scalars = [
        _scalars(one) | {"delta0": float(delta), "kicks": len(group)}
        for one, delta, group in zip(found, centres, groups, strict=True)
    ]
    table = _table(known, rows, found[main])
    table.attrs = scalars[main] | {"kicks": len(kicks), "driven": bool(places), "tunes_from": origin}
    table.attrs["turn_start"] = known.names[kicks[groups[main][0]].start]
    if len(groups) > 1:
        sharp = [with_bpms_of(one, solutions[main].fit) for one in solutions]
        _add_chromatic(table, centres, [estimates(one) for one in sharp])
    return Measurement(table, _rejected(faults), sources, pd.DataFrame(scalars), ring)


def _kicks(turns: Any, model: Model, driven: bool) -> tuple[list[Kick], list[bool]]:
    """Those that show a beam, and for each recording whether it does."""
    kicks, usable, causes = [], list[bool](), []
    for recording in study_bar("turns", "kick", True, iterable=recordings(turns)):
        label = f"{recording.label}: " * bool(recording.label)
        try:
            kicks.append(kick_of(recording, model, driven))
        except NoBeamError as error:
            causes.append(f"{label}{error}")
        except CouplingError as error:
            raise CouplingError(f"{label}{error}") from None
        usable.append(len(kicks) > sum(usable))
    if not kicks:
        raise CouplingError(causes[0] if causes else "there are no turns to measure")
    if causes:
        warn(f"{len(causes)} of the {len(usable)} kicks and bunches are left out. The first is {causes[0]}")
    return kicks, usable


def _drives(model: Model, driven_at: Any) -> list[Drive] | None:
    if driven_at is None or driven_at is False:
        return None
    places = list(driven_at) if isinstance(driven_at, list | tuple) or np.ndim(driven_at) == 1 else [driven_at] * 2
    if driven_at is True or len(places) != 2 or None in places:
        raise CouplingError(
            f"driven_at must be an AC dipole's name or its s, or one for x and one for y, not {driven_at!r}"
        )
    return [Drive(*model.place(place), plane) for plane, place in enumerate(places)]


def _given_tunes(tunes: Sequence[float] | None, places: list[Drive] | None) -> Array | None:
    if tunes is None:
        return None
    if not places or finite("natural_tunes", tunes).shape != (2,):
        raise CouplingError("natural_tunes is (qx, qy), for motion that is driven: give driven_at too")
    return np.array(tunes, float)


def _origin_of_tunes(solution: Solution, given: bool) -> str:
    if solution.fit.drives is None:
        return "the lines"
    if given and solution.fit.known_tunes:
        return "natural_tunes"
    more = {"faint natural lines" if one.bare_mode is None else "the model" for one in solution.fit.known_tunes}
    return " and ".join(["the kink", *sorted(more)])


def _rms(deviations: Any) -> Array:
    return np.sqrt((np.abs(deviations) ** 2).mean(axis=-1))


def _of_complex(name: str, value: complex, deviations: Complex) -> dict[str, float]:
    drawn = value + deviations
    parts: dict[str, Any] = {
        "": abs(value),
        "_error": _rms(np.abs(drawn) - abs(value)),
        "_real": value.real,
        "_imag": value.imag,
    }
    parts |= {"_phase": np.angle(value), "_phase_error": _rms(np.angle(drawn * value.conjugate()))}
    return {name + suffix: float(number) for suffix, number in parts.items()}


def _scalars(found: Estimates) -> dict[str, Any]:
    scalars: dict[str, Any] = {}
    for name, tune, error in zip(("qx", "qy"), found.tunes, _rms(found.tune_samples), strict=True):
        scalars |= {name: float(tune), f"{name}_error": float(error)}
    for name, term, deviations in zip(("c_minus", "c_plus"), found.terms, found.term_samples, strict=True):
        scalars |= _of_complex(name, term, deviations)
    return scalars


def _table(model: Model, rows: Array, found: Estimates) -> pd.DataFrame:
    expected = coupling_functions(vectors(np.moveaxis(model.axes[rows], 0, -1)))
    columns = {"name": model.names[rows], "s": model.s[rows], "f1001": found.local[0], "f1010": found.local[1]}
    columns |= dict(zip(("f1001_error", "f1010_error"), _rms(found.local_samples), strict=True))
    return pd.DataFrame(columns | {f"{name}_model": expected[name] for name in ("f1001", "f1010")})


def _add_chromatic(table: pd.DataFrame, deltas: Array, found: list[Estimates]) -> None:
    """Straight lines through the momenta."""
    weights = np.array([_rms(one.term_samples[0]) ** -2.0 for one in found])
    offsets = deltas - weights @ deltas / weights.sum()
    slopes = weights * offsets / (weights @ offsets**2)
    count = min(one.term_samples.shape[-1] for one in found)

    def slope(values: str, samples: str) -> tuple[Complex, Complex]:
        drawn = [np.roll(getattr(one, samples)[..., :count], k, axis=-1) for k, one in enumerate(found)]
        return np.tensordot(slopes, [getattr(one, values) for one in found], 1), np.tensordot(slopes, drawn, 1)

    for name, values, deviations in zip(("df1001", "df1010"), *slope("local", "local_samples"), strict=True):
        table[name], table[f"{name}_error"] = values, _rms(deviations)
    for name, value, deviations in zip(("dc_minus", "dc_plus"), *slope("terms", "term_samples"), strict=True):
        table.attrs |= _of_complex(name, value, deviations)


def _rejected(faults: list[Fault]) -> pd.DataFrame:
    """A channel's first reason stands for its others, and one that left it out comes before any that was mended."""
    table = (
        pd.DataFrame(faults, columns=list(Fault.__annotations__))
        .astype({"mended": bool})
        .sort_values("mended", kind="stable")
    )
    table["kicks"] = table.groupby(["name", "plane", table["reason"].str[:4]])["reason"].transform("size")
    return table.drop_duplicates(["name", "plane"]).sort_values(["mended", "name", "plane"], ignore_index=True)


def _ring(solution: Solution, tunes: Array) -> MeasuredRing:
    fit, axes = solution.fit, solution.fit.model.axes
    (nodes,) = np.nonzero(fit.rows)
    maps = fit.axes[nodes] @ fit.matrices[nodes] @ conjugate(axes[0])
    ends = np.concatenate([maps[1:-1], maps[:1] @ maps[-1]])
    return MeasuredRing(list(fit.model.names[fit.rows[nodes[:-1]]]), ends @ conjugate(maps[:-1]), tunes)

"""Knob settings that cancel a ring's coupling, globally or at named places."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xtrack as xt

from ..errors import CouplingError, CouplingWarning, unknown_name
from ..files.strengths import write_strengths
from ..linear.arguments import single
from ..linear.symplectic import Array
from ..tracking.knobs import Knob, knobs_of, restoring, turn
from .least_squares import Search
from .sensitivity import NOISE, TERMS, Measure, Reading

# A term counts as cancelled below this fraction of the coupling that there was, or at the noise of the measurement.
CANCELLED = 1e-3
# A tune shift that is a change of the working point, beyond the c_minus by which coupling itself parts the tunes.
TUNE_SHIFT = 0.02


@dataclass(frozen=True, repr=False, eq=False)
class Correction:
    """Settings for the knobs, and what they achieve on the real line. Nothing changes until `apply`.

    Attributes
    ----------
    settings, initial
        Each knob's new and present value.
    before, after
        `c_minus` and `c_plus`, and with places also the largest `f1001` and `f1010` among them, as moduli.
    tunes_before, tunes_after
        (qx, qy), which the correction does not hold.
    success
        Whether the first term fell below 1e-3 of what it was. If not, a warning says why.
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

    def apply(self) -> None:
        """Set the knobs on the line. As in `line.match`, a value replaces an expression that the knob had."""
        turn(knobs_of(self._line, self.settings), self.settings.values())

    def to_pandas(self) -> pd.DataFrame:
        """The columns `knob`, `initial`, `setting` and `change`."""
        frame = pd.DataFrame({"knob": [*self.settings], "initial": [*self.initial.values()]})
        frame["setting"] = [*self.settings.values()]
        frame["change"] = frame["setting"] - frame["initial"]
        for name in self.before:
            frame.attrs |= {f"{name}_before": self.before[name], f"{name}_after": self.after[name]}
        return frame

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the settings as a strength file, for MAD-X and xtrack to read after the lattice."""
        results = [f"{name}: {self.before[name]:.6g} -> {self.after[name]:.6g}" for name in self.before]
        write_strengths(path, self.settings, ["Coupling correction by xcoupling", *results])

    def __repr__(self) -> str:
        results = pd.DataFrame({"before": self.before, "after": self.after}).to_string(float_format="{:.3e}".format)
        results += "\ntunes   ({:.6f}, {:.6f}) -> ({:.6f}, {:.6f})".format(*self.tunes_before, *self.tunes_after)
        return "\n\n".join(
            [self.to_pandas().to_string(index=False, float_format="{:.9g}".format), results, self.message]
        )


def correct(
    line: xt.Line,
    knobs: str | Iterable[str],
    *,
    at: str | Sequence[str] | None = None,
    terms: str | Sequence[str] = TERMS,
    limits: Mapping[str, tuple[float | None, float | None]] | None = None,
    regularisation: float = 0.02,
    delta0: float = 0.0,
    disable_apertures: bool = False,
) -> Correction:
    """Find settings of `knobs` that cancel the coupling, by damped least squares iterated on the real line.

    Parameters
    ----------
    at
        Elements at whose entries `f1001` and `f1010` should vanish. By default the ring's driving terms should.
    terms
        "difference", "sum" or both, the more important first: the second gets the freedom that the first leaves.
    limits
        (lowest, highest) for any of the knobs. None leaves a side open.
    regularisation
        Combinations of knobs that act more weakly than this, relative to the strongest, are not used: they would
        stir up much local coupling for a small gain.
    """
    handles, order = knobs_of(line, knobs), _order(terms)
    if not 0 <= single("regularisation", regularisation) < 1:
        raise CouplingError(f"regularisation must be from 0 to below 1, not {regularisation}")
    initial, bounds = np.array([knob.value for knob in handles]), _bounds(handles, limits or {})
    measure = Measure(line, handles, at, delta0, not disable_apertures)
    with restoring(handles):
        before = measure(initial)
        search = Search(measure, np.clip(initial, *bounds), bounds, regularisation)
        search.run(order)
    values, after = search.values, search.here
    # The first term is judged by itself. The second may be stirred up by cancelling the first, so by the larger.
    cancelled = after.sizes[order] <= CANCELLED * np.maximum.accumulate(before.sizes[order])
    cancelled |= np.abs(after.targets[order]).max(axis=1) <= 10 * NOISE
    message = _explain(handles, order, cancelled, search)
    if moved := _tune_shift(before, after) > TUNE_SHIFT + before.summary["c_minus"]:
        message += f"; the tunes move by {_tune_shift(before, after):.2g}, so some of these knobs also focus"
    if moved or not cancelled[0]:
        warnings.warn(message, CouplingWarning, stacklevel=2)
    settings, present = (dict(zip((k.name for k in handles), x.tolist(), strict=True)) for x in (values, initial))
    old, new = (tuple(reading.whole_tunes.tolist()) for reading in (before, after))
    return Correction(settings, present, before.summary, after.summary, old, new, bool(cancelled[0]), message, line)


def _tune_shift(before: Reading, after: Reading) -> float:
    """How far the tunes move, whichever mode is which."""
    shifts = np.abs((np.array([after.tunes, after.tunes[::-1]]) - before.tunes + 0.5) % 1 - 0.5).max(axis=1)
    return float(max(shifts.min(), abs(after.whole_tunes.sum() - before.whole_tunes.sum()) / 2))


def _order(terms: str | Sequence[str]) -> list[int]:
    names = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(dict.fromkeys(terms))
    if not names or not set(names) <= set(TERMS):
        raise CouplingError(f"terms must be 'difference', 'sum' or both, not {terms!r}")
    return [TERMS.index(name) for name in names]


def _bounds(knobs: list[Knob], limits: Mapping[str, tuple[float | None, float | None]]) -> Array:
    names = [knob.name for knob in knobs]
    bounds = np.repeat([[-np.inf], [np.inf]], len(knobs), axis=1)
    if not isinstance(limits, Mapping):
        raise CouplingError(f"limits must map knobs to (lowest, highest), not {limits!r}")
    for name, pair in limits.items():
        if name not in names:
            raise unknown_name("knob of this correction", name, names)
        try:
            low, high = pair
            low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise CouplingError(f"the limits of {name!r} must be (lowest, highest), not {pair!r}")
        bounds[:, names.index(name)] = low, high
    return bounds


def _explain(knobs: list[Knob], order: list[int], cancelled: Array, search: Search) -> str:
    done, left = ([TERMS[k] for k, ok in zip(order, cancelled, strict=True) if ok == state] for state in (True, False))
    parts = [f"cancelled the {' and the '.join(done)} term"] if done else []
    if left:
        matrix = search.response(order)
        rank, weak = (np.linalg.matrix_rank(matrix, rtol=cut) for cut in (search.cut, min(search.cut, CANCELLED)))
        at_limit = (search.values == search.bounds).any(axis=0)
        parts.append(f"these knobs cannot fully cancel the {' or the '.join(left)} term")
        causes = {"at a limit": at_limit, "without effect on the coupling": ~matrix.any(axis=0)}
        for cause, which in causes.items():
            if which.any():
                parts.append(f"{cause}: {', '.join(knobs[k].name for k in np.flatnonzero(which))}")
        if rank < len(matrix):
            parts.append(f"they control {rank} of the {len(matrix)} conditions")
        if weak > rank:
            parts.append(f"a lower regularisation would add {weak - rank}, at large strengths")
    return "; ".join(parts)

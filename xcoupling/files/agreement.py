"""Conversions check themselves: a line against the orbit and the matrices of the code that it came from.

In a periodic solution one faulty element changes everything everywhere, so no periodic solutions are compared. The
line is followed from the source's own orbit, and each step's matrix is set against the source's in normalised
coordinates that the source's matrices carry along. There a right step is the identity, and what a step adds to the
identity is its share of the error in phase, in β and in coupling. The running sum says whether the codes part, and the
shares say where.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError, warn
from ..linear.normal_form import normal_form
from ..linear.symplectic import Array
from ..optics.twiss import twiss
from .text import one_line

# Three times what xtrack's and MAD-X's magnet models differ by, in the worst of five real machines with errors.
PHASE_TOLERANCE = 3e-4  # turns; LEIR, with its orbit of 5 cm
BETA_TOLERANCE = 1e-2  # relative; ELENA
COUPLING_TOLERANCE = 0.02  # of the source's own coupling, which is often tiny; SLS 2
ORBIT_TOLERANCE = 0.003  # of the source's largest orbit; LEIR
COUPLING_FLOOR = 1e-6  # of one mode's amplitude in the other: a hundred times the noise of finite differences
ORBIT_FLOOR = 1e-7  # m
CULPRIT_SHARE = 0.2  # of the largest share: where no step is at fault by itself, the first such one is named
LARGEST_GROWTH = 30.0  # of an unmatched beam, before the comparison starts afresh from the source's orbit
LARGEST_CONDITION = 1e9  # of a matrix from the start, if the steps that follow are to be good to 1e-7
SMALLEST_BETA = 0.1  # m: keeps the beam that is fitted to a very short stretch from collapsing

_COORDINATES = ("x", "px", "y", "py")


@dataclass(frozen=True)
class SourceOptics:
    """What another code finds at n places of a line, in xtrack's coordinates and at the reference momentum.

    The line is followed with its RF off, so the source's cavities must not change the orbit's energy.

    Attributes
    ----------
    rows
        (n,), never decreasing: how many of the line's elements lie before each place. The start is 0, and the exit of
        element `i` is `i + 1`, so a row of MAD-X's twiss table is its element's index plus one.
    names
        (n - 1,): what to call the step from each place to the next.
    orbit
        (n, 4): x, px, y, py. Any trajectory will do: it need not close.
    steps
        (n - 1, 4, 4): the matrix about that orbit from each place to the next.
    """

    rows: NDArray[np.intp]
    names: Sequence[str]
    orbit: Array
    steps: Array

    @classmethod
    def from_start(cls, rows: ArrayLike, names: Sequence[str], orbit: ArrayLike, matrices: ArrayLike) -> SourceOptics:
        """From a table with one entry for each place, such as MAD-X's twiss table.

        That must be an open twiss from the closed orbit, as in ``TWISS, RMATRIX, BETX=1, BETY=1, X=..., PX=...``. In a
        periodic one, the columns RE11 to RE66 hold each row's one-turn matrix instead.

        Parameters
        ----------
        rows, orbit
            As the attributes.
        names
            (n,): the element that ends at each place.
        matrices
            (n, 6, 6) or (n, 4, 4), all from one start. Give 6x6 ones if the source has its cavities on. Steps that
            are lost in the rounding of a violently unstable line become NaN.
        """
        matrices = np.asarray(matrices, float)
        usable = np.abs(matrices[:-1, :4, :4]).max(axis=(1, 2)) ** 2 < LARGEST_CONDITION
        steps = np.full_like(matrices[1:], np.nan)
        steps[usable] = matrices[1:][usable] @ np.linalg.inv(matrices[:-1][usable])
        return cls(np.asarray(rows, np.intp), list(names[1:]), np.asarray(orbit, float), steps[:, :4, :4])


class _Parting(NamedTuple):
    """One way in which the codes may part."""

    words: str  # with a place for the size
    shares: Array  # (steps,): what each step adds
    size: float  # the most that it comes to along the line
    allowed: float


def check_conversion(
    line: xt.Line, source: SourceOptics, code: str, place: object, *, periods: int = 1, strictness: float = 1.0
) -> None:
    """Warn if `line` parts from its source by more than the magnet models explain, or cannot be compared with it.

    Parameters
    ----------
    line
        With its reference particle. It may be unstable, or no ring at all.
    source
        The source code's own optics.
    code, place
        The source code's name and the files, for the warning.
    periods
        How many times the ring repeats what `source` covers, and with that its errors of phase.
    strictness
        What the tolerances are divided by, for a source whose magnet models are closer to the line's than MAD-X's.
    """
    finite = np.isfinite(source.steps).all(axis=(1, 2)) & np.isfinite(source.orbit[1:]).all(axis=1)
    count = int(np.argmin(np.append(finite, False)))
    if count < len(source.steps):
        warn(f"{place}: the conversion is not checked from {source.names[count]} on, where {code} loses the beam")
    if not count:
        return
    try:
        partings = _partings(line, source, count, periods)
    except (CouplingError, np.linalg.LinAlgError) as error:
        warn(f"{place}: the conversion could not be checked against {code}'s optics ({one_line(error, 160)})")
        return
    if faults := [one for one in partings if not strictness * one.size <= one.allowed]:
        first = min(_first_at_fault(one) for one in faults)
        sizes = ", ".join(one.words.format(one.size) for one in faults)
        warn(f"{place}: the optics differ from {code}'s, first at {source.names[first]}: by up to {sizes}")


def _first_at_fault(parting: _Parting) -> int:
    shares = np.nan_to_num(parting.shares, nan=np.inf)
    return int(np.argmax(shares >= min(parting.allowed, CULPRIT_SHARE * shares.max())))


def _partings(line: xt.Line, source: SourceOptics, count: int, periods: int) -> list[_Parting]:
    """Orbit, phase, β and coupling over the first `count` steps."""
    had_tracker = line.tracker is not None
    compiling_nothing = xt.settings.override(allow_kernel_compilation=False, force_kernel_compilation=False)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"), compiling_nothing:
            warnings.simplefilter("ignore")
            follow = partial(_followed, line, cache(lambda: line.get_table().name))
            parts = [_compared(follow, source, first, frames) for first, frames in _stretches(source.steps[:count])]
    finally:
        if not had_tracker:
            line.discard_tracker()
    errors, kicks, offsets, frames = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def parting(words: str, shares: Array, allowed: float) -> _Parting:
        total = np.linalg.norm(np.cumsum(shares, axis=0), axis=1).max()
        return _Parting(words, np.linalg.norm(shares, axis=1), float(total), allowed)

    def by_mode(i: int, j: int) -> Array:
        return errors[:, [i, i + 2], [j, j + 2]]

    phases = periods * (by_mode(0, 1) - by_mode(1, 0)) / (2 * math.tau)
    beats = np.hstack([by_mode(0, 0) - by_mode(1, 1), by_mode(0, 1) + by_mode(1, 0)])
    mixing = errors[:, :2, 2:].reshape(-1, 4) / math.sqrt(2)
    betas = (frames[:, ::2].reshape(-1, 2, 2, 2) ** 2).sum(axis=-1)  # by plane and mode
    coupling = np.sqrt(betas.min(axis=2) / betas.max(axis=2)).mean()
    allowed = ORBIT_FLOOR + ORBIT_TOLERANCE * np.abs(source.orbit[: count + 1, ::2]).max()
    # An error of angle at the very end moves nothing in this turn, so its amplitude counts too.
    kicks *= math.sqrt(betas.sum(axis=2).mean())
    size = float(max(np.abs(offsets).max(), np.linalg.norm(kicks.sum(axis=0))))
    orbit = _Parting("{:.1e} m in the orbit", np.linalg.norm(kicks, axis=1), size, allowed)
    return [
        orbit,
        parting("{:.1e} turns in phase", phases, PHASE_TOLERANCE),
        parting("{:.1e} of beta", beats, BETA_TOLERANCE),
        parting("{:.1e} in coupling", mixing, COUPLING_FLOOR + COUPLING_TOLERANCE * coupling),
    ]


def _stretches(steps: Array) -> Iterator[tuple[int, Array]]:
    """The first place of each stretch, and at all its places the matrices from normalised coordinates.

    A stable ring is one stretch, with its periodic optics. Anything else is cut before a beam could grow too much.
    """
    with np.errstate(all="ignore"):
        matrices = _products(steps, math.inf)
    if np.abs(matrices).max() ** 2 < LARGEST_CONDITION:
        frames = matrices @ normal_form(matrices[-1:]).W[0]  # NaN if unstable, and far too large next to a stop band
        if _mean_beta(frames) < 2 * _mean_beta(matrices @ _slimmest_beam(matrices)):
            yield 0, frames
            return
    first = 0
    while first < len(steps):
        matrices = _products(steps[first:], LARGEST_GROWTH)
        yield first, matrices @ _slimmest_beam(matrices)
        first += len(matrices) - 1


def _products(steps: Array, limit: float) -> Array:
    """The matrices from the start, up to the first whose diagonal exceeds `limit`."""
    matrices = [np.eye(4)]
    for step in steps:
        matrices.append(step @ matrices[-1])
        if limit < math.inf and np.abs(matrices[-1].diagonal()).max() > limit:
            break
    return np.array(matrices)


def _mean_beta(frames: Array) -> float:
    return float(np.mean(frames[:, ::2] ** 2))


def _slimmest_beam(matrices: Array) -> Array:
    """The uncoupled frame at the start with the smallest mean β: the nearest thing to a matched beam."""
    weighted = matrices * np.array([1, SMALLEST_BETA, 1, SMALLEST_BETA])[:, None]
    cost, frame = np.einsum("nij,nik->jk", weighted, weighted), np.zeros((4, 4))
    for plane in (slice(0, 2), slice(2, 4)):
        root = np.linalg.cholesky(np.linalg.inv(cost[plane, plane]))
        frame[plane, plane] = root / math.sqrt(np.linalg.det(root))
    return frame


def _compared(
    follow: Callable[..., tuple[Array, Array]], source: SourceOptics, first: int, frames: Array
) -> tuple[Array, ...]:
    """For each step of a stretch: its normalised errors of matrix and orbit, the offset in x and y, and the frame."""
    places = slice(first, first + len(frames))
    orbit, matrices = follow(source.rows[places], source.orbit[first], frames[0])
    seen = np.linalg.solve(frames, matrices @ frames[0])
    offsets = orbit - source.orbit[places]
    kicks = np.diff(np.linalg.solve(frames @ seen, offsets[..., None])[..., 0], axis=0)
    return seen[1:] @ np.linalg.inv(seen[:-1]) - np.eye(4), kicks, offsets[1:, ::2], frames[1:]


def _followed(
    line: xt.Line, names: Callable[[], Sequence[str]], rows: NDArray[np.intp], start: Array, frame: Array
) -> tuple[Array, Array]:
    """The line's own trajectory (n, 4) from `start`, and its matrices (n, 4, 4) from there, at `rows`."""
    if rows[0] == rows[-1]:
        return np.tile(start, (len(rows), 1)), np.tile(np.eye(4), (len(rows), 1, 1))
    extent = {}
    if rows[0] > 0 or rows[-1] < len(line.element_names):
        extent = {"start": names()[rows[0]], "end": names()[rows[-1] - 1]}
    emittances = np.diag([2.0, 2.0, 1.0, 1.0])  # unequal, so that the beam has the frame's modes
    orbit = dict(zip(_COORDINATES, start.tolist(), strict=True))
    table = twiss(line, 0.0, init=frame @ emittances @ frame.T, method="4d", disable_apertures=True, **extent, **orbit)
    rows = rows - rows[0]
    rotations = np.zeros((len(rows), 4, 4))
    for i, phase in ((0, table.mux), (2, table.muy)):
        cos, sin = np.cos(math.tau * phase[rows]), np.sin(math.tau * phase[rows])
        rotations[:, i : i + 2, i : i + 2] = np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    carried = table.W_matrix[rows] @ rotations
    return np.column_stack([table[name][rows] for name in _COORDINATES]), carried @ np.linalg.inv(carried[0])

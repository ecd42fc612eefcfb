"""Tunes, stability and coupling over many settings of a line's knobs."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xtrack as xt
from numpy.typing import ArrayLike, NDArray

from ..errors import ClosedOrbitError, CouplingError, CouplingWarning, UnstableError
from ..linear.arguments import finite
from ..linear.stability import KINDS
from ..linear.symplectic import Array, conjugate, size
from ..optics.periodic import periodic_optics
from ..progress import study_bar
from ..tracking.expressions import driven_elements
from ..tracking.knobs import Knob, drives_something, knobs_of, restoring, turn
from ..tracking.orbit import ORBIT_TOLERANCE
from ..tracking.ring import around, whole_ring
from .reuse import Reference

ROW_KINDS = (*KINDS, "no closed orbit")
RESULTS = ("qx", "qy", "stable", "growth_rate", "kind", "c_minus", "c_plus", "x_share")
# In √m. An orbit that moves further is always searched anew; one that moves less, if a spot check shows an effect.
ORBIT_MOVED = 1e-8
# In normalised units: the spot check's matrices may differ by several times the probes' noise.
SPOT_CHECK = 2e-8
# Settings to a batch: few enough for the cache, and for memory when hundreds of elements are driven.
BATCH, BATCH_ENTRIES = 6000, 1_000_000


@dataclass
class _Job:
    line: xt.Line
    knobs: list[Knob]
    settings: Array  # (knobs, n)
    delta0: float
    apertures: bool
    progress: bool

    def __post_init__(self) -> None:
        count = self.settings.shape[1]
        self.kinds, self.growth_rate = np.zeros(count, np.int8), np.zeros(count)
        self.tunes, self.terms = np.full((2, 2, count), np.nan)
        self.share = np.full(count, np.nan)

    def watched(self, steps: Iterable[int], unit: str = "setting") -> Iterable[int]:
        """The steps, with a bar on standard error if they take long."""
        return study_bar("scan", unit, self.progress, iterable=steps)


def scan(
    line: xt.Line,
    knobs: Mapping[str, ArrayLike],
    *,
    grid: bool = False,
    delta0: float = 0.0,
    disable_apertures: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """What `twiss` gives at each setting of the knobs, recomputing only the elements that they drive.

    Parameters
    ----------
    knobs
        Values for each knob. Several knobs move together, and a single number is held fixed.
    grid
        Take every combination of the values instead, the last knob moving fastest.
    progress
        Whether to show a bar on standard error once the scan has taken a second.

    Returns
    -------
    A row for each setting: the knobs, `qx`, `qy`, `stable`, `growth_rate`, `kind`, `c_minus`, `c_plus` and `x_share` at
    the start. Unstable rows have NaN optics. `attrs["full_path"]` counts the settings that were tracked in full.
    """
    if not isinstance(knobs, Mapping):
        raise CouplingError(f"knobs must map names to values, as in {{'ksq': values}}, not {knobs!r:.60}")
    job = _Job(line, knobs_of(line, knobs), _settings(knobs, grid), delta0, not disable_apertures, progress)
    whole_ring(line, None, delta0)  # a fault of the line is an error, not a row
    if idle := [name for name in knobs if not drives_something(line, name)]:
        message = (
            f"no element depends on {', '.join(idle)}: in MAD-X files, only what is defined with ':=' follows a knob"
        )
        warnings.warn(message, CouplingWarning, stacklevel=2)
    with restoring(job.knobs):
        remaining = np.flatnonzero(_fast_path(job))
        _full_path(job, remaining)
    names = [f"knob_{name}" if name in RESULTS else name for name in knobs]
    kinds = np.array(ROW_KINDS, object)[job.kinds]
    results = (*job.tunes, job.kinds == 0, job.growth_rate, kinds, *job.terms, job.share)
    frame = pd.DataFrame(dict(zip((*names, *RESULTS), (*job.settings, *results), strict=True)))
    frame.attrs.update(delta0=float(delta0), full_path=len(remaining))
    return frame


def _settings(knobs: Mapping[str, ArrayLike], grid: bool) -> Array:
    values = [finite(f"the values of {name!r}", value) for name, value in knobs.items()]
    try:
        spread = np.meshgrid(*values, indexing="ij") if grid else np.broadcast_arrays(*values)
    except ValueError:
        lengths = ", ".join(f"{name!r} has {value.size}" for name, value in zip(knobs, values, strict=True))
        raise CouplingError(
            f"knobs that move together need as many values each, but {lengths}; grid=True takes every combination"
        ) from None
    return np.array([value.ravel() for value in spread])


def _reference(job: _Job) -> Reference | None:
    """The ring at the middle setting, unless the fast path cannot apply or cannot pay."""
    count = job.settings.shape[1]
    if count < 3:
        return None
    turn(job.knobs, job.settings[:, count // 2])
    driven = driven_elements(job.line, job.knobs, job.settings, job.watched)
    if driven is None:
        return None
    turn(job.knobs, job.settings[:, count // 2])
    ring = whole_ring(job.line, None, job.delta0)
    found = ring.tracker.rows_of([element.element for element in driven])
    by_row = {int(row): element for element, rows in zip(driven, found, strict=True) for row in rows}
    # In units of one element tracked in a twiss, a driven element costs about 500, and a twiss 1000 besides.
    if len(by_row) < sum(map(len, found)) or 500 * len(by_row) > count * (1000 + ring.count):
        return None
    try:
        return Reference(around(ring, job.apertures), sorted(by_row.items()), count // 2)
    except CouplingError:  # the full path says what is wrong, and at which settings
        return None


def _fast_path(job: _Job) -> NDArray[np.bool_]:
    """Fill in every setting from one reference, and return which of them need the full path after all."""
    count = job.settings.shape[1]
    redo, shift = np.ones(count, bool), np.empty(count)
    reference = _reference(job)
    if reference is None:
        return redo
    batch = min(BATCH, BATCH_ENTRIES // (len(reference.elements) + 1) + 1)
    for first in job.watched(range(0, count, batch), "batch"):
        part = slice(first, first + batch)
        outcome = reference.evaluate(part, min(batch, count - first))
        job.kinds[part], job.growth_rate[part], job.share[part] = outcome.modes[:3]
        job.tunes[:, part], job.terms[:, part] = outcome.tunes, np.abs(outcome.terms)
        redo[part], shift[part] = outcome.doubtful, outcome.orbit_shift
    job.terms[:, job.kinds != 0] = np.nan
    redo |= ~(shift < ORBIT_MOVED)
    while not redo.all():
        worst = int(np.where(redo, -1.0, shift).argmax())
        if _agrees(job, reference, worst):
            break
        redo |= shift > (ORBIT_TOLERANCE if shift[worst] > ORBIT_TOLERANCE else -1.0)
    return redo


def _agrees(job: _Job, reference: Reference, index: int) -> bool:
    """Whether the real line at one setting has the one-turn matrix that the fast path gives it."""
    fast = reference.evaluate(slice(index, index + 1), 1).matrices[..., 0]
    turn(job.knobs, job.settings[:, index])
    try:
        tracked = around(whole_ring(job.line, None, job.delta0), job.apertures).matrix
    except (ClosedOrbitError, UnstableError):
        return False
    fast, tracked = conjugate(reference.frame) @ np.array([fast, tracked]) @ reference.frame
    return bool(np.abs(fast - tracked).max() < SPOT_CHECK * size(tracked) ** 2)


def _full_path(job: _Job, indices: NDArray[np.intp]) -> None:
    lost = []
    for index in job.watched(indices):
        turn(job.knobs, job.settings[:, index])
        job.tunes[:, index] = job.terms[:, index] = job.share[index] = np.nan
        try:
            optics = periodic_optics(whole_ring(job.line, None, job.delta0), job.apertures)
        except UnstableError as error:
            job.kinds[index], job.growth_rate[index] = KINDS.index(error.verdict.kind), error.verdict.growth_rate
        except ClosedOrbitError as error:
            job.kinds[index], job.growth_rate[index] = len(KINDS), np.nan
            lost.append(error)
        else:
            job.kinds[index], job.growth_rate[index], job.share[index] = 0, 0.0, optics.normal_form.x_share
            job.tunes[:, index], job.terms[:, index] = optics.tunes, np.abs(optics.sources.sum(axis=1))
    if lost:
        warnings.warn(f"{len(lost)} settings have no closed orbit; the first: {lost[0]}", CouplingWarning, stacklevel=3)

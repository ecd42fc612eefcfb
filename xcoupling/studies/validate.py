"""A real lattice with one skew, beside the paper's map."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xtrack as xt

from ..elements import SkewCoupling
from ..errors import CouplingError
from ..linear.arguments import single
from ..linear.normal_form import normal_form_within
from ..linear.point_map import PointCouplingMap
from ..linear.symplectic import Array, conjugate
from ..optics.initial import uncoupled_frame
from ..optics.periodic import noise_of, periodic_optics
from ..tracking.differences import refined
from ..tracking.ring import around, whole_ring
from ..tracking.stretch import Stretch
from ..tracking.transfer import Transfer

# The start of the paper's tracking figure, in normalised coordinates.
START = np.array([0.3, 0.8, -0.3, 0.5])
TURNS = 50
# In √m. Particles at ±1, ±2 and ±4 times this amplitude are combined so that sextupoles drop out up to the sixth order.
TRACKING_AMPLITUDE = 5e-6
_MULTIPLES = np.array([1, -1, 2, -2, 4, -4])
_WEIGHTS = np.repeat([64, -20, 1], 2) / (90 * _MULTIPLES)

Row = tuple[str, float, float]


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The paper's value and the lattice's for each quantity. `reason` says why it failed, and is empty if it passed.

    A difference passes within `tolerance`, taken relative to the paper's value where that is above 1.
    """

    at: str
    coupling: float
    k1sl: float
    tolerance: float
    reason: str
    _rows: tuple[Row, ...]

    @property
    def passed(self) -> bool:
        return not self.reason

    def to_pandas(self) -> pd.DataFrame:
        """The columns `quantity`, `paper`, `lattice`, `difference` and `passed`."""
        frame = _compared(self._rows, self.tolerance)
        frame.attrs.update({name: getattr(self, name) for name in ("at", "coupling", "k1sl", "tolerance", "reason")})
        return frame

    def __repr__(self) -> str:
        frame = self.to_pandas()
        head = (
            f"a skew of coupling {self.coupling:g} (k1sl = {self.k1sl:.6g} 1/m) at {self.at!r}, beside the paper's map"
        )
        formats = {"paper": "{:.12f}".format, "lattice": "{:.12f}".format, "difference": "{:.1e}".format}
        largest = frame["difference"].abs().max()
        passed = f"passed: the largest difference is {largest:.1e}, for a tolerance of {self.tolerance:g}"
        verdict = passed if self.passed else f"FAILED: {self.reason}"
        return "\n".join([head, frame.to_string(index=False, formatters=formats), verdict])


def _compared(rows: tuple[Row, ...], tolerance: float) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=["quantity", "paper", "lattice"])
    frame["difference"] = frame["lattice"] - frame["paper"]
    frame["passed"] = frame["difference"].abs() <= tolerance * frame["paper"].abs().clip(lower=1.0)
    return frame


def cross_validate(
    line: xt.Line,
    at: str | None = None,
    coupling: float = 0.2,
    *,
    delta0: float = 0.0,
    tolerance: float = 1e-8,
    disable_apertures: bool = False,
) -> CrossValidation:
    """Put one skew into a copy of an uncoupled ring, and compare the result with `PointCouplingMap`.

    The skew has the paper's strength ℭ = `coupling`, and stands on the closed orbit at the entry of `at` (by default
    the start). The paper's map is then exact, so a difference means a fault, or a ring that was coupled already.
    """
    coupling, tolerance = single("coupling", coupling), single("tolerance", tolerance)
    if tolerance <= 0:
        raise CouplingError(f"tolerance must be positive, not {tolerance:g}")
    ring = whole_ring(line, at, delta0)
    host = refined(periodic_optics(ring, not disable_apertures).transfer)
    bare = normal_form_within(host.matrix, noise_of(host))
    frame = uncoupled_frame(bare.beta, bare.alpha)
    skew = SkewCoupling.from_coupling(coupling, *bare.beta)
    skew.shift_x, skew.shift_y = host.orbit[::2, 0]
    coupled = refined(around(_with_skew(line, ring, skew), not disable_apertures))

    paper = PointCouplingMap(bare.tunes[0], bare.tunes[1], coupling)
    rows = (*_from_matrix(paper, coupled, frame), *_from_tracking(paper, coupled, frame))
    failed = _compared(rows, tolerance).query("~passed")["quantity"].tolist()
    present = np.abs((conjugate(frame) @ host.matrix @ frame)[[[0], [1], [2], [3]], [[2, 3]] * 2 + [[0, 1]] * 2]).max()
    reason = f"the lattice and the paper differ in {', '.join(failed)}" if failed else ""
    if present > tolerance:
        reason = (
            f"the ring is already coupled (by {present:.2g} in units of ℭ), and the paper's map needs one that is not"
        )
    return CrossValidation(ring.tracker.names[ring.first], coupling, float(skew.k1sl), tolerance, reason, rows)


def _with_skew(line: xt.Line, ring: Stretch, skew: SkewCoupling) -> Stretch:
    copy, name = line.copy(), "xcoupling_skew"
    while name in copy.env.elements or name in copy.vars:
        name += "_"
    copy.env.elements[name] = skew
    copy.element_names = [*line.element_names[: ring.first], name, *line.element_names[ring.first :]]
    return whole_ring(copy, name, ring.delta)


def _from_matrix(paper: PointCouplingMap, ring: Transfer, frame: Array) -> list[Row]:
    matrix = conjugate(frame) @ ring.matrix @ frame
    form = normal_form_within(matrix[None], noise_of(ring))  # as a stack, it may be unstable
    rows = [(f"G{i + 1}{j + 1}", paper.matrix[i, j], matrix[i, j]) for i in range(4) for j in range(4)]
    rows.append(("stable", float(paper.stable), float(form.stability.stable[0])))
    rows.append(("growth_rate", paper.growth_rate, form.stability.growth_rate[0]))
    if paper.stable:
        rows.append(("D", paper.x_share, form.x_share[0]))
        for label, name in (("tune", "tunes"), ("alpha", "alpha"), ("beta", "beta"), ("gamma", "gamma")):
            rows += [(f"{label}_{k + 1}", getattr(paper, name)[k], getattr(form, name)[0, k]) for k in range(2)]
    return rows


def _from_tracking(paper: PointCouplingMap, ring: Transfer, frame: Array) -> list[Row]:
    """The paper's invariants at the turn where they stray most, or the growth of its fastest eigenvector."""
    if paper.stable:
        start, tracked = paper.invariants(START), paper.invariants(_track(ring, frame, START, TURNS))
        worst = tracked[np.abs(tracked - start).argmax(axis=0), [0, 1]]
        return [(f"tracked_invariant_{k + 1}", start[k], worst[k]) for k in range(2)]
    if not paper.growth_rate:
        return []
    values, vectors = np.linalg.eig(paper.matrix)
    vector = vectors[:, np.abs(values).argmax()]
    turns = int(np.clip(1 / paper.growth_rate, 1, TURNS))  # to stay in the linear range
    end = [_track(ring, frame, part, turns)[-1] for part in (vector.real, vector.imag)]
    return [("tracked_growth_rate", paper.growth_rate, float(np.log(np.linalg.norm(end)) / turns))]


def _track(ring: Transfer, frame: Array, start: Array, turns: int) -> Array:
    """Normalised coordinates (turns, 4) after each turn of xtrack's tracking."""
    orbit, amplitude = ring.orbit[:, :1], TRACKING_AMPLITUDE * min(ring.size, 1.0)
    z = orbit + np.outer(frame @ start, amplitude * _MULTIPLES)
    history = np.empty((turns, 4))
    for turn in range(turns):
        z = ring.stretch.track(z)
        history[turn] = conjugate(frame) @ (z - orbit) @ _WEIGHTS / amplitude
    return history

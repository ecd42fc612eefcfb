"""Whether a correction is a success, and in words why."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..files.text import listing
from .goals import HELD, tune_shift
from .least_squares import Search, Stage, residual
from .sensitivity import NOISE, Reading

# A term counts as cancelled below this fraction of the coupling that there was, or at the noise of the measurement.
CANCELLED = 1e-3
# A tune shift that is a change of the working point, beyond the c_minus by which coupling itself parts the tunes.
TUNE_SHIFT = 0.02
# A search that is foreseen to gain more than this fraction, and cannot, has not found the best setting.
UNFINISHED = 0.2
# A best setting that leaves more than this part is worth a warning.
LITTLE_GAINED = 0.9


class Verdict(NamedTuple):
    success: bool
    message: str
    notable: bool  # whether to warn


def verdict(search: Search, before: Reading, order: list[str], compromise: Stage | None, holds_tunes: bool) -> Verdict:
    """`compromise` is the stage that was minimised, if there are more conditions than knobs."""
    after, (success, message, notable) = search.here, _of_terms(search, before, order, compromise)
    if after.summary.get("gemitt_2", 0.0) > 1.01 * before.summary.get("gemitt_2", 0.0):
        success, message = False, f"{message}; but the vertical emittance rises, so these places do not show it"
    shift = np.abs(tune_shift(before, after)).max()
    if holds_tunes and shift > 100 * HELD:
        success, message = False, f"{message}; the tune knobs cannot hold the tunes, which move by {shift:.2g}"
    elif shift > TUNE_SHIFT + before.summary["c_minus"]:
        notable, message = True, f"{message}; the tunes move by {shift:.2g}, so some of these knobs also focus"
    return Verdict(success, message, notable or not success)


def _of_terms(search: Search, before: Reading, order: list[str], compromise: Stage | None) -> Verdict:
    knobs, after = search.measure.knobs, search.here
    # The first term is judged by itself. The others may be stirred up by cancelling it, so by the largest before them.
    scales = np.maximum.accumulate([before.sizes[term] for term in order])
    done = [
        term
        for term, scale in zip(order, scales, strict=True)
        if after.sizes[term] <= CANCELLED * scale or np.abs(after.conditions[term]).max() <= 10 * NOISE
    ]
    parts = [f"cancelled the {' and the '.join(done)} term"] if done else []
    if not (left := [term for term in order if term not in done]):
        return Verdict(True, parts[0], False)
    matrix, success, rest = search.response(dict.fromkeys(order, 1.0)), order[0] in done, 0.0
    if compromise and matrix.any() and search.foreseen < UNFINISHED:
        rest = float(np.linalg.norm(residual(after, compromise)) / np.linalg.norm(residual(before, compromise)))
        success, parts = True, [f"the best that {len(knobs)} knobs can do for {len(matrix)} conditions"]
        parts[0] += f" leaves {rest:.2g} of their rms"
    else:
        parts.append(f"these knobs cannot fully cancel the {' or the '.join(left)} term")
    causes = {
        "at a limit": (search.values == search.bounds).any(axis=0),
        "without effect on the coupling": ~matrix.any(axis=0),
    }
    for cause, which in causes.items():
        if found := [knobs[k].name for k in np.flatnonzero(which)]:
            parts.append(f"{cause}: {listing(found)}")
    gains = np.linalg.svd(np.linalg.qr(matrix, "r"), compute_uv=False)
    rank, weak = (np.count_nonzero(gains > cut * gains[0]) for cut in (search.cut, min(search.cut, CANCELLED)))
    if rank < len(matrix) and not (compromise and success):
        parts.append(f"they control {rank} of the {len(matrix)} conditions")
    if weak > rank:
        parts.append(f"a lower regularisation would add {weak - rank} directions, at large strengths")
    return Verdict(success, "; ".join(parts), bool(rest > LITTLE_GAINED))

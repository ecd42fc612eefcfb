"""The course of a fit: its steps, the widths that it learns, the channels that it mends, and what makes it refuse."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from ..errors import CouplingError, UnstableError, warn
from ..linear.symplectic import Array
from .amplitude import check_kick
from .drives import check_drive, has_kinks
from .equations import Equations
from .fit import MATRIX, USUAL_BPM_WIDTHS, Drive, Fit
from .kicks import ALL, Fault, main_plane, suspects
from .model import Model
from .natural import known_tunes, tune_misfit
from .priors import gained, learnt
from .spectrum import Line
from .timing import CLEAR, SHIFTS, lag_of, likeliest_shift

MOST_STEPS, MOST_ROUNDS = 20, 12
# The longest step in a node's matrix, one after which the widths are worth learning, and the last.
LONGEST_STEP, SETTLED, CONVERGED = 0.5, 0.08, 3e-3
# The widths have converged when a step adds less than this to the log of the evidence.
LEARNT = 0.5
# From this χ² for each number, under the first wide priors, the planes may be a turn apart.
APART = 1.0
KNOWN_BPM = 1e-5
# As a χ²: what speaks against lines that are each mostly in one plane being of the dipole in the other, and by how
# much one pairing of lines and dipoles must be the better.
SWAPPED, PAIRED = 6.0, 6.0
# A fit that does not settle starts again with so many times the errors, and learns the true ones on its way.
GENTLE = 30.0
# A good channel is left out with this chance.
FALSE_ALARM = 2e-6
SHIFTED = {turns: f"shifted by {turns:+d} turn{'s' * (abs(turns) > 1)}" for turns in SHIFTS if turns}
# What may have happened to a channel: its sign, and by how many turns it is ahead.
MISHAPS = {"": (1, 0), "reversed": (-1, 0)} | {name: (1, turns) for turns, name in SHIFTED.items()}
# The model does not fit if this part of the channels does not, or if the beta functions are this far off, as an rms.
MOST_MISFITS, MOST_BEATING = 0.25, 0.6
# Beyond these it gets a warning: that beating, and the distance of a tune.
NOTABLE_BEATING, NOTABLE_TUNE = 0.3, 0.1


class Solution(NamedTuple):
    fit: Fit
    equations: Equations  # about the result
    faults: list[Fault]
    doubts: Array  # (2,): by how much the lines may be driven off the tunes, if that is not known
    lag: float  # between the planes, in rad


def solve(
    model: Model, lines: list[Line], bpms: Array, places: list[Drive] | None, tunes: Array | None, steady: bool
) -> Solution:
    """`bpms` are rows of the model, `places` the horizontal and the vertical dipole, and `tunes` the natural ones.

    `steady` lines that are not said to be driven are checked for a dipole.
    """
    doubtful = np.any([suspects(line, model) for line in lines], axis=0)
    sizes = np.array([main_plane(line, model)[1] for line in lines])
    planes = [0, 1] if len(lines) == 2 else sizes.argmax(axis=1).tolist()
    choices = [places and [places[plane] for plane in planes]]
    if places and len(lines) == 2:  # a strong coupling can put a dipole's line mostly or wholly into the other plane
        choices.append([places[plane] for plane in planes[::-1]])
    plain = bool(np.ptp(np.arctan2(*sizes.T)) > np.pi / 4)

    def fitted(inflation: float) -> tuple[Fit, int, Array]:
        """Converged; by how many turns y was ahead; and the channels' mishaps."""
        fits = [Fit(model, lines, bpms, own, doubtful) for own in choices]
        for fit in fits:
            fit.inflation *= inflation
        fit = _chosen(fits, tunes, plain) if fits[1:] else fits[0]
        late = _planes_apart(fit, doubtful) if inflation == 1 else 0
        fit = _with_y_shifted(fit, doubtful, late) if late else fit
        return fit, late, _converge(fit)

    try:
        try:
            fit, late, mishaps = fitted(1.0)
        except np.linalg.LinAlgError:
            fit, late, mishaps = fitted(GENTLE)
        _check_model(fit, mishaps)
        # A lag can hide a declared dipole's kink, and a dipole that is not declared can pass for a lag.
        equations = fit.equations()
        lag = lag_of(fit, equations) if places else 0.0
        offsets = check_drive(fit, equations, steady, tunes)
        lag = lag if places else lag_of(fit, equations)
        for known in filter(None, known_tunes(fit, tunes) if places else ()):
            fit.known_tunes += known
            _settle(fit, CONVERGED)
        if not places:
            check_kick(fit)
        fit.form()
        return Solution(fit, fit.equations(), _faults(fit, mishaps, late), offsets, lag)
    except (np.linalg.LinAlgError, UnstableError) as error:
        raise CouplingError("the model does not fit: no stable ring near it has these lines") from error


def _chosen(fits: list[Fit], tunes: Array | None, plain: bool) -> Fit:
    """Of the two pairings of lines and dipoles. If the lines are `plain`, each is mostly in its plane in the first."""
    misfits = np.array([_first_misfit(fit)[0] for fit in fits])
    possible = [misfit < np.inf and has_kinks(fit) for fit, misfit in zip(fits, misfits, strict=True)]
    if not all(possible):
        return fits[0] if plain and not possible[1] else fits[int((misfits + [0, SWAPPED * plain]).argmin())]
    misfits += [tune_misfit(fits[0], tunes), tune_misfit(fits[1], tunes) + SWAPPED * plain]
    if np.ptp(misfits) < PAIRED and fits[0].inflation.max() == 1:
        raise CouplingError(
            "the turns do not tell which dipole drives which line, and the coupling depends wholly on that. Give "
            "natural_tunes, or drive outside the two tunes"
        )
    return fits[int(misfits.argmin())]


def with_bpms_of(solution: Solution, other: Fit) -> Solution:
    """Go on with a fit, taking the BPMs to be exactly as another has them, which sharpens their differences."""
    fit = solution.fit
    fit.bpm_centres, fit.bpm_widths = other.bpms.copy(), np.full_like(fit.bpm_widths, KNOWN_BPM)
    for _ in range(2):
        _learn_noise(fit, *_settle(fit, SETTLED).channels())
    return Solution(fit, _settle(fit, CONVERGED), solution.faults, solution.doubts, solution.lag)


def _settle(fit: Fit, small: float) -> Equations:
    """Take steps until one is `small`. Where one turns back on the last, it is cut by as much as that overshot."""
    last, fraction = np.zeros((len(fit.s), MATRIX)), 1.0
    for _ in range(MOST_STEPS):
        nodes, shared = (equations := fit.equations()).step
        step, before = nodes[:, :MATRIX], np.vdot(last, last)
        overshoot = (1 - back) / fraction if before and (back := np.vdot(step, last) / before) < -0.3 else 1.0
        last, fraction = step, min(1 / overshoot, LONGEST_STEP / (size := np.abs(step).max()))
        fit.advance(fraction * nodes, fraction * shared)
        if size < small:
            return equations
    raise np.linalg.LinAlgError


def _with_y_shifted(fit: Fit, doubtful: Array, turns: int) -> Fit:
    """A new fit, for a vertical plane that is so many `turns` ahead."""
    factors = [np.exp(-2j * np.pi * line.tune * np.array([0, turns])) for line in fit.lines]
    lines = [replace(one, amplitudes=one.amplitudes * by) for one, by in zip(fit.lines, factors, strict=True)]
    return Fit(fit.model, lines, fit.rows[:-1][fit.rows[:-1] > 0], fit.drives, doubtful)


def _planes_apart(fit: Fit, doubtful: Array) -> int:
    """By how many turns all of y is ahead of x."""
    misfit, equations = _first_misfit(fit, SETTLED)
    count = 2 * len(fit.lines) * fit.used.sum()
    if equations and misfit < APART * count and not likeliest_shift(fit, equations):
        return 0
    misfits = {turns: _first_misfit(_with_y_shifted(fit, doubtful, turns) if turns else fit)[0] for turns in SHIFTS}
    if misfits[0] == np.inf and min(misfits.values()) > APART * count:
        return 0
    unit = max(1.0, 4 * min(misfits.values()) / count)  # a model that fits badly decides less
    odds = {turns: misfit / unit + SHIFTS[turns] for turns, misfit in misfits.items()}
    best, second = sorted(odds, key=odds.__getitem__)[:2]
    if best and odds[0] - CLEAR / 2 > odds[best] > odds[second] - CLEAR / 4:
        raise CouplingError(f"x and y are out of step: y may be ahead by {best:+d} or by {second:+d} turns")
    return best if odds[best] < odds[second] - CLEAR / 4 else 0


def _first_misfit(fit: Fit, small: float = CONVERGED) -> tuple[float, Equations | None]:
    try:
        _settle(fit, small)
    except np.linalg.LinAlgError:
        return np.inf, None
    equations = fit.equations()
    return float((equations.data[0][fit.used] ** 2).sum() + (equations.prior[0] ** 2).sum()), equations


def _converge(fit: Fit) -> Array:
    """Returns for each channel (nodes, planes) its number in MISHAPS, or -1 if it fits in no way."""
    mishaps = np.zeros(fit.used.shape, int)
    for _ in range(MOST_ROUNDS):
        equations = _settle(fit, SETTLED)
        residuals, spread = equations.channels()
        changed = _judge_channels(fit, residuals, spread, mishaps)
        gain = fit.priors.learn(*fit.priors.scores(*equations.forces())) + _learn_bpms(fit, equations)
        if not changed and gain + _learn_noise(fit, residuals, spread) < LEARNT:
            break
    _settle(fit, CONVERGED)
    return mishaps


def _learn_bpms(fit: Fit, equations: Equations) -> float:
    variances = equations.chain.covariances.own.diagonal(axis1=1, axis2=2)[:, MATRIX:]
    freedom = (1 - variances / fit.bpm_widths**2).sum(axis=0)
    old, fit.bpm_widths = fit.bpm_widths, learnt((fit.bpms**2).sum(axis=0), freedom, USUAL_BPM_WIDTHS)
    return gained(old, fit.bpm_widths, freedom)


def _learn_noise(fit: Fit, residuals: Array, spread: Array) -> float:
    """Raise the errors of each line in each plane until they cover what the fit leaves."""
    weights = fit.used[..., None] * np.tile(np.isfinite(fit.errors), 2)
    parts = (residuals**2, 1 - spread.diagonal(axis1=2, axis2=3))
    squares, freedom = ((weights * part).sum(axis=0).reshape(2, 2, -1).sum(axis=1) for part in parts)
    inflation = np.maximum(1.0, fit.inflation * np.sqrt((squares + 4) / (freedom + 4)))
    change, fit.inflation = (10 * np.log(inflation / fit.inflation) ** 2).sum(), inflation
    return float(change)


def _judge_channels(fit: Fit, residuals: Array, spread: Array, mishaps: Array) -> bool:
    """Compare each channel with what all the others say, as it is and after each mishap. Tells of any change."""
    size, signs = residuals.shape[-1], np.where(fit.used, -1.0, 1.0)[..., None, None]
    inverse = np.linalg.inv(np.eye(size) + signs * spread)
    precision = np.where(signs < 0, np.eye(size) - spread, inverse)
    alone = np.where(signs[..., 0] < 0, (inverse @ residuals[..., None])[..., 0], residuals)
    tunes = fit.line_tunes
    factors = np.array([sign * np.exp(-2j * np.pi * turns * tunes) for sign, turns in MISHAPS.values()])
    raw, weights = fit.data / factors[np.maximum(mishaps, 0)], 1 / (fit.errors * fit.inflation)
    shifts = (fit.data - raw * factors[:, None, None]) * weights
    misses = alone + np.concatenate([shifts.real, shifts.imag], axis=-1)
    squares = np.einsum("hnpi,npij,hnpj->hnp", misses, precision, misses)
    present, limit = np.isfinite(fit.errors).any(axis=-1), chi2.isf(FALSE_ALARM, size)
    limit *= max(1.0, np.median(squares[0][present]) / chi2.median(size))
    best, (least, second) = squares.argmin(axis=0), np.sort(squares, axis=0)[:2]
    found = np.where(
        (squares[0] < limit) & (squares[0] < least + 10), 0, np.where((least < limit) & (second > least + 6), best, -1)
    )
    # A bad channel spoils what is said of its neighbours, so only the worst among them goes at once.
    worst = np.where(
        fit.used & (found != mishaps), np.take_along_axis(squares, np.maximum(mishaps, 0)[None], 0)[0], 0.0
    )
    nearby = np.max([np.roll(worst.max(axis=1), k) for k in range(-3, 4)], axis=0)
    found = np.where(present & ~(fit.used & (worst < nearby[:, None])), found, mishaps)
    used = present & (found >= 0)
    changed = (found != mishaps).any() or (used != fit.used).any()
    mishaps[:], fit.used, fit.data = found, used, raw * factors[np.maximum(found, 0)]
    return bool(changed)


def _faults(fit: Fit, mishaps: Array, late: int) -> list[Fault]:
    faults = [Fault(ALL, "y", SHIFTED[late], True)] if late else []
    expected, reasons = fit.readings()[0], list(MISHAPS)
    for node, plane in zip(*np.nonzero(mishaps), strict=True):
        gain = np.linalg.norm(fit.data[node, plane]) / np.linalg.norm(expected[node, plane])
        misfit = (
            "dead: it shows no oscillation" if gain < 0.15 else f"does not fit, with {gain:.2f} times the amplitude"
        )
        reason = reasons[mishaps[node, plane]] if mishaps[node, plane] > 0 else misfit
        faults.append(Fault(fit.model.names[fit.rows[node]], "xy"[plane], reason, bool(mishaps[node, plane] > 0)))
    return faults


def _check_model(fit: Fit, mishaps: Array) -> None:
    misfits = np.count_nonzero(mishaps < 0) / np.isfinite(fit.errors).any(axis=-1).sum()
    fitted = fit.axes @ fit.matrices @ np.linalg.solve(fit.model.axes[0], fit.form().W)
    beating = float(
        np.sqrt(np.mean(np.log((fitted[:, ::2] ** 2).sum(axis=-1) / (fit.axes[:, ::2] ** 2).sum(axis=-1)) ** 2))
    )
    gains = fit.bpm_widths[:2].max()
    if misfits > MOST_MISFITS or max(beating, 2 * gains) > MOST_BEATING:
        raise CouplingError(
            f"the model does not fit: the beta functions would be off by {beating:.0%} and the BPMs' gains by "
            f"{gains:.0%} rms, and {misfits:.0%} of the channels would be wrong"
        )
    tunes = np.array([fit.form().tunes, fit.form().tunes[::-1]])
    distance = np.abs((tunes - fit.model.tunes + 0.5) % 1 - 0.5).max(axis=1).min()
    doubts = {
        f"its beta functions are off by {beating:.0%} rms": beating > NOTABLE_BEATING,
        f"the BPMs' gains would be off by {gains:.0%} rms": 2 * gains > NOTABLE_BEATING,
        f"a tune is {distance:.2f} from its own": distance > NOTABLE_TUNE,
        f"{misfits:.0%} of the channels do not follow it": misfits > MOST_MISFITS / 2,
    }
    if found := [doubt for doubt, holds in doubts.items() if holds]:
        warn(f"the model does not fit well: {', and '.join(found)}. Is it of this beam and these optics?")

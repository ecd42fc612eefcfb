"""The fitted ring's tunes and coupling. Their errors are the scatter of rings drawn from the fit's posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linear.normal_form import normal_form_within
from ..linear.symplectic import Array, conjugate
from ..optics.driving_terms import contributions, detunings, overlaps, ring_fractions
from ..optics.modes import Complex, coupling_functions, vectors
from .amplitude import relative_errors, tune_errors
from .fit import MATRIX, Fit
from .generators import PHASES, exponential, matrices, numbers, of_product
from .solving import Solution

# That many give the errors to 3 or 4%.
SAMPLES = 256


class Estimates(NamedTuple):
    """Each with the deviations of the drawn rings along one more axis, the last."""

    tunes: Array  # (2,)
    terms: Complex  # (2,)
    local: Complex  # (2, BPMs): f1001 and f1010
    tune_samples: Array
    term_samples: Complex
    local_samples: Complex


def _modes(axes: Array) -> Complex:
    """v (2, 4, ...) from W (..., 4, 4)."""
    return vectors(np.moveaxis(axes, (-2, -1), (0, 1)))


def _drawn(solution: Solution, rng: np.random.Generator) -> Array:
    fit, chain = solution.fit, solution.equations.chain
    errors = chain.samples(SAMPLES, rng)
    for known in (known for known in fit.known_tunes if known.doubt):
        gradient = np.zeros_like(chain.pull)
        gradient[-1] = fit.tune_gradients(bare=True)[1][known.bare_mode]
        way = chain.solve(gradient, np.zeros_like(chain.shared_pull))[0]
        errors += rng.normal(0, known.doubt, (SAMPLES, 1, 1)) * way / (way[-1] @ gradient[-1])
    if not fit.model.magnets.complete:
        errors[:, :-1, :MATRIX] += rng.standard_normal((SAMPLES, len(fit.s) - 1, 1)) * _skews_at_bpms(fit)
    return errors


def _skews_at_bpms(fit: Fit) -> Array:
    """(nodes - 1, 10): a skew beside a BPM moves no position there, so without the magnets it may be on either side."""
    skews, kicks = of_product(fit.axes[:-1, 0], fit.axes[:-1, 2]), fit.kicks()
    strengths = ((kicks[:-1] + kicks[1:]) * skews).sum(axis=1) / (skews**2).sum(axis=1)
    return strengths[:, None] * numbers(conjugate(fit.matrices[:-1]) @ matrices(skews) @ fit.matrices[:-1]) * 2 / 3


def estimates(solution: Solution) -> Estimates:
    fit, model = solution.fit, solution.fit.model
    errors = _drawn(solution, np.random.default_rng(0))[..., :MATRIX]
    errors = np.concatenate([np.zeros_like(errors[:1]), errors])
    rings = fit.matrices + fit.matrices @ matrices(errors)
    rings[:, -1] = fit.matrices[-1] @ exponential(errors[:, -1])
    form = normal_form_within(model.axes[-1] @ rings[:, -1] @ conjugate(model.axes[0]), 1e-12)
    starts = conjugate(model.axes[0]) @ form.W
    axes = np.concatenate([model.axes[:1], model.axes[np.ceil(fit.positions).astype(int)]])
    v = _modes(axes @ np.concatenate([starts[:, None], rings @ starts[:, None]], axis=1))
    local = coupling_functions(v[..., 1 + np.flatnonzero(fit.rows[:-1])])
    local_terms = np.array([local["f1001"].T, local["f1010"].T])
    angles = -2 * np.pi * detunings(form.tunes.T)[..., None] * ring_fractions(np.append(0.0, fit.s))
    terms = (np.diff(overlaps(v)) * np.exp(1j * angles)).sum(axis=-1) / (2 * np.pi)

    exact, unplaced = _finely(solution, starts[0], form.tunes[0])
    stable = np.isfinite(form.tunes[1:, 0])
    rng = np.random.default_rng(1)
    anywhere, blur = rng.standard_normal((2, 2, SAMPLES)) + 1j * rng.standard_normal((2, 2, SAMPLES))
    # Lines that are driven unbeknown to the fit see the difference term across another tune split,
    # and their kinks pass for a beating of the optics.
    driven = rng.standard_normal(SAMPLES) * solution.doubts[:, None]
    blur *= 2 * np.pi * np.abs(solution.doubts).max()
    scale = np.array([[1], [0]]) * (driven[0] - driven[1]) / detunings(form.tunes[0])[0] + blur
    scale += 1j * solution.lag * rng.standard_normal(SAMPLES)
    nonlinear, mixing = relative_errors(fit, abs(exact[0]), form.tunes[0])[..., None] * rng.standard_normal(SAMPLES)
    noise = anywhere * unplaced[:, None] + (scale + nonlinear) * exact[:, None] + blur * np.abs(exact).max()
    local_terms[..., 1:] += (scale + mixing)[:, None] * local_terms[..., :1]
    shifts = driven + tune_errors(fit)[:, None] * rng.standard_normal((2, SAMPLES))
    return Estimates(
        _whole(solution, form.tunes[0]),
        exact,
        local_terms[..., 0],
        ((form.tunes[1:] - form.tunes[0] + 0.5) % 1 - 0.5 + shifts.T).T[:, stable],
        (terms[:, 1:] - terms[:, :1] + noise)[:, stable],
        (local_terms[..., 1:] - local_terms[..., :1])[..., stable],
    )


def _finely(solution: Solution, start: Array, tunes: Array) -> tuple[Complex, Array]:
    """The global terms with each source at its own s, and their errors from what is not known of those places."""
    fit, model, priors = solution.fit, solution.fit.model, solution.fit.priors
    pulls, information = priors.scores(*solution.equations.forces())
    variances, count = priors.variances, len(model.magnets.rows)
    added = np.zeros((len(model.s), MATRIX))
    np.add.at(added, model.magnets.rows + 1, (variances * pulls)[:count, None] * priors.generators[:count])
    added = np.cumsum(added, axis=0)
    node = np.searchsorted(fit.positions, np.arange(len(model.s)), "right")
    ends = np.append(0, fit.positions.astype(int))
    before = np.concatenate([np.eye(4)[None], fit.matrices])
    rest = fit.kicks() - np.diff(added[ends], axis=0)
    s = np.append(0.0, fit.s)
    part = (model.s - s[node]) / np.append(np.maximum(np.diff(s), 1e-12), 1.0)[node]
    within = added - added[ends[node]] + np.clip(part, 0, 1)[:, None] * np.vstack([rest, np.zeros(MATRIX)])[node]
    v = _modes(model.axes @ exponential(within) @ before[node] @ start)
    unknown = variances * np.maximum(1 - variances * information, 0) * (priors.generators[:, 6:] ** 2).sum(axis=1)
    lever = np.diff(s)[priors.nodes] / model.s[-1] / np.sqrt(12)
    return contributions(v, model.s, tunes).sum(axis=1), np.abs(detunings(tunes)) * np.sqrt(unknown @ lever**2 / 2)


def _whole(solution: Solution, tunes: Array) -> Array:
    """The tunes with the integers of the model, whose phases the fit has moved by less than a turn."""
    fit = solution.fit
    return tunes + np.round(fit.model.tunes + PHASES @ fit.kicks().sum(axis=0) / (4 * np.pi) - tunes)

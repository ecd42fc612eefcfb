"""Whether x and y are in step. That shows only because rolls and skews have real strengths."""

from __future__ import annotations

import numpy as np

from ..errors import CouplingError, warn
from ..linear.symplectic import Array
from .equations import Equations
from .fit import Fit
from .spectrum import CROSSED

# By how many turns y may be ahead of x, and what speaks against each beforehand, as a χ².
SHIFTS = {0: 0.0, 1: 9.0, -1: 9.0, 2: 13.0, -2: 13.0}
# A phase between the planes counts from this gain in χ². From the first size it gets a warning, and then a refusal.
CLEAR, NOTABLE_LAG, MOST_LAG = 25.0, 0.02, 0.3


def misfits(fit: Fit, equations: Equations, phases: Array) -> Array:
    """The change in χ², in the linearised fit, if y is taken to be ahead by `phases` (..., lines).

    Each line keeps its larger plane as it is, so that only its coupling moves.
    """
    seen = np.where(fit.used[..., None] & np.isfinite(fit.errors), np.abs(fit.data), np.nan)
    in_y = np.nanmedian(seen / np.linalg.norm(fit.axes[:, ::2], axis=-1)[..., None], axis=0).argmin(axis=0)
    data = -fit.data / (fit.errors * fit.inflation) * (np.arange(2)[:, None] == in_y) * fit.used[..., None]
    lines = np.eye(len(fit.lines))
    changes = np.concatenate([lines, 1j * lines])[:, None, None] * data
    slopes, curvature = equations.misfit_by(np.concatenate([changes.real, changes.imag], axis=-1))
    factors = np.exp(-1j * phases * (2 * in_y - 1)) - 1
    parts = np.concatenate([factors.real, factors.imag], axis=-1)
    return parts @ slopes + ((parts @ curvature) * parts).sum(axis=-1)


def likeliest_shift(fit: Fit, equations: Equations) -> int:
    changes = misfits(fit, equations, 2 * np.pi * np.outer(list(SHIFTS), fit.line_tunes))
    return list(SHIFTS)[int((changes + list(SHIFTS.values())).argmin())]


def lag_of(fit: Fit, equations: Equations) -> float:
    """What may be left between the planes, in rad."""
    phases = np.linspace(-np.pi / 2, np.pi / 2, 629)
    changes = misfits(fit, equations, np.outer(phases, np.ones(len(fit.lines))))
    if changes.min() < -CLEAR and (lag := abs(float(phases[changes.argmin()]))) > NOTABLE_LAG:
        cause = f"x and y are out of step, by {lag:.2f} rad at the tunes or more, which turns the coupling's phases"
        if lag > MOST_LAG:
            other = f" {CROSSED}" * bool(fit.drives)
            raise CouplingError(f"{cause}. Are both planes of the same turns, and read alike?{other}")
    elif turns := likeliest_shift(fit, equations):
        cause, lag = (
            f"x and y may be out of step, with y {turns:+d} turns ahead, which turns the coupling's phases",
            1.0,
        )
    else:
        return 0.0
    warn(f"{cause}. Their errors are raised to allow for that")
    return lag

"""What the amplitude does through the sextupoles, as far as their lines show it. The fit itself is linear."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from ..errors import warn
from ..linear.symplectic import Array
from ..optics.driving_terms import detunings
from .fit import Fit
from .kicks import main_plane
from .spectrum import apart

# Worth a warning: a harmonic's amplitude over its line's, and a tune shift over the drive's distance from the tune.
RESONANT, NOTABLE_DETUNING = 0.1, 0.1


def _shifts(fit: Fit) -> Array:
    """Of each line's tune. A harmonic of action J, at d below its mode's tune, adds -J d to the Hamiltonian."""
    ways, natural = np.vstack([np.eye(len(fit.lines)), -np.eye(len(fit.lines))]), fit.form().tunes
    orders = np.array([one + other for one, other in combinations_with_replacement(ways, 2)])
    actions = np.array([(main_plane(line, fit.model)[1] ** 2).sum() for line in fit.lines])
    shifts, places = np.zeros(len(fit.lines)), orders @ fit.line_tunes
    for line, action in zip(fit.lines, actions, strict=True):
        for tune, power in line.harmonics:
            mode = natural[np.abs(apart(natural, tune if fit.drives else line.tune)).argmin()]  # a drive mixes them
            shifts -= np.abs(orders[np.abs(apart(places, tune)).argmin()]) * power * action * apart(mode, tune)
    return shifts / actions


def _detuning(fit: Fit) -> float:
    """About how far the tunes move under a drive, by the harmonics and by the faint lines."""
    tunes, shifts = fit.form().tunes, list(_shifts(fit))
    for line in fit.lines:
        top = max(line.others, key=lambda one: one.significance, default=None)
        if top and np.abs(apart(top.tune, tunes)).min() < abs(apart(top.tune, line.tune)):  # so it is no sideband
            shifts.append(max(one.detuning * one.significance for one in line.others) / top.significance)
    return float(np.linalg.norm(shifts))


def check_amplitude(fit: Fit, distance: float) -> None:
    """Of drives that are at least `distance` from the tunes."""
    power, tune = max((power, tune % 1) for line in fit.lines for tune, power in line.harmonics)
    if power > RESONANT**2:
        cause = f"is near a third-order resonance: its harmonic at {tune:.4f} has {power**0.5:.0%} of its amplitude"
    elif (shift := _detuning(fit)) > NOTABLE_DETUNING * distance:
        cause = f"is so strong that it moves the tunes by about {shift:.1g}"
    else:
        return
    warn(f"a drive {cause}. The errors of the coupling are raised to allow for that. Lower the drive, or move it")


def relative_errors(fit: Fit, c_minus: float, tunes: Array) -> Array:
    """(2, 2): of the global terms and of the local ones, for the difference and the sum."""
    split = abs(detunings(tunes)[0])
    if fit.drives:  # a shifted tune changes how a drive mixes the modes, which says the less of a stronger c_minus
        return np.outer([np.sqrt(max(1 - (c_minus / split) ** 2, 0.0)), 1], [1, 0]) * _detuning(fit) / split
    power = max(sum(power for _, power in line.harmonics) for line in fit.lines)
    # The stronger c_minus is, the more it is the split itself, and moves with that.
    return np.array([[np.hypot(power, np.ptp(_shifts(fit)) * c_minus / split**2), power], [0.0, 0.0]])

"""What the amplitude does through the sextupoles, as far as their lines show it. The fit itself is linear."""

from __future__ import annotations

from collections.abc import Iterator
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
# The same for a free kick's tune shift, over the tune split.
NOTABLE_SHIFT = 0.025
# The harmonics that follow no mode are from far resonances. Tracking gives tune shifts of 5 to 10 times their power
# in the LHC, the SPS and the bundled DBA.
FAR_DISTANCE = 6.0


def _harmonics(fit: Fit) -> Iterator[tuple[Array, float, Array, float]]:
    """For each: how often it has each line's tune, its own, its action over each line's, and its mode's tune."""
    ways, natural = np.vstack([np.eye(len(fit.lines)), -np.eye(len(fit.lines))]), fit.form().tunes
    orders = np.array([one + other for one, other in combinations_with_replacement(ways, 2)])
    actions = np.array([(main_plane(line, fit.model)[1] ** 2).sum() for line in fit.lines])
    places = orders @ fit.line_tunes
    for line, action in zip(fit.lines, actions, strict=True):
        for tune, power in line.harmonics:
            mode = natural[np.abs(apart(natural, tune if fit.drives else line.tune)).argmin()]  # a drive mixes them
            yield orders[np.abs(apart(places, tune)).argmin()], tune, power * action / actions, mode


def _shifts(fit: Fit) -> Array:
    """About how far each line's tune moves. A harmonic of action J, at d below its mode's, adds J d to the energy."""
    near = np.sum([np.abs(order) * parts * apart(mode, tune) for order, tune, parts, mode in _harmonics(fit)], axis=0)
    return np.hypot(near, FAR_DISTANCE * max(line.far_power for line in fit.lines))


def natural_shift(fit: Fit, natural: float) -> float:
    """About how far the drives move a natural line from its tune.

    Each harmonic has a twin in which the natural line stands for its drive. Where that twin is near a tune, as when
    twice the natural tune and the drive's make a whole number, the two repel each other.
    """
    k, shift = np.abs(offsets := apart(natural, fit.line_tunes)).argmin(), 0.0
    for order, tune, parts, mode in _harmonics(fit):
        if strength := abs(order[k] * apart(mode, tune)) * parts[k] ** 0.5:
            distance = np.abs(apart(fit.form().tunes, tune + np.sign(order[k]) * offsets[k])).min()
            shift += strength**2 / max(distance, strength)
    return max(shift, detuning(fit))


def detuning(fit: Fit) -> float:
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
    elif (shift := detuning(fit)) > NOTABLE_DETUNING * distance:
        cause = f"is so strong that it moves the tunes by about {shift:.1g}"
        cause += ", or has sidebands that look so" * bool(np.linalg.norm(_shifts(fit)) < shift / 3)
    else:
        return
    warn(f"a drive {cause}. The errors of the coupling are raised to allow for that. Lower the drive, or move it")


def check_kick(fit: Fit) -> None:
    if (shift := float(np.linalg.norm(_shifts(fit)))) > NOTABLE_SHIFT * abs(detunings(fit.form().tunes)[0]):
        warn(
            f"the kick is so large that it moves the tunes by about {shift:.1g} or more, and the coupling with them. "
            "The errors are raised, but may still be too small. Lower the kick"
        )


def tune_errors(fit: Fit) -> Array:
    """How far free lines may be from the linear tunes, in the order of the fit's modes. Held tunes have their own."""
    nearest = np.abs(apart(fit.form().tunes[:, None], fit.line_tunes)).argmin(axis=1)
    return np.zeros(2) if fit.drives else _shifts(fit)[nearest]


def relative_errors(fit: Fit, c_minus: float, tunes: Array) -> Array:
    """(2, 2): of the global terms and of the local ones, for the difference and the sum."""
    split = abs(detunings(tunes)[0])
    if fit.drives:  # a shifted tune changes how a drive mixes the modes, which says the less of a stronger c_minus
        return np.outer([np.sqrt(max(1 - (c_minus / split) ** 2, 0.0)), 1], [1, 0]) * detuning(fit) / split
    power = max(sum(power for _, power in line.harmonics) for line in fit.lines)
    # f1001 goes with one over the split. The stronger c_minus is, the more it is the split itself.
    shifted = np.linalg.norm(_shifts(fit)) / split
    return np.array([[np.hypot(power, shifted * c_minus / split), power], [shifted, 0.0]])

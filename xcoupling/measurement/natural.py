"""The natural tunes under a drive: from the dipole's kink, from faint lines, from a tune meter and from the model."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from ..errors import CouplingError, warn
from ..linear.normal_form import normal_form_within
from ..linear.symplectic import Array
from .amplitude import detuning, natural_shift
from .fit import MATRIX, Fit, KnownTune
from .generators import exponential
from .neighbours import Faint
from .spectrum import apart

# The beats between a drive and a natural line that part them.
RESOLVED = 1.5
# A tune meter's error, and how far a faint natural line may be from where the kink says, beyond their errors.
GIVEN_ERROR, FAINT_REACH = 1e-4, 1e-4
# How far a machine's tunes may be from its model's, and the chance of each: as often as not, they were set to them.
DISTANCES, CHANCES = np.geomspace(2e-4, 1e-2, 7), np.array([7, 1, 1, 1, 1, 1, 2]) / 14
# It is worth a warning if they leave a tune less than this part of its variance.
LEANING = 0.5
# Of two rings with the same natural tunes, one is chosen if the other's χ² is this much larger.
ONE_RING = 14.0
# As a χ², what speaks against a faint line being no tune.
STRAY_LINE = 9.0


def _tunes(fit: Fit, bare: bool) -> tuple[Array, Array]:
    """With their covariance."""
    tunes, gradients = fit.tune_gradients(bare)
    return tunes, gradients @ fit.equations().chain.covariances.own[-1] @ gradients.T


def kinks_of(fit: Fit) -> tuple[Array, Array, Array]:
    """The natural tunes, how far each is from the nearest line, and the variance of that."""
    tunes, covariance = _tunes(fit, bare=False)
    return tunes, np.abs(apart(tunes[:, None], fit.line_tunes)).min(axis=1), covariance.diagonal()


def tune_misfit(fit: Fit, given: Array | None) -> float:
    """As a χ², how far the fit's tunes are from those `given`, or else from the strongest faint lines."""
    tunes, _, variances = kinks_of(fit)
    strongest = [max(line.others, key=lambda one: one.significance).tune for line in fit.lines if line.others]
    squares = apart(np.reshape(strongest if given is None else given, (-1, 1)), tunes) ** 2
    misfits = (squares / (variances + GIVEN_ERROR**2)).min(axis=1)
    return float(np.minimum(misfits, STRAY_LINE if given is None else np.inf).sum())


def known_tunes(fit: Fit, given: Array | None) -> Iterator[list[KnownTune]]:
    """What is known of the natural tunes besides the kink. The fit must take in each list before it gets the next."""
    seen = seen_tunes(fit, given)
    if len(seen) == 2 and _two_rings(fit, seen):
        warn(
            "the natural tunes are so near the difference resonance that they fit two rings, which the kink cannot "
            "tell apart. They are not used, and the errors are larger. Part the tunes, or kick the beam freely"
        )
        return
    yield seen
    if given is None:
        yield _model_tunes(fit)
    if (distance := kinks_of(fit)[1].min()) * min(line.turns for line in fit.lines) < RESOLVED:
        warn(
            f"a drive is {distance:.1g} from a natural tune, too near for these turns to tell it from a natural line. "
            "The errors may be too small. Move the drive, or record more turns"
        )


def _two_rings(fit: Fit, known: list[KnownTune]) -> bool:
    """The split of the tunes has a minimum, so one that is known can be met on either side of that."""
    (tunes, covariance), gradients = _tunes(fit, bare=True), fit.tune_gradients(bare=True)[1]
    ways = np.linalg.solve(covariance, gradients @ fit.equations().chain.covariances.own[-1])[:, :MATRIX]
    split, across = apart(known[0].tune, known[1].tune), np.array([1.0, -1.0])
    common = apart(known[1].tune + split / 2, tunes[1] + apart(*tunes) / 2)
    steps = np.linspace(-6, 6, 241) * np.sqrt(across @ covariance @ across)
    moves = common + np.outer(steps / 2, across)
    splits = np.abs(apart(*normal_form_within(fit.turn @ fit.matrices[-1] @ exponential(moves @ ways), 1e-12).tunes.T))
    error = max(np.hypot(known[0].error, known[1].error), steps[1] - steps[0])
    misfits = (moves * np.linalg.solve(covariance, moves.T).T).sum(axis=1) + ((splits - abs(split)) / error) ** 2
    least = int(splits.argmin())
    return 0 < least < len(steps) - 1 and abs(misfits[:least].min() - misfits[least:].min()) < ONE_RING


def seen_tunes(fit: Fit, given: Array | None) -> list[KnownTune]:
    """The natural tunes that are `given`, or else faint lines where the kink says that they should be."""
    tunes, covariance = _tunes(fit, bare=False)
    errors, lines = np.sqrt(covariance.diagonal()), [other for line in fit.lines for other in line.others]
    if given is not None:
        given = min((given, given[::-1]), key=lambda order: np.abs(apart(order, tunes)).max())
        if (np.abs(apart(given, tunes)) > 6 * np.hypot(errors, GIVEN_ERROR)).any():
            found = " and ".join(f"{tune:.4f} ± {error:.4f}" for tune, error in zip(tunes, errors, strict=True))
            raise CouplingError(f"natural_tunes do not fit the turns, which give {found}. Is the dipole at driven_at?")
        return [_sharpened(fit, tune, lines) for tune in given]
    known = []
    for k, error in enumerate(errors):
        own = [one for one in lines if np.abs(apart(one.tune, tunes)).argmin() == k]
        if near := [
            one for one in own if abs(apart(one.tune, tunes[k])) < 4 * np.hypot(error, one.error) + FAINT_REACH
        ]:
            known.append(_natural_line(fit, near))
    return known


def _sharpened(fit: Fit, given: float, lines: list[Faint]) -> KnownTune:
    """A tune meter's tune, averaged with a natural line that agrees with it and is the more precise."""
    error = np.hypot(GIVEN_ERROR, detuning(fit))
    near = [one for one in lines if abs(apart(one.tune, given)) < 4 * np.hypot(GIVEN_ERROR, one.error)]
    if not near or (line := _natural_line(fit, near)).error > GIVEN_ERROR:
        return KnownTune(given, error, None)
    return KnownTune(given + float(apart(line.tune, given)) / (1 + (line.error / GIVEN_ERROR) ** 2), line.error, None)


def _natural_line(fit: Fit, sightings: list[Faint]) -> KnownTune:
    """From its sightings in each mode and each kick. What they scatter beyond their noise counts as an error."""
    best, weights = max(sightings, key=lambda one: one.significance), [one.significance**2 for one in sightings]
    offsets = apart(np.array([one.tune for one in sightings]), best.tune)
    mean = np.average(offsets, weights=weights)
    noise = best.error**2 * max(weights) / sum(weights) * (len(sightings) - 1)
    scatter = max(np.average((offsets - mean) ** 2, weights=weights) - noise, 0.0)
    return KnownTune(best.tune + mean, np.sqrt(best.error**2 + scatter + natural_shift(fit, best.tune) ** 2), None)


def _model_tunes(fit: Fit) -> list[KnownTune]:
    """Tunes that agree with the model's are evidence that they were set to them. This gives that its due weight."""
    tunes, covariance = _tunes(fit, bare=True)
    offsets, before = apart(tunes, fit.model.tunes), covariance.diagonal()
    totals = before + DISTANCES[:, None] ** 2
    chances = softmax(np.log(CHANCES) - (offsets**2 / totals + np.log(totals)).sum(axis=1) / 2)
    kept = DISTANCES[:, None] ** 2 / totals  # the part of its offset that a tune keeps
    mean, scatter = chances @ kept, chances @ (kept - chances @ kept) ** 2
    errors, doubts = np.sqrt(before * mean / (1 - mean)), np.abs(offsets) * np.sqrt(scatter)
    if names := [
        f"{name} may be off by {np.hypot(offsets[k], before[k] ** 0.5):.1g}"
        for k, name in enumerate(("qx", "qy"))
        if mean[k] < LEANING
    ]:
        warn(
            "the turns do not show both natural tunes well, so the result and its errors lean on the model's. If the "
            f"machine was not set to those, {' and '.join(names)}, and the coupling with it: give natural_tunes"
        )
    return [KnownTune(fit.model.tunes[k], errors[k], k, doubts[k]) for k in (0, 1) if mean[k] < 0.9]

"""Telling driven motion from free, and whether a dipole is where it is said to be.

A driven line is a free one in a ring with a lens that acts in one plane only, at the dipole (Miyamoto et al.,
Phys. Rev. ST Accel. Beams 11, 084002). The lines show it as a kink.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..errors import CouplingError, warn
from ..linear.symplectic import Array
from .amplitude import check_amplitude
from .equations import Equations
from .fit import Fit
from .natural import kinks_of, seen_tunes
from .priors import Kind
from .spectrum import CROSSED, apart

# A lens in one plane is taken for an AC dipole from this significance and this tune shift.
DRIVE_SIGMAS, DRIVE_SHIFT = 6.0, 1e-3
# Dipoles drive at least this far from the tunes. Then these logarithms of their odds give a refusal, and a warning.
DRIVE_DISTANCE, DRIVEN, MAYBE_DRIVEN = 4e-3, 3.0, -5.0
# A declared dipole shows from this significance.
KINK_SIGMAS = 3.0
# Nodes within which a kink beside a dipole says that the dipole is not quite where it is said to be.
BESIDE = 8
# How far a machine's tunes usually are from its model's.
USUAL_DISTANCE = 2.5e-3
ADVICE = "Give the AC dipole's name or its s as driven_at, or driven_at=False if the motion is free"


def has_kinks(fit: Fit) -> bool:
    """Whether the fit needs its dipoles at all."""
    try:
        return bool(kinks_of(fit)[1].max() > DRIVE_SHIFT)
    except np.linalg.LinAlgError:
        return False


def check_drive(fit: Fit, equations: Equations, steady: bool, given: Array | None) -> Array:
    """A declared dipole must show its kink, and `steady` lines must show none that is not declared.

    Returns how far the lines may be from the natural tunes unbeknown to the fit.
    """
    priors, (forces, spreads) = fit.priors, equations.forces()
    pulls, information = priors.scores(forces, spreads)
    sigmas, shifts = priors.significance(pulls, information), pulls / information / (4 * np.pi)
    lenses = np.array([np.flatnonzero(priors.kinds == kind) for kind in (Kind.LENS_X, Kind.LENS_Y)])
    clear = sigmas[lenses] * (np.abs(shifts[lenses]) > DRIVE_SHIFT)
    if fit.drives is not None:
        _check_declared(fit, clear, shifts[lenses], lenses, given)
    if not steady:
        return np.zeros(2)

    # At each place, how much likelier the lines are with the two kinks that would part them from the model's tunes.
    offsets, pairs = apart(fit.line_tunes[[0, -1]], fit.model.tunes), 4 * np.pi * priors.generators[lenses.T]
    nodes = priors.nodes[lenses[0]]
    curvature = pairs @ spreads[nodes] @ pairs.mT + np.eye(2) / USUAL_DISTANCE**2
    slope = (pairs @ forces[nodes, :, None])[..., 0] + offsets / USUAL_DISTANCE**2
    evidence = (slope * np.linalg.solve(curvature, slope[..., None])[..., 0]).sum(axis=1)
    evidence -= offsets @ offsets / USUAL_DISTANCE**2 + np.linalg.slogdet(curvature * USUAL_DISTANCE**2)[1]
    odds, far = logsumexp(evidence / 2) - np.log(len(nodes)), np.abs(offsets).min() > DRIVE_DISTANCE

    fitting = np.abs(shifts[lenses] - offsets[:, None]) < 3 * np.hypot((shifts / sigmas)[lenses], USUAL_DISTANCE)
    where = _places(priors.s[lenses], clear * (clear > DRIVE_SIGMAS) * (1e-3 + fitting))
    if far and odds > DRIVEN and not (priors.own[lenses] > 0).any():
        where = f"near s = {priors.s[lenses[0, evidence.argmax()]]:.6g} m"
    kinks = (shifts[lenses] * (clear > DRIVE_SIGMAS))[(0, 1), clear.argmax(axis=1)]
    if where and (far or np.abs(kinks).min() > DRIVE_DISTANCE):
        raise CouplingError(
            f"the motion looks driven, and is taken for free: the lines are steady and have a kink {where}. {ADVICE}"
        )
    if not (far and odds > MAYBE_DRIVEN or np.abs(kinks).max() > 2 * DRIVE_DISTANCE):
        return np.zeros(2)
    sign = f"{offsets[0]:+.4f} and {offsets[1]:+.4f} from the model's tunes" if far else f"have a kink {where}"
    warn(
        f"the motion may be driven, and is taken for free: the lines are steady, and {sign}. The errors are raised "
        f"to allow for that. {ADVICE}"
    )
    return offsets if far else np.where(kinks == 0, offsets, kinks)


def _places(s: Array, merits: Array) -> str:
    found = [(plane, s[k, merits[k].argmax()]) for k, plane in enumerate("xy") if merits[k].any()]
    return " and ".join(f"in {plane} near s = {place:.6g} m" for plane, place in found)


def _check_declared(fit: Fit, sigmas: Array, shifts: Array, lenses: Array, given: Array | None) -> None:
    assert fit.drives is not None
    priors, (tunes, distances, variances) = fit.priors, kinks_of(fit)
    nodes = {drive.plane: node for drive, node in zip(fit.drives, fit.drive_nodes, strict=True)}
    away = np.abs(
        apart(priors.nodes[lenses] / priors.count, np.array([[nodes.get(k, 0)] for k in (0, 1)]) / priors.count)
    )
    merits = sigmas * (sigmas > DRIVE_SIGMAS - 1) * (np.abs(shifts) > distances.min() / 3)
    if (beside := merits * (away * priors.count <= min(BESIDE, priors.count / 8))).any():
        raise CouplingError(
            f"the lines do not fit a dipole at driven_at: they have a further kink "
            f"{_places(priors.s[lenses], beside)}. It may stand elsewhere, or kick in both planes. {CROSSED}"
        )
    faint = distances**2 < KINK_SIGMAS**2 * variances
    for known in seen_tunes(fit, given) if faint.any() else ():  # then the kink need only not speak against that tune
        k = np.abs(misses := apart(known.tune, tunes)).argmin()
        parted = np.abs(apart(known.tune, fit.line_tunes)).min() > max(3 * known.error, DRIVE_SHIFT)
        faint[k] &= not (parted and misses[k] ** 2 - distances[k] ** 2 < 4 * variances[k])
    if faint.any():
        raise CouplingError(
            "a line has no kink at driven_at, so the motion is free, or is driven elsewhere, too near a tune, "
            "too strongly, for too few turns or without a ramp"
            + f": there is one {_places(priors.s[lenses], merits)}"
            * bool(merits.any())
        )
    check_amplitude(fit, distances.min())

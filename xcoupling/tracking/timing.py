"""Finding the timed elements: those whose kick depends on zeta, and those that change the energy.

No list of classes is kept. Two probes that differ only in zeta go down the line, and an element that parts them or
changes their momentum is timed. The others of its type are then taken to be, which is harmless and saves looking.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import warn
from ..linear.symplectic import Array
from .probes import DELTA, ZETA, Probes, S
from .stretch import ProbeLost, Stretch

# In m. A probe so far ahead is outside any bunch, and at another phase of any wave.
FAR_AHEAD = 1234.56789
# In m. A probe that slips further may miss a short bunch too, and so look like the one far ahead.
LARGEST_SLIP = 1e-4
# A little off the orbit in every coordinate but zeta, so that no field vanishes by symmetry.
OFFSET = np.array([1.1e-8, -0.7e-9, 0.9e-8, 1.3e-9, 0.0, 1e-7])
# In m: a step in zeta that is short beside any wave.
ZETA_STEP = 1e-4
# Windows into which a line is cut, so that starting afresh within one costs little.
WINDOWS = 32


def energy_noise(stretch: Stretch) -> float:
    """The rounding of δ in an element that converts it to an energy and back."""
    return 1e-14 * (1 + abs(stretch.delta)) / stretch.species.beta0**2


def find_timed(stretch: Stretch, orbit: Array | None = None) -> bool:
    """Look along the `orbit` (4, rows), or along the axis, and tell the tracker. Returns whether anything was new."""
    tracker, known = stretch.tracker, len(stretch.tracker.timed)
    window, index = max(256, stretch.count // WINDOWS), 0
    timed = np.array([*stretch.timed(), stretch.count])
    while index < stretch.count:
        end = min(index + window, int(timed[np.searchsorted(timed, index)]))
        if end > index:
            start = OFFSET if orbit is None else OFFSET + np.append(orbit[:, index], [0, 0])
            passed, found = _look_ahead(stretch.part(index, end), start)
            index += passed
            if not found:
                continue
            row = (stretch.first + index) % tracker.size
            for other in np.flatnonzero(tracker.element_types == tracker.element_types[row]).tolist():
                tracker.timed[other] = np.zeros(4) if stretch.rf else _leak(replace(stretch, first=other, count=1))
            timed = np.array([*stretch.timed(), stretch.count])
        index += 1
    return len(tracker.timed) > known


def _look_ahead(part: Stretch, start: Array) -> tuple[int, bool]:
    """How many elements are certainly not timed, and whether the next one is."""
    twins = np.array([start, start]).T
    twins[ZETA, 1] = FAR_AHEAD
    try:
        near, far = part.record(twins).data[..., 1:]
    except ProbeLost as error:
        if before := part.index(error.loss.row):
            return _look_ahead(part.part(0, before), start)
        return (0, True) if part.part(0, 1).lets_through(start) else (1, False)
    parted = np.abs(far[:4] - near[:4]).max(axis=0) > 1e-13 * np.abs(near[:4]).max(axis=0)
    parted |= np.abs([near[DELTA] - start[DELTA], far[DELTA] - start[DELTA]]).max(axis=0) > energy_noise(part)
    stops = np.flatnonzero(parted | (np.abs(near[ZETA]) > LARGEST_SLIP))
    if not stops.size:
        return part.count, False
    return (int(stops[0]), True) if parted[stops[0]] else (int(stops[0]) + 1, False)


def _leak(element: Stretch) -> Array:
    """What a change of δ inside a timed element adds to (x, px, y, py), as the dispersion of a map with RF does.

    A voltage acts through the charge, which normalised magnets ignore. If all that the charge does to the orbit is in
    proportion to the energy it gives, the orbit has only followed that energy. A beam-beam kick fails this test.
    """
    states = np.zeros((6, 6))
    states[:5, 1:] = np.diag([1e-6, 1e-6, 1e-6, 1e-6, ZETA_STEP])
    charged, neutral = (_bare_exit(element, states, charge) for charge in (1.0, 1e-30))
    if charged is None or neutral is None or not np.abs(charged[DELTA]).max() > energy_noise(element):
        return np.zeros(4)
    moved, gained = charged[:4] - neutral[:4], charged[DELTA] - neutral[DELTA]
    unexplained = moved - np.outer(moved @ gained, gained) / (gained @ gained or 1.0)
    if np.abs(unexplained).max() > 1e-9 * np.abs(moved).max() + 1e-14 * np.abs(charged[:4]).max():
        return np.zeros(4)
    slope, neutral_slope = (end[:, -1] - end[:, 0] for end in (charged, neutral))
    has_rf = abs(slope[DELTA]) > energy_noise(element)
    leak = slope[:4] / slope[DELTA] if has_rf else np.zeros(4)
    built_in = abs(neutral_slope[DELTA]) > energy_noise(element) and leak.any()
    if built_in or (not has_rf and abs(charged[DELTA, 0]) > energy_noise(element)):
        warn(
            f"{element.tracker.describe(element.first)} changes the energy in a way that cannot be switched off. "
            "The change is taken back at its exit, which may leave a trace in the orbit and the dispersion"
        )
    return leak


def _bare_exit(element: Stretch, states: Array, charge: float) -> Array | None:
    """The states after one element as xtrack tracks it, or None if it loses a probe or changes the reference."""
    probes = Probes(replace(element.species, q0=charge * element.species.q0), states)
    element.tracker.push(probes, element.first, 1, None, apertures=False, rf=False)
    return None if probes.first_loss() or probes["p0c"][0] != element.species.p0c else probes["recorded"][:S]

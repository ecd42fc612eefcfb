"""The closed orbit by multiple shooting, for rings that no particle gets round.

In a violently unstable ring even rounding errors leave the linear range within a turn. Short sections are still tame,
so each is linearised on its own, and their ends are joined by Newton's method.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..errors import ClosedOrbitError
from ..linear.symplectic import Array
from .orbit import TYPICAL_SCALES, amplitude, linearise
from .stretch import Stretch

# About one cell each in the largest rings, and a linear system that is solved in some tens of milliseconds.
SECTIONS = 128
# In √m: how well the sections must join, and how far one step may move the orbit.
JOINT_TOLERANCE, LONGEST_STEP = 1e-11, 1e-2
MAX_ITERATIONS = 15


def closed_sections(ring: Stretch) -> list[tuple[Stretch, Array]] | None:
    """The ring's sections, each with the closed orbit at its entry, or None if there is no such orbit."""
    cuts = np.unique(np.linspace(0, ring.count, SECTIONS + 1).astype(int))
    sections = [ring.part(begin, end) for begin, end in pairwise(cuts.tolist())]
    size = len(sections)
    entries, this = np.zeros((size, 4)), np.arange(size)
    for _ in range(MAX_ITERATIONS):
        try:
            linear = [linearise(part, z, TYPICAL_SCALES, True) for part, z in zip(sections, entries, strict=True)]
        except ClosedOrbitError:
            return None
        gaps = np.array([miss for miss, _ in linear]) + entries - np.roll(entries, -1, axis=0)
        if amplitude(gaps, TYPICAL_SCALES) < JOINT_TOLERANCE / size:
            return list(zip(sections, entries, strict=True))
        system = np.zeros((size, 4, size, 4))
        system[this, :, this] = [matrix for _, matrix in linear]
        system[this, :, (this + 1) % size] -= np.eye(4)
        try:
            step = np.linalg.solve(system.reshape(4 * size, -1), -gaps.ravel()).reshape(size, 4)
        except np.linalg.LinAlgError:
            return None
        entries = entries + step / max(1.0, amplitude(step, TYPICAL_SCALES) / LONGEST_STEP)
    return None

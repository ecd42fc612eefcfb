"""Seeded random rings of every kind of part, whose exact matrices are known."""

import functools
from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from support.matrices import J
from support.ring_parts import Part, drift, quad, ring_matrix, rotation, segment, solenoid, thin

FAMILIES = ("misaligned", "solenoids", "rotations", "maps", "strong")


def momenta(family):
    """The offsets at which the matrices are exact. A gradient bend is linear only on its axis, so on momentum."""
    return (0.0,) if family == "strong" else (0.0, 0.02, -0.01)


def _extras(rng, family):
    uniform = rng.uniform
    match family:
        case "misaligned":
            bend = Part("bend", uniform(0.5, 2), h=uniform(-0.15, 0.15))
            return [bend, thin(k1sl=uniform(-0.05, 0.05)), Part("cavity")]
        case "solenoids":
            return [solenoid(uniform(0.2, 2), uniform(-0.6, 0.6)), Part("cavity"), drift(-0.4)]
        case "rotations":
            angle = uniform(-8, 8)
            return [rotation(angle), drift(uniform(-0.3, 0.8)), rotation(rng.choice([-angle, uniform(-8, 8)]))]
        case "maps":
            hessian = rng.normal(scale=0.04, size=(4, 4))
            taylor = Part("taylor", values=tuple(expm(J @ (hessian + hessian.T)).ravel()))
            return [taylor, segment(*uniform(0, 3, 2), *rng.uniform([3, -1, 3, -1], [12, 1, 12, 1]))]
        case "strong":
            bend = Part("bend", uniform(5, 40), -uniform(0.02, 0.06), h=0.3)
            return [rng.choice([bend, solenoid(uniform(3, 25), uniform(-1, 1))]), drift(-uniform(0, 3))]


def random_ring(rng, family):
    """Three to six cells, thick or thin, with the family's extras in between. It need not be stable."""
    parts, gap = [], drift(rng.uniform(1.5, 3))
    for sign in [1, -1] * rng.integers(3, 7):
        k1l, roll = sign * rng.uniform(0.3, 0.42), rng.normal(scale=0.03)
        magnet = quad(0.5, 2 * k1l, roll) if rng.random() < 0.7 else thin(k1l, roll=roll)
        if family == "misaligned":
            magnet = replace(magnet, shift=tuple(rng.normal(scale=5e-4, size=2)))
        parts += [magnet, gap, *(_extras(rng, family) if rng.random() < 0.2 else [])]
    return parts + _extras(rng, family)


@functools.cache
def stable_ring(family, seed):
    """The first random ring whose four eigenvalues lie on the unit circle, well apart, at each of its momenta."""

    def clear_of_resonances(matrix):
        values = np.linalg.eigvals(matrix)
        return abs(values).max() < 1 + 1e-9 and (abs(values - values[:, None]) + np.eye(4)).min() > 0.03

    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    while True:
        parts = random_ring(rng, family)
        if all(clear_of_resonances(ring_matrix(parts, delta)) for delta in momenta(family)):
            return parts

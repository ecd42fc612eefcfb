"""Rings for the tests of the studies, and what xtrack alone says about them."""

from contextlib import contextmanager

import numpy as np
import xtrack as xt
from scipy.optimize import minimize_scalar

import xcoupling as xcp

SKEWS = ["ksq1", "ksq2", "ksq3", "ksq4"]
LEP_KNOBS = [f"on_coupl_sol.{point}" for point in (2, 4, 6, 8)]


def fodo(**knobs):
    return xcp.load("fodo", knobs=knobs)


def coupled_fodo():
    return fodo(ksq1=0.01, ksq2=-0.006, ksq4=0.008)


def add(line, name, kind, at, **attributes):
    """Put a new element into a drift of the line."""
    line.env.new(name, kind, **attributes)
    line.insert(name, at=at)
    return line


def named(line, kind):
    """The names of the line's elements of one type."""
    return [name for name in dict.fromkeys(line.element_names) if type(line.get(name)) is kind]


def roll_quadrupoles(line, size, seed):
    rng = np.random.default_rng(seed)
    for name in named(line, xt.Quadrupole):
        line.get(name).rot_s_rad += rng.normal(scale=size)
    return line


@contextmanager
def borrowed(line, **knobs):
    """A shared machine with `knobs` set. Afterwards its variables and its quadrupoles' rolls are as they were."""
    rolls = {name: line.get(name).rot_s_rad for name in named(line, xt.Quadrupole)}
    before, expressions = definitions(line), {name: line.vars[name]._expr for name in line.vars.keys()}  # noqa: SIM118
    try:
        line.vars.update(knobs)
        yield line
    finally:
        for name, now in definitions(line).items():
            if now != before[name]:
                line[name] = before[name][0] if expressions[name] is None else expressions[name]
        for name, roll in rolls.items():
            line.get(name).rot_s_rad = roll


def definitions(line):
    """Each variable's value, and its expression as text."""
    table = line.vars.get_table()
    return dict(zip(table.name, zip(table.value, table.expr, strict=True), strict=True))


def tune_gap(line, quadrupoles, step=1e-5):
    """The closest approach of xtrack's tunes, found by moving two quadrupole knobs onto the difference resonance."""
    home = np.array([line[name] for name in quadrupoles])

    def tunes(values):
        line.vars.update(dict(zip(quadrupoles, values, strict=True)))
        matrix = line.twiss4d(chrom=False).R_matrix[:4, :4]
        return np.sort(np.angle(np.linalg.eigvals(matrix)))[2:] / (2 * np.pi)

    with borrowed(line):
        here = tunes(home)
        slopes = np.transpose([(tunes(home + step * unit) - here) / step for unit in np.eye(2)])
        way = np.linalg.solve(slopes, here.mean() - here)
        found = minimize_scalar(lambda t: np.ptp(tunes(home + t * way)) ** 2, bracket=(0.9, 1.1), tol=1e-5)
    return np.sqrt(found.fun)

"""Which magnets couple the ring more than the others do, and which of them the data cannot tell apart."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
from scipy.special import logsumexp, voigt_profile

from .fit import BLOCK
from .magnets import UNLIKELY
from .solving import Solution

# In rad: the half width of the Cauchy distribution from which a magnet that stands out is thought to have its roll.
OUTSTANDING_ROLL = 2e-3
# The groups that are listed, and the least probability of a magnet, relative to the likeliest in its group.
GROUPS, LEAST_RATIO = 8, 0.01
# A magnet can stand in for another if their effects on the data are correlated this much.
ALIKE = 0.5


def culprits(solution: Solution) -> pd.DataFrame:
    """Groups of magnets, the likeliest first. Each is judged once those before it have taken their part of the data."""
    fit, priors, magnets = solution.fit, solution.fit.priors, solution.fit.model.magnets
    # The magnets are judged against the usual errors alone.
    plain, count = copy.copy(fit), len(magnets.rows)
    plain.priors, plain.drift_widths = priors.without_sources(), fit.drift_widths * [1, 1, 1e-5, 1e-5]
    equations, ordinary = plain.equations(), plain.priors.variances[:count]
    pulls, information = (values[:count] for values in priors.scores(*equations.forces()))
    reasoned = magnets.per_roll > 0
    widths = OUTSTANDING_ROLL * np.where(reasoned, magnets.per_roll, np.median(magnets.per_roll[magnets.k1l != 0]))
    widths[magnets.correctors] = widths[magnets.correctors].clip(np.median(widths[magnets.k1l != 0]))
    widths[magnets.rotates] = OUTSTANDING_ROLL
    odds = np.minimum(1.0, UNLIKELY + reasoned * widths / np.median(widths[magnets.k1l != 0]))
    odds[magnets.correctors] = 1.0  # as likely to be set wrong as a quadrupole is to be rolled
    first, taken, parts = information.copy(), list[np.ndarray](), []
    quadrupoles = (magnets.k1l != 0) & ["bend" not in kind.lower() for kind in magnets.kinds]
    free = np.ones(count, bool)
    for group in range(1, min(GROUPS, count) + 1):
        errors, strengths = information**-0.5, pulls / information
        sigmas = np.abs(strengths) / errors
        evidence = sigmas**2 / 2 + np.log(
            voigt_profile(strengths, errors, widths) * np.sqrt(2 * np.pi) * errors + 1e-300
        )
        evidence = np.where(free, evidence + np.log(odds / odds.sum()), -np.inf)
        best = int(evidence.argmax())
        if not free[best]:
            break

        node, generator = priors.nodes[best], priors.generators[best]
        whitened = equations.roots[node] @ generator
        pull = np.zeros((len(fit.s) + 1, BLOCK))
        pull[node + 1] = whitened @ equations.prior[1][node]
        pull[node] -= pull[node + 1]
        forces = -equations.forces_by(*equations.chain.solve(pull[1:], whitened @ equations.prior[2][node]))
        forces[node] += whitened @ equations.roots[node]
        shared = np.einsum("ni,ni->n", priors.generators[:count], forces[priors.nodes[:count]])
        shared -= sum(vector * vector[best] for vector in taken)
        alike = np.abs(shared) > ALIKE * np.sqrt(information * information[best])
        alike[best] = True
        (rows,) = np.nonzero(alike & (evidence >= evidence[best] + np.log(LEAST_RATIO)))
        rows = rows[np.argsort(-evidence[rows])]
        rolls = np.divide(1, -2 * magnets.k1l, out=np.where(magnets.rotates, 1.0, np.nan), where=quadrupoles)
        skews = np.where(magnets.rotates, np.nan, 1.0)
        columns = {"name": magnets.names, "s": magnets.s, "element_type": magnets.kinds, "group": np.full(count, group)}
        columns["probability"] = np.exp(np.minimum(evidence - logsumexp([0.0, *evidence[alike]]), 0.0))
        own_errors = np.sqrt(np.maximum(errors**2 - ordinary, 0.0))
        columns |= {"significance": sigmas, "k1sl": strengths * skews, "k1sl_error": own_errors * skews}
        columns["roll"] = strengths * rolls if magnets.complete else np.full(count, np.nan)
        parts.append(pd.DataFrame({name: values[rows] for name, values in columns.items()}))

        free[rows] = False
        taken.append(vector := shared / np.sqrt(information[best]))
        pulls, information = pulls - shared * strengths[best], np.maximum(information - vector**2, 1e-6 * first)
    return pd.concat(parts, ignore_index=True)

"""The magnets of a model that may couple or focus wrongly, and by how much that would be plausible."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xtrack as xt
from numpy.typing import NDArray

from ..linear.symplectic import Array
from ..tracking.knobs import Knob, field_of
from ..tracking.memory import Indices
from ..tracking.selection import holder
from .generators import of_product

# In m: a sextupole this far off the orbit is as plausible as a quadrupole that is rolled by 1 rad.
OFFSET_PER_ROLL = 0.25
# A magnet that has no reason to couple is this much less likely to be the one that does.
UNLIKELY = 0.05
# k1l times β below which a magnet does not focus.
NO_FOCUSING = 1e-4
_MAGNETS = "quadrupole|sextupole|octupole|multipole|skew|bend|magnet|solenoid"


class Magnets(NamedTuple):
    """Each acts as a thin lens at its centre. In a model that is not `complete`, the BPMs stand in for them."""

    names: NDArray[np.object_]
    kinds: NDArray[np.object_]
    rows: Indices  # the last row before each
    s: Array
    skews: Array  # (magnets, 10): the change by a k1sl of 1, or for a solenoid by a rotation of 1
    gradients: Array  # the same by a k1l of 1
    k1l: Array
    per_roll: Array  # the k1sl that is as plausible as a quadrupole's roll of 1, or 0
    rotates: NDArray[np.bool_]
    correctors: NDArray[np.bool_]
    complete: bool


def magnets_in(
    names: Array, s: Array, axes: Array, columns: pd.DataFrame, at_exit: bool, line: xt.Line | None
) -> Magnets:
    kinds = columns["kind"].str.lower()
    strengths = columns.reindex(columns=["k1l", "k2l"]).fillna(0.0)
    found = (kinds.str.contains(_MAGNETS) & ~kinds.str.contains("drift|entry|exit")) | strengths.any(axis=1)
    (own,) = np.nonzero(found.to_numpy())
    rows, following = own - at_exit, np.ones(len(own), bool)
    if "at_element" in columns:  # a selection of rows does not show where a magnet ends
        following = np.abs(columns["at_element"].to_numpy()[own + 1] - columns["at_element"].to_numpy()[own]) == 1
    lengths = columns["l"].to_numpy(float)[own] if "l" in columns else (s[rows + 1] - s[rows]) * following
    centres = axes[own, ::2] + (0.5 - at_exit) * lengths[:, None, None] * axes[own, 1::2]
    sizes = (centres**2).sum(axis=-1)
    kicks = ((axes[rows + 1, 1::2] - axes[rows, 1::2]) * centres).sum(axis=-1) / sizes
    k1l = strengths["k1l"].to_numpy()[own] if "k1l" in columns else (kicks[:, 1] - kicks[:, 0]) / 2 * following
    k1l = k1l * (np.abs(k1l) * sizes.max(axis=1) > NO_FOCUSING)
    if not k1l.any():
        return _at_rows(names, s, axes, columns)
    k2l = strengths["k2l"].to_numpy()[own]
    if "k2l" not in columns:
        k2l = _sextupoles(line, names[own], kinds.to_numpy()[own], lengths, np.median(np.abs(k1l[k1l != 0])))
    x, y = centres.swapaxes(0, 1)
    rotates = kinds.iloc[own].str.contains("solenoid").to_numpy()
    turning = of_product(y, axes[own, 1]) - of_product(x, axes[own, 3])
    skews, gradients = np.where(rotates[:, None], turning, -of_product(x, y)), (of_product(x, x) - of_product(y, y)) / 2

    # The slices of a magnet are one, at the middle slice.
    stems = pd.Series(names[own]).str.replace(r"\.\..*", "", regex=True).to_numpy(object)
    starts = np.flatnonzero(np.append(True, stems[1:] != stems[:-1]))
    counts = np.diff(starts, append=len(own))
    middle, (k1l, k2l) = starts + counts // 2, np.add.reduceat([k1l, k2l], starts, axis=1)
    return Magnets(
        stems[starts],
        columns["kind"].to_numpy(object)[own[middle]],
        rows[middle],
        s[own[starts]] - at_exit * lengths[starts],
        np.add.reduceat(skews, starts) / counts[:, None],
        np.add.reduceat(gradients, starts) / counts[:, None],
        k1l,
        np.hypot(2 * k1l, OFFSET_PER_ROLL * k2l) * ~rotates[middle],
        rotates[middle],
        _correctors(line, names[own[middle]], kinds.to_numpy()[own[middle]], k1l),
        True,
    )


def _sextupoles(line: xt.Line | None, names: Array, kinds: Array, lengths: Array, k1l: float) -> Array:
    """Their k2l. Without the line, each is guessed to be as strong for its purpose as the quadrupoles."""
    found = np.zeros(len(names))
    for k, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        if line is None or name.partition("::")[0] not in line.env.elements:
            found[k] = 2 * k1l * ("sextupole" in kind)
        elif "sextupole" in kind:
            magnet = line.get(holder(line, name))
            found[k] = magnet.k2 * (
                lengths[k] or magnet.length * getattr(line.get(name.partition("::")[0]), "weight", 1)
            )
        elif "multipole" in kind and (magnet := line.get(holder(line, name))).order > 1:
            found[k] = magnet.knl[2]
    return found


def _correctors(line: xt.Line | None, names: Array, kinds: Array, k1l: Array) -> NDArray[np.bool_]:
    """The skew quadrupoles: by their type, or by a knob on their skew strength."""
    found = np.array(["skew" in kind for kind in kinds])
    for k in np.flatnonzero(~found & (k1l == 0) & [bool(re.search("quadrupole|multipole", kind)) for kind in kinds]):
        if line is not None and (name := names[k].partition("::")[0]) in line.env.elements:
            found[k] = bool(field_of(line, name := holder(line, name))) and not isinstance(
                Knob(line, name, True).definition, float
            )
    return found


def _at_rows(names: Array, s: Array, axes: Array, columns: pd.DataFrame) -> Magnets:
    """Lenses of like effect at the rows themselves."""
    own = np.arange(1, len(names) - 1)
    x, y = axes[own, 0], axes[own, 2]
    k1l = np.full(len(own), 2 / np.median((x**2 + y**2).sum(axis=-1) / 2))
    skews, gradients = -of_product(x, y), (of_product(x, x) - of_product(y, y)) / 2
    kinds, neither = columns["kind"].to_numpy(object)[own], np.zeros(len(own), bool)
    return Magnets(names[own], kinds, own, s[own], skews, gradients, k1l, 2 * k1l, neither, neither, False)

"""The stop bands that a scan has crossed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import CouplingError, unknown_name
from ..linear.symplectic import Array


def scanned_knobs(scan: pd.DataFrame) -> list[str]:
    """The knobs of a scan's table, those that move first."""
    if not isinstance(scan, pd.DataFrame) or not {"qx", "qy"} <= set(scan.columns[1:]):
        raise CouplingError("this needs the table that xcoupling.scan returns")
    return sorted(scan.columns[: list(scan.columns).index("qx")], key=lambda name: scan[name].nunique() < 2)


def along_knob(scan: pd.DataFrame, knob: str | None) -> tuple[str, pd.DataFrame]:
    """The knob, by default the first that moves, and the scan in its order."""
    knobs = scanned_knobs(scan)
    if (knob := knob or knobs[0]) not in knobs:
        raise unknown_name("scanned knob", knob, knobs)
    if scan[knob].duplicated().any():
        raise CouplingError(f"the scan repeats values of {knob!r}: select one line of the grid first")
    return knob, scan.sort_values(knob)


def stop_bands(scan: pd.DataFrame, knob: str | None = None) -> pd.DataFrame:
    """Each run of settings of a `scan` that are not stable, along one knob: by default the first that moves.

    Returns
    -------
    `kind`; `first` and `last`, the knob's unstable values, so that the true edges lie less than a step further out;
    `settings`, their number; and the largest `growth_rate`. A band narrower than a step can be missed.
    """
    knob, scan = along_knob(scan, knob)
    if not {"kind", "growth_rate"} <= set(scan.columns):
        raise CouplingError("stop_bands needs the columns kind and growth_rate of the scan")
    kinds = scan["kind"].to_numpy()
    runs = np.cumsum(np.append(False, kinds[1:] != kinds[:-1]))[: len(kinds)]
    bands = scan.groupby(runs).agg(
        kind=("kind", "first"),
        first=(knob, "min"),
        last=(knob, "max"),
        settings=(knob, "size"),
        growth_rate=("growth_rate", "max"),
    )
    return bands[bands["kind"] != "stable"].reset_index(drop=True)


def closest_setting(gaps: Array) -> tuple[int, bool]:
    """Where the tunes' `gaps` along a knob are least, and whether that is a dip with stable settings on both sides.

    A dip comes first, since the gap also closes towards some stop bands.
    """
    (dips,) = np.nonzero((gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    return int(dips[gaps[dips + 1].argmin()] + 1 if dips.size else np.nanargmin(gaps)), bool(dips.size)

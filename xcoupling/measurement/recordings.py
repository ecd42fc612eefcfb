"""Whatever holds turns, as one array for each kick or bunch."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xtrack as xt

from ..errors import CouplingError, warn
from ..files.turns import read_turns
from ..linear.symplectic import Array


class Recording(NamedTuple):
    label: str
    names: list[str]  # for each channel
    planes: Array  # 0 for x and 1 for y
    positions: Array  # (channels, turns), in any one unit


def recordings(turns: Any, label: str = "") -> Iterator[Recording]:
    """One after another, so that only one file is in memory."""
    if isinstance(turns, str | os.PathLike):
        yield from recordings(read_turns(turns), Path(turns).name)
    elif hasattr(turns, "matrices") and hasattr(turns, "bunch_ids"):
        for bunch, data in zip(turns.bunch_ids, turns.matrices, strict=False):
            yield _of_frames(_within(label, f"bunch {bunch}" * (len(turns.matrices) > 1)), data.X, data.Y)
    elif isinstance(turns, xt.Line):
        record = getattr(turns.tracker, "record_multi_element_last_track", None)
        monitors = {name: turns.get(name) for name in turns.element_names if isinstance(turns.get(name), _MONITORS)}
        if record is None and not monitors:
            raise CouplingError("the line holds no turns: track it with multi_element_monitor_at=[the BPMs]")
        yield from recordings(monitors if record is None else record, label)
    elif isinstance(turns, xt.MultiElementMonitor):
        planes = (
            pd.DataFrame(_centroid(np.moveaxis(turns.get(plane), 1, 0)).T, list(turns.obs_names)) for plane in "xy"
        )
        yield _of_frames(label, *planes)
    elif isinstance(turns, Mapping) and turns and all(isinstance(one, _MONITORS) for one in turns.values()):
        planes = (pd.DataFrame({name: pd.Series(_read(one, plane)) for name, one in turns.items()}).T for plane in "xy")
        yield _of_frames(label, *planes)
    elif isinstance(turns, Mapping) and {str(key).lower() for key in turns} == {"x", "y"}:
        yield from recordings([turns[key] for key in sorted(turns, key=str.lower)], label)
    elif isinstance(turns, Iterable) and not isinstance(turns, Mapping | pd.DataFrame | xt.Table | np.ndarray | bytes):
        parts = list(turns)
        if len(parts) == 2 and all(isinstance(part, pd.DataFrame) for part in parts):
            yield _of_frames(label, *parts)
            return
        for k, part in enumerate(parts):
            yield from recordings(part, _within(label, f"kick {k}" * (len(parts) > 1)))
    else:
        raise CouplingError(
            "turns must be files, turn_by_turn's TbtData, xtrack's MultiElementMonitor, a dict of its other monitors "
            f"by name, or (x, y) DataFrames with a row for each BPM; not a {type(turns).__name__}"
        )


_MONITORS = (xt.ParticlesMonitor, xt.BeamPositionMonitor)


def _within(label: str, part: str) -> str:
    return ", ".join(filter(None, (label, part)))


def _centroid(positions: Array) -> Array:
    """Over the particles along the first axis. A monitor holds zeros for those that are lost."""
    return positions.sum(axis=0) / np.maximum(np.count_nonzero(positions, axis=0), 1)


def _read(monitor: Any, plane: str) -> Array:
    if isinstance(monitor, xt.BeamPositionMonitor):
        return np.asarray(getattr(monitor, f"{plane}_mean"))
    return _centroid(np.asarray(getattr(monitor, plane)))


def _by_turn(x: pd.DataFrame, y: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Where the columns are the turns' numbers: the turns that both planes span, with NaN for any that one lacks."""
    for columns in (x.columns, y.columns):
        numbered = pd.api.types.is_integer_dtype(columns) and len(columns) > 1
        if not (numbered and np.diff(columns).min() > 0 and np.median(np.diff(columns)) == 1):
            return x, y
    if (ahead := y.columns[0] - x.columns[0]) and x.shape[1] == y.shape[1]:
        warn(f"the columns of y start {ahead:+d} turns from those of x. Their first columns are taken for one turn")
        y = y.set_axis(y.columns - ahead, axis=1)
    turns = range(max(x.columns[0], y.columns[0]), min(x.columns[-1], y.columns[-1]) + 1)
    return x.reindex(columns=turns), y.reindex(columns=turns)


def _of_frames(label: str, x: pd.DataFrame, y: pd.DataFrame) -> Recording:
    x, y = _by_turn(x, y)
    count = min((plane.shape[1] for plane in (x, y) if len(plane)), default=0)
    try:
        positions = np.vstack([plane.to_numpy(float)[:, :count].reshape(len(plane), count) for plane in (x, y)])
    except (ValueError, TypeError) as error:
        raise CouplingError(f"the turns must be numbers, with the BPMs' names as the index: {error}") from None
    return Recording(label, [*map(str, x.index), *map(str, y.index)], np.repeat([0, 1], [len(x), len(y)]), positions)

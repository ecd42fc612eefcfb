"""The paper's tracking figure: turns in the planes' own coordinates and in those of the modes."""

from __future__ import annotations

from typing import Any

import numpy as np
import xtrack as xt
from numpy.typing import NDArray

from ..errors import CouplingError
from ..linear.arguments import finite
from ..linear.point_map import PointCouplingMap
from ..linear.symplectic import Array, conjugate
from ..optics.initial import uncoupled_frame
from ..optics.periodic import periodic_optics
from ..tracking.probes import COORDINATES
from ..tracking.ring import whole_ring

_COORDINATES = ("X", "P_x", "Y", "P_y")
_UNIT = r"[$\sqrt{\mathrm{m}}$]"  # of x/sqrt(β)


def tracking(point_map: PointCouplingMap | xt.Line, z0: Any, turns: int = 2000, axes: Any = None) -> NDArray[Any]:
    """Turns on 2x3 axes: in the original coordinates, which fill bands, and in the normal ones, which are circles.

    Parameters
    ----------
    point_map
        The paper's map, or a line. A line's coordinates are those at its start, about the closed orbit, and each plane
        is normalised with its Edwards-Teng β and α.
    z0
        The start: (X, Px, Y, Py) for the map, and (x, px, y, py) from the closed orbit for a line, which is tracked
        with its RF off. A line also takes turns that were tracked already: an array (turns, 4), or a monitor.
    """
    original, normal = (_of_line if isinstance(point_map, xt.Line) else _of_map)(point_map, z0, turns)
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(2, 3, figsize=(10, 6.4), layout="constrained")[1]
    if np.shape(axes) != (2, 3):
        raise CouplingError(f"axes must have shape (2, 3), not {np.shape(axes)}")
    rows = (("original", "", original), ("normal", "'", normal))
    for row, (name, prime, z) in zip(axes, rows, strict=True):
        for ax, (i, j) in zip(row, ((0, 1), (2, 3), (0, 2)), strict=True):
            ax.plot(z[:, i], z[:, j], ".", markersize=1.5, color="C0")
            ax.set(xlabel=f"${_COORDINATES[i]}{prime}$ {_UNIT}", ylabel=f"${_COORDINATES[j]}{prime}$ {_UNIT}")
            ax.set_aspect("equal", adjustable="datalim")
            ax.ticklabel_format(scilimits=(-2, 4), useMathText=True)
        row[1].set_title(f"{name} coordinates")
    return np.asarray(axes)


def _of_map(point_map: Any, z0: Any, turns: int) -> tuple[Array, Array]:
    if not isinstance(point_map, PointCouplingMap) or point_map.shape or finite("z0", z0).shape != (4,):
        raise CouplingError("the tracking figure shows one PointCouplingMap or line, and one start (X, Px, Y, Py)")
    if not point_map.stable:
        raise CouplingError(f"there are no normal coordinates to draw for {point_map}")
    path = point_map.track(z0, turns)
    return path, point_map.normal_coordinates(path)


def _of_line(line: Any, z0: Any, turns: int) -> tuple[Array, Array]:
    ring = whole_ring(line, None, 0.0)
    optics = periodic_optics(ring)
    orbit, form = optics.transfer.orbit[:, 0], optics.normal_form
    if isinstance(z0, xt.ParticlesMonitor):
        z0 = np.stack([getattr(z0, name)[z0.state > 0] for name in COORDINATES], axis=-1)
    path = finite("z0", z0)
    if path.shape[-1:] != (4,) or path.ndim > 2:
        raise CouplingError("give a start (x, px, y, py), an array (turns, 4), or a turn-by-turn monitor")
    if path.ndim == 1:
        if not isinstance(turns, int | np.integer) or turns < 1:
            raise CouplingError(f"turns must be a positive whole number, not {turns!r}")
        history = [(orbit + path)[:, None]]
        for turn in range(turns):
            history.append(ring.track(history[-1]))
            if not np.abs(history[-1]).max() < (ring.tracker.global_limit or np.inf):
                raise CouplingError(f"the particle is lost in turn {turn + 1}: start it closer to the orbit")
        path = np.hstack(history).T
    path = path - orbit
    return path @ conjugate(uncoupled_frame(form.beta, form.alpha)).T, path @ conjugate(form.W).T

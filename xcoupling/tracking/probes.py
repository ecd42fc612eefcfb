"""Probe particles, read and written straight in xtrack's memory: its accessors cost more than a small ring's turn."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt
from numpy.typing import NDArray

from ..elements.registry import TESTED_XTRACK
from ..errors import CouplingError
from ..linear.symplectic import Array

COORDINATES = ("x", "px", "y", "py")
# In the order of xtrack's MultiElementMonitor.
RECORDED = (*COORDINATES, "zeta", "delta", "s")
# A turn number that no monitor in the line records, and the one that xtrack's twiss uses.
PROBE_TURN = -10


@contextmanager
def private_names() -> Iterator[None]:
    """Turn the failure of a private name of xtrack into words."""
    try:
        yield
    except (AttributeError, KeyError, TypeError) as error:
        raise CouplingError(
            f"xcoupling cannot drive the tracker of xtrack {xt.__version__} ({type(error).__name__}: {error}); "
            f"install the xsuite release that brings xtrack {TESTED_XTRACK}, or a newer xcoupling"
        ) from error


class _Template(NamedTuple):
    particles: xt.Particles
    ptau: Array
    recorded: NDArray[np.intp]  # (7, n): places in the particles' memory, in words of 8 bytes
    at_element: NDArray[np.intp]
    state: NDArray[np.intp]


def _words(particles: xt.Particles) -> Array:
    data = particles._xobject
    return np.frombuffer(data._buffer.buffer, float, data._size // 8, data._offset)


@functools.lru_cache(maxsize=128)
def _template(species: tuple[float, ...], deltas: tuple[float, ...], first_id: int) -> _Template:
    """Particles on the axis. They depend on the arguments alone, so keeping them cannot go stale."""
    names = ("p0c", "mass0", "q0", "chi", "charge_ratio")
    particles = xt.Particles(**dict(zip(names, species, strict=True)), delta=list(deltas), at_turn=PROBE_TURN)
    particles.particle_id += first_id
    origin = _words(particles).ctypes.data

    def places(name: str) -> NDArray[np.intp]:
        return (getattr(particles._xobject, name).to_nplike().ctypes.data - origin) // 8 + np.arange(len(deltas))

    recorded = np.array([places(name) for name in RECORDED])
    return _Template(particles, np.array(particles.ptau), recorded, places("at_element"), places("state"))


class Probes:
    """Particles of a `species` (p0c, mass0, q0, chi, charge_ratio) at the coordinates `z` (4, n)."""

    def __init__(self, species: tuple[float, ...], deltas: tuple[float, ...], first_id: int, z: Any = 0.0) -> None:
        self._template = _template(species, deltas, first_id)
        self._particles, self.ptau = self._template.particles.copy(), self._template.ptau
        self._floats = _words(self._particles)
        self._integers = self._floats.view(np.int64)
        self._floats[self._template.recorded[:4]] = z

    def at(self, row: int) -> xt.Particles:
        """The particles, ready to enter the element at `row` with zeta = 0."""
        self._floats[self._template.recorded[RECORDED.index("zeta")]] = 0.0
        self._integers[self._template.at_element] = row
        return self._particles

    def coordinates(self) -> Array:
        """RECORDED as (7, n). The order of the probes holds while none is lost."""
        return self._floats[self._template.recorded]

    def first_loss(self) -> tuple[int, float, float] | None:
        """The row, x and y of the first probe that was lost, if any was."""
        lost = self._integers[self._template.state] <= 0
        if not lost.any():
            return None
        x, y = self.coordinates()[(0, 2), :][:, lost].tolist()
        return min(zip(self._integers[self._template.at_element][lost].tolist(), x, y, strict=True))

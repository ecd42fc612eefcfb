"""Probe particles, read and written straight in xtrack's memory: its accessors cost more than a small ring's turn."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import xtrack as xt
from numpy.typing import NDArray

from ..elements.registry import TESTED_XTRACK
from ..errors import CouplingError
from ..linear.symplectic import Array
from .momentum import pzeta, velocity_ratio

COORDINATES = ("x", "px", "y", "py")
# In the order of xtrack's MultiElementMonitor. The first six are a particle's state.
RECORDED = (*COORDINATES, "zeta", "delta", "s")
ZETA, DELTA, S = 4, 5, 6
# A turn number that no monitor in the line records, and the one that xtrack's twiss uses.
PROBE_TURN = -10
SEEDS = ("_rng_s1", "_rng_s2", "_rng_s3", "_rng_s4")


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


@dataclass(frozen=True)
class Species:
    """The reference particle, under the names that `xt.Particles` takes."""

    p0c: float
    mass0: float
    q0: float
    chi: float
    charge_ratio: float

    @property
    def beta0(self) -> float:
        return self.p0c / math.hypot(self.p0c, self.mass0)

    @property
    def gamma0(self) -> float:
        return math.hypot(self.p0c, self.mass0) / self.mass0


class Loss(NamedTuple):
    """Where a probe was lost, and xtrack's code for the cause."""

    row: int
    state: int
    x: float
    y: float


def _words(particles: xt.Particles) -> Array:
    data = particles._xobject
    return np.frombuffer(data._buffer.buffer, float, data._size // 8, data._offset)


@functools.lru_cache(maxsize=128)
def _template(species: Species, count: int, first_id: int) -> tuple[xt.Particles, dict[str, NDArray[np.intp]]]:
    """Particles on the axis, and where their fields lie in their memory, in words of 8 bytes.

    They depend on the arguments alone, so keeping them cannot go stale.
    """
    particles = xt.Particles(**asdict(species), delta=np.zeros(count), at_turn=PROBE_TURN)
    particles.particle_id += first_id
    for k, name in enumerate(SEEDS):  # without seeds, an element with Gaussian noise never returns
        getattr(particles, name)[:] = 1_000_003 * (k + 1) + 7919 * particles.particle_id
    origin = _words(particles).ctypes.data
    places = {
        name: (getattr(particles._xobject, name).to_nplike().ctypes.data - origin) // 8 + np.arange(count)
        for name in (*RECORDED, "pzeta", "rpp", "rvv", "p0c", "beta0", "at_element", "state")
    }
    return particles, places | {"recorded": np.array([places[name] for name in RECORDED])}


class Probes:
    """Particles of a `species` in the `states` (6, n), numbered from `first_id`. A loss reorders them."""

    def __init__(self, species: Species, states: Array, first_id: int = 0) -> None:
        template, self._places = _template(species, states.shape[1], first_id)
        self.particles, self.ids = template.copy(), slice(first_id, first_id + states.shape[1])
        self._floats = _words(self.particles)
        self._integers = self._floats.view(np.int64)
        self.place(states[:DELTA])
        self.set_momenta(states[DELTA])

    def __getitem__(self, name: str) -> Array:
        return self._floats[self._places[name]]

    def __setitem__(self, name: str, values: Array | float) -> None:
        self._floats[self._places[name]] = values

    def place(self, coordinates: Array) -> None:
        """Set the leading coordinates: four, or five with zeta."""
        self._floats[self._places["recorded"][: len(coordinates)]] = coordinates

    def set_momenta(self, delta: Array) -> None:
        """Set δ, and the three fields that xtrack derives from it."""
        beta0 = self["beta0"]
        self["delta"], self["rpp"] = delta, 1 / (1 + delta)
        self["pzeta"], self["rvv"] = pzeta(delta, beta0), velocity_ratio(delta, beta0)

    def enter(self, row: int) -> None:
        self._integers[self._places["at_element"]] = row

    def seed(self) -> int:
        """A number that changes when an element draws a random one."""
        return int(getattr(self.particles._xobject, SEEDS[0])[0])

    def lose(self, row: int, state: int) -> None:
        self.enter(row)
        self._integers[self._places["state"]] = state

    def first_loss(self) -> Loss | None:
        """Of the probes that were lost, the first."""
        states, rows = (self._integers[self._places[name]] for name in ("state", "at_element"))
        if states.min() > 0:
            return None
        k = np.where(states <= 0, rows, np.inf).argmin()
        return Loss(int(rows[k]), int(states[k]), self["x"][k], self["y"][k])

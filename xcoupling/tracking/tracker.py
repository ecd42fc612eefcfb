"""A line's tracker and elements, reached through xtrack's private names.

The public `line.track` would do, but it leaves records and flags on the line, and its element-by-element monitor stores
five times more than optics need. So the line's own kernel is called directly, with flags and a monitor of our own.
"""

from __future__ import annotations

import warnings
import weakref
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt
from numpy.typing import NDArray
from xtrack.track_flags import TrackFlags

from ..errors import ClosedOrbitError, CouplingError, CouplingWarning, unknown_name
from ..linear.symplectic import Array
from .probes import PROBE_TURN, RECORDED, Probes, private_names
from .threads import side_by_side, spare_core

END = "_end_point"
# Probes times elements from which a second thread pays: about a millisecond of tracking.
THREADED_WORK = 5000


# Elements whose transverse kick depends on zeta. 4D optics are those of a particle that meets them at zeta = 0.
TIMED = ("CrabCavity", "RFMultipole")
# Entries of `line.twiss_default` that change what xtrack's twiss describes.
TWISS_DEFAULTS = ("delta0", "zeta0", "reverse", "particle_ref", "start", "end", "init")


class _Layout(NamedTuple):
    """Where a tracker keeps the elements that need special care. It holds places, never values."""

    rotations: NDArray[np.intp]
    angle_offsets: NDArray[np.intp]
    segment_maps: NDArray[np.intp]
    timed: list[int]


_layouts: weakref.WeakKeyDictionary[Any, _Layout] = weakref.WeakKeyDictionary()


def _layout(data: Any, element_types: NDArray[np.object_]) -> _Layout:
    if data not in _layouts:
        rotations = np.flatnonzero([isinstance(element, xt.Rotation) for element in data.elements])
        offsets = np.array([data.elements[row]._xobject._get_offset("rot_s_rad") for row in rotations], np.intp)
        timed = [row for row, name in enumerate(element_types) if name.endswith(TIMED)]  # slices too
        _layouts[data] = _Layout(rotations, offsets, np.flatnonzero(element_types == "LineSegmentMap"), timed)
    return _layouts[data]


def require_line(line: object) -> xt.Line:
    """`line`, if it is one."""
    if not isinstance(line, xt.Line):
        hint = "; pass one of its lines" if isinstance(line, xt.Environment) else "; xcoupling.load reads files"
        raise CouplingError(f"expected an xtrack Line, not a {type(line).__name__}{hint}")
    return line


def _require_trackable(line: xt.Line) -> None:
    if line.particle_ref is None:
        raise CouplingError("the line has no reference particle: set one with line.set_particle_ref('proton', p0c=...)")
    if line.mode != "compose" and not len(line.element_names):
        raise CouplingError("the line is empty")
    if line._radiation_model is not None:
        raise CouplingError(
            "radiation is on, which 4D optics cannot describe: switch it off with line.configure_radiation(model=None)"
        )
    if line.enable_time_dependent_vars:
        raise CouplingError("the line has time-dependent variables on: set line.enable_time_dependent_vars = False")


def _build_tracker(line: xt.Line) -> None:
    try:
        line.build_tracker()
    except RuntimeError as error:  # such as an element that no prebuilt kernel knows
        raise CouplingError(f"xtrack cannot build a tracker for this line: {error}") from error
    except (AssertionError, AttributeError, KeyError) as error:
        raise CouplingError(
            f"xtrack cannot build a tracker for this line ({error!r}). If it has slices and went through pickle, "
            "build the tracker before pickling, or send line.to_dict()"
        ) from error


class Tracker:
    """Sends probe particles through a line with the RF kicks off, and leaves no trace on it.

    `names` are the rows of xtrack's twiss: each element's unique name, then the end point.
    """

    def __init__(self, line: xt.Line) -> None:
        require_line(line)
        with private_names():
            _require_trackable(line)
            ready = line._has_valid_tracker()
        if not ready:
            _build_tracker(line)
        with private_names():
            if not isinstance(line._context, xo.ContextCpu):
                raise CouplingError("the line is on a GPU context: xcoupling needs a CPU tracker")
            self._kernel, self._data = line.tracker.get_track_kernel_and_data_for_present_config()
            self._table = line.tracker._tracker_data_base._line_table
            self._io_buffer = line.tracker.io_buffer.buffer
            reference = line.particle_ref._xobject
            self._species = (
                reference.p0c[0],
                reference.mass0,
                reference.q0,
                reference.chi[0],
                reference.charge_ratio[0],
            )
            self.beta0, self.gamma0 = float(reference.beta0[0]), float(reference.gamma0[0])
            self.names: NDArray[np.object_] = self._table.name
            self.element_types: NDArray[np.object_] = self._table.element_type
            self.elements: tuple[Any, ...] = self._data.elements
            self._layout = _layout(self._data, self.element_types)
        self.size = len(self.elements)
        if not self.size:
            raise CouplingError("the line is empty")
        if not self._species[0] > 0:
            raise CouplingError(f"the reference particle's momentum must be positive, not p0c = {self._species[0]}")
        if line.iscollective:
            warnings.warn("collective elements count as drifts, as in xtrack's twiss", CouplingWarning, stacklevel=3)
        if ignored := [name for name in TWISS_DEFAULTS if line.twiss_default.get(name) not in (None, False)]:
            warnings.warn(f"line.twiss_default is not read: {', '.join(ignored)}", CouplingWarning, stacklevel=3)

    def index(self, name: str) -> int:
        """The row of an element. A name that the line repeats must carry its count, as in 'qf::2'."""
        if name is xt.START or name is xt.END:
            return 0 if name is xt.START else self.size
        if not isinstance(name, str):
            raise CouplingError(f"an element is given by its name, not by {name!r}")
        rows = np.flatnonzero(self.names == name)
        if rows.size:
            return int(rows[0])
        repeats = np.count_nonzero(self._table.env_name == name)
        if repeats:
            raise CouplingError(f"{name!r} occurs {repeats} times: choose from '{name}::0' to '{name}::{repeats - 1}'")
        raise unknown_name("element", name, self.names)

    def position(self, row: int) -> float:
        """s at the entry of a row, as xtrack last computed it."""
        return float(self._table.s[row])

    def pzeta(self, deltas: tuple[float, ...]) -> Array:
        """xtrack's energy coordinate for these momentum deviations."""
        with private_names():
            return Probes(self._species, deltas, 0).ptau / self.beta0

    def track(self, z: Array, deltas: tuple[float, ...], first: int, count: int) -> Array:
        """Coordinates (4, n) after `count` elements from row `first`, going round the ring if need be."""
        return self._run(z, deltas, first, count, None, apertures=False)[:4]

    def record(self, z: Array, deltas: tuple[float, ...], first: int, count: int, apertures: bool) -> Array:
        """RECORDED as (n, 7, count + 1), at the entry of each element and after the last. s counts from 0."""
        with private_names():
            monitor = xt.MultiElementMonitor(
                start_at_turn=PROBE_TURN,
                stop_at_turn=PROBE_TURN + 1,
                part_id_start=0,
                part_id_end=len(deltas),
                at_element_mapping=self.size,
                data=(1, len(deltas), len(RECORDED), count + 1),
                obs_names=[],
            )
            slots = (np.arange(self.size) - first) % self.size
            monitor.at_element_mapping[:] = np.where(slots < count, slots, -1)
        data: Array = monitor.data[0]
        data[..., -1] = self._run(z, deltas, first, count, monitor, apertures).T
        return data

    def _run(self, z: Array, deltas: tuple[float, ...], first: int, count: int, monitor: Any, apertures: bool) -> Array:
        """The coordinates (7, n) at the end. Long work is shared between two threads."""
        size = len(deltas)
        half = size // 2 if size * count >= THREADED_WORK and spare_core() else 0
        with private_names():
            groups = [Probes(self._species, deltas[a:b], a, z[:, a:b]) for a, b in ((0, half), (half, size)) if a < b]
        cuts = sorted({0, count} | {(row - first) % self.size for row in (0, *self._layout.timed)})
        for begin, end in pairwise(cuts[: cuts.index(count) + 1]):
            run = partial(self._call_kernel, (first + begin) % self.size, end - begin, monitor, apertures)
            side_by_side(run, groups)
            if lost := [loss for probes in groups if (loss := probes.first_loss())]:
                raise self._loss(*min(lost), apertures)
        return np.hstack([probes.coordinates() for probes in groups])

    def _call_kernel(self, start: int, length: int, monitor: Any, apertures: bool, probes: Probes) -> None:
        with private_names():
            flags = TrackFlags(
                XS_FLAG_KILL_CAVITY_KICK=True,
                XS_FLAG_IGNORE_LOCAL_APERTURE=not apertures,
                XS_FLAG_IGNORE_GLOBAL_APERTURE=not apertures,
            )
            particles = probes.at(start)
            unused = particles._buffer.buffer
            arguments = {
                "buffer": self._data._buffer.buffer,
                "tracker_data": self._data._element_ref_data,
                "particles": particles._xobject,
                "num_turns": 1,
                "ele_start": start,
                "num_ele_track": length,
                "flag_end_turn_actions": 0,
                "flag_reset_s_at_end_turn": 0,
                "flag_monitor": 0,
                "num_ele_line": self.size,
                "line_length": self._data.line_length,
                "buffer_tbt_monitor": unused,
                "offset_tbt_monitor": 0,
                "buffer_multi_element_monitor": unused if monitor is None else monitor._buffer.buffer,
                "offset_multi_element_monitor": -1 if monitor is None else monitor._offset,
                "io_buffer": self._io_buffer,
                "track_flags": flags.get_flags_register(),
            }
            self._kernel(**{argument.name: arguments[argument.name] for argument in self._kernel.description.args})

    def _loss(self, row: int, x: float, y: float, apertures: bool) -> ClosedOrbitError:
        place = f"{self.names[row]!r} ({self.element_types[row]}, s = {self.position(row):.6g} m)"
        position = f"x = {x:.3g} m, y = {y:.3g} m"
        if apertures:
            return ClosedOrbitError(
                f"a probe particle next to the orbit is lost at the aperture of {place}, with {position}; "
                "disable_apertures=True ignores apertures"
            )
        return ClosedOrbitError(f"a probe particle is lost in {place}, with {position}")

    def winding_rows(self) -> NDArray[np.intp]:
        """The rotations by more than a half turn and the LineSegmentMaps, whose matrices do not show their angles."""
        layout = self._layout
        with private_names():
            memory = np.frombuffer(self._data._buffer.buffer, np.uint8)
        angles = memory[layout.angle_offsets[:, None] + np.arange(8)].view(float).ravel()
        return np.concatenate([layout.rotations[np.abs(angles) > np.pi], layout.segment_maps])

    def rows_of(self, elements: list[Any]) -> list[NDArray[np.intp]]:
        """For each element, the rows that it stands behind: its own, its replicas' and its slices'."""
        with private_names():
            own = np.array([element._offset for element in self.elements])
            parents = np.full(self.size, -1)
            for row in np.flatnonzero(self._table.parent_name[:-1].astype(bool)).tolist():
                parents[row] = self.magnet(row)._offset
            here = [getattr(element, "_buffer", None) is self._data._buffer for element in elements]
            places = [element._offset if found else -2 for element, found in zip(elements, here, strict=True)]
        return [np.flatnonzero((own == place) | (parents == place)) for place in places]

    def magnet(self, row: int) -> Any:
        """The element that holds the strengths of a row: its own, or a slice's parent."""
        element = self.elements[row]
        parent = getattr(element, "_parent", None)
        if parent is None:
            return element
        return parent._DressingClass(_xobject=parent) if isinstance(parent, xo.Struct) else parent  # bare if unpickled

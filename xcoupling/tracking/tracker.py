"""A line's tracker and elements, reached through xtrack's private names.

The public `line.track` would do, but it leaves records and flags on the line, and its element-by-element monitor stores
five times more than optics need. So the line's own kernel is called directly, with flags and a monitor of our own.
"""

from __future__ import annotations

import copy
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from numpy.typing import NDArray
from xtrack.track_flags import TrackFlags

from ..errors import CouplingError, unknown_name, warn
from ..linear.symplectic import Array
from ..progress import long_wait
from .memory import WORD, Cut, Indices, Memory, dressed
from .momentum import too_slow
from .probes import PROBE_TURN, RECORDED, Loss, Probes, Species, private_names

# Bytes of a line's memory that a table may keep, besides 4 kB an element. Only monitors' records need more.
KEPT_MEMORY = 2**24
MEAN_RADIATION = 1  # xtrack's radiation_flag
LINEAR_EDGE, FULL_EDGE = 0, 1  # the models of its DipoleEdge
# In m. Lattice files give thin lenses a token length, in which their field would radiate without bound.
SHORTEST_MAGNET = 1e-5
END = "_end_point"
# Entries of `line.twiss_default` that change what xtrack's twiss describes.
TWISS_DEFAULTS = (
    *("delta0", "zeta0", "reverse", "start", "end", "init", "co_guess", "num_turns", "include_collective"),
    *("particle_ref", "particle_on_co", "chi", "charge_ratio", "mass_ratio"),
)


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
    if line.enable_time_dependent_vars:
        raise CouplingError("the line has time-dependent variables on: set line.enable_time_dependent_vars = False")


def _build_tracker(line: xt.Line) -> None:
    try:
        with long_wait("xtrack builds the tracker", len(line.element_names)):
            line.build_tracker()
    except (RuntimeError, MemoryError, ValueError) as error:  # such as an element that no prebuilt kernel knows
        raise CouplingError(f"xtrack cannot build a tracker for this line: {error}") from error
    except (AssertionError, AttributeError, KeyError) as error:
        raise CouplingError(
            f"xtrack cannot build a tracker for this line ({error!r}). If it has slices and went through pickle, "
            "build the tracker before pickling, or send line.to_dict()"
        ) from error


def _kernel_and_data(line: xt.Line, radiation: bool) -> tuple[Any, Any]:
    """With synchrotron radiation compiled in or out, and never with beamstrahlung, whatever the line is set to."""
    wanted = {
        "XTRACK_MULTIPOLE_NO_SYNRAD": not radiation,
        "XFIELDS_BB3D_NO_BEAMSTR": True,
        "XFIELDS_BB3D_NO_BHABHA": True,
    }
    if all(line.config.get(name) == value for name, value in wanted.items()):
        return line.tracker.get_track_kernel_and_data_for_present_config()
    with xt.line._preserve_config(line):
        line.config.update(wanted)
        return line.tracker.get_track_kernel_and_data_for_present_config()


class Tracker:
    """Sends probe particles through a line, and leaves no trace on it. One serves a single calculation.

    Attributes
    ----------
    names
        The rows of xtrack's twiss: each element's unique name, then the end point.
    timed
        The rows that were found to depend on zeta or to change the energy, which `timing` fills in. For each, what a
        change of δ inside the element adds to (x, px, y, py) at its exit.
    surveyed
        Whether the whole line is known to have no others.
    """

    def __init__(self, line: xt.Line, expects_radiation: bool = False, quiet: bool = False) -> None:
        require_line(line)
        with private_names():
            _require_trackable(line)
            ready = line._has_valid_tracker()
        if not ready:
            _build_tracker(line)
        with private_names():
            if not isinstance(line._context, xo.ContextCpu):
                raise CouplingError("the line is on a GPU context: xcoupling needs a CPU tracker")
            self._kernel, data = _kernel_and_data(line, radiation=False)
            self.radiation_is_on = line._radiation_model is not None
            self._table = line.tracker._tracker_data_base._line_table
            self._io_buffer = line.tracker.io_buffer.buffer
            reference = line.particle_ref._xobject
            self.species = Species(
                reference.p0c[0], reference.mass0, reference.q0, reference.chi[0], reference.charge_ratio[0]
            )
            self.global_limit = line.config.get("XTRACK_GLOBAL_XY_LIMIT")
            self.names: NDArray[np.object_] = self._table.name
            self.element_types: NDArray[np.object_] = self._table.element_type
            self.parent_names: NDArray[np.object_] = self._table.parent_name
            self.positions: Array = self._table.s
            self.line_length = float(data.line_length)
            if not data.elements:
                raise CouplingError("the line is empty")
            self._owner: Any = data  # of the memory, unless that is a copy
            self.memory = Memory.of(data._element_ref_data)
        self.size = self.memory.size
        if not self.species.p0c > 0:
            raise CouplingError(f"the reference particle's momentum must be positive, not p0c = {self.species.p0c}")
        self.timed: dict[int, Array] = {}
        self.surveyed = False
        self._arrivals = {0: (0.0, float(self.species.p0c))}
        self.tapers = False
        if not quiet:
            self._warn_of_assumptions(line)
        if self.radiation_is_on and not (expects_radiation or quiet):
            warn(
                "radiation is on, and is left out: these are the optics at a constant energy, as in a perfectly "
                "tapered ring. xcoupling.equilibrium gives the damping and the emittances"
            )

    def _warn_of_assumptions(self, line: xt.Line) -> None:
        if too_slow(p0c := self.species.p0c, self.species.mass0):
            warn(f"the reference particle has p0c = {p0c:g} eV and all but stands still: was that meant in GeV?")
        if line.iscollective:
            drifts = self.element_types[self.memory.rows_of_class(xt.Drift)]
            kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(drifts[drifts != "Drift"]).items())
            warn(f"collective elements count as drifts, as in xtrack's twiss: {kinds}")
        given = {name for name, value in line.twiss_default.items() if not np.isscalar(value) or value}
        if ignored := [name for name in TWISS_DEFAULTS if name in given and line.twiss_default[name] is not None]:
            warn(f"line.twiss_default is not read: {', '.join(ignored)}")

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
        """s at the entry of a row. xtrack's own table goes stale when a knob changes a length, so this is tracked."""
        return self.arrival(row)[0]

    def arrival(self, row: int) -> tuple[float, float]:
        """s and the reference p0c at the entry of a row, from a particle that is replaced wherever it is lost."""
        here = max(known for known in list(self._arrivals) if known <= row)
        s, p0c = self._arrivals[here]
        while here < row:
            with private_names():
                probe = Probes(replace(self.species, p0c=p0c), np.zeros((6, 1)))
            if (loss := self.push(probe, here, row - here, None, apertures=False, rf=False)) is None:
                s, p0c, here = s + float(probe["s"][0]), float(probe["p0c"][0]), row
            elif loss.row > here:
                (s, p0c), here = self.arrival(loss.row), loss.row
            else:
                s, here = s + float(self.positions[here + 1] - self.positions[here]), here + 1
        self._arrivals[row] = s, p0c
        return s, p0c

    def describe(self, row: int) -> str:
        """An element, for a message."""
        return f"{self.names[row]!r} ({self.element_types[row]}, s = {self.positions[row]:.6g} m)"

    def monitor(self, first: int, count: int, probes: int) -> tuple[Any, Array]:
        """A monitor for the entries of `count` elements from row `first`, and its data (probes, 7, count + 1)."""
        with private_names():
            monitor = xt.MultiElementMonitor(
                start_at_turn=PROBE_TURN,
                stop_at_turn=PROBE_TURN + 1,
                part_id_start=0,
                part_id_end=probes,
                at_element_mapping=min(first + count, self.size),  # the kernel records no row beyond these
                data=(1, probes, len(RECORDED), count + 1),
                obs_names=[],
            )
            slots = monitor.at_element_mapping
            slots[:first] = -1
            slots[first:] = np.arange(len(slots) - first)
            slots[: count - (len(slots) - first)] = np.arange(len(slots) - first, count)
            return monitor, monitor.data[0]

    def push(self, probes: Probes, start: int, length: int, monitor: Any, apertures: bool, rf: bool) -> Loss | None:
        """Track through `length` elements from row `start`, which must not pass the end of the line."""
        with private_names():
            flags = TrackFlags(
                XS_FLAG_KILL_CAVITY_KICK=not rf,
                XS_FLAG_SR_TAPER=self.tapers,
                XS_FLAG_IGNORE_LOCAL_APERTURE=not apertures,
                XS_FLAG_IGNORE_GLOBAL_APERTURE=not apertures,
            )
            probes.enter(start)
            particles = probes.particles
            unused = particles._buffer.buffer
            arguments = {
                "buffer": self.memory.block,
                "tracker_data": self.memory.table,
                "particles": particles._xobject,
                "num_turns": 1,
                "ele_start": start,
                "num_ele_track": length,
                "flag_end_turn_actions": 0,
                "flag_reset_s_at_end_turn": 0,
                "flag_monitor": 0,
                "num_ele_line": self.size,
                "line_length": self.line_length,
                "buffer_tbt_monitor": unused,
                "offset_tbt_monitor": 0,
                "buffer_multi_element_monitor": unused if monitor is None else monitor._buffer.buffer,
                "offset_multi_element_monitor": -1 if monitor is None else monitor._offset,
                "io_buffer": self._io_buffer,
                "track_flags": flags.get_flags_register(),
            }
            self._kernel(**{argument.name: arguments[argument.name] for argument in self._kernel.description.args})
        return probes.first_loss()

    def winding_rows(self) -> Indices:
        """The rotations by more than a half turn and the LineSegmentMaps, whose matrices do not show their angles."""
        with private_names():
            rotations = self.memory.rows_of_class(xt.Rotation)
            angles = self.memory.values(rotations, xt.Rotation, "rot_s_rad")
            return np.concatenate([rotations[np.abs(angles) > np.pi], self.memory.rows_of_class(xt.LineSegmentMap)])

    def rows_of(self, elements: list[Any]) -> list[Indices]:
        """For each element, the rows that it stands behind: its own, its replicas' and its slices'."""
        with private_names():
            own, parents = self.memory.rows()[0] * WORD, np.full(self.size, -1)
            for row in np.flatnonzero(self.parent_names[:-1].astype(bool)).tolist():
                if (parent := getattr(self._owner.elements[row]._xobject, "_parent", None)) is not None:  # no replica
                    parents[row] = parent._offset
            here = [getattr(element, "_buffer", None) is self.memory.table._buffer for element in elements]
            places = [element._offset if found else -2 for element, found in zip(elements, here, strict=True)]
        return [np.flatnonzero((own == place) | (parents == place)) for place in places]

    def element(self, row: int) -> Any:
        """The element that the kernel tracks at a row."""
        with private_names():
            return self.memory.element(row) if self._owner is None else self._owner.elements[row]

    def magnet(self, row: int) -> Any:
        """The element that holds the strengths of a row: its own, or a slice's parent."""
        element = self.element(row)
        parent = getattr(element, "_parent", None)
        if parent is None:
            return element
        return dressed(parent) if isinstance(parent, xo.Struct) else parent  # bare if unpickled

    def rows_of_class(self, kinds: Any) -> Indices:
        """The rows whose elements are instances of a class, or of one in a tuple."""
        with private_names():
            return self.memory.rows_of_class(kinds)

    def nominal_length(self, row: int) -> float:
        """The length that a thin element stands for."""
        return float(self.magnet(row).length * getattr(self.element(row), "weight", 1.0))

    def is_tapered(self) -> bool:
        """Whether xtrack has tapered any magnet."""
        with private_names():
            places = self.memory.places_of("delta_taper")
            return bool(self.memory.words()[places[places >= 0]].any())

    def radiating(self, line: xt.Line) -> Tracker:
        """The same line under the kernel that knows radiation. Only a `cut` of it is made to `radiate`."""
        other = copy.copy(self)
        with private_names():
            other._kernel, other._owner = _kernel_and_data(line, radiation=True)
            other.memory = Memory.of(other._owner._element_ref_data)
        return other

    def radiate(self) -> None:
        """In a copy of the memory: give every magnet mean radiation, and taper it to the first probe's energy."""
        assert self._owner is None
        words, flags = self.memory.words(), self.memory.places_of("radiation_flag")
        lengths = self.memory.places_of("length")
        lenses = (lengths >= 0) & (np.abs(words.view(float)[lengths]) < SHORTEST_MAGNET)
        words[flags[flags >= 0]] = np.where(lenses, 0, MEAN_RADIATION)[flags >= 0]
        edges = self.memory.rows_of_class(xt.DipoleEdge)  # the linear model's tapering piles up from probe to probe
        models = self.memory.places_of("model")[edges]
        words[models[words[models] == LINEAR_EDGE]] = FULL_EDGE
        self.tapers = True

    def twin(self) -> Tracker:
        """A tracker of the same memory that keeps what it finds out to itself."""
        other = copy.copy(self)
        other.timed = dict(self.timed)
        return other

    def frozen(self) -> Tracker | None:
        """A tracker of the line as it is now, whatever becomes of it. None if that would take too much memory."""
        with private_names():
            if self.memory.used * WORD > KEPT_MEMORY + 4096 * self.size:
                return None
            other = copy.copy(self)
            other._owner, other.memory = None, self.memory.copy()
        return other

    def can_cut(self, rows: Indices) -> NDArray[np.bool_]:
        """For which of these thick elements xtrack has slices."""
        with private_names():
            return self.memory.can_cut(rows)

    def cut(self, rows: Indices, counts: Indices, lengths: Array) -> tuple[Tracker, Cut]:
        """A tracker of the elements at `rows`, each in `counts` slices that bear its name."""
        other = copy.copy(self)
        with private_names():
            other.memory, cut = self.memory.cut(rows, counts, lengths)
        other._owner, other.size, other.timed, other.surveyed = None, other.memory.size, {}, False
        sources = np.append(rows[cut.owners], self.size)
        other.names, other.element_types = self.names[sources], self.element_types[sources]
        along = np.maximum(cut.parts, 0) * (lengths / counts)[cut.owners]
        other.positions = self.positions[sources] + np.append(along, 0.0)
        other._arrivals = {0: self._arrivals.get(int(rows[0]), (float(self.positions[rows[0]]), self.species.p0c))}
        return other, cut

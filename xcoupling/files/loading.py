"""`load`: from names and paths to a line with its knobs set and its reference particle."""

from __future__ import annotations

import contextlib
import csv
import gc
import io
import math
import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xtrack as xt

from ..errors import CouplingError, CouplingWarning, FileError, unknown_name, warn
from ..tracking.knobs import drives_something
from ..tracking.momentum import in_ev, meant_as_gev
from .beam import Beam, named_species, reference_particle
from .bundled import build_bundled, bundled_lattices
from .madx import internals
from .madx.builder import build_line
from .madx.finished import apply_strengths
from .madx.job import is_live, line_from_job, line_from_live
from .madx.layout import POSITION_TOLERANCE
from .madx.plain import PlainFiles
from .madx.variables import Value
from .models import count_steps
from .pyat import reading as pyat
from .saved_lines import line_from_json, parse_json
from .text import blamed_on, decode, listing, local_path, one_line, read_bytes, require_content

if TYPE_CHECKING:
    from cpymad.madx import Madx

TABLE_HEAD = 2**16  # characters; two rows of any table

Source = str | os.PathLike[str]


def load(
    *sources: Source | Sequence[Source] | Madx,
    sequence: str | None = None,
    knobs: Mapping[str, float] | None = None,
    particle: str | None = None,
    p0c: float | str | None = None,
    run: bool = False,
) -> xt.Line:
    """Load a ring as an xtrack line.

    Whatever is assumed or left out is said in a `CouplingWarning`.

    Parameters
    ----------
    *sources
        MAD-X files in order; or a finished lattice, then any MAD-X strength files. A finished lattice is a bundled name
        ("fodo", "mobius", "elena"), an xtrack JSON file, a pyAT file, one of pyAT's own rings ("pyat:esrf"), or a
        cpymad `Madx`, which is left as it is. The kind of a file is told from its content, and it may be gzipped.
    sequence
        The ring's name, where the files hold several.
    knobs
        Values for variables, set after all files are read.
    particle
        The particle's name, such as "proton", in place of the files'.
    p0c
        The reference momentum, in eV or with a unit as in "450GeV", in place of the files'.
    run
        Have MAD-X run the MAD-X files, and take the ring as they leave it. This does all that the job does, shell
        commands and output files included. It needs the extra `xcoupling[madx]`.

    Raises
    ------
    FileError
        A file is missing, damaged, or asks for something that would be left out of the optics.
    CouplingError
        A knob, the particle or the momentum is not valid.
    """
    given: list[Any] = [item for one in sources for item in (one if isinstance(one, list | tuple) else [one])]
    if not given or not all(
        is_live(item) or (isinstance(item, str | os.PathLike) and os.fspath(item)) for item in given
    ):
        raise CouplingError(
            f"load needs the paths of lattice files, or one of {listing(bundled_lattices())}. "
            "Write a pyAT ring to a file first, with its save()"
        )
    if not isinstance(run, bool):  # a text such as "no" must not start a program
        raise CouplingError(f"run must be True or False, not {run!r}")
    beam = Beam(None if particle is None else named_species(particle), None if p0c is None else in_ev(p0c))
    with _notices(), _without_collection():
        first = line_from_live(given[0], sequence) if is_live(given[0]) else _open(given[0], sequence)
        scripts = [_open_script(source) for source in given[1:]]
        if isinstance(first, xt.Line):
            if run and scripts:
                warn("nothing is run: the files that follow a finished lattice are only read")
            line = _adjust(first, scripts, knobs or {}, beam, from_madx=is_live(given[0]))
        elif run:
            line = _adjust(*line_from_job([first, *scripts], sequence), knobs or {}, beam, from_madx=True)
        else:
            line = _from_plain_files([first, *scripts], sequence, knobs or {}, beam)
        if p0c is not None and meant_as_gev(p0c, line.particle_ref.mass0):
            warn(f"the momentum {beam.p0c:g} is taken in eV, but looks like GeV: if so, write '{beam.p0c:g}GeV'")
        return line


def _open(source: Source, sequence: str | None) -> xt.Line | tuple[str, Path]:
    """A finished lattice, or the text and path of a MAD-X file."""
    if isinstance(source, str) and (source.lower() in bundled_lattices() or source.startswith(pyat.PREFIX)):
        if os.path.isfile(source):
            warn(f"taking the bundled {source}; write ./{source} for the file of that name")
        if sequence is not None and sequence.lower() != source.lower():
            warn(f"{source} is a single line: the sequence name {sequence!r} is not used")
        return pyat.example_ring(source) if source.startswith(pyat.PREFIX) else build_bundled(source.lower())
    path = local_path(source)
    if not os.path.lexists(path) and not path.suffix and len(path.parts) == 1:
        raise FileError(f"{path}: no such file, and not one of the bundled {listing(bundled_lattices())}")
    data = read_bytes(path)
    if data.startswith(pyat.MATLAB_MARK):
        return pyat.line_from_mat(data, path, sequence)
    text = require_content(decode(data, path), path)
    if pyat.is_pyat_text(text):
        return pyat.line_from_text(text, path)
    if text.lstrip().startswith(("{", "[")):
        content = parse_json(text, path)
        return pyat.line_from_json(text, path) if "atjson" in content else line_from_json(content, path, sequence)
    if _is_table(text):
        raise FileError(f"{path}: this is a table, not a lattice; xcoupling.read_table reads it")
    return text, path


def _is_table(text: str) -> bool:
    """Whether it starts as TFS does, or with headings over a row of as many cells, some of them numbers."""
    head = text[:TABLE_HEAD].lstrip()
    if re.match(r"@\s+\S+\s+%\S|\*\s.*\n\s*\$\s+%", head):
        return True
    lines = head.splitlines()[:2]
    if (
        len(lines) < 2
        or not re.match(r'[\w",;]', head)
        or re.search(r"\w\s*:?=", lines[0].partition("{")[0] + lines[1])
    ):
        return False
    for delimiter in ",;\t":
        headings, row = (next(csv.reader([line], delimiter=delimiter), []) for line in lines)
        if len(headings) == len(row) > 1 and any(re.fullmatch(r"\s*[-+]?[\d.,]+(e[-+]?\d+)?", cell) for cell in row):
            return True
    return False


def _open_script(source: Any) -> tuple[str, Path]:
    if is_live(source) or isinstance(opened := _open(source, None), xt.Line):
        name = "MAD-X" if is_live(source) else source
        raise FileError(f"{name}: a finished lattice must come first, and only strength files can follow it")
    return opened


def _from_plain_files(
    scripts: list[tuple[str, Path]], sequence: str | None, knobs: Mapping[str, float], beam: Beam
) -> xt.Line:
    place = ", ".join(str(path) for _, path in scripts)
    with blamed_on(place, "cannot be loaded"):
        files = PlainFiles(scripts, sequence, place)
        settings = _settings(knobs, files.knobs())
        for name, number in settings.items():
            files.variables.overrule(name, Value(number))
        ring = files.ring()
        if beam.p0c and any(name.startswith("beam") and "->" in name for name in files.variables.mentioned):
            warn("expressions with beam-> keep the beam of the files, not the momentum that was given")
        if None in beam:
            beam = beam.before(files.defined.beams.beam(ring.name))
        line, _ = build_line(ring, reference_particle(beam), place)
    _report_idle(line, sorted(settings.keys() - files.beyond_elements()))
    return line


def _adjust(
    line: xt.Line, scripts: list[tuple[str, Path]], knobs: Mapping[str, float], beam: Beam, from_madx: bool
) -> xt.Line:
    """Apply strength files, knobs and the beam to a finished lattice."""
    length = line.get_length() if scripts or knobs else None
    if scripts:
        beam = beam.before(apply_strengths(line, scripts))
    settings = _settings(knobs, set(line.env.vars.keys()))
    for name, number in settings.items():
        try:
            with internals.shared_names(line.env):
                line.env.vars[name] = number
        except (ValueError, ArithmeticError) as error:
            raise CouplingError(f"an expression fails with {name} = {number:g} ({one_line(error)})") from None
    _report_idle(line, settings)
    if length is not None and abs(change := line.get_length() - length) > POSITION_TOLERANCE:
        warn(f"the new settings change elements' lengths, and so the ring's by {change:.3g} m: no drift makes room")
    if from_madx and (scripts or settings):
        for name in set(line.element_names):
            count_steps(line.get(name))
    if (saved := line.particle_ref) is None:
        line.particle_ref = reference_particle(beam)
    elif beam.species:
        line.particle_ref = reference_particle(beam.before(Beam(p0c=float(saved.p0c[0]))))
    elif beam.p0c:
        line.particle_ref = saved.copy()
        line.particle_ref.p0c = beam.p0c
    if not from_madx and any(hasattr(line.get(name), "weight") for name in set(line.element_names)):
        # A tracker ties slices to their parents, which xtrack's pickles would lose. Loading compiles nothing.
        with suppress(Exception), xt.settings.override(allow_kernel_compilation=False, force_kernel_compilation=False):
            line.build_tracker()
    return line


def _settings(knobs: Mapping[str, float], known: Collection[str]) -> dict[str, float]:
    """The knobs under the variables' own names, whatever their letter case."""
    settings = {}
    for knob, value in knobs.items():
        matches = [knob] if knob in known else [name for name in known if name.lower() == str(knob).lower()]
        if len(matches) != 1:
            raise unknown_name("knob", knob, known)
        try:
            settings[matches[0]] = number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise CouplingError(f"the knob {knob} needs a finite number, not {value!r}")
    return settings


def _report_idle(line: xt.Line, knobs: Collection[str]) -> None:
    if idle := [name for name in knobs if not drives_something(line, name)]:
        warn(f"setting {listing(idle)} changes no element: only what is defined with ':=' follows a knob")


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause Python's search for cycles, which would take a quarter of the time, among objects that are all kept."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _notices() -> Iterator[None]:
    """Give each notice once, as a `CouplingWarning` at the caller of `load`, also those that libraries print."""
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always")
        yield
    messages = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    messages += [line for line in printed.getvalue().splitlines() if line.lower().startswith("warning")]
    for message in dict.fromkeys(messages):
        warnings.warn(message, CouplingWarning, stacklevel=4)

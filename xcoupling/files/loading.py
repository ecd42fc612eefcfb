"""`load`: from names and paths to a line with its knobs set and its reference particle."""

from __future__ import annotations

import contextlib
import io
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xtrack as xt

from ..errors import CouplingError, CouplingWarning, FileError, unknown_name
from ..tracking.knobs import drives_something
from ..tracking.momentum import in_ev, meant_as_gev
from . import beam
from .bundled import build_bundled, bundled_lattices
from .madx import builder as madx
from .madx import internals
from .madx.definitions import Definitions
from .madx.script import Script
from .madx.variables import Variables
from .pyat import reading as pyat
from .saved_lines import line_from_json, parse_json
from .text import blamed_on, decode, listing, local_path, notify, one_line, read_bytes, require_content

Source = str | os.PathLike[str]


def load(
    *sources: Source | Sequence[Source],
    sequence: str | None = None,
    knobs: Mapping[str, float] | None = None,
    particle: str | None = None,
    p0c: float | str | None = None,
) -> xt.Line:
    """Load a ring as an xtrack line.

    Args:
        sources: MAD-X files in order; or a finished lattice, then any MAD-X strength files. A finished lattice is
            a bundled name ("fodo", "mobius", "elena"), an xtrack JSON file, a pyAT file, or one of pyAT's own rings
            ("pyat:esrf"). The kind of a file is told from its content, and it may be gzipped.
        sequence: The ring's name, where the files hold several.
        knobs: Values for variables, set after all files are read.
        particle: The particle's name, such as "proton", in place of the files'.
        p0c: The reference momentum, in eV or with a unit as in "450GeV", in place of the files'.

    Raises:
        FileError: A file is missing, damaged, or asks for something that would be left out of the optics.
        CouplingError: A knob, the particle or the momentum is not valid.

    Whatever is assumed or left out is said in a `CouplingWarning`.
    """
    given: list[Any] = [item for one in sources for item in (one if isinstance(one, list | tuple) else [one])]
    if not given or not all(isinstance(item, str | os.PathLike) and os.fspath(item) for item in given):
        raise CouplingError(f"load needs the paths of lattice files, or one of {listing(bundled_lattices())}")
    species = None if particle is None else beam.named_species(particle)
    momentum = None if p0c is None else in_ev(p0c)
    with _notices():
        first = _open(given[0], sequence)
        scripts = [_open_script(source) for source in given[1:]]
        if isinstance(first, xt.Line):
            line = _adjust(first, scripts, knobs or {}, species, momentum)
        else:
            line = _from_madx([first, *scripts], sequence, knobs or {}, species, momentum)
        if p0c is not None and meant_as_gev(p0c, line.particle_ref.mass0):
            notify(f"the momentum {momentum:g} is taken in eV, but looks like GeV: if so, write '{momentum:g}GeV'")
        return line


def _open(source: Source, sequence: str | None) -> xt.Line | tuple[str, Path]:
    """A finished lattice, or the text and path of a MAD-X file."""
    if isinstance(source, str) and (source.lower() in bundled_lattices() or source.startswith(pyat.PREFIX)):
        if os.path.isfile(source):
            notify(f"taking the bundled {source}; write ./{source} for the file of that name")
        if sequence is not None and sequence.lower() != source.lower():
            notify(f"{source} is a single line: the sequence name {sequence!r} is not used")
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
    return text, path


def _open_script(source: Source) -> tuple[str, Path]:
    if isinstance(opened := _open(source, None), xt.Line):
        raise FileError(f"{source}: a finished lattice must come first, and only strength files can follow it")
    return opened


def _from_madx(
    scripts: list[tuple[str, Path]],
    sequence: str | None,
    knobs: Mapping[str, float],
    species: tuple[float, float] | None,
    p0c: float | None,
) -> xt.Line:
    env = xt.Environment()
    build = madx.builder_for(env)
    script = Script(variables := Variables(env))
    place = ", ".join(str(path) for _, path in scripts)
    with variables.as_in_madx(), blamed_on(place, "cannot be loaded"):
        for text, path in scripts:
            script.read(text, path)
        ring = madx.find_ring(script.definitions, place, sequence)
        names = _set_knobs(env, knobs)
        for name in names:
            variables.overrule(name)
        file_species, file_p0c = _beam_in(script.definitions, ring) if not (species and p0c) else (None, None)
        if p0c and "beam" in variables.arrows:
            notify("expressions with beam-> keep the beam of the files, not the momentum that was given")
        line = madx.build_ring(script.definitions, ring, place, build)
    line.particle_ref = beam.reference_particle(species or file_species, p0c or file_p0c)
    _report_idle(line, names)
    return line


def _adjust(
    line: xt.Line,
    scripts: list[tuple[str, Path]],
    knobs: Mapping[str, float],
    species: tuple[float, float] | None,
    p0c: float | None,
) -> xt.Line:
    """Apply strength files, knobs and the beam to a finished lattice."""
    if scripts:
        file_species, file_p0c = _apply_strengths(line, scripts)
        species, p0c = species or file_species, p0c or file_p0c
    _report_idle(line, _set_knobs(line.env, knobs))
    if (saved := line.particle_ref) is None:
        line.particle_ref = beam.reference_particle(species, p0c)
    elif species:
        line.particle_ref = beam.reference_particle(species, p0c or float(saved.p0c[0]))
    elif p0c:
        line.particle_ref = saved.copy()
        line.particle_ref.p0c = p0c
    if any(hasattr(line.get(name), "weight") for name in set(line.element_names)):
        # A tracker ties slices to their parents, which xtrack's pickles would lose. Loading compiles nothing.
        with suppress(Exception), xt.settings.override(allow_kernel_compilation=False, force_kernel_compilation=False):
            line.build_tracker()
    return line


def _apply_strengths(line: xt.Line, scripts: list[tuple[str, Path]]) -> tuple[tuple[float, float] | None, float | None]:
    """Run the files on the line's variables, and return the beam that they give."""
    script = Script(variables := Variables(line.env), variables_only=True)
    place = ", ".join(str(path) for _, path in scripts)
    with variables.as_in_madx(), blamed_on(place, "cannot be applied"):
        for text, path in scripts:
            script.read(text, path)
        assigned = variables.assigned
        active = {n: v for n, v in assigned.items() if drives_something(line, variables.spelling(n))}
        for name, value in active.items():
            if not value.finite:
                raise madx.not_finite(variables, value, name, place)
        madx.report_undefined(variables, active.values())
        if idle := [name for name in assigned if name not in active]:
            notify(f"{place}: no element depends on {listing(idle)}")
        beams = script.definitions.beams
        if len(beams) > 1 or any("bv" in one.values and one.values["bv"].now != 1 for one in beams.values()):
            raise FileError(f"{place}: a finished lattice takes one beam, in its own direction")
        return _beam_in(script.definitions, next(iter(beams), None))


def _beam_in(defined: Definitions, ring: str | None) -> tuple[tuple[float, float] | None, float | None]:
    if (given := defined.beam_of(ring)) is None:
        return None, None
    missing = defined.variables.missing(given.values.values())
    with blamed_on(
        given.origin, "the beam is not valid" + (f", as {listing(missing)} has no value" if missing else "")
    ):
        if not all(value.finite for value in given.values.values()):
            raise ValueError("a quantity is not finite")
        return given.resolve()


def _set_knobs(env: xt.Environment, knobs: Mapping[str, float]) -> list[str]:
    """Set the variables, whatever their letter case, and return their names."""
    known, names = set(env.vars.keys()), []
    for knob, value in knobs.items():
        matches = [knob] if knob in known else [name for name in known if name.lower() == str(knob).lower()]
        if len(matches) != 1:
            raise unknown_name("knob", knob, known)
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise CouplingError(f"the knob {knob} needs a finite number, not {value!r}")
        try:
            with internals.shared_names(env):
                env.vars[matches[0]] = number
        except (ValueError, ArithmeticError) as error:
            raise CouplingError(f"an expression fails with {knob} = {number:g} ({one_line(error)})") from None
        names += matches
    return names


def _report_idle(line: xt.Line, knobs: list[str]) -> None:
    if idle := [name for name in knobs if not drives_something(line, name)]:
        notify(f"setting {listing(idle)} changes no element: only what is defined with ':=' follows a knob")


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

"""Jobs go to MAD-X: it runs them through cpymad, and the ring is taken as they leave it."""

from __future__ import annotations

import contextlib
import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from ...errors import CouplingError, FileError, warn
from ..agreement import SourceOptics, check_conversion
from ..beam import Beam, reference_particle
from ..text import blamed_on, one_line
from . import internals
from .builder import build_line
from .expressions import NAME
from .plain import find_ring
from .snapshot import ring_from

PROBE = Path(__file__).with_name("probe.py")
LOG_BYTES = 2**26  # of MAD-X's output that is searched for errors, from its end

_FATAL = re.compile(r"^(?:\+=\+=\+= fatal:|\+\+\+ (?=memory access))\s*(.*)", re.MULTILINE)
_WARNING = re.compile(r"^\+{6} (?:warning|error):\s*(.*)", re.MULTILINE | re.IGNORECASE)
_FIRST_CALL = re.compile(r"""^\s*call\s*,?\s*file\s*=\s*["']?([^"';\s]+)""", re.MULTILINE | re.IGNORECASE)

Script = tuple[str, Path]


def is_live(source: object) -> bool:
    """Whether it is a cpymad `Madx`, of which there can be none before cpymad is imported."""
    module = sys.modules.get("cpymad.madx")
    return module is not None and isinstance(source, module.Madx)


def line_from_live(madx: Any, sequence: str | None) -> xt.Line:
    """The ring that the user's own MAD-X holds."""
    if not madx:
        raise CouplingError("this MAD-X has ended, and its lattice with it")
    return _line_from(madx, sequence, "MAD-X", disposable=False)


def line_from_job(scripts: list[Script], sequence: str | None) -> tuple[xt.Line, list[Script]]:
    """Run the files in order. Also returns those that are left over after a STOP."""
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch, "log")
        with _started(log) as madx:
            for count, (text, path) in enumerate(scripts, 1):  # noqa: B007
                # A copy, for MAD-X knows neither gzip nor UTF-16.
                (copy := Path(scratch, "job.madx")).write_text(f"{text}\n", encoding="utf-8")
                try:
                    internals.evaluator_of(madx)("__import__('os').chdir(folder)", {"folder": _folder(text, path)})
                    madx.input(f'call, file="{copy.as_posix()}";')
                except RuntimeError:
                    raise _failure(path, _printed(log).replace(copy.as_posix(), str(path))) from None
                if _ask(madx, str(path), "has_stopped"):
                    break
            place = ", ".join(str(path) for _, path in scripts[:count])
            _ask(madx, place, "flush")
            if warned := list(dict.fromkeys(_WARNING.findall(_printed(log)))):
                more = f" (and {len(warned) - 1} more)" if len(warned) > 1 else ""
                warn(f"{place}: MAD-X warns: {one_line(warned[0])}{more}")
            return _line_from(madx, sequence, place, disposable=True), scripts[count:]


@contextlib.contextmanager
def _started(log: Path) -> Iterator[Any]:
    try:
        from cpymad.madx import Madx
    except ImportError:
        raise CouplingError("running MAD-X needs cpymad: pip install 'xcoupling[madx]'") from None
    with log.open("wb") as output:
        madx = Madx(stdout=output, stderr=output)
    try:
        madx.input("option, -echo, missing_file_fatal;")
        yield madx
    except BaseException:
        internals.kill(madx)  # it may be in the middle of a long command
        raise
    finally:
        madx.quit()


def _folder(text: str, path: Path) -> str:
    """Where a file is run: in its own folder, unless what it CALLs first lies only in the working directory."""
    called = _FIRST_CALL.search(text)
    with contextlib.suppress(OSError):
        if called and not (path.parent / called[1]).exists() and Path(called[1]).exists():
            return str(Path.cwd())
    return str(path.parent.absolute())


def _printed(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - LOG_BYTES))
        return file.read().decode(errors="replace")


def _failure(place: object, printed: str) -> FileError:
    causes = _FATAL.findall(printed)
    return FileError(f"{place}: MAD-X stops: {one_line(causes[-1]) if causes else 'it ended without giving a cause'}")


def _ask(madx: Any, place: str, function: str, *arguments: object) -> Any:
    """Call a function of `probe` in MAD-X's process."""
    names = {"path": str(PROBE), "function": function, "arguments": arguments}
    try:
        return internals.evaluator_of(madx)("__import__('runpy').run_path(path)[function](*arguments)", names)
    except Exception as error:  # whatever was raised there, with its traceback for a message
        cause = str(error).strip().rpartition("\n")[2] or "its process has ended"
        raise FileError(f"{place}: the ring cannot be read from MAD-X ({one_line(cause)})") from None


def _snapshot(madx: Any, wanted: str | None, place: str, disposable: bool) -> tuple[str, list[Any], str]:
    """The ring's name, and what `probe.snapshot` gives for it."""
    ask = partial(_ask, madx, place)
    known = ask("overview")
    if wanted is not None and re.fullmatch(NAME, line := str(wanted).lower()) and line not in known["names"]:
        stages, printed = ask("snapshot", line, disposable)  # it may be a LINE, which MAD-X shows only after USE
        if stages or not known["names"] or "to USE" not in printed:
            return line, stages, printed
    if not known["names"]:
        advice = "name one with sequence= or --sequence"
        raise FileError(f"{place}: no sequence is defined, and no LINE is in USE; {advice}")
    name = find_ring(place, known["names"], known["inner"], partial(ask, "bend_angle"), known["used"], wanted)
    stages, printed = ask("snapshot", name, disposable)
    return name, stages, printed


def _line_from(madx: Any, wanted: str | None, place: str, disposable: bool) -> xt.Line:
    """The line, checked against MAD-X's optics. It has no reference particle if MAD-X has no beam."""
    name, stages, printed = _snapshot(madx, wanted, place, disposable)
    if not stages:
        raise _failure(place, printed)
    beam = Beam()
    with blamed_on(place, "the ring cannot be converted"):
        ring, ends = ring_from(stages[0], name, place)
        if given := stages[0]["beam"]:
            beam = beam.updated(given["particle"], {key: given[key] for key in ("mass", "charge", "pc")})
        line, rows = build_line(ring, reference_particle(beam, quiet=True), place)
    if len(stages) == 1 or len(stages[1][0]) != len(ends):
        warn(f"{place}: the conversion could not be checked against MAD-X's own twiss")
    else:
        names = ["the start", *(slot if isinstance(slot, str) else "a drift" for slot in ring.slots)]
        source = SourceOptics.from_start(np.array([0, *rows])[ends], [names[end] for end in ends], *stages[1])
        check_conversion(line, source, "MAD-X", place)
    if not given:
        line.particle_ref = None
    return line

"""pyAT's lattice files, read by pyAT once they are known to hold nothing but data."""

from __future__ import annotations

import ast
import contextlib
import importlib.resources
import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xtrack as xt

from ...errors import FileError, unknown_name, warn
from .. import text as files
from ..literals import is_plain
from ..saved_lines import null_fields, report_nulls
from ..text import blamed_on, listing, one_line
from .conversion import convert
from .matlab import check_mat

PREFIX = "pyat:"
MATLAB_MARK = b"MATLAB "

_M_FILE = re.compile(r"(?:\s*%.*\n)*\s*function\s[^;\n]*\n(?:\s*%.*\n)*\s*\w+\s*=\s*\{[ \t.]*\n")
_M_ELEMENT = re.compile(r"(at\w+)\s*\((.*)\)\s*[;,]?\s*(?:\.\.\.)?")
_M_ARRAY = re.compile(r"\[(?:[-+\d\s.;eE\[\]]|(?i:nan|inf))*\]")  # pyAT reads these with numpy, not with eval
_REPR_FILE = re.compile(r"\s*\{\s*'")
_NUMBERS = {"NaN", "nan", "inf", "true", "false", "uint8"}
_NUMPY = {"float64", "int64", "int32", "uint8", "str_", "True_", "False_"}


def is_pyat_text(text: str) -> bool:
    """Whether this is a ring that pyAT or Matlab AT wrote as .m or .repr."""
    head = text[: files.SNIFFED_BYTES]
    return bool(_M_FILE.match(head) or _REPR_FILE.match(head))


def example_ring(source: str) -> xt.Line:
    """One of the rings in pyAT's package, named as in 'pyat:esrf'."""
    _import_at(source)
    folder = importlib.resources.files("machine_data")
    rings = {Path(file.name).stem: file for file in folder.iterdir() if file.name.endswith((".m", ".mat"))}
    if (name := source.removeprefix(PREFIX).lower()) not in rings:
        raise FileError(f"{source}: {unknown_name('ring', name, rings)} (pyAT has {listing(sorted(rings))})")
    data = rings[name].read_bytes()
    if data.startswith(MATLAB_MARK):
        return line_from_mat(data, Path(source), None)
    return line_from_text(files.decode(data, Path(source)), Path(source))


def line_from_text(text: str, path: Path) -> xt.Line:
    """The ring of a .m or .repr file."""
    at = _import_at(path)
    if _REPR_FILE.match(text):
        return _load(at.load_repr, _checked_repr(text, path, at).encode(), path)
    return _load(at.load_m, _checked_m(text, path).encode(), path)


def line_from_json(text: str, path: Path) -> xt.Line:
    line = _load(_import_at(path).load_json, text.encode(), path)
    with blamed_on(path, "pyAT's JSON is damaged"):
        report_nulls(null_fields((element.get("FamName"), element) for element in json.loads(text)["elements"]), path)
    return line


def line_from_mat(data: bytes, path: Path, variable: str | None) -> xt.Line:
    at = _import_at(path)
    with blamed_on(path, "the MATLAB file is cut off or damaged"):
        check_mat(data, path)
    return _load(at.load_mat, data, path, **({"use": variable} if variable else {}))


def _import_at(path: object) -> Any:
    try:
        import at
    except ImportError:
        raise FileError(f"{path}: reading a pyAT lattice needs pyAT: pip install 'xcoupling[pyat]'") from None
    return at


def _load(reader: Any, data: bytes, path: Path, **options: str) -> xt.Line:
    with warnings.catch_warnings(record=True) as caught, _temporary_copy(data) as copy:
        warnings.simplefilter("always")
        with blamed_on(path, "pyAT cannot read it"):
            ring = reader(copy, **options)
    remarks = [one_line(warning.message, 120) for warning in caught if issubclass(warning.category, UserWarning)]
    if skipped := [remark for remark in remarks if re.search("skipped|Unknown class", remark)]:
        raise FileError(f"{path}: pyAT cannot read one of the elements ({skipped[0]})")
    if remarks:
        more = f" (and {len(remarks) - 1} more remarks)" if len(remarks) > 1 else ""
        warn(f"{path}: pyAT remarks: {remarks[0]}{more}")
    if not len(ring):
        raise FileError(f"{path}: the ring is empty")
    # Tracking imports a module by the name of each pass method, so only pyAT's own are let through.
    own = {file.name.partition(".")[0] for file in importlib.resources.files("at.integrators").iterdir()}
    if foreign := {str(element.PassMethod) for element in ring} - own:
        raise FileError(f"{path}: pyAT has no pass method {one_line(listing(sorted(foreign)))}")
    with blamed_on(path, "the ring cannot be converted to xtrack"):
        return convert(ring, path)


@contextlib.contextmanager
def _temporary_copy(data: bytes) -> Iterator[Path]:
    """pyAT reads only from paths, and must see exactly what was checked."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (copy := Path(folder, "ring")).write_bytes(data)
        yield copy


def _checked_m(text: str, path: Path) -> str:
    """The file as pyAT wants it: two opening lines, then an element a line, whose arguments are plain values."""
    opening = _M_FILE.match(text)
    assert opening is not None
    lines: list[str] = []
    for number, line in enumerate(map(str.strip, text[opening.end() :].split("\n")), opening[0].count("\n") + 1):
        if line.startswith("}"):
            return "\n".join(["function", "{", *lines, "};\n"])
        if not line or line.startswith("%"):
            continue
        match = _M_ELEMENT.fullmatch(line)
        # pyAT cuts the arguments at commas, also within quotes, so a string must not hide any code.
        hiding = any(re.search(r"[,()\[\]\\]", string) for string in re.findall(r"'[^']*'", line))
        if not match or hiding or re.search(r"""["#]|'''""", line) or not _plain_arguments(match[2]):
            raise FileError(f"{path}, line {number}: not an element with plain values: {one_line(line, 60)}")
        lines.append(line)
    raise FileError(f"{path}: the file is cut off before the end of the ring")


def _plain_arguments(arguments: str) -> bool:
    def allows(node: ast.Name | ast.Attribute | ast.Call) -> bool:
        name = node.func if isinstance(node, ast.Call) else node
        return isinstance(name, ast.Name) and name.id in _NUMBERS | {"struct"}

    return is_plain(f"({_M_ARRAY.sub('0', arguments)},)", allows)


def _checked_repr(text: str, path: Path, at: Any) -> str:
    callables = {cls.__name__ for cls in at.Element.subclasses()} | {"array", "Particle"}

    def allows(node: ast.Name | ast.Attribute | ast.Call) -> bool:
        name = node.func if isinstance(node, ast.Call) else node
        if isinstance(name, ast.Attribute):
            return getattr(name.value, "id", None) == "np" and name.attr in _NUMPY
        return isinstance(name, ast.Name) and name.id in callables | _NUMBERS | {"np"}

    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, line in lines:
        if not is_plain(line, allows):
            raise FileError(f"{path}, line {number}: not an element with plain values: {one_line(line, 60)}")
    return "".join(f"{line}\n" for _, line in lines)

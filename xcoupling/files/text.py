"""The one place that opens input: size limit, gzip, encodings, and failures in one line."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import os
import re
import stat
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import CouplingError, FileError

MAX_BYTES = 256 * 2**20  # ninety times the LHC's sequence file, and still within a laptop's memory once parsed
MAX_CAUSE = 240  # characters of another library's message that are passed on: some quote the whole input
MAX_LISTED = 12  # names in a message, so that it stays readable
SNIFFED_BYTES = 4096  # enough to tell text from binary data, and one kind of text from another

_MARKED_ENCODINGS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def listing(names: Iterable[str]) -> str:
    """The first names, and how many more there are."""
    names = list(names)
    more = len(names) - MAX_LISTED
    return ", ".join(names[:MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def one_line(cause: object, limit: int = MAX_CAUSE) -> str:
    """`cause` as a short printable line."""
    text = "".join(char if char.isprintable() else "?" for char in " ".join(str(cause)[: 8 * limit].split()))
    return text if len(text) <= limit else text[:limit] + "..."


@contextlib.contextmanager
def blamed_on(place: object, what: str) -> Iterator[None]:
    """Turn whatever another library raises on bad input into a `FileError` that names the place."""
    try:
        yield
    except CouplingError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}" if isinstance(error, LookupError) or not str(error) else error
        raise FileError(f"{place}: {what} ({one_line(cause)})") from error


def refuse_url(name: str, place: str = "") -> None:
    if re.match(r"[a-z][a-z0-9+.-]+://", name, re.IGNORECASE):
        raise FileError(f"{place}{one_line(name)}: URLs are not fetched; download the file and give its path")


def local_path(source: str | os.PathLike[str]) -> Path:
    """What the user named, as a path on this machine."""
    refuse_url(name := os.fspath(source))
    if "\0" in name:
        raise FileError(f"{one_line(name)}: not a valid path")
    return Path(os.path.expanduser(name))


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's content, unzipped if it is gzipped, and no longer than `limit` (by default `MAX_BYTES`)."""
    limit = MAX_BYTES if limit is None else limit
    too_large = f"larger than the limit of {limit / 2**20:g} MiB"
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise FileError(f"{path}: is {'a folder, ' if path.is_dir() else ''}not a regular file")
        if status.st_size > limit:
            raise FileError(f"{path}: {too_large}")
        with path.open("rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            data = (gzip.GzipFile(fileobj=file) if zipped else file).read(limit + 1)
    except FileNotFoundError:
        raise FileError(f"{path}: no such file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise FileError(f"{path}: the gzip data is cut off or damaged") from None
    except OSError as error:
        raise FileError(f"{path}: cannot be read ({error.strerror})") from None
    if len(data) > limit:
        raise FileError(f"{path}: {too_large} once unzipped")
    return data


def decode(data: bytes, path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Western code page, with plain line ends."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise FileError(f"{path}: cut off, or not a text file") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Byte-order marks also turn up inside files that were joined, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text or re.search(r"[\x01-\x08\x0e-\x19]", text[:SNIFFED_BYTES]):
        raise FileError(f"{path}: holds binary data of a kind that cannot be read")
    return text


def is_unicode(data: bytes) -> bool:
    """Whether `decode` is sure of every letter, and need not assume a code page."""
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def require_content(text: str, path: Path) -> str:
    """`text`, unless it is blank."""
    if not text or text.isspace():
        raise FileError(f"{path}: the file is empty")
    return text


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if data.startswith(marks):
            return encoding
    head = data[:SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # unmarked UTF-16 of mostly Latin text: every other byte is zero
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"

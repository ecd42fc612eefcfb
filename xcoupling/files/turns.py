"""Files of BPM turns. The package turn_by_turn reads them, once their content has told which of its readers will."""

from __future__ import annotations

import logging
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from ..errors import FileError
from .text import blamed_on, decode, local_path, read_bytes

MAX_TURN_BYTES = 2**32
HEAD = 2**18  # bytes that tell the format
BINARY = (b"SDDS", b"\x89HDF")

FORMATS = "SDDS of the LHC, the SPS or the PS Booster, their ASCII, DOROS, IOTA, SuperKEKB, PTC, MAD-X and MAD-NG"


def read_turns(source: str | os.PathLike[str]) -> Any:
    """turn_by_turn's `TbtData`."""
    path = local_path(source)
    data = read_bytes(path, MAX_TURN_BYTES)
    if not data.startswith(BINARY):
        data = decode(data, path).encode("ascii", "replace")
    if not (readers := _readers(data[:HEAD])):
        raise FileError(f"{path}: holds no turns in a known format: {FORMATS}")
    if len(data) == path.stat().st_size and (data.startswith(BINARY) or path.read_bytes() == data):
        return _read(path, path, readers)
    with tempfile.TemporaryDirectory() as folder:  # it reads only files, and those unzipped and in plain letters
        (plain := Path(folder) / path.name).write_bytes(data)
        return _read(path, plain, readers)


def _read(path: Path, plain: Path, readers: list[tuple[str, dict[str, Any]]]) -> Any:
    try:
        import turn_by_turn
    except ImportError:
        raise FileError(f"{path}: reading turns needs turn_by_turn: install xcoupling[turns]") from None
    failures, logger = [], logging.getLogger("turn_by_turn")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # it logs what it raises
    try:
        for module, options in readers:
            try:
                with blamed_on(path, f"turn_by_turn cannot read it as {module!r}"), warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    return getattr(turn_by_turn, module).read_tbt(plain, **options)
            except FileError as error:
                failures.append(error)
    finally:
        logger.setLevel(level)
    raise failures[0]


def _readers(head: bytes) -> list[tuple[str, dict[str, Any]]]:
    """The modules of turn_by_turn that may read a file which begins so, with their arguments."""
    if head.startswith(b"SDDS"):
        return [("psb" if b"acqStampMilli" in head else "lhc" if b"nbOfCapTurns" in head else "sps", {})]
    if head.startswith(b"\x89HDF"):
        doros = [("doros", {"data_type": kind}) for kind in ("oscillations", "positions")]
        return [*doros, ("iota", {"version": 2}), ("iota", {"version": 1})]
    if b"#segment" in head:
        return [("ptc", {}), ("trackone", {})]
    if head.lstrip().startswith(b"#"):
        return [("ascii", {})]
    if re.search(rb"^\*(?=.*\bturn\b).*\bid\b", head, re.MULTILINE | re.IGNORECASE):
        return [("madng", {})]
    return [("superkekb", {})] if re.search(rb'"\s*->\s*\{\s*\{', head) else []

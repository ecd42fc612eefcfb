"""Files of BPM turns. The package turn_by_turn reads them, once their content has told which of its readers will."""

from __future__ import annotations

import logging
import os
import re
import warnings
from typing import Any

from ..errors import FileError
from .text import blamed_on, local_path, read_bytes

MAX_TURN_BYTES = 2**32
HEAD = 2**18  # bytes that tell the format

FORMATS = "SDDS of the LHC, the SPS or the PS Booster, their ASCII, DOROS, IOTA, SuperKEKB, PTC, MAD-X and MAD-NG"


def read_turns(source: str | os.PathLike[str]) -> Any:
    """turn_by_turn's `TbtData`."""
    path = local_path(source)
    readers = _readers(read_bytes(path, MAX_TURN_BYTES)[:HEAD])
    if not readers:
        raise FileError(f"{path}: holds no turns in a known format: {FORMATS}")
    with path.open("rb") as file:
        if file.read(2) == b"\x1f\x8b":
            raise FileError(f"{path}: turn_by_turn reads no gzipped file: unzip it")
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
                    return getattr(turn_by_turn, module).read_tbt(path, **options)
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

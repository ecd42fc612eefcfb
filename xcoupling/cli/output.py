"""What a command returns, and the files that `--output` makes of it."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import FileError
from ..files.atomic import atomic_output, check_target
from ..files.tables.export import FORMATS, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FAILED, BAD_INPUT, UNSTABLE, INTERRUPTED = 1, 2, 3, 130

PLOTS, STRENGTHS = (".png", ".pdf", ".svg"), (".str", ".madx")
_BESIDES_TABLES: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("twiss", "emittance", "diagram", "scan", "sources", "errors"), PLOTS
)
_BESIDES_TABLES["correct"] = _BESIDES_TABLES["measure"] = (*STRENGTHS, *PLOTS)


@dataclass(frozen=True)
class Result:
    text: str
    table: Callable[[], Any] | None = None
    draw: Callable[[Figure], object] | None = None
    write_strengths: Callable[[Path], None] | None = None
    status: int = 0


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse a file that cannot be written before any work is done."""
    allowed = (*FORMATS, *_BESIDES_TABLES.get(options.command, ()))
    inputs = {
        os.path.realpath(name)
        for name in (*getattr(options, "lattice", ()), *getattr(options, "turns", ()), getattr(options, "file", ""))
    }
    for path in options.output:
        if Path(path).suffix.lower() not in allowed:
            raise FileError(f"{path}: {options.command} writes only {', '.join(allowed)}")
        if Path(path).suffix.lower() in STRENGTHS and not options.knobs:
            raise FileError(f"{path}: a strength file needs --knobs")
        if str(check_target(path)) in inputs:
            raise FileError(f"{path}: is also an input, and would be overwritten")


def write_outputs(result: Result, paths: list[str]) -> None:
    """Write every file or none. The result of a failed check may be written too, but replaces no file."""
    ending = "was interrupted" if result.status == INTERRUPTED else "failed"
    with ExitStack() as stack:
        for path in paths:
            if result.status and check_target(path).exists():
                print(f"xcoupling: {path} is kept as it was, since this run {ending}", file=sys.stderr)
                continue
            temporary = stack.enter_context(atomic_output(path))
            suffix = temporary.suffix.lower()
            if suffix in PLOTS and result.draw:
                import matplotlib.figure

                figure = matplotlib.figure.Figure(figsize=(8.0, 6.0), dpi=150, layout="constrained")
                result.draw(figure)
                figure.savefig(temporary)
            elif suffix in STRENGTHS and result.write_strengths:
                result.write_strengths(temporary)
            elif suffix in FORMATS and result.table:
                write_table(result.table(), temporary)
            else:
                raise FileError(f"{path}: this result cannot be written as {suffix}")

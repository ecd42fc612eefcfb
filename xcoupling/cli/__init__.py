"""The command `xcoupling`. Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import CouplingError, UnstableError
from .arguments import parse
from .commands import COMMANDS
from .output import BAD_INPUT, INTERRUPTED, UNSTABLE, Result, check_outputs, write_outputs

_OPTIONS = {
    "grid=True": "--grid",
    "disable_apertures=True": "--disable-apertures",
    "correct_orbit={'monitors': ..., 'correctors': ...}": "--monitors and --correctors",
    "driven_at=False": "--free",
    "driven_at": "--driven-at",
    "natural_tunes": "--natural-tunes",
    "xcoupling.symplectify": "xcoupling matrix --symplectify",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    options = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):  # xtrack prints as it works
            warnings.showwarning = _show_warning
            check_outputs(options)
            result = COMMANDS[options.command](options)
            write_outputs(result, options.output)
    except UnstableError as error:
        result = Result(str(error), status=UNSTABLE)  # the verdict is a result too
        if options.output:
            print("xcoupling: the ring is not stable, so no file was written", file=sys.stderr)
    except CouplingError as error:
        print(f"xcoupling: {_in_shell_words(error)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("xcoupling: interrupted", file=sys.stderr)
        return INTERRUPTED
    _print(result.text)
    return result.status


def _in_shell_words(message: object) -> str:
    """A message on one line, with Python's arguments named as the options that set them."""
    text = " ".join(str(message).splitlines())
    for argument, option in _OPTIONS.items():
        text = text.replace(argument, option)
    return text


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"xcoupling: warning: {_in_shell_words(message)}", file=sys.stderr)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

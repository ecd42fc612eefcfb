"""The package's exceptions and its warning."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .linear.stability import Stability

_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class CouplingError(ValueError):
    """Base of every error that xcoupling raises on purpose."""


class UnstableError(CouplingError):
    """The ring has no periodic optics.

    `verdict` holds the kind of resonance and the growth rate, and `tunes` the two tunes as the resonance locks them.
    The tune of a mode that the other outgrows thousands of times in a turn is NaN.
    """

    def __init__(self, verdict: Stability, tunes: tuple[float, float]) -> None:
        super().__init__(verdict, tunes)
        self.verdict = verdict
        self.tunes = tunes

    def __str__(self) -> str:
        return self.verdict.describe(self.tunes)


class ClosedOrbitError(CouplingError):
    """No closed orbit was found, or a probe particle was lost."""


class FileError(CouplingError):
    """A file cannot be read or written. The message is one line that names the file and the cause."""


class CouplingWarning(UserWarning):
    """Something was assumed or left out that may bear on the result."""


def unknown_name(what: str, name: object, known: Iterable[str]) -> CouplingError:
    """The error for a misspelt element, knob or sequence, with the nearest names that exist."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = [repr(by_lower[match]) for match in difflib.get_close_matches(str(name).lower(), by_lower, n=4)]
    return CouplingError(f"no {what} named {name!r}" + (f"; did you mean {', '.join(near)}?" if near else ""))


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list, instead of giving them."""
    token = _COLLECTED.set(messages := list[str]())
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Give a `CouplingWarning` at the line of the user's code that called into the package."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    # Other packages' frames may lie between ours, and a decorator's above them.
    package, frames = os.path.dirname(__file__) + os.sep, traceback.walk_stack(inspect.currentframe())
    files = [frame.f_code.co_filename for frame, _ in frames]
    level = max(k for k, file in enumerate(files) if file.startswith(package)) + 1
    warnings.warn(message, CouplingWarning, stacklevel=level + 1 + (files[level : level + 1] == [contextlib.__file__]))

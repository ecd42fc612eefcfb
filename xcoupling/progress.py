"""Progress on standard error, for long work only."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import auto, tqdm

DELAY_SECONDS = 1.5  # a step shorter than this shows nothing
STUDY_DELAY = 1.0  # the same for a study, whose bar the user can turn off
LONG_LINE = 200_000  # elements; a step that cannot report its progress takes seconds on so many


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """A bar that appears late and wipes itself."""
    return tqdm(desc=description, unit=f" {unit}", delay=DELAY_SECONDS, mininterval=0.5, leave=False, **options)


def study_bar(description: str, unit: str, shown: bool, **options: Any) -> Any:
    """The same for a study, and as a widget in a notebook."""
    return auto.tqdm(desc=description, unit=unit, delay=STUDY_DELAY, disable=not shown, leave=False, **options)


@contextmanager
def long_wait(what: str, elements: int) -> Iterator[None]:
    """Say what is going on during a step without progress of its own, if the line is long."""
    if elements < LONG_LINE:
        yield
        return
    with tqdm(desc=f"{what}: {elements:,} elements ...", bar_format="{desc}", leave=False):
        yield


class WatchedElements(dict):
    """Element descriptions that show progress as xtrack goes through them."""

    def items(self) -> Any:
        return progress_bar("Building the line", "elements", iterable=super().items())

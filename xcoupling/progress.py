"""Progress on standard error, for long loads only."""

from __future__ import annotations

from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 1.5  # a step shorter than this shows nothing


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """A bar that appears late and wipes itself."""
    return tqdm(desc=description, unit=f" {unit}", delay=DELAY_SECONDS, mininterval=0.5, leave=False, **options)


class WatchedElements(dict):
    """Element descriptions that show progress as xtrack goes through them."""

    def items(self) -> Any:
        return progress_bar("Building the line", "elements", iterable=super().items())

"""xtrack's columns of strengths, for the rows of a table."""

from __future__ import annotations

from typing import Any

import numpy as np
import xtrack as xt

from ..errors import CouplingError
from ..tracking.tracker import END, require_line
from .columns import INSIDE

# What changes sign when the line is seen from its end, with x pointing the other way.
ODD_STRENGTHS = ("k0l", "k2l", "k4l", "k1sl", "k3sl", "k5sl", "vkick", "angle", "angle_rad")


def strength_columns(table: xt.Table, line: xt.Line) -> dict[str, Any]:
    """The line's present strengths. An element has them all in its own row, and none in the rows inside it."""
    names = require_line(line).get_table().name
    whole = xt.TwissTable({"name": names}).add_strengths(line)
    places = getattr(table, "at_element", np.zeros(len(table), int))
    rows, index = np.full(len(table), len(names) - 1), {name: row for row, name in enumerate(names)}
    try:
        rows[places != INSIDE] = [index[name] for name in table.name[places != INSIDE]]
    except KeyError as error:
        raise CouplingError(
            f"the line has no element {error}, so it is not the table's, or has changed since"
        ) from None
    assert names[-1] == END  # whose strengths are all zero
    sign = -1 if table.reference_frame == "reverse" else 1
    wanted = [name for name in whole.cols.names if name not in ("name", "element_type") and not name.startswith("_")]
    columns = dict(whole.items())
    return {name: sign * columns[name][rows] if name in ODD_STRENGTHS else columns[name][rows] for name in wanted}

"""What a strength file must know of the MAD-X elements behind a line, kept in the line's metadata."""

from __future__ import annotations

from typing import Any

from . import internals
from .magnet import Magnet, sums

# For each element that needs any: `kicks`, its attributes that kick, each with the plane; `taper`, a factor on its
# strengths; `knl` and `ksl`, the errors and corrections that xtrack's fields of those names hold besides the strengths.
FOLDED = "madx_folded"


def folded(magnet: Magnet) -> dict[str, Any]:
    kind, found = magnet.element.kind, dict[str, Any]()
    added = {"knl": magnet.listed("dkn"), "ksl": magnet.listed("dks")}
    if kind.endswith("kicker"):
        planes = kind[0] if kind[0] in "hv" else "hv"
        found["kicks"] = {f"{plane}kick": f"{plane}kick" for plane in planes if "kick" not in magnet.element.values}
        if len(planes) == 1 and ("kick" in magnet.element.values or f"{planes}kick" not in magnet.element.values):
            found["kicks"]["kick"] = f"{planes}kick"
        for key, plane, sign in (("knl", "h", -1.0), ("ksl", "v", 1.0)):
            added[key] = [sign * sums([magnet[f"c{plane}kick"] if plane in planes else 0.0], added[key])[0]]
    elif kind in ("quadrupole", "sextupole", "octupole", "multipole") and magnet.now("ktap"):
        found["taper"] = 1.0 + magnet.now("ktap")
    if kind == "multipole" or kind.endswith("kicker"):
        for key, quantities in added.items():
            if any(numbers := [float(internals.current_value(magnet.felt(one))) for one in quantities]):
                found[key] = numbers
    return found

"""A 96 m electron ring of eight double-bend achromats at 1.5 GeV, with RF, 32 BPMs and 16 skews that are off.

Knobs: kqf and kqd [1/m²] set the tunes, and kqa closes the dispersion. ksf and ksd [1/m³] set the chromaticity, and
vrf [V] the cavity. ksq1 to ksq16 [1/m] are the skews sq1 to sq16: the odd ones in the straights, and the even ones
where there is dispersion. The BPMs are the markers bpm.1 to bpm.32.
"""

import math
from collections import Counter

import xtrack as xt

from xcoupling.elements import SkewCoupling

CELLS = 8
# From the middle of a straight to that of the achromat: a family, or the length of a drift.
HALF_CELL: list[str | float] = [1.5, "bpm", 0.1, "qf", 0.3, "qd", 0.3, "mb", 0.3, "sd", 0.4, "bpm", 0.2, "sf", 0.3]
KNOBS = {"kqf": 2.8803, "kqd": -2.9338, "kqa": 2.19538761, "ksf": 49.16, "ksd": -87.4, "vrf": 1e6}


def build() -> xt.Line:
    env = xt.Environment()
    env.vars.update(KNOBS)
    for family, length in (("qf", 0.3), ("qd", 0.3), ("qa", 0.4)):
        env.new(family, xt.Quadrupole, length=length, k1=f"k{family}")
    for family in ("sf", "sd"):
        env.new(family, xt.Sextupole, length=0.1, k2=f"k{family}")
    env.new("mb", xt.Bend, length=1.6, angle=math.pi / CELLS)
    env.new("bpm", xt.Marker)
    cell = [*HALF_CELL[:2], "sq", *HALF_CELL[2:], "qa", "sq", *HALF_CELL[::-1]]
    names = [
        env.new("start", xt.Marker),
        env.new("cavity", xt.Cavity, voltage="vrf", harmonic=160, phase=math.pi),
    ]
    counts = Counter[str]()
    for part in cell * CELLS:
        family = part if isinstance(part, str) else "drift"
        counts[family] += 1
        if family == "drift":
            names.append(env.new(f"drift.{counts[family]}", xt.Drift, length=part))
        elif family == "sq":
            env[f"ksq{counts[family]}"] = 0.0
            names.append(env.new(f"sq{counts[family]}", SkewCoupling, k1sl=f"ksq{counts[family]}"))
        else:
            names.append(env.new(f"{family}.{counts[family]}", family))
    line = env.new_line(name="dba", components=names)
    line.particle_ref = xt.Particles("electron", p0c=1.5e9)
    return line

"""An uncoupled 96 m proton ring of eight FODO cells, with five thin skews that are switched off.

Knobs: kqf and kqd [1/m²] for the quadrupole families; ksq and ksq1 to ksq4 [1/m] for the skews sq and sq1 to sq4.
"""

import math

import xtrack as xt

from xcoupling.elements import SkewCoupling

CELLS = 8
CELL_LENGTH = 12.0
# (cell, position in it): spread out in both the difference and the sum of the betatron phases
SKEWS = {"sq": (0, 1.25), "sq1": (1, 5.5), "sq2": (2, 11.5), "sq3": (5, 5.5), "sq4": (6, 11.5)}


def build() -> xt.Line:
    env = xt.Environment()
    env["kqf"], env["kqd"] = 0.43, -0.365
    env.new("qf", xt.Quadrupole, length=0.5, k1="kqf")
    env.new("qd", xt.Quadrupole, length=0.5, k1="kqd")
    env.new("mb", xt.Bend, length=3.0, angle=math.pi / CELLS, model="mat-kick-mat")
    parts = [env.new("start", xt.Marker, at=0.0)]
    for cell in range(CELLS):
        for name, family, centre in (("qf", "qf", 0.5), ("mba", "mb", 3.5), ("qd", "qd", 6.5), ("mbb", "mb", 9.5)):
            parts.append(env.new(f"{name}.{cell + 1}", family, at=cell * CELL_LENGTH + centre))
    for name, (cell, position) in SKEWS.items():
        env[f"k{name}"] = 0.0
        parts.append(env.new(name, SkewCoupling, k1sl=f"k{name}", at=cell * CELL_LENGTH + position))
    line = env.new_line(name="fodo", components=parts, length=CELLS * CELL_LENGTH)
    line.element_names = [  # xtrack reuses a drift wherever its length fits
        env.new(f"drift.{index}", name) if isinstance(env.get(name), xt.Drift) else name
        for index, name in enumerate(line.element_names)
    ]
    line.particle_ref = xt.Particles("proton", p0c=2e9)
    return line

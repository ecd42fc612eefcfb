"""A Möbius ring: eight FODO cells, and a thin quarter-turn rotation that exchanges the planes on every turn.

Knobs: kqf and kqd [1/m²] for the quadrupole families, and twist [rad] for the rotation rot.
"""

import math

import xtrack as xt

from xcoupling.elements import SolenoidRotation

CELLS = 8
CELL_LENGTH = 12.0


def build() -> xt.Line:
    env = xt.Environment()
    env["kqf"], env["kqd"], env["twist"] = 0.40, -0.48, math.pi / 2
    env.new("qf", xt.Quadrupole, length=0.5, k1="kqf")
    env.new("qd", xt.Quadrupole, length=0.5, k1="kqd")
    env.new("mb", xt.Bend, length=3.0, angle=math.pi / CELLS, model="mat-kick-mat")
    parts = [env.new("start", xt.Marker, at=0.0)]
    for cell in range(CELLS):
        for name, family, centre in (("qf", "qf", 0.5), ("mba", "mb", 3.5), ("qd", "qd", 6.5), ("mbb", "mb", 9.5)):
            parts.append(env.new(f"{name}.{cell + 1}", family, at=cell * CELL_LENGTH + centre))
    parts.append(env.new("rot", SolenoidRotation, angle_rad="twist", at=1.5))
    line = env.new_line(name="mobius", components=parts, length=CELLS * CELL_LENGTH)
    line.particle_ref = xt.Particles("proton", p0c=2e9)
    return line

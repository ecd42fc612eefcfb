"""CERN's 30 m antiproton ring ELENA at 100 MeV/c, coupled by its electron cooler's solenoids and two skews.

Written from the lengths, positions and settings of CERN's ELENA optics model (P. Belochitskii, D. Gamba and
colleagues), as distributed in xtrack's test data under the Apache-2.0 licence. Only what acts on the optics is here.

Knobs: kq1, kq2, kq3 [1/m²] for the quadrupole families; ksq1, ksq2 [1/m²] for the skews; ksol [1/m] for the cooler's
solenoid, and kcomp1, kcomp2 [1/m] for its compensators; ktor [rad] for its toroids; ksf, ksd [1/m³] for the sextupoles.
"""

import math

import xtrack as xt

P0C = 100e6  # eV
RIGIDITY = 0.33356  # T m
BEND_LENGTH = 0.927 * math.pi / 3
FACE_ANGLE = math.radians(16.45)
LONG, SHORT = 4.4992, 3.8956  # m, from one bend to the next

KNOBS = {
    "kq1": 2.7423,
    "kq2": -1.9514,
    "kq3": 0.6381,
    "ksq1": 0.065,
    "ksq2": -0.08,
    "ksol": 9.673519e-3 / RIGIDITY,  # fields in T
    "kcomp1": 17.172619e-3 / RIGIDITY,
    "kcomp2": 17.172619e-3 / RIGIDITY,
    "ktor": 1.25e-3 / RIGIDITY,  # T m
    "ksf": 3.0,
    "ksd": 0.0,
}

# Each straight section: its length, and its elements' centres from the exit of the bend before it.
SECTIONS: tuple[tuple[float, dict[str, float]], ...] = (
    (LONG, {}),
    (SHORT, {"sf.2": 0.2746, "q1.2": 0.6246, "q2.2": 1.0978, "sd.2": 1.4878, "q3.2": 3.471}),
    (SHORT, {"q3.3": 0.4246, "q2.3": 2.7978, "q1.3": 3.271}),
    (LONG, {"comp1": 0.7246, "toroid1": 1.5996, "cooler": 2.2496, "toroid2": 2.8996, "comp2": 3.7746}),
    (SHORT, {"sf.5": 0.2746, "q1.5": 0.6246, "q2.5": 1.0978, "sd.5": 1.4878, "sq1": 2.5818, "q3.5": 3.471}),
    (SHORT, {"q3.6": 0.4246, "q2.6": 2.7978, "q1.6": 3.271, "sq2": 3.5906}),
)


def _define_magnets(env: xt.Environment) -> None:
    edge = {"angle": FACE_ANGLE, "fint": 0.424, "hgap": 0.038, "model": "dipole-only"}
    edges = {f"edge_{side}_{key}": value for side in ("entry", "exit") for key, value in edge.items()}
    env.new("mb", xt.Bend, length=BEND_LENGTH, angle=math.pi / 3, model="bend-kick-bend", **edges)
    for family in ("q1", "q2", "q3"):
        env.new(family, xt.Quadrupole, length=0.25, k1=f"k{family}")
    for family in ("sf", "sd"):
        env.new(family, xt.Sextupole, length=0.15, k2=f"k{family}", integrator="yoshida-4", num_multipole_kicks=3)
    env.new("cooler", xt.UniformSolenoid, length=1.3, ks="ksol")
    for number, sign in ((1, "-"), (2, "")):
        env.new(f"sq{number}", xt.Quadrupole, length=0.15, k1s=f"ksq{number}", integrator="yoshida-6")
        env.new(f"comp{number}", xt.UniformSolenoid, length=0.36, ks=f"kcomp{number}")
        env.new(f"toroid{number}", xt.Multipole, knl=[f"{sign}ktor"])


def build() -> xt.Line:
    env = xt.Environment()
    env.vars.update(KNOBS)
    _define_magnets(env)
    parts, start = [env.new("start", xt.Marker, at=0.0)], 0.0
    for number, (straight, centres) in enumerate(SECTIONS, start=1):
        for name, centre in {**centres, f"mb.{number}": straight + BEND_LENGTH / 2}.items():
            if "." in name:
                env.new(name, name.partition(".")[0])
            parts.append(env.place(name, at=start + centre))
        start += straight + BEND_LENGTH
    line = env.new_line(name="elena", components=parts, length=start)
    line.particle_ref = xt.Particles(mass0=xt.PROTON_MASS_EV, q0=-1, p0c=P0C)
    return line

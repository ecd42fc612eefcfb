"""A small ring in pyAT, and one element for each thing that pyAT's pass methods read."""

import at
import numpy as np


def small_ring(*extra):
    bend = at.Dipole(
        "B", 3.0, np.pi / 8, EntranceAngle=0.05, ExitAngle=0.02, FullGap=0.1, FringeInt1=0.5, FringeInt2=0.4
    )
    cell = [at.Quadrupole("QF", 0.5, 0.43), at.Drift("D", 1.25), bend, at.Drift("D", 1.25)]
    cell += [at.Quadrupole("QD", 0.5, -0.365), *cell[1:]]
    return at.Lattice([element.deepcopy() for element in [*cell * 8, *extra]], energy=3e9, periodicity=1)


def rotation(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return np.kron([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.eye(2))


def bend(method="BndMPoleSymplectic4Pass", angle=0.1, **given):
    plain = {"EntranceAngle": 0.08, "ExitAngle": 0.03, "FullGap": 0.05, "FringeInt1": 0.5, "FringeInt2": 0.3}
    plain |= {"PolynomB": [0, -0.02, 0.3], "PolynomA": [0, 0, 0], "MaxOrder": 2, "NumIntSteps": 20}
    return at.Dipole("X", 1.0, angle, PassMethod=method, **plain | given)


def quadrupole(**given):
    return at.Quadrupole("X", 0.3, 0.2, **given)


def generic(method, length=0.0, **given):
    return at.Element("X", Length=length, PassMethod=method, **given)


def moved(element, **how):
    element.transform(**how)
    return element


def kick_map():
    x, y = np.linspace(-0.01, 0.01, 21), np.linspace(-0.005, 0.005, 11)
    xkick, ykick = np.asfortranarray(1e-3 * x - 2e-3 * y[:, None]), np.asfortranarray(-0.02 * y[:, None] - 2e-3 * x)
    return generic("IdTablePass", 1.0, xtable=x, ytable=y, xkick=xkick, ykick=ykick, Nslice=5)


def lens():
    matrix = rotation(0.02)
    matrix[1] -= 0.01 * matrix[0]
    return matrix


def thin_bend():
    element = generic("ThinMPolePass", MaxOrder=2, **ERRORS, **SLANTED)
    vars(element)["BendingAngle"] = np.array([[0.02]])  # the pass method wants a matrix, which the setter refuses
    return element


def second_order():
    terms = np.zeros((6, 6, 6), order="F")
    terms[1, 0, 0], terms[1, 2, 2], terms[3, 0, 2], terms[3, 2, 0] = -2, 2, 2, 2
    return generic("MatrixTijkPass", M66=np.asfortranarray(lens()), Tijk=terms)


ERRORS = {
    "PolynomA": [1e-4, 2e-3, 0.1],
    "PolynomB": [3e-4, -0.02, 0.3],
    "KickAngle": [1e-4, -1e-4],
    "FieldScaling": 1.004,
}
ROLLED = {"R1": rotation(0.02), "R2": rotation(-0.02)}
SHIFTED = {"T1": [3e-4, 0, -2e-4, 0, 0, 0], "T2": [-3e-4, 0, 2e-4, 0, 0, 0]} | ROLLED
SLANTED = {"T1": [3e-4, 5e-5, -2e-4, 1e-4, 0, 0], "T2": [-1e-4, -2e-5, 1e-4, -1e-4, 0, 0]} | ROLLED
SIX_WAYS = {"dx": 3e-4, "dy": -2e-4, "dz": 2e-3, "tilt": 2e-3, "pitch": 2e-4, "yaw": -3e-4}
FRINGES = {"FringeQuadEntrance": 1, "FringeQuadExit": 1}
PARALLEL = {"EntranceAngle": 0.05, "ExitAngle": 0.05}
INTEGRALS = {
    "fringeIntM0": np.array([-0.01, 2e-4, -5e-6, 1e-7, 1e-6]),
    "fringeIntP0": np.array([0.01, 2e-4, 5e-6, 1e-7, 1e-6]),
}

# Those that become xtrack's own kinds of element.
NATIVE = {
    "bend with field errors": lambda: bend(**ERRORS),
    "bend with a large dipole error": lambda: bend(angle=0.002, PolynomB=[-1e-3, 0, 0], EntranceAngle=0.5),
    "bend without its soft edge": lambda: bend(FringeBendEntrance=0, FringeBendExit=2, FieldScaling=1.01),
    "bend with a gradient's fringe": lambda: bend(**FRINGES, **SLANTED),
    "shifted bend": lambda: bend(**SHIFTED),
    "bend moved six ways": lambda: moved(bend(), **SIX_WAYS),
    "bend moved about its entry": lambda: moved(bend(), **SIX_WAYS, reference=at.ReferencePoint.ENTRANCE),
    "bend moved in a tilted frame": lambda: moved(bend(), **SIX_WAYS, tilt_frame=0.05),
    "scaled bend moved six ways": lambda: moved(bend(**FRINGES, **ERRORS), **SIX_WAYS),
    "radiating bend": lambda: bend("BndMPoleSymplectic4RadPass", Energy=3e9, **ERRORS),
    "second-order bend": lambda: bend("BndMPoleSymplectic4E2Pass", FieldScaling=1.004, **SHIFTED),
    "linear bend": lambda: bend("BendLinearPass", PolynomB=[0, -0.02, 0], ByError=2e-3, **SHIFTED),
    "exact sector bend": lambda: bend("ExactSectorBendPass", gK=0.02, **ERRORS, **FRINGES),
    "exact rectangular bend": lambda: bend("ExactRectangularBendPass", X0ref=-0.008, **PARALLEL, **ERRORS),
    "exact rectangular bend, moved": lambda: moved(bend("ExactRectBendPass", X0ref=-0.008, **PARALLEL), **SIX_WAYS),
    "exact rectangular bend, slanted": lambda: bend("ExactRectBendPass", PolynomB=[0, 0, 0], gK=0.02),
    "dipole tracked as straight": lambda: bend("StrMPoleSymplectic4Pass", **ERRORS),
    "quadrupole with field errors": lambda: at.Quadrupole("X", 0.3, MaxOrder=2, **ERRORS, **FRINGES, **SHIFTED),
    "quadrupole moved six ways": lambda: moved(quadrupole(), **SIX_WAYS),
    "quadrupole scaled and slanted": lambda: quadrupole(FieldScaling=1.2, **SLANTED),
    "quadrupole with only an entry roll": lambda: quadrupole(R1=rotation(0.02)),
    "linear quadrupole": lambda: quadrupole(PassMethod="QuadLinearPass", **SHIFTED),
    "exact quadrupole": lambda: quadrupole(PassMethod="ExactMultipolePass", FieldScaling=1.1, **FRINGES),
    "shifted sextupole": lambda: at.Sextupole("X", 0.2, 20.0, FieldScaling=0.9, **SHIFTED),
    "thin sextupole with a length": lambda: at.Sextupole("X", 0.2, 3.0, PassMethod="ThinMPolePass", **SHIFTED),
    "thick multipole": lambda: at.Multipole("X", 0.2, [0, 0.01, 1, 50, 0, 1e6], [0, 0.1, 0, 20, 1e3, 0], MaxOrder=5),
    "thin bend": thin_bend,
    "corrector": lambda: at.Corrector("X", 0.3, [2e-4, 1e-4], FieldScaling=1.3, **SHIFTED),
    "solenoid": lambda: generic("SolenoidLinearPass", 0.5, K=0.2, **SHIFTED),
    "slanted drift": lambda: at.Drift("X", 0.3, **SLANTED),
    "exact drift moved six ways": lambda: moved(at.Drift("X", 0.3, PassMethod="ExactDriftPass"), **SIX_WAYS),
    "marker that rotates": lambda: at.Marker("X", R1=rotation(0.1), T2=[1e-4, 0, 0, 0, 0, 0]),
    "long cavity": lambda: at.RFCavity("X", 0.4, 1e6, 5e8, 160, 3e9),
    "matrix": lambda: at.M66("X", lens(), Length=0.2, **SHIFTED),
    "second-order matrix": second_order,
}
# Those that become maps of second order, with a warning.
MAPPED = {
    "bend with a straight field": lambda: bend("BndStrMPoleSymplectic4Pass", **PARALLEL, PolynomB=[0, 0, 0]),
    "reversed rectangular bend": lambda: bend("ExactRectBendPass", -0.02, EntranceAngle=-0.01, ExitAngle=-0.01),
    "exact bend without a fringe": lambda: bend("ExactSectorBendPass", FringeBendExit=0),
    "quadrupole with soft edges": lambda: quadrupole(FringeQuadEntrance=2, FringeQuadExit=2, **INTEGRALS, **SHIFTED),
    "linear quadrupole with fringes": lambda: quadrupole(PassMethod="QuadLinearFPass", I1a=1e-3, I1b=1e-3),
    "linear wiggler": lambda: generic("WiggLinearPass", 1.0, InvRho=0.1),
    "wiggler": lambda: at.Wiggler("X", 1.0, 0.1, 1.5, energy=3e9),
    "kick map": kick_map,
}

"""Rings as lists of parts. Each part gives an xtrack element and, apart from xtrack, its matrix in closed form."""

import functools
from dataclasses import dataclass, replace

import mpmath as mp
import numpy as np
import xtrack as xt

from support.matrices import courant_snyder, inverse, precise_modes, rotations

DIGITS = 40
P0C = 1e9


@dataclass(frozen=True)
class Part:
    """`strength` is k1 of a quad or bend, k1l of a kick, ks of a solenoid, or the angle of a rotation."""

    kind: str
    length: float = 0.0
    strength: float = 0.0
    skew: float = 0.0  # k1sl of a kick
    roll: float = 0.0
    shift: tuple = (0.0, 0.0)
    h: float = 0.0  # curvature of a bend
    values: tuple = ()  # qx, qy, betx, alfx, bety, alfy of a segment map; the 16 entries of a Taylor map

    def sliced(self, count):
        if self.kind == "rotation":
            return [replace(self, strength=self.strength / count)] * count
        if self.kind == "segment":
            qx, qy, *optics = self.values
            return [replace(self, length=self.length / count, values=(qx / count, qy / count, *optics))] * count
        return [replace(self, length=self.length / count)] * count if self.length else [self]


def drift(length):
    return Part("drift", length)


def quad(length, k1, roll=0.0):
    return Part("quad", length, k1, roll=roll)


def thin(k1l=0.0, k1sl=0.0, roll=0.0):
    return Part("kick", 0.0, k1l, k1sl, roll)


def solenoid(length, ks):
    return Part("solenoid", length, ks)


def rotation(angle):
    return Part("rotation", 0.0, angle)


def segment(qx, qy, betx=7.0, alfx=0.4, bety=3.0, alfy=-0.9, length=20.0):
    return Part("segment", length, values=(qx, qy, betx, alfx, bety, alfy))


def cells(kf, kd, count=8, roll=0.0):
    return [quad(0.5, kf, roll), drift(2.5), quad(0.5, kd, roll), drift(2.5)] * count


def element(part):
    placed = {"rot_s_rad": part.roll, "shift_x": part.shift[0], "shift_y": part.shift[1]}
    match part.kind:
        case "marker":
            return xt.Marker()
        case "cavity":
            return xt.Cavity(voltage=1e5, frequency=4e7, phase=0.5)
        case "drift":
            return xt.Drift(length=part.length)
        case "quad":
            return xt.Quadrupole(length=part.length, k1=part.strength, **placed)
        case "kick":
            return xt.Multipole(knl=[0, part.strength], ksl=[0, part.skew], **placed)
        case "solenoid":
            return xt.UniformSolenoid(length=part.length, ks=part.strength)
        case "rotation":
            return xt.Rotation(rot_s_rad=part.strength)
        case "bend" | "exact_bend":
            model = "mat-kick-mat" if part.kind == "bend" else "bend-kick-bend"
            return xt.Bend(length=part.length, angle=part.h * part.length, k1=part.strength, model=model)
        case "segment":
            names = ("qx", "qy", "betx", "alfx", "bety", "alfy")
            return xt.LineSegmentMap(length=part.length, **dict(zip(names, part.values, strict=True)))
        case "taylor":
            full = np.eye(6)
            full[:4, :4] = np.reshape(part.values, (4, 4))
            return xt.SecondOrderTaylorMap(k=np.zeros(6), R=full, T=np.zeros((6, 6, 6)))


def as_line(parts, repeat_names=False):
    """With `repeat_names`, equal parts are one element that the line holds several times."""
    names = [f"{part.kind}{parts.index(part) if repeat_names else row}" for row, part in enumerate(parts)]
    elements = {name: element(part) for name, part in dict(zip(names, parts, strict=True)).items()}
    line = xt.Line(elements=elements, element_names=names)
    line.particle_ref = xt.Particles(p0c=P0C)
    return line


def _planes(horizontal, vertical):
    matrix = mp.zeros(4)
    matrix[:2, :2], matrix[2:, 2:] = horizontal, vertical
    return matrix


def _lens(k, length, p):
    """u' = pu/p and pu' = -k u, at the relative momentum p."""
    phase = mp.sqrt(mp.mpf(k) / p) * length
    cos, sin = mp.re(mp.cos(phase)), mp.re(mp.sinc(phase)) * length
    return mp.matrix([[cos, sin / p], [-k * sin, cos]])


def _turn(angle):
    c, s = mp.cos(angle), mp.sin(angle)
    return mp.matrix([[c, 0, s, 0], [0, c, 0, s], [-s, 0, c, 0], [0, -s, 0, c]])


def _upright_matrix(part, p):
    k, length = mp.mpf(part.strength), mp.mpf(part.length)
    match part.kind:
        case "kick":
            return mp.matrix([[1, 0, 0, 0], [-k, 1, part.skew, 0], [0, 0, 1, 0], [part.skew, 0, k, 1]])
        case "rotation":
            return _turn(k)
        case "solenoid":
            round_lens = _lens(k**2 / (4 * p), length, p)
            return _turn(k * length / (2 * p)) * _planes(round_lens, round_lens)
        case "segment":
            frame = courant_snyder(*part.values[2:])
            return mp.matrix(frame @ rotations(*part.values[:2]) @ inverse(frame))
        case "taylor":
            return mp.matrix(np.reshape(part.values, (4, 4)))
    return _planes(_lens(k + mp.mpf(part.h) ** 2, length, p), _lens(-k, length, p))


@functools.cache
def _matrix(part, delta):
    upright = _upright_matrix(part, 1 + mp.mpf(delta))
    return _turn(-part.roll) * upright * _turn(part.roll) if part.roll else upright


def _floats(matrix):
    return np.array(matrix.tolist(), float)


def transfer_matrices(parts, delta=0.0):
    """(rows, 4, 4): from the start to each part's entry and to the end, rounded only after the products."""
    with mp.workdps(DIGITS):
        products = [mp.eye(4)]
        for part in parts:
            products.append(_matrix(part, delta) * products[-1])
    return np.array([_floats(product) for product in products])


def ring_matrix(parts, delta=0.0):
    return transfer_matrices(parts, delta)[-1]


def exact_optics(parts, delta=0.0):
    """Fractional tunes, the eigenvectors (mode, coordinate, row), and the columns that they define."""
    matrices = transfer_matrices(parts, delta)
    tunes, _, vectors = precise_modes(matrices[-1])
    v = np.einsum("rij,kj->kir", matrices, vectors)
    columns = {"x_share": (v[0, 0].conj() * v[0, 1]).imag}
    for mode in (1, 2):
        for plane, (u, pu) in zip("xy", v[mode - 1].reshape(2, 2, -1), strict=True):
            columns[f"bet{plane}{mode}"], columns[f"gam{plane}{mode}"] = abs(u) ** 2, abs(pu) ** 2
            columns[f"alf{plane}{mode}"] = -(u.conj() * pu).real
    return tunes, v, columns


def counted_turns(parts, vectors, slices=200):
    """Carry two eigenvectors (2, 4) through thin slices, and count turns of phase.

    Returns those of mode 1 in x and mode 2 in y, those of the determinant of both modes' positions (which never
    vanishes, and counts the sum of the tunes), and the least share of mode 1 in x on the way.
    """
    path = [np.transpose(vectors)]
    for part in parts:
        pieces = part.sliced(slices)
        with mp.workdps(DIGITS):
            step = _floats(_matrix(pieces[0], 0.0))
        for _ in pieces:
            path.append(step @ path[-1])
    v = np.array(path)
    angles = np.unwrap(np.angle([v[:, 0, 0], v[:, 2, 1], np.linalg.det(v[:, ::2])]))
    turns = (angles[:, -1] - angles[:, 0]) / (2 * np.pi)
    return turns[:2], turns[2], (v[:, 0, 0].conj() * v[:, 1, 0]).imag.min()

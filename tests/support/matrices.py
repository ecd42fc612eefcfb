"""Symplectic matrices with known modes, built without the package."""

import mpmath
import numpy as np
from scipy.linalg import block_diag, expm

J = np.kron(np.eye(2), [[0.0, 1.0], [-1.0, 0.0]])


def rotations(q1, q2):
    def rotation(q):
        cos, sin = np.cos(2 * np.pi * q), np.sin(2 * np.pi * q)
        return [[cos, sin], [-sin, cos]]

    return block_diag(rotation(q1), rotation(q2))


def courant_snyder(betx, alfx, bety, alfy):
    return block_diag(*(np.array([[b, 0], [-a, 1]]) / np.sqrt(b) for b, a in ((betx, alfx), (bety, alfy))))


def roll(angle):
    return np.kron([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], np.eye(2))


def kick(k1l=0.0, k1sl=0.0):
    matrix = np.eye(4)
    matrix[1::2, ::2] = [[-k1l, k1sl], [k1sl, k1l]]
    return matrix


def inverse(matrix):
    return -J @ np.swapaxes(matrix, -1, -2) @ J


def random_frame(rng, coupling=0.4):
    """A symplectic W with betas from 0.1 m to 1 km."""
    hessian = rng.normal(scale=coupling, size=(4, 4))
    betx, bety = 10 ** rng.uniform(-1, 3, 2)
    return courant_snyder(betx, rng.normal(), bety, rng.normal()) @ expm(J @ (hessian + hessian.T) / 2)


def in_frame(frame, matrix):
    return frame @ matrix @ inverse(frame)


def skew_ring(q1, q2, coupling):
    """A kick, then two rotations."""
    return rotations(q1, q2) @ kick(k1sl=-coupling)


def precise_modes(matrix):
    """Tunes, shares and eigenvectors at 50 digits, the more horizontal mode first."""
    with mpmath.workdps(50):
        values, vectors = mpmath.eig(mpmath.matrix(np.asarray(matrix).tolist()))
        modes = []
        for k, value in enumerate(values):
            v = vectors[:, k]
            area_x, area_y = mpmath.im(mpmath.conj(v[0]) * v[1]), mpmath.im(mpmath.conj(v[2]) * v[3])
            if area_x + area_y > 0:
                vector = np.array([complex(entry / mpmath.sqrt(area_x + area_y)) for entry in v])
                modes.append(
                    (float(mpmath.arg(value) / (2 * mpmath.pi) % 1), float(area_x / (area_x + area_y)), vector)
                )
    tunes, shares, eigenvectors = zip(*sorted(modes, key=lambda mode: -mode[1]), strict=True)
    return np.array(tunes), np.array(shares), np.array(eigenvectors)


def precise_growth(matrix):
    with mpmath.workdps(50):
        values = mpmath.eig(mpmath.matrix(np.asarray(matrix).tolist()), right=False)
        return float(mpmath.log(max(abs(value) for value in values)))

"""Properties of seeded random rings, against their exact matrices and high-precision eigenvectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import xcoupling as xcp
from support.hard_rings import HARD_RINGS
from support.matrices import J, courant_snyder, inverse, precise_growth, rotations
from support.paper_rings import COORDINATES, turn_by_turn
from support.random_rings import FAMILIES, momenta, random_ring, stable_ring
from support.ring_parts import Part, as_line, cells, exact_optics, ring_matrix, transfer_matrices

seeded = pytest.mark.parametrize(("family", "seed"), [(family, seed) for family in FAMILIES for seed in range(3)])


def assert_close(actual, expected, tolerance, message=""):
    """To `tolerance` of the largest expected value, or of 1."""
    assert_allclose(actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max()), err_msg=message)


@seeded
def test_one_turn_from_any_element_at_any_momentum_is_the_cycled_product_stable_or_not(family, seed):
    rng = np.random.default_rng(seed)
    parts = random_ring(rng, family)
    line = as_line(parts, repeat_names=True)
    names = line.get_table().name
    for row, delta in zip(rng.integers(len(parts), size=3), momenta(family), strict=False):
        matrix = xcp.one_turn_matrix(line, names[row], delta, disable_apertures=True)  # the orbit may pass 1 m
        expected = ring_matrix(parts[row:] + parts[:row], delta)
        assert_close(matrix, expected, 1e-9)
        assert xcp.stability(matrix).growth_rate == pytest.approx(precise_growth(expected), abs=1e-7)


@pytest.mark.parametrize("angle", [1e-3, 0.05, 0.39])
def test_exact_sector_bends_focus_by_their_curvature_squared(angle):
    parts = [*cells(0.6, -0.55, count=1, roll=0.02), Part("exact_bend", 1.5, h=angle / 1.5)] * 16
    assert_allclose(xcp.one_turn_matrix(as_line(parts)), ring_matrix(parts), rtol=0, atol=1e-9)


@seeded
def test_lattice_functions_are_those_of_the_eigenvectors_on_and_off_momentum(family, seed):
    parts = stable_ring(family, seed)
    line = as_line(parts, repeat_names=True)
    for delta in momenta(family):
        tw, (tunes, _, columns) = xcp.twiss(line, delta), exact_optics(parts, delta)
        assert_close([tw.qx % 1, tw.qy % 1], tunes, 1e-9)
        for name, expected in columns.items():
            assert_close(tw[name], expected, 1e-7, name)


@seeded
def test_the_orbit_closes_and_tracked_particles_keep_both_invariants(family, seed):
    line = as_line([part for part in stable_ring(family, seed) if part.kind != "cavity"])
    tw = xcp.twiss(line)
    orbit, w = np.array([tw[name][0] for name in COORDINATES]), tw.W_matrix[0]
    assert_allclose(turn_by_turn(line, orbit, 3), [orbit] * 3, rtol=0, atol=1e-11)
    normalised = (turn_by_turn(line, orbit + w @ [1e-7, 0, 0, 2e-7], 300) - orbit) @ inverse(w).T
    assert_allclose(np.hypot(normalised[:, ::2], normalised[:, 1::2]) / [1e-7, 2e-7], 1, rtol=1e-6)


@seeded
def test_the_modes_do_not_depend_on_where_the_turn_starts(family, seed):
    parts = stable_ring(family, seed)
    line = as_line(parts)
    tw = xcp.twiss(line)
    for row in np.random.default_rng(seed).integers(1, len(parts), size=2):
        rows, kept = (np.arange(len(parts) + 1) + row) % len(parts), tw.x_share[row] > 0.5
        cycled = as_line(parts)
        cycled.cycle(int(row), inplace=True)
        for other in (xcp.twiss(line, start=tw.name[row]), xcp.twiss(cycled)):
            one, two = "12" if kept else "21"
            assert list(other.name[:-1]) == list(tw.name[rows[:-1]])
            assert_close([other.qx, other.qy], [tw.qx, tw.qy] if kept else [tw.qy, tw.qx], 1e-9)
            for name in ("betx", "bety", "alfx", "alfy"):
                assert_close([other[name + one], other[name + two]], [tw[name + k][rows] for k in "12"], 1e-7, name)
            for name in (*COORDINATES, "dx", "dpx", "dy", "dpy"):
                assert_close(other[name], tw[name][rows], 1e-7, name)


def sagan_rubin(turn):
    """γ and C of Sagan and Rubin's decoupling, on the branch with γ² above 1/2."""
    h = turn[:2, 2:] + _adjugate(turn[2:, :2])
    trace = np.trace(turn[:2, :2] - turn[2:, 2:])
    root = np.sqrt(trace**2 + 4 * np.linalg.det(h))
    gamma = np.sqrt(0.5 + 0.5 * abs(trace) / root)
    return gamma, -h * np.sign(trace) / (gamma * root)


def _adjugate(block):
    return -J[:2, :2] @ block.T @ J[:2, :2]


def _decoupler(gamma, c):
    return np.block([[gamma * np.eye(2), c], [-_adjugate(c), gamma * np.eye(2)]])


def _beta_alpha(block):
    sin = np.sign(block[0, 1]) * np.sqrt(1 - np.trace(block) ** 2 / 4)
    return block[0, 1] / sin, (block[0, 0] - block[1, 1]) / (2 * sin)


@pytest.mark.parametrize(
    "ring", [*((family, 0) for family in FAMILIES), ("rotations", 1), "negative_share", "planes_exchanged_locally"]
)
def test_edwards_teng_columns_decouple_the_turn_in_the_plain_and_the_flipped_form(ring):
    parts = HARD_RINGS[ring] if ring in HARD_RINGS else stable_ring(*ring)
    tw, matrices = xcp.twiss(as_line(parts)), transfer_matrices(parts)
    shares = exact_optics(parts)[2]["x_share"]
    assert list(tw.mode_flipped) == list(shares < 0.1)
    assert_close(tw.g_edw_teng**2, np.where(shares < 0.1, 1 - shares, shares), 1e-7)
    for row, turn in enumerate(matrices @ matrices[-1] @ inverse(matrices)):
        first, second = (-1, 0) if tw.mode_flipped[row] else (0, -1)  # flipped, mode 2 takes the upper block
        modes = [(tw.betx_edw_teng[row], tw.alfx_edw_teng[row]), (tw.bety_edw_teng[row], tw.alfy_edw_teng[row])]
        frame = courant_snyder(*modes[first], *modes[second])
        blocks = frame @ rotations((tw.qx, tw.qy)[first], (tw.qx, tw.qy)[second]) @ inverse(frame)
        cbar = np.array([[tw[f"cbar{i}{j}"][row] for j in "12"] for i in "12"])
        v = _decoupler(tw.g_edw_teng[row], frame[:2, :2] @ cbar @ np.linalg.inv(frame[2:, 2:]))
        assert_close(v @ blocks @ inverse(v), turn, 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_cbar_is_sagan_and_rubins_normalised_coupling_matrix(seed):
    parts = stable_ring("misaligned", seed)
    tw, matrices = xcp.twiss(as_line(parts)), transfer_matrices(parts)
    for row in np.flatnonzero(tw.x_share > 0.5):
        turn = matrices[row] @ matrices[-1] @ inverse(matrices[row])
        gamma, c = sagan_rubin(turn)
        blocks = inverse(_decoupler(gamma, c)) @ turn @ _decoupler(gamma, c)
        assert_close(blocks, block_diag(blocks[:2, :2], blocks[2:, 2:]), 1e-10)
        frame = courant_snyder(*_beta_alpha(blocks[:2, :2]), *_beta_alpha(blocks[2:, 2:]))
        cbar = np.linalg.inv(frame[:2, :2]) @ c @ frame[2:, 2:]
        assert_close([tw[f"cbar{i}{j}"][row] for i in "12" for j in "12"], cbar.ravel(), 1e-7)

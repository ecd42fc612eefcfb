"""Small coupled rings in MAD-X, PTC, pyAT and optics_functions, run live."""

from dataclasses import replace

import at
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from optics_functions.coupling import coupling_via_rdts

import xcoupling as xcp
from support.peers import (
    assert_agreement,
    driving_terms,
    madx_optics,
    madx_session,
    ptc_optics,
    pyat_optics,
    pyat_parts,
    use_parts,
    xtrack_optics,
)
from support.ring_parts import as_line, cells, drift, exact_optics, quad, rotation, solenoid, thin

CELLS = cells(0.66, -0.645, count=4)


def _misaligned(parts):
    rng = np.random.default_rng(7)
    return [
        replace(part, roll=rng.normal(scale=0.02), shift=tuple(rng.normal(scale=1e-6, size=2)))
        if part.strength
        else part
        for part in parts
    ]


# The orbits stay near 10 µm, where the codes' different expansions of the Hamiltonian do not show.
RINGS = {
    "misaligned": _misaligned(CELLS * 2),
    "skews": [thin(k1sl=0.03), *CELLS, thin(0.01, -0.02), *CELLS],
    "solenoids": [*CELLS, solenoid(1.5, 0.2), *CELLS[:6], solenoid(0.5, -0.1), *CELLS[6:]],
    "rotation": [*CELLS, rotation(0.15), *CELLS],
}


@pytest.fixture(params=RINGS)
def parts(request):
    return RINGS[request.param]


@pytest.fixture
def madx(parts):
    with madx_session() as session:
        use_parts(session, parts)
        yield session


@pytest.mark.parametrize("delta", [0.0, 0.01])
def test_every_common_column_is_xtracks(parts, delta):
    line = as_line(parts)
    tw = xcp.twiss(line, delta)
    assert_agreement(tw, xtrack_optics(line, tw), 1e-8, 1e-6)


def test_madx_has_the_same_optics_and_optics_functions_the_same_driving_terms(parts, madx):
    tw, optics = xcp.twiss(as_line(parts)), madx_optics(madx)
    assert_agreement(tw, optics, 1e-8, 1e-6, exits=True)
    assert_agreement(tw, driving_terms(optics), 1e-8, 1e-6, exits=True)


@pytest.mark.parametrize("delta", [0.0, 0.01])
def test_ptc_has_the_same_optics(parts, madx, delta):
    assert_agreement(xcp.twiss(as_line(parts), delta), ptc_optics(madx, delta, steps=10), 1e-8, 1e-6, exits=True)


@pytest.mark.parametrize("delta", [0.0, 0.01])
@pytest.mark.parametrize("method", [at.linopt4, at.linopt6])
def test_pyat_has_the_same_optics(parts, method, delta):
    tw, optics = xcp.twiss(as_line(parts), delta), pyat_optics(pyat_parts(parts), delta, method)
    if parts is RINGS["rotation"]:  # pyAT counts a small step backwards in phase as nearly a turn forwards
        optics |= {name: optics[name] % 1 + tw[name] // 1 for name in ("qx", "qy")}
    assert_agreement(tw, optics, 1e-8, 1e-6)


def test_weak_driving_terms_are_the_first_order_sums_over_the_skews():
    parts = [*CELLS[:3], thin(k1sl=1e-5), *CELLS[3:], thin(k1sl=-2e-5), *CELLS]
    upright = as_line([replace(part, skew=0.0) for part in parts]).twiss4d()
    frame = pd.DataFrame({name.upper(): upright[name][:-1] for name in ("s", "betx", "bety", "mux", "muy", "x", "y")})
    frame["K1L"], frame["K1SL"] = 0.0, [part.skew for part in parts]
    terms, tw = coupling_via_rdts(frame, qx=upright.qx, qy=upright.qy, feeddown=0), xcp.twiss(as_line(parts))
    rows = np.flatnonzero(~np.isin(frame.S, frame.S[frame.K1SL != 0]))  # the terms jump at the skews
    for name in ("f1001", "f1010"):
        assert_allclose(tw[name][rows], -np.conj(terms[name.upper()][rows]), rtol=1e-4)  # xtrack's sign


def test_alpha_refers_to_canonical_momenta_inside_a_solenoid_and_does_not_jump_at_its_edges():
    ks, slices = 0.4, 100
    parts = [solenoid(1.0, ks), thin(k1sl=0.02), *CELLS, *CELLS]
    line = as_line(parts)
    line.cut_at_s(np.arange(1, slices) / slices)
    tw = xcp.twiss(line)
    inside = np.arange(list(tw.name).index("kick1") + 1)
    _, v, columns = exact_optics([*parts[0].sliced(slices), *parts[1:]])
    for name in ("alfx1", "alfy1", "alfx2", "alfy2"):
        assert_allclose(tw[name][inside], columns[name][np.rint(tw.s[inside] * slices).astype(int)], atol=1e-8)
    slope = np.gradient(columns["betx1"][: slices + 1], 1 / slices, edge_order=2)
    vector_potential = 0.5 * ks * (v[0, 0].conj() * v[0, 2]).real[: slices + 1]
    alpha = np.interp(np.linspace(0, 1, slices + 1), tw.s[inside], tw.alfx1[inside])
    assert_allclose(alpha, vector_potential - slope / 2, atol=1e-4)
    assert abs(vector_potential).max() > 0.01


def test_pyats_coupling_matrix_is_ours_at_the_start_of_the_ring_rotated_to_any_row():
    parts = [quad(0.4, 1.1, 0.02), drift(1.5), quad(0.4, -1.0), drift(1.5), *cells(1.1, -1.0, 5)]
    ring = at.Lattice(
        [at.Quadrupole("q", p.length, p.strength, NumIntSteps=100) for p in parts], energy=1e9, periodicity=1
    )
    at.tilt_elem(ring[0], 0.02)
    table = xcp.twiss(as_line(parts))
    for row in (0, 2, 9):
        theirs = at.linopt4(ring.rotate(row), refpts=0)[2][0]
        ours = [
            [table.r22_edw_teng[row], -table.r12_edw_teng[row]],
            [-table.r21_edw_teng[row], table.r11_edw_teng[row]],
        ]
        np.testing.assert_allclose(ours, theirs.C / theirs.gamma, atol=1e-6)

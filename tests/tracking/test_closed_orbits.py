"""Optics about large closed orbits through strong nonlinear magnets."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.paper_rings import COORDINATES, coordinates
from support.ring_parts import as_line, cells, exact_optics, ring_matrix, thin

CELL = cells(0.68, -0.62, count=2)
PARTS = [thin(), *CELL, thin(), *CELL, thin(), *CELL, *CELL]
KICKS = [row for row, part in enumerate(PARTS) if part.kind == "kick"]


def nonlinear_ring(kick, sextupoles, octupole=0.0):
    line = as_line(PARTS)
    for row, k2l, (k0l, k0sl) in zip(KICKS, sextupoles, [kick, (0, 0), (0, 0)], strict=True):
        line.element_dict[f"kick{row}"] = xt.Multipole(knl=[k0l, 0, k2l, octupole], ksl=[k0sl])
    return line


def fed_down(tw, sextupoles, octupole):
    """The linear ring that a particle near the orbit sees."""
    parts = list(PARTS)
    for row, k2l in zip(KICKS, sextupoles, strict=True):
        z = tw.x[row] + 1j * tw.y[row]
        gradient = k2l * z + octupole * z**2 / 2
        parts[row] = thin(gradient.real, gradient.imag)
    return parts


@pytest.mark.parametrize(
    ("kick", "sextupoles", "octupole", "delta"),
    [
        ((5e-3, 2e-3), (2.0, -1.0, 0.5), 0.0, 0.0),
        ((-3e-3, 4e-3), (-4.0, 3.0, 1.0), 0.0, 0.1),
        ((2e-2, -1e-2), (0.3, 0.2, -0.4), 0.0, -0.15),
        ((1e-3, 1e-3), (1.0, 1.0, 1.0), 0.0, 0.3),
        ((1e-4, 1e-4), (30.0, 0.0, -10.0), 5e4, 0.0),
    ],
)
def test_the_optics_about_a_large_orbit_are_those_of_its_feed_down(kick, sextupoles, octupole, delta):
    line = nonlinear_ring(kick, sextupoles, octupole)
    tw = xcp.twiss(line, delta)
    particle = line.build_particles(delta=delta, **{name: tw[name][0] for name in COORDINATES})
    line.track(particle)
    assert_allclose(coordinates(particle)[0], [tw[name][0] for name in COORDINATES], rtol=0, atol=1e-10)
    linear = fed_down(tw, sextupoles, octupole)
    assert_allclose(xcp.one_turn_matrix(line, delta0=delta), ring_matrix(linear, delta), rtol=0, atol=1e-8)
    tunes, _, columns = exact_optics(linear, delta)
    assert_allclose([tw.qx % 1, tw.qy % 1], tunes, rtol=0, atol=1e-7)
    assert_allclose([tw.betx1, tw.bety2], [columns["betx1"], columns["bety2"]], rtol=2e-6)


def test_the_orbit_is_found_wherever_xtrack_finds_one():
    rng, found = np.random.default_rng(3), 0
    for _ in range(16):
        line = nonlinear_ring(rng.normal(scale=4e-3, size=2), rng.normal(scale=2.0, size=3))
        delta = rng.uniform(-0.15, 0.25)
        try:
            expected = line.twiss4d(delta0=delta, chrom=False)
        except (ValueError, xt.twiss.ClosedOrbitSearchError):
            continue
        tw, found = xcp.twiss(line, delta), found + 1
        assert_allclose([tw[name] for name in COORDINATES], [expected[name] for name in COORDINATES], atol=1e-8)
    assert found >= 8


def test_an_ion_of_another_mass_has_the_orbit_and_tunes_that_xtrack_gives_it():
    line = nonlinear_ring((2e-3, 1e-3), (1.0, -1.0, 0.5))
    line.particle_ref = xt.Particles(p0c=1e9, mass_ratio=1.02, charge_ratio=1.0, delta=0.0)
    tw, expected = xcp.twiss(line), line.twiss4d(chrom=False)
    for name in ("qx", "qy", "x", "y", "dx"):
        assert_allclose(tw[name], expected[name], rtol=0, atol=1e-7)

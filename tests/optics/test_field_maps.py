"""Inside a solenoid's field map, where xtrack's momenta are kinetic, the optics are those of the field in slices."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.ring_parts import P0C, cells, element

pytestmark = pytest.mark.filterwarnings("error:.*(symplectic|unknown)")

COLUMNS = ("betx1", "betx2", "bety1", "alfx1", "alfy1", "gamx1", "x_share", "betx_edw_teng", "f1001")
SLICES = 400


def ring(ks, mapped, ends=True):
    """A field that rises and falls as a smooth step, over 0.5 m each way."""
    peak, parts = ks * P0C / 299792458, {}
    for name, (a, b) in {"rise": (0, 1), "fall": (1, 0)}.items():
        if mapped:
            along, slope = xt.Spline4(a * peak, 0, b * peak, 0, peak / 2), (b - a) * peak / 0.5
            radial = xt.Spline4(0, -6 * slope, 0, 6 * slope, -slope / 2)  # Bx = -x Bs'/2 makes the field round
            parts[name] = xt.SplineBoris(bs=along, bx=(None, radial), length=0.5, n_steps=1500)
        else:
            for k, t in enumerate((np.arange(SLICES) + 0.5) / SLICES):
                strength = ks * (a + (b - a) * t * t * (3 - 2 * t))
                parts[f"{name}.{k}" if k else name] = xt.UniformSolenoid(length=0.5 / SLICES, ks=strength)
        if not ends:
            break
    parts |= {f"e{row}": element(part) for row, part in enumerate(cells(0.8, -0.72))}
    return xt.Line(elements=parts, particle_ref=xt.Particles(p0c=P0C))


def assert_same_rows(ours, expected, columns=COLUMNS):
    for name in columns:
        pair = [[table[name, row] for row in ("rise", "fall", "e0", "e9")] for table in (ours, expected)]
        assert_allclose(*pair, rtol=0, atol=2e-4 * np.abs(expected[name]).max(), err_msg=name)


@pytest.mark.parametrize("start", [None, "fall", "e9"])
@pytest.mark.parametrize("ks", [0.02, 0.4])
def test_a_ring_has_canonical_optics_between_the_pieces_of_a_map_from_any_start(ks, start):
    ours, expected = xcp.twiss(ring(ks, mapped=True), start=start), ring(ks, mapped=False).twiss4d()
    assert_allclose([ours.qx, ours.qy], [expected.qx, expected.qy], rtol=0, atol=2e-6)
    assert_same_rows(ours, expected, [name for name in COLUMNS if name != "x_share"])


@pytest.mark.filterwarnings("ignore:the planes are exchanged inside")
@pytest.mark.parametrize("init_at", ["rise", "fall", "e9"])
def test_a_line_has_canonical_optics_in_a_map_that_exchanges_the_planes(init_at):
    given = {"betx": 3.0, "bety": 5.0, "alfx": 0.4, "init_at": init_at}
    ours, expected = (xcp.twiss(ring(7.0, mapped), **given) for mapped in (True, False))
    for table in (ours, expected):
        table["both"] = table.mux + table.muy
    assert_same_rows(ours, expected, [*COLUMNS[:-2], "both"])


def test_a_ring_whose_field_map_never_ends_is_refused_by_name():
    with pytest.raises(xcp.CouplingError, match="not symplectic.*'rise'"):
        xcp.twiss(ring(0.4, mapped=True, ends=False))

"""Whole tunes are those of the finely sliced ring, however the ring is cut, marked or started."""

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.hard_rings import HARD_RINGS, with_exchange
from support.random_rings import FAMILIES, stable_ring
from support.ring_parts import (
    Part,
    as_line,
    cells,
    counted_turns,
    drift,
    exact_optics,
    rotation,
    segment,
    solenoid,
    thin,
)

SPLIT = cells(0.95, -0.62)  # tunes 2.09 and 0.56: a mix-up of the modes shows in the integers
RINGS = {
    "bend of more than pi": [Part("bend", 20.0, -0.03, h=0.3), drift(0.5)],
    "bend of more than two turns": [Part("bend", 60.0, -0.02, h=0.3), drift(0.5), thin(k1sl=0.002)],
    "solenoid of several turns": [solenoid(31.0, -1.1), drift(0.3), thin(0.02)],
    "negative drifts": [*SPLIT[:3], drift(40.0), drift(-40.0), *SPLIT[3:], drift(-0.3)],
    "a lens undone by a negative length": [Part("bend", 20.0, -0.03, h=0.3), *SPLIT, Part("bend", -20.0, -0.03, h=0.3)],
    "segment maps": [segment(62.31, 60.32), thin(k1sl=1e-3), segment(1.0, 3.0)],
    "exchanged planes": with_exchange([thin(k1sl=0.01), *SPLIT], row=9),
    "rolled section": [*SPLIT[:8], rotation(0.9), *cells(0.95, -0.62, 2, roll=-0.9), rotation(-0.9), *SPLIT[16:]],
    "mobius": HARD_RINGS["mobius"],
    "mobius with split tunes": [rotation(np.pi / 2), *SPLIT],
    "long solenoid": HARD_RINGS["long_solenoid"],
}
RANDOM = [(family, seed) for family in FAMILIES for seed in range(3)]
every_ring = pytest.mark.parametrize("ring", [*RINGS, *RANDOM], ids=str)


def parts_of(ring):
    return RINGS[ring] if ring in RINGS else stable_ring(*ring)


def tunes(line, **options):
    tw = xcp.twiss(line, **options)
    return np.array([tw.qx, tw.qy])


@every_ring
def test_whole_tunes_are_the_turns_counted_through_thin_slices(ring):
    parts = parts_of(ring)
    fractions, v, _ = exact_optics(parts)
    actual = tunes(as_line(parts))
    order = np.argsort(abs(fractions - actual[0] % 1))
    turns, total, least_share = counted_turns(parts, v[order, :, 0], slices=400)
    assert actual.sum() == pytest.approx(total, abs=1e-8)
    if least_share > 0.01:  # else a projection may pass through zero, and only the sum has a meaning of its own
        assert_allclose(actual, turns, rtol=0, atol=1e-8)


@every_ring
def test_markers_and_splitting_every_element_and_rotation_leave_the_tunes(ring):
    parts = parts_of(ring)
    expected = tunes(as_line(parts))
    for count in (2, 7):
        pieces = [item for part in parts for piece in part.sliced(count) for item in (piece, Part("marker"))]
        assert_allclose(tunes(as_line(pieces, repeat_names=True)), expected, rtol=0, atol=1e-8)


@every_ring
def test_every_starting_point_gives_the_same_pair_of_tunes(ring):
    line = as_line(parts_of(ring))
    expected = sorted(tunes(line))
    for name in line.element_names[1:]:
        assert_allclose(sorted(tunes(line, start=name)), expected, rtol=0, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("ring", ["bend of more than two turns", "solenoid of several turns", "exchanged planes"])
def test_xtracks_thick_slices_leave_the_tunes(ring):
    line = as_line(RINGS[ring])
    expected = tunes(line)
    line.slice_thick_elements(
        [
            xt.Strategy(None),
            *(
                xt.Strategy(xt.Uniform(2, mode="thick"), element_type=kind)
                for kind in (xt.Bend, xt.Quadrupole, xt.UniformSolenoid)
            ),
        ]
    )
    assert len(line) > len(RINGS[ring])
    assert_allclose(tunes(line), expected, rtol=0, atol=1e-8)


def test_a_ring_cycled_into_an_exchange_of_planes_swaps_its_whole_tunes():
    line = as_line(RINGS["exchanged planes"])
    qx, qy = tunes(line)
    line.cycle("drift10", inplace=True)
    assert (int(qx), int(qy)) == (2, 0)
    assert_allclose(tunes(line), [qy, qx], rtol=0, atol=1e-9)


@pytest.mark.parametrize("angle", [0.3, 1.2, np.pi / 2, 2.0, np.pi, -np.pi, 4.0, 2 * np.pi, -7.0])
def test_a_section_rolled_with_its_frame_keeps_the_tunes_of_the_upright_ring(angle):
    rolled = [*SPLIT[:8], rotation(angle), *cells(0.95, -0.62, 2, roll=-angle), rotation(-angle), *SPLIT[16:]]
    upright = counted_turns(SPLIT, exact_optics(SPLIT)[1][..., 0])[0]
    assert_allclose(tunes(as_line(rolled)), upright, rtol=0, atol=1e-9)


def test_on_a_difference_resonance_the_integers_stay_with_the_planes_when_the_labels_swap():
    line = as_line([rotation(0.2), segment(5.3, 2.3), rotation(-0.2), thin(k1sl=0.02), segment(0.0, 0.0)])
    pairs = np.array([tunes(line, start=name) for name in line.element_names])
    assert_allclose(pairs // 1, [[5, 2]] * len(pairs))
    assert_allclose(np.sort(pairs % 1), [np.sort(pairs[0] % 1)] * len(pairs), rtol=0, atol=1e-9)
    assert np.ptp(pairs[:, 0]) > 0.01


@pytest.mark.parametrize(
    ("qx", "qy", "k1sl", "angle", "length"),
    [
        (0.08020761422443906, 0.053756147848472935, 0.043912945922930276, 6.224740706294554, 0.4007447677615643),
        (0.300464154722214, 0.248773928246472, 0.02809210324635478, -4.64352207860882, 0.8861749299123011),
        (0.26810138178769627, 0.13888699681989147, 0.10533712290196043, -7.014423281641715, 0.8178183296912478),
    ],
)
def test_splitting_a_rotation_leaves_the_whole_tunes_where_the_share_grazes_the_flip(qx, qy, k1sl, angle, length):
    parts = [segment(qx, qy), thin(k1sl=k1sl), rotation(angle), drift(length), rotation(-angle)]
    tables = [xcp.twiss(as_line([piece for part in parts for piece in part.sliced(n)])) for n in (1, 2, 3, 40)]
    assert_allclose([tw.qx for tw in tables], tables[-1].qx, atol=1e-8)

"""Eleven small rings on which a coupled Twiss calculation easily goes wrong."""

import numpy as np

from support.ring_parts import cells, drift, rotation, solenoid, thin


def with_exchange(parts, row=8):
    """Insert 0.2 m in which the planes are exchanged."""
    return [*parts[:row], rotation(np.pi / 2), drift(0.2), rotation(-np.pi / 2), *parts[row:]]


def _rolled_triplet(angle):
    outer, inner = (thin(k1l * np.cos(2 * angle), -k1l * np.sin(2 * angle)) for k1l in (0.6, -1.15))
    return [outer, drift(1.0), inner, drift(1.0), outer]


_SUM_IS_TWO = cells(0.6179056166724913, -0.5069156040327146)  # tunes 1.3 and 0.7

HARD_RINGS = {
    "rolled_40_degrees": _rolled_triplet(np.radians(40)),
    "equal_tunes_rolled": cells(0.6, -0.6, roll=0.3),
    "equal_tunes_tiny_skew": [thin(k1sl=1e-9), *cells(0.6, -0.6)],
    "on_sum_resonance_uncoupled": _SUM_IS_TWO,
    "on_sum_resonance": [thin(k1sl=0.02), *_SUM_IS_TWO],
    "near_sum_resonance": [thin(k1sl=0.02), *cells(0.6243870962799488, -0.5219543111460815)],
    "half_integer_stop_band": [thin(0.02, 0.01), *cells(0.7513746268956231, -0.6832669942610656)],
    "mobius": [rotation(np.pi / 2), *cells(0.5723135707522364, -0.5664740794046901)],
    "planes_exchanged_locally": with_exchange(cells(0.6844214644721572, -0.6644350297690846)),
    "negative_share": [thin(k1sl=0.04), *with_exchange(cells(0.6266130365054907, -0.5271716592520644))],
    "long_solenoid": [solenoid(10.0, 0.9), drift(0.3)],
}
UNSTABLE = {"on_sum_resonance": "sum resonance", "half_integer_stop_band": "half-integer stop band"}
STABLE = [name for name in HARD_RINGS if name not in UNSTABLE]
# In the others the tunes coincide, or nearly so, or the shares tie: the modes or their order are a matter of choice.
UNIQUE_MODES = [name for name in STABLE if not name.startswith(("equal_tunes", "mobius", "long_solenoid"))]

"""Results that were pickled with the first release still open, and say what they said."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import xcoupling as xcp


def test_the_pickled_results_of_the_first_release_open_whole():
    saved = pickle.loads((Path(__file__).parents[1] / "data" / "results_v1.pickle").read_bytes())  # never regenerate
    expected = xcp.load("fodo", knobs={"ksq": 0.005}).twiss4d()
    assert all(type(result).__module__.startswith("xcoupling") and repr(result) for result in saved.values())
    assert saved["twiss"].qx == pytest.approx(expected.qx) and saved["validation"].passed
    assert saved["form"].tunes[0] == pytest.approx(expected.qx % 1) and saved["stability"].stable
    assert "half-integer" in str(saved["error"]) and saved["diagram"].growth_rate.shape == (5, 5)
    sizes = xcp.beam_sizes(saved["twiss"], gemitt_1=1e-9, gemitt_2=1e-10)
    np.testing.assert_allclose(sizes.sigma_y, saved["beam_sizes"].sigma_y)

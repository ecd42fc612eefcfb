"""A scan's rows beside a fresh twiss at each setting."""

import numpy as np
import pytest

import xcoupling as xcp
from support.study_rings import borrowed, definitions


def checked_scan(line, knobs, full_path=None, every=1, tolerance=2e-8, **options):
    """Scan, and compare every row. `full_path` says whether all settings or none should have been tracked in full."""
    before = definitions(line)
    table = xcp.scan(line, knobs, progress=False, **options)
    assert definitions(line) == before
    if full_path is not None:
        assert table.attrs["full_path"] == full_path * len(table)
    delta0 = options.get("delta0", 0.0)
    with borrowed(line):
        for row in table[::every].to_dict("records"):
            for name in knobs:
                line[name] = row[name]
            try:
                tw = xcp.twiss(line, delta0)
            except xcp.UnstableError as error:
                growth = np.log(np.abs(np.linalg.eigvals(xcp.one_turn_matrix(line, delta0=delta0))).max())
                assert (row["stable"], row["kind"]) == (False, error.verdict.kind), row
                assert row["growth_rate"] == pytest.approx(growth, abs=50 * tolerance), row
                assert np.isnan([row[name] for name in ("qx", "qy", "c_minus", "c_plus", "x_share")]).all(), row
                continue
            assert (row["stable"], row["kind"], row["growth_rate"]) == (True, "stable", 0), row
            for name in ("qx", "qy", "c_minus", "c_plus"):
                assert row[name] == pytest.approx(tw[name], abs=tolerance), (name, row)
            assert row["x_share"] == pytest.approx(tw.x_share[0], rel=50 * tolerance), row
    return table

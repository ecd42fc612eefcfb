"""pyAT's rings keep their optics in xtrack, or say that they do not."""

import gzip
import importlib.resources
import sys

import at
import numpy as np
import pytest

import xcoupling as xcp
from support.madx_samples import quietly_loaded, tunes, written
from support.pyat_rings import small_ring

pytestmark = pytest.mark.filterwarnings("ignore::at.AtWarning", "ignore:AT tracking still assumes")


@pytest.mark.filterwarnings("ignore:.*one of 32 periods")
@pytest.mark.parametrize("file", ["australian_synchrotron.m", "dba.mat", "esrf.m", "hmba.mat", "soleil.m", "thomx.m"])
def test_a_light_source_has_the_tunes_of_pyat(file):
    ring = at.load_lattice(importlib.resources.files("machine_data") / file).disable_6d(copy=True)
    line = xcp.load(f"pyat:{file.partition('.')[0]}")
    assert tunes(line) == pytest.approx(ring.get_tune(get_integer=True), abs=1e-6)
    assert line.get_length() == pytest.approx(ring.circumference)


@pytest.mark.parametrize("suffix", [".m", ".mat", ".repr", ".json"])
def test_every_format_keeps_gaps_kicks_rolls_and_offsets(tmp_path, suffix):
    ring = small_ring(at.Corrector("C", 0.2, [1e-4, -2e-4]), at.Sextupole("S", 0.1, 2.0, KickAngle=[1e-4, 0]))
    cos, sin = np.cos(0.01), np.sin(0.01)
    ring[0].R1 = np.kron([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.eye(2))
    ring[0].R2 = ring[0].R1.T
    ring[4].T1, ring[4].T2 = np.array([1e-4, 2e-5, -2e-4, 1e-5, 0, 0]), np.array([-1.1e-4, -2e-5, 2e-4, -1e-5, 0, 0])
    ring.save(tmp_path / f"ring{suffix}")
    twiss = quietly_loaded(written(tmp_path, gzip.compress((tmp_path / f"ring{suffix}").read_bytes()), "any")).twiss4d()
    np.testing.assert_allclose(twiss.R_matrix[:4, :4], ring.find_m44()[0], atol=1e-5)
    np.testing.assert_allclose(
        [twiss[name][0] for name in ("x", "px", "y", "py")], ring.find_orbit4()[0][:4], atol=1e-8
    )


@pytest.mark.parametrize("suffix", [".m", ".repr"])
def test_python_in_a_pyat_file_is_not_run(tmp_path, suffix):
    small_ring().save(path := tmp_path / f"ring{suffix}")
    path.write_text(path.read_text().replace("'QD'", f"open({str(tmp_path / 'ran')!r}, 'w').name", 1))
    with pytest.raises(xcp.FileError, match="plain values"):
        xcp.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("suffix", [".m", ".mat", ".repr", ".json"])
def test_a_pyat_file_that_is_cut_off_is_refused(tmp_path, suffix):
    small_ring().save(path := tmp_path / f"ring{suffix}")
    data = path.read_bytes()
    path.write_bytes(data[: data.index(b"QD", len(data) // 2)])
    with pytest.raises(xcp.FileError, match=f"ring{suffix}"):
        xcp.load(path)


def test_an_element_that_pyat_would_skip_is_refused(tmp_path):
    small_ring().save(path := tmp_path / "ring.m")
    path.write_text(path.read_text().replace("atquadrupole", "atunheard", 1))
    with pytest.raises(xcp.FileError, match="one of the elements"):
        xcp.load(path)


def test_a_pass_method_cannot_name_a_python_module(tmp_path, monkeypatch):
    written(tmp_path, f"open({str(tmp_path / 'ran')!r}, 'w')", "HomePass.py")
    monkeypatch.syspath_prepend(tmp_path)
    small_ring(at.Marker("M", PassMethod="HomePass")).save(tmp_path / "ring.json")
    with pytest.raises(xcp.FileError, match="no pass method HomePass"):
        xcp.load(tmp_path / "ring.json")
    assert not (tmp_path / "ran").exists()


def test_an_unknown_ring_or_a_missing_pyat_is_explained(monkeypatch):
    with pytest.raises(xcp.FileError, match="did you mean 'soleil'"):
        xcp.load("pyat:solei")
    monkeypatch.setitem(sys.modules, "at", None)
    with pytest.raises(xcp.FileError, match=r"xcoupling\[pyat\]"):
        xcp.load("pyat:esrf")

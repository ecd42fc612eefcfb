"""`load`: bundled rings, real machines, saved lines, and files as people keep them."""

import gzip
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.machines import machine, needs_shared
from support.madx_samples import BEAM, MAGNETS, RING, SEQUENCES, STRENGTHS, madx_twiss, quietly_loaded, tunes, written
from xcoupling.files import bundled_lattices

MADX_TUNES = {  # from cpymad 1.20.0; for LEP, which is JSON, from xtrack's own reader
    "elena": (2.360405, 1.391542),
    "leir": (1.813214, 2.703873),
    "sps": (20.13, 20.18),
    "lhc": (62.31, 60.32),
    "lep": (65.343092, 71.098310),
    "sls": (39.369998, 15.22),
}


@needs_shared
@pytest.mark.parametrize("name", MADX_TUNES)
def test_a_real_machine_has_the_tunes_of_madx(name):
    assert tunes(machine(name)) == pytest.approx(MADX_TUNES[name], abs=1e-4)


def test_the_bundled_rings_are_listed_and_load_without_a_word(capsys):
    assert list(bundled_lattices()) == ["dba", "elena", "fodo", "mobius"]
    for name, description in bundled_lattices().items():
        line = quietly_loaded(name)
        assert description.endswith(".")
        assert line.get_table(attr=True).angle.sum() == pytest.approx(math.tau)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("reference", [MADX_TUNES["elena"], (2.360394, 1.391506)], ids=["MAD-X", "xtrack"])
def test_the_compact_elena_has_the_tunes_of_the_full_model(reference):
    assert tunes(xcp.load("elena")) == pytest.approx(reference, abs=1e-4)


@needs_shared
def test_the_compact_elena_has_the_matrix_and_orbit_of_the_full_model():
    compact, full = xcp.load("elena").twiss4d(), machine("elena").twiss4d()
    np.testing.assert_allclose(compact.R_matrix[:4, :4], full.R_matrix[:4, :4], atol=1e-6)
    assert compact.x[0] == pytest.approx(full.x[0], abs=1e-8)


def test_every_element_of_fodo_has_its_own_name():
    names = xcp.load("fodo").element_names
    assert len(set(names)) == len(names)


def test_fodo_is_coupled_only_by_its_skews():
    assert not xcp.load("fodo").twiss4d().R_matrix[:2, 2:4].any()
    for knob in ("ksq", "ksq1", "ksq2", "ksq3", "ksq4"):
        assert xcp.load("fodo", knobs={knob: 1e-3}).twiss4d().c_minus > 1e-4


def test_the_tunes_of_the_mobius_ring_lie_a_half_apart():
    qx, qy = tunes(xcp.load("mobius"))
    assert (qx - qy) % 1 == pytest.approx(0.5, abs=1e-8)


COMMENTED = "! Größe in µm … \n" + RING
SPELLINGS = {
    "byte-order mark": COMMENTED.encode("utf-8-sig"),
    "UTF-16": COMMENTED.encode("utf-16"),
    "unmarked UTF-16": COMMENTED.encode("utf-16-be"),
    "Windows": COMMENTED.replace("\n", "\r\n").encode("cp1252"),
    "old Macintosh": COMMENTED.replace("\n", "\r").encode(),
    "upper case": RING.upper().encode(),
    "gzip": gzip.compress(RING.encode()),
}


@pytest.mark.parametrize("data", SPELLINGS.values(), ids=SPELLINGS)
def test_encoding_case_and_extension_do_not_matter(tmp_path, data):
    assert tunes(quietly_loaded(written(tmp_path, data, "ring.json"))) == tunes(xcp.load(written(tmp_path, RING)))


def test_files_are_read_in_order_one_by_one_or_as_a_list(tmp_path):
    texts = MAGNETS + SEQUENCES + "return;", BEAM, STRENGTHS, "kqf = 0.44;"
    paths = [written(tmp_path, text, f"{number}.dat") for number, text in enumerate(texts)]
    assert quietly_loaded(*paths)["qf"].k1 == quietly_loaded(list(map(str, paths)))["qf"].k1 == 0.44


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n", "empty"),
        (STRENGTHS.encode(), "no sequence"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(RING.encode(), mtime=0)[:-20], "cut off"),
        (b'{"elements": {"a": ', "cut off"),
        (b'{"name": "package"}', "no xtrack line"),
        (b"[1, 2]", "no xtrack line"),
        (b'{"elements": {"a": {"__class__": "Unheard"}}, "element_names": ["a"]}', "Unheard"),
        (b'{"elements": {}, "element_names": ["a"]}', "holds a, which is not defined"),
        (b"import xtrack as xt\nenv = xt.get_environment()\n", "not a lattice"),
        (b"Dear colleague; here is the ring.", "line 1"),
    ],
    ids=range(12),
)
def test_a_bad_file_gets_one_line_with_its_name_and_the_cause(tmp_path, data, cause):
    with pytest.raises(xcp.FileError, match=f"bad.file.*{cause}") as caught:
        xcp.load(written(tmp_path, data, "bad.file"))
    assert "\n" not in str(caught.value)


def test_what_is_not_a_file_is_refused(tmp_path):
    for source, cause in [(tmp_path / "absent.seq", "no such file"), (tmp_path, "folder"), ("fod", "elena, fodo")]:
        with pytest.raises(xcp.FileError, match=cause):
            xcp.load(source)
    with pytest.raises(xcp.CouplingError, match="needs the paths"):
        xcp.load()


def test_a_url_is_not_fetched(tmp_path):
    url = written(tmp_path, RING).as_uri()
    for source in (url, written(tmp_path, f'call, file="{url}";', "job")):
        with pytest.raises(xcp.FileError, match="URLs are not fetched"):
            xcp.load(source)


def test_the_size_limit_holds_also_once_unzipped(tmp_path, monkeypatch):
    monkeypatch.setattr("xcoupling.files.text.MAX_BYTES", 2**20)
    large = b" " * 2**20 + RING.encode()
    with pytest.raises(xcp.FileError, match="limit of 1 MiB$"):
        xcp.load(written(tmp_path, large))
    with pytest.raises(xcp.FileError, match="limit of 1 MiB once unzipped"):
        xcp.load(written(tmp_path, gzip.compress(large)))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"knobs": {"kfq": 1}}, "no knob named 'kfq'; did you mean.*kq"),
        ({"knobs": {"kqf": math.nan}}, "finite number"),
        ({"knobs": {"kqf": "much"}}, "finite number"),
        ({"particle": "protn"}, "did you mean 'proton'"),
        ({"p0c": -1}, "positive momentum"),
    ],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(xcp.CouplingError, match=cause):
        xcp.load("fodo", **options)


def test_the_particle_and_the_momentum_can_be_replaced_one_at_a_time():
    faster, lighter = quietly_loaded("elena", p0c=1e9), quietly_loaded("elena", particle="positron")
    assert (faster.particle_ref.q0, faster.particle_ref.p0c[0]) == (-1, 1e9)
    assert (lighter.particle_ref.mass0, lighter.particle_ref.p0c[0]) == (xt.ELECTRON_MASS_EV, 100e6)


@pytest.fixture
def saved(tmp_path):
    line = xcp.load("fodo", knobs={"ksq": 0.01})
    line["mba.1"].model = "rot-kick-rot"
    line["Trim"] = 0.0
    line["qf.1"].k1 = "kqf + sin(Trim)^2"
    line.to_json(tmp_path / "line.json")
    return tmp_path / "line.json"


def test_a_json_line_is_left_as_saved_zipped_or_not(saved, capsys):
    expected = tunes(xt.load(saved))
    capsys.readouterr()
    for path in (saved, written(saved.parent, gzip.compress(saved.read_bytes()), "line")):
        line = quietly_loaded(path)
        assert tunes(line) == expected
        assert line["mba.1"].model == "rot-kick-rot" and isinstance(line.get("sq"), xcp.SkewCoupling)
    assert capsys.readouterr().out == ""


def test_the_ring_is_found_in_a_saved_environment(tmp_path):
    env = xcp.load(written(tmp_path, RING)).env
    env.to_json(tmp_path / "env.json")
    assert quietly_loaded(tmp_path / "env.json").get_length() == pytest.approx(96)
    env.new_line(name="twin", components=list(env["ring"].element_names))
    env.to_json(tmp_path / "env.json")
    with pytest.raises(xcp.FileError, match="ring, twin"):
        xcp.load(tmp_path / "env.json")


def test_strength_files_act_on_a_finished_lattice(saved):
    strengths = written(saved.parent, "step = 0.01; KQF := 0.4 + step; trim = pi/2; beam, pc=5;")
    line = quietly_loaded(saved, strengths, knobs={"step": 0.02})
    assert (line["qf.2"].k1, line["qf.1"].k1) == pytest.approx((0.42, 1.42))
    assert (line.particle_ref.mass0, line.particle_ref.p0c[0]) == (xt.PROTON_MASS_EV, 5e9)


def test_a_strength_file_that_does_not_fit_a_finished_lattice_says_so(tmp_path):
    with pytest.warns(xcp.CouplingWarning, match="no element depends on kfq"):
        xcp.load("fodo", written(tmp_path, "kfq = 0.4;"))
    for text, cause in [("kqf = 3 / brho;", "brho"), ("qf.9, k1=0.4;", "no element qf.9"), (MAGNETS, "only set")]:
        with pytest.raises(xcp.FileError, match=cause):
            xcp.load("fodo", written(tmp_path, text))
    with pytest.raises(xcp.FileError, match="must come first"):
        xcp.load(written(tmp_path, STRENGTHS), "fodo")


@pytest.mark.parametrize("bv", [1, -1])
def test_a_strength_file_sets_and_reads_attributes_of_a_finished_lattice(tmp_path, bv):
    ring = RING + f"kqf = {0.43 * bv}; kqd = {-0.365 * bv}; beam, bv={bv};"
    quietly_loaded(written(tmp_path, ring)).to_json(tmp_path / "ring.json")
    changes = "QD->k1 = 1.01*qd->k1; qf, k1 := -1.2*qd->k1, tilt = 0.01/qf->l; qd->K1 = 0.99*qd->k1; sq, knl={0, 0.01};"
    line = quietly_loaded(tmp_path / "ring.json", written(tmp_path, changes))
    np.testing.assert_allclose(line.twiss4d().R_matrix[:4, :4], madx_twiss(ring + changes)[1], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("qf.1->l = 1;", "only k1, .* can be set"),
        ("qf.1->k2 = 1;", "qf.1 is a Quadrupole, whose k2 cannot be set"),
        ("qf.1->k1 = 1/brho;", "k1 of qf.1 is not a finite number.*brho"),
        ("qf.1, k1 := 2*qf.1->k1;", "in terms of itself"),
        ("kqf := 2*qf.1->k1;", "in terms of itself"),
        ("kqf = qf.9->k1;", "depends on qf.9->k1$"),
        ("ealign, dx=1;", "EALIGN is not supported: 'ealign, dx=1'$"),
    ],
)
def test_an_attribute_that_a_finished_lattice_cannot_take_is_refused(tmp_path, text, cause):
    with pytest.raises(xcp.FileError, match=cause):
        xcp.load("fodo", written(tmp_path, text))


@pytest.mark.parametrize("name", ["twiss_v1.tfs", "twiss_v1.csv", "frame_v1.csv", "semicolons"])
def test_a_table_is_not_taken_for_a_lattice(tmp_path, name):
    path = Path(__file__).parents[1] / "data" / name if "." in name else written(tmp_path, "name;s\nqf;0,5\n")
    for sources in ([path], ["fodo", path]):
        with pytest.raises(xcp.FileError, match="this is a table, not a lattice"):
            xcp.load(*sources)


@pytest.mark.parametrize("expression", ["open({marker!r}, 'w')", "vars._owner", "vars['kqf'].count()", "9**9**9"])
def test_python_in_a_saved_expression_is_not_run(saved, expression):
    data, marker = json.loads(saved.read_text()), saved.parent / "ran"
    data["_var_manager"].append(["vars['kqf']", expression.format(marker=str(marker))])
    with pytest.raises(xcp.FileError, match="more than arithmetic"):
        xcp.load(written(saved.parent, json.dumps(data)))
    assert not marker.exists()


def test_progress_goes_to_standard_error(tmp_path, monkeypatch, capsys):
    xcp.load(written(tmp_path, RING))
    monkeypatch.setattr("xcoupling.progress.DELAY_SECONDS", 0)
    assert capsys.readouterr().out == ""
    xcp.load(written(tmp_path, RING))
    out, err = capsys.readouterr()
    assert out == "" and "Reading ring.madx" in err


def test_an_xtrack_without_a_private_name_gets_a_clear_message(tmp_path, monkeypatch):
    monkeypatch.delattr("xtrack.environment._disable_name_clash_checks")
    with pytest.raises(xcp.CouplingError, match="has no '_disable_name_clash_checks'"):
        xcp.load(written(tmp_path, RING))


def test_a_loaded_line_with_slices_survives_pickling(tmp_path):
    line = xcp.load("fodo")
    line.cut_at_s([0.4, 3.0, 50.0], with_progress=False)
    line.to_json(tmp_path / "sliced.json")
    copy = pickle.loads(pickle.dumps(xcp.load(tmp_path / "sliced.json")))
    assert xcp.twiss(copy).qx == pytest.approx(line.twiss4d().qx, abs=1e-8)

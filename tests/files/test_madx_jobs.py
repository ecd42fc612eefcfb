"""With `run`, MAD-X does the job, and the ring is the one that it leaves."""

import gzip
import os
import sys
import warnings

import numpy as np
import pytest
from cpymad.madx import Madx

import xcoupling as xcp
from support.machines import files, needs_shared
from support.madx_samples import BEAM, MAGNETS, RING, STRENGTHS, quietly_loaded, written
from xcoupling import cli
from xcoupling.files.madx import internals, magnet

CELLS = "".join(
    f"qf{i}: qf, at={12 * i + 0.5}; cv{i}: vkicker, at={12 * i + 1}; mb, at={12 * i + 3.5};"
    f"qd{i}: qd, at={12 * i + 6.5}; bpm{i}: monitor, at={12 * i + 7}; mb, at={12 * i + 9.5};\n"
    for i in range(8)
)
FLAT = f"{BEAM}{STRENGTHS}{MAGNETS}ring: sequence, l=96; {CELLS} sq, at=95.5; endsequence;\n"
USE = "use, sequence=ring;\n"
ALIGN = ", ".join(f"{key}:=1e-4*gauss()" for key in ("dx", "dy", "ds", "dphi", "dtheta"))
ERRORS = f"""eoption, seed=7; select, flag=error, class=quadrupole; select, flag=error, class=sbend;
select, flag=error, class=multipole; ealign, {ALIGN}, dpsi:=1e-3*gauss();
select, flag=error, clear; select, flag=error, class=quadrupole;
efcomp, dkn:={{0, 1e-3*gauss()}}, dks:={{0, 2e-3*gauss()}};
"""
JOBS = {
    "a macro and a loop": "up(dk): macro = {kqf = kqf + dk;}; n=0; while (n < 3) {exec, up(0.002); n=n+1;};" + USE,
    "a condition on the optics": USE + "twiss; if (table(summ, q1) > 9) {value, kqf;} else {kqf = 0.44;};",
    "a match": USE + "match; vary, name=kqf; vary, name=kqd; global, q1=2.31, q2=1.28; lmdif; endmatch;",
    "an edit after the last USE": USE
    + "s2: sq, ksl={0, 0.01}; seqedit, sequence=ring; install, element=s2, at=0.6, from=qd3; endedit;",
    "errors": USE + ERRORS,
    "errors in a backward beam": "kqf=-kqf; kqd=-kqd; mb, k0=pi/24; beam, bv=-1;" + USE + ERRORS,
    "errors in thin slices": USE + "select, flag=makethin, slice=4, full; makethin, sequence=ring;" + USE + ERRORS,
    "a corrected orbit": USE + ERRORS + "twiss; correct, flag=ring, plane=y, mode=svd;",
    "a cavity": "rf: rfcavity, volt=0.01, harmon=4; seqedit, sequence=ring; install, element=rf, at=95.9; endedit;",
}


def assert_same_optics(line, madx, sequence="ring", tune=1e-6, share=2e-3):
    """Tunes; and the orbit and both coupled betas at the monitors, to a share of their largest values."""
    ours, theirs = xcp.twiss(line), madx.twiss(sequence=sequence, ripken=True)
    assert (ours.qx, ours.qy) == pytest.approx((theirs.summary.q1, theirs.summary.q2), abs=tune)
    rows = theirs.keyword == "monitor"
    monitors = {name.partition(":")[0] for name in theirs.name[rows]}
    places = [i + 1 for i, name in enumerate(line.element_names) if name in monitors]
    assert len(places) == rows.sum() >= 8
    for column, other in {"x": "x", "y": "y", "betx2": "beta12", "bety1": "beta21"}.items():
        expected = theirs[other][rows]
        np.testing.assert_allclose(ours[column][places], expected, rtol=0, atol=1e-10 + share * np.abs(expected).max())


@pytest.fixture
def madx():
    with Madx(stdout=False) as instance:
        yield instance


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_a_job_leaves_the_optics_of_madx_and_live_knobs(tmp_path, madx, job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        line = xcp.load(written(tmp_path, FLAT + job + "\nstop;\nkqf = 0;"), run=True)
    assert [text for one in caught if "differ" in (text := str(one.message)) or "checked" in text] == []
    madx.input(FLAT + job + USE * ("seqedit" in job))
    assert_same_optics(line, madx, tune=2e-5)  # MAD-X expands to second order about an orbit of some mm
    line["kqd"] = madx.globals.kqd = 1.02 * madx.globals.kqd
    assert_same_optics(line, madx, tune=2e-5)


def test_a_job_and_a_plain_file_give_the_same_line(tmp_path):
    path = written(tmp_path, RING + "mb, e1=0.1, k1=0.002; qf, k1s:=ksq;")
    plain, run = (quietly_loaded(path, run=run, knobs={"kqd": -0.37}) for run in (False, True))
    assert run.element_names == plain.element_names
    for name in set(plain.element_names):
        np.testing.assert_equal(run.get(name).to_dict(), plain.get(name).to_dict())


def test_a_job_runs_in_its_own_folder_with_all_that_it_does(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, FLAT, "My Job/Ring.seq")
    text = f'call, file="Ring.seq"; {USE} twiss, file=optics.tfs; system, "echo done > note"; chdir, dir="..";'
    job = written(tmp_path, gzip.compress(text.encode("utf-16")), "My Job/job")
    assert quietly_loaded(job, run=True).get_length() == pytest.approx(96)
    assert sorted(os.listdir(job.parent)) == ["Ring.seq", "job", "note", "optics.tfs"]
    assert os.listdir() == ["My Job"] and capfd.readouterr().out == ""


def test_strength_files_knobs_and_the_beam_follow_a_job_that_stops(tmp_path, madx):
    job = written(tmp_path, FLAT + USE + ERRORS + "quit;", "job")
    trim = written(tmp_path, "kqf = 0.44; qd3->k1 = -0.37;", "trim")
    line = quietly_loaded(job, trim, run=True, knobs={"KSQ": 0.01}, p0c="3GeV")
    madx.input(FLAT + USE + ERRORS + trim.read_text() + "ksq = 0.01;")
    assert_same_optics(line, madx, tune=2e-5)
    assert line.particle_ref.p0c[0] == 3e9


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FLAT + "qf, kl=1;", "MAD-X stops: illegal keyword: kl"),
        (FLAT + 'call, file="absent";', "MAD-X stops: cannot open input file: absent"),
        (FLAT + "qf0, l=4;", "MAD-X stops: negative drift between elements"),
        (STRENGTHS, "no sequence is defined"),
    ],
    ids=range(4),
)
def test_the_error_of_madx_comes_as_one_line(tmp_path, text, cause):
    with pytest.raises(xcp.FileError, match=f"ring.madx: {cause}") as caught:
        xcp.load(written(tmp_path, text), run=True)
    assert "\n" not in str(caught.value)


def test_a_sequence_in_use_is_not_taken_for_one_that_was_sliced_since(tmp_path):
    job = FLAT + "other: sequence, l=2; qf, at=1; endsequence; use, sequence=other;" + USE + "makethin, sequence=ring;"
    with pytest.warns(xcp.CouplingWarning) as caught:
        assert xcp.load(written(tmp_path, job), run=True).get_length() == pytest.approx(96)
    assert any("taking the sequence ring" in str(one.message) for one in caught)


def test_what_madx_skips_fixes_or_lacks_is_said(tmp_path):
    text = FLAT.removeprefix(BEAM) + "kqf = 2*-3; qd1, tilt:=1e-3*ranf(); mb, k1s=0.1;"
    with pytest.warns(xcp.CouplingWarning) as caught:
        xcp.load(written(tmp_path, text), run=True)
    said = " ".join(str(one.message) for one in caught)
    for part in ("MAD-X warns: illegal expression", "follow no knob: 1e-3*ranf", "k1s in mb", "no beam is given"):
        assert part in said


def test_a_wrong_conversion_is_found_out_with_its_place_and_size(tmp_path, monkeypatch):
    monkeypatch.setattr(magnet, "_FOR_XTRACK", (*magnet._FOR_XTRACK[:-1], "rot_shift_anchor"))  # loses rolls
    job = FLAT + USE + "select, flag=error, pattern=qf3; ealign, dpsi=0.01;"
    with pytest.warns(xcp.CouplingWarning, match=r"differ from MAD-X's, first at qf3: by up to .*\d in coupling"):
        xcp.load(written(tmp_path, job), run=True)


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cpymad.madx", None)
    with pytest.raises(xcp.CouplingError, match=r"pip install 'xcoupling\[madx\]'"):
        xcp.load(written(tmp_path, RING), run=True)


def test_only_true_runs_a_job(tmp_path):
    with pytest.raises(xcp.CouplingError, match="run must be True or False"):
        xcp.load(written(tmp_path, RING), run="no")


def test_the_command_line_advises_run_and_takes_it(tmp_path, capsys):
    path = str(written(tmp_path, FLAT + USE + ERRORS))
    assert cli.main(["twiss", path]) == 2
    assert "add --run" in capsys.readouterr().err
    assert cli.main(["twiss", path, "--run"]) == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="without fork, only a sequence in use can be read")
def test_a_live_madx_is_a_source_and_is_left_as_found(madx):
    madx.input(FLAT + "rf: rfcavity, volt=1, harmon=2; other: line=(qf, rf, mb, qd);" + USE + ERRORS + "twiss;")

    def state():
        tables = {name: madx.table[name].row(-1) for name in ("twiss", "summ")}
        return list(madx.table), tables, dict(madx.globals), list(madx.sequence), madx.sequence().name

    before = state()
    line = quietly_loaded(madx)
    assert quietly_loaded(madx, sequence="other").element_names == ["qf", "rf", "mb", "qd"]
    with pytest.raises(xcp.FileError, match="no sequence named 'rign'; did you mean 'ring'"):
        xcp.load(madx, sequence="rign")
    assert state() == before and madx.elements.rf.volt == 1
    assert_same_optics(line, madx, tune=2e-5)
    madx.quit()
    with pytest.raises(xcp.CouplingError, match="has ended"):
        xcp.load(madx)


def test_without_fork_a_live_madx_is_only_read(madx):
    madx.input(FLAT + USE + ERRORS)
    internals.evaluator_of(madx)("vars(__import__('os')).pop('fork', None) and None", {})
    with pytest.warns(xcp.CouplingWarning, match="could not be checked"):
        line = xcp.load(madx)
    assert not list(madx.table)
    assert_same_optics(line, madx, tune=2e-5)


@needs_shared
def test_the_lhc_with_errors_has_the_tunes_and_the_coupling_of_madx_in_both_beams(madx):
    for path in files("lhc"):
        madx.call(str(path))
    for beam, bv in (("lhcb1", 1), ("lhcb2", -1)):
        madx.input(rf"""beam, sequence={beam}, particle=proton, pc=450, bv={bv}; use, sequence={beam};
            select, flag=error, clear; select, flag=error, pattern="^mq\.";
            ealign, dpsi:=3e-4*tgauss(3), dx:=3e-5*tgauss(3), dy:=3e-5*tgauss(3); efcomp, dks:={{0, 3e-6*tgauss(3)}};
            select, flag=error, clear; select, flag=error, pattern="^ms\."; ealign, dy:=3e-4*tgauss(3);""")
    for beam in ("lhcb1", "lhcb2"):
        line = quietly_loaded(madx, sequence=beam)
        assert np.abs(xcp.twiss(line).f1001).max() > 0.01
        assert_same_optics(line, madx, beam, tune=1e-6, share=1e-4)


@pytest.mark.parametrize(
    ("job", "strengths"),
    [
        ("select, flag=error, class=multipole; efcomp, dkn={1e-4, 0.01}, dks={0, 0.02};", "sq, ksl={0, 0.005};"),
        (JOBS["a corrected orbit"].removeprefix(USE), "cv3->kick = 1e-4;"),
        ("qf3, ktap=0.05;", "qf3->k1 = 1.01 * qf3->k1;"),
    ],
)
def test_a_strength_file_keeps_the_errors_corrections_and_taper_of_a_job(tmp_path, madx, job, strengths):
    madx.input(FLAT + USE + job)
    line = xcp.load(madx, written(tmp_path, strengths, "more.str"))
    madx.input(strengths)
    assert_same_optics(line, madx, tune=2e-5)


@pytest.mark.parametrize("strengths", ["cv3->hkick = 1e-4;", "sq->vkick = 1e-4;"])
def test_a_kick_that_madx_would_ignore_is_refused(tmp_path, madx, strengths):
    madx.input(FLAT + USE)
    with pytest.raises(xcp.FileError, match="does not set the kick"):
        xcp.load(madx, written(tmp_path, strengths, "more.str"))


@pytest.mark.parametrize(
    ("setting", "value"),
    [("k = -1; mb, e2=0.1, fint=0.5, hgap=0.1, fintx:=k;", 0.1), ("k = 0; mb, e1=0.05, k0:=k; BACKWARDS", np.pi / 24)],
)
def test_a_knob_that_switches_a_default_is_followed(tmp_path, madx, setting, value):
    job = FLAT + setting.replace("BACKWARDS", "kqf=-kqf; kqd=-kqd; beam, bv=-1;") + USE
    line = xcp.load(written(tmp_path, job))
    madx.input(job)
    line["k"] = madx.globals.k = value
    assert_same_optics(line, madx, tune=2e-5)


def test_a_knob_that_changes_the_length_of_a_finished_ring_is_warned_of(madx):
    madx.input(FLAT + "lq = 0.5; qf3, l:=lq;" + USE)
    with pytest.warns(xcp.CouplingWarning, match="the ring's by 0.01 m"):
        xcp.load(madx, knobs={"lq": 0.51})


def test_a_stop_that_madx_reads_past_is_left_to_madx(tmp_path):
    with pytest.raises(xcp.FileError, match="goes on to the end of the line"):
        xcp.load(written(tmp_path, FLAT + "if (1 > 0) {kqf = 0.44; stop;} kqf = 0.42;\n"))

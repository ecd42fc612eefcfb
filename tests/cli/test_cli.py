import subprocess
import sys

import numpy as np
import pytest
import tfs
import turn_by_turn as tbt
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.matrices import skew_ring
from support.turns import DBA_BPMS, Bpms, read, tracked
from xcoupling import cli


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(command):
        try:
            status = cli.main(command.split())
        except SystemExit as stop:
            status = stop.code
        return (status, *capsys.readouterr())

    return run


def test_twiss_prints_xtracks_tunes_and_writes_a_table_and_a_plot(run, tmp_path):
    status, out, _ = run("twiss elena --set ksq1=0.01 --delta0 -1e-3 -o t.tfs --output t.png")
    reference = xcp.load("elena", knobs={"ksq1": 0.01}).twiss4d(delta0=-1e-3)
    assert status == 0 and out.startswith("verdict      stable")
    assert f"qx = {reference.qx:.6f}   qy = {reference.qy:.6f}" in out
    table = tfs.read("t.tfs")
    assert_allclose(table.headers["QX"], reference.qx, atol=1e-8)
    assert_allclose(table["BETX2"], reference.betx2, atol=1e-6)
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


def test_an_unstable_ring_has_its_own_status_and_keeps_an_old_file(run, tmp_path):
    (tmp_path / "old.csv").write_text("old")
    status, out, _ = run("twiss fodo --set ksq=0.05 --set kqf=0.453 -o old.csv")
    assert status == 3 and "half-integer stop band (qx = 2.5," in out
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.csv", "old")]


def test_validate_passes_an_uncoupled_ring_and_fails_a_coupled_one(run, tmp_path):
    status, out, _ = run("validate fodo --at QF.3 -o v.csv")
    assert status == 0 and "passed" in out.splitlines()[-1] and xcp.read_table("v.csv")["passed"].all()
    status, out, err = run("validate elena -o v.csv -o new.csv")
    assert status == 1 and "already coupled" in out and "v.csv is kept" in err
    assert xcp.read_table("v.csv")["passed"].all() and not xcp.read_table("new.csv")["passed"].all()


@pytest.mark.parametrize("ring", ["--coupling 0.75", "fodo --set ksq=0.07"])
def test_the_diagram_holds_the_growth_of_the_papers_map(run, tmp_path, ring):
    assert run(f"diagram {ring} --points 21 -o d.json -o d.svg")[0] == 0
    bare = xcp.load("fodo").twiss4d()
    coupling = 0.07 * np.sqrt(bare["betx", "sq"] * bare["bety", "sq"]) if "fodo" in ring else 0.75
    grid = xcp.read_table("d.json")
    growth = [
        np.abs(np.linalg.eigvals(skew_ring(qx, qy, coupling))).max() for qx, qy in zip(grid.qx, grid.qy, strict=True)
    ]
    assert_allclose(grid["growth_rate"], np.log(growth), atol=1e-6)
    assert "<svg" in (tmp_path / "d.svg").read_text(encoding="utf-8")


def test_a_scan_from_the_shell_has_xtracks_tunes(run):
    status, out, _ = run("scan fodo --knob KSQ=-0.01:0.01:5 --knob kqf=0.43,0.44 --grid -o s.csv")
    rows = xcp.read_table("s.csv")
    assert status == 0 and out.startswith("10 settings: 10 stable") and len(rows) == 10
    reference = xcp.load("fodo", knobs={"ksq": -0.01, "kqf": 0.44}).twiss4d()
    assert_allclose(rows.loc[1, ["ksq", "kqf", "qx", "qy"]].astype(float), [-0.01, 0.44, reference.qx, reference.qy])


def test_sources_puts_the_stronger_skew_first(run):
    status, out, _ = run("sources fodo --set ksq1=0.001 --set ksq3=0.01")
    assert status == 0 and [line.split()[0] for line in out.splitlines()[3:]] == ["sq3", "sq1"]


def test_the_strength_file_of_correct_decouples_the_ring(run):
    assert run("correct elena --knobs ksq1,ksq2 kcomp1 kcomp2 --limit ksq1=-1: -o c.str")[0] == 0
    assert xcp.load("elena", "c.str").twiss4d().c_minus < 0.02 * xcp.load("elena").twiss4d().c_minus
    assert run("correct elena --knobs ksq1")[0] == 1


@pytest.mark.parametrize("command", ["matrix", "twiss"])
def test_a_matrix_file_gives_the_papers_tunes(run, command):
    np.savetxt("m.txt", skew_ring(0.75, 0.53, 0.25))
    status, out, _ = run(f"{command} m.txt")
    assert status == 0 and "0.750472952" in out and "0.527361203" in out


def test_a_measured_matrix_is_refused_until_it_is_symplectified(run):
    np.save("m.npy", skew_ring(0.3, 0.7, 0.1).round(3))
    status, _, err = run("matrix m.npy")
    assert status == 2 and "m.npy" in err and "--symplectify" in err
    status, out, _ = run("matrix m.npy --symplectify")
    assert status == 3 and "sum resonance" in out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("twiss nowhere.seq", "nowhere.seq"),
        ("twiss fodo --set kqff=1", "did you mean 'kqf'"),
        ("twiss fodo --columns betx3", "did you mean"),
        ("twiss fodo --delta0 -2", "above -1"),
        ("twiss fodo -o t.xlsx", "writes only"),
        ("twiss fodo -o good.tfs -o no/t.tfs", "does not exist"),
        ("validate fodo --at qf.99", "no element named"),
        ("diagram fodo --coupling 0.1", "a lattice has its own"),
        ("scan fodo --knob kqf=0.4,0.41 --knob kqd=1,2,3", "--grid"),
        ("scan fodo --knob kqf=0.9,1.0 -o good.csv -o s.png", "no setting of the scan is stable"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(run, tmp_path, command, cause):
    status, out, err = run(command)
    assert (status, out, len(err.splitlines())) == (2, "", 1) and cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("option", ["--knob kqf", "--knob kqf=1:2", "--knob kqf=1:2:0", "--knob kqf=1,nan"])
def test_a_malformed_option_gets_the_usage(run, option):
    status, out, err = run(f"scan fodo {option}")
    assert (status, out) == (2, "") and "usage:" in err


def test_an_input_is_never_overwritten(run):
    xcp.load("fodo").to_json("ring.json")
    status, _, err = run("twiss ring.json -o ./ring.json")
    assert status == 2 and "also an input" in err and isinstance(xt.load("ring.json"), xt.Line)


def test_warnings_and_xtracks_chatter_stay_off_standard_output(tmp_path):
    (tmp_path / "ring.madx").write_text(
        "qf: multipole, knl={0, 0.5}; qd: multipole, knl={0, -0.4 + missing}; d: drift, l=2;ring: line=(qf, d, qd, d);"
    )
    done = subprocess.run([sys.executable, "-m", "xcoupling", "twiss", "ring.madx"], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith("verdict") and "warning" not in done.stdout
    assert "xcoupling: warning:" in done.stderr and "positron" in done.stderr


@pytest.mark.parametrize("command", ["lattices", "--help"])
def test_the_bundled_rings_are_listed(run, command):
    status, out, _ = run(command)
    assert status == 0 and all(name in out for name in ("fodo", "mobius", "elena"))


def test_emittance_prints_the_modes_and_the_causes_and_writes_the_beam(tmp_path, capsys):
    assert cli.main(["emittance", "dba", "--set", "ksq2=0.01", "-o", str(tmp_path / "beam.csv")]) == 0
    beam, printed = xcp.read_table(tmp_path / "beam.csv"), capsys.readouterr().out
    assert beam.gemitt_2 == pytest.approx(xcp.equilibrium(xcp.load("dba", knobs={"ksq2": 0.01})).gemitt_2)
    assert f"{beam.gemitt_2_dispersion:.4g} m from vertical dispersion" in printed
    assert beam.name[beam.excitation_2.argmax()] in printed


def test_a_scan_across_stop_bands_reports_the_avoided_crossing(capsys):
    assert cli.main(["scan", "fodo", "--set", "ksq=0.03", "--knob", "kqf=0.40:0.56:301"]) == 0
    gap, kqf = capsys.readouterr().out.split("come closest, ")[1].splitlines()[0].split(" apart, at kqf = ")
    theirs = xcp.load("fodo", knobs={"ksq": 0.03, "kqf": float(kqf)}).twiss4d()
    assert float(gap) == pytest.approx(abs(theirs.qx % 1 - theirs.qy % 1), rel=1e-5)
    assert float(gap) == pytest.approx(theirs.c_minus, rel=0.05)


def test_errors_prints_the_distribution_and_the_families_and_writes_the_seeds(run):
    status, out, _ = run("errors dba --error Quadrupole:rot_s_rad=3e-4 --error qf*:k1_rel=1e-3 -o s.tfs -o s.png")
    errors = {"Quadrupole": {"rot_s_rad": 3e-4}, "qf*": {"k1_rel": 1e-3}}
    expected = xcp.error_study(xcp.load("dba"), errors)
    assert status == 0 and out.startswith("100 seeds: 100 stable") and f"{expected.gemitt_2.median():.4g}" in out
    assert_allclose(tfs.read("s.tfs")["GEMITT_2"], expected.gemitt_2, rtol=1e-12)


def test_errors_corrects_each_seed_on_workers(run):
    steering, skews = "--monitors bpm.* --correctors Sextupole", "--knobs KSQ* --at bpm.* --terms emittance --best 4"
    status, out, _ = run(f"errors dba --error Quadrupole:shift_y=5e-5 --seeds 2 --workers 2 {steering} {skews}")
    assert status == 0 and "2 corrected" in out and "gemitt_2_after" in out


@pytest.mark.parametrize("rest", ["--error rot_s_rad=1e-3", "--error qf.1:tilt=1", "--error qf.1:k1=1e-4 --at start"])
def test_errors_refuses_bad_input(run, rest):
    assert run(f"errors fodo {rest}")[0] == 2


def test_measure_reads_a_file_with_a_lattice_or_a_table_and_corrects(run):
    machine = xcp.load("dba", knobs={"ksq3": 2e-3})
    x, y = read(tracked(machine, DBA_BPMS, 256, 2e-4, 2e-4), 0, Bpms(noise=1e-6), broken=True)
    tbt.write("kick.sdds", tbt.TbtData([tbt.TransverseData(1e3 * x, 1e3 * y)], 256))
    status, out, _ = run("measure kick.sdds --model dba --knobs ksq[1-4] -o m.tfs -o m.png -o m.str")
    assert status == 0 and "reversed" in out and "sq3" in out
    assert tfs.read("m.tfs").headers["C_MINUS"] == pytest.approx(xcp.twiss(machine).c_minus, rel=0.1)
    assert xcp.load("dba", "m.str")["ksq3"] == pytest.approx(-2e-3, rel=0.3)
    for table in ("model.tfs", "model.json", "model.csv"):
        assert run(f"twiss dba -o {table}")[0] == 0 and run(f"measure kick.sdds --model {table}")[1][:100] == out[:100]
    for rest in (
        "--model model.tfs --knobs ksq1",
        "--model dba -o m.str",
        "--model dba --driven-at sq9",
        "--model fodo",
    ):
        assert run(f"measure kick.sdds {rest}")[0] == 2

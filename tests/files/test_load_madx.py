"""MAD-X input means what it means to MAD-X, or else says so."""

import numpy as np
import pytest
import xtrack as xt

import xcoupling as xcp
from support.madx_samples import BEAM, MAGNETS, RING, SEQUENCES, STRENGTHS, madx_twiss, quietly_loaded, tunes, written

HEAD = BEAM + STRENGTHS + MAGNETS
CELL = "qf, at=0.5; mb, at=3.5; qd, at=6.5; m2: mb, at=9.5; sq, at=11.5;"
MATRIX_TOLERANCE = 1e-6  # xtrack's finite differences; the smallest misread below is a thousand times this


def cell(members=CELL, header="l=12"):
    return f"ring: sequence, {header}; {members} endsequence;\n"


def with_extra(definition):
    return HEAD + f"x: {definition};" + cell(CELL.replace("mb, at=3.5", "x, at=1.4; mb, at=3.5"))


def with_bend(attributes):
    return BEAM + STRENGTHS + MAGNETS.replace("sbend, l=3, angle=pi/8", attributes) + cell()


SAME_AS_MADX = {
    "statements after others on a line": HEAD
    + cell()
    + "select, flag=twiss, clear; kqf=0.44; use, period=ring; kqd=-0.37;",
    "names that begin with keywords": HEAD
    + cell()
    + "iff=0.2; selected=0.2; returned=0.03; used=0.01; kqf=iff+selected+returned+used;",
    "if, elseif and else": HEAD
    + cell()
    + "n=2; if (n==1) {kqf=0.1;} elseif (n>1 && n<3) {kqf=0.45; if (n<>2) {kqd=0;}} else {kqf=0;}",
    "a power after a minus": HEAD + cell() + "a=0.6; kqd=-a^2; kqf=0.9*(-a^2+0.85);",
    "a tower of powers": HEAD + cell() + "kqf=0.8^2^2;",
    "a Fortran exponent": HEAD + cell() + "kqf=4.4d-1;",
    "an immediate variable called energy": HEAD + cell() + "a=0.44; energy=a; a=0; kqf:=energy;",
    "an attribute read at once": HEAD + cell() + "kqf=0.22/qf->l;",
    "an attribute read later": HEAD + cell() + "kqd:=-0.9*qf->k1; qf, k1=0.45;",
    "an attribute set with an arrow": HEAD + cell() + "qf->k1=0.45;",
    "the beam's momentum": HEAD + cell() + "kqf:=0.22*beam->pc;",
    "a class changed before it is cloned": HEAD + "mb, e1=0.1;" + cell(),
    "a class changed after it is cloned": HEAD + cell() + "mb, e1=0.1;",
    "an element defined twice": HEAD + "qf: quadrupole, l=0.5, k1=0.45;" + cell(),
    "an element defined again after it is placed": HEAD + cell() + "qf: quadrupole, l=0.5, k1=0.45;",
    "a class defined again after it is cloned": HEAD + cell() + "mb: sbend, l=3, angle=pi/8, e1=0.1;",
    "a kick set back to zero": with_extra("hkicker, kick=0.01") + "x, kick=0;",
    "a root of a variable defined later": HEAD + cell() + "kqf:=sqrt(late-1); late=1.2;",
    "an integer variable": HEAD + cell() + "int n=4.7; kqf=0.1*n;",
    "rounding": HEAD + cell() + "kqf=0.21*round(2.5); kqd=frac(-1.37);",
    "a rectangular bend": with_bend("rbend, l=3, angle=pi/8, k1=0.02"),
    "a rectangular bend by its arc": "option, -rbarc;" + with_bend("rbend, l=3, angle=pi/8, k1=0.02"),
    "a field that is zero for now": "k=0;" + with_bend("sbend, l=3, angle=pi/8, k0:=k"),
    "a field error in a gradient bend": with_bend("sbend, l=3, angle=pi/8, k1=0.002, k0=1.0002*pi/24"),
    "a negative fintx": with_bend("sbend, l=3, angle=pi/8, e1=0.1, fint=0.5, fintx=-1, hgap=0.05"),
    "a zero fintx": with_bend("sbend, l=3, angle=pi/8, e1=0.1, fint=0.5, fintx=0, hgap=0.05"),
    "a tilted bend": with_bend("sbend, l=3, angle=pi/8, e1=0.1, tilt=0.01"),
    "a tilted quadrupole": HEAD + cell() + "qf, tilt=0.01;",
    "a normal and skew quadrupole": HEAD + cell() + "qf, k1s=0.01, tilt=0.02;",
    "a solenoid": with_extra("solenoid, l=0.8, ks=0.1"),
    "a rotation": with_extra("srotation, angle=0.02"),
    "a thin bend": with_extra("multipole, knl={0.05, 0.01}, lrad=0.5"),
    "a tilted multipole": with_extra("multipole, knl={0, 0.02}, tilt=0.3"),
    "a dipole edge": with_extra("dipedge, h=0.1, e1=0.2, fint=0.5, hgap=0.05"),
    "a separator that is off": with_extra("elseparator, l=0.5, ex=0"),
    "a beam that runs backwards": with_extra("solenoid, l=0.8, ks=0.1")
    + "kqf=-0.43; kqd=0.365; mb, e1=0.1, e2=0.05, fint=0.4, hgap=0.1; qf, k1s=0.01; beam, bv=-1;",
    "positions of exits": HEAD + cell(CELL, "l=12, refer=exit"),
    "positions from another element": HEAD + cell(CELL.replace("qd, at=6.5", "qd, at=3, from=mb")),
    "positions of entries from another": HEAD
    + cell("qf, at=0; mb, at=2; qd, at=4, from=mb; m2: mb, at=8;", "l=12, refer=entry"),
    "positions of exits from another": HEAD
    + cell("qf, at=0.5; mb, at=5; qd, at=4, from=mb; m2: mb, at=11;", "l=12, refer=exit"),
    "a strong skew quadrupole": with_extra("quadrupole, l=1, k1s=0.05"),
    "a variable set inside a sequence": HEAD + cell("kqf=0.45;" + CELL),
    "reflected lines within lines": HEAD
    + "d: drift, l=1; a: line=(qf,d,mb,sq); b: line=(d,qd,2*d); ring: line=(-(a,b),mb,d);",
    "a sequence within a sequence": HEAD + cell().replace("ring", "part") + cell("part, at=6.5;", "l=12.6"),
    "a sequence placed by its refpos": HEAD
    + cell(CELL, "l=12, refpos=qd").replace("ring", "part")
    + cell("part, at=6.9;", "l=12.6"),
    "a new start": HEAD
    + cell(CELL + "m: marker, at=11.7;")
    + "seqedit, sequence=ring; flatten; cycle, start=m; endedit;",
    "blanks in ':=' and a comma before ':'": HEAD + "k : = 0.45; qf, : quadrupole, l=0.5, k1 : = k;" + cell(),
    "a line with arguments and plus signs": HEAD
    + "d: drift, l=1.25; half(q): line=(q + d, mb, +d); ring: line=(half(qf), half(qd), sq, -sq);",
    "the arc of a rectangular bend, read by an arrow": with_bend("rbend, l=3, angle=pi/8") + "kqf=0.145*mb->l;",
    "a list that is shorter than the old one": with_extra("multipole, knl={0, 0.01}") + "x, knl={0};",
    "an attribute read where it is changed": HEAD + cell() + "qf, l=0.48, k1=0.88*qf->l;",
    "a division by infinity": HEAD + cell() + "a=1; qf, k1s:=a/1e999;",
    "a monitor in an inner sequence, with its length set later": HEAD
    + "m: monitor, l:=span;"
    + cell(CELL.replace("mb, at=3.5", "m, at=1.4; mb, at=3.5")).replace("ring", "part")
    + cell("part, at=6;")
    + "span=0.3;",
    "an arrow that is set with ':='": HEAD + cell() + "k=0.45; qf->k1:=k; k=0;",
    "the default beam beside the sequence's": HEAD
    + cell()
    + "beam, sequence=ring, particle=proton, pc=30; kqf:=0.22*beam->pc;",
    "a variable with 'table' in its name": HEAD + cell() + "stable=1; if (stable==1) {value, kqf;} else {kqf=0;}",
    "a matrix": with_extra("matrix, l=0.5, rm12=0.5, rm43=-0.02"),
    "a thin solenoid": with_extra("solenoid, lrad=0.5, ksi=0.1"),
    "a solenoid by its integral": with_extra("solenoid, l=0.5, ksi=0.1"),
    "a thin vertical bend": with_extra("multipole, ksl={0.05, 0.01}, knl={0, 0.02}, lrad=0.5"),
    "a bend without its entrance": with_bend("rbend, l=3, angle=pi/8, kill_ent_fringe"),
    "attributes for PTC": with_bend("rbend, l=3, angle=pi/8, true_rbend") + "qf, kill_exi_fringe, fringe=3;",
    "a rectangular bend with k0, backwards": "option, -rbarc;"
    + with_bend("rbend, l=3, angle=pi/8, k0=pi/24")
    + "kqf=-0.43; kqd=0.365; beam, bv=-1;",
    "a matched variable that is set again": HEAD
    + cell()
    + "use, sequence=ring; match; vary, name=kqf; global, q1=0.3; lmdif; endmatch; kqf=0.44;",
}


@pytest.mark.parametrize("text", SAME_AS_MADX.values(), ids=SAME_AS_MADX)
def test_the_one_turn_matrix_is_that_of_madx(tmp_path, text):
    ours = quietly_loaded(written(tmp_path, text)).twiss4d(chrom=False).R_matrix[:4, :4]
    np.testing.assert_allclose(ours, madx_twiss(text)[1], rtol=0, atol=MATRIX_TOLERANCE)


WARNED = {
    "first definition holds": HEAD + cell(CELL.replace("qf, at", "qf: quadrupole, l=0.5, k1=0.45, at")),
    "is a constant": "const c=0.44; c=0.1;" + HEAD + cell() + "kqf=c;",
    "count as zero: absent$": HEAD + cell() + "kqf:=0.44+absent; unused:=other;",
    "before they have a value.*late": HEAD + cell() + "kqf=0.44+late; late=1;",
    "in a condition: flag": HEAD + cell() + "if (flag==0) {kqf=0.44;}",
    "apertures are left out": HEAD + cell() + "qf, apertype=circle, aperture={0.05};",
    "left out, as in MAD-X's twiss: k1s in mb": HEAD + cell() + "mb, k1s=0.01;",
    "line 10: skipped.*'#kqf = 0'": HEAD + cell() + "#kqf = 0;",
    "skipped.*slope' = 2": HEAD + cell() + "slope' = 2;",
    r"skipped.*kqf = 0.5 \+ 1\*-kqd": HEAD + cell() + "kqf = 0.5 + 1*-kqd;",
    "neither a known command nor an element: qff": HEAD + cell() + "qff, k1=0.2;",
    "faces the wrong way": with_bend("rbend, l=3, angle=0.1") + "kqf=-0.43; kqd=0.365; beam, bv=-1;",
}


@pytest.mark.parametrize(("notice", "text"), WARNED.items(), ids=WARNED)
def test_what_madx_lets_pass_is_followed_and_said_once(tmp_path, notice, text):
    with pytest.warns(xcp.CouplingWarning, match=notice) as caught:
        line = xcp.load(written(tmp_path, text))
    assert [warning.filename for warning in caught] == [__file__]
    assert tunes(line) == pytest.approx(madx_twiss(text)[0], abs=1e-8)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("select, flag=error, class=qf; ealign, dpsi=0.01;", "line 17: EALIGN is not supported: 'ealign.*add --run"),
        ("use, sequence=ring; match; vary, name=kqf; global, q1=2.3; lmdif; endmatch;", "the MATCH with .*kqf.*--run"),
        ("makethin, sequence=ring;", "MAKETHIN.*--run"),
        ("use, sequence=ring; twiss; if (table(summ, q1) < 9) {value, kqf;} else {kqf = 0.5;}", "cannot be decided"),
        ("kqf = 0.1 + (2*-kqd);", "misreads within brackets"),
        ("kqf = 0.4\n3;", "illegal expression in 'kqf = 0.4 3'"),
        ("match, use_macro; m: macro = {kqf = 0.5;}; endmatch;", "MATCH is not supported"),
        ("return\nkqf = 0.5;", "semicolon is missing"),
        ("qf, dx=0.001;", "qf has an offset.*--run"),
        ("qf, l=0.4;", "inner sequence MAD-X keeps the 0.5 m"),
        ("u: line=(qf); ring: line=(u, (mb, qd)); use, sequence=ring;", "the bracket after u"),
        ("ring: line=(" + "(" * 300 + "qf" + ")" * 300 + "); use, sequence=ring;", "nested more than 200 deep"),
        ("".join(f"u{i}: line=(u{i + 1});" for i in range(2000)) + "use, sequence=u0;", "nested more than 200 deep"),
        ("efcomp, dks={0, 0.01};", "EFCOMP"),
        ("seqedit, sequence=cell; remove, element=sq; endedit;", "REMOVE"),
        ("while (kqf < 0.5) {kqf = kqf + 0.1;}", "WHILE"),
        ("more(x): macro = {kqf = x;}; exec, more(0.5);", "macro"),
        ("if (table(summ, q1) > 2) {kqf = 0.5;}", "cannot be decided"),
        ("qf, tilt=0.001*gauss();", r"tilt of qf is not a finite number.*gauss\(\)"),
        ("kqf := 2.9 / brho;", "k1 of qf is not a finite number.*brho"),
        ("kqf = 2.9 / brho; brho = 6.7;", "k1 of qf is not a finite number.*brho"),
        ("kqf := kqd; kqd := -kqf;", "in terms of itself"),
        ("kqf = 0.5\nkqd = -0.4;", "line 17.*semicolon"),
        ("sq: solenoid, ks=0.1, xtilt=0.1;", "xtilt of the solenoid sq is not supported"),
        ("qf, kl=0.1;", "kl of the quadrupole qf"),
        ("qf, tilt;", "tilt needs a value"),
        ("sq: matrix, tm111=1;", "tm111 of the matrix sq"),
        ("sq: beambeam, sigx=1, sigy=1;", "BEAMBEAM"),
        ("sq, knl={0.01}, ksl={0.01};", "bends in both planes"),
        ("sq: quadrupol, l=1;", "quadrupol is not an element type"),
        ("ring: line=(cell, absent);", "absent, which is not defined"),
        ("ring: line=(cell, other); other: line=(ring); use, sequence=ring;", "contains itself"),
        ("ring: line=(100000*(100000*cell));", "more than the limit"),
        (cell("mb, at=2; mb, at=6; qf, at=3, from=mb;") + "use, sequence=ring;", "occurs once"),
        ("qf, l=4; use, sequence=cell;", "cannot build.*qf overlaps the start"),
        ("beam, particle=ion;", "needs a mass"),
        ("beam, energy=0.5;", "no moving particle"),
        ("beam, pc:=momentum;", "momentum has no value"),
        ("/* kqf = 1;", "cut off"),
    ],
    ids=lambda text: text[:30],
)
def test_what_would_change_the_optics_and_is_not_followed_is_refused(tmp_path, statement, cause):
    with pytest.raises(xcp.FileError, match=f"ring.madx.*{cause}") as caught:
        xcp.load(written(tmp_path, RING + statement))
    assert "\n" not in str(caught.value)


def test_the_commands_of_a_job_file_change_nothing(tmp_path, capsys):
    job = """
        title, "A ring; with ! and // in its title"; option, -echo, warn; set, format="12.6f";
        use, sequence=ring; select, flag=twiss, column=name, s, betx; start: beta0, betx=1;
        look(name): macro = { twiss, file=name; value, table(summ, q1); }; exec, look(out);
        twiss, chrom; q1 = table(summ, q1); if (table(summ, q1) > 2) { print, text="high"; }
        plot, haxis=s, vaxis=betx; survey; ptc_create_universe; ptc_end; spare: matrix, rm11=2;
        stop; kqf = 0; this is no longer MAD-X
    """
    assert tunes(quietly_loaded(written(tmp_path, RING + job))) == pytest.approx(madx_twiss(RING)[0], abs=1e-8)
    assert capsys.readouterr().out == ""


def test_lengths_stay_as_they_were_at_use(tmp_path):
    text = HEAD + "d: drift, l=1.25; ring: line=(qf, d, mb, d, qd, d, mb, d); use, sequence=ring; d, l=1; kqf=0.44;"
    with pytest.warns(xcp.CouplingWarning, match="keeps the lengths"):
        line = xcp.load(written(tmp_path, text))
    assert tunes(line) == pytest.approx(madx_twiss(text, sequence=None)[0], abs=1e-8)


def test_the_ring_is_the_sequence_in_use_last_also_within_a_macro(tmp_path):
    text = RING + "use, sequence=ring; go(name): macro = {use, sequence=name; twiss;}; exec, go(cell);"
    with pytest.warns(xcp.CouplingWarning, match="taking the sequence cell"):
        line = xcp.load(written(tmp_path, text))
    assert tunes(line) == pytest.approx(madx_twiss(text, sequence=None)[0], abs=1e-8)


def test_a_solenoid_follows_a_later_variable_and_says_that_madx_would_not(tmp_path):
    text = with_extra("solenoid, l=0.8, ks:=field")
    with pytest.warns(xcp.CouplingWarning, match="ks follows its variables.*: x"):
        line = xcp.load(written(tmp_path, text + "field=0.1;"))
    assert tunes(line) == pytest.approx(madx_twiss("field=0.1;" + text)[0], abs=1e-8)


def test_curved_pole_faces_give_the_chromaticity_that_they_add_in_madx(tmp_path):
    uncoupled = "ksq = 0;"  # MAD-X's chromaticity ignores coupling
    texts = [with_bend(f"sbend, l=3, angle=pi/8, e1=0.1, h1={h1}, h2={-h1 / 3}") + uncoupled for h1 in (0, 2)]
    flat, curved = (quietly_loaded(written(tmp_path, text)).twiss4d() for text in texts)
    added = np.diff([madx_twiss(text, chromaticity=True) for text in texts], axis=0)[0]
    assert [curved.dqx - flat.dqx, curved.dqy - flat.dqy] == pytest.approx(added, rel=1e-4)


def test_a_shell_command_is_not_run(tmp_path):
    with pytest.warns(xcp.CouplingWarning, match="never runs a shell command"):
        xcp.load(written(tmp_path, RING + f'system, "touch {tmp_path}/ran";'))
    assert not (tmp_path / "ran").exists()


def test_call_is_relative_to_the_calling_file_and_return_ends_that_file_alone(tmp_path):
    written(tmp_path, MAGNETS + 'CALL, FILE="More/Strengths.txt"; return;\nkqf = 0;', "model/magnets")
    written(tmp_path, STRENGTHS + "RETURN;\nkqd = 0;", "model/More/Strengths.txt")
    job = written(tmp_path, BEAM + "call, file=model/magnets;\n" + SEQUENCES)
    assert tunes(quietly_loaded(job)) == pytest.approx(madx_twiss(RING)[0], abs=1e-8)


@pytest.mark.parametrize(
    ("called", "cause"),
    [("other", "cycle: ring.madx -> other -> ring.madx"), ("absent", "line 1.*absent: no such file")],
)
def test_a_call_that_cannot_end_well_is_refused(tmp_path, called, cause):
    written(tmp_path, 'call, file="./ring.madx";', "other")
    with pytest.raises(xcp.FileError, match=cause):
        xcp.load(written(tmp_path, f'call, file="{called}";'))


def test_files_that_multiply_their_calls_are_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("xcoupling.files.madx.script.MAX_CALLS", 100)
    for level in range(30):
        written(tmp_path, f"call, file=f{level + 1};" * 2, f"f{level}")
    written(tmp_path, "", "f30")
    with pytest.raises(xcp.FileError, match="more than 100 CALLs"):
        xcp.load(tmp_path / "f0")


@pytest.mark.parametrize(
    ("end", "cause"), [("qd, at=6", "line 12.*mid-statement"), ("qd, at=6.5;", "line 9.*no ENDSEQUENCE")]
)
def test_a_file_that_is_cut_off_is_refused(tmp_path, end, cause):
    with pytest.raises(xcp.FileError, match=cause):
        xcp.load(written(tmp_path, RING[: RING.index(end) + len(end)]))


def test_several_rings_are_listed_and_one_can_be_chosen(tmp_path):
    path = written(tmp_path, RING + "other: line=(4*cell, 4*cell);")
    with pytest.raises(xcp.FileError, match="could be the ring: ring, other;.*--sequence"):
        xcp.load(path)
    with pytest.raises(xcp.FileError, match="did you mean 'other'"):
        xcp.load(path, sequence="othre")
    assert quietly_loaded(path, sequence="CELL").get_length() == pytest.approx(12)


def test_the_ring_is_told_from_a_transfer_line_by_its_full_turn(tmp_path):
    with pytest.warns(xcp.CouplingWarning, match="taking the sequence ring"):
        assert xcp.load(written(tmp_path, RING + "transfer: line=(qf, mb);")).get_length() == pytest.approx(96)


@pytest.mark.parametrize(
    "beam",
    [
        "beam, particle=electron, energy=3;",
        "beam, particle=antiproton, gamma=1.5;",
        "beam, particle=pb54, mass=193.7, charge=54, brho=4.8;",
        "beam, particle=proton, beta=0.5; beam, pc=7;",
        "beam, particle=electron, gamma=4000; beam, particle=proton;",
        "p=2; beam, particle=proton, pc:=p; p=3;",
        "beam, particle=negmuon, energy=5, pc=1;",
        "beam, particle=proton, pc=1; beam, sequence=ring, particle=electron, pc=3;",
    ],
)
def test_the_reference_particle_is_that_of_madx(tmp_path, beam):
    from cpymad.madx import Madx

    text = STRENGTHS + MAGNETS + cell() + beam
    particle = quietly_loaded(written(tmp_path, text)).particle_ref
    with Madx(stdout=False) as madx:
        madx.input(text + "use, sequence=ring;")
        theirs = madx.sequence.ring.beam
        expected = theirs.mass * 1e9, theirs.charge, theirs.pc * 1e9
    assert (particle.mass0, particle.q0, particle.p0c[0]) == pytest.approx(expected, rel=1e-7)  # CODATA releases differ


def test_a_missing_beam_is_assumed_aloud_unless_it_is_given(tmp_path):
    path = written(tmp_path, RING.removeprefix(BEAM))
    with pytest.warns(xcp.CouplingWarning, match="no beam is given: assuming positrons with p0c = 1 GeV"):
        xcp.load(path)
    particle = quietly_loaded(path, particle="Proton", p0c=26e9).particle_ref
    assert (particle.mass0, particle.p0c[0]) == (xt.PROTON_MASS_EV, 26e9)


def test_a_knob_acts_as_a_last_strength_file_and_can_supply_a_missing_variable(tmp_path):
    text = RING + "kqf := 2.9 / brho;"
    line = quietly_loaded(written(tmp_path, text), knobs={"BRHO": 6.7})
    assert tunes(line) == pytest.approx(madx_twiss(text + "brho = 6.7;")[0], abs=1e-8)


def test_a_knob_moves_the_beam_and_the_positions_that_follow_it(tmp_path):
    text = STRENGTHS + MAGNETS + cell(CELL.replace("qd, at=6.5", "qd, at:=6.5+shift")) + "beam, particle=proton, pc:=p;"
    line = quietly_loaded(written(tmp_path, "p=2; shift=0;" + text), knobs={"p": 3, "shift": 0.2})
    assert line.particle_ref.p0c[0] == 3e9
    assert tunes(line) == pytest.approx(madx_twiss("p=3; shift=0.2;" + text)[0], abs=1e-8)
    line["shift"] = 0.4
    line.regenerate_from_composer()
    assert tunes(line) == pytest.approx(madx_twiss("p=3; shift=0.4;" + text)[0], abs=1e-8)


def test_a_knob_that_drives_nothing_is_reported(tmp_path):
    with pytest.warns(xcp.CouplingWarning, match="setting scale changes no element"):
        xcp.load(written(tmp_path, RING + "scale = 1; kqf = 0.43 * scale;"), knobs={"scale": 1.1})


def test_a_loaded_line_keeps_its_knobs_through_json(tmp_path):
    text = RING + "kqf := sqrt(square); square = 0.18; kqd := -0.175 + frac(-3 - square)*(-1)^(n + 0*square); n = 2;"
    quietly_loaded(written(tmp_path, text)).to_json(tmp_path / "ring.json")
    line = quietly_loaded(tmp_path / "ring.json", knobs={"square": 0.19})
    assert tunes(line) == pytest.approx(madx_twiss(text + "square = 0.19;")[0], abs=1e-8)

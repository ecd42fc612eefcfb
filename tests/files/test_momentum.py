"""A momentum may carry its unit, and one that was typed in GeV does not pass for eV unnoticed."""

import warnings

import pytest

import xcoupling as xcp
from xcoupling import cli


@pytest.mark.parametrize(
    ("typed", "ev"),
    [("450GeV", 450e9), ("100MeV", 1e8), (" 6.8 TeV/c", 6.8e12), ("1e2mev", 1e8), ("7keV", 7e3), ("2e9", 2e9)],
)
def test_a_momentum_may_carry_its_unit(typed, ev):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert xcp.load("fodo", particle="electron", p0c=typed).particle_ref.p0c[0] == pytest.approx(ev, rel=1e-15)


@pytest.mark.parametrize("typed", ["GeV", "450 GV", "-1GeV", "450GeV GeV", "nanGeV", "1e400eV", "4,5GeV", [1e9]])
def test_what_is_no_momentum_is_refused(typed):
    with pytest.raises(xcp.CouplingError, match="positive momentum"):
        xcp.load("fodo", p0c=typed)


@pytest.mark.parametrize(
    ("particle", "p0c"), [("proton", 26), ("positron", 7000), ("Pb208", 574000), ("proton", "0.1")]
)
def test_a_bare_number_that_only_makes_sense_in_gev_is_named(particle, p0c):
    with pytest.warns(xcp.CouplingWarning, match=f"write '{p0c}GeV'"):
        assert xcp.load("fodo", particle=particle, p0c=p0c).particle_ref.p0c[0] == float(p0c)


def test_the_command_takes_units_and_warns(capsys, tmp_path):
    assert cli.main(["twiss", "fodo", "--particle", "proton", "--p0c", "450GeV", "-o", str(tmp_path / "a.tfs")]) == 0
    assert xcp.read_table(tmp_path / "a.tfs").gamma0 == pytest.approx(479.606, abs=1e-3)
    assert "warning" not in capsys.readouterr().err
    cli.main(["twiss", "fodo", "--p0c", "450"])
    assert "450GeV" in capsys.readouterr().err

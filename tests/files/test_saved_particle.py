"""The particle that older versions of Xsuite saved beside the line is the line's reference."""

import pytest
import xtrack as xt

import xcoupling as xcp
from support.madx_samples import quietly_loaded

LINE = xt.Line(elements={"d": xt.Drift(length=1.0)}).to_dict()
ION = xt.Particles(mass0=193.7e9, q0=82, p0c=26e9, x=[1e-3, 2e-3], delta=1e-3).to_dict()


def saved(tmp_path, content):
    xt.json.dump(content, path := tmp_path / "ring.json")
    return path


@pytest.mark.parametrize(
    "content",
    [
        {"line": LINE, "particle": ION},
        {"line": LINE, "particle": {"mass0": 193.7e9, "q0": 82, "p0c": 26e9, "psigma": 0.0, "partid": None}},
        {"line": LINE, "particle": {"mass0": 193.7e9, "q0": 82, "energy0": abs(193.7e9 + 26e9j)}},
        LINE | {"particle_on_tracker_co": ION},
    ],
)
def test_a_particle_beside_the_line_gives_the_species_and_the_momentum_but_no_coordinates(tmp_path, content):
    found = quietly_loaded(saved(tmp_path, content)).particle_ref
    assert [*found.p0c, found.mass0, found.q0, *found.x, *found.delta] == pytest.approx([26e9, 193.7e9, 82, 0, 0])


def test_of_two_different_particles_the_lines_own_is_taken_aloud(tmp_path):
    content = {"line": LINE | {"particle_ref": xt.Particles(p0c=2e9).to_dict()}, "particle": ION}
    with pytest.warns(xcp.CouplingWarning, match="own particle, with p0c = 2 GeV.* 26 GeV"):
        assert xcp.load(saved(tmp_path, content)).particle_ref.p0c[0] == 2e9


@pytest.mark.parametrize(("particle", "cause"), [({"x": 0.0}, "none of p0c"), ({"p0c": -1.0}, "no moving particle")])
def test_a_particle_without_a_momentum_is_refused(tmp_path, particle, cause):
    with pytest.raises(xcp.FileError, match=f"particle is not valid.*{cause}"):
        xcp.load(saved(tmp_path, {"line": LINE, "particle": particle}))


def test_a_table_in_json_is_no_lattice(tmp_path):
    xcp.write_table(xcp.twiss(xcp.load("fodo")), tmp_path / "t.json")
    with pytest.raises(xcp.FileError, match="a table, not a lattice"):
        xcp.load(tmp_path / "t.json")

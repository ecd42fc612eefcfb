"""What people type on xtrack's Twiss table works on ours and gives the same, or says what to use instead."""

import pickle

import numpy as np
import pytest
import xtrack as xt
from numpy.testing import assert_allclose

import xcoupling as xcp
from support.hard_rings import HARD_RINGS
from support.ring_parts import as_line, transfer_matrices

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

# xtrack averages a modulus and takes β₀ and γ₀ off momentum: docs/table.md.
DIFFERENT = {"c_minus": 0.1, "momentum_compaction_factor": 1e-2}
DIFFERENT |= {f"slip_factor{more}": 2e-3 for more in ("", "_dz_ddelta", "_dzeta_ddelta")}


@pytest.fixture(scope="module")
def elena():
    line = xcp.load("elena")
    options = {"delta0": 1e-3, "strengths": True}
    return line, xcp.twiss(line, chrom=True, **options), line.twiss4d(coupling_edw_teng=True, **options)


def assert_close(ours, theirs, name, tolerance=1e-4):
    assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max() + 1e-12, err_msg=name)


def test_every_entry_of_xtracks_table_is_the_same_or_has_advice(elena):
    _, ours, theirs = elena
    for name in (name for name in theirs.keys() if not name.startswith("_")):  # noqa: SIM118
        try:
            value, expected = getattr(ours, name), theirs[name]
        except AttributeError as error:
            assert str(error).startswith(repr(name)), f"{name} has no advice"
            continue
        if name in ("W_matrix", "R_matrix"):
            assert_close(value, expected[..., :4, :4], name)
        elif name.startswith("phi"):
            assert_close(np.exp(1j * value), np.exp(1j * (expected - expected[0])), name)
        elif name.startswith("ddq"):  # xtrack's are 10% noise here, so test_chromatic.py takes wider differences
            assert np.sign(value) == np.sign(expected)
        elif name == "particle_on_co":
            for field in ("x", "py", "delta", "p0c", "mass0", "q0"):
                assert_close(getattr(value, field), getattr(expected, field), field)
        elif np.asarray(expected).dtype.kind in "fc":
            assert_close(value, expected, name, DIFFERENT.get(name, 1e-4))
        elif name != "R_matrix_ebe":  # which xtrack leaves empty
            assert np.array_equal(value, expected), name


def test_every_method_of_xtracks_table_has_been_looked_at():
    inherited = {name for name in vars(xt.TwissTable) if not name.startswith("_")} - set(vars(xcp.TwissTable))
    assert inherited == {"from_tfs", "get_betatron_sigmas", "ind_per_table", "zero_at"}


def test_the_inherited_methods_work():
    line = xcp.load("elena")
    ours, theirs = xcp.twiss(line), line.twiss4d()
    assert_close(ours.get_betatron_sigmas(1e-6, 2e-6).sigma_y, theirs.get_betatron_sigmas(1e-6, 2e-6).sigma_y, "sigma")
    for table in (ours, theirs):
        table.zero_at("sq2")
    assert_close([ours.s, ours.mux], [theirs.s, theirs.mux], "zero_at")


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda tw: tw["dqx"], "chrom=True"),
        (lambda tw: tw["k1l", "sq1"], "strengths=True"),
        (lambda tw: tw.target("dqx"), "chrom=True"),
        (lambda tw: tw.get_ibs_growth_rates("nagaitsev"), "xtrack's own table"),
        (lambda tw: tw.get_beam_covariance(gemitt_zeta=1e-3), "sigma_delta"),
        (lambda tw: tw.get_R_matrix("sq2", "sq1"), "comes after"),
        (lambda tw: tw.get_twiss_init("sq3"), "did you mean"),
        (lambda tw: tw.rows[:5].reverse(), "reverse first"),
        (lambda tw: pickle.loads(pickle.dumps(tw)).add_strengths(), "add_strengths.line"),
        (lambda tw: tw.add_strengths(xcp.load("fodo")), "not the table's"),
    ],
)
def test_what_cannot_be_had_says_what_to_do(call, advice):
    with pytest.raises(xcp.CouplingError, match=advice):
        call(xcp.twiss(xcp.load("elena")))


@pytest.mark.parametrize("whole", [False, True], ids=["TwissInit", "table"])
def test_xtrack_continues_from_our_optics(elena, whole):
    line, ours, theirs = elena
    carried, own = (
        line.twiss4d(start="cooler", end="sq2", init=one if whole else one.get_twiss_init("cooler"), chrom=True)
        for one in (ours, theirs)
    )
    for name in ("s", "x", "betx1", "betx2", "dx", "dy", "mux", "muy", "bx_chrom", "ddx"):
        assert_close(carried[name], own[name], name)


@pytest.mark.parametrize("name", ["mobius", "planes_exchanged_locally", "long_solenoid", "negative_share"])
def test_transfer_matrices_are_the_exact_ones_through_any_exchange_of_the_planes(name):
    exact, table = transfer_matrices(HARD_RINGS[name]), xcp.twiss(as_line(HARD_RINGS[name]))
    assert_allclose(table.get_R_matrix_table().R_matrix, exact, atol=1e-7)
    assert_allclose(table.get_R_matrix(table.name[2], xt.END), exact[-1] @ np.linalg.inv(exact[2]), atol=1e-7)
    assert_allclose(table.get_R_matrix_table().r13, exact[:, 0, 2], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"start": "q3.6"}, {"step": 0.3}], ids=str)
def test_normalised_coordinates_are_xtracks_wherever_the_particles_are(elena, options):
    line, _, theirs = elena
    particles = line.build_particles(x=[1e-3, 0, 2e-3], py=[0, 1e-4, 2e-4], delta=[1e-3, 1.2e-3, 0.5e-3], _capacity=4)
    line.track(particles, ele_stop="sq1")
    ours = xcp.twiss(line, 1e-3, **options).get_normalized_coordinates(particles, nemitt_x=1e-7, nemitt_y=3e-7)
    expected = theirs.get_normalized_coordinates(particles, nemitt_x=1e-7, nemitt_y=3e-7)
    for name in ("x_norm", "px_norm", "y_norm", "py_norm"):
        assert_close(ours[name][:3], expected[name][:3], name)
    assert np.isnan(ours.x_norm[3])


def test_the_covariance_is_the_transverse_block_of_xtracks(elena):
    ours, theirs = (table.get_beam_covariance(nemitt_x=1e-6, gemitt_y=2e-6) for table in elena[1:])
    assert_close(ours.Sigma, theirs.Sigma[:, :4, :4], "Sigma")
    for name in ("sigma_x", "sigma_py", "Sigma13", "Sigma42"):
        assert_close(ours[name], theirs[name], name)


def test_the_reversed_table_is_xtracks_and_reverses_back(elena):
    line, ours, theirs = elena
    expected = theirs.reverse()
    for table in (ours.reverse(), xcp.twiss(line, 1e-3, chrom=True, strengths=True, reverse=True)):
        assert list(table.name) == list(expected.name) and table.reference_frame == "reverse"
        for name in set(table.cols.names) & set(expected.cols.names) - {"dmux", "dmuy", "dzeta"}:
            if expected[name].dtype.kind in "fc":
                assert_close(table[name], expected[name], name)
        assert_close([table.dmux[-1], table.dzeta[-1]], [theirs.dqx, theirs.dzeta[-1]], "slopes, unlike xtrack's")
        assert abs(complex(table.c_minus_real, table.c_minus_imag)) == pytest.approx(ours.c_minus)
    again = ours.reverse().reverse()
    for name in ("s", "px", "alfx2", "r12_edw_teng", "df1001", "muy", "k1sl", "c_plus_imag"):
        assert_close(again[name], ours[name], name, 1e-7)  # W is rebuilt, which drops the noise of the probes


def test_a_reversed_mobius_ring_has_the_matrices_of_the_way_back():
    exact, table = transfer_matrices(HARD_RINGS["mobius"]), xcp.twiss(as_line(HARD_RINGS["mobius"])).reverse()
    mirror = np.diag([-1, 1, 1, -1])
    back = mirror @ exact[::-1] @ np.linalg.inv(exact[-1]) @ mirror
    assert_allclose(table.get_R_matrix_table().R_matrix, back, atol=1e-7)


def test_strengths_follow_their_elements_and_survive_a_file(tmp_path):
    line = xcp.load("elena")
    table = xcp.twiss(line, start="sq2", step=0.2, strengths=True)
    assert (
        table.k1l.sum() == pytest.approx(line.get_table(attr=True).k1l.sum())
        and table.k1sl[0] == line["sq2"].k1s * line["sq2"].length
    )
    for suffix in (".tfs", ".csv", ".json"):
        xcp.write_table(table, tmp_path / f"t{suffix}")
        read = xcp.read_table(tmp_path / f"t{suffix}")
        assert np.array_equal(read.k1l, table.k1l) and read.get_twiss_init("sq1").betx == table["betx", "sq1"]


@pytest.mark.parametrize(
    "targets",
    [
        lambda tw, goal: tw.target(["betx", "bety"], value=goal, at="qf.1"),
        lambda tw, goal: tw.target(betx=goal.betx[-1], bety=goal.bety[-1], at=xt.END),
        lambda tw, goal: tw.target(tars=["qx", "qy"], value=goal),
        lambda tw, goal: xt.TargetSet(["betx", "bety"], value=goal, at="qf.1"),
    ],
)
def test_targets_take_lists_keywords_and_tables(targets):
    line, goal = xcp.load("fodo"), xcp.twiss(xcp.load("fodo", knobs={"kqf": 0.425, "kqd": -0.37}))
    vary = xt.VaryList(["kqf", "kqd"], step=1e-7)
    line.match(method="4d", vary=vary, targets=targets(xcp.twiss(line), goal), default_tol=1e-8, verbose=False)
    assert (line["kqf"], line["kqd"]) == pytest.approx((0.425, -0.37), abs=1e-6)


def test_derived_members_are_selected_as_columns_are(elena):
    _, ours, theirs = elena
    for rows in (slice("sq1", "sq2"), ["sq1", "cooler"], "sq1", 3):
        assert_close(ours["W_matrix", rows], theirs["W_matrix", rows][..., :4, :4], "W")
        assert_close(ours["ptau", rows], theirs["ptau", rows], "ptau")


def test_a_reversed_table_starts_xtracks_twiss_as_its_own_does(elena):
    line, ours, theirs = elena
    options = {"start": "mb.5", "end": "mb.2", "reverse": True, "method": "4d"}
    found, expected = (line.twiss(init=table.reverse().get_twiss_init("mb.5"), **options) for table in (ours, theirs))
    for name in ("mux", "muy", "betx", "betx2", "alfy1", "dx", "dy"):
        assert_close(found[name], expected[name], name)


def test_a_selection_keeps_the_matrix_and_the_particle_of_the_whole(elena):
    _, ours, theirs = elena
    for selected in (ours.rows["mb.2":"mb.3"], ours.rows["mb.*"].cols["betx"]):
        assert_close(selected.R_matrix, theirs.rows["mb.2":"mb.3"].R_matrix[:4, :4], "R_matrix")
        assert selected.particle_on_co.x[0] == pytest.approx(theirs.particle_on_co.x[0], abs=1e-9)


def test_hdf5_is_read_back(elena, tmp_path):
    pytest.importorskip("h5py")
    elena[1].to_hdf5(tmp_path / "table.h5")
    read = xcp.TwissTable.from_hdf5(tmp_path / "table.h5")
    assert read.qx == elena[1].qx
    assert_allclose(read.f1001, elena[1].f1001)

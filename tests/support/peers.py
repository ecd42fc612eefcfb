"""xtrack, MAD-X, PTC, pyAT and optics_functions, driven to give optics in the conventions of xcoupling's table."""

import contextlib
import tempfile
import warnings

import at
import numpy as np
import pandas as pd
import xtrack as xt
from cpymad.madx import Madx
from optics_functions.coupling import coupling_via_cmatrix

from support.matrices import roll

# In 1/m. Above this curvature pyAT gets its exact bend, which is slower.
TIGHT_BEND = 0.05
ORBIT = ("x", "px", "y", "py")
RIPKEN = {
    f"{ours}{plane}{mode}": f"{theirs}{index}{mode}"
    for ours, theirs in (("bet", "beta"), ("alf", "alfa"), ("gam", "gama"))
    for index, plane in enumerate("xy", 1)
    for mode in "12"
}
EDWARDS_TENG = {f"{name}_edw_teng": name for name in ("betx", "alfx", "bety", "alfy", "r11", "r12", "r21", "r22")}


@contextlib.contextmanager
def madx_session():
    """A silent MAD-X, whose stray files go to a temporary folder."""
    with tempfile.TemporaryDirectory() as folder, Madx(stdout=False, cwd=folder) as madx:
        yield madx


def use_parts(madx, parts):
    """Define and use a ring of `ring_parts`, under the element names of `as_line`."""
    for row, part in enumerate(parts):
        length, strength = float(part.length), float(part.strength)
        definition = {
            "drift": f"drift, l={length}",
            "cavity": "marker",
            "quad": f"quadrupole, l={length}, k1={strength}, tilt={float(part.roll)}",
            "kick": f"multipole, knl={{0, {strength}}}, ksl={{0, {float(part.skew)}}}, tilt={float(part.roll)}",
            "solenoid": f"solenoid, l={length}, ks={strength}",
            "rotation": f"srotation, angle={strength}",
            "bend": f"sbend, l={length}, angle={float(part.h) * length}, k1={strength}",
        }[part.kind]
        madx.input(f"{part.kind}{row}: {definition};")
    names = ", ".join(f"{part.kind}{row}" for row, part in enumerate(parts))
    madx.input(f"ring: line=({names}); beam, particle=proton, pc=1; use, sequence=ring;")
    misalign(madx, {f"{part.kind}{row}": (0.0, *part.shift) for row, part in enumerate(parts) if any(part.shift)})


def misalign(madx, errors):
    """Apply {element: (roll, dx, dy)} to the sequence in use."""
    for element, (angle, dx, dy) in errors.items():
        madx.input(f"""
            select, flag=error, clear;
            select, flag=error, pattern="^{element}$";
            ealign, dpsi={angle}, dx={dx}, dy={dy};""")


def _energy_offset(madx, delta):
    """MAD-X's pt = ΔE/(p0 c) for the momentum offset `delta`, and β0."""
    beta0 = madx.sequence().beam.beta
    return np.sqrt((1 + delta) ** 2 + 1 / beta0**2 - 1) - 1 / beta0, beta0


def _rows(table, columns):
    names = np.array([name.split(":")[0] for name in table.name])
    return {"name": names, "s": np.array(table.s)} | {ours: np.array(table[theirs]) for ours, theirs in columns.items()}


def xtrack_optics(line, tw):
    """The tunes and every column that twiss4d shares with the table `tw`, at its momentum."""
    table = line.twiss4d(delta0=tw.delta0, coupling_edw_teng=True, chrom=False)
    return {name: table[name] for name in {*tw.to_pandas().columns, "qx", "qy"} & set(table.keys())}


def driving_terms(optics):
    """f1001 and f1010 as optics_functions derives them from MAD-X's optics, with xtrack's sign of the real part."""
    frame = pd.DataFrame({theirs.upper(): optics[ours] for ours, theirs in EDWARDS_TENG.items()})
    terms = coupling_via_cmatrix(frame)
    return {name: optics[name] for name in ("name", "s", "qx", "qy")} | {
        name: -terms[name.upper()].to_numpy().conj() for name in ("f1001", "f1010")
    }


def madx_optics(madx, delta=0.0):
    """Rows are element exits. The offset goes in as pt, since deltap would rescale the momenta and so the betas."""
    pt, beta0 = _energy_offset(madx, delta)
    table = madx.twiss(ripken=True, pt=pt, exact=True, tolerance=1e-12)
    optics = _rows(table, RIPKEN | EDWARDS_TENG | {name: name for name in (*ORBIT, "mux", "muy")})
    dispersion = {name: beta0 * table[name] for name in ("dx", "dpx", "dy", "dpy")}  # MAD-X's is per pt
    return optics | dispersion | {"qx": table.summary.q1, "qy": table.summary.q2}


def ptc_optics(madx, delta=0.0, steps=3):
    """Rows are element exits, from the exact Hamiltonian with a sixth-order integrator."""
    madx.input(f"""
        ptc_create_universe;
        ptc_create_layout, model=2, method=6, nst={steps}, exact=true, time=false;
        ptc_align;
        ptc_twiss, closed_orbit, icase=5, no=1, deltap={delta};
        ptc_end;""")
    table = madx.table.ptc_twiss
    optics = _rows(table, RIPKEN | {name: name for name in ORBIT})
    for name in RIPKEN:  # PTC's refer to slopes, not to momenta
        optics[name] *= (1 + delta) ** {"bet": -1, "alf": 0, "gam": 1}[name[:3]]
    return optics | {"qx": table.mu1[-1], "qy": table.mu2[-1]}


def _pyat_element(name, part):
    match part.kind:
        case "quad":
            element = at.Quadrupole(name, part.length, part.strength, NumIntSteps=400)
        case "kick":
            element = at.ThinMultipole(name, [0, part.skew], [0, part.strength])
        case "solenoid":
            element = at.Element(name, Length=part.length, K=part.strength, PassMethod="SolenoidLinearPass")
        case "rotation":
            matrix = np.eye(6)
            matrix[:4, :4] = roll(part.strength)
            element = at.M66(name, matrix)
        case "bend":
            element = at.Dipole(name, part.length, part.h * part.length, part.strength, NumIntSteps=400)
        case _:
            element = at.Drift(name, part.length)
    if part.roll or any(part.shift):
        element.transform(dx=part.shift[0], dy=part.shift[1], tilt=part.roll)
    return element


def pyat_parts(parts):
    """A ring of `ring_parts`, with enough integration steps for twelve digits."""
    elements = [_pyat_element(f"{part.kind}{row}", part) for row, part in enumerate(parts)]
    return at.Lattice(elements, energy=1e9, periodicity=1)


def _pole_faces(bend):
    wedge = bend.angle / 2 if isinstance(bend, xt.RBend) else 0.0
    return bend.edge_entry_angle + wedge, bend.edge_exit_angle + wedge


def _table_rows(line):
    """Each element, with its row of xtrack's table of lengths and integrated strengths."""
    rows = line.get_table(attr=True).to_pandas().to_dict("records")
    return zip(map(line.get, line.element_names), rows, strict=False)


def _madx_magnet(magnet, row):
    length = row["length"] if row["isthick"] else 0.0
    if not length:
        normal, skew = (", ".join(str(row[f"k{n}{s}l"]) for n in range(4)) for s in ("", "s"))
        return f"multipole, knl={{{normal}}}, ksl={{{skew}}}"
    if row["ks"]:
        return f"solenoid, l={length}, ks={row['ks']}"
    if row["angle"]:
        (e1, e2), k1, k2 = _pole_faces(magnet), row["k1l"] / length, row["k2l"] / length
        return f"sbend, l={length}, angle={row['angle']}, {k1=}, {k2=}, {e1=!s}, {e2=!s}"
    if row["k0l"] or row["k0sl"]:
        return f"kicker, l={length}, hkick={-row['k0l']}, vkick={row['k0sl']}"
    for n, kind in enumerate(("quadrupole", "sextupole"), 1):
        if row[f"k{n}l"] or row[f"k{n}sl"]:
            return f"{kind}, l={length}, k{n}={row[f'k{n}l'] / length}, k{n}s={row[f'k{n}sl'] / length}"
    return f"drift, l={length}"


def define_line(madx, line, sequence):
    """Define a line in MAD-X. xtrack's own export cannot write a sliced solenoid."""
    text, places = [], []
    for magnet, row in _table_rows(line):
        name, definition = row["name"].replace(":", "_"), _madx_magnet(magnet, row)
        if not definition.startswith("drift"):
            text.append(f"{name}: {definition}" + (f", tilt={row['rot_s_rad']};" if row["rot_s_rad"] else ";"))
            places.append(f"{name}, at={row['s_center']};")
    madx.input("\n".join([*text, f"{sequence}: sequence, l={line.get_length()};", *places, "endsequence;"]))


def _pyat_magnet(name, magnet, row):
    length = row["length"] if row["isthick"] else 0.0
    normal, skew = (np.array([row[f"k{n}{s}l"] for n in range(4)]) / [1, 1, 2, 6] for s in ("", "s"))
    normal[0] -= row["angle"]
    if length and row["ks"]:
        return at.Element(name, Length=length, K=row["ks"], PassMethod="SolenoidLinearPass")
    if not length:
        return at.ThinMultipole(name, skew, normal)
    fields = {"PolynomA": skew / length, "PolynomB": normal / length, "NumIntSteps": 40}
    if row["angle"]:
        fields |= dict(zip(("EntranceAngle", "ExitAngle"), _pole_faces(magnet), strict=True))
        fields |= {"FringeInt1": magnet.edge_entry_fint, "FringeInt2": magnet.edge_exit_fint}
        gap = 2 * max(magnet.edge_entry_hgap, magnet.edge_exit_hgap)
        if abs(row["angle"]) > TIGHT_BEND * length and not gap:  # pyAT's exact bend has no fringe integral
            fields["PassMethod"] = "ExactSectorBendPass"
        return at.Dipole(name, length, row["angle"], FullGap=gap, MaxOrder=3, **fields)
    if normal.any() or skew.any():
        return at.Multipole(name, length, fields.pop("PolynomA"), fields.pop("PolynomB"), **fields)
    return at.Drift(name, length)


def pyat_line(line):
    """A line in pyAT, element by element. pyAT's own converter turns solenoids into drifts."""
    elements = []
    for magnet, row in _table_rows(line):
        element = _pyat_magnet(row["name"], magnet, row)
        tilt = row["rot_s_rad"] + getattr(magnet, "rot_s_rad_no_frame", 0.0)
        if tilt or row["shift_x"] or row["shift_y"]:
            element.transform(dx=row["shift_x"], dy=row["shift_y"], tilt=tilt)
        elements.append(element)
    return at.Lattice(elements, energy=1e9, periodicity=1)


def pyat_optics(ring, delta=0.0, method=at.linopt6):
    """Rows are element entries. Only linopt6 gives the projected betas, from its normalising matrix."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, summary, rows = method(ring, refpts=at.All, dp=delta)
    optics = {"name": np.array([element.FamName for element in ring] + ["_end_point"]), "s": rows.s_pos}
    optics |= dict(zip(ORBIT, rows.closed_orbit.T, strict=False))
    optics |= dict(zip(("qx", "qy"), summary.tune + np.round(rows.mu[-1] / (2 * np.pi) - summary.tune), strict=False))
    if method is at.linopt4:
        return optics | {"betx_edw_teng": rows.beta[:, 0], "bety_edw_teng": rows.beta[:, 1], "g_edw_teng": rows.gamma}
    for mode, moments in enumerate(rows.R.swapaxes(0, 1)[:2], 1):
        optics |= {f"bet{plane}{mode}": moments[:, k, k] for k, plane in ((0, "x"), (2, "y"))}
        optics |= {f"alf{plane}{mode}": -moments[:, k, k + 1] for k, plane in ((0, "x"), (2, "y"))}
    return optics


def _unique(names):
    values, first, counts = np.unique(np.char.lower(np.asarray(names, str)), return_index=True, return_counts=True)
    return values[counts == 1], first[counts == 1]


def matching_rows(tw, optics, exits):
    """Rows of a table and of a peer's optics at the same points, which are the elements that both name once."""
    (ours, our_rows), (theirs, their_rows) = _unique(tw.name[:-1]), _unique(optics["name"])
    _, i, j = np.intersect1d(ours, theirs, return_indices=True)
    rows, others = our_rows[i] + exits, their_rows[j]
    same_place = abs(tw.s[rows] - optics["s"][others]) < 1e-5  # the codes number their drifts differently
    return rows[same_place], others[same_place]


def assert_agreement(tw, optics, tunes, columns, exits=False):
    excess = {
        name: gap for name, gap in gaps(tw, optics, exits).items() if not gap < (tunes if name[0] == "q" else columns)
    }
    assert not excess, excess


def gaps(tw, optics, exits=False):
    """The tunes' differences, and each column's largest one as a fraction of that column's range."""
    rows, others = matching_rows(tw, optics, exits)
    assert len(rows) > min(len(tw) // 10, 300)
    result = {name: abs(tw[name] - optics[name]) for name in ("qx", "qy")}
    for name in optics.keys() - {"name", "s", "qx", "qy"}:
        span = max(abs(tw[name] - tw[name][0]).max(), np.ptp(np.real(tw[name])), 1e-6)
        result[name] = abs(tw[name][rows] - optics[name][others]).max() / span
    return result

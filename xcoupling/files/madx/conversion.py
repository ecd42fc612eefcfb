"""Each type of MAD-X element as the xtrack elements that act as it does in MAD-X's twiss."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import xtrack as xt

from ...errors import FileError, warn
from . import internals, vocabulary
from .definitions import Element
from .magnet import Magnet, Part, Setting, equals, plus, sums, times
from .symbols import Quantity

MEGA = 1e6  # MAD-X has MV, MV/m and MHz
MULTIPOLE_ORDER = 5  # at least, so that a user can set further strengths
POINT_CURVATURE = 1e15  # 1/m; a thin bend turns the frame on the spot
_FOR_FRAME = dict(zip(vocabulary.MISALIGNMENTS, ("dx", "dy", "ds", "phi", "theta", "psi"), strict=True))


def convert(name: str, element: Element, ring: Setting) -> list[Part]:
    """The parts of an element, in order. The one without a suffix takes its name."""
    return _CONVERTERS[element.kind](Magnet(name, element, ring))


def _drift(magnet: Magnet) -> list[Part]:
    return [Part(xt.Drift if magnet.element.kind == "drift" else xt.Device, {"length": magnet.length})]


def _straight(kind: type, order: int) -> Callable[[Magnet], list[Part]]:
    def converter(magnet: Magnet) -> list[Part]:
        fields = {key: magnet.tapered(magnet[key]) for key in (f"k{order}", f"k{order}s")}
        normal, skew = magnet.errors()
        if equals(magnet.length, 0):  # then MAD-X passes over it
            normal = skew = []
        return [magnet.placed(kind, length=magnet.length, knl=normal, ksl=skew, **fields)]

    return converter


def _bend(magnet: Magnet) -> list[Part]:
    angle, rectangular = magnet["angle"], magnet.element.kind == "rbend"
    fields = {key: magnet.felt(magnet[key]) for key in ("angle", "k1", "k2")}
    arc = magnet.length
    if not rectangular:
        fields["length"] = arc
    elif magnet.ring.rbarc and magnet.element.fixed_length is None:
        fields["length_straight"], arc = arc, arc / magnet.function("sinc", angle / 2.0)
    else:
        fields["length_straight"] = times(arc, magnet.function("sinc", angle / 2.0))
    if isinstance(arc, float) and arc <= 0:
        raise FileError(f"{magnet.element.origin}: the bend {magnet.name} has no length")
    field = magnet.unless_zero("k0", angle / arc)
    if not equals(magnet["k0"], 0):
        fields["k0"] = magnet.felt(field)
    taper = times(times(magnet["ktap"], field), arc)
    normal, skew = magnet.errors()
    fields |= {"knl": sums(normal, [magnet.felt(taper)]), "ksl": skew}
    edges: dict[str, list[Part]] = {}
    own = magnet["fintx"]  # which counts unless it is negative
    for side, face, fint, curvature, kill in (
        ("entry", "e1", magnet["fint"], "h1", "kill_ent_fringe"),
        ("exit", "e2", magnet.where_zero(abs(own) - own, own, magnet["fint"]), "h2", "kill_exi_fringe"),
    ):
        # With bv = -1, MAD-X reverses the field at the faces only if k0 is given, and never e1 and e2. To first order
        # the unreversed field acts as the reversed one would at the opposite angle.
        tilt = magnet[face]
        if magnet.ring.bv < 0:
            tilt = magnet.where_zero(magnet["k0"], plus(times(tilt, -1.0), angle if rectangular else 0.0), tilt)
        fields |= {f"edge_{side}_angle": tilt, f"edge_{side}_fint": fint, f"edge_{side}_hgap": magnet["hgap"]}
        edges[side] = []
        if magnet.now(kill):
            fields[f"edge_{side}_active"] = 0.0
        elif not equals(magnet[curvature], 0):  # a curved pole face is a thin sextupole
            cosine = magnet.function("cos", tilt + (fields["angle"] / 2.0 if rectangular else 0.0))
            k2l = -magnet.where_zero(magnet["k0"], field, magnet.felt(field)) * magnet[curvature] / cosine**3
            edges[side] = [magnet.placed(xt.Multipole, f"..{curvature}", knl=[0.0, 0.0, k2l])]
    return [*edges["entry"], magnet.placed(xt.RBend if rectangular else xt.Bend, **fields), *edges["exit"]]


def _edge(magnet: Magnet) -> list[Part]:
    fields = {"k": magnet.felt(magnet["h"]), "e1": magnet.felt(magnet["e1"])}
    return [magnet.placed(xt.DipoleEdge, fint=magnet["fint"], hgap=magnet["hgap"], **fields)]


def _multipole(magnet: Magnet) -> list[Part]:
    """To MAD-X its dipole terms bend the reference orbit, and only their errors kick the beam."""
    normal, skew = ([*(magnet.listed(key) or [0.0])] for key in ("knl", "ksl"))
    vertical = _keeps_one_plane(magnet, normal, skew)
    bend = skew[0] if vertical else magnet.unless_zero("angle", normal[0])
    taper = 1.0 + magnet["ktap"]
    for strengths in (normal, skew):
        first = 0 if magnet.now("angle") else 1
        strengths[first:] = [times(strength, taper) for strength in strengths[first:]]
    normal, skew = sums(normal, magnet.listed("dkn")), sums(skew, magnet.listed("dks"))
    fields = {"hxl": magnet.felt(bend), "length": magnet["lrad"] if magnet.ring.thin_foc else 0.0}
    if vertical:
        normal, skew = _turned_upright(normal, skew)
        fields["rot_s_rad"] = -math.pi / 2
    normal += [0.0] * (MULTIPOLE_ORDER + 1 - len(normal))
    fields |= {"knl": [*map(magnet.felt, normal)], "ksl": [*map(magnet.felt, skew)]}
    offsets = [key for key in vocabulary.MISALIGNMENTS if key in magnet.element.values]
    if vertical or equals(bend, 0) or not offsets:
        return [magnet.placed(xt.Multipole, **fields)]
    # xtrack would misalign it as a straight element, and so lose the vertical kick of a rolled bend.
    frame = {_FOR_FRAME[key]: magnet[key] for key in offsets}
    frame |= {"angle": fields["hxl"], "h": POINT_CURVATURE, "tilt": magnet["tilt"]}
    entry, leaving = Part(xt.Misalignment, frame, "..in"), Part(xt.Misalignment, frame | {"is_exit": True}, "..out")
    return [entry, Part(xt.Multipole, fields), leaving]


def _keeps_one_plane(magnet: Magnet, normal: list[Quantity], skew: list[Quantity]) -> bool:
    """Whether a multipole bends vertically. A knob for the other plane is taken out of `normal` or `skew`."""
    if equals(skew[0], 0) or (equals(normal[0], 0) and equals(magnet["angle"], 0)):
        return not equals(skew[0], 0)
    vertical = bool(internals.current_value(skew[0]))
    if vertical and (magnet.now("angle") or internals.current_value(normal[0])):
        raise FileError(f"{magnet.element.origin}: {magnet.name} bends in both planes: use knl with a tilt")
    warn(f"{magnet.name} can bend in one plane only: its first {'knl' if vertical else 'ksl'} follows no knob")
    (normal if vertical else skew)[0] = 0.0
    return vertical


def _turned_upright(normal: list[Quantity], skew: list[Quantity]) -> tuple[list[Quantity], list[Quantity]]:
    """The same field in a frame tilted by -π/2, where kn + i ks has a factor (-i)^(n + 1)."""
    pairs = []
    for order, (kn, ks) in enumerate(zip_longest(normal, skew, fillvalue=0.0)):
        for _ in range((order + 1) % 4):
            kn, ks = ks, times(kn, -1.0)
        pairs.append((kn, ks))
    return [kn for kn, _ in pairs], [ks for _, ks in pairs]


def _kicker(magnet: Magnet) -> list[Part]:
    kind = magnet.element.kind
    kicks = []
    for plane, error in (("h", "dkn"), ("v", "dks")):
        kick = 0.0
        if kind in ("kicker", "tkicker", f"{plane}kicker"):
            kick = plus(magnet.unless_zero("kick", magnet[f"{plane}kick"]), magnet[f"c{plane}kick"])
        kicks.append(magnet.felt(sums([kick], magnet.listed(error))[0]))
    return [_deflector(magnet, *kicks)]


def _separator(magnet: Magnet) -> list[Part]:
    if equals(magnet["ex"], 0) and equals(magnet["ey"], 0):
        return _drift(magnet)
    particle = magnet.ring.particle
    per_field = times(magnet.length, MEGA * float(particle.q0 / (particle.p0c[0] * particle.beta0[0])))
    return [_deflector(magnet, times(magnet["ex"], per_field), times(magnet["ey"], per_field))]


def _deflector(magnet: Magnet, horizontal: Quantity, vertical: Quantity) -> Part:
    thick = not equals(magnet.length, 0)
    length = magnet.length if thick else magnet["lrad"]
    return magnet.placed(xt.Multipole, knl=[times(horizontal, -1.0)], ksl=[vertical], length=length, isthick=thick)


def _solenoid(magnet: Magnet) -> list[Part]:
    thick = magnet.now("l") if magnet.element.fixed_length is None else magnet.element.fixed_length
    if thick or equals(magnet["ksi"], 0):
        fields: dict[str, Any] = {
            key: values
            for key, values in zip(("knl", "ksl"), magnet.errors(), strict=True)
            if not all(equals(one, 0) for one in values)
        }
        return [magnet.placed(xt.UniformSolenoid, length=magnet.length, ks=magnet.felt(magnet["ks"]), **fields)]
    # A thin one turns the beam by ksi/2 and focuses it by ks ksi/4.
    angle = magnet.felt(magnet["ksi"]) / 2.0
    cos, sin, lens = (
        magnet.function("cos", angle),
        magnet.function("sin", angle),
        -magnet.felt(magnet["ks"]) * angle / 2.0,
    )
    matrix = [
        [cos, 0.0, sin, 0.0, 0.0, 0.0],
        [lens * cos, cos, lens * sin, sin, 0.0, 0.0],
        [-sin, 0.0, cos, 0.0, 0.0, 0.0],
        [-lens * sin, -sin, lens * cos, cos, 0.0, 0.0],
        [0.0, 0.0, 0.0, 0.0, 1.0, 0.0],
        [0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
    ]
    return [magnet.placed(xt.FirstOrderTaylorMap, m1=matrix)]


def _matrix(magnet: Magnet) -> list[Part]:
    kicks = [magnet[key] for key in vocabulary.MATRIX_KICKS]
    matrix = [[magnet[key] for key in row] for row in vocabulary.MATRIX_TERMS]
    return [magnet.placed(xt.FirstOrderTaylorMap, length=magnet.length, m0=kicks, m1=matrix)]


def _cavity(magnet: Magnet) -> list[Part]:
    voltage, lag = times(magnet["volt"], MEGA), magnet["lag"]
    fields = {"harmonic": magnet["harmon"]} if magnet.now("harmon") else {"frequency": times(magnet["freq"], MEGA)}
    if magnet.element.kind == "crabcavity":
        per_charge = times(voltage, 1 / abs(float(magnet.ring.particle.q0)))  # MAD-X's kick has no factor for it
        fields |= {"crab_voltage": magnet.felt(per_charge), "phase": times(lag, math.tau)}
        fields["rot_s_rad"] = times(magnet["tilt"], magnet.ring.bv - 1)  # this tilt alone turns round with bv
        return [magnet.placed(xt.CrabCavity, length=magnet.length, **fields)]
    phase = times(lag if magnet.ring.bv > 0 else 0.5 - lag, math.tau)
    return [Part(xt.Cavity, {"length": magnet.length, "voltage": voltage, "phase": phase, **fields})]


def _rotation(magnet: Magnet) -> list[Part]:
    axis = magnet.element.kind[0]
    return [Part(xt.Rotation, {f"rot_{axis}_rad": magnet["angle"] if axis == "s" else magnet.felt(magnet["angle"])})]


def _translation(magnet: Magnet) -> list[Part]:
    return [Part(xt.Translation, {f"shift_{axis}": magnet[f"d{axis}"] for axis in "xys"})]


_CONVERTERS: dict[str, Callable[[Magnet], list[Part]]] = {
    **dict.fromkeys(("drift", *vocabulary.DRIFT_LIKE, *vocabulary.SKIPPED_BY_TWISS), _drift),
    **dict.fromkeys(("sbend", "rbend"), _bend),
    **dict.fromkeys(("hkicker", "vkicker", "kicker", "tkicker"), _kicker),
    **dict.fromkeys(("rfcavity", "crabcavity"), _cavity),
    **dict.fromkeys(("srotation", "xrotation", "yrotation"), _rotation),
    "marker": lambda magnet: [Part(xt.Marker, {})],
    "quadrupole": _straight(xt.Quadrupole, 1),
    "sextupole": _straight(xt.Sextupole, 2),
    "octupole": _straight(xt.Octupole, 3),
    "dipedge": _edge,
    "multipole": _multipole,
    "elseparator": _separator,
    "solenoid": _solenoid,
    "matrix": _matrix,
    "translation": _translation,
}

"""Misalignments. pyAT enters an element through z → R1 (z + T1), and leaves it through z → R2 z + T2."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...linear.symplectic import Array
from .magnets import Description, Parts, sagitta
from .maps import taylor_map
from .passes import CHANGE_OF_REFERENCE, Pass, rereferenced

ROUNDING = 1e-12  # below which two frames are the same
SAVED_DIGITS = 1e-8  # how well a rotation that was saved as text is still a rotation

_FRAMES = {"R1": np.eye(6), "T1": np.zeros(6), "R2": np.eye(6), "T2": np.zeros(6)}
_ROUND = ("Drift", "Marker", "Cavity")


def is_aligned(one: Pass) -> bool:
    """Whether pyAT tracks the element where it belongs."""
    return one.method == CHANGE_OF_REFERENCE or all(map(np.array_equal, _frames(one.element), _FRAMES.values()))


def placed(one: Pass, parts: Parts, beta0: float) -> Parts:
    """`parts` with the misalignment: in their own attributes where those say the same, else in elements around them."""
    if is_aligned(one):
        return parts
    (r1, t1, r2, t2), body = _frames(one.element), dict(parts)[""]
    is_round = body["__class__"] in _ROUND

    def given(attributes: Description) -> Parts:
        return parts if is_round else [(ending, part | attributes) for ending, part in parts]

    roll = _roll(r1)
    if roll is not None and np.abs(r2 @ r1 - np.eye(6)).max() < SAVED_DIGITS and not (t1[4] or t2[4]):
        straight = not (body.get("angle") or body.get("hxl"))  # xtrack moves the exit of a bend as geometry says
        if straight and not t1[[1, 3]].any() and np.abs(t1 + t2)[:4].max() < ROUNDING:
            return given({"rot_s_rad": roll, "shift_x": -t1[0], "shift_y": -t1[2]})
        return [*_offsets("_entry", t1, one.scaling), *given({"rot_s_rad": roll}), *_offsets("_exit", t2, one.scaling)]
    if len(parts) == 1 and not is_round and (moved := _rigid_move(one.element, body)):
        return given(moved)
    entry, leaving = (_frame(*pair, one.scaling, beta0) for pair in ((r1, r1 @ t1), (r2, t2)))
    return [("_entry_frame", entry), *parts, ("_exit_frame", leaving)]


def _frames(element: Any) -> list[Array]:
    return [np.reshape(getattr(element, name, plain), plain.shape, order="F") for name, plain in _FRAMES.items()]


def _roll(matrix: Array) -> float | None:
    """The angle, if this is a rotation about the beam's direction."""
    angle = math.atan2(matrix[0, 2], matrix[0, 0])
    cos, sin = math.cos(angle), math.sin(angle)
    rotation = np.kron([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], np.eye(2))
    return angle if np.abs(matrix - rotation).max() < SAVED_DIGITS else None


def _offsets(side: str, vector: Array, scaling: float) -> Parts:
    x, px, y, py = vector[:4]
    shift = f"{side}_shift", {"__class__": "Translation", "shift_x": -x, "shift_y": -y}
    kick = f"{side}_angle", {"__class__": "Multipole", "knl": [-scaling * px], "ksl": [scaling * py]}
    return [shift] * bool(x or y) + [kick] * bool(px or py)


def _rigid_move(element: Any, body: Description) -> Description | None:
    """xtrack's attributes for what pyAT's `transform` did, unless the frames were changed since."""
    (again := element.copy()).transform()
    unchanged = all(np.abs(a - b).max() < ROUNDING for a, b in zip(_frames(element), _frames(again), strict=True))
    angle = getattr(element, "BendingAngle", 0.0)
    if not unchanged or element.tilt_frame or (angle, element.Length) != (body.get("angle", 0), body.get("length", 0)):
        return None
    shift, anchor = np.array([element.dx, element.dy, element.dz]), 0.0
    if element.ReferencePoint.name == "CENTRE":  # to pyAT the middle of a bend's chord, and to xtrack of its arc
        anchor = element.Length / 2
        to_chord = np.array([-sagitta(element.Length, angle), 0.0, 0.0])
        shift += to_chord - Rotation.from_euler("XYZ", [element.pitch, element.yaw, element.tilt]).apply(to_chord)
    moved = {"rot_x_rad": -element.pitch, "rot_y_rad": element.yaw, "rot_s_rad_no_frame": element.tilt}
    return moved | dict(zip(("shift_x", "shift_y", "shift_s"), shift, strict=True)) | {"rot_shift_anchor": anchor}


def _frame(matrix: Array, offset: Array, scaling: float, beta0: float) -> Description:
    def track(z: Array) -> Array:
        return rereferenced(matrix @ rereferenced(z, scaling) + offset[:, None], 1 / scaling)

    return taylor_map(track, np.zeros(6), 0.0, beta0)

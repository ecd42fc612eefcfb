"""A copy of a line for a colleague who has xtrack but not xcoupling."""

from __future__ import annotations

import xtrack as xt

from ..errors import CouplingError
from . import registry
from .rotation import SolenoidRotation
from .skew import SkewCoupling

# our class: xtrack's class with the same data, our attribute, xtrack's name for it
_NATIVE = {
    SkewCoupling: (xt.Multipole, "k1sl", "ksl[1]"),
    SolenoidRotation: (xt.Rotation, "angle_rad", "rot_s_rad"),
}


def to_native(line: xt.Line) -> xt.Line:
    """A copy of `line` with `xt.Multipole` for each `SkewCoupling` and `xt.Rotation` for each `SolenoidRotation`.

    Names, knobs and expressions carry over and the copy tracks identically. Its survey differs, because an
    `xt.Rotation` rolls the reference frame.
    """
    if not isinstance(line, xt.Line):
        raise CouplingError(f"to_native needs an xt.Line, not {type(line).__name__}")
    copy = line.copy()
    renames = {}
    for name, element in registry.stored_elements(copy).items():
        for ours, (native, attribute, native_attribute) in _NATIVE.items():
            if isinstance(element, ours):
                element.__class__ = native
                renames[name] = (attribute, native_attribute)
    registry.rename_in_expressions(copy, renames)
    return copy

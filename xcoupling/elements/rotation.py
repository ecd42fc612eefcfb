"""The thin rotation of the beam about its axis: what a solenoid does besides focusing."""

from __future__ import annotations

import math
from typing import Any, Self

import xtrack as xt

from ..errors import CouplingError
from . import registry

# xt.Rotation would take these without a word: as a turn of the reference frame, or as an attribute that nothing reads.
_MISALIGNMENTS = frozenset({"shift_x", "shift_y", "shift_s", "rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame"})


def _refuse_misalignment(name: str, value: Any) -> None:
    if name in _MISALIGNMENTS and value != 0:
        raise CouplingError(
            f"a SolenoidRotation cannot be misaligned ({name} = {value}); "
            "put it between two xt.Translation or xt.Rotation elements, or use xt.UniformSolenoid"
        )


class SolenoidRotation(xt.Rotation, metaclass=registry.SharesParentKernel):
    """Turns the beam by σ = `angle_rad`: x → x cos σ + y sin σ, y → -x sin σ + y cos σ, and the momenta alike.

    The survey stays as it is. The angle is the same at every momentum and nothing is focused: `thin_solenoid` adds the
    focusing. A tracked spin turns by σ with the beam, where a real solenoid turns it by 2(1 + G)σ.
    `angle_rad` is the `rot_s_rad` of the underlying `xt.Rotation`.
    """

    def __init__(self, angle_rad: float | None = None, **kwargs: Any) -> None:
        for name in _MISALIGNMENTS & kwargs.keys():
            _refuse_misalignment(name, kwargs.pop(name))
        if angle_rad is not None and kwargs.setdefault("rot_s_rad", angle_rad) != angle_rad:
            raise CouplingError(
                f"angle_rad = {angle_rad} and rot_s_rad = {kwargs['rot_s_rad']} are the same angle; give one of them"
            )
        super().__init__(**kwargs)

    @classmethod
    def from_solenoid(cls, ks: float, length: float) -> Self:
        """The rotation σ = ks·length/2 of a solenoid with `ks` = Bs/Bρ in 1/m and `length` in metres."""
        if not (math.isfinite(ks) and 0 <= length < math.inf):
            raise CouplingError(f"a solenoid needs a finite ks and length >= 0, not ks = {ks}, length = {length}")
        return cls(angle_rad=ks * length / 2)

    @property
    def angle_rad(self) -> float:
        return float(self.rot_s_rad)

    @angle_rad.setter
    def angle_rad(self, value: float) -> None:
        self.rot_s_rad = value

    def __setattr__(self, name: str, value: Any) -> None:
        _refuse_misalignment(name, value)
        super().__setattr__(name, value)

    def track_frame(self, frame: Any, backtrack: bool = False) -> None:
        """Leave the survey's frame alone: the beam turns, the machine does not."""

    def to_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The class and `angle_rad`."""
        fields = super().to_dict(*args, **kwargs)
        fields.pop("rot_s_rad", None)
        return {"__class__": fields.pop("__class__"), "angle_rad": self.angle_rad, **fields}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(angle_rad={self.angle_rad})"


registry.register(SolenoidRotation, registry.rotation_to_mad)

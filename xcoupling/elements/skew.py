"""The thin skew quadrupole: the point coupling of Tzenov, Chen and Wu."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
import xtrack as xt

from ..errors import CouplingError
from . import registry

# Fields that xtrack writes even at these, their default values.
_UNWRITTEN_DEFAULTS = {"model": "adaptive", "integrator": "adaptive"}


class SkewCoupling(xt.Multipole, metaclass=registry.SharesParentKernel):
    """A thin skew quadrupole: Δpx = k1sl·y and Δpy = k1sl·x.

    `k1sl` is the integrated strength in 1/m, zero by default, and is the `ksl[1]` of the underlying `xt.Multipole`.
    Other keywords are the multipole's, such as the misalignments `shift_x`, `shift_y` and `rot_s_rad`.
    """

    def __init__(self, k1sl: float | None = None, **kwargs: Any) -> None:
        ksl = kwargs.pop("ksl", None)
        ksl = [] if ksl is None else list(ksl)
        if k1sl is not None and len(ksl) > 1 and ksl[1] != k1sl:
            raise CouplingError(f"k1sl = {k1sl} and ksl[1] = {ksl[1]} are the same strength; give one of them")
        super().__init__(ksl=ksl + [0.0] * (2 - len(ksl)), **kwargs)
        if k1sl is not None:
            self.k1sl = k1sl

    @classmethod
    def from_coupling(cls, coupling: float, betx: float, bety: float) -> Self:
        """The skew with the paper's ℭ = -k1sl·sqrt(betx·bety), given the uncoupled betas in metres at its place."""
        if not math.isfinite(coupling):
            raise CouplingError(f"the coupling must be finite, not {coupling}")
        if not (0 < betx < math.inf and 0 < bety < math.inf):
            raise CouplingError(f"the beta functions must be positive and finite, not betx = {betx}, bety = {bety}")
        return cls(k1sl=-coupling / math.sqrt(betx * bety))

    @property
    def k1sl(self) -> float:
        return float(self.ksl[1])

    @k1sl.setter
    def k1sl(self, value: float) -> None:
        self.ksl[1] = value

    @property
    def isthick(self) -> bool:
        return False

    @isthick.setter
    def isthick(self, value: bool) -> None:
        if value:
            raise CouplingError("a SkewCoupling is thin; for a thick skew use xt.Quadrupole(k1s=..., length=...)")

    def to_dict(self, copy_to_cpu: bool = True) -> dict[str, Any]:
        """The class and `k1sl`, then only those fields of the multipole that are not at their defaults."""
        fields = super().to_dict(copy_to_cpu=copy_to_cpu)
        for name in ("knl", "ksl", "order"):  # xtrack drops strengths below 1e-16, so these are written here
            fields.pop(name, None)
        for name, default in _UNWRITTEN_DEFAULTS.items():
            if fields.get(name) == default:
                del fields[name]
        knl, ksl = self.knl.tolist(), self.ksl.tolist()
        if np.any(knl):
            fields["knl"] = knl
        if ksl[0] or len(ksl) > 2:
            fields["ksl"] = ksl
        return {"__class__": fields.pop("__class__"), "k1sl": self.k1sl, **fields}

    def __repr__(self) -> str:
        fields = self.to_dict()
        shown = [f"{name}={value}" for name, value in fields.items() if name not in ("__class__", "prototype", "extra")]
        return f"{type(self).__name__}({', '.join(shown)})"


registry.register(SkewCoupling, registry.skew_to_mad)

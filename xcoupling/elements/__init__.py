"""The thin elements, and their registration with xtrack."""

from .native import to_native
from .rotation import SolenoidRotation
from .skew import SkewCoupling

__all__ = ["SkewCoupling", "SolenoidRotation", "to_native"]

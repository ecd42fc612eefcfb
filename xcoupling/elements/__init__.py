"""The thin elements, and their registration with xtrack."""

from .native import to_native
from .rotation import SolenoidRotation
from .skew import SkewCoupling
from .solenoid import thin_solenoid

__all__ = ["SkewCoupling", "SolenoidRotation", "thin_solenoid", "to_native"]

"""Linear betatron coupling for Xsuite. Importing the package registers its elements with xtrack."""

from ._version import __version__
from .elements import SkewCoupling, SolenoidRotation, thin_solenoid, to_native
from .errors import ClosedOrbitError, CouplingError, CouplingWarning, FileError, UnstableError
from .lattice.files import load
from .linear.point_map import PointCouplingMap
from .linear.solenoid_frame import decoupling_angle, rotated_strengths, solenoid_angle
from .linear.stop_bands import stability_boundaries, sum_stop_band

__all__ = [
    "ClosedOrbitError",
    "CouplingError",
    "CouplingWarning",
    "FileError",
    "PointCouplingMap",
    "SkewCoupling",
    "SolenoidRotation",
    "UnstableError",
    "__version__",
    "decoupling_angle",
    "rotated_strengths",
    "solenoid_angle",
    "stability_boundaries",
    "sum_stop_band",
    "thin_solenoid",
    "load",
    "to_native",
]

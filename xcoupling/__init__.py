"""Linear betatron coupling for Xsuite. Importing the package registers its elements with xtrack."""

from ._version import __version__
from .elements import SkewCoupling, SolenoidRotation, to_native
from .errors import ClosedOrbitError, CouplingError, CouplingWarning, FileError, UnstableError
from .linear.point_map import PointCouplingMap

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
    "to_native",
]

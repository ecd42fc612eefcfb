"""Linear betatron coupling for Xsuite. Importing the package registers its elements with xtrack."""

from ._version import __version__
from .elements import SkewCoupling, SolenoidRotation, thin_solenoid, to_native
from .errors import ClosedOrbitError, CouplingError, CouplingWarning, FileError, UnstableError
from .lattice.files import load
from .lattice.transfer import one_turn_matrix
from .linear.moments import eigen_emittances
from .linear.normal_form import NormalForm, normal_form
from .linear.point_map import PointCouplingMap
from .linear.solenoid_frame import decoupling_angle, rotated_strengths, solenoid_angle
from .linear.stability import Stability, stability
from .linear.stop_bands import stability_boundaries, sum_stop_band
from .linear.symplectic import symplectify
from .optics.export import read_table, write_table
from .optics.table import TwissTable
from .optics.twiss import twiss

__all__ = [
    "ClosedOrbitError",
    "CouplingError",
    "CouplingWarning",
    "FileError",
    "NormalForm",
    "PointCouplingMap",
    "SkewCoupling",
    "SolenoidRotation",
    "Stability",
    "TwissTable",
    "UnstableError",
    "__version__",
    "decoupling_angle",
    "eigen_emittances",
    "load",
    "normal_form",
    "one_turn_matrix",
    "read_table",
    "rotated_strengths",
    "solenoid_angle",
    "stability",
    "stability_boundaries",
    "sum_stop_band",
    "symplectify",
    "thin_solenoid",
    "to_native",
    "twiss",
    "write_table",
]

"""Linear betatron coupling for Xsuite. Importing the package registers its elements with xtrack."""

from . import plots
from ._version import __version__
from .elements import SkewCoupling, SolenoidRotation, thin_solenoid, to_native
from .errors import ClosedOrbitError, CouplingError, CouplingWarning, FileError, UnstableError
from .files import load
from .files.tables.export import read_table, write_table
from .linear.moments import eigen_emittances
from .linear.normal_form import NormalForm, normal_form
from .linear.point_map import PointCouplingMap
from .linear.solenoid_frame import decoupling_angle, rotated_strengths, solenoid_angle
from .linear.stability import Stability, stability
from .linear.stop_bands import stability_boundaries, sum_stop_band
from .linear.symplectic import symplectify
from .linear.turns import matrix_from_turns
from .measurement.measure import Measurement, measure
from .optics.equilibrium import equilibrium
from .optics.table import TwissTable
from .optics.twiss import twiss
from .studies.bands import stop_bands
from .studies.beams import beam_sizes, matched_beam
from .studies.correction import Correction, correct
from .studies.diagram import StabilityDiagram, stability_diagram
from .studies.orthogonal import CouplingKnobs, coupling_knobs
from .studies.response import Response, response
from .studies.scan import scan
from .studies.seeds.study import ErrorStudy, error_study
from .studies.sources import sources
from .studies.validate import CrossValidation, cross_validate
from .tracking.ring import one_turn_matrix

__all__ = [
    "ClosedOrbitError",
    "Correction",
    "CouplingError",
    "CouplingKnobs",
    "CouplingWarning",
    "CrossValidation",
    "ErrorStudy",
    "FileError",
    "Measurement",
    "NormalForm",
    "PointCouplingMap",
    "Response",
    "SkewCoupling",
    "SolenoidRotation",
    "Stability",
    "StabilityDiagram",
    "TwissTable",
    "UnstableError",
    "__version__",
    "beam_sizes",
    "correct",
    "coupling_knobs",
    "cross_validate",
    "decoupling_angle",
    "eigen_emittances",
    "equilibrium",
    "error_study",
    "load",
    "matched_beam",
    "matrix_from_turns",
    "measure",
    "normal_form",
    "one_turn_matrix",
    "plots",
    "read_table",
    "response",
    "rotated_strengths",
    "scan",
    "solenoid_angle",
    "sources",
    "stability",
    "stability_boundaries",
    "stability_diagram",
    "stop_bands",
    "sum_stop_band",
    "symplectify",
    "thin_solenoid",
    "to_native",
    "twiss",
    "write_table",
]

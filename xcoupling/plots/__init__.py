"""Plots. Each takes and returns matplotlib axes."""

from .paper import boundary_tiling, stability_diagram, sum_resonance_growth
from .phase_space import tracking
from .scans import closest_approach, scan
from .seeds import error_study
from .sources import sources

__all__ = [
    "boundary_tiling",
    "closest_approach",
    "error_study",
    "scan",
    "sources",
    "stability_diagram",
    "sum_resonance_growth",
    "tracking",
]

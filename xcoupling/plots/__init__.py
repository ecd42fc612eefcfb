"""Plots. Each takes and returns matplotlib axes."""

from .optics import closest_approach
from .paper import boundary_tiling, stability_diagram, sum_resonance_growth, tracking

__all__ = ["boundary_tiling", "closest_approach", "stability_diagram", "sum_resonance_growth", "tracking"]

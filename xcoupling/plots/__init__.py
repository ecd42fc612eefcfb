"""Plots. Each takes and returns matplotlib axes."""

from .paper import boundary_tiling, stability_diagram, sum_resonance_growth, tracking

__all__ = ["boundary_tiling", "stability_diagram", "sum_resonance_growth", "tracking"]

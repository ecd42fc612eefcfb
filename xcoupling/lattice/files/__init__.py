"""From files to an xtrack line, or to a matrix."""

from .bundled import bundled_lattices
from .loading import load

__all__ = ["bundled_lattices", "load"]

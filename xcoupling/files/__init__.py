"""Everything that reads or writes: lattices, matrices, tables and strength files."""

from .bundled import bundled_lattices
from .loading import load
from .matrix import is_matrix_file, read_matrix

__all__ = ["bundled_lattices", "is_matrix_file", "load", "read_matrix"]

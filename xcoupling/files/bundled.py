"""The rings that come with the package: one module each, with a one-line description and a `build()`."""

from __future__ import annotations

import ast
import runpy
from pathlib import Path

import xtrack as xt

_PACKAGE = Path(__file__).resolve().parents[1]


def _modules() -> dict[str, Path]:
    """A wheel has them inside the package; a checkout, and so an editable install, beside it."""
    inside = _PACKAGE / "lattices"
    folder = inside if (inside / "__init__.py").is_file() else _PACKAGE.parent / "lattices"
    return {path.stem: path for path in sorted(folder.glob("[a-z]*.py"))}


def bundled_lattices() -> dict[str, str]:
    """The name and a one-line description of each bundled ring."""
    docs = {name: ast.get_docstring(ast.parse(path.read_bytes())) for name, path in _modules().items()}
    return {name: (doc or "").partition("\n")[0] for name, doc in docs.items()}


def build_bundled(name: str) -> xt.Line:
    """A new line on every call."""
    return runpy.run_path(str(_modules()[name]))["build"]()

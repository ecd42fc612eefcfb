"""Every use that the elements make of xtrack's private names.

xtrack has no public way to add an element type. What is needed of it is listed in `PRIVATE_NAMES` and checked when this
module is imported, so that an xtrack that has moved on fails here, in words, and not later with a wrong number.
"""

from __future__ import annotations

import importlib
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from ..errors import CouplingError, CouplingWarning

OLDEST_XTRACK, TESTED_XTRACK = "0.118.2", "0.118.4"

# module: dotted paths within it
PRIVATE_NAMES = {
    "xtrack": ("Multipole._XoStruct", "Rotation._XoStruct", "Rotation.track_frame", "Line._element_dict"),
    "xtrack.line": (
        "_ALLOWED_ELEMENT_TYPES_IN_NEW",
        "_ALLOWED_ELEMENT_TYPES_DICT",
        "_STR_ALLOWED_ELEMENT_TYPES_IN_NEW",
        "element_classes",
    ),
    "xtrack.mad_writer": ("xsuite_to_mad_converters", "multipole_to_mad_str", "mad_assignment", "mad_str_or_value"),
    "xdeps.refs": ("MutableRef._expr", "MutableRef._value", "BaseRef._get_value"),
    "xdeps.tasks": ("Manager.dump", "Manager.load", "Manager.unregister"),
}

# How xdeps prints an attribute of an element, in memory and in JSON files.
_ELEMENT_ATTRIBUTE = re.compile(r"""element_refs\[(?:'[^']*'|"[^"]*")\]\.\w+""")


def _exists(module: str, path: str) -> bool:
    try:
        found: Any = importlib.import_module(module)
        for part in path.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError):
        return False
    return True


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def check_xtrack() -> None:
    """Raise a CouplingError that lists the names which the installed xtrack lacks, and warn if it is too old."""
    missing = [
        f"{module}.{path}" for module, paths in PRIVATE_NAMES.items() for path in paths if not _exists(module, path)
    ]
    if missing:
        raise CouplingError(
            f"xcoupling cannot add its elements to xtrack {xt.__version__}, which lacks {', '.join(missing)}; "
            f"install the xsuite release that brings xtrack {TESTED_XTRACK}, or a newer xcoupling"
        )
    if _release(xt.__version__) < _release(OLDEST_XTRACK):  # pip allows a later downgrade
        message = (
            f"xcoupling needs xtrack {OLDEST_XTRACK} or later: the dipole fringe of xtrack {xt.__version__} can move "
            "the vertical tune of a small ring by more than 0.01. Upgrade xsuite"
        )
        warnings.warn(message, CouplingWarning, stacklevel=2)


check_xtrack()


class SharesParentKernel(type(xt.BeamElement)):  # type: ignore[misc]
    """Metaclass of an element that keeps its parent's `_XoStruct`, and so runs on xsuite's prebuilt kernels.

    xtrack's own metaclass gives every subclass a new struct, which costs minutes of compilation in each process.
    """

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> SharesParentKernel:
        return type.__new__(cls, name, bases, namespace)


def register(element_class: type, to_mad: Callable[..., list[str]]) -> None:
    """Make a class known to `env.new`, `env.import_line`, the JSON reader and the MAD writer."""
    line = importlib.import_module("xtrack.line")
    line._ALLOWED_ELEMENT_TYPES_IN_NEW.append(element_class)
    line._ALLOWED_ELEMENT_TYPES_DICT[element_class.__name__] = element_class
    vars(line)["_STR_ALLOWED_ELEMENT_TYPES_IN_NEW"] = ", ".join(line._ALLOWED_ELEMENT_TYPES_DICT)
    vars(line)["element_classes"] += (element_class,)
    xt.mad_writer.xsuite_to_mad_converters[element_class] = to_mad


def stored_elements(line: xt.Line) -> Mapping[str, Any]:
    """The elements of a line's environment themselves, not views of them, whether the line uses them or not."""
    return line._element_dict


def value_of(quantity: Any) -> Any:
    """The present value of a knob expression; anything else as it is."""
    return quantity._get_value() if is_ref(quantity) else quantity


def _expression_or_value(ours: Any, native: Any = None) -> Any:
    """What sets a number: its expression if it has one, else its value. `native` is xtrack's name for the same one."""
    expressions = [ref._expr for ref in (ours, native) if ref is not None and ref._expr is not None]
    if len(expressions) > 1:
        raise CouplingError(f"{ours} and {native} are the same number, yet each has an expression; keep one of them")
    # The product puts the expression in brackets: the MAD writer clips the letters of "._expr" off a bare one.
    return expressions[0] * 1 if expressions else float(ours._value)


def skew_to_mad(element: Any, **options: Any) -> list[str]:
    """xtrack's tokens for a MAD `multipole`, with the expression of `k1sl`, which xtrack does not look for."""
    strengths = [
        _expression_or_value(element.k1sl, element.ksl[1]) if order == 1 else _expression_or_value(element.ksl[order])
        for order in range(len(element.ksl._value))
    ]
    ksl = "ksl := {" + ",".join(str(xt.mad_writer.mad_str_or_value(strength)) for strength in strengths) + "}"
    tokens = xt.mad_writer.multipole_to_mad_str(element, **options)
    return [ksl if token.startswith("ksl") else token for token in tokens]


class _TokensWithoutTilt(list[str]):
    """The MAD writer appends any element's `rot_s_rad` as a `tilt`, which is fatal to MAD-X on an `srotation`."""

    def append(self, token: str) -> None:
        if not token.startswith("tilt"):
            super().append(token)


def rotation_to_mad(element: Any, **options: Any) -> list[str]:
    """Tokens for a MAD `srotation`."""
    angle = _expression_or_value(element.angle_rad, element.rot_s_rad)
    return _TokensWithoutTilt(["srotation", xt.mad_writer.mad_assignment("angle", angle, **options)])


def rename_in_expressions(line: xt.Line, renames: Mapping[str, tuple[str, str]]) -> None:
    """Rewrite every expression that sets or reads an attribute. `renames` is {element: (attribute, replacement)}."""
    manager = line.ref_manager
    if manager is None:
        return
    texts = {
        f"element_refs[{str(name)!r}].{old}": f"element_refs[{str(name)!r}].{new}"
        for name, (old, new) in renames.items()
    }

    def rewrite(text: str) -> str:
        return _ELEMENT_ATTRIBUTE.sub(lambda match: texts.get(match[0], match[0]), text)

    targets = {str(target): target for target in manager.tasks}
    for target, expression in manager.dump():
        new_target, new_expression = rewrite(target), rewrite(expression)
        if new_target != target and new_target in targets:
            raise CouplingError(f"{target} and {new_target} are the same number, yet each has an expression; keep one")
        if (new_target, new_expression) != (target, expression):
            manager.unregister(targets[target])
            manager.load([(new_target, new_expression)])

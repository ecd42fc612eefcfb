"""A solenoid built of thin rotations, round lenses and drifts."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import xtrack as xt
from xdeps.refs import is_ref

from ..errors import CouplingError, unknown_name
from . import registry
from .rotation import SolenoidRotation


def thin_solenoid(
    env: xt.Environment,
    name: str,
    *,
    ks: float | str,
    length: float | str,
    slices: int = 16,
    k1: float | str = 0.0,
    k1s: float | str = 0.0,
) -> xt.Line:
    """A line of the solenoid's length to insert into a ring of `env`; its error falls as 1/slices².

    `ks` (1/m) and `length` (m) are those of `xt.UniformSolenoid`, fringes included; `k1` and `k1s` (1/m²) belong to a
    quadrupole of the same length inside it. Each may be a knob expression. A slice is drift, rotation, kicks, rotation,
    drift; these elements are added to `env` under names such as `name.lens.0`.

    The model is linear and made for the reference momentum: off momentum the rotation and the lens keep their strength,
    where a solenoid's fall as 1/(1 + δ). The lens is an `xt.FirstOrderTaylorMap`, which xtrack can neither backtrack
    nor write to MAD-X.
    """
    if not isinstance(env, xt.Environment):
        raise CouplingError(f"thin_solenoid needs an xt.Environment, such as line.env, not {type(env).__name__}")
    if not isinstance(slices, Integral) or slices < 1:
        raise CouplingError(f"slices must be a whole number, 1 or more, not {slices!r}")
    given = {"ks": ks, "length": length, "k1": k1, "k1s": k1s}
    field, span, normal, skew = (_number_or_expression(env, what, value) for what, value in given.items())
    if registry.value_of(span) <= 0:
        raise CouplingError(f"the length of a solenoid must be positive, not {registry.value_of(span)}")
    kicks = ["lens", "quad"] if any(is_ref(strength) or strength != 0 for strength in (normal, skew)) else ["lens"]
    # Separate elements: xtrack cannot clone a line with repeated names, nor slice one with replicas of a map.
    parts = ["drift_in", "rotation_in", *kicks, "rotation_out", "drift_out"]
    elements = {f"{name}.{part}.{i}": part for i in range(slices) for part in parts}
    for taken in elements:
        if taken in env.elements or taken in env.vars or taken in env.lines:
            raise CouplingError(f"the name {taken!r} is in use; give the solenoid another name")

    step = span / int(slices)
    for element, part in elements.items():
        if part.startswith("drift"):
            env.new(element, xt.Drift, length=step / 2)
        elif part.startswith("rotation"):
            env.new(element, SolenoidRotation, angle_rad=field * step / 4)
        elif part == "quad":
            env.new(element, xt.Multipole, knl=[0.0, normal * step], ksl=[0.0, skew * step])
        else:
            env.new(element, xt.FirstOrderTaylorMap, length=0.0)  # no multipole focuses both planes
            env[element].m1[1, 0] = env[element].m1[3, 2] = -(field * field * step / 4)
    return env.new_line(components=list(elements))


def _number_or_expression(env: xt.Environment, what: str, given: Any) -> Any:
    try:
        parsed = env.new_expr(given) if isinstance(given, str) else given
        value = registry.value_of(parsed)
    except KeyError as error:
        raise unknown_name("knob", error.args[0], env.vars.keys()) from None
    except Exception as error:  # the expression parser raises its own kinds
        raise CouplingError(f"{what} = {given!r} is not an expression that xtrack can evaluate") from error
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise CouplingError(f"{what} must be a finite number or a knob expression, not {value!r}")
    return parsed if is_ref(parsed) else float(value)

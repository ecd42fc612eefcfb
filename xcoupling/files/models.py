"""The magnet models under which xtrack gives MAD-X's optics."""

from __future__ import annotations

import math

import xtrack as xt

KICKS_PER_STEP = 7  # of xtrack's sixth-order integrator
MAX_STEP_PHASE = 0.15  # rad of focusing in one step; keeps the tunes of SLS 2, with 288 gradient bends, within 1e-5
MAX_STEPS = 1000  # no stable ring has a magnet that needs so many, and a mistyped strength must not stall the tracking


def choose_model(element: object, skew: bool = False) -> None:
    """Give a bend an exact dipole body and edges that feel the orbit, and a gradient enough integration steps.

    xtrack's defaults miss MAD-X's tunes by 4e-3 in SLS 2, whose strong gradients get one step, and by 2e-3 in LEIR,
    whose edges see a large orbit. 'mat-kick-mat' is exact in the gradient and a little cheaper, but expands in the
    orbit: 3e-3 in LEIR. The 'full' edge costs more than 'dipole-only', so only a gradient gets it.

    A quadrupole's skew strength and gradient errors get a single kick by default, which is wrong in second order.
    `skew` says that the skew strength follows a knob, even if it is zero now. A sextupole's single kick misses the
    chromaticity of SLS 2 by 0.27, and three kicks by 1e-5.
    """
    if isinstance(element, xt.Bend | xt.RBend):
        element.model = "bend-kick-bend"
        element.edge_entry_model = element.edge_exit_model = "dipole-only"
        _slant_the_gradient(element)
    elif isinstance(element, xt.Sextupole):
        element.integrator, element.num_multipole_kicks = "yoshida-4", 3
    count_steps(element, skew)


def count_steps(element: object, skew: bool = False) -> None:
    """The part of `choose_model` that may be repeated after the strengths have changed."""
    if isinstance(element, xt.Bend | xt.RBend) and (element.k1 or _gradient_error(element)):
        _integrate(element, abs(element.k1) + _gradient_error(element) + element.h**2)
    elif isinstance(element, xt.Quadrupole) and (skew or element.k1s or _gradient_error(element)):
        _integrate(element, math.hypot(element.k1, element.k1s) + _gradient_error(element))


def _slant_the_gradient(bend: xt.Bend | xt.RBend) -> None:
    """A gradient that ends on a slanted face acts as a sextupole there, of k2l = -2 k1 tan(e) in MAD-X and PTC.

    xtrack's 'full' edge has three quarters of it, as the end of a true quadrupole would. The rest goes into the body.
    """
    wedge = bend.angle / 2 if isinstance(bend, xt.RBend) else 0.0
    slopes = [math.tan(wedge + angle) for angle in (bend.edge_entry_angle, bend.edge_exit_angle)]
    if bend.k1 and any(slopes):
        bend.edge_entry_model = bend.edge_exit_model = "full"
        bend.knl[2] -= 0.5 * bend.k1 * sum(slopes)


def _gradient_error(magnet: xt.Bend | xt.RBend | xt.Quadrupole) -> float:
    """The size of the gradient in `knl` and `ksl`, in 1/m²."""
    return math.hypot(magnet.knl[1], magnet.ksl[1]) / abs(magnet.length) if magnet.length else 0.0


def _integrate(magnet: xt.Bend | xt.RBend | xt.Quadrupole, focusing: float) -> None:
    steps = math.ceil(min(math.sqrt(focusing) * abs(magnet.length) / MAX_STEP_PHASE, MAX_STEPS))
    magnet.integrator, magnet.num_multipole_kicks = "yoshida-6", KICKS_PER_STEP * max(steps, 1)

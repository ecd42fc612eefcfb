"""What a beam with two mode emittances looks like along the line, and particles that match it."""

from __future__ import annotations

from functools import partial

import numpy as np
import xpart as xp
import xtrack as xt

from ..errors import CouplingError, warn
from ..linear.symplectic import Array
from ..optics.columns import DISPERSION, RATIOS, ZETA_DISPERSION
from ..optics.equilibrium import equilibrium_beam
from ..optics.table import TwissTable, extended, require_columns
from ..optics.transport import emittance, not_negative, second_moments, size_columns
from ..optics.twiss import twiss
from ..tracking.momentum import velocity_ratio
from ..tracking.probes import COORDINATES, RECORDED
from ..tracking.tracker import Tracker

# Fewer particles than this are left as drawn, since making their moments exact would distort the Gaussian.
FEWEST_FOR_EXACT_MOMENTS = 20


def _emittance(table: TwissTable, mode: int, geometric: float | None, normalised: float | None) -> float:
    value = emittance(table, str(mode), geometric, normalised)
    if value is None and (value := getattr(table, f"gemitt_{mode}", None)) is None:
        raise CouplingError(f"mode {mode} needs an emittance: give gemitt_{mode} or nemitt_{mode}, in m")
    return value


def _spread(table: TwissTable) -> Array:
    """(rows, 4): the coordinates that one unit of δ gives, in an open line from where its initial conditions hold."""
    spread = np.stack([table[name] for name in DISPERSION])
    if RATIOS[0] not in table:
        return spread.T * velocity_ratio(table.delta0, table.beta0)  # the dispersion is per pzeta
    require_columns(table, (*ZETA_DISPERSION, "delta", "local_beta0", "zeta_response", "delta_response"))
    spread *= velocity_ratio(table.delta, table.local_beta0) * table.delta_response
    return (spread + np.stack([table[name] for name in ZETA_DISPERSION]) * table.zeta_response).T


def beam_sizes(
    optics: TwissTable | xt.Line,
    *,
    gemitt_1: float | None = None,
    gemitt_2: float | None = None,
    nemitt_1: float | None = None,
    nemitt_2: float | None = None,
    sigma_delta: float = 0.0,
    disable_apertures: bool = False,
) -> TwissTable:
    """A twiss table, or a ring's, with the columns of a matched beam added.

    Each mode takes a geometric or a normalised rms emittance in m. A table that began from a beam matrix knows its own.
    In a line that accelerates, they and `sigma_delta` are those where the initial conditions hold, with zeta = 0.
    The new columns include the dispersion's part, and use canonical momenta:

    - `sigma_x`, `sigma_y` [m], `sigma_px`, `sigma_py`: rms sizes; `sigma_xy` [m²]: the moment <x y>.
    - `tilt` [rad]: the angle from x towards y of the beam's long axis, within ±π/2.
    - `gemitt_x`, `gemitt_y` [m]: the projected emittances.
    """
    if not isinstance(optics, TwissTable | xt.Line):
        raise CouplingError(
            "beam_sizes needs a line or a table from xcoupling.twiss, not another kind of table or object"
        )
    table = optics if isinstance(optics, TwissTable) else twiss(optics, disable_apertures=disable_apertures)
    require_columns(table, DISPERSION)
    emittances = _emittance(table, 1, gemitt_1, nemitt_1), _emittance(table, 2, gemitt_2, nemitt_2)
    return extended(table, partial(_beam_columns, emittances, not_negative("sigma_delta", sigma_delta)))


def _beam_columns(
    emittances: tuple[float, float], sigma_delta: float, table: TwissTable
) -> tuple[dict[str, Array], dict[str, float]]:
    spread = sigma_delta * _spread(table)
    columns = size_columns(second_moments(table, emittances) + spread[:, :, None] * spread[:, None])
    return columns, {"gemitt_1": emittances[0], "gemitt_2": emittances[1], "sigma_delta": sigma_delta}


def matched_beam(
    line: xt.Line,
    n: int,
    *,
    gemitt_1: float | None = None,
    gemitt_2: float | None = None,
    nemitt_1: float | None = None,
    nemitt_2: float | None = None,
    sigma_delta: float = 0.0,
    equilibrium: bool = False,
    delta0: float | None = None,
    at: str | None = None,
    seed: int | np.random.Generator | None = None,
    disable_apertures: bool = False,
) -> xt.Particles:
    """`n` Gaussian particles about the closed orbit at the entry of `at`, whose moments stay put under tracking.

    Emittances are as in `beam_sizes`. From 20 particles on, the sample's own mean and second moments are made exact.
    All particles start at zeta = 0: matching them to an RF bucket is left to xpart.

    With `equilibrium` and no emittances, it is the beam of `xcoupling.equilibrium`, in all six dimensions.
    """
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise CouplingError(f"n must be a positive whole number of particles, not {n!r}")
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise CouplingError(f"seed must be a whole number from 0 or a numpy Generator, not {seed!r}") from None
    if not equilibrium:
        row = twiss(line, delta0, start=at, disable_apertures=disable_apertures).rows[0]
        emittances = _emittance(row, 1, gemitt_1, nemitt_1), _emittance(row, 2, gemitt_2, nemitt_2)
        axes = np.zeros((6, 5))
        axes[:4, :4] = row.W_matrix[0] * np.sqrt(np.repeat(emittances, 2))
        axes[:, 4] = not_negative("sigma_delta", sigma_delta) * np.append(_spread(row)[0], [0, 1])
        centre = np.array([*(row[name][0] for name in COORDINATES), 0.0, row.delta0])
    elif sigma_delta or any(value is not None for value in (gemitt_1, gemitt_2, nemitt_1, nemitt_2)):
        raise CouplingError("the equilibrium has its own emittances and energy spread: give none with it")
    else:
        beam = equilibrium_beam(line, delta0, not disable_apertures)
        if delta0 and np.isfinite(beam.table.qs):
            warn("the RF decides the momentum in tracking, so the beam will swing unless the line is detuned to delta0")
    tracker = Tracker(line, expects_radiation=True)
    first = 0 if at is None else tracker.index(at) % tracker.size
    if equilibrium:
        axes, centre = _root(beam.moments[first]), beam.centres[first]

    sample = generator.standard_normal((axes.shape[1], n))
    if n >= FEWEST_FOR_EXACT_MOMENTS:
        sample -= sample.mean(axis=1, keepdims=True)
        sample = np.linalg.solve(np.linalg.cholesky(sample @ sample.T / n), sample)
    coordinates = dict(zip(RECORDED[:6], axes @ sample + centre[:, None], strict=True))
    particles = xp.build_particles(particle_ref=line.particle_ref.copy(), mode="set", **coordinates)
    if first:
        particles.at_element[:], particles.s[:] = first, tracker.position(first)
        particles.start_tracking_at_element = first
    return particles


def _root(moments: Array) -> Array:
    """A with A Aᵀ = `moments`, whose sizes may differ by many orders or be 0."""
    sizes = np.sqrt(np.maximum(np.diag(moments), 0.0))
    scales = np.where(sizes > 0, sizes, 1.0)
    variances, axes = np.linalg.eigh(moments / np.outer(scales, scales))
    return sizes[:, None] * axes * np.sqrt(np.maximum(variances, 0.0))

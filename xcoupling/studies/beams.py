"""What a beam with two mode emittances looks like along the line, and particles that match it."""

from __future__ import annotations

from functools import partial

import numpy as np
import xpart as xp
import xtrack as xt

from ..errors import CouplingError
from ..linear.arguments import single
from ..linear.symplectic import Array
from ..optics.columns import DISPERSION, RATIOS, ZETA_DISPERSION
from ..optics.table import TwissTable, extended, require_columns
from ..optics.twiss import twiss
from ..tracking.momentum import velocity_ratio
from ..tracking.probes import COORDINATES
from ..tracking.tracker import Tracker

# Fewer particles than this are left as drawn, since making their moments exact would distort the Gaussian.
FEWEST_FOR_EXACT_MOMENTS = 20


def _emittance(table: TwissTable, mode: int, geometric: float | None, normalised: float | None) -> float:
    if geometric is not None and normalised is not None:
        raise CouplingError(f"give gemitt_{mode} or nemitt_{mode}, not both")
    if normalised is not None:
        return _not_negative(f"nemitt_{mode}", normalised) / (table.beta0 * table.gamma0)
    geometric = getattr(table, f"gemitt_{mode}", None) if geometric is None else geometric
    if geometric is None:
        raise CouplingError(f"mode {mode} needs an emittance: give gemitt_{mode} or nemitt_{mode}, in m")
    return _not_negative(f"gemitt_{mode}", geometric)


def _not_negative(name: str, value: float) -> float:
    number = single(name, value)
    if number < 0:
        raise CouplingError(f"{name} cannot be negative, but is {number:g}")
    return number


def _axes(table: TwissTable, emittances: tuple[float, float], sigma_delta: float) -> Array:
    """(rows, 4, 5): the coordinates that one standard deviation of each of five independent variables gives."""
    spread, modes = np.stack([table[name] for name in DISPERSION]), np.array(emittances)
    if set(RATIOS) & set(table.cols.names):
        require_columns(table, (*ZETA_DISPERSION, "delta", "local_beta0", "zeta_response", "delta_response", *RATIOS))
        spread = spread * velocity_ratio(table.delta, table.local_beta0) * table.delta_response
        spread += np.stack([table[name] for name in ZETA_DISPERSION]) * table.zeta_response
        modes = modes * np.stack([table[name] for name in RATIOS], axis=-1)[:, None]
    else:
        spread = spread * velocity_ratio(table.delta0, table.beta0)  # the dispersion is per pzeta
    betatron = table.W_matrix * np.sqrt(np.repeat(modes, 2, axis=-1))
    return np.concatenate([betatron, sigma_delta * spread.T[..., None]], axis=-1)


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
    return extended(table, partial(_beam_columns, emittances, _not_negative("sigma_delta", sigma_delta)))


def _beam_columns(
    emittances: tuple[float, float], sigma_delta: float, table: TwissTable
) -> tuple[dict[str, Array], dict[str, float]]:
    axes = _axes(table, emittances, sigma_delta)
    sigma = np.moveaxis(axes @ axes.mT, 0, -1)
    if RATIOS[0] in table.cols.names:
        _from_ripken(sigma, table, emittances, axes[..., 4].T)
    columns = {f"sigma_{name}": np.sqrt(sigma[i, i]) for i, name in enumerate(COORDINATES)}
    columns |= {"sigma_xy": sigma[0, 2].copy(), "tilt": 0.5 * np.arctan2(2 * sigma[0, 2], sigma[0, 0] - sigma[2, 2])}
    for i, plane in ((0, "x"), (2, "y")):
        columns[f"gemitt_{plane}"] = np.sqrt(np.maximum(sigma[i, i] * sigma[i + 1, i + 1] - sigma[i, i + 1] ** 2, 0))
    return columns, {"gemitt_1": emittances[0], "gemitt_2": emittances[1], "sigma_delta": sigma_delta}


def _from_ripken(sigma: Array, table: TwissTable, emittances: tuple[float, float], spread: Array) -> None:
    """Take each plane's own moments from the Mais-Ripken functions, which hold also where RF keeps W from being 4D."""
    require_columns(
        table, [f"{name}{plane}{mode}" for name in ("bet", "alf", "gam") for plane in "xy" for mode in "12"]
    )
    one, two = (emittance * table[ratio] for emittance, ratio in zip(emittances, RATIOS, strict=True))
    for k, plane in ((0, "x"), (2, "y")):
        for i, j, name, sign in ((k, k, "bet", 1), (k, k + 1, "alf", -1), (k + 1, k + 1, "gam", 1)):
            betatron = one * table[f"{name}{plane}1"] + two * table[f"{name}{plane}2"]
            sigma[i, j] = sigma[j, i] = sign * betatron + spread[i] * spread[j]


def matched_beam(
    line: xt.Line,
    n: int,
    *,
    gemitt_1: float | None = None,
    gemitt_2: float | None = None,
    nemitt_1: float | None = None,
    nemitt_2: float | None = None,
    sigma_delta: float = 0.0,
    delta0: float = 0.0,
    at: str | None = None,
    seed: int | np.random.Generator | None = None,
    disable_apertures: bool = False,
) -> xt.Particles:
    """`n` Gaussian particles about the closed orbit at the entry of `at`, whose moments stay put under tracking.

    Emittances are as in `beam_sizes`. From 20 particles on, the sample's own mean and second moments are made exact.
    All particles start at zeta = 0: matching them to an RF bucket is left to xpart.
    """
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1:
        raise CouplingError(f"n must be a positive whole number of particles, not {n!r}")
    row = twiss(line, delta0, start=at, disable_apertures=disable_apertures).rows[0]
    emittances = _emittance(row, 1, gemitt_1, nemitt_1), _emittance(row, 2, gemitt_2, nemitt_2)
    sigma_delta = _not_negative("sigma_delta", sigma_delta)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise CouplingError(f"seed must be a whole number from 0 or a numpy Generator, not {seed!r}") from None
    sample = generator.standard_normal((5, n))
    if n >= FEWEST_FOR_EXACT_MOMENTS:
        sample -= sample.mean(axis=1, keepdims=True)
        sample = np.linalg.solve(np.linalg.cholesky(sample @ sample.T / n), sample)
    z = _axes(row, emittances, sigma_delta)[0] @ sample + [row[name] for name in COORDINATES]
    coordinates = dict(zip(COORDINATES, z, strict=True), delta=row.delta0 + sigma_delta * sample[4])
    particles = xp.build_particles(particle_ref=line.particle_ref.copy(), mode="set", zeta=0.0, **coordinates)
    tracker = Tracker(line)
    if first := 0 if at is None else tracker.index(at) % tracker.size:
        particles.at_element[:], particles.s[:] = first, tracker.position(first)
        particles.start_tracking_at_element = first
    return particles

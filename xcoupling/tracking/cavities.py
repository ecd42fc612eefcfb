"""The cavities of a ring, at the phase at which they make up for its loss of energy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xtrack as xt
from scipy.constants import c
from scipy.optimize import brentq

from ..errors import CouplingError
from ..linear.symplectic import Array
from .memory import Indices
from .probes import ZETA
from .tracker import Tracker
from .transfer import Transfer

# Points per period of the shortest wave, between which the synchronous phase is looked for.
SAMPLES = 64
MOST_SAMPLES = 100_000
# In a line's metadata: pyAT's β, which is 1 for its default particle. There the RF frequency sets the time of a turn,
# which in xtrack only a cavity on absolute time does.
PYAT_BETA = "pyat_beta"


@dataclass(frozen=True)
class Cavities:
    """Each gives `amplitudes · sin(phases - wavenumbers · zeta)` of δ to a particle that starts the turn at zeta."""

    rows: Indices
    amplitudes: Array
    wavenumbers: Array
    phases: Array
    absolute: Array  # whether each runs on absolute time

    def gains(self, zeta: Array | float) -> Array:
        return self.amplitudes * np.sin(self.phases - np.multiply.outer(zeta, self.wavenumbers))

    def slopes(self, zeta: float) -> Array:
        """dδ/dzeta in each."""
        return -self.amplitudes * self.wavenumbers * np.cos(self.phases - zeta * self.wavenumbers)

    def distortion(self, zeta: float, reach: float) -> float:
        """How far from linear their sum is within `reach` of `zeta`, relative to its linear part."""
        steps = np.array([-reach, reach])
        slopes = (self.gains(zeta + steps).sum(axis=1) - self.gains(zeta).sum()) / steps
        return float(np.abs(slopes / self.slopes(zeta).sum() - 1).max())

    def slip(self, length: float, speed: float | None) -> float:
        """The zeta that an orbit must gain in a turn to keep time with the RF, given PYAT_BETA / β₀ if there is one."""
        wavenumbers = np.abs(self.wavenumbers[(self.absolute != 0) | (speed is not None)])
        if not wavenumbers.size:
            return 0.0
        wavelength = 2 * np.pi / wavenumbers.min() * (speed or 1.0)
        return float(length - np.round(length / wavelength) * wavelength)

    def synchronous(self, loss: float, slip: float) -> float | None:
        """The zeta nearest to 0 at which they give back `loss` and focus, for a turn's dzeta/dδ of `slip`."""
        reach = 1.001 * np.pi / np.abs(self.wavenumbers).min()
        count = min(int(SAMPLES * reach * np.abs(self.wavenumbers).max() / np.pi), MOST_SAMPLES)
        zetas = np.linspace(-reach, reach, count)
        excess = -np.sign(slip) * (self.gains(zetas).sum(axis=1) - loss)  # rises through 0 where it focuses
        (crossings,) = np.nonzero((excess[:-1] <= 0) & (excess[1:] > 0))
        if not crossings.size:
            return None
        k = crossings[np.abs(zetas[crossings]).argmin()]
        return float(brentq(lambda zeta: self.gains(zeta).sum() - loss, zetas[k], zetas[k + 1], xtol=1e-14))


def other_rf(tracker: Tracker) -> list[int]:
    """The rows of crab cavities and RF multipoles that are on."""
    kinds = tracker.element_types[:-1].astype(str)
    rows = np.flatnonzero(np.strings.endswith(kinds, "CrabCavity") | (kinds == "RFMultipole")).tolist()
    settings = ("crab_voltage", "voltage", "knl", "ksl")
    return [row for row in rows if any(np.any(getattr(tracker.magnet(row), name, 0)) for name in settings)]


def cavities_of(ring: Transfer) -> Cavities | None:
    """Those with a voltage and a frequency, sliced or not, or None if there are none."""
    tracker, species, found = ring.stretch.tracker, ring.stretch.species, []
    for row in np.flatnonzero(np.isin(ring.stretch.rows, tracker.rows_of_class(_CLASSES))).tolist():
        element, cavity = (get(ring.stretch.rows[row]) for get in (tracker.element, tracker.magnet))
        wavenumber = 2 * np.pi * cavity.frequency / (species.beta0 * c)
        wavenumber += 2 * np.pi * cavity.harmonic / tracker.line_length
        if cavity.voltage and wavenumber:
            amplitude = abs(species.q0) * cavity.voltage * getattr(element, "weight", 1.0) / species.p0c / species.beta0
            phase = np.radians(cavity.lag) + cavity.phase
            phase += (np.radians(cavity.lag_taper) + cavity.phase_taper) * tracker.radiation_is_on
            phase += wavenumber * (ring.s[row] * bool(cavity.absolute_time) - ring.states[ZETA, row])
            if not np.isfinite(amplitude * wavenumber * phase):
                raise CouplingError(f"{tracker.describe(ring.stretch.rows[row])} has a setting that is not finite")
            found.append((row, amplitude, wavenumber, phase, cavity.absolute_time))
    if not found:
        return None
    rows, *others = np.transpose(found)
    return Cavities(rows.astype(np.intp), *others)


_CLASSES = (xt.Cavity, xt.ThickSliceCavity, xt.ThinSliceCavity)

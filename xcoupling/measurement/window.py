"""Which turns of a recording count: from the kick until the beam has decohered, or a drive's flat top."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import binary_closing, binary_dilation, binary_opening, find_objects, label, uniform_filter1d

from ..linear.symplectic import Array

# Of the largest power: from where a kick counts, to where it has not decohered, and what is surely a drive's ramp.
ONSET, FADED, ON_RAMP = 0.25, 0.02, 0.7
# No kick takes so many turns to act.
SLOW_RISE = 8
# A ramp is cut off if it lowers the amplitude by this part within the turns, and then with this part of its length.
NOTABLE_RAMP, RAMP_MARGIN = 0.03, 0.04
# A turn shows no beam if what is no betatron motion in it is so many times the noise, this part of the turn itself,
# and this part of the oscillation.
GARBLED = (4.0, 0.7, 0.1)
# So many such turns in a row, or this part of all, are too many to fill.
MOST_FILLED = (3, 0.01)


class Window(NamedTuple):
    turns: slice
    decays: bool
    rise: int  # the turns in which the oscillation builds up from nothing, if that is slow


def noise_power(values: Array) -> Array:
    """Each row's variance, from the median of its spectrum, which no line can raise."""
    window = np.hanning(values.shape[1] + 2)[1:-1]
    scale = np.abs(values).max() or 1.0
    powers = np.abs(fft.rfft((values * (window / scale)).astype(np.float32))[:, 2:]) ** 2
    return np.median(powers[:, :: powers.shape[1] // 512 + 1], axis=1) * scale**2 / (np.log(2) * window @ window)


def with_beam(positions: Array) -> tuple[slice, NDArray[np.bool_]]:
    """The best stretch of turns in which the BPMs follow a beam, and the few in it that are glitches or gaps."""
    sample = positions[:: len(positions) // 128 + 1]
    lost, moving = np.isnan(sample).mean(axis=0) > 0.75, np.nan_to_num(np.diff(sample))
    sizes = np.quantile(np.abs(moving), 0.75, axis=1, keepdims=True)
    moving /= np.maximum(sizes, np.median(sizes)) + np.finfo(float).tiny
    moving = np.clip(moving, -(most := 3 * np.quantile(np.abs(moving), 0.75, axis=0)), most)  # one channel's spikes
    whole = np.linalg.norm(moving, axis=0)
    unit = moving / np.where(whole > 0, whole, 1.0)
    powers, patterns = np.linalg.eigh(unit @ unit.T)
    motion = np.linalg.norm(patterns[:, -4:][:, powers[-4:] > 0.02 * len(whole)].T @ moving, axis=0)
    rest = np.sqrt(np.maximum(whole**2 - motion**2, 0.0))
    noise, wrong = np.quantile(uniform_filter1d(rest, 8), 0.1), rest > GARBLED[1] * whole
    wrong &= rest > max(GARBLED[0] * noise, GARBLED[2] * motion[~wrong].max(initial=0.0))
    lost |= np.append(True, wrong) & np.append(wrong, True)
    longest = np.ones(max(MOST_FILLED[0], int(MOST_FILLED[1] * len(lost))) + 1, bool)
    away = binary_dilation(binary_opening(binary_closing(lost, longest[:3]) | lost, longest))
    stretches = [found for (found,) in find_objects(label(~away)[0])]
    turns = max(stretches, key=lambda one: (motion[one.start : one.stop - 1] ** 2).sum(), default=slice(0, 0))
    return turns, lost[turns]


def window_of(scaled: Array, driven: bool) -> Window:
    """Of channels (channels, turns) that are of like size."""
    count, moving = scaled.shape[1], np.diff(scaled)  # which leaves out slow motion
    power = (
        np.einsum("ij,ij->j", moving, moving) / len(moving) - 2 * noise_power(scaled[:: len(scaled) // 64 + 1]).mean()
    )
    power = np.append(power[0], power)
    smooth, quick = (uniform_filter1d(power, width, mode="reflect") for width in (max(8, count // 50), 4))
    if not (top := np.quantile(smooth, 0.98) if driven else smooth.max()) > 0:
        return Window(slice(0, count), False, 0)
    if driven:
        amplitudes = np.sqrt(np.maximum(quick, 0.0) / top)
        first, last = np.flatnonzero(smooth > ONSET * top)[[0, -1]].tolist()
        middle = int(np.median(np.flatnonzero(smooth > ON_RAMP * top)))
        return Window(
            slice(first + _ramp(amplitudes[first:middle]), last + 1 - _ramp(amplitudes[last:middle:-1])), False, 0
        )
    scatter = 1.5 * np.median(np.abs(power - smooth)) * max(8, count // 50) ** -0.5
    last = int(np.flatnonzero(smooth >= min(max(FADED * top, 5 * scatter), top / 2))[-1]) + 1
    first, risen = (int(np.argmax(quick > level * top)) for level in (ONSET, ON_RAMP))
    low = np.flatnonzero(quick[:first] < 3 * FADED * top)
    rise = risen - int(low[-1]) if low.size else 0
    thirds = [part.mean() if part.size else top for part in np.array_split(smooth[first:last], 3)]
    decays = bool(thirds[0] > 1.15 * thirds[1] > 1.15**2 * thirds[2])
    return Window(slice((first + 3) * (first > 1), last), decays, rise * (rise > SLOW_RISE))


def _ramp(amplitudes: Array) -> int:
    """How many of these turns are on a linear ramp up to the level of the rest."""
    if (count := len(amplitudes)) < 16:
        return 0
    corners = np.unique(np.linspace(2, count, 100).astype(int))
    ramps = np.maximum(corners[:, None] - np.arange(count), 0) / corners[:, None]
    ramps -= ramps.mean(axis=1, keepdims=True)
    depths = ramps @ amplitudes / (ramps**2).sum(axis=1)
    best = int((depths * np.abs(depths) * (ramps**2).sum(axis=1)).argmin())
    return min(count, int(corners[best] * (1 + RAMP_MARGIN)) + 2) if -depths[best] > NOTABLE_RAMP else 0

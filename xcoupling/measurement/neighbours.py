"""What lies beside the betatron lines in the modes' motion: harmonics, sidebands, tails and faint natural lines."""

from __future__ import annotations

from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import orth
from scipy.signal import find_peaks

from ..linear.symplectic import Array
from ..optics.modes import Complex

# How far from a line its sidebands may lie.
SIDEBANDS = 0.08
# Noise has a peak this far above its mean power in one bin of 160,000, and a natural line must be in one of a few
# dozen. The second is the same for its image, whose bin is known, and the last is how many are looked for.
FAINT, FAINT_IMAGE, MOST_FAINT = 12.0, 10.0, 4
# A harmonic is seen from so many sigmas. It cannot be told from the lines if less than this part of it is unlike them.
SEEN, UNLIKE = 4.0, 0.1
# By this part a resonant harmonic strays from its mode's line, as it has another tune, and no dipole's kink.
ASTRAY = 0.06


class Faint(NamedTuple):
    """A line beside a driven one, which may be the natural tune."""

    tune: float
    error: float  # with the detuning
    significance: float
    detuning: float


def peak_near(values: Complex, tune: float, reach: float) -> float:
    """The frequency of the highest peak within `reach` cycles of `tune`."""
    turns, width = np.arange(len(values)), reach / len(values)
    for _ in range(3):
        grid = tune + width * np.linspace(-1, 1, 9)
        heights = np.abs(np.exp(-2j * np.pi * np.outer(grid, turns)) @ values)
        k = int(np.clip(heights.argmax(), 1, 7))
        bend = heights[k - 1] - 2 * heights[k] + heights[k + 1]
        tune = grid[k] + width / 8 * np.clip((heights[k - 1] - heights[k + 1]) / min(bend, -1e-300), -2, 2)
        width /= 8
    return float(tune)


def without_harmonics(
    motion: Complex, smooth: Complex, tunes: Array
) -> tuple[Complex, list[list[tuple[float, float]]]]:
    """The motion without the sextupoles' lines, which have nothing opposite them as a sideband has; and those."""
    lines = np.vstack([smooth, smooth.conj()])
    products = np.array([one * other for one, other in combinations_with_replacement(lines, 2)])
    parts = np.linalg.lstsq(np.vstack([products, lines]).T, motion.T, rcond=1e-3)[0]
    plain = motion - parts[: len(products)].T @ products
    powers = np.abs(parts[: len(products)].T) ** 2 * products.var(axis=1) / plain.var(axis=1)[:, None]
    places = np.array([sum(pair) for pair in combinations_with_replacement([*tunes, *-tunes], 2)])
    # What does not travel, such as synchrotron motion or hum, is as strong at the opposite tune.
    powers = np.maximum(powers - powers[:, np.abs(places[:, None] + places).argmin(axis=1)], 0.0)
    return plain, [list(zip(places, own, strict=True)) for own in powers]


def leak_at(motion: Complex, smooth: Complex, other: Complex, taper: Array, noise: float) -> float:
    """One sigma of what a mode's tails and sidebands add at the `other` line, from what they have opposite to that.

    Sidebands balance about the tune. If `smooth` is a sideband, `other` must be moved by twice the way to its tune.
    """
    mirrored = other * (smooth.conj() / np.abs(smooth)) ** 2 * taper
    shifts = np.exp(2j * np.pi * np.outer([0, 1.5, -1.5], np.arange(len(taper)) / len(taper)))
    scale = (motion @ (smooth.conj() * taper)) / (np.abs(smooth) ** 2 @ taper)
    found = np.abs(shifts * mirrored @ (motion / scale - smooth)) / (np.abs(other) ** 2 @ taper)
    return float(np.sqrt(max(max(found[0] ** 2, np.mean(found**2)) / 2 - 3 * noise**2, 0.0)))


def _second_order(smooth: Complex, taper: Array) -> Complex:
    """The waves at twice each tune, at their sum and at their difference, each of norm 1 under the taper."""
    waves = [one * other for one, other in combinations_with_replacement(smooth, 2)]
    stacked = np.vstack([waves, smooth[:-1] * smooth[1:].conj()])
    return stacked / np.sqrt(np.abs(stacked) ** 2 @ taper)[:, None]


def far_power(positions: Array, patterns: Complex, smooth: Complex, taper: Array) -> float:
    """Of the sextupoles' lines over a betatron line's, as far as they follow no mode round the ring and are no noise.

    The noise is what waves a few cycles beside them find. The tunes' difference is left out, as synchrotron motion may
    lie on it.
    """
    sizes = np.linalg.norm(patterns, axis=1, keepdims=True)
    sizes = np.maximum(sizes, np.median(sizes))
    beside = np.exp(2j * np.pi * np.outer([0, -4, -2, 2, 4], np.arange(len(taper)) / len(taper)))
    waves = (beside[:, None] * _second_order(smooth, taper)[:3] * taper).reshape(-1, len(taper))
    parts, shapes = np.vstack([waves.real, waves.imag]).T, np.hstack([patterns.real, -patterns.imag])
    found = (positions @ parts - shapes @ (np.vstack([smooth.real, smooth.imag]) @ parts)) / sizes
    near = (modes := orth(shapes / sizes)) @ (modes.T @ found)
    powers, resonant = (
        (part**2).reshape(len(found), 2, len(beside), -1).sum(axis=(1, 3)) for part in (found - near, near)
    )
    powers = np.minimum(powers, np.quantile(powers, 0.9, axis=0))  # a BPM that saturates has such lines of its own
    excess = powers[:, 0] - powers[:, 1:].mean(axis=1) - ASTRAY**2 * resonant[:, 0]
    sure = max(excess.sum() - 3 * excess.std() * len(excess) ** 0.5, 0.0)
    return float(4 * sure / taper.sum() / (np.abs(patterns / sizes) ** 2).sum(axis=0).max())


def intruders(motion: Complex, smooth: Complex, taper: Array, blur: Array) -> tuple[Complex, Array]:
    """The sextupoles' lines that are worth fitting along with the betatron lines, into which they would else leak.

    Second, for each line: one sigma of what the remaining ones add to it, as a part of the other mode. One that is too
    near to be seen is taken to be as large as the largest that is.
    """
    lines, root = np.vstack([smooth, smooth.conj(), np.ones(len(taper))]), np.sqrt(taper)
    waves = _second_order(smooth, taper)
    parts = np.linalg.lstsq((lines * root).T, (waves * root).T, rcond=None)[0]
    unlike = (waves - parts.T @ lines) * root
    new = np.maximum(np.linalg.norm(unlike, axis=1) ** 2, 1e-9)
    found = np.abs([unlike, unlike.conj()] @ (motion * root).T).max(axis=0) / new[:, None]
    noise = 2**0.5 * blur / np.sqrt(new[:, None])
    sizes = (found * (found > SEEN * noise) * (new[:, None] > UNLIKE)).max(axis=0)
    fitted = (new > UNLIKE) & (sizes > noise).any(axis=1)
    overlaps = np.linalg.norm(parts[:-1, ~fitted].reshape(2, len(smooth), -1), axis=(0, 2))
    return waves[fitted], overlaps * sizes[::-1] / 2**0.5


def carrier_of(motion: Complex, peak: float) -> tuple[tuple[float, float] | None, float | None]:
    """The tune and its error, if the highest line is a synchrotron sideband: sidebands balance about the tune.

    Second, a strong line that has none to balance it, as the natural one beside a driven one.
    """
    count, reach = len(motion), min(SIDEBANDS, 0.6 * peak, 0.9 - 1.8 * peak)
    windowed = motion * np.hanning(count) * np.exp(-2j * np.pi * peak * np.arange(count))
    powers, offsets = np.abs(fft.fftshift(fft.fft(windowed, 4 * count))) ** 2, fft.fftshift(fft.fftfreq(4 * count))
    powers = np.maximum(powers - 10 * np.median(powers), 0.0) * (np.abs(offsets) < reach)
    lines = offsets[peaks := find_peaks(powers, prominence=0.01 * powers.max())[0]]
    if len(lines) < 2 or (len(lines) == 2 and powers[peaks].min() < 0.08 * powers.max()):
        return None, None
    if len(lines) == 2:
        return None, peak + lines[np.abs(lines).argmax()]
    centre = float(powers @ offsets / powers.sum())
    nearest, second = lines[np.argsort(np.abs(lines - centre))[:2]]
    if abs(nearest - centre) > 0.3 * abs(second - nearest):  # the middle line has vanished
        return (peak + centre, abs(second - nearest) / 30), None
    return ((peak + peak_near(windowed, nearest, 0.5), 0.05 / count) if abs(nearest) * count > 1 else None), None


def faint_lines(motion: Complex, smooth: Complex, tunes: Array, k: int) -> list[Faint]:
    """Lines beside a driven one that may be natural tunes: they are no sidebands, and no harmonics of the drives.

    Each is fitted together with the drives, their harmonics and the stronger ones, so none is a lobe of another.
    Detuning with amplitude parts a natural line from the tune that the drive sees, and mirrors it in the drive. The
    size of that image tells by how much.
    """
    count, size, found = len(motion), 8 * len(motion), list[tuple[float, int, float, float]]()
    orders = np.array([pair for pair in product(range(-4, 5), repeat=len(tunes)) if 0 < np.abs(pair).sum() <= 4])
    turns, offsets = np.arange(count), fft.fftfreq(size)
    known = [offset for offset in (orders @ tunes - tunes[k] + 0.5) % 1 - 0.5 if abs(offset) < SIDEBANDS + 5 / count]
    lowered = np.vstack([motion, smooth, smooth.conj()]) * np.exp(-2j * np.pi * tunes[k] * turns)
    bends = np.vander(np.linspace(-1, 1, count), 3).T  # which a natural line leaves in its drive's envelope
    lowered = np.vstack([lowered, bends])
    for left in range(MOST_FAINT, -1, -1):
        basis = orth(np.vstack([lowered[1:], np.exp(2j * np.pi * np.outer(known, turns))]).T, 1e-3)
        rest = lowered[0] - basis @ (lowered[0] @ basis.conj())
        new = (
            1 - (np.abs(fft.fft(basis.T, size)) ** 2).sum(axis=0) / count
        )  # the part of a line that is not in the basis
        near = np.abs(offsets) < SIDEBANDS
        powers = np.abs(fft.fft(rest, size)) ** 2 / np.maximum(new, 0.2)
        floor, peak = np.median(powers[near]) / np.log(2), int((powers * near).argmax())
        if not left or powers[peak] < FAINT * floor:
            break
        low, top, high = powers[[peak - 1, peak, (peak + 1) % size]]
        known.append(offsets[peak] + (low - high) / min(low - 2 * top + high, -1e-9 * top) / 2 / size)
        known += [-known[-1]] * bool(paired := powers[-peak] > top / 3)
        opposite = np.abs(rest @ np.exp(2j * np.pi * (known[-1] + 2 * tunes[k]) * turns)) ** 2  # hum does not travel
        if new[peak] > 0.2 and not paired and opposite < top / 4:
            found.append((known[-1], peak, top, np.sqrt(floor / top) / new[peak] / count / 2))
    lines = []
    for offset, peak, top, blur in found:
        image = max([powers[-peak], *(power for at, _, power, _ in found if abs(at + offset) < 0.3 / count)])
        detuning = 2 * abs(offset) * np.sqrt(image / top) * (top > image > FAINT_IMAGE * floor)
        lines.append(Faint(tunes[k] + offset, np.hypot(blur, detuning), 1 / (blur * count), detuning))
    return lines

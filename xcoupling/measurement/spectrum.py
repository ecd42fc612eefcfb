"""The betatron lines in one recording, and their complex amplitudes in each channel.

A travelling wave has two quadratures round the ring, where synchrotron motion, mains hum and a broken channel have one.
That tells the lines. All channels together then give each mode's motion turn by turn, with its decoherence, and each
channel is fitted to that.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import fft
from scipy.linalg import orth
from scipy.signal import find_peaks
from scipy.signal.windows import tukey

from ..errors import CouplingError
from ..linear.symplectic import Array
from ..optics.modes import Complex
from .window import noise_power, window_of

FEWEST_TURNS = 24
# Lines must part by so many cycles within the turns, also from their mirror images.
FEWEST_BEATS = 1.5
# The highest degree of an envelope. It stays below the number of beats, so that it cannot pass for the other line.
MOST_DEGREE = 12
# A turn is a spike beyond so many sigmas and this part of the oscillation. The last is the most that are mended.
SPIKE, SPIKE_PART, MOST_SPIKES = 6.0, 0.3, 0.05
# No channel is trusted to be quieter than this part of the oscillation, even in a simulation.
LEAST_NOISE = 1e-3
# Patterns that are more alike than this are of one mode.
SAME_MODE = 0.9
# How far from a line its sidebands may lie.
SIDEBANDS = 0.08
# Noise has a peak this far above its mean power in one bin of three million. The second is how many are looked for.
FAINT, MOST_FAINT = 15.0, 4


class NoBeamError(CouplingError):
    """A recording that has nothing to measure, as of an empty bunch."""


class Faint(NamedTuple):
    """A line beside a driven one, which may be the natural tune."""

    tune: float
    error: float  # with the detuning
    significance: float
    detuning: float


@dataclass
class Line:
    """Each channel moves as Re(amplitude · exp(2πi tune n)), times an envelope whose rms is 1."""

    tune: float
    tune_error: float
    amplitudes: Complex
    errors: Array  # of the real and of the imaginary part; infinite for a channel that is not there
    leak: float  # one sigma of what the other line may have added, as a part of this one
    others: list[Faint] = field(default_factory=list)
    to_carrier: float = 0.0  # if this is a synchrotron sideband, the way from it to the true tune
    harmonics: list[tuple[float, float]] = field(default_factory=list)  # the sextupoles' lines: tune, relative power


class Spectrum(NamedTuple):
    lines: list[Line]
    noise: Array  # of one turn
    spikes: Array  # the part of each channel's turns
    decays: bool
    first_turns: Array  # (channels,): the oscillation's rms just after the kick
    driven_sign: str  # what in the course of the turns says that they are driven


def apart(one: Array | float, other: Array | float) -> Array:
    """The difference of tunes, without whole turns."""
    return (np.subtract(one, other) + 0.5) % 1 - 0.5


def spectrum(positions: Array, planes: Array, driven: bool) -> Spectrum:
    """Of `positions` (channels, turns) about their means, with NaN in gaps. The lines' tunes may be mirrored."""
    positions = np.where(gaps := np.isnan(positions), 0.0, positions)
    sizes = positions.std(axis=1)
    typical = np.array([np.median(sizes[planes == plane]) if plane in planes else 0.0 for plane in (0, 1)])[planes]
    weights = 1 / np.maximum(sizes, typical)
    part, decays, rise = window_of(positions * weights[:, None], driven)
    positions, gaps = positions[:, part] - positions[:, part].mean(axis=1, keepdims=True), gaps[:, part]
    if (count := positions.shape[1]) < FEWEST_TURNS:
        lasts = "the drive's flat top lasts" if driven else "the beam oscillates for"
        raise NoBeamError(f"too few turns: {lasts} {count}, and at least {FEWEST_TURNS} are needed")
    tunes, patterns = _peaks(positions * weights[:, None], 0.2 if decays else 1.0)
    patterns /= weights[:, None]
    closest = np.abs(apart(np.concatenate([tunes[0] - tunes[1:], tunes[0] + tunes, 2 * tunes[1:]]), 0.0)).min()
    if (beats := closest * count) < FEWEST_BEATS:
        raise CouplingError(
            f"too few turns: lines at {' and '.join(f'{tune:.4f}' for tune in tunes)} take about "
            f"{int(FEWEST_BEATS * count / max(beats, 0.1)) + 1} or more to tell apart, from each other and from their "
            f"mirror images, and the beam oscillates for {count}"
        )
    taper = tukey(count + 2, min(1.0, 6 / beats))[1:-1]
    degree = int(np.clip(beats - 2, 0, min(2 if driven else MOST_DEGREE, count // 16)))
    spikes, present = np.zeros(len(positions)), np.maximum(1 - gaps.mean(axis=1), 1 / count)
    for stage in range(3):
        motion = _motion(positions, patterns, weights)
        if stage == 1:
            spikes = _mend_spikes(positions, patterns, motion)
            motion = _motion(positions, patterns, weights)
        tunes, smooth = _smooth(motion, tunes, taper, degree)
        basis = np.vstack([smooth.real, -smooth.imag, np.ones(count), np.linspace(-1, 1, count)])
        filters = np.linalg.solve(basis * taper @ basis.T, basis * taper)
        _fill(positions, gaps, basis, taper)
        fitted = positions @ filters.T
        patterns = fitted[:, : len(tunes)] + 1j * fitted[:, len(tunes) : -2]
        if stage < 2:
            floor = LEAST_NOISE * np.median(np.linalg.norm(patterns, axis=1))
            weights = 1 / np.hypot(np.sqrt(noise_power(positions - fitted @ basis) / present), floor)

    motion, lines = _motion(positions, patterns, weights), []
    sign = f"the oscillation builds up over {rise} turns" * bool(rise)
    gains = np.sqrt((filters[:-2] ** 2).sum(axis=1).reshape(2, -1).mean(axis=0))
    blur = np.sqrt(2 / (np.abs(patterns * weights[:, None]) ** 2).sum(axis=0))  # of the motion's two parts
    norms, (plain, harmonics) = np.linalg.norm(patterns, axis=0), _harmonics(motion, smooth, tunes)
    carriers = [(None, None) if driven else _carrier(*line) for line in zip(motion, tunes, strict=True)]
    for k, other in enumerate([1, 0] if len(tunes) == 2 else [0]):
        (carrier, partner), centre = carriers[k], carriers[other][0]
        aside = smooth[k] * np.exp(-4j * np.pi * (centre[0] - tunes[other] if centre else 0.0) * np.arange(count))
        leak = (k != other) * _leak(plain[other], smooth[other], aside, taper, blur[other] * gains[k])
        if partner is not None and not decays:
            sign = sign or f"the line at {tunes[k]:.4f} has another on one side only, at {partner:.4f}"
        tune, error = carrier or _tune(smooth[k], tunes[k], taper, blur[k] * gains[k])
        others = _faint_lines(motion[k], smooth, tunes, k) if driven else []
        values = patterns[:, k], gains[k] / weights / np.sqrt(present), leak * norms[other] / norms[k]
        lines.append(Line(tunes[k], error, *values, others, tune - tunes[k], harmonics[k]))
    onset = (patterns @ smooth[:, :4]).real
    return Spectrum(lines, 1 / weights, spikes, decays, np.sqrt((onset**2).mean(axis=1)), sign)


def _peaks(scaled: Array, rounding: float) -> tuple[Array, Complex]:
    """The tunes and the patterns (channels, lines) of the strongest travelling wave, and of that beside it."""
    count = scaled.shape[1]
    size = fft.next_fast_len(2 * count if count > 512 else 8 * count, real=True)
    spectra = fft.rfft((scaled * tukey(count + 2, rounding)[1:-1]).astype(np.float32), size)
    rest, found = spectra, list[int]()
    for _ in range(2):
        whole = np.einsum("ij,ij->j", rest.real, rest.real) + np.einsum("ij,ij->j", rest.imag, rest.imag)
        travelling = whole - np.abs(np.einsum("ij,ij->j", rest, rest))
        travelling[: size // count] = 0.0
        peak = int(travelling.argmax())
        pattern = spectra[:, peak] / np.linalg.norm(spectra[:, peak])
        alike = [np.abs([pattern, pattern.conj()] @ spectra[:, k]).max() / np.linalg.norm(spectra[:, k]) for k in found]
        if (
            travelling[peak] < np.median(travelling) * (2 + 12 / np.sqrt(len(scaled)))
            or max(alike, default=0) > SAME_MODE
        ):
            break
        found.append(peak)
        plane = np.linalg.qr(np.column_stack([pattern.real, pattern.imag]))[0]
        rest = rest - plane @ (plane.T @ rest)
    if not found:
        raise NoBeamError("the turns show no betatron oscillation above their noise")
    return np.array(found) / size, spectra[:, found].astype(complex)


def _motion(positions: Array, patterns: Complex, weights: Array) -> Complex:
    """(lines, turns): each mode's complex coordinate."""
    parts = np.linalg.pinv(np.hstack([patterns.real, -patterns.imag]) * weights[:, None]) * weights @ positions
    return parts[: patterns.shape[1]] + 1j * parts[patterns.shape[1] :]


def _fill(positions: Array, gaps: Array, basis: Array, taper: Array) -> None:
    """Put into each channel's gaps what its other turns say."""
    (rows,), size = np.nonzero(gaps.any(axis=1)), len(basis)
    weights = ~gaps[rows] * taper
    normal = (weights @ (basis[:, None] * basis).reshape(size**2, -1).T).reshape(-1, size, size)
    parts = np.linalg.pinv(normal, hermitian=True) @ (positions[rows] * weights @ basis.T)[..., None]
    positions[gaps] = (parts[..., 0] @ basis)[gaps[rows]]


def _mend_spikes(positions: Array, patterns: Complex, motion: Complex) -> Array:
    """Put the motion in the place of spikes, and return their part in each channel."""
    rest = positions - np.hstack([patterns.real, -patterns.imag]) @ np.vstack([motion.real, motion.imag])
    sample = rest[:, :: rest.shape[1] // 256 + 1]
    rest -= (centre := np.median(sample, axis=1, keepdims=True))
    limits = SPIKE * 1.4826 * np.median(np.abs(sample), axis=1)
    swings = np.abs(patterns) @ np.abs(motion).max(axis=1)
    spikes = np.abs(rest) > np.maximum(limits, SPIKE_PART * np.maximum(swings, np.median(swings)))[:, None]
    positions[spikes] -= rest[spikes]
    positions -= centre
    return spikes.mean(axis=1)


def _peak_near(values: Complex, tune: float, reach: float) -> float:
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


def _smooth(motion: Complex, tunes: Array, taper: Array, degree: int) -> tuple[Array, Complex]:
    """The lines' tunes, and their motion with a smooth envelope."""
    turns = np.arange(motion.shape[1])
    tunes = np.array([_peak_near(one * taper, tune, 0.7) for one, tune in zip(motion, tunes, strict=True)])
    waves, shapes = (
        np.exp(2j * np.pi * np.outer(tunes, turns)),
        legendre.legvander(np.linspace(-1, 1, len(turns)), degree).T,
    )
    smooth, root = waves.copy(), taper**0.25
    for k in (*range(len(tunes)), 0):
        basis = np.vstack([shapes * waves[k], np.delete(smooth, k, axis=0), smooth.conj()])
        weights = np.linalg.lstsq((basis * root).T, motion[k] * root, rcond=None)[0]
        smooth[k] = weights[: degree + 1] @ basis[: degree + 1]
    return tunes, smooth / np.sqrt((np.abs(smooth) ** 2).mean(axis=1, keepdims=True))


def _harmonics(motion: Complex, smooth: Complex, tunes: Array) -> tuple[Complex, list[list[tuple[float, float]]]]:
    """The motion without the sextupoles' lines, which have nothing opposite them as a sideband has; and those."""
    lines = np.vstack([smooth, smooth.conj()])
    products = np.array([one * other for one, other in combinations_with_replacement(lines, 2)])
    parts = np.linalg.lstsq(np.vstack([products, lines]).T, motion.T, rcond=1e-3)[0]
    plain = motion - parts[: len(products)].T @ products
    powers = np.abs(parts[: len(products)].T) ** 2 * products.var(axis=1) / plain.var(axis=1)[:, None]
    places = [sum(pair) for pair in combinations_with_replacement([*tunes, *-tunes], 2)]
    return plain, [list(zip(places, own, strict=True)) for own in powers]


def _leak(motion: Complex, smooth: Complex, other: Complex, taper: Array, noise: float) -> float:
    """One sigma of what a mode's tails and sidebands add at the `other` line, from what they have opposite to that.

    Sidebands balance about the tune. If `smooth` is a sideband, `other` must be moved by twice the way to its tune.
    """
    mirrored = other * (smooth.conj() / np.abs(smooth)) ** 2 * taper
    shifts = np.exp(2j * np.pi * np.outer([0, 1.5, -1.5], np.arange(len(taper)) / len(taper)))
    scale = (motion @ (smooth.conj() * taper)) / (np.abs(smooth) ** 2 @ taper)
    found = np.abs(shifts * mirrored @ (motion / scale - smooth)) / (np.abs(other) ** 2 @ taper)
    return float(np.sqrt(max(max(found[0] ** 2, np.mean(found**2)) / 2 - 3 * noise**2, 0.0)))


def _tune(smooth: Complex, peak: float, taper: Array, noise: float) -> tuple[float, float]:
    """With its error: that from the noise, and how far it drifts."""
    advances = np.array_split(smooth[1:] * smooth[:-1].conj() * taper[1:] * np.exp(-2j * np.pi * peak), 2)
    drift = np.ptp([np.angle(half.sum()) for half in advances]) / (2 * np.pi)
    return peak, float(np.hypot(noise * 12**0.5 / (2 * np.pi * len(smooth)), drift / 4))


def _carrier(motion: Complex, peak: float) -> tuple[tuple[float, float] | None, float | None]:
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
    return ((peak + _peak_near(windowed, nearest, 0.5), 0.05 / count) if abs(nearest) * count > 1 else None), None


def _faint_lines(motion: Complex, smooth: Complex, tunes: Array, k: int) -> list[Faint]:
    """Lines beside a driven one that may be natural tunes: they are no sidebands, and no harmonics of the drives.

    Each is fitted together with the drives, their harmonics and the stronger ones, so none is a lobe of another.
    Detuning with amplitude parts a natural line from the tune that the drive sees, and mirrors it in the drive. The
    size of that image tells by how much.
    """
    count, size, found = len(motion), 8 * len(motion), []
    orders = np.array([pair for pair in product(range(-4, 5), repeat=len(tunes)) if 1 < np.abs(pair).sum() <= 4])
    turns, offsets = np.arange(count), fft.fftfreq(size)
    known = [offset for offset in (orders @ tunes - tunes[k] + 0.5) % 1 - 0.5 if abs(offset) < SIDEBANDS + 5 / count]
    lowered = np.vstack([motion, smooth, smooth.conj()]) * np.exp(-2j * np.pi * tunes[k] * turns)
    for _ in range(MOST_FAINT):
        basis = orth(np.vstack([lowered[1:], np.exp(2j * np.pi * np.outer(known, turns))]).T, 1e-3)
        rest = lowered[0] - basis @ (lowered[0] @ basis.conj())
        new = (
            1 - (np.abs(fft.fft(basis.T, size)) ** 2).sum(axis=0) / count
        )  # the part of a line that is not in the basis
        near = np.abs(offsets) < SIDEBANDS
        powers = np.abs(fft.fft(rest, size)) ** 2 / np.maximum(new, 0.2)
        floor, peak = np.median(powers[near]) / np.log(2), int((powers * near).argmax())
        if powers[peak] < FAINT * floor:
            break
        low, top, high = powers[[peak - 1, peak, (peak + 1) % size]]
        known.append(offsets[peak] + (low - high) / min(low - 2 * top + high, -1e-9 * top) / 2 / size)
        known += [-known[-1]] * bool(paired := powers[-peak] > top / 3)
        if new[peak] > 0.2 and not paired:
            blur = np.sqrt(floor / top) / new[peak] / count / 2
            detuning = 2 * abs(known[-1]) * np.sqrt(powers[-peak] / top) * (powers[-peak] > FAINT / 1.5 * floor)
            found.append(Faint(tunes[k] + known[-1], np.hypot(blur, detuning), 1 / (blur * count), detuning))
    return found

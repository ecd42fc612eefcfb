"""The betatron lines in one recording, and their complex amplitudes in each channel.

A travelling wave has two quadratures round the ring, where synchrotron motion, mains hum and a broken channel have one.
That tells the lines. All channels together then give each mode's motion turn by turn, with its decoherence, and each
channel is fitted to that.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import fft
from scipy.linalg import orth
from scipy.signal.windows import tukey

from ..errors import CouplingError
from ..linear.symplectic import Array
from ..optics.modes import Complex
from .neighbours import Faint, carrier_of, faint_lines, far_power, intruders, leak_at, peak_near, without_harmonics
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
CROSSED = "Or is a drive on the other plane's tune?"


class NoBeamError(CouplingError):
    """A recording that has nothing to measure, as of an empty bunch."""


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
    far_power: float = 0.0  # of those parts of them that follow no mode
    turns: int = 0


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
        cause = ". If it should last longer, a drive is on a resonance, or too near the other" * driven
        raise NoBeamError(f"too few turns: {lasts} {count}, and at least {FEWEST_TURNS} are needed{cause}")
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
        if stage == 2:
            waves, unresolved = intruders(motion, smooth, taper, _blur(patterns, weights))
            others = [faint_lines(one, smooth, tunes, k) if driven else [] for k, one in enumerate(motion)]
            faint = [one.tune for own in others for one in own]
            waves = np.vstack([waves, np.exp(2j * np.pi * np.outer(faint, np.arange(count))) / count**0.5])
            basis = np.vstack([basis, orth(np.vstack([waves.real, waves.imag]).T, 0.03).T * count**0.5])
        filters = np.linalg.solve(basis * taper @ basis.T, basis * taper)
        _fill(positions, gaps, basis, taper)
        fitted = positions @ filters.T
        patterns = fitted[:, : len(tunes)] + 1j * fitted[:, len(tunes) : 2 * len(tunes)]
        if stage < 2:
            floor = LEAST_NOISE * np.median(np.linalg.norm(patterns, axis=1))
            weights = 1 / np.hypot(np.sqrt(noise_power(positions - fitted @ basis) / present), floor)

    motion, lines = _motion(positions, patterns, weights), []
    sign = f"the oscillation builds up over {rise} turns" * bool(rise)
    gains = np.sqrt((filters[: 2 * len(tunes)] ** 2).sum(axis=1).reshape(2, -1).mean(axis=0))
    blur = _blur(patterns, weights)
    norms, (plain, harmonics) = np.linalg.norm(patterns, axis=0), without_harmonics(motion, smooth, tunes)
    far = far_power(positions, patterns, smooth, taper)
    carriers = [(None, None) if driven else carrier_of(*line) for line in zip(motion, tunes, strict=True)]
    for k, other in enumerate([1, 0] if len(tunes) == 2 else [0]):
        (carrier, partner), centre = carriers[k], carriers[other][0]
        aside = smooth[k] * np.exp(-4j * np.pi * (centre[0] - tunes[other] if centre else 0.0) * np.arange(count))
        leak = (k != other) * np.hypot(
            leak_at(plain[other], smooth[other], aside, taper, blur[other] * gains[k]), unresolved[k]
        )
        if partner is not None and not decays:
            sign = sign or f"the line at {tunes[k]:.4f} has another on one side only, at {partner:.4f}"
        tune, error = carrier or _tune(smooth[k], tunes[k], taper, blur[k] * gains[k])
        values = patterns[:, k], gains[k] / weights / np.sqrt(present), leak * norms[other] / norms[k]
        lines.append(Line(tunes[k], error, *values, others[k], tune - tunes[k], harmonics[k], far, count))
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


def _blur(patterns: Complex, weights: Array) -> Array:
    """The noise in each of the two parts of a mode's coordinate."""
    return np.sqrt(2 / (np.abs(patterns * weights[:, None]) ** 2).sum(axis=0))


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


def _smooth(motion: Complex, tunes: Array, taper: Array, degree: int) -> tuple[Array, Complex]:
    """The lines' tunes, and their motion with a smooth envelope."""
    turns = np.arange(motion.shape[1])
    tunes = np.array([peak_near(one * taper, tune, 0.7) for one, tune in zip(motion, tunes, strict=True)])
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


def _tune(smooth: Complex, peak: float, taper: Array, noise: float) -> tuple[float, float]:
    """With its error: that from the noise, and how far it drifts."""
    advances = np.array_split(smooth[1:] * smooth[:-1].conj() * taper[1:] * np.exp(-2j * np.pi * peak), 2)
    drift = np.ptp([np.angle(half.sum()) for half in advances]) / (2 * np.pi)
    return peak, float(np.hypot(noise * 12**0.5 / (2 * np.pi * len(smooth)), drift / 4))

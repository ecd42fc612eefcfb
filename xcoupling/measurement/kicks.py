"""One recording's lines, laid along the model: the right way round, from the same start, and with their faults."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import CouplingError
from ..files.text import listing
from ..linear.symplectic import Array
from ..optics.modes import Complex
from ..tracking.memory import Indices
from .model import Model
from .neighbours import Faint
from .recordings import Recording
from .spectrum import FEWEST_TURNS, MOST_SPIKES, Line, NoBeamError, spectrum
from .window import with_beam

ALL = "all BPMs"
FEWEST_BPMS = 4  # in each plane
# A channel is left out if it lacks this part of its turns, or has so many times the usual noise.
MOST_GAPS, NOISY = 0.2, 3.0
# How well the phases from BPM to BPM must follow the model's, where 1 is exactly and 0 is not at all.
COHERENT = 0.6
# BPMs on either side of a place that show whether a turn starts there.
NEIGHBOURS = 8
# An oscillation that reads more than the first is in mm, and more than the second in µm.
MILLIMETRES, MICROMETRES = 0.02, 20.0


class Fault(NamedTuple):
    name: str
    plane: str
    reason: str
    mended: bool


@dataclass
class Kick:
    """The lines' arrays and the `orbit` are (rows of the model, planes). Lengths are in m."""

    label: str
    lines: list[Line]
    orbit: Array
    faults: list[Fault]
    start: int  # the row of the first BPM in a turn of the data
    decays: bool
    quiet_plane: str | None  # one that the kick left at rest
    driven_sign: str
    sizes: Array  # (2,): the typical rms in each plane, in √m


def kick_of(recording: Recording, model: Model, driven: bool) -> Kick:
    rows, planes, positions, faults = _usable(recording, model)
    gaps = np.isnan(positions) & ~np.isnan(positions).all(axis=0)
    orbit = np.nanmean(positions, axis=1)
    found = spectrum(positions - orbit[:, None], planes, driven)
    swing = np.median(np.linalg.norm([line.amplitudes for line in found.lines], axis=0))
    unit = 1e-6 if swing > MICROMETRES else 1e-3 if swing > MILLIMETRES else 1.0

    usual = np.array([np.median(found.noise[planes == plane]) if plane in planes else 1.0 for plane in (0, 1)])[planes]
    noisy = (found.noise > NOISY * usual) & (found.noise > 0.02 * swing)
    left_out = noisy | (found.spikes > MOST_SPIKES)
    for k in np.flatnonzero(left_out | (found.spikes > 0) | gaps.any(axis=1)):
        reason = f"gaps in {gaps[k].sum()} turns" if gaps[k].any() else f"spikes in {found.spikes[k]:.1%} of the turns"
        reason = f"noisy: {found.noise[k] / usual[k]:.1f} times the usual noise" if noisy[k] else reason
        faults.append(Fault(model.names[rows[k]], "xy"[planes[k]], reason, not left_out[k]))

    def along(values: Array, otherwise: float) -> Array:
        spread = np.full((len(model.s), 2), otherwise, values.dtype)
        spread[rows[~left_out], planes[~left_out]] = unit * values[~left_out]
        return spread

    lines = [
        replace(line, amplitudes=along(line.amplitudes, 0), errors=along(line.errors, np.inf)) for line in found.lines
    ]
    lines, waves = _oriented(lines, model)
    start = _start(lines, waves)
    for line in lines:  # a sideband's phase runs ahead of its tune's evenly, as the chromaticity is spread
        turns = line.to_carrier * model.s / model.s[-1] - line.tune * (np.arange(len(model.s)) < start)
        line.amplitudes = line.amplitudes * np.exp(2j * np.pi * turns)[:, None]
        line.tune, line.to_carrier = line.tune + line.to_carrier, 0.0
    roots = np.linalg.norm(model.axes[rows, 2 * planes], axis=1)
    sizes, spread = (
        np.array([np.median((values / roots)[planes == plane]) if plane in planes else 0.0 for plane in (0, 1)])
        for values in (found.first_turns, np.sqrt(np.maximum(np.nanvar(positions, axis=1) - found.noise**2, 0.0)))
    )
    quiet = "xy"[sizes.argmin()] if sizes.min() < 0.1 * sizes.max() and not driven else None
    return Kick(
        recording.label, lines, along(orbit, np.nan), faults, start, found.decays, quiet, found.driven_sign, spread
    )


def _usable(recording: Recording, model: Model) -> tuple[Indices, Indices, Array, list[Fault]]:
    """The channels that the model knows and that move, over the turns in which there is a beam."""
    found = [model.row(name) for name in recording.names]
    rows, planes, positions = np.array([row or 0 for row in found], int), recording.planes, recording.positions
    if np.count_nonzero(rows) < max(1, min(2 * FEWEST_BPMS, len(rows) / 2)):
        raise CouplingError(
            f"the model does not fit: it knows {np.count_nonzero(rows)} of the {len(rows)} channels, and lacks "
            f"{listing(dict.fromkeys(name for name, row in zip(recording.names, rows, strict=True) if not row))}. "
            "A DataFrame needs a row for each BPM, by name, and a column for each turn"
        )
    for plane in (0, 1):
        if (count := np.count_nonzero(rows[planes == plane])) < FEWEST_BPMS:
            raise CouplingError(
                f"the turns have {count} known BPMs in {'xy'[plane]}, where at least {FEWEST_BPMS} are needed"
            )
    pairs, counts = np.unique((2 * rows + planes)[rows > 0], return_counts=True)
    if counts.max() > 1:
        raise CouplingError(f"the turns have {model.names[pairs[counts.argmax()] // 2]!r} twice")
    present = np.isfinite(positions)
    positions = np.where(present, positions, np.nan)
    with np.errstate(invalid="ignore"):
        changing = np.abs(np.diff(positions, append=positions[:, -2:-1])) > 0 if present.shape[1] > 1 else ~present
    alive = changing.any(axis=1) & (rows > 0)
    (beam,) = np.nonzero((changing & (positions != 0))[alive].sum(axis=0) > alive.sum() / 4)
    turns = slice(beam[0], beam[-1] + 1) if beam.size else slice(0, 0)
    if alive.any() and turns.stop - turns.start < FEWEST_TURNS or positions.shape[1] < FEWEST_TURNS:
        length = turns.stop - turns.start if alive.any() else positions.shape[1]
        raise NoBeamError(f"too few turns: {length}, where at least {FEWEST_TURNS} are needed")
    if not alive.any():
        raise NoBeamError("the turns show no betatron oscillation: every channel is constant")
    best, lost = with_beam(positions[alive, turns])
    kept, faults = np.arange(turns.start, turns.stop)[best], []
    if len(kept) < FEWEST_TURNS:
        raise NoBeamError(f"too few turns: {len(kept)} in a row show a beam, and at least {FEWEST_TURNS} are needed")
    if count := turns.stop - turns.start - len(kept) + lost.sum():
        faults.append(Fault(ALL, "xy", f"no beam is seen in {count} turn{'s' * int(count > 1)}", True))
    turns = slice(kept[0], kept[-1] + 1)
    positions[:, kept[lost]] = np.nan
    lacking, stuck = ((~values[:, turns] & ~lost).mean(axis=1) for values in (present, changing))
    used = alive & (lacking <= MOST_GAPS) & (stuck < 0.9)
    for k in np.flatnonzero(~used):
        reason = "dead: it does not change" if present[k].any() else "dead: it has no numbers"
        reason = f"it lacks {lacking[k]:.0%} of the turns" if alive[k] and lacking[k] > MOST_GAPS else reason
        name = model.names[rows[k]] if rows[k] else recording.names[k]
        faults.append(Fault(name, "xy"[planes[k]], reason if rows[k] else "not in the model", False))
    return rows[used], planes[used], positions[used, turns], faults


def model_waves(model: Model) -> Complex:
    """(2, rows, planes): x and y of each mode."""
    return np.moveaxis(model.axes[:, ::2, ::2] + 1j * model.axes[:, ::2, 1::2], -1, 0)


def main_plane(line: Line, model: Model) -> tuple[int, Array]:
    """The plane in which a line is larger, and its typical amplitude in each, in √m."""
    sizes, seen = np.abs(line.amplitudes) / np.linalg.norm(model.axes[:, ::2], axis=-1), np.isfinite(line.errors)
    typical = np.array([np.median(sizes[seen[:, k], k]) if seen[:, k].any() else 0.0 for k in (0, 1)])
    return int(typical.argmax()), typical


class Wave(NamedTuple):
    """A line in its main plane over the model's wave, with the model's tune put right: smooth, but for the faults."""

    rows: Indices
    plane: int
    ratios: Complex


def _unit(values: Complex) -> Complex:
    return values / (np.abs(values) + np.finfo(float).tiny)


def wave_of(line: Line, model: Model, plane: int) -> Wave:
    (rows,), waves = np.nonzero(np.isfinite(line.errors[:, plane])), model_waves(model)[..., plane]
    mode = int(np.argmax(np.abs(waves[:, rows]).mean(axis=1)))
    slip = (line.tune - model.tunes[mode] + 0.5) % 1 - 0.5
    expected = waves[mode, rows] * np.exp(2j * np.pi * slip * model.phases[rows, mode] / model.tunes[mode])
    return Wave(rows, plane, line.amplitudes[rows, plane] / expected)


def _coherence(wave: Wave, reach: int = 3) -> float:
    """Between BPMs that are up to `reach` apart."""
    phasors = _unit(wave.ratios)
    return float(np.mean([(phasors[lag:] * phasors[:-lag].conj()).real.mean() for lag in range(1, reach + 1)]))


def _far(line: Line, model: Model) -> float:
    """Where BPMs are about half a wave apart, both ways round look alike, and the model's tunes have to decide."""
    return 0.3 * float(np.abs((line.tune - model.tunes + 0.5) % 1 - 0.5).min())


def _oriented(lines: list[Line], model: Model) -> tuple[list[Line], list[Wave]]:
    """A real signal does not tell q from 1 - q, but the way in which its phase runs round the ring does."""
    kept, waves = [], []
    for line in lines:
        plane = main_plane(line, model)[0]
        if (count := np.isfinite(line.errors[:, plane]).sum()) < FEWEST_BPMS:
            raise CouplingError(f"{count} BPMs work in {'xy'[plane]}, where at least {FEWEST_BPMS} are needed")
        others = [Faint(1 - tune, *rest) for tune, *rest in line.others]
        harmonics = [(1 - tune, power) for tune, power in line.harmonics]
        mirrored = replace(line, tune=1 - line.tune, others=others, harmonics=harmonics, to_carrier=-line.to_carrier)
        mirrored.amplitudes = line.amplitudes.conj()
        reach = int(np.clip(count // 4, 3, 2 * NEIGHBOURS))
        line = max((line, mirrored), key=lambda one: _coherence(wave_of(one, model, plane), reach) - _far(one, model))
        if (coherence := _coherence(wave := wave_of(line, model, plane))) >= COHERENT - 2 / count:
            kept.append(line)
            waves.append(wave)
        elif not kept or main_plane(line, model)[1].max() > 0.2 * main_plane(kept[0], model)[1].max():
            raise CouplingError(
                f"the model does not fit: the phases of the line at {min(line.tune, 1 - line.tune):.4f} do not follow "
                f"its phases in {'xy'[plane]} from BPM to BPM (coherence {coherence:.2f}). Is it another beam's or "
                "another optics, or are the names mixed up?"
            )
    return kept, waves


def _start(lines: list[Line], waves: list[Wave]) -> int:
    """Where a turn of the data starts, the phases fall back by that of one turn."""
    rows = np.unique(np.concatenate([wave.rows for wave in waves]))
    near, whole = np.zeros((2, len(rows)))
    for line, wave in zip(lines, waves, strict=True):
        count, advance = len(wave.rows), np.exp(2j * np.pi * line.tune)
        sums = np.cumsum(np.append(0, np.outer([advance, 1, 1 / advance], _unit(wave.ratios))))  # over three turns
        here, reach = count + np.searchsorted(wave.rows, rows) % count, min(NEIGHBOURS, count // 2)
        before, after = sums[here] - sums[here - reach], sums[here + reach] - sums[here]
        near += np.abs(before + after * advance) - np.abs(before + after)
        whole += np.abs(sums[here + count] - sums[here])
    # A block of late BPMs has such an edge too, so the whole ring chooses among the edges.
    edges = (near >= near.max() - 0.7 * abs(near.max())) & (near >= np.maximum(np.roll(near, 1), np.roll(near, -1)))
    return int(rows[np.where(edges, whole + near / 2, -np.inf).argmax()])


def suspects(line: Line, model: Model) -> Array:
    """(rows, planes): the channels that are far from their neighbours, in a plane where this line is large."""
    found, sizes = np.zeros(line.errors.shape, bool), main_plane(line, model)[1]
    wave = wave_of(line, model, int(sizes.argmax()))
    reach = int(np.clip(len(wave.rows) // 3, 3, 60))
    near = _unit(wave.ratios)[(np.arange(len(wave.rows))[:, None] + np.arange(-reach, reach + 1)) % len(wave.rows)]
    reference = _unit(near.sum(axis=1))
    reference *= np.exp(1j * np.median(np.angle(near * reference.conj()[:, None]), axis=1))
    offsets = np.log(wave.ratios / reference / np.median(np.abs(wave.ratios)) + 1e-300)
    limits = [max(0.35, 6 * np.median(np.abs(part))) for part in (offsets.real, offsets.imag)]
    found[wave.rows, wave.plane] = (np.abs(offsets.real) > limits[0]) | (np.abs(offsets.imag) > limits[1])
    return found

"""Where the orbit radiates, and how that changes with each coordinate, from xtrack's own model of mean radiation.

A copy of the line is cut wherever it radiates, and probes pass once through it with every magnet tapered to the
orbit's energy. Their mass is chosen so that they lose a small, well-measurable part of it, and the results are scaled
to the real particle. Inside each element they are then referred to the ring's own maps at its entry.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.constants import c, e, epsilon_0, hbar

from ..errors import CouplingError
from ..linear.symplectic import Array
from .differences import probed
from .memory import ENTRY, EXIT, Cut, Indices
from .probes import DELTA, Species
from .stretch import Stretch
from .tracker import Tracker
from .transfer import Transfer

# In a line's metadata: the names of pyAT's elements that stand for radiation, which the line lacks.
PYAT_RADIATORS = "pyat_radiators"
# What the probes should lose in a turn, relative to their energy: 1e12 times the rounding, and no sawtooth to speak of.
PROBE_LOSS = 2e-4
# An element with less than this part of the loss is left out, and one with less than the second is cut in two only.
NEGLIGIBLE, WEAK = 1e-10, 1e-5
# Slices of a bend. xtrack takes the field in the middle of each, which leaves 0.1% of a gradient's part in the damping.
FEWEST_SLICES, MOST_SLICES = 12, 200
# In rad: the most that the orbit turns, or a betatron phase advances, in one slice.
SLICE_ANGLE = 0.12


@dataclass(frozen=True)
class Emission:
    """The slices that radiate, and the pole faces. Derivatives are by the six coordinates at the start of the ring.

    Attributes
    ----------
    rows : (n,)
        The ring's element that each belongs to.
    loss, variance : (n,)
        The mean loss of δ, and the variance of that. Both are 0 at a pole face.
    gradient : (n, 6)
        The derivatives of the loss.
    maps : (n, 2, 6, 6)
        From the start of the ring to both ends.
    slopes : (n, 2, 2)
        The orbit's direction (x', y') at both ends, along which photons leave.
    weights : (n, 2)
        How the variance is shared between the ends. Over an element, that makes Simpson's rule.
    bending : (n, 2)
        The vector by which the orbit bends, outwards, in rad.
    uncut : (n,)
        Whether it is a thick element that xtrack cannot cut.
    """

    rows: Indices
    loss: Array
    variance: Array
    gradient: Array
    maps: Array
    slopes: Array
    weights: Array
    bending: Array
    uncut: Array


def loss_constant(species: Species, delta: Any) -> Any:
    """C in the loss dδ/ds = C κ² along a curvature κ."""
    radius = species.q0**2 * e / (4 * np.pi * epsilon_0 * species.mass0)
    return 2 / 3 * radius * species.gamma0**3 * (1 + delta) ** 4


def emission(ring: Transfer, radiating: Tracker, phases: Array) -> Emission:
    """What radiates in a `ring` whose modes have the `phases` (2, rows). `radiating` is its line with radiation."""
    stretch, lengths = ring.stretch, np.diff(ring.s)
    species, shares = _light_probe(ring, radiating)
    counts = _counts(ring, shares, phases)
    counts[~radiating.can_cut(stretch.rows) | (lengths == 0)] = 1
    pieces, cut = _radiating_copy(stretch, radiating, species, counts, lengths)
    fine = probed(pieces, ring.orbit[:, 0], ring.frame, min(ring.size, 1.0), apertures=False)

    # Tapered fields follow the energy, so the curvature is the same and the loss goes with its fourth power.
    delta = fine.states[DELTA]
    scale = loss_constant(stretch.species, stretch.delta) / loss_constant(species, (delta[1:] + delta[:-1]) / 2)
    scale *= species.chi**2  # which xtrack's radiation leaves out
    loss = np.where(shares[cut.owners] > NEGLIGIBLE, np.maximum(-np.diff(delta), 0.0) * scale, 0.0)
    loss[cut.parts < 0] = 0.0
    sides = _pole_faces(pieces.tracker, cut)
    (kept,) = np.nonzero((loss > 0) | (sides != 0))
    owners, ends = cut.owners[kept], np.column_stack([kept, kept + 1])
    loss, sides, scale = loss[kept], sides[kept], scale[kept]

    tracked = np.moveaxis(fine.maps, -1, 0)
    used, which = np.unique(owners, return_inverse=True)
    to_ring = np.linalg.solve(tracked[np.searchsorted(cut.owners, used)], np.moveaxis(ring.maps[..., used], -1, 0))
    maps = tracked[ends] @ to_ring[which, None]
    gradient = (maps[:, 0, DELTA] - maps[:, 1, DELTA]) * (scale * (loss > 0))[:, None]
    maps[:, :, DELTA] = np.eye(6)[DELTA]

    momenta = np.linalg.solve(maps[:, 0].mT, maps[:, 1, 1:4:2].mT).mT  # (n, 2, 6): the slice's own rows px and py
    orbit, steps = fine.states.T[ends], np.diff(fine.s)[kept]
    slopes = orbit[..., 1:4:2] / (1 + orbit[..., DELTA:])
    bending = momenta[..., DELTA] - (slopes[:, 1] - slopes[:, 0])
    thick = steps != 0
    chords = (orbit[thick, 1, :4:2] - orbit[thick, 0, :4:2]) / steps[thick, None]
    slopes[thick] += (chords - slopes[thick].mean(axis=1))[:, None]  # from canonical to kinetic, in a solenoid

    steps[~thick & (loss > 0)] = [pieces.tracker.nominal_length(row) for row in kept[~thick & (loss > 0)].tolist()]
    constant = loss_constant(stretch.species, stretch.delta)
    curvature = np.sqrt(np.divide(loss, constant * np.abs(steps), out=np.zeros(len(loss)), where=loss > 0))
    angle = np.linalg.norm(bending, axis=1, keepdims=True)
    outwards = np.divide(bending, angle, out=np.tile([1.0, 0.0], (len(kept), 1)), where=angle > 0)
    fields = _fields_at_faces(pieces, kept, sides, curvature[:, None] * outwards)
    gradient += _at_pole_faces(constant * fields, momenta, maps[:, 0])

    cut_up = counts[owners] > 1
    first = np.where(cut_up, np.where(cut.parts[kept] % 2, 2 / 3, 1 / 3), 0.5)
    return Emission(
        owners,
        loss,
        loss * _mean_photon(stretch.species, stretch.delta) * curvature,
        gradient,
        maps,
        slopes,
        np.column_stack([first, 1 - first]),
        outwards * (curvature * np.abs(steps))[:, None],
        thick & ~cut_up,
    )


def _mean_photon(species: Species, delta: float) -> float:
    """<u²>/<u> of the photons' energy u, as a δ, for each 1/m of curvature."""
    critical = 1.5 * hbar * c / e * (species.gamma0 * (1 + delta)) ** 3 / species.p0c
    return 55 / (24 * np.sqrt(3)) * critical


def _radiating_copy(
    ring: Stretch, radiating: Tracker, species: Species, counts: Indices, lengths: Array
) -> tuple[Stretch, Cut]:
    tracker, cut = radiating.cut(ring.rows, counts, lengths)
    tracker.species = species
    tracker.radiate()
    timed = np.flatnonzero(np.isin(ring.rows[cut.owners], list(ring.tracker.timed)))
    tracker.timed = {row: ring.tracker.timed[ring.rows[cut.owners[row]]] for row in timed.tolist()}
    return Stretch(tracker, 0, tracker.size, ring.delta), cut


def _light_probe(ring: Transfer, radiating: Tracker) -> tuple[Species, Array]:
    """A particle of the same rigidity that loses PROBE_LOSS in a turn, and each element's share of that loss."""
    stretch = ring.stretch
    if not stretch.species.chi == stretch.species.charge_ratio == 1:
        raise CouplingError("xtrack's radiation is that of the reference species: particle_ref must have chi = 1")
    species = replace(stretch.species, chi=1 / (1 + stretch.delta))  # so that the tapering leaves out the mean δ
    whole, _ = _radiating_copy(stretch, radiating, species, np.ones(stretch.count, np.intp), np.diff(ring.s))
    for _ in range(6):
        delta = whole.record(whole.states(ring.orbit[:, :1])).data[0, DELTA]
        total = delta[0] - delta[-1]
        species = replace(species, mass0=species.mass0 * (max(total, 1e-12) / PROBE_LOSS) ** 0.25)
        if total > 1e-3 * PROBE_LOSS:
            return species, -np.diff(delta) / total
        whole.tracker.species = species
    raise CouplingError("nothing in this ring radiates: its bends must be magnets, and thin ones must have a length")


def _counts(ring: Transfer, shares: Array, phases: Array) -> Indices:
    """An even number of slices for each element that radiates."""
    turning = np.maximum(2 * np.pi * np.abs(np.diff(phases)).max(axis=0), 2 * np.pi * shares)
    counts = 2 * np.ceil(np.clip(turning / SLICE_ANGLE, FEWEST_SLICES, MOST_SLICES) / 2).astype(np.intp)
    return np.where(shares > WEAK, counts, np.where(shares > NEGLIGIBLE, 2, 1))


def _pole_faces(tracker: Tracker, cut: Cut) -> Indices:
    """(slices,): 1 at the entry face of a bend and at any DipoleEdge, -1 at an exit face, and 0 elsewhere."""
    sides = (cut.parts == ENTRY).astype(np.intp) - (cut.parts == EXIT)
    kinds = tracker.element_types[:-1].astype(str)
    sides *= np.strings.find(kinds, "Bend") >= 0
    sides += np.strings.endswith(kinds, "BendEntry").astype(np.intp) - np.strings.endswith(kinds, "BendExit")
    return sides + (kinds == "DipoleEdge")


def _fields_at_faces(pieces: Stretch, rows: Indices, sides: Indices, curvatures: Array) -> Array:
    """(n, 2): at each pole face the curvature of the nearest slice inside, and 0 elsewhere.

    A DipoleEdge has its own, which is as well: those from MAD-X do not know their side.
    """
    fields, (faces,), (bodies,) = np.zeros_like(curvatures), np.nonzero(sides), np.nonzero(sides == 0)
    fields[faces] = curvatures[bodies[(np.searchsorted(bodies, faces) - (sides[faces] < 0)) % len(bodies)]]
    for k in np.flatnonzero(pieces.tracker.element_types[rows] == "DipoleEdge").tolist():
        edge = pieces.tracker.element(rows[k])
        roll = edge.rot_s_rad + edge.rot_s_rad_no_frame
        fields[k] = edge.k / (1 + pieces.delta) * np.array([np.cos(roll), np.sin(roll)])
    return fields


def _at_pole_faces(per_angle: Array, momenta: Array, maps: Array) -> Array:
    """The gradient of the loss that a slanted face adds, which xtrack leaves out as it treats the face as a lens.

    That lens is the bending which a particle off the orbit misses, and with it goes the loss `per_angle` (n, 2).
    """
    return -np.einsum("nj,njk->nk", np.einsum("ni,nij->nj", per_angle, momenta[..., :4:2]), maps[:, :4:2])

"""Optics carried both ways along a line from the row where they are given, through acceleration too."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import CouplingError, warn
from ..linear.symplectic import SYMPLECTIC_TOLERANCE, Array
from ..tracking.backwards import start_of
from ..tracking.convergence import along
from ..tracking.field_maps import with_canonical_momenta
from ..tracking.orbit import TYPICAL_SCALES
from ..tracking.probes import DELTA, ZETA
from ..tracking.stretch import Stretch
from ..tracking.transfer import Transfer
from .chromatic import line_chromatics
from .columns import RATIOS, ZETA_DISPERSION, optics_columns, pzeta_per_delta, species_scalars
from .initial import Initial
from .modes import Complex, area, vectors
from .phase import phase_advances

# A departure from symplectic transport that may show in the optics. A field map's steps leave less.
NOTABLE_DEFECT = 1e-4
# The relative error of a mode's transverse area from which the columns that rest on it are in doubt.
DOUBTFUL_AREA = 1e-3


def open_optics(
    stretch: Stretch, given: Initial, anchor: int, apertures: bool, chrom: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns and scalars for the optics `given` at the row `anchor` of the stretch."""
    start, frame, line_p0c = given.state, given.w, stretch.tracker.species.p0c
    if anchor:
        start, frame = start_of(stretch.part(0, anchor), given.state), np.diag(TYPICAL_SCALES)
    stretch = replace(stretch, delta=start[DELTA], zeta=start[ZETA] * stretch.rf)
    transfer = with_canonical_momenta(along(stretch, start[:4], frame, apertures), closed=False)
    maps = np.linalg.inv(transfer.maps[..., anchor]).T @ transfer.maps  # from the anchor

    modes = vectors(given.w.T @ maps[:, :4])
    modes[:, DELTA] *= pzeta_per_delta(transfer)
    ratios = _emittance_ratios(transfer, modes, anchor)
    v = modes[:, :4] / np.sqrt(ratios)[:, None]
    phases = phase_advances(transfer, v)
    phases += (given.phases - phases[:, anchor])[:, None]

    # Where a particle goes that starts off in zeta, and one that starts off in δ.
    ahead = np.append(given.zeta_dispersion * stretch.rf, [1, 0]) @ maps
    local = transfer.beta0[anchor] / given.beta0 if given.beta0 and transfer.p0c[anchor] != line_p0c else 1.0
    faster = np.append(given.dispersion * local * pzeta_per_delta(transfer)[anchor], [0, 1]) @ maps
    determinant = ahead[ZETA] * faster[DELTA] - ahead[DELTA] * faster[ZETA]
    per_delta = (faster[:4] * ahead[ZETA] - ahead[:4] * faster[ZETA]) / determinant
    per_zeta = (ahead[:4] * faster[DELTA] - faster[:4] * ahead[DELTA]) / determinant

    with np.errstate(invalid="ignore", divide="ignore"):  # a warning has said which columns mean nothing
        columns = optics_columns(transfer, v, phases, per_delta)
    if (stretch.rf and stretch.timed()) or np.ptp(ratios) > 0 or per_zeta.any():
        columns |= {"local_p0c": transfer.p0c, "local_beta0": transfer.beta0}
        columns |= dict(zip(ZETA_DISPERSION, per_zeta, strict=True))
        columns |= {"zeta_response": faster[ZETA], "delta_response": faster[DELTA]}
        columns |= dict(zip(RATIOS, ratios, strict=True))
    if chrom:
        columns |= line_chromatics(transfer, v, per_delta, anchor, given.chromatic)
    there = replace(stretch.species, p0c=float(transfer.p0c[anchor]))
    return columns, {
        "delta0": float(given.state[DELTA]),
    } | species_scalars(there)


def _emittance_ratios(transfer: Transfer, modes: Complex, anchor: int) -> Array:
    """(2, rows): each mode's emittance over that at the anchor, from the modes (2, 6, rows) as they were tracked.

    Symplectic elements keep it, but for the change of the reference momentum that all momenta are divided by.
    """
    stretch, adiabatic = transfer.stretch, transfer.p0c[anchor] / transfer.p0c
    areas = area(modes[:, ::2], modes[:, 1::2])  # (mode, plane, rows)
    measured, (one, two) = areas.sum(axis=1), modes
    crossed = np.array([(one[::2] * other[1::2] - one[1::2] * other[::2]).sum(axis=0) for other in (two, two.conj())])
    changes = np.vstack([measured / adiabatic, crossed / adiabatic])
    if not np.isfinite(worst := np.abs(changes - changes[:, anchor, None]).max()):
        raise CouplingError("the beam grows beyond all numbers along this line: its focusing is violently unstable")
    if (traded := np.abs(areas[:, 2] / adiabatic).max(axis=0)).max() > DOUBTFUL_AREA:
        row = stretch.rows[np.argmax(np.abs(np.diff(traded)) > 0.1 * DOUBTFUL_AREA)]
        warn(
            f"from {stretch.tracker.describe(row)} on, RF trades up to {traded.max():.2g} of a mode's emittance with "
            "the longitudinal plane. Betas and sizes hold, but x_share, the Edwards-Teng columns and W_matrix do not"
        )
    if worst > SYMPLECTIC_TOLERANCE and transfer.not_symplectic().any():
        row = stretch.rows[np.abs(np.diff(changes)).max(axis=0).argmax()]
        culprit = f"this line is not symplectic, most of all in {stretch.tracker.describe(row)}"
        if not measured.min() > 0:
            raise CouplingError(f"{culprit}, and a mode loses its whole emittance, so it has no optics")
        if worst > NOTABLE_DEFECT:
            warn(
                f"{culprit}, as with damping or a field map of too few steps. The modes are renormalised, by up to "
                f"{worst:.1e}: see emittance_ratio_1 and emittance_ratio_2"
            )
        return measured
    if worst > DOUBTFUL_AREA:
        warn("the beam is so mismatched that x_share, the Edwards-Teng columns and W_matrix are lost in rounding")
    return np.array([adiabatic, adiabatic])

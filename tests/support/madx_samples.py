"""A small ring in MAD-X, and MAD-X's own optics for it."""

import warnings

from cpymad import libmadx

import xcoupling as xcp
from support.madx_process import in_fresh_madx, matrix_in

BEAM = "beam, particle=proton, pc=2;\n"
STRENGTHS = "kqf = 0.43;\nkqd = -0.365;\nksq = 0.004;\n"
MAGNETS = """\
qf: quadrupole, l=0.5, k1:=kqf;
qd: quadrupole, l=0.5, k1:=kqd;
mb: sbend, l=3, angle=pi/8;
sq: multipole, ksl:={0, ksq};
"""
SEQUENCES = """\
cell: sequence, l=12;
  qf, at=0.5;
  mb, at=3.5;
  qd, at=6.5;
  mb, at=9.5;
  sq, at=11.5;
endsequence;
ring: sequence, l=96, refer=entry; cell, at=0; cell, at=12; cell, at=24; cell, at=36; cell, at=48; cell, at=60;\
 cell, at=72; cell, at=84; endsequence;
"""
RING = BEAM + STRENGTHS + MAGNETS + SEQUENCES


def written(folder, text, name="ring.madx"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def quietly_loaded(*sources, **options):
    """`load`, for input that must not cause a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", xcp.CouplingWarning)
        return xcp.load(*sources, **options)


def tunes(line):
    twiss = line.twiss4d(chrom=False)
    return twiss.qx, twiss.qy


def madx_twiss(*texts, sequence="ring", chromaticity=False):
    """MAD-X's tunes and its one-turn matrix, or else its chromaticities per δ. Without `sequence`, nothing is USEd."""
    summary, last = in_fresh_madx(_twiss, [*texts, *[f"use, sequence={sequence};"] * bool(sequence)])
    if chromaticity:
        return [summary[key] * summary["pc"] / summary["energy"] for key in ("dq1", "dq2")]
    return (summary["q1"], summary["q2"]), matrix_in(last)


def _twiss(texts):
    for text in [*texts, "twiss, rmatrix;"]:
        libmadx.input(text)
    return libmadx.get_table_summary("twiss"), libmadx.get_table_row("twiss", -1)

"""Rewrite docs/agreement.md: xcoupling beside xtrack, MAD-X, PTC and pyAT. Needs the `test` extra.

python benchmarks/agreement.py [--lattices DIR]
"""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import at  # noqa: E402
import numpy as np  # noqa: E402

import xcoupling as xcp  # noqa: E402
from support import peers  # noqa: E402
from support.hard_rings import HARD_RINGS, UNIQUE_MODES, UNSTABLE  # noqa: E402
from support.machines import MACHINES, files  # noqa: E402
from support.matrices import inverse, precise_growth  # noqa: E402
from support.peer_machines import KNOBS, OFF_MOMENTUM, knobs_set, madx_machine, misaligned  # noqa: E402
from support.ring_parts import as_line, counted_turns, exact_optics, ring_matrix, transfer_matrices  # noqa: E402

BETAS = ("betx1", "bety1", "betx2", "bety2")
# In tune, and relative to the largest beta. The tests hold xcoupling to 1e-9 and 1e-7.
TOLERANCE = 1e-6

INTRODUCTION = """# Agreement with other codes

`python benchmarks/agreement.py --lattices DIR` writes this page. Versions: {versions}.

## Eleven hard rings

The rings are in `tests/support/hard_rings.py`. The reference is the product of closed-form element matrices and its
eigenvectors. "right" means fractional tunes and projected betas within {tolerance:.0e}, and the sum of the whole tunes
as in the finely sliced ring. Where the modes are not unique, the betas are summed over both.

{cases}

- Remarks in italics are conventions, not errors. xcoupling puts first the mode that is more horizontal at the start,
  and counts the turns of phase inside thick elements and rotations.
- xtrack runs `twiss4d`, and MAD-X `twiss, ripken, exact`. pyAT's quadrupoles get 400 integration steps. `linopt4` gives
  no projected betas, so only its tunes are judged. Warnings that a code prints are not shown.
- MAD-X's projected betas differ only inside the inserts that exchange the planes, where it flips its modes.

## Real machines
"""

MACHINE_NOTES = """
The files are from `test_data` in xtrack's repository, as `tests/support/machines.py` lists them. The LHC has
`cmrs.b1 = 2e-3`. "Misaligned" adds the seeded quadrupole rolls and offsets of `tests/support/peer_machines.py`.
Each cell holds the largest difference from xcoupling in tune, and in `betx1` and `bety2` as a fraction of their range.

{table}

- xcoupling tracks xtrack's elements, so that column alone compares optics calculations on the same model. Over all
  their common columns, the two differ by at most {worst:.0e} of a column's range.
- The other columns mostly compare magnet models: fringe fields in ELENA, the 51 mm orbit in LEIR, and the integration
  of sextupoles and gradient bends in SLS 2. None of the codes is the reference there.
- MAD-X and PTC read the machines' own files, except for LEP. LEP, and every pyAT lattice, is converted from the xtrack
  line by `tests/support/peers.py`.
- Conventions are converted: MAD-X gets the momentum offset as `pt`, and PTC's betas are divided by 1 + δ. The real
  parts of `f1001` and `f1010` have xtrack's sign, which is the opposite of that in optics_functions.
"""


def markdown(header: list[str], rows: Any) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def _madx(parts: list[Any]) -> Any:
    with peers.madx_session() as madx:
        peers.use_parts(madx, parts)
        optics = peers.madx_optics(madx)
    return optics | {name: optics[name][:-1] for name in BETAS}  # the start and each exit, without the end marker


CODES = {
    "xcoupling": lambda parts: xcp.twiss(as_line(parts)),
    "xtrack": lambda parts: as_line(parts).twiss4d(chrom=False),
    "MAD-X": _madx,
    "pyAT `linopt4`": lambda parts: peers.pyat_optics(peers.pyat_parts(parts), method=at.linopt4),
    "pyAT `linopt6`": lambda parts: peers.pyat_optics(peers.pyat_parts(parts), method=at.linopt6),
}


def judge(name: str, optics: Any) -> str:
    """What a code's optics of a hard ring get wrong, in words."""
    tunes = np.array([optics["qx"], optics["qy"]])
    if not np.isfinite(tunes).all():
        return "NaN"
    if name in UNSTABLE:
        return "gives tunes"
    expected, v, columns = exact_optics(HARD_RINGS[name])
    errors = [abs(tunes[::order] % 1 - expected).max() for order in (1, -1)]
    swapped, notes = errors[1] < errors[0], []
    if min(errors) > TOLERANCE:
        return f"tunes off by {min(errors):.0e}"
    if swapped and name in UNIQUE_MODES:
        notes.append("*other order*")
    if abs(tunes.sum() - counted_turns(HARD_RINGS[name], v[..., 0])[1]) > 0.5:
        notes.append("*other integers*")
    with contextlib.suppress(KeyError):
        betas = np.reshape([optics[column] for column in BETAS], (2, 2, -1))
        notes += _judge_betas(name, betas[:: -1 if swapped else 1], expected, columns)
    return ", ".join(notes) or "right"


def _judge_betas(name: str, betas: Any, tunes: Any, columns: Any) -> Any:
    """`betas` is (mode, plane, row)."""
    exact = np.reshape([columns[column] for column in BETAS], betas.shape)
    if name.startswith("equal_tunes"):  # for any pair of modes, (M - 1/M) / 2 = W Wᵀ J sin Ω
        matrices = transfer_matrices(HARD_RINGS[name])
        turns = matrices @ matrices[-1] @ inverse(matrices)
        exact = turns[:, (0, 2), (1, 3)].T[None] / np.sin(2 * np.pi * tunes.mean())
        betas = betas.sum(axis=0, keepdims=True)
    errors = abs(betas - exact).max(axis=(0, 1)) / exact.max()
    wrong = np.count_nonzero(~(errors < TOLERANCE))
    return [f"betas off by {errors.max():.0e} at {wrong} of {len(errors)} points"] if wrong else []


def outcome(name: str, code: Any) -> str:
    try:
        optics = code(HARD_RINGS[name])
    except xcp.UnstableError as error:
        return f"{error.verdict.kind}, growth {error.verdict.growth_rate:.6f}"
    except Exception as error:  # each peer has errors of its own
        message = str(error).strip().split("\n")[0]
        return f"raises `{message.split('. ')[0] or type(error).__name__}`"
    return judge(name, optics)


def reference(name: str) -> str:
    if name in UNSTABLE:
        return f"unstable, growth {precise_growth(ring_matrix(HARD_RINGS[name])):.6f}"
    return "{:.6f}, {:.6f}".format(*exact_optics(HARD_RINGS[name])[0])


def hard_cases() -> str:
    rows = [
        [name.replace("_", " "), reference(name), *(outcome(name, code) for code in CODES.values())]
        for name in HARD_RINGS
    ]
    return markdown(["ring", "fractional tunes", *CODES], rows)


def compare(name: str, line: Any, folder: Path, errors: Any, deltas: Any) -> Iterator[tuple[list[str], float]]:
    """Yields a row of the table for each momentum, and the largest gap to xtrack in any column."""
    with madx_machine(name, line, folder, errors) as madx:
        ring = peers.pyat_line(line)
        for delta in deltas:
            tw = xcp.twiss(line, delta)
            gaps = [
                peers.gaps(tw, peers.xtrack_optics(line, tw)),
                peers.gaps(tw, peers.madx_optics(madx, delta), exits=True),
                peers.gaps(tw, peers.ptc_optics(madx, delta), exits=True),
                peers.gaps(tw, peers.pyat_optics(ring, delta)),
            ]
            label = name.upper() + (", misaligned" if errors else "") + (f", δ = {delta:g}" if delta else "")
            cells = [f"{max(gap['qx'], gap['qy']):.0e}, {max(gap['betx1'], gap['bety2']):.0e}" for gap in gaps]
            yield [label, f"{tw.qx:.6f}, {tw.qy:.6f}", f"{tw.c_minus:.2e}", *cells], max(gaps[0].values())


def real_machines(folder: Path) -> str:
    results: list[tuple[list[str], float]] = []
    for name, (_, options) in MACHINES.items():
        print(name, file=sys.stderr)
        line = xcp.load(files(name, folder), **options)
        with knobs_set(line, KNOBS.get(name, {})):
            results += compare(name, line, folder, None, [0.0])
            with misaligned(name, line) as errors:
                results += compare(name, line, folder, errors, [0.0, OFF_MOMENTUM])
    rows, worst = zip(*results, strict=True)
    header = ["machine", "qx, qy", "`c_minus`", "xtrack", "MAD-X", "PTC", "pyAT `linopt6`"]
    return MACHINE_NOTES.format(table=markdown(header, rows), worst=max(worst))


def versions() -> str:
    with peers.madx_session() as madx:
        release = madx.version.release
    packages = {"xcoupling": xcp.__version__, "xtrack": version("xtrack"), "pyAT": version("accelerator-toolbox")}
    listed = ", ".join(f"{name} {number}" for name, number in packages.items())
    return f"{listed},\nMAD-X {release} with its PTC, through cpymad {version('cpymad')}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--lattices", type=Path, help="the test_data folder of a checkout of xtrack")
    parser.add_argument("--output", type=Path, default=ROOT / "docs" / "agreement.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    page = INTRODUCTION.format(versions=versions(), tolerance=TOLERANCE, cases=hard_cases())
    page += real_machines(arguments.lattices.resolve()) if arguments.lattices else "\nSkipped: no `--lattices` given.\n"
    arguments.output.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()

"""The command line's syntax."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._version import __version__
from ..files import bundled_lattices
from ..linear.symplectic import Array

# Of one scan. Ten million settings take minutes and a gigabyte.
MOST_SETTINGS = 10_000_000

_STATUSES = "exit status: 0 done, 1 a validation or correction failed, 2 bad input, 3 the ring is not stable"


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value


def _count(text: str) -> int:
    value = _number(text)
    if not (value.is_integer() and 1 <= value <= MOST_SETTINGS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {MOST_SETTINGS:,}")
    return int(value)


def _named(text: str, form: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
    return name.strip(), value


def _assignment(text: str) -> tuple[str, float]:
    name, value = _named(text, "KNOB=VALUE")
    return name, _number(value)


def _sweep(text: str) -> tuple[str, Array]:
    form = "KNOB=FIRST:LAST:COUNT or KNOB=VALUE,VALUE,..."
    name, values = _named(text, form)
    match values.split(":"):
        case [first, last, count]:
            return name, np.linspace(_number(first), _number(last), _count(count))
        case [listed]:
            return name, np.array([_number(value) for value in listed.split(",")])
    raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")


def _limit(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, ends = _named(text, "KNOB=LOW:HIGH")
    return name, tuple(_number(end) if end else None for end in ends.split(":"))


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _command(commands: Any, name: str, summary: str, writes: str, lattices: str = "+") -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary, epilog=_STATUSES)
    parser.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=f"{writes}; repeatable")
    if not lattices:
        return parser
    bundled = ", ".join(bundled_lattices())
    parser.add_argument("lattice", nargs=lattices, metavar="LATTICE", help=f"files in order, or one of {bundled}")
    group = parser.add_argument_group("lattice options")
    group.add_argument("--sequence", help="the ring's name, where the files hold several")
    group.add_argument(
        "--run", action="store_true", help="have MAD-X run the files, with their shell commands and output files"
    )
    group.add_argument("--set", type=_assignment, action="append", default=[], metavar="KNOB=VALUE", help="repeatable")
    group.add_argument("--particle", help="such as proton or electron")
    group.add_argument(
        "--p0c", metavar="MOMENTUM", help="the reference momentum, such as 450GeV; without a unit, in eV"
    )
    group.add_argument("--delta0", type=_number, default=0.0, help="the relative momentum deviation")
    group.add_argument("--disable-apertures", action="store_true", help="accept an orbit outside an aperture")
    return parser


def _parser() -> argparse.ArgumentParser:
    bundled = "\n".join(f"  {name:<8}{description}" for name, description in bundled_lattices().items())
    parser = argparse.ArgumentParser(
        prog="xcoupling",
        description="Coupled linear optics of accelerator rings. Try: xcoupling twiss elena",
        epilog=f"bundled lattices:\n{bundled}\n\n{_STATUSES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"xcoupling {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    table, plot = "a table (.tfs, .csv, .json)", "a plot (.png, .pdf, .svg)"

    twiss = _command(commands, "twiss", "verdict, tunes, coupling and optics of a ring", f"{table} or {plot}")
    twiss.add_argument("--rows", type=_count, default=12, help="how many rows to print (default 12)")
    twiss.add_argument("--columns", type=_names, metavar="A,B", help="the columns to print and plot")
    twiss.add_argument("--step", type=_number, metavar="METRES", help="add rows inside elements, at most so far apart")

    emittance = _command(commands, "emittance", "the equilibrium beam of an electron ring", f"{table} or {plot}")
    emittance.add_argument("--rows", type=_count, default=8, help="how many exciting elements to print (default 8)")
    emittance.set_defaults(delta0=None)

    validate = _command(commands, "validate", "compare an uncoupled ring plus one skew with the paper's map", table)
    validate.add_argument("--at", metavar="ELEMENT", help="where the skew goes (default: the start)")
    validate.add_argument("--coupling", type=_number, default=0.2, help="the paper's strength (default 0.2)")
    validate.add_argument("--tolerance", type=_number, default=1e-8, help="default 1e-8")

    diagram = _command(
        commands, "diagram", "the stability diagram: the paper's, or a ring's", f"{plot} or {table}", "*"
    )
    diagram.add_argument("--coupling", type=_number, help="the paper's strength, for its diagram (default 0.75)")
    diagram.add_argument("--half-width", type=_number, help="in tune, about a ring's working point (default 0.5)")
    diagram.add_argument("--points", type=_count, default=401, help="along each axis (default 401)")

    scan = _command(commands, "scan", "tunes, stability and coupling against knobs", f"{table} or {plot}")
    scan.add_argument(
        "--knob", type=_sweep, action="append", required=True, metavar="KNOB=FIRST:LAST:COUNT", help="or KNOB=A,B,C"
    )
    scan.add_argument("--grid", action="store_true", help="take every combination, not the knobs' values in step")
    scan.add_argument("--rows", type=_count, default=25, help="how many rows to print (default 25)")

    sources = _command(commands, "sources", "the elements that couple the planes, ranked", f"{table} or {plot}")
    sources.add_argument("--add-slices", action="store_true", help="give a sliced magnet one row")
    sources.add_argument("--rows", type=_count, default=15, help="how many rows to print (default 15)")

    correct = _command(commands, "correct", "knob settings that cancel coupling", f"strengths (.str, .madx) or {table}")
    correct.add_argument("--knobs", type=_names, nargs="+", action="extend", required=True, metavar="A,B")
    correct.add_argument("--at", type=_names, metavar="A,B", help="cancel f1001 and f1010 at these elements instead")
    correct.add_argument("--terms", type=_names, default=["difference", "sum"], help="default difference,sum")
    correct.add_argument(
        "--limit", type=_limit, action="append", default=[], metavar="KNOB=LOW:HIGH", help="repeatable"
    )
    correct.add_argument("--regularisation", type=_number, default=0.02, help="default 0.02")

    matrix = _command(commands, "matrix", "verdict and normal form of a 4x4 matrix from another code", table, "")
    matrix.add_argument("file", metavar="FILE", help="text, CSV or .npy, in the order x, px, y, py")
    matrix.add_argument("--symplectify", action="store_true", help="mend a measured or rounded matrix first")

    commands.add_parser("lattices", help="list the bundled lattices").set_defaults(output=[])
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, or an exit with status 2 and the usage."""
    words: list[str] = []
    for word in argv:  # argparse would take -1e-3 for an option
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return _parser().parse_args(words)

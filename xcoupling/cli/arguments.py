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


def _limit(text: str) -> tuple[tuple[str, ...], tuple[float | None, ...]]:
    name, ends = _named(text, "KNOB=LOW:HIGH")
    return tuple(_names(name)), tuple(_number(end) if end else None for end in ends.split(":"))


def _error(text: str) -> tuple[tuple[str, ...], str, float]:
    name, rms = _named(text, form := "ELEMENTS:ATTRIBUTE=RMS")
    elements, _, attribute = name.rpartition(":")
    if not (elements and attribute):
        raise argparse.ArgumentTypeError(f"expected {form}, not {text!r}")
    return tuple(_names(elements)), attribute, _number(rms)


def _names(text: str) -> list[str]:
    return re.findall(r"(?:\{\d*,\d*\}|[^,\s])+", text)  # a pattern's {1,2} stays whole


def _numbers(text: str) -> list[float]:
    return [_number(word) for word in _names(text)]


def _places(text: str) -> list[str | float]:
    return [float(word) if re.fullmatch(r"[\d.]+(e[+-]?\d+)?", word) else word for word in _names(text)]


def _command(commands: Any, name: str, summary: str, writes: str, lattices: str = "+") -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary, epilog=_STATUSES)
    parser.add_argument("-o", "--output", action="append", default=[], metavar="FILE", help=f"{writes}; repeatable")
    if not lattices:
        return parser
    bundled = ", ".join(bundled_lattices())
    if lattices == "--model":
        what = f"a Twiss table, a lattice's files in order, or one of {bundled}"
        parser.add_argument("--model", dest="lattice", nargs="+", required=True, metavar="FILE", help=what)
    else:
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


def _add_correction(parser: argparse.ArgumentParser, required: bool) -> None:
    group = parser.add_argument_group("coupling correction", "knobs and elements are given by name, type or pattern")
    group.add_argument("--knobs", type=_names, nargs="+", action="extend", required=required, metavar="A,B")
    group.add_argument("--at", type=_names, metavar="A,B", help="cancel f1001 and f1010 at these elements instead")
    group.add_argument("--terms", type=_names, help="of difference, sum and chromatic; or emittance")
    group.add_argument("--limit", type=_limit, action="append", default=[], metavar="KNOB=LOW:HIGH", help="repeatable")
    group.add_argument("--regularisation", type=_number, help="default 0.02 over the number of places")
    group.add_argument("--best", type=_count, metavar="N", help="use only the N knobs that do most")
    group.add_argument("--tune-knobs", type=_names, metavar="A,B", help="quadrupole knobs that hold the tunes")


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

    writes = f"strengths (.str, .madx), {table} or {plot}"
    _add_correction(_command(commands, "correct", "knob settings that cancel coupling", writes), required=True)

    errors = _command(commands, "errors", "coupling and emittances for many seeds of errors", f"{table} or {plot}")
    errors.add_argument(
        "--error",
        type=_error,
        action="append",
        required=True,
        metavar="ELEMENTS:ATTRIBUTE=RMS",
        help="such as Quadrupole:rot_s_rad=2e-4 or 'qf.*:k1_rel=1e-3'; repeatable",
    )
    errors.add_argument("--seeds", type=_count, default=100, help="how many (default 100)")
    errors.add_argument("--cut", type=_number, default=3.0, help="where the Gaussians end, in sigmas (default 3)")
    errors.add_argument("--workers", type=_count, default=1, help="how many processes (default 1)")
    errors.add_argument("--rows", type=_count, default=8, help="how many families to print (default 8)")
    orbit = errors.add_argument_group("orbit correction")
    orbit.add_argument("--correct-orbit", action="store_true", help="with the line's steering monitors and correctors")
    for name in ("--monitors", "--correctors"):
        orbit.add_argument(name, type=_names, metavar="A,B", help="or with these")
    _add_correction(errors, required=False)

    measure = _command(commands, "measure", "a machine's coupling from its BPMs' turns", writes, "--model")
    measure.add_argument("turns", nargs="+", metavar="TURNS", help="files of turns, before the options")
    measure.add_argument("--driven-at", type=_places, metavar="NAME_OR_S", help="the AC dipole; or two, for x and y")
    measure.add_argument("--free", action="store_true", help="the motion is free, even if it looks driven")
    measure.add_argument("--natural-tunes", type=_numbers, metavar="QX,QY", help="of driven motion, if they are known")
    measure.add_argument("--rows", type=_count, default=8, help="how many channels and sources to print (default 8)")
    _add_correction(measure, required=False)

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

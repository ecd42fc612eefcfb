"""The BEAM commands of MAD-X files."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from ...errors import FileError, warn
from ..beam import ENERGY_ATTRIBUTES, SPECIES, Beam
from ..text import listing
from .statements import Statement, attributes
from .variables import Value, Variables


class _Command(NamedTuple):
    particle: str | None
    written: dict[str, Value]
    taken: dict[str, Value]  # MAD-X evaluates them at once, also those with ':='
    origin: Statement


class Beams:
    """The default beam, under the name None, and those of single sequences."""

    def __init__(self, variables: Variables) -> None:
        self.commands: dict[str | None, list[_Command]] = {}
        self._variables = variables
        self._before_knobs: dict[Value, float] = {}

    def update(self, text: str, origin: Statement) -> None:
        """A BEAM command, which changes only what it names."""
        given = attributes(text)
        keys = given.keys() & {"mass", "charge", "bv", *ENERGY_ATTRIBUTES}
        written = {key: self._variables.read(given[key], origin) for key in keys}
        taken = {key: self._variables.now(value) for key, value in written.items()}
        command = _Command(given["particle"].word if "particle" in given else None, written, taken, origin)
        self.commands.setdefault(given["sequence"].word if "sequence" in given else None, []).append(command)
        if re.search(r"""(?i:particle)\s*=\s*["']\w*[A-Z]""", origin.text) and command.particle in SPECIES:
            warn(f"{origin}: taking {command.particle}s, though MAD-X knows a name in quotes only in lower case")
        if "radiate" in given and given["radiate"].text != "false":
            warn(f"{origin}: radiation is left off")
        self._variables.changed()

    def reset(self, sequence: str | None, origin: Statement) -> None:
        self.commands[sequence] = [_Command(None, {}, {}, origin)]
        self._variables.changed()

    def await_knobs(self) -> None:
        """From here on, a quantity written with ':=' follows its variables."""
        self._before_knobs = {value: self._variables.now(value).number for value in self.written()}

    def written(self) -> list[Value]:
        return [value for commands in self.commands.values() for one in commands for value in one.written.values()]

    def exists(self, sequence: str | None) -> bool:
        return sequence in self.commands or None in self.commands

    def direction(self, sequence: str | None) -> float | None:
        """The bv of the sequence's beam, if a command gives it."""
        for command in reversed(self._of(sequence)):
            if "bv" in command.taken:
                if (bv := self._numbers(command)["bv"]) not in (1, -1):
                    raise command.origin.error("bv must be 1 or -1")
                return bv
        return None

    def beam(self, sequence: str | None) -> Beam:
        beam = Beam()
        for command in self._of(sequence):
            try:
                beam = beam.updated(command.particle, self._numbers(command))
            except (ValueError, ArithmeticError) as error:
                lacked = sorted(
                    name for value in command.written.values() for name in self._variables.now(value).lacked
                )
                cause = f", as {listing(lacked)} has no value" if lacked else ""
                raise FileError(f"{command.origin}: the beam is not valid{cause} ({error})") from None
        return beam

    def quantity(self, owner: str, key: str) -> Value:
        """beam->key is the default beam's, and beam%name->key that of a sequence."""
        prefix, _, sequence = owner.partition("%")
        if prefix == "beam" and self.exists(sequence):
            if key == "bv":
                return Value(self.direction(sequence) or 1.0)
            if key in (known := self.beam(sequence).quantities()):
                return Value(known[key])
        return Value.unknown(f"{owner}->{key}")

    def _of(self, sequence: str | None) -> list[_Command]:
        return self.commands.get(sequence) or self.commands.get(None, [])

    def _numbers(self, command: _Command) -> dict[str, float]:
        numbers = {}
        for key, taken in command.taken.items():
            written, numbers[key] = command.written[key], taken.number
            if written in self._before_knobs:
                present = self._variables.now(written).number
                if present != self._before_knobs[written] or not (taken.number and math.isfinite(taken.number)):
                    numbers[key] = present
        return numbers

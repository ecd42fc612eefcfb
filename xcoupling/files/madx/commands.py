"""The MAD-X commands that act on the lattice: followed exactly, or else refused."""

from __future__ import annotations

import re

from ...errors import FileError, warn
from . import vocabulary
from .definitions import Definitions, Sequence
from .expressions import NAME
from .layout import Layout
from .statements import Given, Statement, attributes
from .variables import Value

_SEQUENCE = re.compile(rf"""\b(?:sequence|period)\s*=\s*["']?({NAME})""")
_BARE_NAME = re.compile(rf"\s*({NAME})\s*(?:,|$)")


class Commands:
    """Carries out commands on `defined`, and remembers which sequences were in use."""

    def __init__(self, defined: Definitions, finished: bool) -> None:
        self.used: dict[str, Layout | None] = {}  # the active one last; None where MAD-X could not have laid it out
        self.unknown: list[str] = []
        self._defined = defined
        self._finished = finished
        self._editing: str | None = None

    def run(self, word: str, rest: str, statement: Statement) -> None:
        """word, rest"""
        defined = self._defined
        if defined.open_sequence and (defined.is_element(word) or re.search(r"\bat\s*:?\s*=", rest)):
            defined.place(word, rest, statement)
        elif defined.is_element(word):
            defined.change(word, attributes(rest), statement)
        elif word == "endsequence":
            defined.open_sequence = None
        elif word == "beam":
            defined.beams.update(rest, statement)
        elif word == "resbeam":
            defined.beams.reset(_sequence_in(rest), statement)
        elif word == "use":
            self._use(rest, statement)
        elif word == "option":
            self._option(rest, statement)
        elif word == "vary":
            self._vary(rest, statement)
        elif word in ("seqedit", "flatten", "cycle", "endedit") or word in vocabulary.EDITING_COMMANDS:
            self._edit(word, rest, statement)
        elif word == "system":
            warn(f"{statement}: SYSTEM is left out: without --run or run=True, loading never runs a shell command")
        elif _is_refused(word, rest):
            raise statement.refusal(f"{word.upper()} is not supported")
        elif word in vocabulary.CHOOSING_COMMANDS and (name := _sequence_in(rest, bare=False)) in self.used:
            self.used[name] = self.used.pop(name)
        elif not is_passive(word, defined):
            if self._finished:
                raise statement.error(f"the lattice has no element {word}, or the statement cannot be carried out here")
            if defined.open_sequence or word in defined.lines or word in vocabulary.HONOURED:
                raise statement.refusal("this statement cannot be carried out here")
            attributes(rest)  # prose and other languages stop here
            self.unknown.append(word)

    def set_attribute(self, name: str, key: str, expression: str, statement: Statement) -> None:
        """name->key = expression"""
        if self._defined.is_element(name) and key not in vocabulary.LISTS:
            self._defined.change(name, {key: Given(expression)}, statement)
        elif self._finished and not name.startswith("beam"):
            raise statement.error(f"the lattice has no element {name} with such an attribute")
        elif name.startswith("beam") or name in vocabulary.KEYWORDS or self._defined.is_element(name):
            raise statement.refusal("this attribute cannot be set with an arrow")
        else:
            self.unknown.append(name)

    def has_effect(self, word: str, rest: str) -> bool:
        """Whether the command may change the lattice, or make another sequence the active one."""
        choosing = word in vocabulary.CHOOSING_COMMANDS and len(self.used) > 1 and "sequence" in rest
        return choosing or _is_refused(word, rest) or not is_passive(word, self._defined)

    def _use(self, rest: str, statement: Statement) -> None:
        if re.search(r"\brange\s*=(?!\s*#s\s*/\s*#e)", rest):
            warn(f"{statement}: the range is left out: the whole sequence is loaded")
        if self._finished or (name := _sequence_in(rest)) is None:
            return
        if name not in self._defined.lines and self.used:
            warn(f"{statement}: skipped, as in MAD-X, since there is no sequence {name}")
            return
        self.used.pop(name, None)
        self.used[name] = None
        if name in self._defined.lines and self._defined.beams.exists(name):
            try:
                self.used[name] = Layout(self._defined, name)
            except FileError:  # it may still be mended, by a later file or a knob, or not be the ring
                return

    def _option(self, rest: str, statement: Statement) -> None:
        for key, given in attributes(rest).items():
            if key in (*self._defined.options, "update_from_parent", "thin_cf"):
                if given.text not in ("true", "false"):
                    raise statement.refusal(f"the option {key} must be true or false")
                if key in self._defined.options:
                    self._defined.options[key] = given.text == "true"
                    self._defined.variables.changed()
                elif given.text == "true":
                    raise statement.refusal(f"the option {key} is not supported")

    def _vary(self, rest: str, statement: Statement) -> None:
        """What a MATCH varies has no value until it is set again."""
        match = re.search(rf"""\bname\s*=\s*["']?({NAME})(?:\s*->\s*({NAME}))?""", rest) or _BARE_NAME.match(rest)
        if not match or self._finished:
            raise statement.refusal("MATCH is not supported")
        unknown = Value.unknown(f"the MATCH with {statement.cited}")
        if match.lastindex == 1:
            self._defined.variables.assign(match[1], unknown)
        elif element := self._defined.elements.get(match[1]):
            element.values[match[2]] = unknown
            self._defined.variables.changed(match[1])

    def _edit(self, word: str, rest: str, statement: Statement) -> None:
        if word == "seqedit":
            self._editing = _sequence_in(rest)
        elif word == "endedit":
            self._editing = None
        else:
            name = _sequence_in(rest) if word == "makethin" else self._editing
            if name is None or (sequence := self._defined.lines.get(name)) is None:
                raise statement.refusal(f"{word.upper()} is not supported")
            start = attributes(rest).get("start") if word == "cycle" else None
            if (start or word == "flatten") and isinstance(sequence, Sequence):
                sequence.cycled += [start.word] if start else []
                sequence.flattened = sequence.flattened or (statement, self._defined.geometry(name))
            elif word == "makethin" and isinstance(sequence, Sequence):  # it slices the inner sequences too
                for edited in (name, *(sequence.names() & self._defined.lines.keys())):
                    self._defined.edited.setdefault(edited, statement)
            elif word != "flatten":
                self._defined.edited.setdefault(name, statement)
            if name in self.used:
                self.used[name] = None


def is_passive(word: str, defined: Definitions) -> bool:
    """Whether it is a command that only computes, prints or selects."""
    return (word in vocabulary.HARMLESS_COMMANDS or word.startswith("ptc_")) and not defined.is_element(word)


def _is_refused(word: str, rest: str) -> bool:
    flag = vocabulary.REFUSED_FLAGS.get(word)
    return word in vocabulary.REFUSED_COMMANDS or (flag is not None and flag in rest)


def _sequence_in(arguments: str, bare: bool = True) -> str | None:
    match = _SEQUENCE.search(arguments) or (_BARE_NAME.match(arguments) if bare else None)
    return match[1] if match else None

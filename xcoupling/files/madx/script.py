"""MAD-X files followed statement by statement: CALL, RETURN, IF, and a verdict on every command."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from lark import LarkError

from ...errors import CouplingError, FileError
from ...progress import progress_bar
from .. import text as files
from ..text import notify, one_line
from . import vocabulary
from .definitions import Definitions
from .statements import NAME, Statement, attributes, statements, unquoted
from .variables import Value, Variables

MAX_CALLS = 10_000  # files that each call the next twice would otherwise take for ever
MAX_CALL_DEPTH = 50  # MAD-X itself stops at 100 open inputs, and real models need five

_ASSIGNMENT = re.compile(rf"((?:(?:const|real|int|shared)\s+)*)({NAME})\s*(:?=)\s*(.+)", re.DOTALL)
_ARROW_ASSIGNMENT = re.compile(rf"({NAME})\s*->\s*({NAME}\s*:?=.+)", re.DOTALL)
_COMMAND = re.compile(rf"""(?:(?:shared\s+)?"?({NAME})"?\s*:\s*)?"?({NAME})"?\s*,?(.*)""", re.DOTALL)
_CALLED = re.compile(r"""call\s*,?\s*(?:file\s*=\s*)?("[^"]+"|'[^']+'|[^\s,"']+)""", re.IGNORECASE)
_USED = re.compile(rf"""(?:sequence|period)\s*=\s*["']?({NAME})|^\s*({NAME})\s*(?:,|$)""")


class _Return(Exception):
    """RETURN: the end of the present file."""


class _Stop(Exception):
    """STOP, EXIT or QUIT: the end of the present file and of those that called it."""


class Script:
    """Reads MAD-X files in order into `variables` and `definitions`."""

    def __init__(self, variables: Variables, variables_only: bool = False) -> None:
        self.variables = variables
        self.definitions = Definitions(variables)
        self._variables_only = variables_only  # the lattice came from elsewhere, and these are its strength files
        self._open_files: list[Path] = []
        self._macros: dict[str, Statement] = {}
        self._unknown: list[str] = []
        self._calls = self._size = self._count = 0

    def read(self, text: str, path: Path) -> None:
        """Follow one of the user's files, and those that it calls."""
        self._unknown, count = [], self._count
        with progress_bar(f"Reading {path.name}", "statements") as self._bar, contextlib.suppress(_Stop):
            self._run_file(text, path)
        if sequence := self.definitions.open_sequence:
            raise sequence.origin.error("the file is cut off, as this sequence has no ENDSEQUENCE")
        if self._count == count:
            notify(f"{path}: the file holds nothing but comments")
        if self._unknown:
            unknown = files.listing(dict.fromkeys(self._unknown))
            notify(f"{path}: skipped statements on what is neither a known command nor an element: {unknown}")

    def _run_file(self, text: str, path: Path) -> None:
        self._size += len(text)
        if self._size > files.MAX_BYTES:
            raise FileError(f"{path}: the files together are larger than the limit of {files.MAX_BYTES / 2**20:g} MiB")
        self._open_files.append(path)
        try:
            self._run(statements(text, path))
        except _Return:
            pass
        finally:
            self._open_files.pop()

    def _run(self, block: Iterable[Statement]) -> None:
        branch_taken = None  # within a chain of if, elseif and else: whether a branch has run
        for statement in block:
            self._count += 1
            self._bar.update()
            try:
                if statement.body is None:
                    branch_taken = None
                    self._run_plain(statement)
                else:
                    branch_taken = self._run_block(statement, branch_taken)
            except CouplingError:
                raise
            except LarkError:
                raise statement.error("not valid MAD-X, or a semicolon is missing") from None
            except (ValueError, KeyError, TypeError, ArithmeticError, RecursionError) as error:
                raise statement.error(one_line(error.args[-1] if error.args else repr(error))) from None

    def _run_block(self, statement: Statement, branch_taken: bool | None) -> bool | None:
        head = statement.text.lower()
        word = re.split(r"[\s(:]", head, maxsplit=1)[0]
        if head.endswith("="):
            self._macros[word] = statement
            return None
        if word == "while":
            if not self._is_harmless(statement):
                raise statement.error(_not_supported("WHILE"))
            return None
        if word != "if" and branch_taken is None:
            raise statement.error("there is no IF before it")
        if word != "if" and branch_taken:
            return True
        if self._is_harmless(statement) and "table" in head:
            return False
        if taken := word == "else" or self.variables.holds(head[head.index("(") + 1 : -1]):
            self._run(statement.inner())
        return taken

    def _run_plain(self, statement: Statement) -> None:
        text = statement.text.lower()
        if match := _ASSIGNMENT.fullmatch(text):
            qualifiers, name, sign, expression = match.groups()
            value = self.variables.evaluate(expression, deferred=sign == ":=")
            if "int" in qualifiers and value.finite:
                value = Value(float(int(value.now)), lacked=frozenset(self.variables.missing([value])))
            self.variables.assign(name, value, constant="const" in qualifiers)
        elif match := _ARROW_ASSIGNMENT.fullmatch(text):
            self._run_command(match[1], match[2], statement, arrow=True)
        elif not (match := _COMMAND.fullmatch(text)):
            raise statement.error("not a MAD-X statement that can be read")
        elif match[1] and match[1] != match[2] and not _is_passive(match[2], self.definitions):
            self._define(match[1], match[2], match[3], statement)
        else:
            self._run_command(match[2], match[3], statement)

    def _define(self, name: str, parent: str, rest: str, statement: Statement) -> None:
        if self._variables_only:
            raise statement.error("a file that follows a finished lattice can only set variables")
        if parent == "sequence":
            if self.definitions.open_sequence:
                raise statement.error("the sequence before this one has no ENDSEQUENCE")
            self.definitions.begin_sequence(name, rest, statement)
        elif parent == "line":
            self.definitions.define_line(name, rest, statement)
        elif self.definitions.is_class(parent):
            self.definitions.define(name, parent, rest, statement)
        else:
            raise statement.error(f"{parent} is not an element type or an element defined so far")

    def _run_command(self, word: str, rest: str, statement: Statement, arrow: bool = False) -> None:
        defined = self.definitions
        if arrow and word in defined.elements:
            defined.change(word, rest)
        elif word in defined.elements or (defined.open_sequence and re.search(r"\bat\s*:?=", rest)):
            defined.mention(word, rest, statement)
        elif word == "endsequence":
            defined.open_sequence = None
        elif word == "call":
            self._call(statement)
        elif word == "return":
            raise _Return
        elif word in ("stop", "exit", "quit"):
            raise _Stop
        elif word == "beam":
            defined.set_beam(rest, statement)
        elif word == "resbeam":
            defined.beams.pop(_sequence_in(rest), None)
        elif word == "use":
            self._use(rest, statement)
        elif word == "option":
            self._option(rest, statement)
        else:
            self._judge(word, rest, statement)

    def _judge(self, word: str, rest: str, statement: Statement) -> None:
        """Pass over, report or refuse a command that is not carried out."""
        if word == "exec":
            macro = self._macros.get(re.split(r"[\s(]", rest.strip(), maxsplit=1)[0])
            if macro is None or not self._is_harmless(macro):
                raise statement.error(_not_supported("a macro that changes the lattice"))
        elif word in vocabulary.SKIPPED_COMMANDS:
            notify(f"{statement}: {word.upper()} is left out: {vocabulary.SKIPPED_COMMANDS[word]}")
        elif word in vocabulary.REFUSED_COMMANDS or word in ("if", "elseif", "else", "while"):
            raise statement.error(_not_supported(word.upper()))
        elif not _is_passive(word, self.definitions) and word != "seqedit":
            if self._variables_only or self.definitions.open_sequence or word in self.definitions.lines:
                raise statement.error("this statement cannot be carried out here")
            list(attributes(rest))  # prose and other languages stop here
            self._unknown.append(word)

    def _is_harmless(self, block: Statement) -> bool:
        for statement in block.inner():
            match = _COMMAND.fullmatch(text := statement.text.lower())
            if statement.body is not None or _ASSIGNMENT.fullmatch(text) or not match:
                return False
            if not _is_passive(match[2], self.definitions) and match[2] != "use":
                return False
        return True

    def _use(self, rest: str, statement: Statement) -> None:
        if name := _sequence_in(rest):
            self.definitions.used.append(name)
            self.variables.refresh_arrows("beam")
        if re.search(r"\brange\s*=(?!\s*#s\s*/\s*#e)", rest):
            notify(f"{statement}: the range is left out: the whole sequence is loaded")

    def _option(self, rest: str, statement: Statement) -> None:
        for key, _, value in attributes(rest):
            enabled = unquoted(value) not in ("false", "0")
            if key == "rbarc":
                self.definitions.rbarc = enabled
            elif (key, enabled) in (("update_from_parent", True), ("thin_foc", False)):
                raise statement.error(_not_supported(f"the option {key}"))

    def _call(self, statement: Statement) -> None:
        if not (match := _CALLED.fullmatch(statement.text)):
            raise statement.error("CALL needs file=")
        name = unquoted(match[1]).replace("\\", "/")
        files.refuse_url(name, f"{statement}: ")
        # Beside the calling file; or else beside the first file, where MAD-X would have been started.
        places = [statement.path.parent / name, self._open_files[0].parent / name]
        try:
            path = next((place for place in places if place.exists()), places[0])
            text = files.decode(files.read_bytes(path), path)
        except (FileError, OSError) as error:
            raise FileError(f"{statement}: cannot CALL {error}") from None
        if any(path.samefile(caller) for caller in self._open_files):
            chain = " -> ".join(file.name for file in [*self._open_files, path])
            raise FileError(f"{statement}: the files CALL each other in a cycle: {chain}")
        self._calls += 1
        if self._calls > MAX_CALLS or len(self._open_files) > MAX_CALL_DEPTH:
            raise statement.error(f"more than {MAX_CALLS} CALLs, or more than {MAX_CALL_DEPTH} within each other")
        self._run_file(text, path)


def _is_passive(word: str, definitions: Definitions) -> bool:
    known = word in vocabulary.HARMLESS_COMMANDS or word in vocabulary.MATCH_COMMANDS or word.startswith("ptc_")
    return known and word not in definitions.elements


def _sequence_in(arguments: str) -> str | None:
    match = _USED.search(arguments)
    return match and (match[1] or match[2])


def _not_supported(what: str) -> str:
    return f"{what} is not supported; convert the finished lattice with xt.Line.from_madx_sequence and load its JSON"

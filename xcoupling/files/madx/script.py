"""MAD-X files followed statement by statement: CALL, RETURN, IF, and a verdict on every command."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import CouplingError, FileError, warn
from ...progress import progress_bar
from .. import text as files
from ..text import one_line
from . import vocabulary
from .commands import Commands, is_passive
from .definitions import Definitions
from .expressions import NAME, TRUNCATE, IllegalExpression, MisplacedSign
from .lines import parse_line
from .statements import STRING, Given, Statement, statements, unquoted
from .variables import Value

MAX_CALLS = 10_000  # files that each call the next twice would otherwise take for ever
MAX_CALL_DEPTH = 50  # MAD-X itself stops at 100 open inputs, and real models need five

_ASSIGNMENT = re.compile(
    rf"((?:(?:const|real|int|shared)[ \t]+)*)({NAME})\s*(->\s*{NAME}\s*)?(:?)\s*=\s*(.*)", re.DOTALL
)
_COMMAND = re.compile(rf"""(?:(?:shared\s+)?"?({NAME})"?[\s,]*:\s*)?"?({NAME})"?\s*,?(.*)""", re.DOTALL)
_LINE = re.compile(rf"({NAME})\s*(?:\(([^()]*)\))?[\s,]*:\s*line\s*:?\s*=(.*)", re.DOTALL)
_CALLED = re.compile(r"""call\s*,?\s*(?:file\s*=\s*)?("[^"]+"|'[^']+'|[^\s,"']+)""", re.IGNORECASE)
_PRIMED = re.compile(r"""[^'"]*\w'""")
_UNDECIDED = "the condition cannot be decided without running MAD-X"


class _Stop(Exception):
    """STOP, EXIT or QUIT: the end of the present file and of those that called it."""


class Script:
    """Reads MAD-X files in order into `defined`."""

    def __init__(self, defined: Definitions, finished: bool = False) -> None:
        self.defined = defined
        self.commands = Commands(defined, finished)
        self._finished = finished  # the lattice came from elsewhere, and these are its strength files
        self._open_files: list[Path] = []
        self._macros: dict[str, Statement] = {}
        self._skipped: list[Statement] = []
        self._returning = False
        self._calls = self._size = self._count = 0

    def read(self, text: str, path: Path) -> None:
        """Follow one of the user's files, and those that it calls."""
        self._skipped, self.commands.unknown, count = [], [], self._count
        with progress_bar(f"Reading {path.name}", "statements") as self._bar, contextlib.suppress(_Stop):
            self._run_file(text, path)
        if sequence := self.defined.open_sequence:
            raise sequence.origin.error("the file is cut off, as this sequence has no ENDSEQUENCE")
        if self._count == count:
            warn(f"{path}: the file holds nothing but comments")
        if self._skipped:
            first, more = self._skipped[0], len(self._skipped) - 1
            warn(
                f"{first}: skipped, as MAD-X cannot read it either: {first.quoted}" + f", and {more} more" * bool(more)
            )
        if self.commands.unknown:
            unknown = files.listing(dict.fromkeys(self.commands.unknown))
            warn(f"{path}: skipped statements on what is neither a known command nor an element: {unknown}")

    def _run_file(self, text: str, path: Path) -> None:
        self._size += len(text)
        if self._size > files.MAX_BYTES:
            raise FileError(f"{path}: the files together are larger than the limit of {files.MAX_BYTES / 2**20:g} MiB")
        self._open_files.append(path)
        outer, self._returning = self._returning, False
        try:
            self._run(statements(text, path))
        finally:
            self._open_files.pop()
            self._returning = outer

    def _run(self, block: Iterable[Statement]) -> None:
        chain = None  # of if, elseif and else: whether a branch is "taken", none so far ("open"), or "undecided"
        for statement in block:
            self._count += 1
            self._bar.update()
            try:
                if statement.body is None:
                    chain = None
                    self._run_plain(statement)
                else:
                    chain = self._run_block(statement, chain)
            except _Stop:
                if statement.body is not None and not statement.ends_line:
                    raise statement.refusal("after the STOP in it, MAD-X goes on to the end of the line") from None
                raise
            except CouplingError:
                raise
            except IllegalExpression as error:
                raise statement.error(f"not valid MAD-X, or a semicolon is missing ({error})") from None
            except RecursionError:
                raise statement.error("blocks or deferred expressions are nested too deep") from None
            except (ValueError, ArithmeticError) as error:
                raise statement.refusal(one_line(error)) from None
            if self._returning and statement.ends_line:  # MAD-X has read the whole line, and carries it out
                return

    def _run_block(self, statement: Statement, chain: str | None) -> str | None:
        head = statement.text.lower()
        word = re.split(r"[\s(:]", head, maxsplit=1)[0]
        if head.endswith("="):
            self._macros[word] = statement
            return None
        if word in ("else", "elseif"):
            if chain is None:
                raise statement.refusal("there is no IF just before it")
            if chain == "taken":
                return chain
        else:
            chain = "open"
        holds = head == "else" or self.defined.variables.holds(head[head.index("(") + 1 : -1], statement)
        if word == "while":
            if holds is not False:
                raise statement.refusal("WHILE is not supported")
            return None
        if holds is False:
            return chain
        if holds is None or chain == "undecided":
            if any(self._effects(statement)):
                raise statement.refusal(_UNDECIDED)
            return "undecided"
        self._run(statement.inner())
        return "taken"

    def _run_plain(self, statement: Statement) -> None:
        text = statement.text.lower()
        if text[0] == "#" or (("'" in text or '"' in text) and _is_primed(statement)):
            self._skipped.append(statement)
        elif match := _ASSIGNMENT.fullmatch(text):
            self._assign(match, statement)
        elif "line" in text and (match := _LINE.fullmatch(text)):
            self._check_definition(statement)
            self.defined.lines[match[1]] = parse_line(match[2], match[3], statement)
        elif not (match := _COMMAND.fullmatch(text)):
            raise statement.refusal("not a MAD-X statement that can be read")
        elif match[1] and match[1] != match[2] and not is_passive(match[2], self.defined):
            self._define(match[1], match[2], match[3], statement)
        elif self.defined.is_element(match[2]) or match[2] not in ("call", "return", "stop", "exit", "quit", "exec"):
            self.commands.run(match[2], match[3], statement)
        elif match[2] == "call":
            self._call(statement)
        elif match[2] == "exec":
            self._exec(match[3], statement)
        elif match[3].strip():
            raise statement.error("a semicolon is missing")
        elif match[2] == "return":
            self._returning = True
        else:
            raise _Stop

    def _assign(self, match: re.Match[str], statement: Statement) -> None:
        qualifiers, name, arrow, colon, expression = match.groups()
        if arrow:  # evaluated at once, also with ':='
            self.commands.set_attribute(name, arrow[2:].strip(), expression, statement)
            return
        variables = self.defined.variables
        try:
            value = variables.read(Given(expression, bool(colon)), statement)
        except IllegalExpression as error:
            if re.search(r"[=:{}]", expression):
                raise
            if isinstance(error, MisplacedSign) and "\n" not in expression:
                self._skipped.append(statement)
                return
            value = Value.unknown(f"the illegal expression in {statement.cited}")
        if name in vocabulary.HONOURED:
            self._skipped.append(statement)
            return
        if "int" in qualifiers:
            whole = Value(program=(*value.steps, TRUNCATE), lacked=value.lacked)
            value = whole if value.program else variables.now(whole)
        variables.assign(name, value, constant="const" in qualifiers)

    def _check_definition(self, statement: Statement) -> None:
        if self._finished:
            raise statement.error("a file that follows a finished lattice can only set variables and attributes")

    def _define(self, name: str, parent: str, rest: str, statement: Statement) -> None:
        self._check_definition(statement)
        if parent == "sequence":
            if self.defined.open_sequence:
                raise statement.error("the sequence before this one has no ENDSEQUENCE")
            self.defined.begin_sequence(name, rest, statement)
            self.commands.used.pop(name, None)
        elif name in vocabulary.KEYWORDS and parent != "marker":  # MAD-X skips a marker too, with no effect
            self._skipped.append(statement)
        elif (
            parent in vocabulary.KEYWORDS and parent not in vocabulary.HONOURED and parent not in self.defined.elements
        ):
            raise statement.refusal("a command with a label is not supported")
        else:
            self.defined.define(name, parent, rest, statement)

    def _exec(self, text: str, statement: Statement) -> None:
        """A macro may compute, print, and choose the sequence."""
        name, *arguments = re.findall(r"[^\s,()]+", text) or [""]
        if (macro := self._macros.get(name)) is None:
            raise statement.refusal("the macro is not defined")
        formals = re.findall(r"[^\s,()]+", macro.text.lower().rpartition(":")[0])[1:]
        actual = dict(zip(formals, arguments, strict=False))
        for effect in self._effects(macro):
            words = [str(actual.get(word, word)) for word in re.split(rf"({NAME})", effect.text.lower())]
            if effect.body is not None or words[1:2] not in (["use"], ["twiss"]) or "$" in "".join(words):
                raise statement.refusal("a macro that changes the lattice is not supported")
            self._run_plain(Statement("".join(words), statement.path, statement.line))

    def _effects(self, block: Statement) -> Iterator[Statement]:
        """The statements of a block that do more than compute or print."""
        for statement in block.inner():
            match = _COMMAND.fullmatch(text := statement.text.lower())
            is_command = statement.body is None and not _ASSIGNMENT.fullmatch(text)
            if not (is_command and match) or self.commands.has_effect(match[2], match[3]):
                yield statement

    def _call(self, statement: Statement) -> None:
        if not (match := _CALLED.fullmatch(statement.text)):
            raise statement.error("CALL needs file=")
        name = unquoted(match[1]).replace("\\", "/")
        files.refuse_url(name, f"{statement}: ")
        # MAD-X looks only where it was started, which is most often beside the first file.
        places = [self._open_files[0].parent / name, statement.path.parent / name, Path(name)]
        try:
            path = next((place for place in places if place.exists()), places[1])
            text = files.decode(files.read_bytes(path), path)
        except (FileError, OSError) as error:
            raise FileError(f"{statement}: cannot CALL {one_line(error, 400)}") from None
        if any(path.samefile(caller) for caller in self._open_files):
            chain = " -> ".join(file.name for file in [*self._open_files, path])
            raise FileError(f"{statement}: the files CALL each other in a cycle: {chain}")
        self._calls += 1
        if self._calls > MAX_CALLS or len(self._open_files) > MAX_CALL_DEPTH:
            raise statement.error(f"more than {MAX_CALLS} CALLs, or more than {MAX_CALL_DEPTH} within each other")
        self._run_file(text, path)


def _is_primed(statement: Statement) -> bool:
    """Whether a name has a prime. To MAD-X that opens a string, which swallows the statement."""
    primed = _PRIMED.match(statement.text) is not None
    unclosed = re.search("['\"]", re.sub(STRING, "", statement.text)) is not None and statement.text.count('"') != 2
    if (primed and ";" in statement.text) or (unclosed and not statement.ends_line):
        raise statement.refusal("a quotation mark is not closed, and hides what follows from MAD-X")
    return primed

"""Seeded damage to a file, of the kinds that editors, transfers and other programs do."""

import random
import re

WORDS = [b"", b"0", b"-1", b"2", b"1.5", b"1e999", b"1e300", b"1e-300", b"nan", b"NaN", b"1000000", b"9" * 30, b"null"]
WORDS += [b"true", b"x", b'"x"', b'""', b"'x'", b"[]", b"[0]", b"[[1, 2], [3]]", b"{}", "é−٣".encode(), b"%", b"\\"]
MARKS = b"\"'[]{}(),;:=@*$#%\n\t .-e0\x00\xff"

_TOKEN = re.compile(rb"""\[[^][]*\]|"[^"\n]*"|[-+.\w%]+""")
_NUMBER = re.compile(rb"(?<![\w.])-?\d[-+.\de]*")


def mutated(data: bytes, seed: int) -> bytes:
    """`data` after one to three changes."""
    rng = random.Random(seed)
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        data = _changed(data, rng)
    return data


def _changed(data: bytes, rng: random.Random) -> bytes:
    at, lines = rng.randrange(len(data) + 1), data.splitlines(keepends=True)
    kind = rng.choice(["cut", "span", "mark", "byte", "line", "word", "word", "number", "number", "number"])
    if kind in ("word", "number") and (tokens := list((_TOKEN if kind == "word" else _NUMBER).finditer(data))):
        token = rng.choice(tokens)
        word = rng.choice(tokens)[0] if rng.random() < 0.3 else rng.choice(WORDS)
        return data[: token.start()] + word + data[token.end() :]
    if kind == "line" and lines:
        line = lines.pop(rng.randrange(len(lines)))
        for _ in range(rng.randrange(3)):  # lost, moved or doubled
            lines.insert(rng.randrange(len(lines) + 1), line)
        return b"".join(lines)
    if kind == "span":
        return data[:at] + data[at + rng.randrange(1, 30) :]
    if kind in ("mark", "byte"):
        return data[:at] + bytes([rng.choice(MARKS if kind == "mark" else range(256))]) + data[at + rng.randrange(2) :]
    return data[:at]

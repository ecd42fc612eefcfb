"""Output that is either complete or absent."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from ..errors import FileError


@contextlib.contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` only if the block succeeds.

    A place that cannot be written raises `FileError` on entry, before any work is done. A symbolic link is written
    through, and an old file's permissions are kept.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    temporary = target.parent / f".xcoupling-{secrets.token_hex(8)}{Path(path).suffix}"
    try:
        _check_target(target, path)
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # or a crash could leave the new name with no content
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise FileError(f"{path}: cannot be written ({error.strerror or error})") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _check_target(target: Path, path: object) -> None:
    if not target.parent.is_dir():
        raise FileError(f"{path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise FileError(f"{path}: is {'a folder, ' if target.is_dir() else ''}not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(f"{path}: the file is write-protected")

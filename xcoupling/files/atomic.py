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
    target = check_target(path)
    temporary = target.parent / f".xcoupling-{secrets.token_hex(8)}{Path(path).suffix}"
    try:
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


def check_target(path: str | os.PathLike[str]) -> Path:
    """The file that `path` stands for, or `FileError` if it plainly cannot be written."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise FileError(f"{path}: the folder {target.parent} does not exist")
    if os.path.exists(target) and not target.is_file():
        raise FileError(f"{path}: is {'a folder, ' if target.is_dir() else ''}not a regular file")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise FileError(f"{path}: the file is write-protected")
    return target

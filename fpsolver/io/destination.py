"""Checking where output goes, and writing it all at once or not at all."""

import os
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.io import atomic
from fpsolver.messages import cause_of

FilePath = str | os.PathLike[str]


class UnwritableError(InputError):
    """A file cannot be written. `problem` says why, without the remedy."""

    def __init__(self, path: FilePath, cause: str) -> None:
        self.problem = f"Cannot write {os.fspath(path)!r}: {cause}."
        super().__init__(f"{self.problem} Give another path.")


def resolve(path: FilePath) -> Path:
    """The file that a path names, with ~ and links followed."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def check_destination(path: FilePath) -> Path:
    """The file that `path` names, if it can be written. Nothing on disk changes."""
    target = resolve(path)
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise UnwritableError(path, "it names a folder, not a file")
        if not target.parent.is_dir():
            raise UnwritableError(path, "its folder does not exist")
        # The rename that ends a write would replace a device or a protected file just as well.
        if target.exists() and not target.is_file():
            raise UnwritableError(path, "it is not an ordinary file")
        if target.exists() and not os.access(target, os.W_OK):
            raise UnwritableError(path, "the file is read-only")
        atomic.try_writing(target.parent)
    except OSError as error:
        raise UnwritableError(path, cause_of(error)) from None
    return target


def write_atomically(path: FilePath, content: bytes | memoryview) -> None:
    """Write a file. If that fails, whatever the path held before is still there."""
    target = check_destination(path)
    try:
        atomic.write(target, content)
    except OSError as error:
        raise UnwritableError(path, cause_of(error)) from None

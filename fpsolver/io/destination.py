"""Checking where output goes, and writing it all at once or not at all."""

import contextlib
import os
import shutil
import time
import uuid
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.messages import cause_of

FilePath = str | os.PathLike[str]

# In seconds. No write lasts as long, so an older partial file is from a process that was killed.
_ABANDONED = 3600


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
        try_writing(target.parent)
    except OSError as error:
        raise UnwritableError(path, cause_of(error)) from None
    return target


def write_atomically(path: FilePath, content: bytes | memoryview) -> None:
    """Write a file. If that fails, whatever the path held before is still there."""
    target = check_destination(path)
    try:
        write_durably(target, content)
    except OSError as error:
        raise UnwritableError(path, cause_of(error)) from None


def write_durably(path: Path, content: bytes | memoryview, *, replace: bool = True) -> None:
    """Write durably, or raise `OSError`. Without `replace`, a file that got there first stays."""
    partial = _partial_file(path.parent)
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        # Some file systems have no modes, and a new file has none to keep.
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        (os.replace if replace else _create)(partial, path)
        _sync(path.parent)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _partial_file(folder: Path) -> Path:
    """A new name for a write in progress."""
    return folder / f".fpsolver-{uuid.uuid4().hex}.part"


def try_writing(folder: Path) -> None:
    """Raise `OSError` if no file can be made in a folder.

    On Windows before Python 3.13, `tempfile` takes a refusal for a name in use, and tries billions.
    """
    partial = _partial_file(folder)
    open(partial, "xb").close()
    partial.unlink(missing_ok=True)


def delete_abandoned(folder: Path) -> None:
    """Delete the partial files that killed processes left behind."""
    for partial in folder.glob(".fpsolver-*.part"):
        with contextlib.suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED:
                partial.unlink()


def _create(partial: Path, path: Path) -> None:
    try:
        # Unlike a rename, a link fails if the name is taken, on NFS too.
        os.link(partial, path)
    except OSError:
        if not os.path.lexists(path):  # This file system has no links.
            os.replace(partial, path)


def _sync(folder: Path) -> None:
    """Make a rename survive a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

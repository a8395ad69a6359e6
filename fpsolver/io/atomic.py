"""Files that are written all at once or not at all."""

import contextlib
import os
import shutil
import time
import uuid
from pathlib import Path

# No write lasts this many seconds, so an older partial file is from a process that was killed.
_ABANDONED = 3600


def write(path: Path, content: bytes | memoryview, *, replace: bool = True) -> None:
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


def tidy(folder: Path) -> None:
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

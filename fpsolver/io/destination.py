"""Checking where output goes, and writing it all at once or not at all."""

import contextlib
import os
import shutil
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.messages import cause_of
from fpsolver.sweeps.records import partial_file, try_writing

FilePath = str | os.PathLike[str]

ELSEWHERE = "Give another path."


def resolve(path: FilePath) -> Path:
    """The file that a path names, with ~ and links followed."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _refusal(path: FilePath, cause: str) -> InputError:
    return InputError(f"Cannot write {os.fspath(path)!r}: {cause}. {ELSEWHERE}")


def check_destination(path: FilePath) -> Path:
    """The file that `path` names, if it can be written. Nothing on disk changes."""
    target = resolve(path)
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise _refusal(path, "it names a folder, not a file")
        if not target.parent.is_dir():
            raise _refusal(path, "its folder does not exist")
        # The rename that ends a write would replace a device or a protected file just as well.
        if target.exists() and not target.is_file():
            raise _refusal(path, "it is not an ordinary file")
        if target.exists() and not os.access(target, os.W_OK):
            raise _refusal(path, "the file is read-only")
        try_writing(target.parent)
    except OSError as error:
        raise _refusal(path, cause_of(error)) from None
    return target


def write_atomically(path: FilePath, content: bytes | memoryview) -> None:
    """Write a file. If that fails, whatever the path held before is still there."""
    target = check_destination(path)
    partial = partial_file(target.parent)
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        # Some file systems have no modes, and a new file has none to keep.
        with contextlib.suppress(OSError):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise _refusal(path, cause_of(error)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()

"""JSON files that are written all at once or not at all, and that show any damage."""

import contextlib
import hashlib
import json
import os
import time
import uuid
from pathlib import Path
from typing import Any

from fpsolver.errors import InputError
from fpsolver.messages import cause_of, unreadable

FORMAT = "fpsolver sweep"
FORMAT_VERSION = 2

# No write lasts this many seconds, so an older partial file is from a process that was killed.
_ABANDONED = 3600


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


def read(path: Path, *, disposable: bool = False) -> dict[str, Any] | None:
    """The content of a record, or None if it is missing, foreign or damaged.

    A newer format is refused, unless the record is `disposable`: then it counts as damage.
    """
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, RecursionError):
        return None
    except OSError as error:
        raise unreadable(path, error) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return None
    version, content = record.get("format_version"), record.get("content")
    if isinstance(version, int) and version > FORMAT_VERSION and not disposable:
        raise InputError(
            f"{str(path)!r} comes from a newer fpsolver (format {version}). Upgrade fpsolver."
        )
    sound = version in range(1, FORMAT_VERSION + 1) and record.get("sha256") == _digest(content)
    return content if sound and isinstance(content, dict) else None


def write(path: Path, content: dict[str, Any], *, replace: bool = True) -> None:
    """Write a record durably. Without `replace`, a file that got there first stays."""
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(content)}
    text = json.dumps(record | {"content": content}, separators=(",", ":"))
    partial = partial_file(path.parent)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "xb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        if replace:
            os.replace(partial, path)
        else:
            _create(partial, path)
        _sync(path.parent)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def partial_file(folder: Path) -> Path:
    """A new name for a write in progress."""
    return folder / f".fpsolver-{uuid.uuid4().hex}.part"


def try_writing(folder: Path) -> None:
    """Raise `OSError` if no file can be made in a folder.

    On Windows before Python 3.13, `tempfile` takes a refusal for a name in use, and tries billions.
    """
    partial = partial_file(folder)
    open(partial, "xb").close()
    partial.unlink(missing_ok=True)


def unwritable(path: Path, error: OSError) -> InputError:
    """The error for a write that failed."""
    return InputError(
        f"Cannot write {str(path)!r}: {cause_of(error)}. Any finished points are kept. "
        "Put that right and run the same sweep again, or give another folder."
    )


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
        if not os.path.lexists(path):  # this file system has no links
            os.replace(partial, path)


def _sync(folder: Path) -> None:
    """Make a rename survive a power cut, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

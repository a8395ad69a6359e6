"""JSON files that are written all at once or not at all, and that show any damage."""

import hashlib
import json
from pathlib import Path
from typing import Any

from fpsolver.errors import InputError
from fpsolver.io.destination import write_durably
from fpsolver.messages import cause_of, unreadable

Json = dict[str, Any]

FORMAT = "fpsolver sweep"
FORMAT_VERSION = 2


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


def read(path: Path, *, disposable: bool = False) -> Json | None:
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


def write(path: Path, content: Json, *, replace: bool = True) -> None:
    """Write a record durably. Without `replace`, a file that got there first stays."""
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, "sha256": _digest(content)}
    text = json.dumps(record | {"content": content}, separators=(",", ":"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_durably(path, text.encode(), replace=replace)
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    """The error for a write that failed."""
    return InputError(
        f"Cannot write {str(path)!r}: {cause_of(error)}. Any finished points are kept. "
        "Put that right and run the same sweep again, or give another folder."
    )

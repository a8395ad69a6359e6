"""A sweep's folder: a manifest that names the study, and one file per finished chunk of points.

Nothing is locked. A point's result depends only on the study, so it does not matter who writes it.
"""

import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fpsolver.errors import InputError
from fpsolver.studies import records
from fpsolver.studies.batch import CHUNK
from fpsolver.studies.outcomes import Outcome
from fpsolver.studies.study import Study

Folder = str | os.PathLike[str]

MANIFEST, CHUNKS, TABLE, DATASET = "sweep.json", "chunks", "results.csv", "results.nc"

# A small study is cut into about this many chunks, so that shards can share it.
_PIECES = 8


@dataclass(frozen=True)
class Manifest:
    """All that is needed to tabulate a study's results, without its model."""

    fingerprint: str
    points: int
    chunk: int
    model: str
    tol: float
    parameters: dict[str, float]  # the model's, at the first point that has one
    fixed: dict[str, float]
    columns: dict[str, list[float]]
    labels: dict[str, list[str]]
    grid: dict[str, list[float]] | None

    @classmethod
    def of(cls, study: Study) -> "Manifest":
        grid = study.grid
        if (first := study.first_model()) is None:  # each point is recorded as failed in its turn
            model, parameters = (study.spec or "unknown").rpartition(":")[2], {}
        else:
            model, parameters = type(first).__name__, first.parameters()
        return cls(
            fingerprint=study.fingerprint(),
            points=len(study),
            chunk=max(1, min(CHUNK, len(study) // _PIECES)),
            model=model,
            tol=float(study.tol),
            parameters={name: float(value) for name, value in parameters.items()},
            fixed={name: float(value) for name, value in study.fixed.items()},
            columns={name: list(map(float, values)) for name, values in study.columns.items()},
            labels={name: list(texts) for name, texts in study.labels.items()},
            grid={name: list(map(float, axis)) for name, axis in grid.items()} if grid else None,
        )

    def chunks(self, shard: tuple[int, int] = (1, 1)) -> range:
        """The chunks of shard i of n. They interleave, since neighbours cost about the same."""
        return range(shard[0] - 1, math.ceil(self.points / self.chunk), shard[1])

    def rows(self, index: int) -> range:
        """The points in a chunk."""
        return range(index * self.chunk, min((index + 1) * self.chunk, self.points))


@dataclass(frozen=True)
class Store:
    folder: Path
    manifest: Manifest

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        """The sweep that a folder holds. Nothing on disk changes."""
        path = _path(folder)
        if (manifest := _manifest(path)) is not None:
            return cls(path, manifest)
        if os.path.lexists(path / MANIFEST):
            raise InputError(
                f"{str(path / MANIFEST)!r} is damaged, or is not from fpsolver. "
                "Run the same sweep again to restore it."
            )
        raise InputError(f"{str(path)!r} holds no sweep. Give the folder that --out named.")

    @classmethod
    def claim(cls, folder: Folder, study: Study) -> "Store":
        """The folder, made ready for this study, unless it holds another or files in the way."""
        path, wanted = _path(folder), Manifest.of(study)
        if path.exists() and not path.is_dir():
            raise InputError(f"{str(path)!r} is a file. Give a folder for the sweep.")
        # Looked at before the manifest, which a process starting beside this one writes first.
        taken = [n for n in (MANIFEST, TABLE, DATASET, CHUNKS) if os.path.lexists(path / n)]
        if _manifest(path) is None:
            if taken and not cls(path, wanted)._has_own_chunk():
                raise InputError(
                    f"{str(path)!r} holds {taken[0]}, which is not from this sweep and would be "
                    "overwritten. Move it away, or give another folder."
                )
            records.write(path / MANIFEST, vars(wanted), replace=bool(taken))
        found = cls.open(path).manifest
        if found.fingerprint != wanted.fingerprint:
            raise InputError(
                f"{str(path)!r} holds a different study ({_difference(found, wanted)}). "
                "Give another folder, or delete that one."
            )
        if (found.labels, found.grid) != (wanted.labels, wanted.grid):
            found = replace(wanted, chunk=found.chunk)
            records.write(path / MANIFEST, vars(found))
        for place in (path, path / CHUNKS):
            try:
                place.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=place).close()
            except OSError as error:
                raise records.unwritable(place, error) from None
            records.tidy(place)
        return cls(path, found)

    def read(self, index: int) -> list[Outcome] | None:
        """A chunk's outcomes, or None if it is missing, damaged or from another study."""
        content = records.read(self._file(index), disposable=True)
        if content is None or any(content.get(k) != v for k, v in self._header(index).items()):
            return None
        return [_decode(entry) for entry in content["outcomes"]]

    def pending(self, index: int) -> list[int]:
        """The points of a chunk that a run has to solve: missing, or failed for want of memory."""
        rows = self.manifest.rows(index)
        if (outcomes := self.read(index)) is None:
            return list(rows)
        return [row for row, outcome in zip(rows, outcomes, strict=True) if outcome.worth_retrying]

    def write(self, index: int, outcomes: Sequence[Outcome]) -> None:
        entries = [_encode(outcome) for outcome in outcomes]
        records.write(self._file(index), self._header(index) | {"outcomes": entries})

    def _file(self, index: int) -> Path:
        return self.folder / CHUNKS / f"{index:06d}.json"

    def _header(self, index: int) -> dict[str, Any]:
        rows = self.manifest.rows(index)
        return {"fingerprint": self.manifest.fingerprint, "start": rows.start, "stop": rows.stop}

    def _has_own_chunk(self) -> bool:
        return any(self.read(index) is not None for index in self.manifest.chunks())


def _path(folder: Folder) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise InputError(f"The sweep's folder is {folder!r}. Give a path.")
    return Path(os.path.expanduser(folder))


def _manifest(path: Path) -> Manifest | None:
    content = records.read(path / MANIFEST)
    try:
        return None if content is None else Manifest(**content)
    except TypeError:  # some other record, such as a chunk
        return None


def _difference(found: Manifest, wanted: Manifest) -> str:
    if found.points != wanted.points:
        return f"{found.points} points, not {wanted.points}"
    if found.tol != wanted.tol:
        return f"tolerance {found.tol:g}, not {wanted.tol:g}"
    if (found.fixed, found.columns) != (wanted.fixed, wanted.columns):
        return "other parameter values"
    return "another model, or another version of it"


def _number(value: Any) -> float | str:
    """JSON has no NaN or infinity, so they are stored as the words that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))


def _encode(outcome: Outcome) -> dict[str, Any]:
    return {
        "log_tau": _number(outcome.log_tau),
        "error": _number(outcome.error),
        "gradient": {name: _number(value) for name, value in outcome.gradient.items()},
        "action": _number(outcome.action),
        "status": outcome.status,
        "reason": outcome.reason,
    }


def _decode(entry: dict[str, Any]) -> Outcome:
    return Outcome(
        log_tau=float(entry["log_tau"]),
        error=float(entry["error"]),
        gradient={name: float(value) for name, value in entry["gradient"].items()},
        action=float(entry["action"]),
        status=entry["status"],
        reason=entry["reason"],
    )

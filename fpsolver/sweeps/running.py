"""Running a study chunk by chunk, and gathering what it found."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fpsolver.errors import InputError
from fpsolver.runtime.memory import free_memory
from fpsolver.runtime.process import give_back_memory
from fpsolver.sweeps import batch
from fpsolver.sweeps.outcomes import Outcome
from fpsolver.sweeps.store import Folder, Manifest, Store
from fpsolver.sweeps.study import Study

# Called with the numbers of points done and in all: once at the start, and after each chunk.
PointsDone = Callable[[int, int], object]


class Status(NamedTuple):
    """Numbers of points."""

    total: int
    ok: int
    not_converged: int
    failed: int

    @property
    def done(self) -> int:
        return self.ok + self.not_converged + self.failed

    @property
    def missing(self) -> int:
        return self.total - self.done


class Results(NamedTuple):
    """A finished study. Each array has one entry per point, in input order."""

    manifest: Manifest
    log_tau: np.ndarray
    error: np.ndarray
    gradient: dict[str, np.ndarray]
    action: np.ndarray
    status: np.ndarray
    reason: np.ndarray
    method: np.ndarray


def run(
    study: Study,
    folder: Folder,
    *,
    shard: tuple[int, int] = (1, 1),
    progress: PointsDone | None = None,
) -> Status:
    """Compute and store what the folder lacks of shard i of n. Returns the shard's own counts.

    Points that failed or missed the tolerance for want of memory are tried again.
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"The shard is {shard[0]}/{shard[1]}. Give i/n with i from 1 to n.")
    store = Store.claim(folder, study)
    manifest, report = store.manifest, progress or _silent
    room = free_memory()
    pending = {index: len(store.pending(index, room)) for index in manifest.chunks(shard)}
    total = _points(manifest, pending)
    done = total - sum(pending.values())
    report(done, total)
    for group in _groups(pending):
        _complete(store, study, group, room)
        done += sum(pending[index] for index in group)
        report(done, total)
    return _count(store, manifest.chunks(shard))


def status(folder: Folder) -> Status:
    """How far the sweep in a folder has got. Points in a damaged chunk count as missing."""
    store = Store.open(folder)
    return _count(store, store.manifest.chunks())


def collect(folder: Folder) -> Results:
    """The results in a folder. Raises `InputError` if any are missing."""
    store = Store.open(folder)

    def stored() -> Iterator[Outcome]:
        for index in store.manifest.chunks():
            if (outcomes := store.read(index)) is None:
                counts = _count(store, store.manifest.chunks())
                raise InputError(
                    f"{str(store.folder)!r} still lacks {counts.missing} of {counts.total} points. "
                    "Wait for its jobs, or run the same sweep again."
                )
            yield from outcomes

    return _gather(store.manifest, stored())


def compute(study: Study, *, progress: PointsDone | None = None) -> Results:
    """The results of `run` and `collect`, with no folder."""
    manifest, report = Manifest.of(study), progress or _silent

    def solved() -> Iterator[Outcome]:
        report(0, manifest.points)
        for group in _groups({index: len(manifest.rows(index)) for index in manifest.chunks()}):
            rows = range(manifest.rows(group[0]).start, manifest.rows(group[-1]).stop)
            yield from _solve(study, rows)
            report(rows.stop, manifest.points)

    return _gather(manifest, solved())


def _silent(done: int, total: int) -> None:
    """Report no progress."""


def _groups(counts: Mapping[int, int]) -> Iterator[list[int]]:
    """The chunks that have points to solve, in the groups that are solved together."""
    group: list[int] = []
    points = 0
    for index, count in counts.items():
        group += [index] * bool(count)
        points += count
        if points >= batch.at_once():
            yield group
            group, points = [], 0
    if group:
        yield group


def _complete(store: Store, study: Study, group: Sequence[int], room: int) -> None:
    """Solve and store the pending points of some chunks. Other processes may be at them too."""
    found: dict[int, Outcome] = {}
    pending: list[int] = []
    unfinished = {index: own for index in group if (own := store.pending(index, room))}
    for index, own in unfinished.items():
        rows, before = store.manifest.rows(index), store.read(index)
        pending += rows if before is None else own
        found.update(zip(rows, before or (), strict=False))
    found.update(zip(pending, _solve(study, pending), strict=True))
    for index in unfinished:
        _write(store, index, found)


def _write(store: Store, index: int, found: dict[int, Outcome]) -> None:
    rows = store.manifest.rows(index)
    for row, outcome in zip(rows, store.read(index) or (), strict=False):
        # A try that again lacked memory must not replace a better result.
        better = not outcome.retry or (outcome.error < math.inf and found[row].status == "failed")
        if found[row].retry and better:
            found[row] = outcome
    store.write(index, [found[row] for row in rows])


def _solve(study: Study, rows: Sequence[int]) -> list[Outcome]:
    models, refused = [], {}
    for row in rows:
        try:
            models.append(study.model(row))
        except InputError as error:  # A user's function may refuse a point only when it is called.
            refused[row] = Outcome(math.nan, math.nan, {}, math.nan, "failed", str(error))
    found = batch.solve_many(models, study.tol, study.method) if models else ()
    give_back_memory()  # Otherwise the allocator's pools creep up over the hours.
    solved = (outcome.without_derivatives(study.side_effects) for outcome in found)
    return [refused[row] if row in refused else next(solved) for row in rows]


def _points(manifest: Manifest, chunks: Iterable[int]) -> int:
    return sum(len(manifest.rows(index)) for index in chunks)


def _count(store: Store, chunks: range) -> Status:
    seen = Counter(outcome.status for index in chunks for outcome in store.read(index) or ())
    total = _points(store.manifest, chunks)
    return Status(total, seen["ok"], seen["not converged"], seen["failed"])


def _gather(manifest: Manifest, outcomes: Iterable[Outcome]) -> Results:
    def blank() -> np.ndarray:
        return np.full(manifest.points, np.nan)

    log_tau, error, action = blank(), blank(), blank()
    gradient = {name: blank() for name in manifest.parameters}
    # Objects, since fixed-width text would give every point the room of the longest reason.
    statuses, reasons, methods = (np.full(manifest.points, "", dtype=object) for _ in range(3))
    for row, outcome in enumerate(outcomes):
        log_tau[row], error[row], action[row] = outcome.log_tau, outcome.error, outcome.action
        statuses[row], reasons[row], methods[row] = outcome.status, outcome.reason, outcome.method
        for name, slope in outcome.gradient.items():
            if name not in gradient:
                gradient[name] = blank()
            gradient[name][row] = slope
    return Results(manifest, log_tau, error, gradient, action, statuses, reasons, methods)

"""Running a study chunk by chunk, and gathering what it found."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from time import monotonic
from typing import NamedTuple

import numpy as np

from fpsolver.errors import InputError
from fpsolver.io.destination import FilePath
from fpsolver.runtime.memory import free_memory, give_back_memory
from fpsolver.sweeps import batch
from fpsolver.sweeps.outcomes import Outcome
from fpsolver.sweeps.store import Manifest, Store
from fpsolver.sweeps.study import Study

# Called with the numbers of points done and in all: once at the start, and as points are stored.
PointsDone = Callable[[int, int], object]

_PAUSE = 5  # The seconds between writes of unfinished chunks, which spare a shared file system.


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
    folder: FilePath,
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
    manifest, report = store.manifest, progress or (lambda done, total: None)
    room = free_memory()
    pending = {index: len(store.pending(index, room)) for index in manifest.chunks(shard)}
    total = _points(manifest, pending)
    done = total - sum(pending.values())
    report(done, total)
    for group in _groups(pending):
        rows = {index: set(store.pending(index, room)) for index in group}
        done += sum(pending[index] - len(rows[index]) for index in group)  # Others did those.
        for stored in _complete(store, study, rows):
            done += stored
            report(done, total)
    return _count(store, manifest.chunks(shard))


def status(folder: FilePath) -> Status:
    """How far the sweep in a folder has got. Points in a damaged chunk count as missing."""
    store = Store.open(folder)
    return _count(store, store.manifest.chunks())


def collect(folder: FilePath) -> Results:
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
    manifest, report = Manifest.of(study), progress or (lambda done, total: None)

    def solved() -> Iterator[Outcome]:
        report(0, manifest.points)
        for group in _groups({index: len(manifest.rows(index)) for index in manifest.chunks()}):
            rows = range(manifest.rows(group[0]).start, manifest.rows(group[-1]).stop)
            found: dict[int, Outcome] = {}
            for ended in filter(None, _solve(study, rows)):
                found |= ended
                if len(found) % manifest.chunk == 0 or len(found) == len(rows):
                    report(rows.start + len(found), manifest.points)
            yield from (found[row] for row in rows)

    return _gather(manifest, solved())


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


def _complete(store: Store, study: Study, pending: Mapping[int, set[int]]) -> Iterator[int]:
    """Solve the pending points of some chunks, and yield how many are stored at each write.

    Other processes may be at them too.
    """
    unsaved: dict[int, dict[int, Outcome]] = {}
    saved_at = monotonic()
    for ended in _solve(study, sorted(set().union(*pending.values()))):
        for row, outcome in ended.items():
            index = row // store.manifest.chunk
            unsaved.setdefault(index, {})[row] = outcome
            pending[index].remove(row)
        if due := monotonic() - saved_at > _PAUSE:
            saved_at = monotonic()
        for index in [index for index in unsaved if due or not pending[index]]:
            store.add(index, unsaved[index])
            yield len(unsaved.pop(index))


def _solve(study: Study, rows: Sequence[int]) -> Iterator[dict[int, Outcome]]:
    """After each step of the work, the outcomes that it gave, by row."""
    models = {}
    for row in rows:
        try:
            models[row] = study.model(row)
        except InputError as error:  # A user's function may refuse a point only when it is called.
            yield {row: Outcome(math.nan, math.nan, {}, math.nan, "failed", str(error))}
    accepted = list(models)
    for ended in batch.as_they_end(list(models.values()), study.tol, study.method):
        yield {accepted[k]: x.without_derivatives(study.side_effects) for k, x in ended.items()}
    give_back_memory()  # Otherwise the allocator's pools creep up over the hours.


def _points(manifest: Manifest, chunks: Iterable[int]) -> int:
    return sum(len(manifest.rows(index)) for index in chunks)


def _count(store: Store, chunks: range) -> Status:
    seen = Counter(outcome.status for index in chunks for outcome in store.stored(index).values())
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

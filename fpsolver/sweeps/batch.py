"""Many solves at once.

Each point refines its own grids, exactly as a single solve does. Whenever several points ask for
grids of one array shape, those are solved as one batch. While the devices work on one batch, the
host plans the next grids of another. Points are begun only as fast as others end, because a killed
job loses those in between.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from itertools import chain
from time import monotonic
from typing import NamedTuple

import jax
import numpy as np

from fpsolver.analyses.choosing import SeriesChoice
from fpsolver.analyses.series import Series
from fpsolver.domain.search import DomainSearch
from fpsolver.errors import RangeError
from fpsolver.models.base import Model
from fpsolver.models.checks import require_exit, require_few_axes
from fpsolver.refinement.loop import Refined, Refinement
from fpsolver.roughness.walls import Question
from fpsolver.runtime.compiling import platform
from fpsolver.schemes.choice import Method
from fpsolver.schemes.contract import MeshResult, Request
from fpsolver.schemes.elements.capacities import shared
from fpsolver.sweeps import devices
from fpsolver.sweeps.outcomes import Outcome, extended, failed, finished

CHUNK = 32  # The points in one file, and the fewest that are begun together.
_MOST_IN_A_BATCH = CHUNK // 4  # A chunk's points then still fill batches as they drift apart.
_AT_ONCE_ON_A_GPU = 1024  # More points would make no better batches, and each holds some memory.
# A point should end this many seconds after it began, so that an overrun stays within a minute.
_LIFETIME = 20


def at_once() -> int:
    """Chunks are solved together until they hold this many points."""
    return 1 if platform() == "cpu" else _AT_ONCE_ON_A_GPU


_Steps = Generator[Request, MeshResult, Refined | Series]


class _Point(NamedTuple):
    number: int
    model: Model
    steps: _Steps


class _Waiting(NamedTuple):
    point: _Point
    request: Request


_Answer = tuple[_Point, MeshResult | Exception | None]  # None starts the point.


class _Pace:
    """The points that have begun and not ended, and how many more may begin."""

    def __init__(self) -> None:
        self.begun: dict[int, float] = {}  # The time at which each began, with the oldest first.
        self._ends: deque[float] = deque()

    def begin(self, number: int) -> None:
        self.begun[number] = monotonic()

    def end(self, number: int) -> None:
        del self.begun[number]
        self._ends.append(monotonic())

    def overdue(self) -> bool:
        return monotonic() - next(iter(self.begun.values()), np.inf) > _LIFETIME

    def has_room(self) -> bool:
        """If as many are under way as ended within a lifetime, each lasts one (Little's law)."""
        return not self.overdue() and len(self.begun) < max(CHUNK, self._lately_ended())

    def largest_batch(self) -> int:
        """At most half of the points, so that the host has the others to work on."""
        points = min(len(self.begun), self._lately_ended() if self.overdue() else len(self.begun))
        return max(_MOST_IN_A_BATCH, (1 << points.bit_length()) // 4)

    def _lately_ended(self) -> int:
        while self._ends and monotonic() - self._ends[0] > _LIFETIME:
            self._ends.popleft()
        return len(self._ends)


def solve_many(models: Sequence[Model], tol: float, method: Method = "auto") -> list[Outcome]:
    """ln τ, its derivatives and the action of each model. A point that fails stops no other."""
    outcomes = {k: x for ended in as_they_end(models, tol, method) for k, x in ended.items()}
    return [outcomes[number] for number in range(len(models))]


def as_they_end(
    models: Sequence[Model], tol: float, method: Method
) -> Iterator[dict[int, Outcome]]:
    """After each step of the work, the outcomes that it gave, if any, by position in `models`."""
    # Other equations share no batch, and taking them in turn needs the code of one at a time.
    alike: dict[Hashable, deque[_Point]] = defaultdict(deque)
    for number, model in enumerate(jax.device_get(list(models))):
        point = _Point(number, model, _steps(model, tol, method))
        alike[jax.tree.structure(model.equations())].append(point)
    for points in alike.values():
        yield from _solve_alike(points)


def _solve_alike(points: deque[_Point]) -> Iterator[dict[int, Outcome]]:
    queues: dict[Hashable, list[_Waiting]] = defaultdict(list)
    answers: list[_Answer] = []
    pace = _Pace()

    def newcomers() -> Iterator[_Answer]:
        while points and pace.has_room():
            pace.begin(points[0].number)
            yield points.popleft(), None

    while points or pace.begun:
        wait = _start(*_next_batch(queues, pace, more=bool(answers)))
        for point, answer in chain(answers, newcomers()):
            if isinstance(step := _advance(point, answer), Outcome):
                pace.end(point.number)
                yield {point.number: step}
            else:
                leaves, structure = jax.tree.flatten((point.model.equations(), step.mesh))
                queues[structure, *map(np.shape, leaves)].append(_Waiting(point, step))
                yield {}
        answers = wait()


def _steps(model: Model, tol: float, method: Method) -> _Steps:
    """The steps of `fp.solve`, with each mesh left to a batch."""
    require_exit(model)
    require_few_axes(model)
    model.check()
    choice = SeriesChoice(model, tol, method)
    try:
        if not (series := choice.at_once()):
            refinement = Refinement(DomainSearch(model, Question(tol)), method)
            while not (series := choice.instead_of(refinement)) and refinement.request:
                refinement.record((yield refinement.request))
    except RangeError:
        if not (series := choice.last_resort()):
            raise
    return series or refinement.found


def _advance(point: _Point, answer: MeshResult | Exception | None) -> Request | Outcome:
    """The point's next request, or its end."""
    if isinstance(answer, Exception):
        return failed(point.model, answer)
    try:
        request = point.steps.send(answer)  # type: ignore[arg-type]
        return request._replace(mesh=shared(request.mesh))
    except StopIteration as end:
        if isinstance(end.value, Series):
            return extended(point.model, end.value)
        plan, results = end.value
    except Exception as error:
        return failed(point.model, error)
    try:
        return finished(point.model, plan, results)
    except Exception as error:
        return failed(point.model, error, plan.memory_needed)


def _next_batch(
    queues: dict[Hashable, list[_Waiting]], pace: _Pace, *, more: bool
) -> tuple[list[_Waiting], int]:
    """A batch off the longest queue, and its size. Overdue points go first, by age.

    If `more` are to come, a CPU takes a full batch or none.
    """
    if not queues:
        return [], 0
    if pace.overdue():
        kind = min(queues, key=lambda kind: min(x.point.number for x in queues[kind]))
        queue = sorted(queues[kind], key=lambda waiting: waiting.point.number)
    else:
        kind = max(queues, key=lambda kind: len(queues[kind]))
        # A batch runs for as long as its longest grid.
        queue = sorted(queues[kind], key=lambda waiting: np.max(waiting.request.mesh.size))
    mesh, waiting = queue[0].request.mesh, len(queue)
    if platform() != "cpu":
        waiting = min(waiting, pace.largest_batch())
    elif more and waiting < devices.batch_size(mesh, CHUNK, _MOST_IN_A_BATCH):
        return [], 0
    size = devices.batch_size(mesh, waiting, _MOST_IN_A_BATCH)
    queues[kind] = queue[size:]
    if not queues[kind]:
        del queues[kind]
    return queue[:size], size


def _start(batch: Sequence[_Waiting], size: int) -> Callable[[], list[_Answer]]:
    """Start a batch. The function returned waits for it. One that fails is solved piecemeal."""
    if not batch:
        return list
    points = [waiting.point for waiting in batch]

    def apart(error: Exception) -> list[_Answer]:
        if size == 1:
            return [(points[0], error.with_traceback(None))]  # Its frames would hold the arrays.
        return [answer for waiting in batch for answer in _start([waiting], 1)()]

    def wait() -> list[_Answer]:
        try:
            return list(zip(points, results(), strict=True))
        except Exception as error:
            return apart(error)

    problems = [(point.model.equations(), request.mesh) for point, request in batch]
    try:
        results = devices.start(problems, size, any(not request.trial for _, request in batch))
    except Exception as error:
        answers = apart(error)
        return lambda: answers
    return wait

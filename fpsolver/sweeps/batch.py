"""Many solves at once.

Each point refines its own grids, exactly as a single solve does. Whenever several points ask for
grids of one array shape, those are solved as one batch. While the devices work on a batch, the host
plans the next grids of the one before.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np

from fpsolver.analyses.choosing import Shortcut, watched
from fpsolver.analyses.solve import louder_solve
from fpsolver.models.base import Model
from fpsolver.models.checks import require_exit, require_few_axes
from fpsolver.refinement.loop import Refinement, refinement
from fpsolver.refinement.plan import by_value
from fpsolver.roughness.walls import Question
from fpsolver.runtime.compiling import platform
from fpsolver.schemes.choice import Method
from fpsolver.schemes.contract import Reading, Request
from fpsolver.sweeps import devices
from fpsolver.sweeps.outcomes import Outcome, extended, failed, finished

CHUNK = 32  # So many points are stored together. A killed job loses at most their work.
_MOST_IN_A_BATCH = CHUNK // 4  # A chunk's points then still fill batches as they drift apart.
_AT_ONCE_ON_A_GPU = 1024  # The host plans these in some minutes, which is all that a kill loses.


def at_once() -> int:
    """Chunks are solved together until they hold so many points."""
    return 1 if platform() == "cpu" else _AT_ONCE_ON_A_GPU


class _Point(NamedTuple):
    number: int
    model: Model
    steps: Refinement


class _Waiting(NamedTuple):
    point: _Point
    request: Request


_Answer = tuple[_Point, Reading | Exception | None]  # None starts the point.


def solve_many(models: Sequence[Model], tol: float, method: Method = "auto") -> list[Outcome]:
    """ln τ, its derivatives and the action of each model. A point that fails stops no other."""
    # Other equations share no batch, and taking them in turn needs the code of one at a time.
    alike: dict[Hashable, list[_Point]] = defaultdict(list)
    for number, model in enumerate(jax.device_get(list(models))):
        point = _Point(number, model, _steps(model, tol, method))
        alike[jax.tree.structure(model.equations())].append(point)
    outcomes = dict(chain.from_iterable(map(_solve_alike, alike.values())))
    return [outcomes[number] for number in range(len(models))]


def _solve_alike(points: Sequence[_Point]) -> Iterator[tuple[int, Outcome]]:
    queues: dict[Hashable, list[_Waiting]] = defaultdict(list)
    answers: list[_Answer] = [(point, None) for point in points]
    while answers or queues:
        wait = _start(*_next_batch(queues, more=bool(answers)))
        for point, answer in answers:
            if isinstance(step := _advance(point, answer), Outcome):
                yield point.number, step
            else:
                leaves, structure = jax.tree.flatten((point.model.equations(), step.mesh))
                queues[structure, *map(np.shape, leaves)].append(_Waiting(point, step))
        answers = wait()


def _steps(model: Model, tol: float, method: Method) -> Refinement:
    require_exit(model)
    require_few_axes(model)
    model.check()
    steps = refinement(model, Question(tol), by_value, method)
    return (yield from watched(model, steps, tol, louder_solve) if method == "auto" else steps)


def _advance(point: _Point, answer: Reading | Exception | None) -> Request | Outcome:
    """The point's next request, or its end."""
    if isinstance(answer, Exception):
        return failed(point.model, answer)
    try:
        return point.steps.send(answer)  # type: ignore[arg-type]
    except StopIteration as end:
        plan, readings = end.value
    except Shortcut as shortcut:
        return extended(point.model, shortcut.found)
    except Exception as error:
        return failed(point.model, error)
    try:
        return finished(point.model, plan, readings)
    except Exception as error:
        return failed(point.model, error, plan.memory_needed)


def _next_batch(
    queues: dict[Hashable, list[_Waiting]], *, more: bool
) -> tuple[list[_Waiting], int]:
    """A batch off the longest queue, and its size. If `more` are to come, a full one or none."""
    if not queues:
        return [], 0
    kind = max(queues, key=lambda kind: len(queues[kind]))
    # A batch runs for as long as its longest grid.
    queue = sorted(queues[kind], key=lambda waiting: np.max(waiting.request.mesh.size))
    mesh = queue[0].request.mesh
    if more and len(queue) < devices.batch_size(mesh, max(CHUNK, at_once()), _MOST_IN_A_BATCH):
        return [], 0
    size = devices.batch_size(mesh, len(queue), _MOST_IN_A_BATCH)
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
            return list(zip(points, readings(), strict=True))
        except Exception as error:
            return apart(error)

    problems = [(point.model.equations(), request.mesh) for point, request in batch]
    try:
        readings = devices.start(problems, size, any(not request.trial for _, request in batch))
    except Exception as error:
        answers = apart(error)
        return lambda: answers
    return wait

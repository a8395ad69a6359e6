"""The states of a jump process, as a `Scheme`.

Boxes of states grow until they leave out little enough, and any noise gets finer and finer grids.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from fpsolver.errors import InputError, RangeError
from fpsolver.linalg import elimination
from fpsolver.linalg.logarithmic import is_narrow
from fpsolver.models.base import Model
from fpsolver.models.domain import Domain
from fpsolver.models.jumps import JumpProcess
from fpsolver.models.state_space import StateSpace
from fpsolver.models.states import Explorer, States
from fpsolver.runtime.floats import DEEP_LOG_TAU, TINY
from fpsolver.runtime.memory import NoRoomError, free_memory
from fpsolver.runtime.tracing import Numbers
from fpsolver.schemes.contract import (
    Field,
    Limit,
    Mesh,
    MeshResult,
    MeshSequence,
    Request,
    Requests,
    Scheme,
    Shape,
    Stage,
    require_room,
)
from fpsolver.schemes.lattice.mesh import LatticeMesh, Layers, offsets_of
from fpsolver.schemes.volumes.extrapolation import FEWEST, MOST
from fpsolver.schemes.volumes.grid import Map, padded
from fpsolver.schemes.volumes.scheme import FIRST_STEP, Volumes, cells_at

_SHARE = 0.3  # What a box leaves out may take this share of the tolerance.
_AIM = 0.03  # A side that must move aims at this share of that, so that it need not move again.
_MOST_BOXES = 12  # Each may double a side, so a box that needs more does not settle.
_BLIND_BOXES = 8  # The most doublings of a box within which no exit can be reached.
_CONFIRMING, _MOST_CONFIRMING = 0.25, 10  # A box that confirms another is larger by this share.
_SLOPE_SPAN = 0.1  # The fall of a tail is measured over this share of an axis.
_FINEST_NOISE = 1024  # With more cells along a noise, rounding outweighs the gain.
# Above this many states, faster code repays its longer compilation within some tens of solves.
_FEW_STATES = 20_000
_BYTES_PER_LINK = 60  # Finding the reachable states holds this much for each state and reaction.


@dataclass(frozen=True)
class Lattice(Volumes):
    """For a process with a coloured noise, which gets finite volumes. Only they are refined."""

    name: ClassVar[str] = "lattice"

    def on(self, domain: Domain) -> Scheme:
        assert isinstance(domain, StateSpace)
        return self if len(domain.axes) > len(domain.chart.free) else Counts()

    def single(self, domain: Domain, shape: Shape) -> Mesh:
        """`shape` states along each count, from the lowest that matters."""
        assert isinstance(domain, StateSpace)
        count = len(domain.chart.free)
        more = [(0, n - (axis.max - axis.min)) for n, axis in zip(shape, domain.axes, strict=True)]
        given = _moved(domain, np.array(more) * (np.arange(len(shape)) < count)[:, None])
        if (mesh := LatticeSequence(given, 1.0).mesh(shape[count:])) is None:
            raise InputError("No exit can be reached within this shape. Leave out shape.")
        return mesh

    def sequence(self, domain: Domain, tol: float) -> MeshSequence:
        assert isinstance(domain, StateSpace)
        return LatticeSequence(domain, tol)


@dataclass(frozen=True)
class Counts(Lattice):
    """For counts alone. The only error is from the states left out, which the mesh sees itself."""

    exact: ClassVar[bool] = True

    def for_tails(self, model: Model, mesh: Mesh, density: np.ndarray, floor: float) -> Mesh | None:
        assert isinstance(model, JumpProcess)
        well = np.unravel_index(density.argmax(), density.shape)
        state = mesh.states(jnp.array([x[k] for x, k in zip(mesh.centres, well, strict=True)]))
        try:
            state_space = model.domain(floor, np.asarray(state), True)
            # The new box holds the old one, whose states are those that are shown.
            pairs = zip(state_space.axes, mesh.edges, strict=True)
            more = np.maximum([(a.min - x[0], x[-1] - a.max) for a, x in pairs], 0)
            return LatticeSequence(_moved(replace(state_space, deep=mesh.deep), more), 1.0).mesh(())
        except InputError:  # So large a box may not fit, or may hold rates that are not valid.
            return None

    def weights(self, shapes: Sequence[Shape]) -> np.ndarray:
        return np.eye(len(shapes))[-1]

    def limit(self, shapes: Sequence[Shape], values: Numbers, *, curved: bool = False) -> Limit:
        none = values.__array_namespace__().zeros_like(values[-1])
        return Limit(values[-1], none, none + np.nan)

    def field_limit(
        self, shapes: Sequence[Shape], finest: Mesh, fields: Sequence[Field], *, relative: bool
    ) -> Limit:
        return Limit(fields[-1].values, np.zeros(()), np.array(np.nan))


def _moved(state_space: StateSpace, by: np.ndarray) -> StateSpace:
    """The state space with each side _moved outwards `by` some states."""
    axes = []
    for k, (axis, (below, above)) in enumerate(zip(state_space.axes, by, strict=True)):
        low, high = axis.min - below, axis.max + above
        if k < len(state_space.chart.free):
            least = 0.5 if state_space.chart.free[k] in state_space.model.network.extinct else -0.5
            low, high = max(math.floor(low + 0.5) - 0.5, least), math.ceil(high - 0.5) + 0.5
        axes.append(replace(axis, min=low, max=high))
    return replace(state_space, axes=tuple(axes))


class LatticeSequence(MeshSequence):
    def __init__(self, state_space: StateSpace, tol: float) -> None:
        self._tol, self._count = tol, len(state_space.chart.free)
        steps = state_space.chart.steps(state_space.model.network)
        self._offsets = offsets_of(steps, len(state_space.axes))
        self._reach = np.abs(self._offsets).max(0)
        self._solved: list[tuple[Mesh, MeshResult]] = []
        self._stages, self._boxes, self._changed_form = 0, 0, False
        self._settle(state_space)

    def _settle(self, state_space: StateSpace) -> None:
        """Take a box, if it fits in the memory."""
        sizes = [round(axis.max - axis.min) for axis in state_space.axes[: self._count]]
        spans = state_space.spans()[self._count :].max(initial=0) / FIRST_STEP
        level = max(round(2 * math.log2(spans / 8)), 0) if spans else 0
        finest = self._noise_cells(state_space, level + FEWEST - 1)
        self._require_room(state_space, (*sizes, *finest))
        explorer = Explorer(state_space.model, state_space.chart, state_space.axes)
        wells = state_space.anchors[:, : self._count]
        states = explorer.states(wells, state_space.seed, state_space.timed)
        self._state_space, self._states, self._level = state_space, states, level

    def _noise_cells(self, state_space: StateSpace, level: int) -> Shape:
        return (cells_at(level),) * (len(state_space.axes) - self._count)

    def _capacity(self, shape: Shape) -> tuple[Shape, bool]:
        quick = math.prod(shape) < _FEW_STATES
        return elimination.capacity_for_jumps(shape, self._offsets, quick_compile=quick), quick

    def _require_room(self, state_space: StateSpace, shape: Shape) -> None:
        held, quick = self._capacity(shape)
        links = math.prod(shape[: self._count]) * (len(state_space.model.network.changes) + 2)
        needed = elimination.memory(held, self._offsets, quick_compile=quick)
        self._needed = max(needed, _BYTES_PER_LINK * links)
        require_room(state_space, shape, self._needed)

    def mesh(self, noise_cells: Shape) -> Mesh | None:
        """The present box with these cells along its noises, unless it holds no way out."""
        if self._states is None:
            return None
        state_space, states = self._state_space, self._states
        size = (*states.live.shape, *noise_cells)
        self._require_room(state_space, size)
        held, quick = self._capacity(size)
        cuts = []
        for k, (axis, n) in enumerate(zip(state_space.axes, size, strict=True)):
            if k < self._count:
                ends = states.low[k] - 0.5 + np.arange(n + 1)
                cuts.append((ends, ends[1:] - 0.5, np.ones(n + 1)))
            else:
                cuts.append(Map(axis.min, axis.max, state_space.wavenumbers[k], False).cut(n))
        edges, centres, spacing = padded(cuts, held)
        at_rest = [np.abs(x).argmin() for x in centres[self._count :]]
        spare = [(0, a - b) for a, b in zip(held, states.live.shape, strict=False)]
        return LatticeMesh(
            centres=centres,
            edges=edges,
            size=np.array(size),
            anchors=np.array(
                [np.ravel_multi_index((*well, *at_rest), held) for well in states.wells]
            ),
            sides=tuple(axis.sides for axis in state_space.axes),
            quick_compile=quick,
            rough=False,
            deep=state_space.deep and self._narrow(held),
            spacing=spacing,
            breaks=(),
            peclet_limits=np.zeros(0),
            drift_scales=np.zeros(0),
            reached=np.pad(states.live, spare),
            trapped=np.pad(states.trapped, spare),
            matrix=state_space.chart.matrix,
            offset=state_space.chart.offset,
            open_sides=np.array(state_space.open_sides),
            free=state_space.chart.free,
            offsets=self._offsets,
        )

    def _narrow(self, held: Shape) -> bool:
        return len(held) == self._count and is_narrow(held, self._offsets)

    def advance(self) -> Requests[Stage]:
        self._stages += 1
        try:
            if len(self._state_space.axes) > self._count:
                return (yield from self._finer_noise())
            return (yield from self._larger_box())
        except NoRoomError:
            if not self._solved:
                raise
            return self._stage(last=True)._replace(memory_needed=max(self._needed, free_memory()))

    def _stage(self, last: bool) -> Stage:
        meshes, results = zip(*self._solved, strict=True)
        return Stage(meshes, results, last or self._boxes >= _MOST_BOXES)

    def _larger_box(self) -> Requests[Stage]:
        """The first box that will do. If asked again, that one and a larger one."""
        earlier = self._solved[-1:]
        if earlier and not self._movable().any():
            self._solved *= 2
            return self._stage(last=True)
        if earlier:
            self._move(np.maximum(_CONFIRMING * self._lengths(), self._reach)[:, None])
        while True:
            self._solved = [*earlier, (yield from self._read(()))]
            if not self._enlarged(self._solved[-1][1]):
                return self._stage(last=self._stages >= _MOST_CONFIRMING)

    def _finer_noise(self) -> Requests[Stage]:
        """One more grid of the noises. If the box proves too small, all are solved again."""
        grids = list(self._solved)
        while True:
            cells = self._noise_cells(self._state_space, self._level)
            grids.append((yield from self._read(cells)))
            self._level += 1
            if self._enlarged(grids[-1][1]):
                grids = []
            elif len(grids) >= FEWEST:
                self._solved = grids[-MOST:]
                hopeless = not np.isfinite(grids[-1][1].indicated_error)
                return self._stage(last=hopeless or cells[0] >= _FINEST_NOISE)

    def _read(self, noise_cells: Shape) -> Requests[tuple[Mesh, MeshResult]]:
        for _ in range(_BLIND_BOXES):
            if (mesh := self.mesh(noise_cells)) is not None:
                break
            counted = np.arange(len(self._reach)) < self._count
            by = ((self._lengths() + self._reach) * counted)[:, None].repeat(2, 1)
            self._settle(_moved(self._state_space, by))
        else:
            raise RangeError(
                "No exit can be reached from where the process lives, so the mean time is "
                "infinite. Check that some reaction leads to a state that extinct or absorbing "
                "names."
            )
        result = yield Request(mesh)
        size = np.abs(np.asarray(result.value)).max() + 0 * float(result.indicated_error)
        # Logarithms need a long lifetime, as plain numbers need one within range.
        shallow = size < DEEP_LOG_TAU and np.max(result.solver_error) > _SHARE * self._tol
        unfit = shallow if mesh.deep else not size < DEEP_LOG_TAU and self._narrow(mesh.capacity)
        if unfit and not self._changed_form:
            self._state_space = replace(self._state_space, deep=not mesh.deep)
            self._changed_form = True
            return (yield from self._read(noise_cells))
        return mesh, result

    def _lengths(self) -> np.ndarray:
        return np.array([axis.max - axis.min for axis in self._state_space.axes])

    def _movable(self) -> np.ndarray:
        assert isinstance(self._states, States)
        sides = np.array(self._state_space.open_sides)
        sides[: self._count] = self._states.cut
        first = self._state_space.axes[0]
        sides[0, 0] |= first.lower == "absorbing" and first.min > 1
        return sides

    def _move(self, by: np.ndarray) -> None:
        self._boxes += 1
        self._settle(_moved(self._state_space, by * self._movable()))

    def _enlarged(self, result: MeshResult) -> bool:
        """Move the sides that leave out too much, and tell whether there were any."""
        assert result.resolution is not None and self._states is not None
        allowed, movable = _SHARE * self._tol, self._movable()
        enough = not allowed < result.resolution.error < np.inf
        if enough or self._boxes >= _MOST_BOXES or not movable.any():
            return False
        by = np.zeros(movable.shape)
        for k, layers in enumerate(jax.device_get(result.resolution.by_axis)):
            counted = k < self._count
            n = self._states.live.shape[k] if counted else np.flatnonzero(layers.weights)[-1] + 1
            for side, step in enumerate((1, -1)):
                inwards = Layers(*(x[:n][::step] for x in layers))
                cells = _further(inwards, self._reach[k], _AIM * allowed)
                by[k, side] = cells * (1 if counted else self._lengths()[k] / n)
        self._move(by if (by * movable).any() else _CONFIRMING * self._lengths()[:, None])
        return True


def _further(inwards: Layers, reach: int, aim: float) -> float:
    """By how many layers a side must move, if its tail goes on falling as it does."""
    n, error = len(inwards.errors), inwards.errors[:reach].sum()
    if error <= aim:
        return 0
    span = min(max(round(_SLOPE_SPAN * n), reach), n - 1)
    outer, inner = (inwards.weights[k : k + reach].max() + TINY for k in (0, span))
    slope = math.log(inner / outer) / max(span, 1)
    needed = math.log(error / aim) / slope if slope > 0 else np.inf
    return float(np.clip(needed, 2 * reach, n + 2 * reach))

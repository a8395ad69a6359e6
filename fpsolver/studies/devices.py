"""Grids of one array shape, solved as a batch under `vmap` and spread over the local devices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from fpsolver.analyses import decay
from fpsolver.analyses.ladder import Reading
from fpsolver.analyses.resources import free_memory
from fpsolver.compiling import kernel
from fpsolver.discretisation.finite_volume import discretise
from fpsolver.discretisation.grid import Grid
from fpsolver.linalg.elimination import memory
from fpsolver.models.base import Model
from fpsolver.models.kernels import model_kernel

# Per CPU device. A batch that outgrows the cache is slower than a loop, as most 2D ones do.
_CPU_BATCH_BYTES = 16e6
_SPLIT = PartitionSpec("points")

Problem = tuple[Model, Grid]


class Summary(NamedTuple):
    """What a sweep needs of a mode."""

    slopes: Model  # of ln τ
    marginals: tuple[Any, ...]  # in a user's box, the probability in each row and each column


def batch_size(grid: Grid, waiting: int, most: int) -> int:
    """A full batch for the devices' memory, or 1. Two sizes keep the compilations few.

    A full batch has up to `most` places, or one per device, and may have more than are waiting.
    """
    devices, needed = _devices(), memory(grid.capacity, rung=True)
    room = free_memory() / 2
    if devices[0].platform == "cpu":
        if needed * len(devices) > room:
            return 1
        room = min(room / len(devices), _CPU_BATCH_BYTES)
    each = int(np.clip(room // needed, 1, max(most // len(devices), 1)))
    each = 1 << each.bit_length() - 1
    # Devices that would stand idle may as well fill the empty places.
    return each * len(devices) if waiting >= max(each, 2) else 1


def start(problems: Sequence[Problem], size: int, slopes: bool) -> Callable[[], list[Reading]]:
    """Set the devices to work on a batch of `size`. The function returned waits for its readings.

    They hold a `Summary` if `slopes` asks for one. No field is kept.
    """
    if size == 1:
        ((model, grid),) = problems
        alone = _read(decay.read, decay.slope if slopes else None, model, grid)
        return lambda: [jax.device_get(alone)]

    mesh = Mesh(np.array(_devices()), ("points",))
    filled = [*problems, *[problems[-1]] * (size - len(problems))]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *filled)
    read, slope = _kernels(mesh)
    inputs = jax.device_put(stacked, NamedSharding(mesh, _SPLIT))
    together = _read(read, slope if slopes else None, *inputs)

    def wait() -> list[Reading]:
        batch = jax.device_get(together)
        return [jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(problems))]

    return wait


def _devices() -> list[Any]:
    return jax.local_devices(backend=jax.device_put(0.0).device.platform)


def _read(
    read: Callable[..., Reading], slope: Callable[..., Model] | None, model: Model, grid: Grid
) -> Reading:
    reading = read(model, grid)
    if slope is None:
        return reading._replace(detail=None)
    mode = reading.detail
    marginals = () if model.chooses_box() else _marginals(mode.mass)
    return reading._replace(detail=Summary(slope(model, grid, mode), marginals))


@kernel
def _marginals(mass: Array) -> tuple[Array, Array]:
    mass = jnp.maximum(mass, 0)
    return mass.sum(-1), mass.sum(-2)


@cache
def _kernels(mesh: Mesh) -> tuple[Callable[..., Reading], Callable[..., Model]]:
    def read(model: Model, grid: Grid) -> Reading:
        operators = jax.vmap(discretise)(model, grid)
        # One extent for all, or each sweep over the lines would copy its arrays at every step.
        shared = replace(operators, extent=operators.extent.max(0))
        axes = replace(jax.tree.map(lambda _: 0, shared), extent=None)
        return jax.vmap(decay.read_operator, (axes, 0))(shared, grid.anchors)

    def spread(local: Callable[..., Any]) -> Callable[..., Any]:
        specs: Any = {"in_specs": _SPLIT, "out_specs": _SPLIT}
        return model_kernel(jax.shard_map(local, mesh=mesh, check_vma=False, **specs))

    return spread(read), spread(jax.vmap(decay.slope))

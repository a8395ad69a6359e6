"""Multifrontal elimination in the order of `bisection`: for three axes, and for long jumps.

A stencil's fronts are inverted without subtraction. Those of cells have rates of both signs, and
are inverted with pivoting.
"""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from fpsolver.linalg.cells import CellOperator
from fpsolver.linalg.elimination.bisection import AT_WALLS, Layout, Level, bisect, leaves
from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.elimination.pivoting import inverse_by_blocks, pivoted_inverse
from fpsolver.linalg.elimination.steps import Step, sweep
from fpsolver.linalg.lobatto import basis
from fpsolver.linalg.operator import UNCHECKED
from fpsolver.linalg.stencil import Offset, StencilOperator
from fpsolver.runtime.compiling import platform

_LEAF = 4  # Smaller leaves add a level, and larger ones work on a mostly empty matrix.
_BATCHED = 200  # A CPU takes larger fronts one at a time, which then stay in its cache.


def layout_of_cells(cells: Sequence[int], periodic: Sequence[bool]) -> Layout:
    dim, nodes = len(cells), basis(len(cells)).nodes
    return Layout(tuple(n * nodes for n in cells), (nodes,) * dim, (1,) * dim, tuple(periodic))


def layout_of_jumps(
    shape: Sequence[int], offsets: Sequence[Offset], periodic: Sequence[bool]
) -> Layout:
    reach = np.abs(offsets).max(0)
    leaf = np.maximum(2 * reach, _LEAF)
    return Layout(tuple(shape), tuple(leaf.tolist()), tuple(reach.tolist()), tuple(periodic))


class Tree(eqx.Module):
    """Factors of an operator. Its cells must have no padding along a periodic axis."""

    steps: tuple[Step, ...]
    layout: Layout = eqx.field(static=True)

    def __init__(self, operator: CellOperator | StencilOperator) -> None:
        if isinstance(operator, CellOperator):
            self.layout = layout_of_cells(tuple(map(len, operator.widths)), operator.periodic)
        else:
            self.layout = layout_of_jumps(operator.kill.shape, operator.offsets, operator.periodic)
        kill, steps, left = jnp.append(operator.kill.ravel(), 1), [], jnp.zeros(())
        for depth, level in enumerate(bisect(self.layout)):
            tables: tuple[np.ndarray, ...]
            if depth:
                front, tables = partial(_merged, left), (level.parts, level.places)
            elif isinstance(operator, CellOperator):
                front, tables = partial(_cell, operator), (level.parts, level.places)
            else:
                touched, widths = leaves(self.layout)
                nodes = np.take_along_axis(np.hstack([level.own, level.rim]), level.places, 1)
                front, tables = partial(_jumps, operator, touched), (nodes, level.places, widths)
            invert = (
                _of_rates if isinstance(operator, StencilOperator) else _of_cells(depth > AT_WALLS)
            )
            step, rest = _eliminated(level, kill, front, tables, invert, left)
            left = left.at[level.parts[:, 0]].set(rest) if depth == AT_WALLS else rest
            steps.append(step)
        self.steps = tuple(steps)

    def solve(self, f: Float[Array, "c *box"], transpose: bool = False) -> Float[Array, "c *box"]:
        """A⁻¹f, or A⁻ᵀf."""
        u = jnp.pad(f.reshape(len(f), -1).T, ((0, 1), (0, 0)))
        nodes = [(level.own, level.rim) for level in bisect(self.layout)]
        return sweep(nodes, self.steps, u, transpose)[:-1].T.reshape(f.shape)


Invert = Callable[[Array, Array, Array], Array]  # From own rates, leaving rates and kill to times.


def _of_rates(rates: Array, leaving: Array, kill: Array) -> Array:
    return inverse(rates, leaving.sum(1))


def _of_cells(wide: bool) -> Invert:
    invert = inverse_by_blocks if wide else partial(pivoted_inverse, wide=False)
    return lambda rates, leaving, kill: invert(jnp.diag(kill) - rates)


def _eliminated(
    level: Level,
    kill: Array,
    front_of: Callable[..., Array],
    tables: PyTree,
    invert: Invert,
    below: Array,
) -> tuple[Step, Array]:
    """A level's factors, and the rates that it leaves on its rims."""
    own, size = level.own.shape[1], level.own.shape[1] + level.rim.shape[1]

    def eliminate(box: PyTree) -> tuple[Step, Array]:
        front, lost = front_of(size, *box[1]), kill.at[box[0]].get(**UNCHECKED)
        absorbed = np.arange(size - own)[None] == size - own - 1
        leaving = front[:own, own:] + jnp.where(absorbed, lost[:, None], 0)
        times = invert(front[:own, :own], leaving, lost)
        step = Step(times, times @ leaving, front[own:, :own])
        return step, front[own:, own:] + step.entries @ step.exits

    if platform() != "cpu" or size <= _BATCHED:
        return jax.vmap(eliminate)((level.own, tables))

    def store(k: Array, found: tuple[Step, Array]) -> tuple[Step, Array]:
        box = jax.tree.map(lambda table: jnp.asarray(table)[k], (level.own, tables))
        put = partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return jax.tree.map(put, found, eliminate(box))

    # Filled with zeros, the arrays of all levels would be made at once, and take twice the memory.
    def room(*shape: int) -> Array:
        return jnp.full((len(level.own), *shape), below.ravel()[0])

    rim = size - own
    empty = Step(room(own, own), room(own, rim), room(rim, own)), room(rim, rim)
    return lax.fori_loop(0, len(level.own), store, empty)


def _added(size: int, rows: Array, columns: Array, rates: Array) -> Array:
    front = jnp.zeros(size * size).at[rows * size + columns].add(rates, **UNCHECKED)
    return front.reshape(size, size)


def _merged(below: Array, size: int, parts: Array, places: Array) -> Array:
    """A front from its parts. Padding lands in the last corner, which is never read."""
    return _added(size, places[:, :, None], places[:, None], below.at[parts].get(**UNCHECKED))


def _cell(operator: CellOperator, size: int, position: Array, places: Array) -> Array:
    return -operator.block(position, places, size)


def _jumps(
    operator: StencilOperator,
    touched: tuple[int, ...],
    size: int,
    nodes: Array,
    places: Array,
    widths: Array,
) -> Array:
    """A leaf's front, from the jumps whose lowest corner lies in it."""
    offsets = np.array(operator.offsets)[:, None]
    corners = np.indices(touched).reshape(len(touched), -1).T[None]
    kind, corner = np.nonzero((corners + np.abs(offsets) < touched).all(2))
    corners, offsets = corners[0, corner], offsets[kind, 0]
    starts, ends = (
        np.ravel_multi_index(tuple((corners + np.maximum(sign * offsets, 0)).T), touched)
        for sign in (-1, 1)
    )
    rates = jnp.pad(operator.rates.reshape(len(operator.offsets), -1), ((0, 0), (0, 1)))
    rates = rates.at[kind, nodes[starts]].get(**UNCHECKED)
    rates = jnp.where((corners < widths[None]).all(1), rates, 0)
    return _added(size, places[starts], places[ends], rates)

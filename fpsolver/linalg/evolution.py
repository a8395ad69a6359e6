"""exp(−tAᵀ) times a vector, for times of any size, by shift-invert Arnoldi."""

from functools import cache, partial
from math import comb, perm
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fpsolver.linalg.anchored import accurate_factors
from fpsolver.linalg.krylov import ARNOLDI_ROUNDING, arnoldi
from fpsolver.linalg.operator import Operator, totals
from fpsolver.runtime.compiling import kernel

# One Krylov space serves times within this ratio, and so many of them share a factorisation.
_WINDOW = 8
_SHIFT = 24.0  # The shift times the length of a step. This needed the fewest Krylov vectors.
# The Krylov vectors and the squarings of the Padé approximant. With the first pair a diffusive
# step is exact to about 1e-12, and the second is enough worse to show that error.
_FINE, _ROUGH = (40, 6), (33, 5)
# Each attempt takes so many times the steps of the last, so that the failed ones cost little.
_MORE_STEPS, _MOST_STEPS = 4, 256


class State(NamedTuple):
    """Per time. The errors are absolute, and those of the time integration alone."""

    mass: Float[Array, "t *box"]
    absorbed: Float[Array, " t"]
    mass_error: Float[Array, " t"]  # This is summed over the unknowns.
    absorbed_error: Float[Array, " t"]


def evolve(
    operator: Operator, anchors: Array, mass: Array, times: np.ndarray, target: float
) -> State:
    """The state at each of some increasing times, with `mass_error` below `target` if possible.

    Every window of times starts afresh from 0. The error that an early one leaves in the tails,
    however small, could outweigh the true escape from a deep well.
    """
    parts, first = [], 0
    while first < len(times):
        window = times[first : first + _WINDOW]
        window = window[window <= _WINDOW * window[0]]
        padded = np.pad(window, (0, _WINDOW - len(window)), mode="edge")
        parts.append((_window(operator, anchors, mass, padded, target), len(window)))
        first += len(window)
    rows = np.concatenate([_WINDOW * i + np.arange(count) for i, (_, count) in enumerate(parts)])
    return _joined([state for state, _ in parts], rows)


@kernel
def _joined(states: list[State], rows: Array) -> State:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[rows], *states)


@kernel
def _window(operator: Operator, anchors: Array, mass: Array, times: Array, target: Array) -> State:
    """One step to the last time, or as many as it takes where drift carries the density far."""
    none = jnp.zeros(len(times))
    alive = jnp.where(operator.live, mass, 0)
    start = State(jnp.stack([alive] * len(times)), none + (mass - alive).sum(), none, none)

    def attempt(previous: tuple[Array, State]) -> tuple[Array, State]:
        return _MORE_STEPS * previous[0], _march(operator, anchors, start, times, previous[0])

    def unsettled(previous: tuple[Array, State]) -> Array:
        count, state = previous
        good = (count > 1) & (state.mass_error.max() <= target)
        return ~good & (count <= _MOST_STEPS) & (times[-1] > 0)

    return lax.while_loop(unsettled, attempt, (jnp.asarray(1), start))[1]


def _march(operator: Operator, anchors: Array, start: State, times: Array, count: Array) -> State:
    shift = _SHIFT * count / times[-1]
    factors = accurate_factors(operator.shifted(-shift), anchors)
    # The chance of absorption within an exponential time of rate `shift`. Being a sum of positive
    # terms, it carries the absorbed probability with relative accuracy.
    risk = factors.solve(jnp.where(operator.live, operator.kill, 0)[None])[0]

    def step(index: Array, state: State) -> State:
        mass = state.mass[-1]
        basis, matrix = arnoldi(factors, shift, mass[None], _FINE[0])
        basis, norm = basis[:-1], (basis[0] * mass).sum()
        spans = _SHIFT * jnp.clip(times / times[-1] * count - index, 0, 1)
        (kept, lost), (rough_kept, rough_lost) = (
            norm * _propagate(matrix, spans, *order) for order in (_FINE, _ROUGH)
        )
        risks = totals(basis * risk[None])
        change = totals(jnp.abs(jnp.tensordot(kept - rough_kept, basis, 1)))
        rounding = ARNOLDI_ROUNDING * jnp.abs(lost) @ totals(jnp.abs(basis * risk[None]))
        moved = State(
            jnp.tensordot(kept, basis, 1),
            state.absorbed + lost @ risks,
            state.mass_error + change,
            state.absorbed_error + jnp.abs((lost - rough_lost) @ risks) + rounding,
        )
        return jax.vmap(partial(jax.tree.map, jnp.where))(
            State(*[spans > 0] * len(state)), moved, state
        )

    return lax.fori_loop(0, count, step, start)


def _propagate(matrix: Array, spans: Array, size: int, squarings: int) -> Array:
    """f(H)e₁ and (1 − H)⁻¹(1 − f(H))e₁ for f(θ) = exp(span (1 − 1/θ)), per span.

    Neither H nor 1 − H is inverted: beside a deep well's time, rounding makes both singular.
    """
    H, one = matrix[:size, :size], jnp.eye(size)
    poles, weights = _pade()

    def over(span: Array) -> Array:
        c = (span / 2**squarings / poles)[:, None, None]
        lost = (
            2
            * (weights[:, None, None] * c * jnp.linalg.inv(H[None] + c * (one - H)[None]))
            .sum(0)
            .real
        )

        def doubled(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return pair[0] @ pair[0], pair[1] + pair[0] @ pair[1]

        kept, gone = lax.fori_loop(0, squarings, doubled, (one - (one - H) @ lost, lost[:, 0]))
        return jnp.pad(jnp.stack([kept[:, 0], gone]), ((0, 0), (0, matrix.shape[1] - size)))

    return lax.map(over, spans).swapaxes(0, 1)


@cache
def _pade() -> tuple[np.ndarray, np.ndarray]:
    """The L-stable (3, 4) approximant of eᶻ as Σ weight/(1 − z/pole), one per conjugate pair."""
    top = np.polynomial.Polynomial([comb(3, j) / perm(7, j) for j in range(4)])
    bottom = np.polynomial.Polynomial([(-1) ** j * comb(4, j) / perm(7, j) for j in range(5)])
    poles = bottom.roots()
    poles = poles[poles.imag > 0]
    return poles, -top(poles) / bottom.deriv()(poles) / poles

"""Minimisation within a box, for functions that cost a solve and may fail.

Optax's L-BFGS proposes the steps, in coordinates that a Gauss–Newton metric makes round. Its own
line searches trace the function, which rules out planning grids, so a trust region is the guard.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from fpsolver.errors import InputError

_MOST_STEPS = 100  # Fits that converge take a few dozen at most.
# The trust radius in z: an e-fold of a parameter, down to what no solve can resolve.
_LONGEST, _SHORTEST = 1.0, 1e-7
_GOOD_GAIN = 0.1  # The radius grows after a step that gains this share of what was predicted.
_LONG_STEP_GAIN = 20  # A long step must predict this multiple of the gain that counts as enough.
_LARGEST_RATIO = 1e11  # A larger ratio of slope to curvature is rounding noise.
# The least damping, as a share of the largest curvature, and the factor by which it is raised.
_LEAST_DAMPING, _RAISE = 1e-12, 1.5


class Local(NamedTuple):
    """A function near one point.

    Attributes:
        metric: A positive semi-definite stand-in for the Hessian.
        noise: How far the solver's error may have moved `value`.
        enough: A decrease too small to go after.
    """

    value: float
    gradient: np.ndarray
    metric: np.ndarray
    noise: float
    enough: float


class End(NamedTuple):
    """Where a descent stopped. `obstacle` is the last refusal by the solver, if it did not end."""

    z: np.ndarray
    converged: bool
    obstacle: str = ""


@cache
def _lbfgs() -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
    import optax

    optimiser = optax.lbfgs(1.0, memory_size=6, scale_init_precond=False, linesearch=None)
    return jax.jit(optimiser.init), jax.jit(optimiser.update)


def descend(
    function: Callable[[np.ndarray], Local], z: np.ndarray, low: np.ndarray, high: np.ndarray
) -> End:
    """Go downhill from z. A step to where `function` raises `InputError` is shortened."""
    init, update = _lbfgs()
    here, radius, obstacle = function(z), _LONGEST, ""
    state, was_free = None, np.zeros(len(z), bool)
    for _ in range(_MOST_STEPS):
        free = ~(((z <= low) & (here.gradient > 0)) | ((z >= high) & (here.gradient < 0)))
        if np.sum((_whitening(here, free, np.inf)[0].T @ here.gradient) ** 2) <= 2 * here.enough:
            if (landed := _long_step(function, z, here, low, high)) is None:
                return End(z, True)
            (z, here), radius, state = landed, _LONGEST, None
            continue
        while state is None or (free != was_free).any():
            basis, damped = _whitening(here, free, radius)
            y, was_free = np.zeros(len(z)), free
            state, fresh = init(y), True
            # The coupling may push a parameter against a bound that its own slope leads away from.
            push = -basis @ basis.T @ here.gradient
            free = free & ~(((z <= low) & (push < 0)) | ((z >= high) & (push > 0)))
        move, state = update(basis.T @ here.gradient, state, y)
        step = basis @ np.asarray(move)
        if not fresh and not (step @ here.gradient < 0 and np.isfinite(step).all()):
            state = None
            continue
        shrink = min(1.0, radius / max(float(np.linalg.norm(step)), _SHORTEST))
        trial = np.clip(z + shrink * step, low, high)
        try:
            there = function(trial)
            accepted = there.value <= here.value + min(here.noise, there.noise)
        except InputError as error:
            accepted, obstacle = False, str(error)
        if accepted:
            gain, predicted = here.value - there.value, (z - trial) @ here.gradient
            clipped = (trial != z + shrink * step).any()
            sizes = np.trace(here.metric), np.trace(there.metric)
            if damped or clipped or max(sizes) > 4 * min(sizes):
                state = None
            if gain > _GOOD_GAIN * predicted:
                radius = min(2 * radius, _LONGEST)
            elif predicted > here.noise:
                radius /= 2
            z, here, y, fresh = trial, there, y + shrink * np.asarray(move), False
        else:
            radius, state = shrink * float(np.linalg.norm(step)) / 3, None
        if radius < _SHORTEST:
            break
    return End(z, False, obstacle)


def _long_step(
    function: Callable[[np.ndarray], Local],
    z: np.ndarray,
    here: Local,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[np.ndarray, Local] | None:
    """A lower point, if z only looks settled because a parameter is too small or large to matter.

    There the function is linear in exp(±z), so Newton's step is taken in that.
    """
    for k, (slope, curvature) in enumerate(zip(here.gradient, np.diag(here.metric), strict=True)):
        promising = slope**2 >= _LONG_STEP_GAIN * here.enough * curvature
        if not (promising and abs(slope) < _LARGEST_RATIO * curvature):
            continue
        trial, step = z.copy(), -np.sign(slope) * np.log1p(abs(slope) / curvature)
        trial[k] = np.clip(z[k] + step, low[k], high[k])
        if trial[k] == z[k]:
            continue
        with suppress(InputError):
            there = function(trial)
            gain, on_bound = here.value - there.value, trial[k] in (low[k], high[k])
            if gain > (0 if on_bound else here.enough + min(here.noise, there.noise)):
                return trial, there
    return None


def _whitening(here: Local, free: np.ndarray, radius: float) -> tuple[np.ndarray, bool]:
    """B with B Bᵀ = (metric + damping)⁻¹ on the free axes, and whether the radius binds."""
    size = np.abs(here.metric).max() or 1.0
    curvatures, axes = np.linalg.eigh(here.metric * np.outer(free, free) / size)
    curvatures, axes = np.maximum(curvatures, 0) * size, axes * free[:, None]
    # The least damping keeps steps out of directions in which nothing changes.
    damping = least = _LEAST_DAMPING * curvatures.max() + here.enough
    while np.linalg.norm(axes.T @ here.gradient / (curvatures + damping)) > radius:
        damping *= _RAISE
    return axes / np.sqrt(curvatures + damping), bool(damping > least)

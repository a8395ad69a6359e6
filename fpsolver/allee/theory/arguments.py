"""Checking and broadcasting the arguments of the closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fpsolver.errors import InputError
from fpsolver.models.base import Real
from fpsolver.runtime.tracing import is_traced, known


def real(name: str, value: object) -> Array:
    """Real numbers as a float64 array."""
    if value is None:
        raise InputError(f"{name} is missing. Give a number or an array.")
    try:
        if is_traced(value):
            return jnp.asarray(value, dtype=float)
        if np.asarray(value).dtype.kind in "iuf":
            return jax.device_put(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a real number or an array of them, not {value!r}.")


def positive(
    name: str, value: object, *, zero_allowed: bool = True, below: float = np.inf
) -> Array:
    """Numbers from zero up. Others are refused, or become NaN where nothing can raise."""
    array = real(name, value)
    values = known(array)
    x = array if values is None else values
    allowed = (x >= 0 if zero_allowed else x > 0) & (x < below)
    if values is None:
        return array * jnp.where(allowed, 1.0, jnp.nan)
    if not np.all(allowed):
        wanted = "zero or positive" if zero_allowed else "positive"
        limit = f" and below {below:g}" if below < np.inf else ""
        bad = np.extract(~allowed, values)[0]
        raise InputError(f"{name} is {bad:g}. Give a finite value that is {wanted}{limit}.")
    return array


def together(*arrays: Array) -> list[Array]:
    """The arrays with one shape."""
    shapes = [array.shape for array in arrays]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"The shapes {', '.join(map(str, shapes))} do not broadcast. "
            "For a table, give one argument as a column: x[:, None]."
        ) from None
    return list(jnp.broadcast_arrays(*arrays))


def noise(I: Real | None, T: Real | None, V: Real | None) -> list[Array]:
    """I and T with one shape, from T and either I or V."""
    if I is not None and V is not None:
        raise InputError("Both I and V are given. Give one: V is I/T, and T goes by name with it.")
    if I is None and V is None:
        raise InputError("The noise has no strength. Give the intensity I or the variance V.")
    if V is None:
        return together(positive("I", I), positive("T", T))
    V, T = together(positive("V", V), positive("T", T))
    return [V * T, T]

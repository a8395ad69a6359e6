"""What the models that users write share: parameters as any pytree, known by name."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from fpsolver.errors import InputError
from fpsolver.models.base import Model, Real
from fpsolver.runtime.tracing import known

_MOST_SHOWN = 8  # A repr with more parameters would not fit on a line.


class UserModel(Model):
    params: PyTree
    from_user: ClassVar[bool] = True

    def parameters(self) -> dict[str, Array]:
        named = {}
        for path, leaf in jax.tree.leaves_with_path(self.params):
            for index in np.ndindex(np.shape(leaf)):
                named[_name(path) + "".join(f"[{i}]" for i in index)] = (
                    leaf[index] if index else leaf
                )
        return named

    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        self.require_names(values)
        given = iter((self.parameters() | dict(values)).values())

        def leaf(path: KeyPath, old: Array) -> Array:
            parts = [next(given) for _ in range(np.size(old))]
            new = jnp.array(parts).reshape(np.shape(old)) if np.ndim(old) else parts[0]
            return _as_array(path, new)

        params = jax.tree.map_with_path(leaf, self.params)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(params))

    def check(self) -> None:
        for name, value in (known(self.parameters()) or {}).items():
            if not np.isfinite(value):
                raise InputError(f"The parameter {name} is {value}. Give it a finite value.")

    def _described(self, kind: str, domain: str) -> str:
        values = self.parameters()
        shown = [f"{k}={known(x):g}" for k, x in values.items() if known(values) is not None]
        shown = shown if len(shown) <= _MOST_SHOWN else [*shown[:_MOST_SHOWN], "…"]
        return f"{kind}({'; '.join(filter(None, [domain, ', '.join(shown)]))})"


def as_arrays(params: PyTree) -> PyTree:
    """A user's parameters, with a float64 array for each leaf."""
    return jax.tree.map_with_path(_as_array, {} if params is None else params)


def _name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def _as_array(path: KeyPath, value: object) -> Array:
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype=float)
    if np.asarray(value).dtype.kind not in "biuf":
        raise InputError(
            f"The parameter {_name(path)} is {value!r}. Put only real numbers in params, and let "
            "the model's functions close over anything else."
        )
    return jax.device_put(np.asarray(value, dtype=float))

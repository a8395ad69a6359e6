"""Telling known numbers from the placeholders of `jax.jit` and `jax.vmap`."""

from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Tree = TypeVar("Tree")
Numbers: TypeAlias = jax.Array | np.ndarray

_PROBE = jax.jit(lambda: False)


def known(tree: Tree) -> Tree | None:
    """The tree with NumPy leaves, or None if a leaf has no single value yet.

    Values are known under `grad`, `jvp` and `jacfwd`, and unknown under `jit` and `vmap`.
    """
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def is_traced(tree: PyTree) -> bool:
    """Whether any JAX transformation, differentiation included, is acting on the tree."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def staging() -> bool:
    """Whether an outer `jit` or loop is recording operations, even those on known arguments."""
    return isinstance(_PROBE(), jax.core.Tracer)


def namespace(tree: PyTree) -> ModuleType:
    """NumPy, which needs no compilation, unless the tree is traced and needs `jax.numpy`."""
    return jnp if is_traced(tree) else np

"""Refusing derivatives that an analysis does not have, so that they never pass for 0."""

from collections.abc import Callable

import jax

from fpsolver.errors import InputError
from fpsolver.runtime.tracing import Tree, is_traced


def without_derivatives(name: str, inputs: Tree) -> Tree:
    """`refusing_derivatives` for the analysis of this name."""
    remedy = "Differentiate fp.solve or fp.mean_first_passage, or take finite differences."
    return refusing_derivatives(f"fp.{name} has no derivatives. {remedy}", inputs)


def refusing_derivatives(message: str, inputs: Tree) -> Tree:
    """The inputs unchanged. Differentiating through them raises, under `jit` too."""

    def refuse(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        raise InputError(message)

    return _identity(inputs, refuse)


def refusing_second_derivatives(message: str, inputs: Tree) -> Tree:
    """Likewise, but the first derivative passes."""
    return _identity(inputs, lambda x, dx: (refusing_derivatives(message, x[0]), dx[0]))


def _identity(inputs: Tree, rule: Callable[[tuple[Tree], tuple[Tree]], tuple[Tree, Tree]]) -> Tree:
    same: jax.custom_jvp[Tree] = jax.custom_jvp(lambda tree: tree)
    same.defjvp(rule)
    return same(inputs) if is_traced(inputs) else inputs

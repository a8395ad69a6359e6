"""Refusing derivatives that an analysis does not have, so that they never pass for 0."""

import jax

from fpsolver.errors import InputError
from fpsolver.runtime.tracing import Tree, is_traced


def without_derivatives(name: str, inputs: Tree) -> Tree:
    """`refusing_derivatives` for the analysis of this name."""
    remedy = "Differentiate fp.solve or fp.mean_first_passage, or take finite differences."
    return refusing_derivatives(f"fp.{name} has no derivatives. {remedy}", inputs)


def refusing_derivatives(message: str, inputs: Tree) -> Tree:
    """The inputs unchanged. Differentiating through them raises, under `jit` too."""

    @jax.custom_jvp
    def same(tree: Tree) -> Tree:
        return tree

    @same.defjvp
    def refuse(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        raise InputError(message)

    return same(inputs) if is_traced(inputs) else inputs


def refusing_second_derivatives(message: str, inputs: Tree) -> Tree:
    """Likewise, but the first derivative passes."""

    @jax.custom_jvp
    def same(tree: Tree) -> Tree:
        return tree

    @same.defjvp
    def once(primals: tuple[Tree], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        return refusing_derivatives(message, primals[0]), tangents[0]

    return same(inputs) if is_traced(inputs) else inputs

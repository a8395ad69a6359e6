"""Derivatives by a parameter that moves a break. A mesh stands still, and so gets them wrong."""

import jax
import numpy as np

from fpsolver.models.base import Model
from fpsolver.models.findings import Findings, Roughness
from fpsolver.runtime.underived import refusing_derivatives, refusing_second_derivatives


def movers(model: Model, findings: Findings, kind: Roughness = "jump") -> list[str]:
    """The parameters that move roughness of one kind, by name."""
    return [
        name for leaf, moved in findings.moving if moved == kind for name in _names(model, leaf)
    ]


def refusal(names: list[str], kind: Roughness = "jump") -> str:
    order = "derivative" if kind == "jump" else "second derivative"
    return (
        f"{', '.join(names[:4])} moves a {kind} of the model, so there is no {order} by it. Take "
        f"finite differences of separate solves, or smooth the {kind} with jnp.tanh."
    )


def guarded(model: Model, findings: Findings) -> Model:
    """The same model, which refuses the derivatives that would be wrong."""
    if not findings.moving:
        return model
    leaves, structure = jax.tree.flatten(model)
    for leaf, kind in findings.moving:
        if kind != "narrow":
            refusing = refusing_derivatives if kind == "jump" else refusing_second_derivatives
            leaves[leaf] = refusing(refusal(_names(model, leaf), kind), leaves[leaf])
    return jax.tree.unflatten(structure, leaves)


def _names(model: Model, leaf: int) -> list[str]:
    leaves, structure = jax.tree.flatten(model)
    marks = [np.full(np.shape(x), k == leaf) for k, x in enumerate(leaves)]
    return [
        name for name, mark in jax.tree.unflatten(structure, marks).parameters().items() if mark
    ]

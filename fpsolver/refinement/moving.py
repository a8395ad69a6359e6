"""Derivatives by a parameter that moves a break. A mesh stands still, and so gets them wrong."""

import jax
import numpy as np

from fpsolver.models.base import Model
from fpsolver.models.singularities import Roughness, Singularities
from fpsolver.runtime.tracing import refusing_derivatives, refusing_second_derivatives

_NO_DERIVATIVE: tuple[Roughness, ...] = "jump", "period"


def refused(model: Model, singularities: Singularities) -> dict[str, str]:
    """The parameters that get no derivative, by name, each with the reason."""
    found: dict[str, str] = {}
    for kind in _NO_DERIVATIVE:
        names = [
            x for leaf, moved in singularities.moving if moved == kind for x in _names(model, leaf)
        ]
        found |= dict.fromkeys(names, _refusal(names, kind))
    return found


def _refusal(names: list[str], kind: Roughness) -> str:
    who, order = ", ".join(names[:4]), "derivative" if kind == "jump" else "second derivative"
    if kind == "period":
        return (
            f"{who} changes the period of the forcing, which period= does not follow, so there is "
            "no derivative by it. Give period as a function of the parameters."
        )
    return (
        f"{who} moves a {kind} of the model, so there is no {order} by it. Take finite differences "
        f"of separate solves, or smooth the {kind} with jnp.tanh."
    )


def guarded(model: Model, singularities: Singularities) -> Model:
    """The same model, which refuses the derivatives that would be wrong."""
    if not singularities.moving:
        return model
    leaves, structure = jax.tree.flatten(model)
    for leaf, kind in singularities.moving:
        if kind != "narrow":
            refusing = (
                refusing_derivatives if kind in _NO_DERIVATIVE else refusing_second_derivatives
            )
            leaves[leaf] = refusing(_refusal(_names(model, leaf), kind), leaves[leaf])
    return jax.tree.unflatten(structure, leaves)


def _names(model: Model, leaf: int) -> list[str]:
    leaves, structure = jax.tree.flatten(model)
    marks = [np.full(np.shape(x), k == leaf) for k, x in enumerate(leaves)]
    return [
        name for name, mark in jax.tree.unflatten(structure, marks).parameters().items() if mark
    ]

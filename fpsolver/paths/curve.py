"""A local minimum of the action, whichever method found it, and its derivatives."""

import abc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.models.kernels import model_kernel
from fpsolver.models.sde import SDE
from fpsolver.paths.landscape import Landscape, level_at, wrapped

Edge = tuple[int, float] | str | None  # A wall's axis and position, "region", or a fixed end.


@dataclass(frozen=True)
class Curve(abc.ABC):
    """A path through the points `x`. The last of them may slide along `edge`."""

    x: np.ndarray
    edge: Edge
    action: float
    error: float = np.inf
    floor: float = 0.0  # The error that counts as none, where the action is close to zero.
    constrained: bool = False  # Whether a wall holds the path back.

    @abc.abstractmethod
    def momenta(self, land: Landscape) -> np.ndarray:
        """At each point, the derivative of the action so far by that point."""

    @abc.abstractmethod
    def quadrature(self, land: Landscape) -> tuple[np.ndarray, np.ndarray]:
        """Rows of (x, p), and the weights that make a sum over them an integral over time."""

    def slopes(self, land: Landscape) -> list[np.ndarray]:
        """The action's derivative by each leaf θ of the SDE: −∫∂H/∂θ dt, by the envelope theorem.

        A fixed point that moves adds nothing, because the momentum vanishes there. An edge does.
        """
        if not jax.tree.leaves(land.sde):
            return []
        rows, weights = self.quadrature(land)
        end = np.append(self.x[-1], np.zeros(land.dim))
        leaves = land.evaluate(_by_parameters, np.vstack([rows, end]))
        slopes = [-np.tensordot(weights, leaf[:-1, 0], 1) for leaf in leaves]
        if self.edge != "region":
            return slopes
        normal = land.at(self.x[-1:]).normal[0] * land.width
        by_level = (self.momenta(land)[-1] * land.width) @ normal / (normal @ normal)
        return [x - by_level * leaf[-1, 1] for x, leaf in zip(slopes, leaves, strict=True)]


def hamiltonian(sde: SDE, z: Array) -> Array:
    """H = p·b + ½p·a·p at z = (x, p), for the drift b and the noise's covariance a."""
    x, p = z.reshape(2, -1)
    x = wrapped(sde, x)
    return p @ (sde.velocity(x) + sde.diffusivity(x) @ p)


@model_kernel
def _by_parameters(sde: SDE, rows: Array) -> PyTree:
    def both(sde: SDE, z: Array) -> Array:
        return jnp.stack([hamiltonian(sde, z), level_at(sde, z[: len(z) // 2])])

    return jax.vmap(lambda z: jax.tree.leaves(jax.jacfwd(both)(sde, z)))(rows)

"""The paper's Fokker–Planck equation in its own units."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from fpsolver.allee.domain import domain
from fpsolver.allee.limits import PaperDiffusion
from fpsolver.allee.model import drift_of, noise_of
from fpsolver.allee.reactions import PaperUnits
from fpsolver.models.domain import Axis, Domain
from fpsolver.models.sde import SDE


class Population(PaperUnits, PaperDiffusion):
    """A population of size n = K·q with a strong Allee effect, extinct at q = 0.

        dq = (δ² − (q − 1)² − ξ) dt + sqrt(4/K) dW₁
        dξ = −ξ/τ_c dt + sqrt(2D)/τ_c dW₂

    Time is in units of (1 − δ²)/μ, with μ the death rate: see `time_unit` and `from_rates`.

    Args:
        K: The carrying capacity.
        delta: The distance of the two fixed points from K, over K. Between 0 and 1.
        D: The intensity of the environmental noise.
        tau_c: Its correlation time. 0 is white noise.

    Examples:
        >>> fp.Population(K=5000, delta=0.2, D=4e-4, tau_c=5).rescaled()
        Allee(N=40, I=1, T=1)
    """

    _NOISE_POWERS = (-1, 0, 1, 0)

    def _by_I_and_T(self, slopes: dict[str, float]) -> dict[str, float]:
        return {"I": 2 * slopes["D"] / float(self.K), "T": slopes["tau_c"] / float(self.delta)}

    def _rescaled_point(self, x: Array) -> Array:
        return x.at[0].set((x[0] - 1) / self.delta)

    def _lengths(self, x: Array) -> Array:
        return jnp.ones_like(x).at[0].set(self.delta)

    def velocity(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return self.delta * self._lengths(x) * self.rescaled().velocity(self._rescaled_point(x))

    def diffusivity(self, x: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        squares = jnp.outer(self._lengths(x), self._lengths(x))
        return self.delta * squares * self.rescaled().diffusivity(self._rescaled_point(x))

    def domain(self, tol: float) -> Domain:
        N, I, T = map(float, self.rescaled().parameters().values())
        delta = float(self.delta)
        rescaled = domain(N, I, T, tol, extinct=-1 / delta, time_scale=1 / delta)
        return self._moved(rescaled, "q", lambda q: max(1 + delta * q, 0.0))

    def to_sde(self) -> SDE:
        """The model on a box in q and ξ.

        At D = 0 or τ_c = 0 there is one axis, and the parameter K stands for K/(1 + DK/2).
        """
        rescaled = self.rescaled().to_sde()
        delta = float(self._known_for_box().delta)
        q = Axis("q", 0, 1 + delta * rescaled.axes[0].max, lower="absorbing")
        xi = [Axis("xi", delta**2 * axis.min, delta**2 * axis.max) for axis in rescaled.axes[1:]]
        return SDE(_drift, _noise, self.sde_parameters(1 + len(xi)), [q, *xi])

    def sde_parameters(self, dim: int) -> dict[str, Array]:
        if dim == 2:
            return self.parameters()
        return {"K": self.rescaled().sde_parameters(1)["N"] / self.delta**3, "delta": self.delta}


def _drift(x: Array, p: dict[str, Array]) -> Array:
    return drift_of(Population.unchecked(**{"D": 0.0, "tau_c": 0.0} | p), x)


def _noise(x: Array, p: dict[str, Array]) -> Array:
    return noise_of(Population.unchecked(**{"D": 0.0, "tau_c": 0.0} | p), x)

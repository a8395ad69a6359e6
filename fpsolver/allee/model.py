"""Levine and Meerson's population with an Allee effect, in rescaled variables."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from fpsolver.allee.domain import domain
from fpsolver.allee.instanton import RescaledModel
from fpsolver.allee.limits import PaperDiffusion
from fpsolver.errors import InputError
from fpsolver.models.base import Model, Real, as_parameter, require
from fpsolver.models.domain import Axis, Domain
from fpsolver.models.sde import SDE
from fpsolver.runtime.tracing import known, namespace, refusing_derivatives

# Added to I, so that the amplitude √I has a derivative at I = 0. It moves ln τ by under 1e-10.
_FAINTEST = 1e-13
_EXTINCT = -5.0  # From here, even a shallow well (N = 5) is returned to less than once in 1e9.
_BOX_TOL = 1e-6  # The box of `to_sde` has no error estimate, so it is made for a fine tolerance.
_FAINTEST_PLANNED = 1e-4  # Below this share of a plan's I, ∂/∂I was measured to lose its digits.


class Allee(RescaledModel, PaperDiffusion):
    """A population near its saddle-node bifurcation, under demographic and coloured noise.

        dq = (1 − q² − ξ) dt + sqrt(4/N) dW₁
        dξ = −ξ/T dt + sqrt(4I/(N T²)) dW₂

    Extinction is q → −∞.

    Args:
        N: The population scale Kδ₀³.
        I: The intensity of the environmental noise over that of the demographic noise.
        T: The correlation time of the environmental noise. 0 is white noise.
        V: The variance I/T of the environmental noise, in place of I. The model stores I.

    Examples:
        >>> fp.Allee(N=40, I=1, T=1)
        Allee(N=40, I=1, T=1)
    """

    _NOISE_POWERS = (-1, 0, 0)

    def __init__(
        self, N: Real, I: Real | None = None, T: Real | None = None, *, V: Real | None = None
    ) -> None:
        if (I is None) == (V is None):
            given = "Neither I nor V is" if I is None else "Both I and V are"
            raise InputError(f"{given} given. Give the intensity I or the variance V = I/T.")
        self.N, self.T = as_parameter("N", N), as_parameter("T", T)
        if V is not None:
            require("V", as_parameter("V", V), zero_allowed=True)
            require("T", self.T, zero_allowed=True)
            I = namespace((V, T)).multiply(V, T)
        self.I = as_parameter("I", I)
        self.check()

    def check(self) -> None:
        require("N", self.N, zero_allowed=False)
        require("I", self.I, zero_allowed=True)
        require("T", self.T, zero_allowed=True)

    def _as_allee(self) -> "Allee":
        return self

    def parameters(self) -> dict[str, Array]:
        return {"N": self.N, "I": self.I, "T": self.T}

    def with_parameters(self, values: Mapping[str, Real]) -> "Allee":
        self.require_names(name for name in values if name != "V")
        kept = {k: x for k, x in self.parameters().items() if k != "I" or "V" not in values}
        return Allee(**{**kept, **values})

    def to_sde(self) -> SDE:
        """The model on a box in q and ξ, with extinction counted at q = −5.

        Passage times and survival need a definite edge. From there, q → −∞ takes about 0.2 longer.
        At I = 0 or T = 0 there is one axis, and its one parameter N stands for N/(1 + I).
        """
        values = self._known_for_box()
        q, *eta = values.domain(_BOX_TOL).axes
        axes = [Axis("q", _EXTINCT, max(q.max, 2), lower="absorbing")]
        if values.I > 0 and values.T > 0:
            unit = float(np.asarray(values.units(2)[1]))
            axes.append(Axis("xi", eta[0].min * unit, eta[0].max * unit))
        return SDE(_drift, _noise, self.sde_parameters(len(axes)), axes)

    def sde_parameters(self, dim: int) -> dict[str, Array]:
        if dim == 2:
            return self.parameters()
        if (values := known(self)) is not None and values.I > 0 and values.T > 0:
            raise InputError("The plan is for I = 0 or T = 0. Make one at these parameters.")
        refusal = "At I = 0 or T = 0 only fp.solve has derivatives. Raise it a little."
        own = refusing_derivatives(refusal, (self.N, self.I, self.T))
        # Under an outer `jit`, arithmetic on JAX arrays is traced even if their values are known.
        N, I, T = map(namespace(own).asarray, own)
        return {"N": namespace((N, I, T)).where(I * T == 0, N / (1 + I), np.nan)}

    # The solver's second coordinate is ξ over its standard deviation, so that one grid serves a
    # wide range of parameters. With one coordinate, the environmental noise is white.
    def units(self, dim: int) -> tuple[ArrayLike, ...]:
        if dim == 1:
            return (1.0,)
        return 1.0, (2 * (self.I + _FAINTEST) / (self.N * self.T)) ** 0.5

    def velocity(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        growth = 1 - x[:1] ** 2
        if len(x) == 1:
            return growth
        return jnp.concatenate([growth - self.units(2)[1] * x[1:], -x[1:] / self.T])

    def diffusivity(self, x: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        if len(x) == 1:
            # The term in T is the exact first order of the coloured noise. It gives ∂/∂T at T = 0.
            return (2 / self.N * (1 + self.I * (1 - 2 * x * self.T))).reshape(1, 1)
        return jnp.diag(jnp.stack([2 / self.N, 1 / self.T]))

    def domain(self, tol: float) -> Domain:
        return domain(float(self.N), float(self.I), float(self.T), tol)

    def suits(self, planned: Model, dim: int) -> Bool[Array, ""]:
        assert isinstance(planned, Allee)
        allowed = (self.N > 0) & (self.I >= 0)
        if dim == 1:
            return allowed & (self.T == 0)
        # A grid that is lopsided in ξ leaves an error in √I, which ruins ∂/∂I as I → 0.
        return allowed & (self.T > 0) & (self.I >= _FAINTEST_PLANNED * planned.I)

    def hidden_axes(self) -> tuple[int, ...]:
        values = known(self)
        return (1,) if values is not None and values.I == 0 and values.T > 0 else ()


def drift_of(model: Model, x: Array) -> Array:
    """A model's drift in the user's coordinates."""
    units = jnp.array(model.units(len(x)))
    return units * model.velocity(x / units)


def noise_of(model: Model, x: Array) -> Array:
    """Likewise the amplitudes of its independent noises."""
    units = jnp.array(model.units(len(x)))
    return units * jnp.sqrt(2 * jnp.diag(model.diffusivity(x / units)))


def _drift(x: Array, p: dict[str, Array]) -> Array:
    return drift_of(Allee.unchecked(**{"I": 0.0, "T": 0.0} | p), x)


def _noise(x: Array, p: dict[str, Array]) -> Array:
    return noise_of(Allee.unchecked(**{"I": 0.0, "T": 0.0} | p), x)


_white_drift, _white_noise = _drift, _noise  # Released pickles of models on one axis name these.

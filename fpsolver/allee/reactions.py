"""The paper's own units, from the reactions 2A → 3A, 3A → 2A and A → ∅ at rates λ, σ and μ."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, ArrayLike

from fpsolver.allee.instanton import Instanton, PaperModel
from fpsolver.allee.model import Allee
from fpsolver.allee.theory.deterministic import scales
from fpsolver.errors import InputError
from fpsolver.models.base import Model, Real, as_parameter, require
from fpsolver.models.domain import Domain
from fpsolver.models.network import JumpModel
from fpsolver.paths.path import path_variables
from fpsolver.result import Variable
from fpsolver.runtime.tracing import known, namespace


class PaperUnits(PaperModel):
    """A population in K, δ, D and τ_c. Its time unit is (1 − δ²)/μ."""

    K: Array
    delta: Array
    D: Array
    tau_c: Array
    from_user: ClassVar[bool] = False

    def __init__(self, K: Real, delta: Real, D: Real = 0, tau_c: Real = 0) -> None:
        self.K, self.delta = as_parameter("K", K), as_parameter("delta", delta)
        self.D, self.tau_c = as_parameter("D", D), as_parameter("tau_c", tau_c)
        self.check()

    @classmethod
    def from_rates(cls, lam: Real, sigma: Real, mu: Real, D: Real = 0, tau_c: Real = 0) -> Self:
        """The model of these reaction rates. D and τ_c are in the model's time unit."""
        return cls(*scales(lam, sigma, mu), D, tau_c)

    def time_unit(self, mu: Real) -> Array:
        """The real time per unit of the model's, given the death rate: real τ = time_unit · τ."""
        require("mu", as_parameter("mu", mu), zero_allowed=False)
        return (1 - self.delta**2) / mu

    def rates(self, mu: Real) -> dict[str, Real]:
        """The three reaction rates in real time, given the death rate."""
        unit = self.time_unit(mu)
        return {"lam": 4 / (self.K * unit), "sigma": 6 / (self.K**2 * unit), "mu": mu}

    def rescaled(self) -> Allee:
        """The model near the bifurcation, whose τ is δ times this one's."""
        N, I, T = self.K * self.delta**3, self.D * self.K / 2, self.delta * self.tau_c
        return Allee.unchecked(N=N, I=I, T=T)

    def _as_allee(self) -> Allee:
        return self.rescaled()

    def _own_slopes(self, slopes: Mapping[str, Real]) -> dict[str, Real]:
        K, delta, D, tau_c = map(float, self.parameters().values())
        by_N, by_I, by_T = (float(slopes[name]) for name in "NIT")
        return {
            "K": by_N * delta**3 + by_I * D / 2,
            "delta": by_N * 3 * K * delta**2 + by_T * tau_c,
            "D": by_I * K / 2,
            "tau_c": by_T * delta,
        }

    def check(self) -> None:
        require("K", self.K, zero_allowed=False)
        if (delta := known(self.delta)) is not None and not 0 < delta < 1:
            raise InputError(f"delta is {delta:g}. An Allee effect needs a value between 0 and 1.")
        require("D", self.D, zero_allowed=True)
        require("tau_c", self.tau_c, zero_allowed=True)

    def parameters(self) -> dict[str, Array]:
        return {"K": self.K, "delta": self.delta, "D": self.D, "tau_c": self.tau_c}

    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        self.require_names(values)
        return type(self)(**{**self.parameters(), **values})

    def suits(self, planned: Model, dim: int) -> ArrayLike:
        assert isinstance(planned, PaperUnits)
        allowed = (self.K > 0) & (self.delta > 0) & (self.delta < 1)
        return allowed & self._equivalent().suits(planned._equivalent(), dim)

    def units(self, dim: int) -> tuple[ArrayLike, ...]:
        return (1.0,) if dim == 1 else (1.0, self.delta**2 * self._equivalent().units(2)[1])

    def log_time_scale(self) -> ArrayLike:
        return -namespace(self.delta).log(self.delta)

    def hidden_axes(self) -> tuple[int, ...]:
        return self._equivalent().hidden_axes()

    def _equivalent(self) -> Allee:
        """The rescaled model that supplies the environmental noise and the domain."""
        return self.rescaled()

    def _moved(self, domain: Domain, name: str, position: Callable[[float], float]) -> Domain:
        """A domain of the rescaled model, with its first axis in this model's coordinate."""
        first, stretch = domain.axes[0], position(1.0) - position(0.0)
        axis = replace(first, name=name, min=position(first.min), max=position(first.max))
        return replace(
            domain,
            axes=(axis, *domain.axes[1:]),
            wavenumbers=(domain.wavenumbers[0] / stretch, *domain.wavenumbers[1:]),
            peclet_limits=(domain.peclet_limits[0] / stretch, *domain.peclet_limits[1:]),
            drift_scales=(
                domain.drift_scales[0] * stretch * float(self.delta),
                *domain.drift_scales[1:],
            ),
            anchors=np.array([[position(1.0), *domain.anchors[0, 1:]]]),
        )

    def _path_variables(self, path: Instanton, dim: int) -> Iterator[Variable]:
        size, delta = float(self.K) if isinstance(self, JumpModel) else 1, float(self.delta)
        q, xi = size * (1 + delta * np.asarray(path.q)), delta**2 * np.asarray(path.xi)
        slopes = self._own_slopes(path.gradient)
        return path_variables(np.column_stack([q, xi])[:, :dim], path.action, slopes)

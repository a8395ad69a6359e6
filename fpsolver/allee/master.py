"""The three reactions themselves, as a jump process on whole numbers."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fpsolver.allee.model import Allee
from fpsolver.allee.reactions import PaperUnits
from fpsolver.allee.survey import survey
from fpsolver.errors import InputError
from fpsolver.models.base import JumpModel, Model
from fpsolver.models.domain import SAMPLES, Survey
from fpsolver.models.sde import SDE
from fpsolver.runtime.tracing import known

_FLEETING = 1e-6  # This rescaled correlation time stands in for 0 when there is no noise.
_SPARE_STATES = 8  # In a small population, the tail of whole numbers outlasts the diffusion's.


class MasterEquation(PaperUnits, JumpModel):
    """The reactions 2A → 3A, 3A → 2A and A → ∅, with the arguments and time unit of `Population`.

        n → n + 1 at the rate 2n(n − 1)/K
        n → n − 1 at the rate n(n − 1)(n − 2)/K² + (1 − δ² + ξ)·n

    ξ is the environmental noise of `Population`, so δ² becomes δ² − ξ. A death rate that ξ would
    make negative is 0. Only ξ is discretised. `fp.solve` is the one analysis of this model.

    Examples:
        >>> print(f"{fp.solve(fp.MasterEquation(K=1000, delta=0.3)).log_tau:.4f}")
        20.7917
    """

    def check(self) -> None:
        super().check()
        if (values := known(self)) is not None and values.D > 0 and values.tau_c == 0:
            raise InputError("White noise cannot modulate a death rate. Give a tau_c above 0.")

    def suits(self, planned: Model, dim: int) -> ArrayLike:
        return super().suits(planned, dim) & (self.tau_c >= 0) & ((self.tau_c > 0) | (self.D == 0))

    def _equivalent(self) -> Allee:
        N, I, T = self.rescaled().parameters().values()
        return Allee.unchecked(N=N, I=I, T=T + _FLEETING * (T == 0))

    def changes(self) -> tuple[tuple[int, ...], ...]:
        return (1,), (-1,)

    def jump_rates(self, x: Float[Array, " dim"]) -> Float[Array, " 2"]:
        n, xi = jnp.round(x[0]), self.units(2)[1] * x[1]
        death = jnp.maximum(1 - self.delta**2 + xi, 0)
        return n * jnp.stack([2 * (n - 1) / self.K, (n - 1) * (n - 2) / self.K**2 + death])

    def velocity(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return jnp.stack([0.0, -x[1] * self.delta / self._equivalent().T])

    def diffusivity(self, x: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        return jnp.diag(jnp.stack([0.0, self.delta / self._equivalent().T]))

    def survey(self, tol: float) -> Survey:
        K, delta = float(self.K), float(self.delta)
        N, I, T = map(float, self._equivalent().parameters().values())
        # The Fokker–Planck equation's box, with room for how far the reactions differ from it.
        room = tol * 10 ** (-2 - 10 * delta)
        found = survey(N, I, T, room, extinct=-1 / delta, time_scale=1 / delta)
        found = self._moved(found, "n", lambda q: K * (1 + delta * q))
        low, high = math.floor(found.axes[0].min), math.ceil(found.axes[0].max) + _SPARE_STATES
        low = 1 if low < (high - low) / 6 else low
        return replace(
            found,
            axes=(replace(found.axes[0], min=low - 0.5, max=high + 0.5), found.axes[1]),
            wavenumbers=(np.ones(SAMPLES), found.wavenumbers[1]),
            open_sides=((low > 1, True), found.open_sides[1]),
        )

    def to_sde(self) -> SDE:
        raise InputError(
            "A master equation is no SDE, and only fp.solve takes it. Use fp.Population, its "
            "diffusion limit."
        )

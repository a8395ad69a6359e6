"""Driving a model of one variable with Ornstein–Uhlenbeck noise."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from fpsolver.errors import InputError
from fpsolver.models.base import Real, as_parameter, require
from fpsolver.models.domain import Axis, GuessedAxis
from fpsolver.models.frozen import UserFunction
from fpsolver.models.inspection import freeze
from fpsolver.models.sde import SDE
from fpsolver.runtime.floats import LARGEST_LOG_TAU
from fpsolver.runtime.tracing import known

_MARGIN = 6  # Beyond so many standard deviations of ξ lies a probability of 1e-9.
_SAMPLES = 2000  # So many points find the largest push to the three digits that are kept.


def with_coloured_noise(
    sde: SDE,
    *,
    correlation_time: Real,
    intensity: Real | None = None,
    variance: Real | None = None,
    coupling: UserFunction | None = None,
    xi_range: tuple[float, float] | None = None,
) -> SDE:
    """Add coupling(x, params)·ξ to a 1D model's drift, with dξ = (−ξ dt + sqrt(2D) dW)/τc.

    The result has a second axis, "xi". Its params are the model's, with "correlation_time" and
    "intensity" or "variance" added. Params that are not a dict move to the key "model".

    Args:
        sde: The model to drive.
        correlation_time: τc.
        intensity: D. As τc → 0, ξ dt becomes sqrt(2D) dW. Give this or `variance`.
        variance: That of ξ, D/τc. Whichever is given stays fixed in derivatives by τc.
        coupling: A function like the model's drift. Without it, the noise is additive.
        xi_range: The limits of ξ, at which it reflects. By default its sides are open: the axis
            shows the push that an escape needs and six standard deviations more, and the solver
            goes further if the process does.

    Returns:
        An `fp.SDE` with one more axis.

    Examples:
        >>> axis = fp.Axis("x", -2, 1, upper="absorbing")
        >>> well = fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.2, axes=[axis])
        >>> fp.with_coloured_noise(well, variance=0.01, correlation_time=2)
        SDE(x in [-2, 1], xi in [-0.6, 0.985]; correlation_time=2, variance=0.01)
    """
    if not isinstance(sde, SDE) or len(sde.axes) != 1:
        raise InputError("Coloured noise takes the second axis. Give an fp.SDE with one axis.")
    if sde.axes[0].name == "xi":
        raise InputError("The noise's axis is called 'xi'. Give the model's axis another name.")
    if (intensity is None) == (variance is None):
        raise InputError("Give either intensity or variance, which is intensity/correlation_time.")
    given = {"intensity": intensity} if variance is None else {"variance": variance}
    added = {
        k: as_parameter(k, v) for k, v in (given | {"correlation_time": correlation_time}).items()
    }
    for name, value in added.items():
        require(name, value, zero_allowed=False)
    flat = type(sde.params) is dict and all(isinstance(key, str) for key in sde.params)
    if flat and (taken := sorted(added.keys() & sde.params.keys())):
        raise InputError(f"The model already has a parameter {taken[0]!r}. Give it another name.")
    if coupling is not None:
        if freeze("coupling", coupling, sde.axes, sde.params).result.shape not in [(), (1,)]:
            raise InputError("coupling returns several numbers. Make it return one.")

    parts = _Parts(*sde._frozen[:3], coupling, next(iter(given)), flat)
    kind = GuessedAxis if xi_range is None else Axis
    if xi_range is None:
        xi_range = _range(sde, parts, added)
    elif np.shape(xi_range) != (2,):
        raise InputError(f"xi_range is {xi_range!r}. Give two limits, such as (-1, 1).")
    axis = kind("xi", *xi_range)
    if not axis.min < 0 < axis.max:
        raise InputError(f"xi_range is {xi_range!r}. Give limits on both sides of the mean, 0.")
    return SDE(
        _Bound(parts, "drift"),
        _Bound(parts, "noise"),
        (sde.params if flat else {"model": sde.params}) | added,
        [*sde.axes, axis],
        None if sde.absorbing is None else _Bound(parts, "absorbing"),
        stratonovich=sde.stratonovich,
    )


@dataclass(frozen=True)
class _Parts:
    """The functions of the driven model, from those of the original."""

    own_drift: UserFunction
    own_noise: UserFunction
    own_absorbing: UserFunction | None
    coupling: UserFunction | None
    strength: str
    flat: bool

    def own(self, p: PyTree) -> PyTree:
        if not self.flat:
            return p["model"]
        return {k: v for k, v in p.items() if k not in (self.strength, "correlation_time")}

    def variance(self, p: PyTree) -> Array:
        return p[self.strength] / (p["correlation_time"] if self.strength == "intensity" else 1)

    def gain(self, x: Array, own: PyTree) -> Array:
        return _number(1.0 if self.coupling is None else self.coupling(x, own))

    def drift(self, x: Array, p: PyTree) -> Array:
        own = self.own(p)
        pushed = _number(self.own_drift(x[:1], own)) + self.gain(x[:1], own) * x[1]
        return jnp.stack([pushed, -x[1] / p["correlation_time"]])

    def noise(self, x: Array, p: PyTree) -> Array:
        own = jnp.asarray(self.own_noise(x[:1], self.own(p)), dtype=float)
        if own.size != 1:
            # On one axis, several Wiener processes act as one, in either calculus.
            square = (own**2).sum()
            own = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        # Two roots, so that a negative correlation time is refused, and its signs do not cancel.
        driving = jnp.sqrt(2 * self.variance(p)) / jnp.sqrt(p["correlation_time"])
        return jnp.stack([_number(own), driving])

    def absorbing(self, x: Array, p: PyTree) -> Array:
        assert self.own_absorbing is not None
        return self.own_absorbing(x[:1], self.own(p))


@dataclass(frozen=True)
class _Bound:
    """A method that equals the same method of equal parts, so that compiled code is shared."""

    parts: _Parts
    method: str

    def __call__(self, x: Array, p: PyTree) -> Array:
        return getattr(self.parts, self.method)(x, p)


def _number(value: ArrayLike) -> Array:
    return jnp.asarray(value, dtype=float).reshape(())


def _range(sde: SDE, parts: _Parts, added: dict[str, Array]) -> tuple[float, float]:
    """Limits of ξ that hold the escape over each barrier of the model."""
    if (values := known((sde, added))) is None:
        raise InputError(
            "The range of xi cannot be chosen under jax.jit or jax.vmap. Give xi_range, or make "
            "the model outside and use its with_parameters inside."
        )
    (sde, added), axis = values, sde.axes[0].stand_in()
    variance, level = float(parts.variance(added)), sde.level() or (lambda x: jnp.ones(()))
    intensity, deviation = variance * float(added["correlation_time"]), variance**0.5

    def at(x: Array) -> tuple[Array, ...]:
        return sde.velocity(x)[0], sde.diffusivity(x)[0, 0], parts.gain(x, sde.params), level(x)

    x = axis.samples(_SAMPLES)
    drift, diffusivity, gain, distance = jax.device_get(jax.vmap(at)(jnp.asarray(x[:, None])))
    direction = np.where(distance > 0, np.sign(drift), 0)
    climbed = direction != 0
    # Seen from a reflecting wall, neither the slope that rises to it nor the one that falls into
    # the first exit needs climbing: no exit lies behind them.
    for side, far, inwards in ((axis.lower, axis.upper, 1), (axis.upper, axis.lower, -1)):
        if side == "reflecting":
            away, flags = direction[::inwards] == inwards, climbed[::inwards]
            flags &= ~np.logical_and.accumulate(away)
            free = np.logical_and.accumulate(distance[::inwards] > 0).sum()
            if free < len(x) or far == "absorbing":
                flags[:free] &= ~np.logical_and.accumulate(away[:free][::-1])[::-1]
    # The optimal path reverses the drift, which takes a push of up to twice its size. Of that,
    # ξ gives the share that it has of the noise: exactly so if white, and less if slow.
    with np.errstate(all="ignore"):
        push = -2 * drift * gain * intensity / (gain**2 * intensity + diffusivity)
    push = push[climbed & np.isfinite(push)]
    farthest = np.sqrt(2 * LARGEST_LOG_TAU) * deviation
    low, high = np.clip([push.min(initial=0), push.max(initial=0)], -farthest, farthest)
    # Three digits, so that a slight change of the parameters keeps the box and its compiled code.
    low, high = low - _MARGIN * deviation, high + _MARGIN * deviation
    return float(f"{low:.3g}"), float(f"{high:.3g}")

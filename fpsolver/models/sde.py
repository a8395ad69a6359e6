"""A user's own stochastic differential equation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fpsolver.errors import InputError
from fpsolver.models.base import Model, UserModel, as_arrays, require
from fpsolver.models.domain import MOST_AXES, Axis, Domain
from fpsolver.models.frozen import Frozen, UserFunction
from fpsolver.models.inspection import check_finite, freeze, region_wavenumbers
from fpsolver.models.seasons import PHASE, AtTime, Length, Period, WithPhase, repeats
from fpsolver.runtime.tracing import known


class Functions(NamedTuple):
    drift: Frozen
    noise: Frozen
    absorbing: Frozen | None = None
    walls: tuple[Frozen | None, ...] = ()  # The lower and upper wall of each axis, if any is one.
    period: Frozen | None = None


class SDE(UserModel):
    """dX = drift(X, params) dt + noise(X, params) dW.

    Meshes take up to three axes. `fp.instanton` and `fp.prefactor` take any number.

    The functions are read once, here. To use a new value of a global variable, make the model anew.

    Args:
        drift: A JAX function of x, of shape (dim,), and the parameters. Returns shape (dim,).
        noise: Likewise. Returns a scalar, a vector (one independent noise per axis), or a matrix
            with one row per axis and one column per Wiener process.
        params: A pytree of numbers. Gradients arrive in the same form.
        axes: One `fp.Axis` per coordinate.
        absorbing: A function of x and the parameters, negative inside an absorbing region.
        stratonovich: Whether to read the noise in Stratonovich's sense rather than Itô's.
        period: For periodic forcing, the period or a function of the parameters that gives it.
            The other functions may then take the time as a third argument, (x, params, t). The
            model gains a last axis, "phase", from 0 to 2π, so it can have two variables at most.

    Examples:
        >>> sde = fp.SDE(
        ...     drift=lambda x, p: p["a"] * x - x**3,
        ...     noise=lambda x, p: p["sigma"],
        ...     params={"a": 1.0, "sigma": 0.2},
        ...     axes=[fp.Axis("x", -2.5, 0.0, upper="absorbing")],
        ... )
        >>> print(f"{fp.solve(sde).log_tau:.3f}")
        13.331
    """

    drift: UserFunction = eqx.field(static=True)
    noise: UserFunction = eqx.field(static=True)
    axes: tuple[Axis, ...] = eqx.field(static=True)
    absorbing: UserFunction | None = eqx.field(static=True)
    stratonovich: bool = eqx.field(static=True)
    _frozen: Functions = eqx.field(static=True, init=False)

    def __init__(
        self,
        drift: Callable[..., PyTree],
        noise: Callable[..., PyTree],
        params: PyTree = None,
        axes: Sequence[Axis] = (),
        absorbing: Callable[..., PyTree] | None = None,
        *,
        stratonovich: bool = False,
        period: Period | None = None,
    ) -> None:
        self.drift, self.noise, self.absorbing = drift, noise, absorbing
        self.params = as_arrays(params)
        self.axes = _checked_axes(axes, seasonal=period is not None)
        self.stratonovich = bool(stratonovich)
        own = self.axes[: len(self.axes) - (period is not None)]
        dim = len(own)
        shapes = {"drift": (drift, f"({dim},)"), "noise": (noise, f"(), ({dim},) or ({dim}, m)")}
        if absorbing is not None:
            shapes["absorbing"] = absorbing, "(), one number"
        walls = {
            f"{a.name}.{side}": getattr(a, side) for a in self.axes for side in ("lower", "upper")
        }
        shapes |= {name: (wall, "(), one number") for name, wall in walls.items() if callable(wall)}
        frozen = {}
        for name, (function, wanted) in shapes.items():
            timed = period is not None and callable(function)
            frozen[name] = freeze(name, AtTime(function) if timed else function, own, self.params)
            shape = frozen[name].result.shape
            fits = {
                "drift": shape in [(dim,), (dim, 1)] or (dim == 1 and shape == ()),
                "noise": len(shape) <= 2 and shape[:1] in [(), (dim,)],
            }
            if not fits.get(name, shape in [(), (1,)]):
                raise InputError(
                    f"{name} returns shape {shape}. With {dim} {'axes' if dim > 1 else 'axis'}, "
                    f"make it return shape {wanted}."
                )
        if period is not None:
            length = Length(period)
            frozen["period"] = freeze("period", length, self.axes, self.params)
            if frozen["period"].result.size != 1:
                raise InputError("period is several numbers. Give one, which all forcings share.")
            for name, (function, _) in shapes.items():
                lifted = WithPhase(name, AtTime(function), length)
                frozen[name] = freeze(name, lifted, self.axes, self.params)
        partial = tuple(map(frozen.get, walls))
        self._frozen = Functions(
            frozen["drift"],
            frozen["noise"],
            frozen.get("absorbing"),
            partial if any(partial) else (),
            frozen.get("period"),
        )

    def equations(self) -> Self:
        # A subclass may read anything.
        if type(self) is not SDE or self.drift is self._frozen.drift:
            return self
        # Only a periodic axis needs its limits, to bring points back into the box.
        bare = self.within(
            [
                a.between(a.min, a.max) if a.periodic else Axis(a.name, 0, 1, *a.sides)
                for a in self.axes
            ]
        )
        vars(bare).update(zip(("drift", "noise", "absorbing"), self._frozen, strict=False))
        return bare

    def within(self, axes: Sequence[Axis]) -> Self:
        """The same equations on other limits."""
        copy = object.__new__(type(self))  # Equinox would hold on to a copy.copy for ever
        vars(copy).update(vars(self), axes=tuple(axes))
        return copy

    def velocity(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        v = jnp.asarray(self._frozen.drift(x, self.params), dtype=float).reshape(len(x))
        if self.stratonovich:
            v += jnp.einsum("ikj,jk->i", jax.jacfwd(self.amplitude)(x), self.amplitude(x)) / 2
        return v

    def amplitude(self, x: Float[Array, " dim"]) -> Float[Array, "dim m"]:
        """The noise as a matrix."""
        noise = jnp.asarray(self._frozen.noise(x, self.params), dtype=float)
        return noise if noise.ndim == 2 else jnp.diag(jnp.broadcast_to(noise, x.shape))

    def diffusivity(self, x: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        noise = self.amplitude(x)
        return (noise[:, None] * noise[None]).sum(2) / 2

    def correlated(self) -> bool:
        # By shape, so that a correlation that is 0 now has a derivative and may change.
        return self._frozen.noise.result.ndim == 2 and len(self.axes) > 1

    def level(self) -> Callable[[Array], Array] | None:
        return self._of_position(self._frozen.absorbing)

    def wall_level(self, axis: int, upper: int) -> Callable[[Array], Array] | None:
        walls = self._frozen.walls
        return self._of_position(walls[2 * axis + upper]) if walls else None

    def _of_position(self, function: Frozen | None) -> Callable[[Array], Array] | None:
        if function is None:
            return None
        return lambda x: jnp.asarray(function(x, self.params), dtype=float).reshape(())

    def is_stratonovich(self) -> bool:
        return self.stratonovich

    def seasonal(self) -> bool:
        return self._frozen.period is not None

    @property
    def period(self) -> Array | None:
        """The period of the forcing at these parameters, or None."""
        length = self._of_position(self._frozen.period)
        return None if length is None else length(jnp.zeros(len(self.axes)))

    def absorbs(self) -> bool:
        walls = any("absorbing" in axis.sides for axis in self.axes)
        return walls or self.absorbing is not None

    def domain(self, tol: float) -> Domain:
        dim, axes = len(self.axes), tuple(axis.stand_in() for axis in self.axes)
        wavenumbers = region_wavenumbers(self, axes)
        flux, closed = ((np.inf,) * dim, (0.0,) * dim), ((False, False),) * dim
        return Domain(axes, wavenumbers, *flux, np.zeros((0, dim)), closed)

    def check(self) -> None:
        if (values := known(self)) is None:
            return
        super().check()
        if (period := values.period) is not None:
            require("period", period, zero_allowed=False)
            if not repeats(values, [axis.stand_in() for axis in self.axes]):
                raise InputError(
                    f"The drift or noise does not repeat after the period {period:g}. Correct "
                    "period, which may be a function of the parameters; or use t % period."
                )
        # An open side waits until the box is found.
        if len(self.axes) <= MOST_AXES and all(axis.finite for axis in self.axes):
            check_finite(values, self.axes)

    def box(self) -> tuple[Axis, ...]:
        return self.axes

    def to_sde(self) -> "SDE":
        return self

    def __repr__(self) -> str:
        box = ", ".join(f"{axis.name} in [{axis.min:g}, {axis.max:g}]" for axis in self.axes)
        return self._signature(box)


def as_sde(model: Model) -> SDE:
    """`model.to_sde()`, whose type `Model` cannot name without importing this module."""
    sde = model.to_sde()
    assert isinstance(sde, SDE)
    return sde


def _checked_axes(given: object, *, seasonal: bool) -> tuple[Axis, ...]:
    axes = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(axis, Axis) for axis in axes):
        raise InputError('axes must be a list of fp.Axis, such as [fp.Axis("x", -2, 2)].')
    if not axes:
        raise InputError("There are 0 axes. Give one fp.Axis per coordinate.")
    if seasonal and len(axes) >= MOST_AXES:
        raise InputError(
            f"There are {len(axes)} axes, and fpsolver takes one or two beside a period, whose "
            "phase is the third. Reduce the model to its slowest variables."
        )
    axes += (PHASE,) * seasonal
    names = [axis.name for axis in axes]
    if len(set(names)) < len(names):
        twice = max(names, key=names.count)
        raise InputError(f"Two axes are called {twice!r}. Give them different names.")
    return axes

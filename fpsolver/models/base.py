"""The contract between a model and the solver."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fpsolver.errors import InputError
from fpsolver.messages import require_parameters
from fpsolver.models.domain import Axis, Domain
from fpsolver.runtime.tracing import Tree, known

Real: TypeAlias = float | Array | np.ndarray
Point: TypeAlias = ArrayLike | Sequence[ArrayLike]


class Model(eqx.Module):
    """A noisy system, such as `fp.SDE` or `fp.Allee`. Its pytree leaves are its parameters."""

    from_user: ClassVar[bool] = False  # Whether its equations are a user's, or built in.

    @abc.abstractmethod
    def velocity(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        """The Itô drift."""

    @abc.abstractmethod
    def diffusivity(self, x: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        """Half the noise covariance per unit time."""

    @abc.abstractmethod
    def domain(self, tol: float) -> Domain:
        """Where to solve, and where to put the cells. Needs known parameter values."""

    @abc.abstractmethod
    def parameters(self) -> dict[str, Array]:
        """The parameters by name. Called on a gradient, it names the derivatives."""

    @abc.abstractmethod
    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        """The same model with some parameters changed, by the names of `parameters`."""

    @abc.abstractmethod
    def to_sde(self) -> "Model":
        """The model as an `fp.SDE` on a definite box, in the user's coordinates."""

    def definite(self) -> "Model":
        """The model in the user's coordinates and with definite exits, as a start needs them."""
        return self.to_sde()

    def sde_parameters(self, dim: int) -> dict[str, Array]:
        """These parameters as `definite` names them when it has `dim` axes. They may be traced."""
        return self.parameters()

    @classmethod
    def unchecked(cls, **values: object) -> Self:
        """A model of values that another model derived, kept as they are."""
        model = object.__new__(cls)
        vars(model).update(values)
        return model

    def require_names(self, names: Iterable[str]) -> None:
        """Refuse a name that is not one of `parameters`."""
        require_parameters(names, list(self.parameters()))

    def equations(self) -> Self:
        """The model without what a grid holds anyway, so that more models share compiled code."""
        return self

    def correlated(self) -> bool:
        """Whether the diffusivity may have entries off its diagonal."""
        return False

    def level(self) -> Callable[[Array], Array] | None:
        """A function of position that is negative inside an absorbing region, if there is one."""
        return None

    def wall_level(self, axis: int, upper: int) -> Callable[[Array], Array] | None:
        """For a wall that absorbs in part, a function of position that is negative on that part."""
        return None

    def is_stratonovich(self) -> bool:
        """Whether Stratonovich's rule holds where the noise jumps. `velocity` covers the rest."""
        return False

    def seasonal(self) -> bool:
        """Whether the last axis is the phase of a periodic forcing."""
        return False

    def box(self) -> tuple[Axis, ...] | None:
        """The user's box, or None if the model chooses its own."""
        return None

    def chooses_box(self) -> bool:
        return self.box() is None

    def own_exits(self) -> dict[str, int]:
        """The number of each exit by its name, for a model whose exits are not those of a box."""
        return {}

    def absorbs(self) -> bool:
        return True

    def check(self) -> None:
        """Raise `InputError` if the known parameter values are not allowed."""

    def suits(self, planned: "Model", dim: int) -> ArrayLike:
        """Whether these parameters are allowed, and may use a domain made for `planned`."""
        return True

    def units(self, dim: int) -> tuple[ArrayLike, ...]:
        """Per axis, the user's coordinate divided by the one that the solver works in."""
        return (1.0,) * dim

    def log_time_scale(self) -> ArrayLike:
        """ln of this model's τ over that of its rescaled form, if it has one."""
        return 0.0

    def hidden_axes(self) -> tuple[int, ...]:
        """Axes that the solver carries, but that results leave out."""
        return ()

    def _known_for_box(self) -> Self:
        return known_for_box(self, "sde = model.to_sde()")

    def _signature(self) -> str:
        """The call that makes the model, for a repr."""

        def shown(value: object) -> str:
            number = known(value) if isinstance(value, jax.Array | np.ndarray | float) else None
            return str(value) if number is None or np.ndim(number) else f"{number:g}"

        arguments = ", ".join(f"{name}={shown(value)}" for name, value in self.parameters().items())
        return f"{type(self).__name__}({arguments})"


def known_for_box(tree: Tree, made: str) -> Tree:
    """The values from which a box is chosen. `made` names what must be made outside `jit`."""
    if (values := known(tree)) is None:
        raise InputError(
            f"A box cannot be chosen under jax.jit or jax.vmap. Make {made} outside, and use its "
            "with_parameters({...}) inside."
        )
    return values


def sample(function: Callable[[Array], Array], points: Float[Array, "*n dim"]) -> Array:
    """A function of position, at an array of points."""
    values = jax.vmap(function)(points.reshape(-1, points.shape[-1]))
    return values.reshape(*points.shape[:-1], *values.shape[1:])


def as_parameter(name: str, value: object) -> Array:
    """One real number as a float64 array, so that integers are differentiable too."""
    try:
        if isinstance(value, jax.core.Tracer):
            array = jnp.asarray(value, dtype=float)
        elif np.asarray(value).dtype.kind in "iuf":
            array = jax.device_put(np.asarray(value, dtype=float))
        else:
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number, not {value!r}.") from None
    if array.ndim:
        raise InputError(
            f"{name} must be one number, not an array of shape {array.shape}. "
            "For many values, use jax.vmap with a plan."
        )
    return array


def require(name: str, value: ArrayLike, *, zero_allowed: bool) -> None:
    """Refuse a known value that is negative, NaN or infinite."""
    if (found := known(value)) is None:
        return
    number = np.asarray(found)
    if not np.isfinite(number) or number < 0 or (number == 0 and not zero_allowed):
        wanted = "zero or positive" if zero_allowed else "positive"
        raise InputError(f"{name} is {float(number):g}. Give a finite value that is {wanted}.")


def positive(name: str, value: object, *, zero_allowed: bool = False) -> Array:
    """`as_parameter` for a value that `require` accepts."""
    require(name, number := as_parameter(name, value), zero_allowed=zero_allowed)
    return number

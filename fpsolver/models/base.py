"""The contract between a model and the solver, and how models hold their parameters."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, ArrayLike, Float, PyTree

from fpsolver.errors import InputError
from fpsolver.messages import require_parameters
from fpsolver.models.domain import Axis, Domain
from fpsolver.runtime.tracing import Tree, known

Real: TypeAlias = float | Array | np.ndarray
Point: TypeAlias = ArrayLike | Sequence[ArrayLike]

_MOST_SHOWN = 8  # A repr with more parameters would not fit on a line.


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

    def _signature(self, domain: str = "") -> str:
        """A repr, with the parameters if their values are known."""
        values = known(list((named := self.parameters()).values())) or []
        texts = [f"{x:g}" if isinstance(np.asarray(x)[()], float) else str(x) for x in values]
        shown = [f"{name}={text}" for name, text in zip(named, texts, strict=False)]
        shown = shown if len(shown) <= _MOST_SHOWN else [*shown[:_MOST_SHOWN], "…"]
        return f"{type(self).__name__}({'; '.join(filter(None, [domain, ', '.join(shown)]))})"


class UserModel(Model):
    """A model that a user wrote. Its parameters are any pytree, and are named by their paths."""

    params: PyTree
    from_user: ClassVar[bool] = True

    def parameters(self) -> dict[str, Array]:
        named = {}
        for path, leaf in jax.tree.leaves_with_path(self.params):
            for index in np.ndindex(np.shape(leaf)):
                name = _name(path) + "".join(f"[{i}]" for i in index)
                named[name] = leaf[index] if index else leaf
        return named

    def with_parameters(self, values: Mapping[str, Real]) -> Self:
        self.require_names(values)
        given = iter((self.parameters() | dict(values)).values())

        def leaf(path: KeyPath, old: Array) -> Array:
            parts = [next(given) for _ in range(np.size(old))]
            new = jnp.array(parts).reshape(np.shape(old)) if np.ndim(old) else parts[0]
            return _as_array(path, new)

        params = jax.tree.map_with_path(leaf, self.params)
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(params))

    def check(self) -> None:
        for name, value in (known(self.parameters()) or {}).items():
            if not np.isfinite(value):
                raise InputError(f"The parameter {name} is {value}. Give it a finite value.")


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


def as_arrays(params: PyTree) -> PyTree:
    """A user's parameters, with a float64 array for each leaf."""
    return jax.tree.map_with_path(_as_array, {} if params is None else params)


def _name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def _as_array(path: KeyPath, value: object) -> Array:
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype=float)
    if np.asarray(value).dtype.kind not in "biuf":
        raise InputError(
            f"The parameter {_name(path)} is {value!r}. Put only real numbers in params, and let "
            "the model's functions close over anything else."
        )
    return jax.device_put(np.asarray(value, dtype=float))

"""A user's function as it was when the model was made, known by what it computes.

JAX knows a function by its identity. It would reuse old code after a global variable has changed,
and compile again for each copy of a lambda.
"""

import hashlib
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, subjaxprs
from jax.extend.linear_util import WrappedFun
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from fpsolver.errors import InputError
from fpsolver.models.tables import recording_tables, table_use

UserFunction = Callable[[Array, PyTree], PyTree]

_TRACING, _SERIALS = (
    jax.make_user_context(),
    itertools.count(),
)  # A new value bypasses JAX's caches.
_SAMPLE = 0.37  # A pickle checks its function at this value, where no usual term vanishes.
_SAME = 1e-9  # Another machine's rounding stays far below this relative change.
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


class Frozen:
    """A function of (x, params), traced once. Two are equal if they run the same program.

    If it reads tables, `second` is the same function with their second interpolants.
    """

    def __init__(
        self, function: UserFunction, x: np.ndarray, params: PyTree, *, is_second: bool = False
    ) -> None:
        self._function, self._layout, self._is_second = function, _layout(x, params), is_second
        with recording_tables(second=is_second) as self.tables:
            program = _traced(function, x, params)
        twice = self.tables.used and not is_second
        self.second = Frozen(function, x, params, is_second=True) if twice else None
        self._jaxpr = program.jaxpr
        # Copied, since the user may go on to change an array in place.
        self.constants = [np.array(c) if _is_mutable(c) else c for c in program.consts]
        self.result = program.out_avals[0]
        self._key = self._layout, _token(program, function)
        self._hash = hash(self._key)

    def __call__(self, x: Array | np.ndarray, params: PyTree) -> Array:
        if self.second is not None:  # One model's functions may call those of another.
            table_use().used = True
            if table_use().second:
                return self.second(x, params)
        if _layout(x, params) != self._layout:  # The model was rebuilt with other shapes.
            with recording_tables(second=self._is_second):
                return jnp.asarray(self._function(jnp.asarray(x), params))
        inputs = (jnp.asarray(leaf, dtype=float) for leaf in jax.tree.leaves((x, params)))
        return jnp.asarray(jax.core.eval_jaxpr(self._jaxpr, self.constants, *inputs)[0])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Frozen) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash

    def __deepcopy__(self, memo: object) -> "Frozen":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        # A program cannot be pickled, so it is traced again on loading.
        structure, shapes = self._layout
        sample = jax.tree.unflatten(structure, [np.full(shape, _SAMPLE) for shape in shapes])
        return _restored, (self._function, *sample, np.asarray(self(*sample)))


def same_program(one: ClosedJaxpr, other: ClosedJaxpr) -> bool:
    """Whether two programs compute the same values, whatever their custom derivatives are."""
    return _token(one, None) == _token(other, None)


def _traced(function: UserFunction, x: np.ndarray, params: PyTree) -> ClosedJaxpr:
    def trace() -> ClosedJaxpr:
        return jax.make_jaxpr(lambda x, p: jnp.asarray(function(x, p)))(x, params)

    # A trace with second interpolants must stay out of the caches that other code reads.
    if not table_use().second and not _calls_own_code((program := trace()).jaxpr):
        return program
    # JAX may have taken a branch of lax.cond or a jitted helper from its caches. Going round them
    # leaves some 30 kB there for good, so it is not done for every model.
    with _TRACING(next(_SERIALS)):
        return trace()


def _calls_own_code(jaxpr: Jaxpr) -> bool:
    """Whether any of the programs inside this one comes from outside JAX."""
    return any(
        not (inner.debug_info.func_filename or "").startswith(_JAX_FOLDER) or _calls_own_code(inner)
        for inner in subjaxprs(jaxpr)
    )


def _restored(function: UserFunction, x: np.ndarray, params: PyTree, value: np.ndarray) -> Frozen:
    frozen = Frozen(function, x, params)
    if not np.allclose(frozen(x, params), value, rtol=_SAME, atol=0, equal_nan=True):
        raise InputError(
            f"{getattr(function, '__name__', 'A function')} has changed since its model was made, "
            "or a variable that it reads has. Put such values in params, or make the model anew."
        )
    return frozen


def _layout(x: Array | np.ndarray, params: PyTree) -> tuple[PyTreeDef, tuple[tuple[int, ...], ...]]:
    leaves, structure = jax.tree.flatten((x, params))
    return structure, tuple(map(np.shape, leaves))


def _is_mutable(constant: object) -> bool:
    return not isinstance(constant, jax.Array | jax.core.Tracer)


def _token(item: object, owner: UserFunction | None) -> Hashable:
    """A value that is equal for equal programs, and for equal parts of them."""
    if isinstance(item, tuple | list):
        return tuple(_token(part, owner) for part in item)
    if isinstance(item, Jaxpr | ClosedJaxpr):
        constants = tuple(map(_digest, getattr(item, "consts", ())))
        return constants, _equations(item.jaxpr if isinstance(item, ClosedJaxpr) else item, owner)
    if isinstance(item, WrappedFun | FunctionType) or not _is_hashable(item):
        # A custom derivative or a callback cannot be looked into. Its owner stands for it.
        return owner if _is_hashable(owner) else id(owner)
    return item


def _equations(jaxpr: Jaxpr, owner: UserFunction | None) -> Hashable:
    numbers: dict[Var, int] = {}

    def variables(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(
            (
                str(atom.aval),
                _digest(atom.val)
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers)),
            )
            for atom in atoms
        )

    inputs = variables([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (
            step.primitive,
            variables([*step.invars, *step.outvars]),
            _token(sorted(step.params.items()), owner),
        )
        for step in jaxpr.eqns
    )
    return inputs, steps, variables(jaxpr.outvars)


def _digest(array: object) -> Hashable:
    try:
        return hashlib.sha256(np.asarray(array).tobytes()).digest()
    except TypeError:  # It is a random key, or a traced value that the model goes on to refuse.
        return id(array)


def _is_hashable(item: object) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True

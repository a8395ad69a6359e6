"""The result of `solve` that comes from the series in the strength of the noise."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fpsolver.analyses.series import Series
from fpsolver.analyses.solution import Solution
from fpsolver.analyses.tails import Tails
from fpsolver.budget import assess
from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model
from fpsolver.result import Variable
from fpsolver.runtime.floats import LARGEST_LOG_TAU
from fpsolver.runtime.tracing import is_traced
from fpsolver.schemes.contract import Shape

if TYPE_CHECKING:
    from xarray import Dataset

_ON_A_MESH = "qsd", "names", "coords", "edges", "volumes", "exit_probability", "exit_points", "plan"


class Sources:
    """What the result computes only when it is asked."""

    def __init__(self, series: Series, solve_directly: Callable[[], Solution]) -> None:
        self.series, self._solve = series, solve_directly
        self.in_range = series.limit.action <= LARGEST_LOG_TAU

    @cached_property
    def slopes(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        with jax.core.eval_context():
            return self.series.slopes()

    @cached_property
    def direct(self) -> Solution:
        if not self.in_range:
            raise RangeError(
                f"This ln τ comes from a series, which gives no {', '.join(_ON_A_MESH)}. Solve "
                "with more noise for those."
            )
        return self._solve()

    def __getstate__(self) -> dict[str, object]:
        # Functions cannot be pickled, so a stored result has its derivatives and no mesh.
        limit = self.series.limit._replace(scaled=float)  # type: ignore[arg-type]
        series = self.series._replace(limit=limit, slopes=tuple)  # type: ignore[arg-type]
        return {"series": series, "slopes": self.slopes, "in_range": False}


class Extended(Solution):
    """Within the range of a direct solve, asking for a field on a mesh runs that solve."""

    sources: Sources = eqx.field(static=True)
    plan: ClassVar = property(lambda self: self.sources.direct.plan)  # type: ignore[misc]
    _modes: ClassVar = property(lambda self: self.sources.direct._modes)  # type: ignore[misc]

    @classmethod
    def of(cls, model: Model, sources: Sources, tol: float) -> "Extended":
        @jax.custom_jvp
        def log_tau(model: Model) -> Array:
            return jnp.asarray(sources.series.log_tau)

        @log_tau.defjvp
        def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            if is_traced(primals):
                raise InputError(
                    "A series has one derivative. Take finite differences of gradient."
                )
            parts = map(jnp.vdot, sources.slopes[0], jax.tree.leaves(tangents))
            return log_tau(*primals), sum(parts, jnp.zeros(()))

        status, order = assess(sources.series.parts, tol), jax.device_put(np.nan)
        return cls(model, *status, tol, log_tau(model), order, sources)  # type: ignore[call-arg, arg-type]

    @property
    def method(self) -> str:
        return "series"

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.sources.series.shapes

    @property
    def lacks(self) -> tuple[str, ...]:
        return () if self.sources.in_range else _ON_A_MESH

    def _tails(self) -> Tails:
        return self.sources.direct._tails()

    @property
    def hazard(self) -> None:
        return None

    def _named(self, leaves: list[np.ndarray]) -> dict[str, Array]:
        return jax.tree.unflatten(jax.tree.structure(self.model), leaves).parameters()

    @property
    def gradient(self) -> dict[str, Array]:
        return self._named(self.sources.slopes[0])

    @property
    def gradient_error(self) -> dict[str, Array]:
        return self._named(self.sources.slopes[1])

    @property
    def notes(self) -> tuple[str, ...]:
        gains = self.sources.series.gains
        fields = (
            f"It has no {', '.join(self.lacks)}."
            if self.lacks
            else "Asking for qsd or another field runs a direct solve."
        )
        return (
            f"ln τ comes from the action, the prefactor, and {len(gains)} solves with "
            f"{gains.min():.3g} to {gains.max():.3g} times the intensity of the noise. {fields}",
        )

    def _density(self) -> None:  # type: ignore[override]
        return None

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return "series" if self.lacks else "solution"

    def _add_axes(self, dataset: "Dataset", counts: object = None) -> None:
        if not self.lacks:
            super()._add_axes(dataset)

    def _variables(self) -> Iterator[Variable]:
        yield from super()._variables()
        if self.lacks:
            series, about = self.sources.series, "factor on the noise's intensity"
            yield Variable("action", (), lambda: series.limit.action, only="file")
            yield Variable("log_C", (), lambda: series.limit.log_C, only="file")
            yield Variable("gain", ("gain",), lambda: series.gains, about, "file")
            yield Variable("louder_log_tau", ("gain",), lambda: series.log_taus, only="file")

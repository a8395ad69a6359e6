"""Solves in which one unknown of each well, its anchor, is eliminated last.

In a deep well a backward solution is constant to every digit, yet derivatives need its
differences. Stopping the process at the anchors gives them: measured from its anchor's value, the
solution in a well is a sum of small terms, each with relative accuracy. With the anchors stopped
nothing is trapped, so the large solves are well conditioned and can be differentiated as usual.

An anchor stops the process through a sink, from which it restarts at that anchor. The sinks are
a change of low rank, which `Reduced` undoes exactly.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fpsolver.linalg.elimination import factor
from fpsolver.linalg.elimination.inverse import inverse
from fpsolver.linalg.operator import Factors, Operator, combination, totals
from fpsolver.linalg.stencil import StencilOperator

# A sink over its anchor's total jump rate. Any value is exact, and this stops most first visits.
_SINK = 16


def sinks_at(operator: Operator, anchors: Int[Array, " k"]) -> Float[Array, "k *box"]:
    total_rate = lax.stop_gradient(operator.total_rate().ravel()[anchors])
    rates = jnp.where(total_rate > 0, _SINK * total_rate, 1)
    marks = jnp.arange(operator.kill.size)[None] == anchors[:, None]
    return jnp.where(marks, rates[:, None], 0).reshape(-1, *operator.kill.shape)


class Reduced(eqx.Module):
    """A backward problem seen only at the anchors, and what extends its solution to the box."""

    rates: Float[Array, "k k"]
    kill: Float[Array, " k"]
    source: Float[Array, " k"]
    reach: Float[Array, "k *box"]  # The probability of stopping at each anchor.
    lost: Float[Array, "*box"]  # The probability of being absorbed first.
    gathered: Float[Array, "*box"]  # The source that is collected until either.

    def times(self) -> Float[Array, "k k"]:
        """The inverse of the reduced operator."""
        # It is scaled, since the derivative of 1/x overflows long before 1/x does.
        away = self.rates * ~jnp.eye(len(self.kill), dtype=bool)
        scale = lax.stop_gradient(jnp.abs(away).sum(1) + jnp.abs(self.kill))
        return inverse(away * (1 / scale[:, None]), self.kill * (1 / scale)) * (1 / scale[None, :])

    def values(self) -> Float[Array, " k"]:
        """The solution at the anchors."""
        return self.times() @ self.source

    def null_vectors(self, main: Bool[Array, " k"]) -> tuple[Array, Array]:
        """The forward and backward null vectors of a singular problem, both 1 at anchor `main`."""
        stopped = jnp.where(main[:, None], 0, self.rates), jnp.where(main, 1, self.kill)
        times = eqx.tree_at(lambda r: (r.rates, r.kill), self, stopped).times()
        left = jnp.where(main, 1, jnp.where(main[:, None], self.rates, 0).sum(0) @ times)
        return left, times @ main.astype(float)

    def extend(self, values: Float[Array, " k"]) -> Float[Array, "*box"]:
        """The solution everywhere, given its values at the anchors."""
        return self.gathered + combination(values, self.reach)

    def offsets(self, values: Float[Array, " k"]) -> Float[Array, "k *box"]:
        """The solution minus its value at each anchor, accurate in that anchor's well."""
        return jax.vmap(lambda own: self.extend(values - own) - own * self.lost)(values)


class Anchored(eqx.Module):
    """Solves with an operator. Making them `differentiable` triples the time to trace them."""

    operator: Operator
    stopped: Operator
    factors: Factors
    anchors: Int[Array, " k"]
    sinks: Float[Array, "k *box"]  # Each is 0 except at its anchor.
    differentiable: bool = eqx.field(static=True)

    def __init__(
        self, operator: Operator, anchors: Int[Array, " k"], *, differentiable: bool = True
    ) -> None:
        self.operator, self.anchors, self.differentiable = operator, anchors, differentiable
        self.sinks = sinks_at(operator, anchors)
        self.stopped = operator.shifted(-self.sinks.sum(0))
        self.factors = factor(lax.stop_gradient(self.stopped))

    def _at_anchors(self, u: Float[Array, "*box"]) -> Float[Array, " k"]:
        return u.ravel()[self.anchors]

    def _solve(self, f: Array, transpose: bool) -> Array:
        live = self.operator.live[None]
        if not self.differentiable:
            return self.factors.solve(jnp.where(live, f, 0), transpose)
        return lax.custom_linear_solve(
            jax.vmap(lambda u: self.stopped.apply(u, transpose)),
            f,
            solve=lambda _, b: self.factors.solve(jnp.where(live, b, 0), transpose),
            transpose_solve=lambda _, b: self.factors.solve(jnp.where(live, b, 0), not transpose),
        )

    def reduce(self, f: Float[Array, "*box"], *, sharp: bool = True) -> Reduced:
        """The problem A u = f at the anchors.

        Unless `sharp`, the chance of reaching a sole anchor has absolute accuracy only.
        """
        sources = jnp.stack([self.operator.kill, f])
        if sharp or len(self.anchors) > 1:
            solved = self._solve(jnp.concatenate([sources, self.sinks]), False)
        else:
            solved = self._solve(sources, False)
            solved = jnp.concatenate([solved, (1 - solved[:1]) * self.operator.live[None]])
        restarts = totals(self.sinks)[None] * jax.vmap(self._at_anchors)(solved)
        return Reduced(restarts[2:].T, restarts[0], restarts[1], solved[2:], solved[0], solved[1])

    def rounding(self) -> Float[Array, ""]:
        """The relative rounding error of derivatives: a unit in the last place for each jump until
        the process stops. It is large if a well has no anchor.
        """
        total_rate = lax.stop_gradient(jnp.where(self.operator.live, self.operator.total_rate(), 0))
        return jnp.finfo(float).eps * jnp.abs(self.factors.solve(total_rate[None])).max()

    def occupy(self, values: Float[Array, " k"], g: Float[Array, "*box"]) -> Float[Array, "*box"]:
        """The solution of Aᵀu = g, given its values at the anchors."""
        return self._solve((g + combination(values, self.sinks))[None], True)[0]

    def solve_transposed(self, g: Float[Array, "*box"], reduced: Reduced) -> Float[Array, "*box"]:
        """A⁻ᵀg, given the reduction of any source."""
        return self.occupy(totals(reduced.reach * g[None]) @ reduced.times(), g)

    def escapes(self, reduced: Reduced) -> tuple[Array, Array, Float[Array, " k"], Array]:
        """Per well, the forward and backward solutions behind its rate of escape, and that rate.

        They are the time spent on excursions from its anchor, and the chance of ending elsewhere.
        Last come the sinks that both were solved with.
        """
        others = 1 - jnp.eye(len(self.anchors))
        elsewhere = reduced.lost[None] + jax.vmap(combination, (0, None))(others, reduced.reach)
        rates = reduced.kill + (reduced.rates * others).sum(1)
        # A sole well that nothing leaves has no such rate to get wrong.
        rates = jnp.where(rates == 0, jnp.inf, rates)
        return self._solve(self.sinks, True), elsewhere, rates, self.sinks.sum(0)


class _Resolvent(eqx.Module):
    """Factors whose accuracy rests on their anchors."""

    anchored: Anchored
    reduced: Reduced
    times: Float[Array, "k k"]

    def solve(self, f: Float[Array, "c *box"], transpose: bool = False) -> Float[Array, "c *box"]:
        sinks, reach, factors = self.anchored.sinks, self.reduced.reach, self.anchored.factors
        spread = jax.vmap(combination, (0, None))
        if transpose:
            values = jax.vmap(lambda g: totals(reach * g[None]))(f) @ self.times
            return factors.solve(f + spread(values, sinks), True)
        gathered = factors.solve(f)
        sources = jax.vmap(lambda u: totals(sinks * u[None]))(gathered)
        return gathered + spread(sources @ self.times.T, reach)


def accurate_factors(operator: Operator, anchors: Int[Array, " k"]) -> Factors:
    """Factors that keep relative accuracy however deep the wells are. Not differentiable."""
    if isinstance(operator, StencilOperator):  # Its eliminations never subtract.
        return factor(operator)
    anchored = Anchored(operator, anchors, differentiable=False)
    reduced = anchored.reduce(jnp.zeros_like(operator.kill))
    return _Resolvent(anchored, reduced, reduced.times())

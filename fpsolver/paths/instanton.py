"""The most likely path of escape and its action, for any model."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from fpsolver.errors import InputError, diverted_warnings
from fpsolver.models.base import Model, Point
from fpsolver.models.sde import as_sde
from fpsolver.paths.path import Escape, require_diffusion, sde_instanton


@runtime_checkable
class _HasOwnPath(Protocol):
    """A built-in model with a minimisation of its own. Any other is solved as an SDE."""

    def _instanton(self) -> Escape: ...


def instanton(model: Model, start: Point | None = None, end: Point | None = None) -> Escape:
    """The most likely path of escape, and its action. It needs no initial guess.

    For an SDE with the noise B, the path minimises ½∫|u|² dt subject to ẋ = b + Bu, and
    ln τ ≈ action. For `fp.Allee` it minimises S̄ = ∫ (q̇ − 1 + q² + ξ)²/8 + (Tξ̇ + ξ)²/(8I) dt, and
    ln τ ≈ N·action. The action is differentiable in the parameters.

    Args:
        model: An `fp.SDE` or a built-in model.
        start: A point in the SDE's box. By default, the attractor of the deepest well, which
            may be a limit cycle. With more than three axes it must be given.
        end: Likewise. By default, the saddle, unstable cycle or edge over which the system escapes.

    Returns:
        An `fp.OptimalPath`, with the `action`, its `gradient` and the points `x`. For the Allee
            model it is an `fp.Instanton`, which has the path against time.

    Examples:
        >>> slope = jax.grad(lambda I: fp.instanton(fp.Allee(N=100, I=I, T=1)).action)(1.0)
        >>> print(f"{slope:.6f}")
        -0.164457
        >>> axes = [fp.Axis("x", -2, 2)]
        >>> well = fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.2, axes=axes)
        >>> print(f"{fp.instanton(well).action:.4f}")
        12.5000
    """
    if not isinstance(model, Model):
        raise InputError(
            f"instanton needs a model such as fp.Allee or fp.SDE, not {type(model).__name__}."
        )
    if not isinstance(model, _HasOwnPath):
        require_diffusion(model)
        return sde_instanton(as_sde(model), start, end)
    if start is not None or end is not None:
        raise InputError(
            f"The instanton of {type(model).__name__} has fixed ends. Leave out start and end, or "
            "pass model.to_sde()."
        )
    return model._instanton()


def instanton_or_none(
    model: Model, explain: Callable[[str], None] = lambda why: None
) -> Escape | None:
    """The instanton that goes beside a solution, or None where none can be had."""
    try:
        # The solution stands without it, so its warning would be a false alarm.
        with diverted_warnings():
            path = instanton(model)
    except InputError as error:
        explain(str(error))
        return None
    if not path.converged:
        explain("It did not converge.")
    return path if path.converged else None

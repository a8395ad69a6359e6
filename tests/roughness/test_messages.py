"""Each refusal and warning names the cause that was found."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rough_models import BOTH, NEVER_REACHED, UPPER, growth, line, mutation, narrow_escape

import fpsolver as fp


@pytest.mark.parametrize("sde", NEVER_REACHED)
def test_an_exit_that_is_never_reached(sde):
    with pytest.raises(fp.RangeError, match=r"never reached: towards x = 0.*infinite"):
        fp.mean_first_passage(sde, [1.0])


def test_a_wall_that_traps():
    with pytest.raises(fp.RangeError, match="stay there for ever. The mean time is infinite"):
        fp.solve(growth(0.01, 0.3, 0))
    with pytest.raises(fp.RangeError, match="All probability ends there"):
        fp.stationary(mutation(0, 1))


@pytest.mark.large
def test_a_trap_far_uphill_is_no_obstacle():
    def crowded(low):
        return line(lambda x: x * (1 - x), lambda x: 0.05 * jnp.sqrt(x), low, 1.15, *UPPER)

    assert fp.solve(crowded(0)).log_tau == pytest.approx(float(fp.solve(crowded(0.5)).log_tau))


def test_an_open_side_that_nothing_closes():
    with pytest.raises(fp.RangeError, match="Nothing holds the process back as x goes to -inf"):
        fp.solve(line(lambda x: 0.0, lambda x: 1.0, -np.inf, 0, *UPPER))


@pytest.mark.large
def test_natural_walls_get_no_note():
    pole = line(lambda x: 1 / jnp.tan(x), lambda x: 2**0.5, 0, np.pi)
    decay = line(lambda x: 0.1 - x, lambda x: jnp.sqrt(0.1 + x), 0, 20)
    assert not any(fp.stationary(sde).notes for sde in (mutation(0.5, 1), pole, decay))


@pytest.mark.large
def test_a_wall_that_rounding_cannot_approach():
    sde = line(lambda x: -0.47, lambda x: jnp.sqrt(1 - x), 0, 1, *BOTH)
    with pytest.warns(fp.ConvergenceWarning, match="singular at the wall x = 1.*Measure x from"):
        found = fp.committor(sde, "x.lower", [0.5])
    assert abs(found.log_probability - 0.06 * np.log(0.5)) <= found.error


@pytest.mark.large
def test_the_edge_of_a_continuous_spectrum():
    with pytest.warns(fp.ConvergenceWarning, match="singular at the wall x = 0"):
        found = fp.solve(growth(0.1, 0.2, 0))
    assert abs(found.log_tau + np.log(0.08)) <= found.error


@pytest.mark.large
def test_no_value_has_one_cause():
    with pytest.raises(fp.RangeError, match="too rare") as refusal:
        fp.solve(line(lambda x: -x, lambda x: 0.02, -1, 1, *UPPER), method="elements")
    assert "plan" not in str(refusal.value) and "shape" not in str(refusal.value)


@pytest.mark.parametrize("drift", [lambda x, t: jnp.sin(t) - x, lambda x, p, t: jnp.sin(t) - x])
def test_a_drift_that_takes_the_time(drift):
    with pytest.raises(fp.InputError, match=r"seems to take the time.*drift\(x, p\)"):
        fp.SDE(drift, lambda x, p: 1.0, axes=[fp.Axis("x", 0, 1)])


@pytest.mark.large
def test_a_power_of_a_negative_number():
    sde = line(
        lambda x, a, n: a * x - x**n, lambda x, a, n: 0.4, -2, 0, *UPPER, params={"a": 1, "n": 3}
    )
    solution = fp.solve(sde)
    assert "no finite derivative by n." in solution.notes[0]
    slope = jax.grad(lambda a: fp.solve(sde.with_parameters({"a": a})).log_tau)(1.0)
    assert slope == pytest.approx(float(solution.gradient["a"]))
    with pytest.warns(RuntimeWarning, match="no finite derivative by n"):
        jax.grad(lambda n: fp.solve(sde.with_parameters({"n": n})).log_tau)(3.0)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((0, np.inf), {"upper": "absorbing"}, "absorbing at inf"),
        ((0, np.nan), {}, "runs from 0 to nan"),
        ((0, 1), {"breaks": [2]}, "break at 2"),
        ((0, 1), {"breaks": ["middle"]}, "plain numbers"),
    ],
)
def test_bad_axes(arguments, options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Axis("x", *arguments, **options)


def test_paths_take_no_partial_wall():
    with pytest.raises(fp.InputError, match="absorbs only in part"):
        fp.simulate(narrow_escape(0.1), [0.5, 0], n=10, t_max=1)

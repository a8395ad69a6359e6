"""Open sides and generous boxes. The right values are closed forms, or quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from field_models import CASES
from rough_models import open_kramers
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm, t

import fpsolver as fp
from fpsolver.domain.search import closed

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning")]


def power_drift(pull, power, noise, axis):
    """One program serves all these models, so they share their compilations."""
    params = {"pull": pull, "power": power, "noise": noise}
    return fp.SDE(drift, noise_of, params, [axis])


def drift(x, p):
    return -p["pull"] * x ** p["power"]


def noise_of(x, p):
    return p["noise"]


def above(wall):
    return fp.Axis("x", wall, np.inf, lower="absorbing")


def within_error(result, value, right):
    assert result.converged and abs(value - right) <= result.error + 1e-9
    assert sum(result.error_parts.values()) == pytest.approx(result.error)


@pytest.mark.parametrize(
    ("pull", "noise", "tol"), [(1, 1, 1e-2), (3e4, 0.02, 1e-3), (0.2, 2, 1e-4)]
)
def test_a_constant_drift_decays_at_the_edge_of_its_continuous_spectrum(pull, noise, tol):
    found = fp.solve(power_drift(pull, 0, noise, above(0)), tol=tol)
    within_error(found, found.log_tau, np.log(2 * noise**2 / pull**2))
    assert found.error_parts["box"] > found.error_parts["mesh"]


@pytest.mark.parametrize("length", [150, 400, 1e4])
def test_a_far_wall_still_shifts_that_edge(length):
    found = fp.solve(power_drift(1, 0, 1, fp.Axis("x", 0, length, "absorbing")))
    q = brentq(lambda q: np.tan(q * length) + q, 0.6 * np.pi / length, np.pi / length)
    within_error(found, found.log_tau, -np.log((1 + q**2) / 2))


def test_the_passage_time_under_a_constant_drift():
    found = fp.mean_first_passage(power_drift(0.3, 0, 1, above(0)), [2.0])
    within_error(found, found.log_tau, np.log(2 / 0.3))
    assert found.variance == pytest.approx(2 / 0.3**3, rel=2e-4)


@pytest.mark.parametrize("pull", [3.6, 4, 9])
def test_the_passage_time_of_a_bessel_process(pull):
    found = fp.mean_first_passage(power_drift(pull, -1, 2**0.5, above(1)), [3.0])
    mean = 8 / (2 * (pull - 1))
    within_error(found, found.log_tau, np.log(mean))
    square = (80 / (4 * (pull - 3)) - mean) / (pull - 1)
    assert abs(found.log_std - np.log(square - mean**2) / 2) <= found.std_error + 1e-9


def test_an_infinite_variance_is_not_converged():
    with pytest.warns(fp.ConvergenceWarning, match="open sides move out.*finite limits"):
        found = fp.mean_first_passage(power_drift(2.8, -1, 2**0.5, above(1)), [3.0])
    assert not found.converged
    limited = power_drift(2.8, -1, 2**0.5, fp.Axis("x", 1, 1e3, lower="absorbing"))
    assert fp.mean_first_passage(limited, [3.0]).converged


@pytest.mark.parametrize(
    ("pull", "power", "right"), [(-0.5, 0, math.exp(-2)), (-1, -1, 1 / 3), (0, 0, 1)]
)
def test_the_chance_of_ruin_when_paths_run_away(pull, power, right):
    found = fp.committor(power_drift(pull, power, 1, above(1)), "x.lower", [3.0])
    within_error(found, found.log_probability, np.log(right))


@pytest.mark.parametrize(("growth", "time"), [(0.02, 50), (0, 3e4), (-1e-4, 10), (0.1, 1e4)])
def test_viability_needs_no_well(growth, time):
    found, spread = (
        fp.survival(power_drift(-growth, 0, 0.2, above(0)), [1.0], [time]),
        time**0.5 / 5,
    )
    right = norm.cdf((-1 - growth * time) / spread)
    right += math.exp(-50 * growth) * norm.cdf((growth * time - 1) / spread)
    within_error(found, found.absorbed[0], right)


def test_viability_of_a_population_that_grows_geometrically():
    sde = fp.SDE(lambda n, p: 0.05 * n, lambda n, p: 0.25 * n, axes=[above(20)])
    found, mu, x, spread = fp.survival(sde, [100.0], [100.0]), 0.05 - 0.25**2 / 2, np.log(5), 2.5
    right = norm.cdf((-x - 100 * mu) / spread)
    right += math.exp(-2 * mu * x / 0.25**2) * norm.cdf((100 * mu - x) / spread)
    within_error(found, found.absorbed[0], right)


def test_a_drift_outwards_has_no_mean_time_and_the_remedy_works():
    with pytest.raises(fp.RangeError, match="Nothing holds.*Give x a finite limit"):
        fp.solve(power_drift(-1, 0, 1, above(0)))
    assert fp.solve(power_drift(-1, 0, 1, fp.Axis("x", 0, 3, lower="absorbing"))).converged


def student(power, reach=np.inf):
    axis = fp.Axis("x", -reach, reach, breaks=[1])
    return fp.SDE(lambda x, p: -2 * p * x / (1 + x**2), lambda x, p: 2**0.5, power, [axis])


@pytest.mark.parametrize("power", [1.0, 2.5])
def test_a_density_with_a_power_law_tail(power):
    state, freedom = fp.stationary(student(power)), 2 * power - 1
    below = (state.density * state.volumes)[state.coords[0] < 1].sum()
    within_error(state, below, t.cdf(freedom**0.5, freedom))


def test_too_heavy_a_tail_is_named_and_the_remedy_works():
    with pytest.raises(fp.RangeError, match="heavy tail.*Give x a finite limit"):
        fp.stationary(student(0.6))
    assert fp.stationary(student(0.6, 1e3)).converged


def test_a_plan_on_two_boxes_serves_jit_and_grad():
    def passage(pull, plan=None):
        return fp.mean_first_passage(power_drift(pull, -1, 2**0.5, above(1)), [3.0], plan)

    plan = passage(5.0).plan
    found = jax.jit(lambda pull: passage(pull, plan))(5.2)
    within_error(found, found.log_tau, np.log(4 / 4.2))
    assert jax.grad(lambda pull: passage(pull, plan).log_tau)(5.0) == pytest.approx(-1 / 4, 1e-4)
    assert not jax.jit(lambda pull: passage(pull, plan).converged)(3.1)


def double_well(unit, origin, low, time_unit=1.0):
    params = {"unit": unit, "origin": origin, "time": time_unit}
    axis = fp.Axis("x", origin + unit * low, origin, upper="absorbing")
    return fp.SDE(well_drift, well_noise, params, [axis])


def well_drift(z, p):
    x = (z - p["origin"]) / p["unit"]
    return p["unit"] * (x - x**3) / p["time"]


def well_noise(z, p):
    return 0.3 * p["unit"] / p["time"] ** 0.5


@pytest.mark.parametrize("low", [-np.inf, -3e3, -3e7])
@pytest.mark.parametrize(
    ("unit", "origin", "time"), [(1, 0, 1), (1e-9, 0, 1e-12), (1e8, 0, 1e9), (1, 1e5, 1)]
)
def test_units_origin_and_box_do_not_matter(unit, origin, time, low):
    def weight(x):
        return np.exp((x**2 - x**4 / 2) / 0.09)

    right = quad(lambda y: quad(weight, -4, y)[0] / weight(y), -1, 0)[0] * 2 / 0.09 * time
    found = fp.mean_first_passage(double_well(unit, origin, low, time), [origin - unit])
    within_error(found, found.log_tau, np.log(right))


def test_a_generous_box_in_a_plane():
    """Maier and Stein's model. The value is from Chebyshev collocation on a box of ±2."""
    axes = [fp.Axis("x", -2000, 0, upper="absorbing"), fp.Axis("y", -2000, 2000)]
    sde = fp.SDE(
        lambda x, p: x * jnp.array([1 - x[0] ** 2 - 3 * x[1] ** 2, -1 - x[0] ** 2]),
        lambda x, p: 0.25,
        axes=axes,
    )
    found = fp.solve(sde)
    assert found.converged and abs(found.log_tau - 7.780170) <= found.error + 1e-6
    assert "box" in found.error_parts and np.ptp(found.coords[1]) < 5


def test_a_well_beyond_the_first_box_is_found_from_a_start_that_seldom_reaches_it():
    box = closed(open_kramers(-np.inf, np.inf), np.array([2.0, 0])).axes[0]
    assert box.min < -0.5


def test_a_slaved_axis_keeps_its_limits_and_its_few_cells():
    ocean = next(case for case in CASES if "Ocean" in case.name)
    found = fp.solve(ocean.sde())
    assert found.plan.axes[0].min == 0.5 and math.prod(found.shapes[-1]) < 20_000


def test_a_far_exit_is_kept_if_it_is_the_only_one():
    found = fp.mean_first_passage(
        power_drift(5, 0, 0.5, fp.Axis("x", 0, 1e5, "absorbing")), [900.0]
    )
    within_error(found, found.log_tau, np.log(180))

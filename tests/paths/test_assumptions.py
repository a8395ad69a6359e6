"""Walls, rival routes, units and generous boxes, for paths, prefactors and the series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import fpsolver as fp

pytestmark = [pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning"), pytest.mark.large]


def pull(x, p):
    return x**3 - x - p["tilt"]


def jitter(x, p):
    return jnp.sqrt(2 * p["D"] * (1 + p["skew"] * x * (1 - x**2) * (1 - 5 * x**2)))


def line(D, tilt=0.0, left=None, right=1.3, skew=0.0):
    """A well at 0 with passes at ±1. Both lead out, unless a wall reflects at `left`."""
    lower = (-1.3, "absorbing") if left is None else (left, "reflecting")
    axis = fp.Axis("x", lower[0], right, lower[1], "absorbing")
    return fp.SDE(pull, jitter, {"D": D, "tilt": tilt, "skew": skew}, [axis])


def kramers(D, tilt):
    """The limit of weak noise of `line`, as the sum of Kramers' rates over both passes."""
    x = np.sort(np.roots([1, 0, -1, -tilt]))
    energy, curvature = x**2 / 2 - x**4 / 4 + tilt * x, np.abs(1 - 3 * x**2)
    rates = np.log(curvature * curvature[1]) / 2 - np.log(2 * np.pi) - (energy - energy[1]) / D
    return -np.logaddexp(rates[0], rates[2])


def assert_summed(result):
    assert sum(result.error_parts.values()) == pytest.approx(float(result.error), rel=1e-12)


def test_a_prefactor_beside_a_wall_says_so_and_its_remedies_work():
    D, free = 1 / 800, 200 + np.log(2**0.5 * np.pi)
    with pytest.raises(fp.RangeError, match="wall x = 0 is within reach.*further out.*fp.solve"):
        fp.prefactor(line(D, left=0.0))
    assert fp.solve(line(D, left=0.0)).log_tau == pytest.approx(free - np.log(2), abs=0.01)
    with pytest.warns(fp.ConvergenceWarning, match="reflecting wall"):
        near = fp.prefactor(line(D, left=-3 * D**0.5))
    assert not near.converged and near.error_parts["walls"] >= -norm.logcdf(3)
    assert_summed(near)
    with pytest.raises(fp.RangeError, match="absorbing wall x = 1.01 is within reach"):
        fp.prefactor(line(D, left=-0.5, right=1.01))
    far = fp.prefactor(line(D, left=-0.5))
    assert far.converged and abs(far.log_tau - free) <= far.error + 1e-6


def test_strong_noise_does_not_hide_a_wall_at_the_well():
    with pytest.raises(fp.RangeError, match="within reach"):
        fp.prefactor(line(1.0, left=0.0))


@pytest.mark.parametrize("tilt", [0.0, 2e-4])
def test_the_prefactor_adds_the_rates_of_rival_routes(tilt):
    D = 1 / 4000
    found = fp.prefactor(line(D, tilt))
    assert found.routes == 2 and found.log_tau == pytest.approx(kramers(D, tilt), abs=1e-5)
    slope = jax.grad(lambda tilt: fp.prefactor(line(D, tilt)).log_tau)(tilt)
    right = (kramers(D, tilt + 1e-8) - kramers(D, tilt - 1e-8)) / 2e-8
    assert D * slope == pytest.approx(D * right, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"tilt": 2e-4}, {"tilt": 2e-4, "skew": 0.05}, {"left": -0.01}],
    ids=["tie", "near tie", "unlike routes", "wall"],
)
def test_the_series_agrees_with_a_solve_in_logarithms(options):
    model = line(1 / 4000, **options)
    series, direct = fp.solve(model, method="series"), fp.solve(model, tol=1e-7)
    assert series.converged and abs(series.log_tau - direct.log_tau) <= series.error + direct.error
    for name, slope in series.gradient.items():
        doubt = series.gradient_error[name] + direct.gradient_error[name]
        assert abs(slope - direct.gradient[name]) <= doubt, name
    assert series.gradient_error["tilt"] < 1e-3 * 4000
    assert_summed(series)
    assert series.to_xarray().error_parts.sum() == pytest.approx(float(series.error))


def swirl(z, p):
    x, y = z / p["unit"] - p["origin"]
    return p["unit"] * jnp.array([x - x**3 - y, x**3 - x - y]) / p["time"]


def shake(z, p):
    return p["unit"] / 4 / jnp.sqrt(p["time"])


@pytest.mark.parametrize(
    ("unit", "origin", "time", "reach"),
    [
        ((1e6, 1e-5), (0, 0), 1e7, 2),
        ((1, 1), (1e4, -300), 1, 2),
        ((1, 1), (0, 0), 1, 2000),
        ((1e-4, 50), (70, 400), 1e-3, 2000),
    ],
    ids=["units", "origin", "wide", "all"],
)
def test_units_origin_and_spare_room_make_no_difference(unit, origin, time, reach):
    """A double well with a circulation that keeps its density, so Eyring's formula holds."""
    unit, origin = np.array(unit, float), np.array(origin, float)
    low, high = unit * (origin - reach), unit * (origin + np.array([0.8, reach]))
    axes = [fp.Axis("x", low[0], high[0], upper="absorbing"), fp.Axis("y", low[1], high[1])]
    model = fp.SDE(swirl, shake, {"unit": unit, "origin": origin, "time": float(time)}, axes)
    path, found = fp.instanton(model), fp.prefactor(model)
    assert path.converged and abs(path.action - 8) <= path.error
    assert found.converged and found.log_C == pytest.approx(np.log(np.pi * time), abs=1e-5)


def test_paths_store_the_parts_of_their_errors():
    for path in (fp.instanton(line(0.01, left=-0.5)), fp.instanton(fp.Allee(40, 1, 1))):
        assert_summed(path)
        assert path.to_xarray().error_parts.sel(approximation="path") == path.error


def test_cycles_are_found_in_a_wide_box():
    def drift(z, p):
        return (1 - z @ z) * (4 - z @ z) / 4 * z + 3 * jnp.array([-z[1], z[0]])

    axes = [fp.Axis(name, -3000, 3000, "absorbing", "absorbing") for name in "xy"]
    path = fp.instanton(fp.SDE(drift, lambda z, p: 0.5, axes=axes))
    assert path.converged and abs(path.action - 4.5) <= path.error


@pytest.mark.study
def test_the_series_follows_a_wall_beside_the_path():
    def energy(x):
        height = x[0] ** 2 / 2 - x[0] ** 4 / 4
        return height + (1 + 4 * height) * x[1] ** 2 / 2

    axes = [fp.Axis("x", -0.7, 1.3, upper="absorbing"), fp.Axis("y", -0.01, 0.15)]
    model = fp.SDE(lambda x, p: -jax.grad(energy)(x), lambda x, p: 2000**-0.5, axes=axes)
    found = fp.solve(model, method="series")
    # The well's mass over its capacity, by quadrature in logarithms.
    assert found.converged and abs(found.log_tau - 1001.737316) <= found.error + 1e-6


@pytest.mark.large
def test_a_jump_beside_a_noiseless_axis_is_in_the_error():
    def drift(z, p):
        return jnp.array([-z[0] - 0.05 * (z[0] > 0.37), z[0] - 2 * z[1]])

    axes = [fp.Axis("x", -1, 1, upper="absorbing"), fp.Axis("y", -2, 2)]
    with pytest.warns(fp.ConvergenceWarning, match="smooth"):
        path = fp.instanton(fp.SDE(drift, lambda z, p: jnp.array([1.0, 0]), axes=axes))
    assert abs(path.action - (1 + 2 * 0.05 * 0.63)) <= path.error < 0.1

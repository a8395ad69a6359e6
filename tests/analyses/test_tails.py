"""Densities keep their relative accuracy down to the floor that they state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from field_models import CASES
from scipy.linalg import solve_continuous_lyapunov
from scipy.stats import poisson

import fpsolver as fp
from fpsolver.pictures.figures import draw_dataset

pytestmark = pytest.mark.large


def worst_factor(found, right, floor):
    found, right = np.asarray(found), np.asarray(right)
    above = (right > floor * right.max()) | (found > floor * found.max())
    with np.errstate(divide="ignore"):
        return np.exp(np.abs(np.log(found[above] / right[above])).max())


def test_a_stationary_density_on_a_line():
    sde = fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.12, axes=[fp.Axis("x", -3, 3)])
    state = fp.stationary(sde)
    x = np.asarray(state.coords[0])
    right = np.exp(-((x**2 - 1) ** 2) / (2 * 0.12**2))
    assert state.density_floor <= 1e-15
    assert worst_factor(state.density, right / (right @ state.volumes), state.density_floor) < 1.3


def test_a_tilted_gaussian_with_open_sides():
    A, axes = np.array([[-1.0, 2.0], [0.0, -1.0]]), [fp.Axis(x, -np.inf, np.inf) for x in "xy"]
    state = fp.stationary(fp.SDE(lambda x, p: A @ x, lambda x, p: 1.0, axes=axes))
    C = solve_continuous_lyapunov(A, -np.eye(2))
    z = np.stack(np.meshgrid(*state.coords, indexing="ij"), -1)
    right = np.exp(-np.einsum("...i,ij,...j", z, np.linalg.inv(C), z) / 2)
    right /= 2 * np.pi * np.linalg.det(C) ** 0.5
    assert state.density_floor <= 1e-15
    assert worst_factor(state.density, right, state.density_floor) < 1.3


def test_a_well_that_holds_next_to_nothing():
    """With the exit this far, the quasi-stationary density is Boltzmann's in both wells."""

    def energy(x):
        return 30 * (x**2 - 1) ** 2 + 12 * x

    axis = fp.Axis("x", -1.62, 2, lower="absorbing")
    solution = fp.solve(
        fp.SDE(lambda x, p: -jax.grad(energy)(x[0]), lambda x, p: 2**0.5, axes=[axis])
    )
    x = np.asarray(solution.coords[0])
    right, away = np.exp(-energy(x) + energy(x).min()), x > -1.4
    right /= right @ solution.volumes
    assert solution.density_floor <= 0.01 / solution.tau
    assert worst_factor(solution.qsd[away], right[away], solution.density_floor) < 1.3


def test_whole_numbers_up_to_the_edge_of_their_box():
    """Two species that turn into each other are independent, and each is Poisson."""
    reactions = [
        ({"A": 1}, 6.0),
        ({"A": -1, "B": 1}, lambda n, p: 2 * n[0]),
        ({"B": -1}, lambda n, p: n[1]),
    ]
    state = fp.stationary(fp.JumpProcess(["A", "B"], reactions))
    right = np.outer(poisson.pmf(state.coords[0], 3), poisson.pmf(state.coords[1], 6))
    assert state.density_floor <= 1e-15
    assert worst_factor(state.density, right, state.density_floor) < 1.3


def test_under_jit_the_floor_is_that_of_the_plan():
    def model(sigma):
        return fp.SDE(lambda x, p: -x, lambda x, p: p, sigma, [fp.Axis("x", -30, 30)])

    plan = fp.plan(model(1.0))

    @jax.jit
    def fields(sigma):
        state = fp.stationary(model(sigma), plan)
        return state.coords[0], state.density, state.density_floor

    x, density, floor = fields(1.0)
    assert floor < 1e-3
    assert worst_factor(density, jnp.exp(-(x**2)) / np.pi**0.5, floor) < 1.3


def test_a_picture_stops_at_the_floor():
    solution = fp.solve(fp.Allee(40, 1, 0))
    dataset = solution.to_xarray()
    assert dataset.density_floor == solution.density_floor <= 0.01 / solution.tau
    dataset["density_floor"] = 1e-5
    drawn = draw_dataset(dataset).axes[0].lines[0].get_ydata()
    assert 4.5 < np.ptp(drawn.compressed()) <= 5


@pytest.mark.study
def test_the_allee_model_against_finite_volumes():
    """They are positive, so they cannot ripple. Their box is wider than the one that is shown."""
    from scipy.interpolate import RegularGridInterpolator

    solution, model = fp.solve(fp.Allee(100, 1, 1)), fp.Allee(100, 1, 1).to_sde()
    wide = model.within([fp.Axis("q", -2.6, 2.6, "absorbing"), fp.Axis("xi", -1.8, 2)])
    grid = fp.solve(wide, shape=(1024, 768))
    logs = RegularGridInterpolator(grid.coords, np.log(np.maximum(grid.qsd, 1e-300)), "linear")
    right = np.exp(logs(tuple(np.meshgrid(*solution.coords, indexing="ij"))))
    assert solution.density_floor <= 0.01 / solution.tau
    assert worst_factor(solution.qsd, right, 0.01 / solution.tau) < 1.3


@pytest.mark.study
@pytest.mark.parametrize("case", [c for c in CASES if "Ocean" not in c.name], ids=lambda c: c.name)
def test_the_models_of_the_field_reach_their_floor(case):
    solution = fp.solve(case.sde())
    assert solution.density_floor <= 0.01 / solution.tau

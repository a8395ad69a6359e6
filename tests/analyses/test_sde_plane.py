"""Users' own models in two dimensions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.schemes.contract import operator_on

ABSORBING = "absorbing"
SQUARE = [fp.Axis("x", -4, 4), fp.Axis("y", -4, 4)]


def linear(x, p):
    return p["drift"] @ x


def matrix(x, p):
    return p["noise"]


def linear_model(drift, noise, axes=SQUARE):
    return fp.SDE(linear, matrix, {"drift": np.array(drift), "noise": np.array(noise)}, axes)


def covariance(state):
    points = np.stack(np.meshgrid(*state.coords, indexing="ij"))
    return np.einsum("ixy,jxy,xy->ij", points, points, state.density * state.volumes)


@pytest.mark.large
def test_correlated_noise():
    noise = np.array([[1, -0.9], [-0.9, 1]])
    state = fp.stationary(linear_model(-np.eye(2), np.linalg.cholesky(noise)), tol=5e-3)
    np.testing.assert_allclose(covariance(state), noise / 2, atol=1e-3)


@pytest.mark.study
def test_correlated_noise_stays_second_order_at_reflecting_walls():
    noise = np.array([[1, 0.6], [0.6, 1]])
    # With drift −D∇V the density is exp(−V) whatever the walls. Here V = x² + y².
    box = [fp.Axis("x", -1, 0.5), fp.Axis("y", -0.5, 1)]
    sde = linear_model(-noise, np.linalg.cholesky(noise), box)
    errors = []
    for n in (40, 120):
        state = fp.stationary(sde, shape=(n, n))
        exact = np.exp(-(state.coords[0][:, None] ** 2) - state.coords[1][None] ** 2)
        errors.append(
            (abs(state.density - exact / (exact * state.volumes).sum()) * state.volumes).sum()
        )
    assert np.log(errors[0] / errors[1]) / np.log(3) == pytest.approx(2, abs=0.15)


@pytest.mark.large
def test_noise_in_one_variable_only():
    state = fp.stationary(linear_model([[-1, -1], [1, 0]], [1, 0]))
    assert state.converged
    np.testing.assert_allclose(covariance(state), np.eye(2) / 2, atol=1e-4)
    x, y = np.meshgrid(*state.coords, indexing="ij")
    np.testing.assert_allclose(state.current, np.exp(-(x**2) - y**2) / np.pi * [-y, x], atol=1e-4)


@pytest.mark.large
def test_no_negative_density_on_a_coarse_grid():
    sde = linear_model(-100 * np.eye(2), [1, 1], [fp.Axis("x", -1, 1), fp.Axis("y", -1, 1)])
    state = fp.stationary(sde, shape=(32, 32))
    assert operator_on(sde, state.plan.meshes[0]).rates.min() >= 0
    assert state.density.min() > 0


def allee(q, xi):
    return jnp.array([1 - q**2 - xi, -xi])


SIGMA = 0.1**0.5
XI = fp.Axis("xi", -1.5, 2.5)
SHEAR = np.array([[1, 0.5], [0, 1]])
ALLEE = {
    "plain": lambda: fp.SDE(
        lambda x, p: allee(*x), lambda x, p: SIGMA, axes=[fp.Axis("q", -3, 2.5, ABSORBING), XI]
    ),
    "sheared": lambda: fp.SDE(
        lambda x, p: SHEAR @ allee(x[0] - x[1] / 2, x[1]),
        lambda x, p: SIGMA * SHEAR,
        axes=[fp.Axis("u", -3.5, 3.5), XI],
        absorbing=lambda x, p: x[0] - x[1] / 2 + 2.5,
    ),
    "stretched": lambda: fp.SDE(
        lambda x, p: allee(2 * jnp.log(x[0]), x[1]) * jnp.array([x[0] / 2, 1]),
        lambda x, p: SIGMA * jnp.array([x[0] / 2, 1]),
        axes=[fp.Axis("u", np.exp(-1.5), np.exp(1.3), ABSORBING), XI],
        stratonovich=True,
    ),
}


@pytest.mark.study
@pytest.mark.parametrize("name", ALLEE)
def test_a_change_of_variables_leaves_tau_as_it_is(name):
    solution = fp.solve(ALLEE[name](), tol=1e-3)
    assert abs(solution.log_tau - 17.0730596) <= solution.error + 5e-8 <= 1e-3


@pytest.mark.large
def test_a_round_edge_inside_the_cells():
    box = [fp.Axis("x", -1.1, 1.2), fp.Axis("y", -1.2, 1.1)]
    disc = fp.SDE(lambda x, p: jnp.zeros(2), lambda x, p: 1.0, 1.0, box, lambda x, r: r**2 - x @ x)
    solution = fp.solve(disc)
    assert abs(solution.log_tau + np.log(2.404825557695773**2 / 2)) <= solution.error <= 1e-4
    assert solution.gradient["params"] == pytest.approx(2, rel=1e-3)
    points, shares = solution.exit_points
    np.testing.assert_allclose(np.hypot(*points.T), 1, atol=1e-6)
    assert shares[points[:, 0] > 0].sum() == pytest.approx(0.5, abs=0.01)


@pytest.mark.large
def test_a_periodic_axis_beside_an_absorbing_one():
    axes = [
        fp.Axis("angle", 0, 1, "periodic", "periodic"),
        fp.Axis("y", 0, 1, ABSORBING, ABSORBING),
    ]
    sde = fp.SDE(
        lambda x, p: jnp.array([3 + jnp.sin(2 * np.pi * x[0]), 0]), lambda x, p: 1.0, axes=axes
    )
    solution = fp.solve(sde, shape=(16, 96))
    assert solution.tau == pytest.approx(2 / np.pi**2, rel=2e-4)


def muller_brown(x):
    dx, dy = x[0] - np.array([1, 0, -0.5, -1]), x[1] - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return np.array([-200, -100, -170, 15]) @ jnp.exp(a * dx**2 + b * dx * dy + c * dy**2)


@pytest.mark.study
def test_muller_brown():
    sde = fp.SDE(
        lambda x, p: -jax.grad(muller_brown)(x),
        lambda x, p: 20**0.5,
        axes=[fp.Axis("x", -1.5, 1.2), fp.Axis("y", -0.5, 2)],
        absorbing=lambda x, p: jnp.hypot(x[0] - 0.623, x[1] - 0.028) - 0.1,
    )
    # The time is from the rate in M. Cameron's finite-element notebooks, good to about 2%.
    assert fp.mean_first_passage(sde, [-0.558, 1.441], tol=1e-3).tau == pytest.approx(198, rel=0.02)

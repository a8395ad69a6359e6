from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import make_interp_spline

from fpsolver.allee.model import Allee
from fpsolver.allee.path import optimal_path
from fpsolver.errors import ConvergenceWarning, InputError, RangeError
from fpsolver.linalg.richardson import weights
from fpsolver.paths.instanton import instanton

TABLE = np.loadtxt(Path(__file__).parents[1] / "reference/action.csv", delimiter=",", skiprows=1)
POINT = np.array([1.0, 1.0])


def at(x):
    return instanton(Allee(100, x[0], x[1]))


def action(x):
    return at(x).action


def differences(function, x, step=1e-3):
    """Fourth order, with the derivative's axis last."""

    def slope(d):
        near, far = (np.subtract(function(x + k * d), function(x - k * d)) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.stack([slope(d) for d in step * np.eye(2)], axis=-1)


@pytest.mark.parametrize("I, T, expected, by_I, by_T", TABLE)
def test_reference_table(I, T, expected, by_I, by_T):
    path = at([I, T])
    assert path.converged
    np.testing.assert_allclose(path.action, expected, rtol=1e-10)
    np.testing.assert_allclose(path.log_tau, 100 * expected, rtol=1e-10)
    np.testing.assert_allclose([path.gradient[k] for k in "NIT"], [0, by_I, by_T], rtol=1e-5)


@pytest.mark.parametrize("I", [0, 1e-9, 1, 1e3, 1e6, 7e7, 1e9])
def test_whole_range_has_zero_hamiltonian(I):
    for T in [0, 1e-9, 0.1, 3, 100, 1e4, 1e9]:
        path, rough = optimal_path(I, T), optimal_path(I, T, rough=True)
        assert path.converged and rough.converged
        assert abs(rough.action - path.action) < rough.error < np.inf
        assert rough.action == pytest.approx(path.action, rel=1e-3 if T <= 1e4 else 5e-3)
        _, q, xi, p, P = path[:5]
        u = P / T if T else -p
        terms = np.array([2 * p**2, (1 - q**2) * p, -xi * p, 2 * I * u**2, -xi * u])
        assert np.abs(terms.sum(axis=0)).max() < 1e-10 * np.abs(terms).max()


@pytest.mark.parametrize("I, T", [(1, 1), (100, 0.1), (4, 16)])
def test_path_obeys_hamiltons_equations(I, T):
    path = optimal_path(I, T)
    t, q, xi, p, P = path[:5]
    rates = [1 - xi - q**2 + 4 * p, -xi / T + 4 * I * P / T**2, 2 * q * p, P / T + p]
    for curve, rate in zip([q, xi, p, P], rates, strict=True):
        slope = make_interp_spline(t, curve, k=7)(t, 1)
        np.testing.assert_allclose(slope, rate, atol=1e-6 * np.abs(rate).max())
    np.testing.assert_allclose(simpson(p * rates[0] + P * rates[1], x=t), path.action, rtol=1e-5)


@pytest.mark.parametrize("I", [0, 3, 1e6])
def test_white_noise_is_known_in_closed_form(I):
    path = optimal_path(I, 0)
    assert abs(path.action - 2 / 3 / (1 + I)) <= path.error < 1e-8
    np.testing.assert_allclose(path.q, -np.tanh(path.t), atol=1e-10)
    np.testing.assert_allclose(path.daction_dI, -2 / 3 / (1 + I) ** 2, rtol=1e-10)
    assert path.daction_dT == 0


def test_slow_noise_reaches_the_adiabatic_action():
    width = np.sqrt(2) - 1
    assert optimal_path(1e9, 1e9).action == pytest.approx(2 / 3 * width**3 + width**2, rel=1e-7)


def test_slope_without_environmental_noise_is_the_limit():
    assert optimal_path(0, 2).daction_dI == pytest.approx(
        (optimal_path(1e-6, 2).action - 2 / 3) / 1e-6, rel=1e-5
    )


@pytest.mark.large
def test_derivatives_of_the_action():
    expected = differences(action, POINT)
    np.testing.assert_allclose(jax.grad(action)(POINT), expected, rtol=1e-9)
    np.testing.assert_allclose(jax.jacfwd(action)(POINT), expected, rtol=1e-9)
    expected = differences(jax.grad(action), POINT)
    np.testing.assert_allclose(jax.hessian(action)(POINT), expected, rtol=1e-6)
    by_model = jax.grad(lambda model: instanton(model).log_tau)(Allee(100, 1, 1))
    np.testing.assert_allclose(by_model.N, action(POINT))


def test_hessian_at_zero():
    # To second order in T, the action is (2/3)/(1 + I) + (8/15) I T²/(1 + I)².
    hessian = jax.hessian(action)
    np.testing.assert_allclose(hessian(np.zeros(2)), [[4 / 3, 0], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(hessian(np.array([1.0, 0])), [[1 / 6, 0], [0, 4 / 15]], atol=1e-6)


def test_derivatives_of_the_path():
    def xi(x):
        return at(x).xi

    np.testing.assert_allclose(jax.jacfwd(xi)(POINT), differences(xi, POINT), atol=1e-7)
    expected = differences(jax.jacfwd(xi), POINT)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(xi))(POINT), expected, atol=1e-4)
    with pytest.raises(InputError, match="two derivatives"):
        jax.jacfwd(jax.jacfwd(jax.jacfwd(xi)))(POINT)


def test_jit_and_vmap():
    rows = TABLE[3:6]
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(action)))(rows[:, :2])
    np.testing.assert_allclose(value, rows[:, 2], rtol=1e-10)
    np.testing.assert_allclose(slope, rows[:, 3:], rtol=1e-5)
    paths = jax.vmap(lambda T: instanton(Allee(100, 1, T)))(rows[:, 1])
    np.testing.assert_allclose(paths.gradient["T"], rows[:, 4], rtol=1e-5)
    assert "0.3879" in repr(paths)


def test_bad_parameters_under_jit_are_not_converged():
    points = jnp.array([[1, 1, 1], [1, -0.1, 1], [1, 1, -1], [0, 1, 1], [1, np.nan, 1]])
    paths = jax.jit(jax.vmap(lambda x: instanton(Allee(*x))))(points)
    assert paths.converged.tolist() == [True, False, False, False, False]


def test_failures_are_reported():
    with pytest.warns(ConvergenceWarning, match="smaller I or T"):
        assert "not converged" in repr(at([1, 1e30]))
    with pytest.raises(RangeError, match="overflows"):
        at([1, 1e300])
    with pytest.raises(InputError, match="needs a model"):
        instanton(1.0)


def test_richardson_weights_cancel_even_powers():
    sizes = np.array([4, 6, 9])
    assert weights(sizes) @ (7 + 3.0 / sizes**2 - 50.0 / sizes**4) == pytest.approx(7, rel=1e-14)
    with pytest.raises(ValueError, match="different"):
        weights([4, 4])

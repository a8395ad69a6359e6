"""Transformations, plans and refusals."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import fpsolver as fp
from fpsolver.linalg import elimination
from fpsolver.schemes import contract
from fpsolver.schemes.volumes import scheme

pytestmark = pytest.mark.large

MODEL = fp.Allee(10, 1, 1)
LOG_TAU, SLOPES = 5.4835788, [0.384934, -1.39117, 0.689795]


@pytest.fixture(scope="module")
def plan():
    return fp.plan(MODEL)


def log_tau(x, plan=None):
    return fp.solve(fp.Allee(*x), plan).log_tau


def test_derivatives_need_no_plan():
    x = jnp.array([10.0, 1.0, 1.0])
    g = jax.grad(lambda m: fp.solve(m).log_tau)(MODEL)
    np.testing.assert_allclose([g.N, g.I, g.T], SLOPES, rtol=1e-4)
    np.testing.assert_allclose(jax.jacfwd(log_tau)(x), SLOPES, rtol=1e-4)
    np.testing.assert_allclose(jax.jvp(log_tau, (x,), (x,))[1], x @ np.array(SLOPES), rtol=1e-4)


def test_jit_of_vmap_of_grad(plan):
    points = jnp.array([[10.0, 1.0, 1.0], [9.0, 1.1, 1.2]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: log_tau(x, plan))))(points)
    np.testing.assert_allclose(values, [LOG_TAU, log_tau(points[1])], atol=1e-4)
    np.testing.assert_allclose(slopes, [SLOPES, jax.grad(log_tau)(points[1])], rtol=1e-3)


def test_a_plan_that_no_longer_suits_says_so(plan):
    N = jnp.array([10.0, 300.0, 1.0, -10.0, 10.0, np.nan])
    T = jnp.array([1.0, 1.0, 1.0, 1.0, 0.0, 1.0])
    batch = jax.vmap(lambda N, T: fp.solve(fp.Allee(N, 1, T), plan))(N, T)
    assert batch.converged.tolist() == [True] + [False] * 5
    assert (batch.error[1:] > 1e-4).all()
    assert (batch.qsd * batch.volumes)[0].sum() == pytest.approx(1)
    with pytest.warns(fp.ConvergenceWarning, match="plan"):
        narrow = fp.solve(fp.Allee(1, 1, 1), plan)
    assert abs(narrow.log_tau - fp.solve(fp.Allee(1, 1, 1)).log_tau) <= narrow.error < np.inf


def test_the_adjoint_matches_finite_differences_in_a_deep_well():
    x = np.array([400.0, 1.0, 1.0])
    plan = fp.plan(fp.Allee(*x), shape=(192, 48))
    steps = np.diag(1e-5 * x)
    differences = [(log_tau(x + s, plan) - log_tau(x - s, plan)) / (2 * s.max()) for s in steps]
    np.testing.assert_allclose(jax.grad(log_tau)(x, plan), differences, rtol=1e-6)


def test_second_derivatives_and_those_of_the_density():
    x = np.array([100.0, 1.0, 1.0])
    plan = fp.plan(fp.Allee(*x), shape=(192, 48))

    def slopes_and_mean(x):
        solution = fp.solve(fp.Allee(*x), plan)
        mean = (solution.qsd * solution.volumes).sum(1) @ solution.coords[0]
        return jnp.append(jax.grad(log_tau)(x, plan), mean)

    steps = np.diag(1e-4 * x)
    differences = [(slopes_and_mean(x + s) - slopes_and_mean(x - s)) / (2 * s.max()) for s in steps]
    np.testing.assert_allclose(jax.jacfwd(slopes_and_mean)(x).T, differences, rtol=1e-5)


def test_value_and_gradient_lower_for_cuda_without_the_host(plan):
    function = jax.jit(jax.value_and_grad(lambda m: fp.solve(m, plan).log_tau))
    module = export.export(function, platforms=["cuda"])(MODEL).mlir_module()
    assert "stablehlo.dot_general" in module
    assert "callback" not in module
    libraries = re.findall(r"custom_call @([a-z]+)", module)
    assert all(name.startswith("cu") for name in libraries)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_tracing_without_a_plan_says_how_to_make_one(transform):
    with pytest.raises(fp.InputError, match=r"fp\.plan\(model\)"):
        transform(lambda I: fp.solve(fp.Allee(10, I.sum(), 1)).log_tau)(jnp.ones(2))


def test_one_grid_claims_no_accuracy():
    solution = fp.solve(MODEL, shape=(192, 48))
    assert solution.qsd.shape == (192, 48)
    assert 1e-5 < abs(solution.log_tau - LOG_TAU) < 1e-2
    assert solution.error == np.inf
    assert not solution.converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "cannot be met"),
        ({"tol": 1e-15}, "cannot be met"),
        ({"tol": np.nan}, "cannot be met"),
        ({"shape": (64,)}, "for each of the axes"),
        ({"shape": (64, 2.5)}, "whole number"),
        ({"shape": (10**5, 10**5)}, "GB is free"),
        ({"plan": 1e-3}, "not a plan"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(MODEL, **options)


def test_refusals_carry_the_instanton_estimate(monkeypatch):
    with pytest.raises(fp.RangeError, match=r"asymptotic.*ln τ ≈ 387908.26"):
        fp.plan(fp.Allee(1e6, 1, 1))
    monkeypatch.setattr(contract, "free_memory", lambda: 10**6)
    with pytest.raises(fp.RangeError, match=r"GB is free.*ln τ ≈ 156.70"):
        fp.solve(fp.Allee(400, 1, 1))


def test_running_out_of_room_warns(monkeypatch):
    monkeypatch.setattr(scheme, "compiler_memory", lambda shape, quick_compile: 0)
    monkeypatch.setattr(
        contract, "free_memory", lambda: elimination.memory((256, 48), quick_compile=True)
    )
    with pytest.warns(fp.ConvergenceWarning, match="loosen tol"):
        solution = fp.solve(MODEL, tol=1e-9)
    assert not solution.converged
    assert abs(solution.log_tau - LOG_TAU) <= solution.error < np.inf

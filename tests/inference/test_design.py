"""Designs with white noise, where τ depends on N/(1 + I) alone and optima have closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.inference import space

pytestmark = pytest.mark.large

WHITE = fp.Allee(N=10, I=1, T=0)
SIZE = {"free": "N", "bounds": {"N": (2, 30)}}


def test_the_smallest_K_that_keeps_the_risk_under_one_percent():
    model, bounds = fp.Population(K=1000, delta=0.2), {"K": (300, 1e4)}
    best = fp.design(model, free="K", bounds=bounds, risk=0.01, horizon=100, minimise="K")
    risk = -np.expm1(-100 / fp.solve(best.model, tol=1e-6).tau)
    assert best.converged and 0.009995 < risk < 0.01
    assert best.objective == best.values["K"]


def test_a_tiny_risk_is_reached_without_cancellation():
    best = fp.design(WHITE, **SIZE, risk=1e-20, horizon=1e-17)
    assert best.risk == pytest.approx(1e-20, rel=2e-4, abs=0)
    assert fp.solve(best.model, tol=1e-6).log_tau == pytest.approx(np.log(1e3), abs=2e-4)


def test_a_cost_is_minimised_along_the_constraint():
    # With N = 6(1 + I), the cost N + 24/I is least at I = 2.
    best = fp.design(
        WHITE,
        free=["N", "I"],
        bounds={"N": (2, 40), "I": (0.1, 10)},
        log_tau=fp.solve(fp.Allee(6, 0, 0)).log_tau,
        minimise=lambda p, _: p["N"] + 24 / p["I"],
    )
    assert best.converged and best.values == pytest.approx({"N": 18, "I": 2}, rel=3e-3)


def test_optima_that_no_target_holds():
    best = fp.design(WHITE, **SIZE, maximise=lambda _, log_tau: -jnp.square(log_tau - 7))
    assert best.converged and best.log_tau == pytest.approx(7, abs=2e-3)
    best = fp.design(WHITE, **SIZE, log_tau=0.1, minimise="N")
    assert best.converged and best.values == {"N": 2} and "lower bound" in best.notes[0]


def test_an_unreachable_target_says_how_near_it_gets():
    with pytest.warns(fp.ConvergenceWarning, match="not reached"):
        best = fp.design(WHITE, **SIZE, log_tau=50)
    assert not best.reached and not best.converged and best.values == {"N": 30}
    assert f"{fp.solve(best.model).log_tau:.6g}" in best.notes[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "no aim"),
        ({"risk": 1, "horizon": 1}, "between 0 and 1"),
        ({"risk": 0.1}, "horizon"),
        ({"log_tau": np.nan}, "finite"),
        ({"log_tau": 5, "bounds": {}}, "lacks a bound"),
        ({"minimise": "I"}, "not free"),
        ({"minimise": lambda p: p["N"]}, "JAX function"),
    ],
)
def test_bad_input_is_refused_before_any_solve(monkeypatch, given, message):
    monkeypatch.setattr(space, "solve", None)
    with pytest.raises(fp.InputError, match=message):
        fp.design(WHITE, **SIZE | given)

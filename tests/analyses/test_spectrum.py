import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.linalg import modes

OU = fp.SDE(lambda x, p: -p * x, lambda x, p: 1.0, 1.0, [fp.Axis("x", -5, 5)])


@pytest.mark.large
def test_ornstein_uhlenbeck():
    found = fp.spectrum(OU)
    assert found.converged
    assert np.all(np.abs(found.rates - np.arange(4)) <= found.errors * np.arange(4) + 1e-7)
    assert found.converged and "one rate describes" in found.notes[0]
    x = found.coords[0]
    np.testing.assert_allclose(np.abs(found.modes[1]), np.abs(x) * np.exp(-(x**2)), atol=5e-3)


@pytest.mark.large
def test_rotation_gives_complex_rates():
    axes = [fp.Axis(name, -5.5, 5.5) for name in "xy"]  # Walls at 4 would shift the rates by 1e-6.
    sde = fp.SDE(lambda x, p: -x + 2 * jnp.array([-x[1], x[0]]), lambda x, p: 1.0, axes=axes)
    found = fp.spectrum(sde, 3, tol=1e-2)
    exact = np.array([0, 1 + 2j, 1 - 2j])
    assert found.converged
    assert np.all(np.abs(found.rates - exact) <= found.errors * np.abs(exact))


@pytest.mark.large
def test_deep_double_well():
    axis = fp.Axis("x", -1.7, 1.6, upper="absorbing")
    sde = fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.08, axes=[axis])
    found = fp.spectrum(sde, 3)
    assert found.converged and "several wells" in found.notes[0]
    assert abs(np.log(found.rates[0]) + fp.solve(sde).log_tau) < 2e-4
    # Kramers' rate, there and back, and then the unstable rate at the barrier's top or a well's.
    np.testing.assert_allclose(found.rates[1], 2**0.5 / np.pi * np.exp(-0.5 / 0.08**2), rtol=0.02)
    assert 0.9 < found.rates[2] < 2.1 and found.gap > 1e30


def rotor(speed):
    """Beside a ring, OU has the rates n + m²/10 ± i m speed."""
    axes = [fp.Axis("x", -5, 5), fp.Axis("angle", 0, 2 * np.pi, "periodic", "periodic")]
    return fp.SDE(
        lambda x, p: jnp.array([-x[0], p]), lambda x, p: np.sqrt([1, 0.2]), speed, axes=axes
    )


def clocks(names, relaxation):
    """Cycles of 17 states, beside a count that relaxes; and the rate of a cycle's slowest wave."""
    reactions = [({"m": 1}, lambda n, p: 4 * p), ({"m": -1}, lambda n, p: p * n[0])]
    for k, name in enumerate(names, 1):
        reactions.append(({name: 1}, lambda n, p, k=k: 200.0 * (n[k] < 16)))
        reactions.append(({name: -16}, lambda n, p, k=k: 200.0 * (n[k] == 16)))
    model = fp.JumpProcess(["m", *names], reactions, relaxation)
    return model, 200 * (1 - np.exp(-2j * np.pi / 17))


@pytest.mark.large
def test_a_fast_rotor_comes_before_slower_relaxation():
    found = fp.spectrum(rotor(30.0), 3)
    assert found.converged and found.error_parts["modes"] == 0
    np.testing.assert_allclose(found.rates, [0, 0.1 + 30j, 0.1 - 30j], rtol=1e-8)
    assert abs(found.log_rates[1] - np.log(0.1)) <= found.errors[1]


@pytest.mark.large
def test_a_clock_is_found_among_real_rates_or_said_to_be_in_doubt(monkeypatch):
    model, wave = clocks("c", 1.0)
    right = np.array([*range(14), wave, wave.conjugate()])
    found = fp.spectrum(model, 16)
    assert found.converged
    np.testing.assert_allclose(found.rates, right, rtol=1e-4)
    monkeypatch.setattr(modes, "_SIZES", [100])
    with pytest.warns(fp.ConvergenceWarning, match="'modes'.*Ask for k") as caught:
        found = fp.spectrum(model, 16)
    assert not found.converged and found.error_parts["modes"] == np.inf
    k = int(re.search(r"k = (\d+)", str(caught[0].message))[1])
    found = fp.spectrum(model, k)
    assert found.converged
    np.testing.assert_allclose(found.rates, right[:k], rtol=1e-4)


@pytest.mark.study
def test_twin_clocks_give_their_wave_twice():
    model, wave = clocks("ab", 5.0)
    found = fp.spectrum(model, 7)
    assert found.converged
    np.testing.assert_allclose(found.rates.real, [0, 5, 10, *[wave.real] * 4], rtol=1e-4)


@pytest.mark.large
def test_a_wave_that_volumes_damp_is_not_passed_over():
    with pytest.warns(fp.ConvergenceWarning, match="'modes'.*damp.*k = 1"):
        assert not fp.spectrum(rotor(100.0), 2, method="volumes", tol=1e-2).converged


def test_refusals():
    for k in (0, 2.5, 1000):
        with pytest.raises(fp.InputError, match="number of modes"):
            fp.spectrum(OU, k)
    with pytest.raises(fp.InputError, match="no derivatives"):
        jax.grad(lambda model: fp.spectrum(model).rates[1])(OU)

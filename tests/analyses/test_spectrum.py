import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp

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
    axes = [fp.Axis(name, -4, 4) for name in "xy"]
    sde = fp.SDE(lambda x, p: -x + 2 * jnp.array([-x[1], x[0]]), lambda x, p: 1.0, axes=axes)
    found = fp.spectrum(sde, 3, tol=1e-2)
    exact = np.array([0, 1 + 2j, 1 - 2j])
    assert found.converged
    assert np.all(np.abs(found.rates - exact) <= found.errors * np.abs(exact) + 1e-6)  # The walls.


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


def test_refusals():
    for k in (0, 2.5, 1000):
        with pytest.raises(fp.InputError, match="number of modes"):
            fp.spectrum(OU, k)
    with pytest.raises(fp.InputError, match="no derivatives"):
        jax.grad(lambda model: fp.spectrum(model).rates[1])(OU)

import jax
import numpy as np
import pytest
from scipy.special import erfc, log_ndtr, ndtr
from scipy.stats import poisson

import fpsolver as fp

WALLS = fp.Axis("x", -1, 1, lower="absorbing", upper="absorbing")
DRIFTING = fp.SDE(lambda x, p: p["v"] + 0 * x, lambda x, p: p["s"], {"v": 0, "s": 1}, [WALLS])
TIMES = np.array([1.0, 0.0, 0.026, 10.0, 0.2])


@pytest.mark.large
def test_brownian_motion_from_a_risk_of_1e_9_on():
    found = fp.survival(DRIFTING, [0.0], TIMES)
    j = np.arange(60)[:, None]
    exact = 2 * ((-1) ** j * erfc((2 * j + 1) / np.sqrt(2 * TIMES + 1e-300))).sum(0)
    assert found.converged
    assert np.abs(found.probability - (1 - exact)).max() <= found.error < 1e-4
    assert np.all(np.abs(found.absorbed - exact) <= found.absorbed_error * exact)
    assert exact[2] < 2e-9 and found.absorbed_error.max() < 1e-4
    assert sum(found.error_parts.values()) == pytest.approx(found.error)
    assert found.error_parts["time"] > 0


@pytest.mark.large
def test_a_front_carried_by_strong_drift():
    t, s = np.array([0.9, 1.4, 1.5, 1.6, 2.5]), 0.07
    found = fp.survival(DRIFTING.with_parameters({"v": 1, "s": s}), [-0.5], t, tol=1e-3)
    width = s * np.sqrt(t)
    exact = ndtr((t - 1.5) / width) + np.exp(3 / s**2 + log_ndtr(-(t + 1.5) / width))
    assert np.abs(found.absorbed - exact).max() <= found.error < 1e-3


@pytest.mark.large
@pytest.mark.parametrize(
    ("v", "s", "t", "tol"),
    [(1, 0.01, [0.97, 1.0, 1.02], 1e-4), (0, 1, [0.008, 0.02], 1e-6), (-1, 0.2, [0.2, 0.5], 1e-5)],
    ids=["sharp", "early", "against the drift"],
)
def test_every_risk_meets_tol_in_relative_terms(v, s, t, tol):
    axis, t = fp.Axis("x", -6, 1, upper="absorbing"), np.array(t)
    model = fp.SDE(lambda x, p: p["v"] + 0 * x, lambda x, p: p["s"], {"v": v, "s": s}, [axis])
    found, width = fp.survival(model, [0.0], t, tol=tol), s * np.sqrt(t)
    exact = ndtr((v * t - 1) / width) + np.exp(2 * v / s**2 + log_ndtr(-(v * t + 1) / width))
    assert found.converged and found.absorbed_error.max() <= tol
    assert np.all(np.abs(found.absorbed / exact - 1) <= found.absorbed_error)


@pytest.mark.large
def test_a_risk_too_early_to_follow_is_not_converged_and_a_later_time_is():
    with pytest.warns(fp.ConvergenceWarning, match="Ask only for later times"):
        found = fp.survival(DRIFTING, [0.0], [1e-3])
    assert not found.converged and found.absorbed[0] == 0 and np.isinf(found.absorbed_error[0])
    found = fp.survival(DRIFTING, [0.0], [2e-3])
    assert found.converged and found.absorbed[0] == pytest.approx(2 * erfc(250**0.5), 1e-4, 0)


@pytest.mark.large
def test_an_early_risk_at_a_wall_where_the_noise_vanishes():
    axis, t = fp.Axis("x", 0, 100, lower="absorbing"), np.array([0.1, 0.3, 2])
    found = fp.survival(fp.SDE(lambda x, p: 0.1 * x, lambda x, p: x**0.5, axes=[axis]), [5.0], t)
    assert found.converged
    assert np.all(
        np.abs(found.absorbed * np.exp(-1 / np.expm1(-t / 10)) - 1) <= found.absorbed_error
    )


@pytest.mark.large
def test_the_last_of_many_molecules():
    decay = fp.JumpProcess(["n"], [({"n": -1}, lambda n, p: n[0])], extinct=["n"])
    t = np.array([5.0, 9.2])
    found, exact = fp.survival(decay, [8000], t), (-np.expm1(-t)) ** 8000
    assert found.converged and exact[0] < 1e-23
    assert np.all(np.abs(found.absorbed / exact - 1) <= found.absorbed_error)


@pytest.mark.large
def test_a_law_that_travels_a_hundred_times_its_width():
    model = fp.JumpProcess(["n"], [({"n": 1}, 1e4), ({"n": -1}, lambda n, p: n[0])])
    found = fp.survival(model, [0], [3.0])
    exact = poisson.pmf(found.coords[0], -1e4 * np.expm1(-3))
    assert found.converged and np.abs(found.density[0] - exact).sum() <= found.error


@pytest.mark.large
def test_a_well_with_tau_beyond_1e100():
    axis = fp.Axis("x", -1.6, 0, upper="absorbing")
    well = fp.SDE(lambda x, p: x - x**3, lambda x, p: 0.045, axes=[axis])
    tau = np.exp(float(fp.solve(well, tol=1e-6).log_tau))
    scaled = np.array([1e-60, 1e-9, 1, 20, 1e4])
    found = fp.survival(well, [-0.9], tau * scaled)
    assert tau > 1e100 and found.converged
    np.testing.assert_allclose(found.absorbed, -np.expm1(-scaled), rtol=1e-4)
    np.testing.assert_allclose(found.probability[3], np.exp(-20), rtol=2e-3)


@pytest.mark.large
def test_density_when_nothing_absorbs():
    sde = fp.SDE(lambda x, p: -x, lambda x, p: 1.0, axes=[fp.Axis("x", -5, 5)])
    t = np.array([1e30, 0.3, 0.0, 1.0, 2.0])
    found = fp.survival(sde, [1.0], t)
    assert found.converged and np.all(found.probability == 1)
    for time, density in zip(t[t > 0], found.density[t > 0], strict=True):
        twice = -np.expm1(-2 * time)
        exact = np.exp(-((found.coords[0] - np.exp(-time)) ** 2) / twice) / np.sqrt(np.pi * twice)
        assert (np.abs(density - exact) * found.volumes).sum() <= found.error <= found.tol


def test_derivatives_are_refused():
    with pytest.raises(fp.InputError, match="no derivatives"):
        jax.grad(lambda model: fp.survival(model, [0.0], 1.0).probability[0])(DRIFTING)


@pytest.mark.parametrize("times", [[], [-1], [np.nan], [np.inf], "soon", [[1, 2]], range(501)])
def test_bad_times(times):
    with pytest.raises(fp.InputError, match="times"):
        fp.survival(DRIFTING, [0.0], times)

import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp

BROWNIAN = fp.SDE(
    lambda x, p: 0 * x, lambda x, p: 1.0, axes=[fp.Axis("x", 0, 1, upper="absorbing")]
)


@pytest.mark.study
def test_agrees_with_the_grids_for_the_allee_model():
    model, start, times = fp.Allee(5, 1, 1), [1.0, 0.0], np.array([3.0, 10.0, 20.0])
    runs = fp.simulate(model, start, n=3000, t_max=1000)
    assert (
        abs(runs.mean - fp.mean_first_passage(model, start, tol=1e-2).tau)
        < 3 * runs.error_parts["sampling"]
        < runs.mean / 3
    )
    exact = fp.survival(model, start, times, tol=1e-2).probability
    assert np.all(np.abs(runs.survival(times) - exact) < 3 * np.sqrt(exact * (1 - exact) / 3000))


@pytest.mark.large
def test_coarse_steps_miss_no_crossing():
    # Without the bridge, the mean would be 17% too long.
    runs = fp.simulate(BROWNIAN, [0.0], n=8000, t_max=50, dt=0.02)
    assert abs(runs.mean - 1) < 3 * runs.error_parts["sampling"] < runs.mean / 3


@pytest.mark.large
def test_region_on_a_ring():
    axis = fp.Axis("x", 0, 2 * np.pi, "periodic", "periodic")
    ring = fp.SDE(lambda x, p: 0 * x, lambda x, p: 1.0, None, [axis], lambda x, p: jnp.cos(x))
    runs = fp.simulate(ring, [0.0], n=8000, t_max=100)
    assert abs(runs.mean - np.pi**2 / 4) < 3 * runs.error_parts["sampling"] < runs.mean / 3


@pytest.mark.large
def test_stratonovich_noise():
    axis = fp.Axis("x", 1 / np.e, np.e, "absorbing", "absorbing")
    sde = fp.SDE(lambda x, p: 0 * x, lambda x, p: x, axes=[axis], stratonovich=True)
    runs = fp.simulate(sde, [np.exp(0.5)], n=8000, t_max=50)
    assert abs(runs.mean - 0.75) < 3 * runs.error_parts["sampling"] < runs.mean / 3


@pytest.mark.large
def test_the_bias_of_a_long_step_is_in_the_error_or_is_refused():
    axis = fp.Axis("x", np.exp(-2), np.exp(2), "absorbing", "absorbing")
    sde = fp.SDE(lambda x, p: 0 * x, lambda x, p: x, axes=[axis], stratonovich=True)
    with pytest.warns(fp.ConvergenceWarning, match="Give dt = 0.02 or less"):
        assert not fp.simulate(sde, [1.0], n=40_000, t_max=200, dt=0.2).converged
    runs = fp.simulate(sde, [1.0], n=40_000, t_max=200, dt=0.02)
    sampling, time = runs.error_parts["sampling"], runs.error_parts["time"]
    assert runs.converged and runs.error == sampling + time and "dt below" in runs.notes[0]
    assert 5 * sampling < abs(runs.mean - 4) < runs.error + 3 * sampling


@pytest.mark.large
def test_paths_that_run_away_need_no_well():
    axis = fp.Axis("x", 0, np.inf, lower="absorbing")
    growing = fp.SDE(lambda x, p: 0.02 + 0 * x, lambda x, p: 0.2, axes=[axis])
    with pytest.warns(fp.ConvergenceWarning, match="still alive"):
        runs = fp.simulate(growing, [1.0], n=8000, t_max=50)
    assert 1 - runs.survival(50) == pytest.approx(0.26258932, abs=0.015)


def test_censored_paths_are_not_averaged_and_seeds_repeat():
    with pytest.warns(fp.ConvergenceWarning, match="still alive"):
        a, b, c = (fp.simulate(BROWNIAN, 0, n=8000, t_max=1, dt=0.02, seed=s) for s in (1, 1, 2))
    assert np.isnan(a.mean) and np.isnan(a.survival(2)) and not a.converged
    assert a.survival(1) == pytest.approx(np.sum(a.censored) / 8000)
    assert a.survival(1) == pytest.approx(0.3708, abs=0.02)
    assert np.array_equal(a.times, b.times) and not np.array_equal(a.times, c.times)


@pytest.mark.parametrize(
    "bad", [{"n": 0}, {"n": 10**12}, {"t_max": 1e30}, {"t_max": np.inf}, {"dt": -1}, {"seed": 0.5}]
)
def test_refusals(bad):
    with pytest.raises((fp.InputError, fp.RangeError)):
        fp.simulate(BROWNIAN, [0.0], **({"n": 100, "t_max": 10, "dt": 0.01} | bad))

"""Periodic forcing."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from spatial_models import FORCED, forced_well

import fpsolver as fp

pytestmark = [pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning"), pytest.mark.large]
CHANNEL = [fp.Axis("x", 0, np.pi, "absorbing", "absorbing")]


def still(x, p):
    return 0 * x


def breathing(x, p, t):
    """With the diffusivity 1 + cos(t)·depth, each mode of the channel decays at its own pace."""
    return jnp.sqrt(2 + 2 * p["depth"] * jnp.cos(t))


BREATHING = fp.SDE(still, breathing, {"depth": 0.6}, CHANNEL, period=2 * np.pi)


@pytest.mark.parametrize("omega", FORCED)
def test_a_forced_well(omega):
    solution = fp.solve(forced_well(omega), tol=1e-6)
    assert abs(solution.log_tau - FORCED[omega]) <= solution.error + 5e-7


def test_derivatives_by_amplitude_and_frequency():
    sde = forced_well(1.0)
    solution = fp.solve(sde, tol=1e-6)
    for name, value in sde.parameters().items():
        ends = [sde.with_parameters({name: value + step}) for step in (1e-4, -1e-4)]
        up, down = (fp.solve(end, solution.plan).log_tau for end in ends)
        assert solution.gradient[name] == pytest.approx(float(up - down) / 2e-4, rel=1e-5)


def test_the_hazard_and_the_passage_time_follow_the_seasons():
    solution = fp.solve(BREATHING)
    assert solution.tau == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(solution.hazard, 1 + 0.6 * np.cos(solution.coords[1]), atol=1e-3)
    stored = solution.to_xarray()
    assert stored.hazard.dims == ("phase",) and stored.period == 2 * np.pi

    odd, t = np.arange(1, 400, 2), np.linspace(0, 25, 50001)
    spread = t + 0.6 * (np.sin(t + 2) - np.sin(2))
    alive = 4 / np.pi * (-1.0) ** (odd // 2) / odd @ np.exp(-np.outer(odd**2, spread))
    right = np.trapezoid(alive, t)
    passage = fp.mean_first_passage(BREATHING, [np.pi / 2], start_time=2 + 4 * np.pi)
    assert passage.tau == pytest.approx(right, rel=1e-4)
    runs = fp.simulate(BREATHING, [np.pi / 2], n=3000, t_max=30, start_time=2)
    assert abs(runs.mean - right) < 4 * runs.error_parts["sampling"]


@pytest.mark.study
def test_two_sharp_seasons_against_the_product_of_their_propagators():
    def drift(x, p, t):
        return jnp.where(t % 3 < 1, 1.5, -0.5) + 0 * x

    def rate(n):
        h = np.pi / (n + 1)
        up, down = np.eye(n, k=1), np.eye(n, k=-1)
        a, b = ((up + down - 2 * np.eye(n)) / h**2 + v * (up - down) / (2 * h) for v in (1.5, -0.5))
        return -np.log(np.abs(np.linalg.eigvals(expm(a) @ expm(2 * b))).max()) / 3

    solution = fp.solve(fp.SDE(drift, lambda x, p: 2**0.5, axes=CHANNEL, period=3))
    assert abs(solution.log_tau + np.log((4 * rate(199) - rate(99)) / 3)) <= solution.error + 1e-7


@pytest.mark.study
def test_the_periodic_state_of_a_driven_spring():
    axes = [fp.Axis("x", -np.inf, np.inf)]
    sde = fp.SDE(lambda x, p, t: jnp.cos(t) - x, lambda x, p: 0.5, axes=axes, period=2 * np.pi)
    state = fp.stationary(sde)
    (x, phase), mass = state.coords, state.density * state.volumes
    right = (np.cos(phase) + np.sin(phase)) / 2
    np.testing.assert_allclose(x @ mass / mass.sum(0), right, atol=1e-4)


def test_a_frequency_that_the_period_does_not_follow_gets_no_derivative():
    def noise(x, p, t):
        return jnp.sqrt(2 + jnp.cos(p["omega"] * t))

    sde = fp.SDE(still, noise, {"omega": 1.0}, CHANNEL, period=2 * np.pi)
    solution = fp.solve(sde)
    assert np.isnan(solution.gradient["omega"])
    assert "omega changes the period" in solution.notes[-1]
    with pytest.raises(fp.InputError, match="does not repeat after the period 6.28"):
        fp.solve(sde.with_parameters({"omega": 1.1}))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fp.SDE(lambda x, p, s: -x, still, axes=CHANNEL), "give the model period="),
        (lambda: fp.SDE(lambda x, t, p: jnp.sin(t), still, axes=CHANNEL, period=1), "that order"),
        (lambda: fp.SDE(still, still, axes=CHANNEL, period=-1).check(), "period is -1"),
        (lambda: fp.SDE(still, still, axes=CHANNEL, period=[1, 2]), "several numbers"),
        (lambda: fp.survival(BREATHING, [1.0], [1.0]), "takes no periodic forcing"),
        (lambda: fp.mean_first_passage(BREATHING, [1.0], start_time=np.inf), "finite time"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(fp.InputError, match=cause):
        make()


def test_a_seasonal_model_takes_a_coloured_noise_and_can_be_pickled():
    sde = fp.with_coloured_noise(BREATHING, intensity=2, correlation_time=4)
    sde, z = pickle.loads(pickle.dumps(sde)), jnp.array([1.0, 8, np.pi])
    assert [axis.name for axis in sde.axes] == ["x", "xi", "phase"]
    np.testing.assert_allclose(sde.velocity(z), [8, -2, 1])
    np.testing.assert_allclose(np.diag(sde.diffusivity(z)), [0.4, 0.125, 0])

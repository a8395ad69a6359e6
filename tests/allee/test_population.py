"""The paper's own units, the master equation, and the large-N limit."""

import jax
import numpy as np
import pytest

import fpsolver as fp

pytestmark = pytest.mark.large


def test_population_and_its_derivatives():
    K, delta, D, tau_c = 5000, 0.2, 4e-4, 5
    solution = fp.solve(fp.Population(K, delta, D, tau_c))
    assert abs(solution.log_tau - 18.682498) <= solution.error + 1e-6 < 1.1e-4
    assert solution.converged
    by_N, by_I, by_T = 0.387485, -6.31781, 2.5516
    wanted = {
        "K": by_N * delta**3 + by_I * D / 2,
        "delta": by_N * 3 * K * delta**2 + by_T * tau_c - 1 / delta,
        "D": by_I * K / 2,
        "tau_c": by_T * delta,
    }
    assert solution.gradient == pytest.approx(wanted, rel=1e-3)
    variance = (solution.qsd * solution.volumes).sum(0) @ solution.coords[1] ** 2
    assert variance == pytest.approx(D / tau_c, rel=1e-2)


def test_extinction_at_zero_comes_sooner_than_at_minus_infinity():
    model = fp.Population(K=8, delta=0.8)
    solution = fp.solve(model, tol=1e-6)
    assert solution.log_tau == pytest.approx(float(fp.solve(model.to_sde()).log_tau), abs=1e-4)
    assert solution.log_tau < fp.solve(model.rescaled()).log_tau - np.log(0.8) - 0.1


@pytest.mark.parametrize(
    ("K", "delta", "exact"), [(1000, 0.3, 20.7916857), (5000, 0.2, 29.6886335)]
)
def test_master_equation_without_noise(K, delta, exact):
    solution = fp.solve(fp.MasterEquation(K, delta, 0, 1), tol=1e-7)
    assert abs(solution.log_tau - exact) <= solution.error + 1e-7 <= 2e-7
    np.testing.assert_allclose(np.diff(solution.coords[0]), 1)


@pytest.mark.study
def test_the_master_equation_approaches_the_population():
    gaps = []
    for delta in (0.1, 0.05):
        K = 5 / delta**3
        arguments = K, delta, 2 / K, 1 / delta
        exact, diffusion = (
            fp.solve(m(*arguments), tol=1e-3) for m in (fp.MasterEquation, fp.Population)
        )
        assert exact.converged
        gaps.append(abs(exact.log_tau - diffusion.log_tau))
    assert gaps[1] < 0.6 * gaps[0] < 0.03


def test_reaction_rates_and_real_time():
    rates = {"lam": 0.004, "sigma": 6e-6, "mu": 0.91}
    model = fp.Population.from_rates(**rates)
    assert (model.K, model.delta) == pytest.approx((1000, 0.3))
    assert model.time_unit(0.91) == pytest.approx(6 / (6e-6 * 1000**2))
    assert model.rates(0.91) == pytest.approx(rates)


def test_the_variance_in_place_of_the_intensity():
    assert fp.Allee(40, T=16, V=0.25).I == 4
    assert fp.Allee(40, 1, 1).with_parameters({"V": 2, "T": 3}).I == 6


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fp.Population(100, 1.0), "between 0 and 1"),
        (lambda: fp.MasterEquation(100, -0.1), "between 0 and 1"),
        (lambda: fp.MasterEquation(100, 0.5, D=1e-3), "tau_c above 0"),
        (lambda: fp.Population.from_rates(1, 1, 1), "no Allee effect"),
        (lambda: fp.Allee(10, 1, 1, V=1), "Both I and V"),
        (lambda: fp.Allee(10, T=1, V=-1), "V is -1"),
        (lambda: fp.solve(fp.MasterEquation(1e15, 2e-5)), "GB is free.*asymptotic"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(fp.InputError, match=message):
        attempt()


def test_the_prefactor():
    found = fp.prefactor(fp.Allee(1e6, 1, 1))
    assert found.log_C == pytest.approx(1.5411, abs=2e-4)
    assert found.error < 1e-5
    assert "asymptotic" in repr(found)
    excess = [fp.prefactor(fp.Allee(1, I, 1)).log_C - np.log(np.pi) for I in (0, 1e-4, 1e-3)]
    assert abs(excess[0]) < 1e-6
    assert excess[2] / excess[1] == pytest.approx(10, rel=0.02)
    population = fp.prefactor(fp.Population(5000, 0.2, 4e-4, 5))
    assert population.log_tau == pytest.approx(18.682498, abs=0.02)


@pytest.mark.study
@pytest.mark.parametrize(("I", "T"), [(1, 1), (1, 10), (0.3, 0.3)])
def test_the_solution_approaches_the_instanton_with_its_prefactor(I, T):
    def asymptote(model):
        return fp.prefactor(model).log_tau

    gaps = []
    for N in (25, 50):
        model = fp.Allee(N, I, T)
        solution, slopes = fp.solve(model), jax.grad(asymptote)(model).parameters()
        gaps.append(
            [solution.log_tau - asymptote(model), *(solution.gradient[k] - slopes[k] for k in "IT")]
        )
    np.testing.assert_allclose(gaps[1][0], gaps[0][0] / 2, rtol=0.25)
    assert np.abs(gaps[1]).max() < 0.7 * np.abs(gaps[0]).max() < 0.1


@pytest.mark.study
def test_sensitivities_approach_the_instantons():
    path, gaps = fp.instanton(fp.Allee(1, 1, 1)), []
    for N in (20, 40, 100):
        slopes = fp.solve(fp.Allee(N, 1, 1)).gradient
        gaps.append([slopes["N"] - path.action, *(slopes[k] / N - path.gradient[k] for k in "IT")])
    gaps = np.abs(gaps)
    assert (gaps[1:] < 0.6 * gaps[:-1]).all()
    assert gaps[-1].max() < 3e-3

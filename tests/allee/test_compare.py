"""The table of all methods, and how the Fokker–Planck solution approaches the instanton."""

import math

import numpy as np
import pytest

import fpsolver as fp
from fpsolver.allee.path import optimal_path

pytestmark = pytest.mark.large


@pytest.fixture(scope="module")
def table():
    return fp.compare(fp.Allee(10, 1, 1))


def test_rows_hold_each_methods_numbers(table):
    solution = fp.solve(table.model)
    expected = [solution.log_tau, solution.gradient["I"], solution.gradient["T"]]
    np.testing.assert_allclose(table["pde"][:3], expected)
    np.testing.assert_allclose(table["instanton"][:3], [3.879067, -1.64457, 0.625165], rtol=1e-5)
    np.testing.assert_allclose(table["short_correlated"][:3], [14 / 3, -5 / 3, 8 / 3])
    log_C = table["asymptotic"].log_tau - table["instanton"].log_tau
    assert log_C == pytest.approx(1.5411, abs=2e-3)
    for text in (repr(table), table._repr_html_()):
        assert text.count("FAR OUTSIDE") == 5 and "4.66667" in text


def test_population_is_compared_in_its_unit_of_time(table):
    # δ is small, so that its absorbing edge at q = 0 is too far off to matter.
    for name, row in fp.compare(fp.Population(1e4, 0.1, 2e-4, 10)).items():
        assert row.log_tau == pytest.approx(table[name].log_tau + math.log(10), abs=2e-4)
        assert row[1:3] == pytest.approx(table[name][1:3], rel=1e-3)


def test_a_refused_solve_leaves_the_other_rows(monkeypatch):
    monkeypatch.setattr("fpsolver.schemes.contract.free_memory", lambda: 0)
    table = fp.compare(fp.Allee(1e6, 0.2, 0.05))
    statuses = ["refused", "ok", "ok", "holds", "holds", "far outside", "marginal", "far outside"]
    assert [row.status for row in table.values()] == statuses
    assert math.isnan(table["pde"].log_tau) and table["pde"].note in repr(table)
    assert table["short_correlated"][:3] == pytest.approx(table["instanton"][:3], rel=0.02)


def test_singular_forms_give_no_number():
    table = fp.compare(fp.Allee(100, 0, 0))
    assert math.isnan(table["strong_noise"].log_tau) and math.isnan(table["adiabatic"].dlog_tau_dI)
    assert table["white"].log_tau == pytest.approx(table["instanton"].log_tau)


@pytest.mark.study
def test_sensitivities_approach_the_instantons():
    path, gaps = fp.instanton(fp.Allee(1, 1, 1)), []
    limits = np.array([path.action, path.gradient["I"], path.gradient["T"]])
    for N in (10, 20, 40):
        slopes = fp.solve(fp.Allee(N, 1, 1)).gradient
        gaps.append(np.abs(np.array([slopes["N"], slopes["I"] / N, slopes["T"] / N]) / limits - 1))
    assert np.all(np.diff(gaps, axis=0) < 0)
    assert np.all(gaps[-1] < [0.003, 0.05, 0.03])


def test_an_estimate_is_converged_only_if_its_action_is(monkeypatch):
    model = fp.Allee(N=40, I=1, T=1)
    assert fp.prefactor(model).converged
    monkeypatch.setattr(
        "fpsolver.allee.limits.optimal_path",
        lambda I, T: optimal_path(I, T)._replace(converged=False),
    )
    with pytest.warns(fp.ConvergenceWarning):
        assert not fp.prefactor(model).converged


def test_any_model_is_compared():
    axis = fp.Axis("x", -2, 1, upper="absorbing")
    table = fp.compare(fp.SDE(lambda x, p: x - x**3, lambda x, p: p["s"], {"s": 0.1}, [axis]))
    assert table["instanton"].log_tau == pytest.approx(50) and "∂ln τ/∂s" in repr(table)
    assert table["asymptotic"].log_tau == pytest.approx(50 + math.log(2**0.5 * math.pi))
    assert 0 < table["pde"].log_tau - table["asymptotic"].log_tau < 0.01
    assert table.gradients["asymptotic"]["s"] == pytest.approx(-1000, rel=1e-5)


@pytest.mark.study
def test_a_jump_process_is_compared_with_its_limit():
    table = fp.compare(fp.examples.sis(N=200))
    assert table["pde"].log_tau > table["diffusion"].log_tau + 0.5
    assert table["asymptotic"].status == "refused"

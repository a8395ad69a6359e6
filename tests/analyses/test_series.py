"""Wells too deep for a mesh. The answers are from an independent fit of the same series."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import fpsolver as fp

pytestmark = [pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning"), pytest.mark.large]


@pytest.mark.parametrize(
    ("N", "I", "T", "log_tau", "digits"),
    [
        (900, 1, 1, 350.657782, 1e-6),
        (2e4, 1, 1, 7759.675473, 1e-6),
        (3e5, 1, 1, 116373.55654, 1e-5),
        pytest.param(3e5, 700, 6, 1013.805382, 1e-6, marks=pytest.mark.study),
    ],
)
def test_deep_allee_models(N, I, T, log_tau, digits):
    solution = fp.solve(fp.Allee(N, I, T))
    assert (
        solution.method == "series" and abs(solution.log_tau - log_tau) <= solution.error + digits
    )
    assert bool(solution.lacks) == (log_tau > 650)


def test_derivatives_fields_and_files(tmp_path):
    def log_tau(I):
        return fp.solve(fp.Allee(2e4, I, 1)).log_tau

    solution = fp.solve(fp.Allee(2e4, 1, 1))
    slope = jax.grad(lambda I: fp.prefactor(fp.Allee(2e4, I, 1)).log_tau)(1.0)
    assert abs(jax.grad(log_tau)(1.0) - slope) <= solution.gradient_error["I"] + 1e-4 < 1e-3
    assert "It has no qsd" in repr(solution)
    with pytest.raises(fp.RangeError, match="comes from a series"):
        _ = solution.qsd
    solution.save(tmp_path / "a.nc")
    assert fp.load(tmp_path / "a.nc").log_tau == solution.log_tau
    assert solution.plot(Figure().subplots()).axes[0].get_xlabel() == "1/action"
    assert pickle.loads(pickle.dumps(solution)).gradient == solution.gradient
    table = fp.sweep(fp.Allee(40, 1, 1), N=[2e4])
    assert table.log_tau.item() == solution.log_tau and table.status.item() == "ok"
    population = fp.solve(fp.Population(2e7, 0.1, 1e-7, 10))
    assert population.log_tau == pytest.approx(7759.675473 + np.log(10), abs=1e-5)
    assert population.gradient["D"] == pytest.approx(1e7 * solution.gradient["I"], rel=1e-6)


def test_within_range_a_field_comes_from_a_direct_solve(bulk_only):
    model = fp.Allee(170, 1, 1)
    series, direct = fp.solve(model, method="series"), fp.solve(model)
    assert abs(series.log_tau - direct.log_tau) <= series.error + direct.error
    np.testing.assert_array_equal(series.qsd, direct.qsd)


def test_a_wrong_prefactor_does_not_pass(monkeypatch):
    monkeypatch.setattr("fpsolver.allee.limits.log_prefactor", lambda I, T: (1.55, 1e-7))
    monkeypatch.setattr("fpsolver.analyses.series._DEPTHS", (12, 16, 22, 30))
    with pytest.raises(fp.RangeError, match="The action is 7758.*do not approach"):
        fp.solve(fp.Allee(2e4, 1, 1))


@pytest.mark.study
@pytest.mark.parametrize(
    "model",
    [
        lambda: fp.examples.kramers(temperature=0.25 / 90),
        lambda: fp.examples.maier_stein(beta=3, sigma=180**-0.5),
        lambda: fp.examples.maier_stein(beta=10, sigma=0.06),
        lambda: fp.examples.explosion(K=3000, intensity=2e-4),
    ],
)
def test_a_users_model_by_the_series_and_directly(model):
    direct = fp.solve(model(), method="elements")
    series = fp.solve(model(), method="series", tol=1e-2)
    assert abs(series.log_tau - direct.log_tau) <= series.error + direct.error
    for name, slope in series.gradient.items():
        assert (
            abs(slope - direct.gradient[name])
            <= series.gradient_error[name] + direct.gradient_error[name]
        )


def test_a_series_whose_terms_cancel_by_chance():
    # With five solves, the polynomials with and without the loudest agree better than they should.
    model = fp.Allee(465.9 / float(fp.instanton(fp.Allee(1, 16.1, 36.9)).action), 16.1, 36.9)
    loose, tight = (fp.solve(model, tol=tol, method="series") for tol in (1e-4, 2e-6))
    assert abs(loose.log_tau - tight.log_tau) <= loose.error

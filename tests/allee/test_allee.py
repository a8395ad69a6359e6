"""The Allee model against independently computed values."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import fpsolver as fp

with open(Path(__file__).parents[1] / "reference" / "log_tau.csv") as file:
    ROWS = list(csv.DictReader(file))


def label(row):
    return f"N={row['N']},I={row['I']},T={row['T']}"


def check(row, tol):
    solution = fp.solve(fp.Allee(*(float(row[name]) for name in "NIT")), tol=tol)
    miss = abs(solution.log_tau - float(row["log_tau"]))
    last_digit = 10.0 ** -len(row["log_tau"].split(".")[1])
    assert solution.converged
    assert miss <= solution.error + last_digit < np.inf
    assert miss <= tol
    return solution


@pytest.mark.parametrize("row", ROWS, ids=label)
@pytest.mark.large
def test_table_with_default_settings(row, bulk_only):
    solution = check(row, 1e-4)
    errors = solution.gradient_error
    for name, slope in solution.gradient.items():
        if row[f"dlog_tau_d{name}"]:
            wanted = float(row[f"dlog_tau_d{name}"])
            assert slope == pytest.approx(wanted, rel=1e-3)
            assert abs(slope - wanted) <= errors[name] + 5e-5 * abs(wanted)
    assert solution.qsd.shape == tuple(len(x) for x in solution.coords)
    assert solution.qsd.min() >= 0
    q, xi = map(np.asarray, solution.coords)
    assert np.trapezoid(np.trapezoid(solution.qsd, xi), q) == pytest.approx(1, abs=0.01)
    assert (solution.qsd * solution.volumes).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("row", [r for r in ROWS if float(r["log_tau"]) < 45], ids=label)
@pytest.mark.large
def test_table_with_a_tight_tolerance(row):
    check(row, 1e-6)


@pytest.mark.large
def test_volumes_are_second_order():
    solution = fp.solve(fp.Allee(40, 1, 1), tol=1e-6, method="volumes")
    sizes = [shape[0] for shape in solution.shapes]
    errors = [abs(-np.log(mode.rate) - 17.0730596) for mode in solution._modes[: len(sizes)]]
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(2, abs=0.1)
    assert solution.order == pytest.approx(2, abs=0.1)


def white_noise_log_tau(N):
    """The deep-well limit: a product of integrals over the well and over the barrier."""
    area = quad(lambda d: np.exp(-N / 2 * (d**2 + d**3 / 3)), -2, 4, points=[0])[0]
    return 2 * N / 3 + np.log(N / 2 * area**2)


@pytest.mark.parametrize(("N", "I", "T"), [(60, 0, 1), (60, 0, 0), (180, 2, 0), (900, 0, 0)])
@pytest.mark.large
def test_without_colour(N, I, T):
    solution = fp.solve(fp.Allee(N, I, T), tol=1e-6)
    assert abs(solution.log_tau - white_noise_log_tau(N / (1 + I))) <= solution.error <= 1e-6
    assert solution.names == ("q",)
    assert np.trapezoid(solution.qsd, solution.coords[0]) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("name", "step"), [("I", 1e-4), ("T", 2e-3)])
@pytest.mark.large
def test_derivatives_at_zero_continue_those_beside_it(name, step):
    def slope(value):
        model = fp.Allee(**{"N": 10, "I": 1, "T": 1, name: value})
        return fp.solve(model, tol=1e-6).gradient[name]

    assert slope(0) == pytest.approx(2 * slope(step) - slope(2 * step), rel=2e-3)


def test_the_density_has_the_variances_of_the_linearised_model():
    N, I, T = 100, 1, 1
    solution = fp.solve(fp.Allee(N, I, T))
    mass, (q, xi) = np.asarray(solution.qsd * solution.volumes), solution.coords
    assert mass.sum(0) @ xi**2 == pytest.approx(2 * I / (N * T), rel=1e-3)
    assert mass.sum(1) @ (q - 1) ** 2 == pytest.approx((1 + I / (1 + 2 * T)) / N, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 1), "N is 0"),
        ((-1, 1, 1), "N is -1"),
        ((5, np.nan, 1), "I is nan"),
        ((5, 1, np.inf), "T is inf"),
        ((5, "1", 1), "real number"),
        ((5, [1, 2], 1), "vmap"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Allee(*arguments)


@pytest.mark.large
def test_slow_noise_in_a_shallow_well_shelters_the_survivors_far_from_the_path():
    solution = fp.solve(fp.Allee(2.14815, 0.801176, 352.505))
    assert solution.converged
    assert solution.shapes[-1][0] <= 192
    larger = fp.solve(solution.model, tol=1e-7)
    assert abs(solution.log_tau - larger.log_tau) <= solution.error <= solution.tol


def test_a_box_that_proves_too_small_is_enlarged(monkeypatch):
    domain = fp.Allee.domain
    monkeypatch.setattr(fp.Allee, "domain", lambda m, tol: domain(m, min(1e4 * tol, 1e-2)))
    solution = fp.solve(fp.Allee(10, 1, 1), tol=1e-6)
    assert abs(solution.log_tau - 5.4835788) <= solution.error + 1e-7 <= 1.1e-6


@pytest.mark.parametrize("planned", [fp.Allee(6, 1, 0), fp.Population(2000, 0.15, 1e-3, 0)])
@pytest.mark.large
def test_a_plan_of_the_model_serves_the_other_analyses(planned):
    plan, name = fp.plan(planned), next(iter(planned.parameters()))
    value = 1.05 * planned.parameters()[name]

    def log_time(value, plan):
        return fp.mean_first_passage(planned.with_parameters({name: value}), [1.0], plan).log_tau

    assert jax.jit(log_time)(value, plan) == pytest.approx(float(log_time(value, None)), abs=1e-4)
    assert fp.survival(planned, [1.0], [5.0], plan).error < 1e-3
    captured = jax.jit(lambda start: fp.survival(planned, start, [5.0], plan).probability)
    assert captured(np.ones(1)) == pytest.approx(fp.survival(planned, [1], [5], plan).probability)
    assert fp.spectrum(planned, 1, plan).rates[0] * fp.solve(planned).tau == pytest.approx(1, 1e-3)

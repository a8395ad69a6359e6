"""The closed forms, against exact values and the numerical instanton."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import fpsolver as fp
from fpsolver.allee import theory


def exact(I, T):
    return fp.instanton(fp.Allee(1, I, T))


@pytest.mark.parametrize(
    ("form", "point", "order"),
    [
        (theory.white_action, lambda e: (1, e), 2),
        (theory.short_correlated_action, lambda e: (2, e), 4),
        (theory.adiabatic_action, lambda e: (1 / e, 4 / e), 1),
        (theory.weak_noise_action, lambda e: (e, 1.5), 2),
        (theory.strong_noise_action, lambda e: (1 / e, 1), 1),
    ],
)
def test_actions_converge_at_the_predicted_rate(form, point, order):
    coarse, fine = (form(*point(e)) / exact(*point(e)).action - 1 for e in (0.02, 0.01))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)
    I, T = point(0.02)
    assert form(V=I / T, T=T) == pytest.approx(float(form(I, T)), rel=1e-13)
    with pytest.raises(fp.InputError, match="Both I and V"):
        form(I, T, V=1)


@pytest.mark.parametrize(
    ("form", "points", "order"),
    [
        (theory.short_correlated_path, [(2, 0.02), (2, 0.01)], 4),
        (theory.adiabatic_path, [(50, 200), (100, 400)], 1),
    ],
)
def test_paths_converge_at_the_predicted_rate(form, points, order):
    errors = []
    for I, T in points:
        path = exact(I, T)
        gaps = np.abs(np.array(form(path.t, I, T)) - np.array([path.q, path.xi, path.p, path.P]))
        if form is theory.adiabatic_path:
            gaps[3, np.abs(path.t) < 10] = 0  # The true P has a smooth step there.
        errors.append(gaps.max(1))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), order, atol=0.1)


def test_g_and_its_limits():
    tiny, small, one, large, huge = np.asarray(theory.g([0.01, 0.02, 1, 1e4, 1e5]))
    assert one == pytest.approx(0.90, abs=5e-3)
    ratio = (small - theory.g_short(0.02)) / (tiny - theory.g_short(0.01))
    assert np.log2(ratio) == pytest.approx(4, abs=0.1)
    # The noise turns round in a time T^(1/3), out of T.
    ratio = (large / theory.g_long(1e4) - 1) / (huge / theory.g_long(1e5) - 1)
    assert np.log10(ratio) == pytest.approx(2 / 3, abs=0.1)
    assert theory.g(0) == pytest.approx(2 / 3, rel=1e-10)
    assert jax.grad(theory.g)(0.01) == pytest.approx(0.16 / 15, rel=1e-3)


@pytest.mark.parametrize("T", [1e-9, 1e-4, 0.0249, 0.0251, 1.0, 1e3, 1e12])
def test_Phi_keeps_its_digits(T):
    # Φ averages the Lorentzian spectrum of the noise over that of the pulse sech² t.
    def weight(u):
        return 2 / np.pi * (u / np.sinh(u)) ** 2 * 2 / np.pi / (1 + (2 * T * u / np.pi) ** 2)

    edges = np.append(0, np.geomspace(1e-14, 50, 40))
    parts = (quad(weight, a, b, epsabs=0, epsrel=1e-13)[0] for a, b in pairwise(edges))
    assert float(theory.Phi(T)) == pytest.approx(sum(parts), rel=1e-12, abs=0)


@pytest.mark.large
def test_limits_have_values_and_derivatives():
    assert jax.grad(theory.Phi)(1e-9) == pytest.approx(-16e-9 / 15, rel=1e-12, abs=0)
    assert theory.adiabatic_action(V=1e12) == pytest.approx(2.5e-13, rel=1e-14, abs=0)
    assert jax.grad(lambda V: theory.adiabatic_action(V=V))(0.0) == pytest.approx(-1)
    assert jax.grad(theory.adiabatic_action, 1)(2.0, 0.0) == pytest.approx(1 / 8)
    for form in (theory.white_action, theory.short_correlated_action, theory.weak_noise_action):
        np.testing.assert_allclose(jax.grad(form, (0, 1))(0.0, 0.0), [-2 / 3, 0], atol=1e-15)
    for form in (theory.short_correlated_path, theory.adiabatic_path):
        slopes = jax.jacrev(form, (1, 2))(np.array([-1e3, 0, 1]), 1.0, 0.0)
        assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_rate_equation_potential_and_fixed_points_agree():
    rates = 2.0, 0.03, 37.5
    points = np.array(theory.fixed_points(*rates))
    np.testing.assert_allclose(points, [0, 50, 150])
    np.testing.assert_allclose(theory.rate_equation(points, *rates), 0, atol=1e-10)
    assert jax.grad(theory.potential)(70.0, *rates) == pytest.approx(-560)
    assert theory.rate_equation(70, *rates) == pytest.approx(560)
    critical = theory.fixed_points(2, 0.03, [37.5, 1e-20]).critical
    np.testing.assert_allclose(critical, [50, 1e-20], rtol=1e-13)
    assert theory.no_noise_log_tau(3e4, 0.1, 2) == pytest.approx(20 + np.log(5 * np.pi))


@pytest.mark.parametrize(
    ("I", "T", "names"),
    [
        (1, 1, []),
        (0, 0, ["white", "short_correlated", "weak_noise"]),
        (1e3, 1, ["strong_noise"]),
        (1e12, 2e10, ["adiabatic", "strong_noise"]),
    ],
)
def test_regimes(I, T, names):
    assert [name for name, regime in theory.regimes(I, T).items() if regime.holds] == names


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: theory.white_action(V=1), "T is missing"),
        (lambda: theory.adiabatic_action(1), "T is missing"),
        (lambda: theory.regimes(T=1), "no strength"),
        (lambda: theory.Phi([1, -2]), "T is -2"),
        (lambda: theory.g("1"), "real number"),
        (lambda: theory.weak_noise_action([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: theory.no_noise_log_tau(100, 1, 1), "delta is 1"),
        (lambda: theory.fixed_points(2, 0.03, [1, 60]), "Allee"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(fp.InputError, match=cause):
        call()


def test_bad_values_become_nan_under_jit():
    assert np.isnan(jax.jit(theory.white_action)(-0.5))

"""Users' own models in one dimension, against closed forms and quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad

import fpsolver as fp

ABSORBING = "absorbing"


def cubic(x, p):
    return p["c"][0] + p["c"][1] * x + p["c"][2] * x**2 + p["c"][3] * x**3


def constant(x, p):
    return p["sigma"]


def model(c, sigma, *axis):
    params = {"c": np.array(c, dtype=float), "sigma": sigma}
    return fp.SDE(cubic, constant, params, [fp.Axis("x", *axis)])


def drifting(v):
    return model([0] * 4, 1.5, -1.1, 1.1, ABSORBING, ABSORBING).with_parameters({"c[0]": v})


def agrees(result, value, exact, digits=1e-8):
    return result.converged and abs(value - exact) <= result.error + digits


@pytest.mark.parametrize(
    ("c", "low", "high", "rate"),
    [
        ([0, 0, 1, 0], -8, 9, 0.354123244),
        ([-8, 0, 1, 0], -8, 9, 7.04105075e-14),
        ([0, 160, 0, -160], -2, 1, 1.51529376e-16),
    ],
)
@pytest.mark.large
def test_decay_rates(c, low, high, rate):
    solution = fp.solve(model(c, 2**0.5, low, high, "reflecting", ABSORBING), tol=1e-6)
    assert agrees(solution, solution.log_tau, -np.log(rate))


def test_passage_from_an_unstable_point_notes_the_wall():
    passage = fp.mean_first_passage(
        model([1, 0, -1, 0], 2**0.5, -2, 1, "reflecting", ABSORBING), [-1]
    )
    assert agrees(passage, passage.log_tau, np.log(3.13774167))
    assert "x = -2" in passage.notes[0]


@pytest.mark.large
def test_constant_drift_between_two_exits():
    sde, v, D, L = drifting(2.2), 2.2, 1.5**2 / 2, 1.1
    passage = fp.mean_first_passage(sde, [0.0], tol=1e-6)
    assert agrees(passage, passage.log_tau, np.log(0.39577256), 2e-8)
    z = v * L / (2 * D)
    assert passage.variance == pytest.approx(
        2 * D * L / v**3 * (np.tanh(z) - z / np.cosh(z) ** 2), rel=1e-5
    )
    x = np.asarray(passage.coords[0])
    top = np.expm1(-v * (x + L) / D) / np.expm1(-2 * v * L / D)
    np.testing.assert_allclose(passage.field, (2 * L * top - x - L) / v, atol=1e-5)

    chance = fp.committor(sde, "x.upper", [0.0], tol=1e-6)
    assert agrees(chance, chance.log_probability, np.log(0.89577256))
    solution = fp.solve(sde)
    assert agrees(solution, solution.log_tau, -np.log(3.36962683))
    assert solution.exit_probability["x.upper"] == pytest.approx(0.89577256, abs=1e-5)
    np.testing.assert_allclose(solution.exit_points[0][:, 0], [-L, L])


@pytest.mark.large
def test_two_derivatives_of_the_rate():
    def rate(v):
        return 1 / fp.solve(drifting(v)).tau

    assert jax.grad(rate)(2.2) == pytest.approx(0.977778, rel=1e-5)
    assert jax.hessian(rate)(2.2) == pytest.approx(0.444444, rel=1e-5)


@pytest.mark.large
def test_a_tiny_exit_probability_keeps_its_digits():
    sde = model([-30, 0, 0, 0], 2**0.5, 0, 1, ABSORBING, ABSORBING)
    chance = fp.committor(sde, lambda x, p: 0.5 - x[0], start=[0.1])
    assert agrees(chance, chance.log_probability, np.log(1.78595259e-12))
    everywhere = fp.committor(sde, "x.upper")
    x = np.asarray(everywhere.coords[0])
    np.testing.assert_allclose(everywhere.field, np.expm1(30 * x) / np.expm1(30), rtol=2e-3)


@pytest.mark.large
def test_wells_that_exchange_once_in_e_to_the_555():
    state = fp.stationary(model([0, 1, 0, -1], 0.03, -2.5, 2.5))
    assert state.converged
    assert state.notes == ()
    assert (state.density * state.volumes)[state.coords[0] > 0].sum() == pytest.approx(
        0.5, abs=1e-8
    )


@pytest.mark.parametrize(("stratonovich", "power"), [(False, -2), (True, -1.5)])
@pytest.mark.large
def test_noise_that_depends_on_the_state(stratonovich, power):
    axes = [fp.Axis("x", -30, 30)]
    sde = fp.SDE(
        lambda x, p: -x, lambda x, p: jnp.sqrt(1 + x**2), axes=axes, stratonovich=stratonovich
    )
    state = fp.stationary(sde)
    exact = (1 + state.coords[0] ** 2) ** power / quad(lambda x: (1 + x**2) ** power, -30, 30)[0]
    assert (abs(state.density - exact) * state.volumes).sum() <= state.error <= 1e-4


@pytest.mark.large
def test_the_current_round_a_tilted_ring():
    ring = fp.Axis("x", 0, 2 * np.pi, "periodic", "periodic")
    state = fp.stationary(fp.SDE(lambda x, p: 0.5 + jnp.sin(x), lambda x, p: 1.0, axes=[ring]))
    x = np.arange(400) * 2 * np.pi / 400

    def ahead(y):
        return np.exp(-y + 2 * np.cos(x + y) - 2 * np.cos(x)).mean() * 2 * np.pi

    exact = -np.expm1(-2 * np.pi) / 2 / quad(ahead, 0, 2 * np.pi)[0]
    np.testing.assert_allclose(state.current[0], exact, rtol=1e-4)


def washboard(x, p):
    return p["tilt"] + jnp.sin(x)


def edge(x, p):
    return p["edge"] - x[0]


@pytest.mark.parametrize(
    "quantity",
    [
        lambda m, plan: fp.solve(m, plan).log_tau,
        lambda m, plan: fp.mean_first_passage(m, [9.5], plan).log_tau,
        lambda m, plan: fp.committor(m, "x.lower", [9.5], plan).log_probability,
    ],
    ids=["solve", "passage", "committor"],
)
@pytest.mark.large
def test_derivatives_with_three_deep_wells_and_a_moving_edge(quantity):
    params = {"tilt": 0.01, "sigma": 0.2, "edge": 18.7}
    sde = fp.SDE(washboard, constant, params, [fp.Axis("x", 0, 20, ABSORBING)], edge)
    plan = fp.plan(sde, shape=(512,))
    slopes = jax.grad(quantity)(sde, plan).params
    for name, value in params.items():
        up, down = (quantity(sde.with_parameters({name: value + s}), plan) for s in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx(float(up - down) / 2e-6, rel=1e-4, abs=1e-6)


@pytest.mark.large
def test_passage_under_jit_and_vmap_flags_a_start_outside():
    sde = drifting(2.2)
    plan = fp.mean_first_passage(sde, [0.0]).plan
    batch = jax.jit(jax.vmap(lambda x: fp.mean_first_passage(sde, x, plan)))(jnp.array([0.0, 1.2]))
    assert batch.tau[0] == pytest.approx(0.39577256, rel=1e-4)
    assert batch.converged.tolist() == [True, False]


@pytest.mark.large
def test_a_model_that_is_nan_inside_its_absorbing_region():
    # Branching noise: from x, the chance to reach 1 before 0 is (1 − e⁻²ʳˣ)/(1 − e⁻²ʳ).
    axes = [fp.Axis("x", -0.3, 1, upper=ABSORBING)]
    sde = fp.SDE(lambda x, r: r * x, lambda x, r: jnp.sqrt(x), 2.0, axes, lambda x, r: x[0])
    chance = fp.committor(sde, "x.upper", [0.3])
    assert agrees(chance, chance.log_probability, np.log(np.expm1(-1.2) / np.expm1(-4)))


BOX = [fp.Axis("x", -1, 1, upper=ABSORBING)]


def unit(x, p):
    return 1.0


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fp.SDE(lambda x, p: jnp.zeros(2), unit, axes=BOX), r"drift returns shape \(2,\)"),
        (lambda: fp.SDE(unit, lambda x, p: jnp.ones(3), axes=BOX), r"noise returns shape \(3,\)"),
        (lambda: fp.SDE(lambda x, p: np.sin(x), unit, axes=BOX), "jax.numpy"),
        (lambda: fp.SDE(unit, lambda x, p: math.exp(x[0]), axes=BOX), "jax.numpy"),
        (lambda: fp.SDE(lambda x, p: x[1], unit, axes=BOX), "past the end"),
        (lambda: fp.SDE(lambda x, p: p["a"], unit, axes=BOX), "needs the parameter 'a'"),
        (lambda: fp.SDE(unit, unit, axes=BOX, absorbing=lambda x, p: x[0] > 0), "signed distance"),
        (lambda: fp.SDE(unit, unit, {"a": "1"}, BOX), "parameter a is '1'"),
        (lambda: fp.SDE(unit, unit, axes=[fp.Axis(n, 0, 1) for n in "xyz"]), "3 axes"),
        (lambda: fp.Axis("x", 1, -1), "lower limit first"),
        (lambda: fp.Axis("x", 0, 1, "periodic"), "both periodic"),
        (lambda: fp.solve(fp.SDE(lambda x, p: jnp.log(x), unit, axes=BOX)), "x from -1 to -0.000"),
        (lambda: fp.solve(model([0] * 4, 1, -1, 1)), "Nothing absorbs"),
        (lambda: fp.solve(drifting(np.nan)), r"c\[0\] is nan"),
        (lambda: fp.stationary(drifting(1)), "no stationary state"),
        (lambda: fp.mean_first_passage(drifting(1), [2.0]), "outside"),
        (lambda: fp.mean_first_passage(drifting(1), [0, 0]), "one number per axis"),
        (lambda: fp.committor(drifting(1), "top"), "x.lower, x.upper"),
        (lambda: drifting(1).with_parameters({"sigm": 1}), "Did you mean sigma"),
        (lambda: jax.grad(lambda a: fp.SDE(lambda x, p: a * x, unit, axes=BOX))(1.0), "in params"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(fp.InputError, match=message):
        attempt()


@pytest.mark.large
def test_a_speed_that_is_lost_in_rounding_gets_a_note():
    ring = [fp.Axis("phi", 0, 2 * np.pi, "periodic", "periodic")]
    sde = fp.SDE(lambda x, p: 0.2 - jnp.sin(x), lambda x, p: p["sigma"], {"sigma": 0.2}, ring)
    assert "mean speed along phi is below its error" in fp.stationary(sde).notes[-1]
    state = fp.stationary(sde.with_parameters({"sigma": 0.45}))
    assert not state.notes and state.plot(Figure().subplots()).axes[0].get_title()[:7] == "Current"

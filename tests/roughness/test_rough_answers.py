"""Rough models give the right number, or say that they do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quadrature import Quadrature
from rough_models import (
    BOTH,
    CASES,
    UPPER,
    committor,
    growth,
    in_potential,
    line,
    open_kramers,
    passage,
    tau,
)
from scipy import sparse, special
from scipy.sparse.linalg import eigsh

import fpsolver as fp

pytestmark = pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning")


def assert_right(found, right, digits=1e-9):
    result, value = found
    # An error that bounds a density's integral is absolute in a mean, not relative.
    allowed = result.error / (right if isinstance(result, fp.Stationary) else 1) + digits
    assert abs(value - np.log(right)) <= min(allowed, 1e-4)


@pytest.mark.large
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_models_that_people_bring(case):
    assert_right(case.ask(case.sde), case.right, case.digits)


@pytest.mark.large
@pytest.mark.parametrize("case", [*CASES[1:4], *CASES[7:9]], ids=lambda case: case.name)
def test_volumes_follow_breaks_too(case):
    assert_right(case.ask(case.sde, method="volumes"), case.right, case.digits)


def hidden(x):
    """A jump that no branch of the traced program shows."""
    return jnp.tanh(1e30 * (x - 0.37))


OTHERS = {
    "harvest above a threshold": (
        lambda x, xp: 2 * x * (1 - x) - xp.where(x > 0.6, 0.8, 0) - 0.3,
        lambda x, xp: 0.02 + 0 * x,
        [0.6],
    ),
    "sawtooth": (
        lambda x, xp: xp.where(3 * x % 1 < 0.8, -2.0, 8.0),
        lambda x, xp: 0.3 + 0 * x,
        np.r_[1:3, 0.8:3] / 3,
    ),
    "membrane": (
        lambda x, xp: 1 - 2 * x,
        lambda x, xp: xp.where(abs(x - 0.3) < 1e-6, 1e-6, 1.0),
        [0.3 - 1e-6, 0.3 + 1e-6],
    ),
    "saturating controller": (
        lambda x, xp: -xp.clip(9 * (x - 0.4), -1, 1),
        lambda x, xp: 0.05 + 0.1 * xp.maximum(x - 0.7, 0),
        [0.4 - 1 / 9, 0.4 + 1 / 9, 0.7],
    ),
    "hidden jump": (lambda x, xp: -2 * hidden(x), lambda x, xp: 0.3 + 0.2 * hidden(x), [0.37]),
    "cusp": (
        lambda x, xp: -xp.sign(x - 0.5) * xp.sqrt(abs(x - 0.5)),
        lambda x, xp: 0.05 + 0 * x,
        0.5 + np.outer([-1, 1], 0.5 ** np.arange(2, 40)).ravel(),
    ),
}


@pytest.mark.large
@pytest.mark.parametrize(
    "name, stratonovich", [*((name, False) for name in OTHERS), ("hidden jump", True)]
)
def test_against_quadrature(name, stratonovich):
    b, D, breaks = OTHERS[name]
    sde = line(
        lambda x: b(x, jnp),
        lambda x: jnp.sqrt(2 * D(x, jnp)),
        0,
        1,
        *UPPER,
        stratonovich=stratonovich,
    )
    other = Quadrature(
        lambda s: np.asarray(b(s, np) / D(s, np)),
        lambda s: np.asarray(D(s, np)),
        breaks,
        0,
        stratonovich,
    )
    assert_right(passage(0.1)(sde), np.exp(other.log_passage(0.1)))


@pytest.mark.large
@pytest.mark.parametrize("method", ["elements", "volumes"])
def test_a_jump_at_the_seam_of_a_ring(method):
    ring = line(lambda x: 0.0, lambda x: 1 + x, 0, 1, "periodic", "periodic", stratonovich=True)
    state = fp.stationary(ring, method=method)
    right = 1 / (1 + state.coords[0]) / np.log(2)
    assert (np.abs(state.density - right) * state.volumes).sum() <= state.error + 1e-9


@pytest.mark.large
def test_a_hint_changes_nothing():
    axis = fp.Axis("x", 0, 1, *UPPER, breaks=[0.5, 0.123])
    assert_right(passage(0)(fp.SDE(CASES[1].sde.drift, CASES[1].sde.noise, axes=[axis])), 1.625)


@pytest.mark.large
def test_a_hint_shows_a_feature_between_the_samples():
    def slope(x, xp):
        return 10 * (x - 0.25) / 2.5e-13 * xp.exp(-((x - 0.25) ** 2) / 5e-13)

    sde = line(lambda x: slope(x, jnp), lambda x: 2**0.5, 0, 1, *UPPER, [0.25])
    other = Quadrature(lambda s: slope(s, np), lambda s: 1, 0.25 + np.linspace(-5e-6, 5e-6, 99))
    assert_right(passage(0.1)(sde), np.exp(other.log_passage(0.1)))


@pytest.mark.large
def test_walls_of_each_kind():
    assert_right(committor(30)(growth(0.01, 0.3, 0)), 0.2 ** (1 - 0.02 / 0.09))
    root = line(lambda x: -0.02 * x**-0.56, lambda x: (2 * x**0.44) ** 0.5, 0, 1, *UPPER)
    assert_right(passage(0.5)(root), (1 - 0.5**1.56) / (1.56 * 0.54))
    ball = line(lambda r: 1 / r, lambda r: 1.0, 0, 1, *BOTH)
    assert_right(tau(ball), 2 / np.pi**2)
    assert fp.solve(ball).exit_probability == pytest.approx({"x.lower": 0, "x.upper": 1})
    assert not fp.solve(ball).notes
    with pytest.raises(fp.RangeError, match="never reached.*probability is 0"):
        fp.committor(ball, "x.lower", [0.5])


@pytest.mark.large
@pytest.mark.parametrize(
    "drift, noise, right",
    [
        (lambda x: -x, lambda x: 1.0, lambda x: np.exp(-(x**2)) / np.pi**0.5),
        (
            lambda x: 1e4 - x,
            lambda x: 0.1,
            lambda x: np.exp(-100 * (x - 1e4) ** 2) * 10 / np.pi**0.5,
        ),
        (lambda x: -x, lambda x: 1e-9, lambda x: np.exp(-1e18 * x**2) * 1e9 / np.pi**0.5),
        (lambda x: -jnp.sign(x), lambda x: 1.0, lambda x: np.exp(-2 * abs(x))),
        (lambda x: -x / 2, lambda x: jnp.hypot(1, x), lambda x: (1 + x**2) ** -1.5 / 2),
    ],
    ids=["Gaussian", "far", "tiny", "Laplace", "heavy"],
)
def test_open_sides_on_a_line(drift, noise, right):
    state = fp.stationary(line(drift, noise, -np.inf, np.inf))
    miss = (np.abs(state.density - right(np.asarray(state.coords[0]))) * state.volumes).sum()
    assert miss <= state.error and not state.notes


@pytest.mark.large
def test_open_sides_serve_every_analysis():
    sde = line(lambda x, k: -k * x, lambda x, k: 1.0, -np.inf, 2, *UPPER, params={"k": 1.0})
    x = np.linspace(-6, 2, 20001)
    right = np.pi**0.5 * np.trapezoid(special.erfcx(-x), x)
    assert_right(passage(-6)(sde), right, 1e-6)
    assert_right(passage(-6)(sde, method="volumes"), right, 1e-6)
    assert fp.instanton(sde).action == pytest.approx(4, 1e-4)
    runs = fp.simulate(sde, [-6], n=20_000, t_max=2000)
    assert abs(runs.mean - right) < 4 * runs.error_parts["sampling"] < 0.03 * right
    plan, solution = fp.plan(sde), fp.solve(sde)
    assert fp.sweep(sde, k=[1.0]).log_tau.item() == pytest.approx(float(solution.log_tau))
    assert jax.jit(lambda: fp.mean_first_passage(sde, [-50.0], plan).error)() == np.inf


@pytest.mark.large
def test_open_sides_in_a_plane():
    found, boxed = fp.solve(open_kramers(-np.inf, np.inf)), fp.solve(open_kramers(-1, 2.5))
    assert abs(found.log_tau - boxed.log_tau) <= found.error + boxed.error and not found.notes


@pytest.mark.large
def test_a_coloured_noise_gets_the_range_that_it_needs():
    well = line(lambda x: -x, lambda x: 0.1, -np.inf, 1.2, *UPPER)
    found, wide = (
        fp.solve(fp.with_coloured_noise(well, variance=0.1, correlation_time=1, xi_range=limits))
        for limits in (None, (-2.5, 4))
    )
    assert abs(found.log_tau - wide.log_tau) <= found.error + wide.error


@pytest.mark.large
def test_a_jump_along_a_curve_is_covered():
    def noise(z, p):
        return jnp.sqrt(2 * jnp.where(z @ z < 0.25, 0.2, 1.0))

    axes = [fp.Axis(name, 0, 1.1) for name in "xy"]
    disc = fp.SDE(lambda z, p: 0 * z, noise, axes=axes, absorbing=lambda z, p: 1 - z @ z)
    found = fp.mean_first_passage(disc, [0, 0], tol=0.05, method="volumes")
    assert abs(found.log_tau - np.log((1 + np.log(2)) / 2)) <= found.error
    assert "jump along a curve" in found.plan.singularities.cause


@pytest.mark.study
def test_a_bilinear_table_in_a_plane():
    x = np.linspace(-np.pi, np.pi, 61)
    table = 2 * np.cos(x[:, None] + 0.3) + np.cos(2 * x) + 0.7 * np.sin(x[:, None] - x)

    def U(z):
        return jax.scipy.ndimage.map_coordinates(
            table, list((z + np.pi) * 60 / (2 * np.pi)), order=1
        )

    axes = [fp.Axis("x", -np.pi, np.pi, *BOTH), fp.Axis("y", -np.pi, np.pi, "periodic", "periodic")]
    found = fp.solve(fp.SDE(lambda z, p: -jax.grad(U)(z), lambda z, p: 2**0.5, axes=axes), tol=1e-3)

    def aligned(n):
        """The symmetric form of the operator, on nodes that include the table's."""
        s, h = np.linspace(-np.pi, np.pi, 2 * n + 1), 2 * np.pi / n
        weight = np.exp(-np.asarray(U(np.stack(np.meshgrid(s, s[:-1], indexing="ij")))))
        up = sparse.kron(sparse.eye(n, n - 1) - sparse.eye(n, n - 1, -1), sparse.eye(n))
        around = sparse.kron(
            sparse.eye(n - 1), sparse.eye(n, k=1) + sparse.eye(n, k=1 - n) - sparse.eye(n)
        )
        faces = (up, weight[1::2, ::2]), (around, weight[2:-1:2, 1::2])
        stiffness = sum(G.T @ sparse.diags(w.ravel()) @ G for G, w in faces) / h**2
        return -np.log(
            eigsh(stiffness.tocsc(), 1, sparse.diags(weight[2:-1:2, ::2].ravel()), sigma=0)[0][0]
        )

    assert abs(found.log_tau - (4 * aligned(240) - aligned(120)) / 3) <= found.error + 2e-6


def stepped(at, D):
    noise = lambda x, at, D: jnp.sqrt(2 * jnp.where(x < at, 1.0, D))  # noqa: E731
    return line(lambda x, at, D: 0.0, noise, 0, 1, *UPPER, params={"at": at, "D": D})


@pytest.mark.large
def test_a_parameter_that_moves_a_jump():
    def time(at, D, plan=None):
        return fp.mean_first_passage(stepped(at, D), [0], plan)

    assert jax.grad(lambda D: time(0.5, D).tau)(0.1) == pytest.approx(-0.125 / 0.1**2, 1e-7)
    plan = fp.plan(stepped(0.5, 0.1))
    for function in (
        lambda at: time(at, 0.1).tau,
        lambda at: fp.solve(stepped(at, 0.1)).tau,
        jax.jit(lambda at: time(at, 0.1, plan).tau),
    ):
        with pytest.raises(fp.InputError, match="at moves a jump"):
            jax.grad(function)(0.5)
    solution = fp.solve(stepped(0.5, 0.1))
    assert np.isnan(solution.gradient["at"]) and solution.gradient["D"] < 0
    assert "at moves a jump" in solution.notes[-1]
    assert jax.vmap(lambda at: time(at, 0.2, plan).converged)(jnp.array([0.5, 0.51])).tolist() == [
        True,
        False,
    ]


@pytest.mark.large
def test_a_parameter_that_moves_a_kink():
    def log_tau(c):
        return fp.solve(
            line(lambda x, c: 4 * abs(x - c) - 2, lambda x, c: 0.5, 0, 1, *UPPER, params={"c": c})
        ).log_tau

    assert float(jax.grad(log_tau)(0.4)) == pytest.approx(
        float(log_tau(0.4001) - log_tau(0.3999)) / 2e-4, 1e-6
    )
    with pytest.raises(fp.InputError, match="c moves a kink.*second derivative"):
        jax.hessian(log_tau)(0.4)


@pytest.mark.large
def test_a_plan_notices_that_a_wall_has_changed_its_kind():
    sde = line(lambda x, a: a - x, lambda x, a: jnp.sqrt(x), 0, 3, *BOTH, params={"a": 0.8})
    plan = fp.plan(sde)
    solve = jax.vmap(lambda a: fp.solve(sde.with_parameters({"a": a}), plan).converged)
    assert solve(jnp.array([0.8, 0.75, 0.3])).tolist() == [True, True, False]


@pytest.mark.large
def test_a_table_as_a_potential():
    x = np.linspace(-2, 1, 40)

    def log_tau(values):
        def drift(z, p):
            return -jax.grad(fp.tabulated([x], p))(z)

        return fp.solve(
            fp.SDE(drift, lambda z, p: 2**0.5, values, [fp.Axis("x", -2, 1, *UPPER)])
        ).log_tau

    def exact(height):
        return fp.solve(in_potential(lambda z: 5 * (z**2 - 1) ** 2 * height, -2, 1)).log_tau

    values = 5 * (x**2 - 1) ** 2
    value, slopes = jax.value_and_grad(log_tau)(values)
    assert value == pytest.approx(float(exact(1)), abs=1e-7)
    assert float(slopes @ values) == pytest.approx(float(exact(1.001) - exact(0.999)) / 0.002, 1e-5)

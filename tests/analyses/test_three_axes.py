"""Models with three axes, against exact answers and against their own lines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import solve_continuous_lyapunov
from spatial_models import SPATIAL

import fpsolver as fp
from fpsolver.schemes import contract

pytestmark = pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning")
ONE_MESH = {"shape": (24, 16, 16), "method": "elements"}
EXITS = "absorbing", "absorbing"
CUBE = fp.SDE(
    lambda x, p: p["v"] * jnp.array([1, 0, 0]),
    lambda x, p: 2**0.5,
    {"v": 0.0},
    [fp.Axis(name, 0, np.pi, *EXITS) for name in "xyz"],
)


def line(*limits):
    axes = [fp.Axis("x", *limits, upper="absorbing")]
    return fp.SDE(lambda x, p: x - x**3, lambda x, p: p["sigma"], {"sigma": 0.1}, axes)


@pytest.mark.large
def test_a_tiny_rate_keeps_its_digits_and_its_derivative(tmp_path):
    """x does not feel the other two, which it drives round a ring."""
    sde = fp.SDE(
        lambda z, p: jnp.array([z[0] - z[0] ** 3, z[0] - z[1], 1 + z[1] / 4]),
        lambda z, p: jnp.array([p["sigma"], 1.5, 1]),
        {"sigma": 0.1},
        [line(-1.35, 0).axes[0], fp.Axis("y", -2, 1), fp.Axis("z", 0, 1, "periodic", "periodic")],
    )
    found, right = fp.solve(sde, shape=(128, 16, 16), method="elements"), fp.solve(line(-1.35, 0))
    assert right.log_tau > 50 and found.log_tau == pytest.approx(float(right.log_tau), abs=1e-3)
    assert found.gradient["sigma"] == pytest.approx(float(right.gradient["sigma"]), rel=1e-3)
    found.save(tmp_path / "a.nc")
    assert fp.load(tmp_path / "a.nc").qsd.dims == ("x", "y", "z") and found.tol == 1e-3
    figure = found.plot(Figure().subplots())
    assert figure.axes[1].get_ylabel().endswith("summed over z")


@pytest.mark.large
def test_the_error_covers_the_exact_rate_in_a_cube():
    """Each axis adds 1 to the rate, and the drift adds v²/4."""
    solution = fp.solve(CUBE.with_parameters({"v": 1.0}))
    assert solution.converged and solution.method == "elements"
    assert abs(solution.log_tau + np.log(3.25)) <= solution.error <= 1e-3
    assert solution.gradient["v"] == pytest.approx(-0.5 / 3.25, rel=1e-3)


@pytest.mark.study
@pytest.mark.parametrize("case", SPATIAL, ids=lambda case: case.name)
def test_the_models_of_the_field(case):
    solution = fp.solve(case.sde())
    assert abs(solution.log_tau - case.log_tau) <= solution.error + case.doubt


@pytest.mark.study
def test_volumes_give_a_second_opinion():
    solution = fp.solve(CUBE.with_parameters({"v": 1.0}), method="volumes")
    assert abs(solution.log_tau + np.log(3.25)) <= solution.error


@pytest.mark.study
def test_times_in_a_cube():
    odd = np.arange(1, 200, 2)

    def alive(t):
        return (4 / np.pi * (-1.0) ** (odd // 2) / odd @ np.exp(-np.outer(odd**2, t))) ** 3

    t, middle = np.linspace(1e-3, 12, 20001), [np.pi / 2] * 3
    passage = fp.mean_first_passage(CUBE, middle, **ONE_MESH)
    assert passage.tau == pytest.approx(t[0] + np.trapezoid(alive(t), t), rel=1e-4)
    assert passage.plot(Figure().subplots()).axes[1].get_ylabel().startswith("mean first")
    curve = fp.survival(CUBE, middle, [0.5, 2], **ONE_MESH)
    np.testing.assert_allclose(curve.probability, alive([0.5, 2]), rtol=1e-4)
    np.testing.assert_allclose(fp.spectrum(CUBE, 4, **ONE_MESH).rates, [3, 6, 6, 6], rtol=1e-5)


@pytest.mark.study
def test_a_committor_under_jit_and_grad():
    axes = [fp.Axis("x", 0, 1, *EXITS), fp.Axis("y", 0, 1), fp.Axis("z", 0, 1)]
    sde = fp.SDE(lambda z, p: jnp.array([p["v"], z[2], -z[0]]), CUBE.noise, {"v": -6.0}, axes)
    plan = fp.plan(sde, **ONE_MESH)

    def found(v):
        return fp.committor(sde.with_parameters({"v": v}), "x.upper", [0.3] * 3, plan).probability

    right = jax.value_and_grad(lambda v: jnp.expm1(-0.3 * v) / jnp.expm1(-v))(-6.0)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(found))(-6.0), right, rtol=1e-5)


@pytest.mark.study
def test_a_rotating_gaussian_under_correlated_noise():
    A = np.array([[-1, 0.6, 0], [-0.6, -1, 0.3], [0.2, 0, -1]])
    B = np.array([[1, 0, 0], [0.3, 1, 0], [0, -0.3, 1]])
    axes = [fp.Axis(name, -3.6, 3.6) for name in "xyz"]
    state = fp.stationary(fp.SDE(lambda z, p: A @ z, lambda z, p: B, axes=axes))
    points = np.stack(np.meshgrid(*state.coords, indexing="ij"))
    found = np.einsum("iabc,jabc,abc->ij", points, points, state.density * state.volumes)
    np.testing.assert_allclose(found, solve_continuous_lyapunov(A, -B @ B.T), atol=1e-3)
    assert state.plot(Figure().subplots()).axes[0].patches  # the streamlines' arrows


@pytest.mark.large
def test_a_problem_beyond_the_memory_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(contract, "free_memory", lambda: 10**8)
    with pytest.raises(fp.RangeError, match=r"needs [\d.]+ GB, and 0.1 GB is free"):
        fp.solve(CUBE)


def test_a_fourth_axis_is_refused():
    with pytest.raises(fp.InputError, match="4 axes, and fpsolver takes one to three"):
        fp.solve(fp.SDE(lambda x, p: -x, lambda x, p: 1.0, axes=[*CUBE.axes, fp.Axis("w", 0, 1)]))
    with pytest.raises(fp.InputError, match="4 axes, and fpsolver takes one to three"):
        fp.solve(fp.with_coloured_noise(CUBE, intensity=1, correlation_time=1, drives="x"))
    with pytest.raises(fp.InputError, match="one or two beside a period"):
        fp.SDE(lambda x, p: -x, lambda x, p: 1.0, axes=CUBE.axes, period=1)


def test_each_noise_drives_the_variable_that_it_is_told_to():
    plane = fp.SDE(lambda z, p: -z, lambda z, p: jnp.array([[1, 2], [0, 3.0]]), axes=CUBE.axes[:2])
    noise, z = {"intensity": 2, "correlation_time": 4}, jnp.array([1.0, 2, 8])
    by_name = fp.with_coloured_noise(plane, drives="y", coupling=lambda z, p: z[0] / 2, **noise)
    np.testing.assert_allclose(by_name.velocity(z), [-1, 2, -2])
    np.testing.assert_allclose(by_name.amplitude(z), [[1, 2, 0], [0, 3, 0], [0, 0, 0.5]])
    shared = fp.with_coloured_noise(plane, coupling=lambda z, p: z, name="wind", **noise)
    np.testing.assert_allclose(shared.velocity(z), [7, 14, -2])
    assert set(shared.parameters()) == {"wind_intensity", "wind_correlation_time"}
    with pytest.raises(fp.InputError, match="Say which variable.*drives='y'"):
        fp.with_coloured_noise(plane, **noise)
    once = fp.with_coloured_noise(line(-2, 0), **noise)
    twice = fp.with_coloured_noise(
        once, coupling=lambda x, p: 3 * x, variance=1, correlation_time=2
    )
    assert [axis.name for axis in twice.axes] == ["x", "xi", "xi2"]
    np.testing.assert_allclose(twice.velocity(z), [26, -0.5, -4])

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp

pytestmark = pytest.mark.large


def plane_drift(z, p):
    """Maier–Stein, plus a rotation that leaves the quasipotential at beta = 1 unchanged."""
    x, y = z
    b = jnp.array([x - x**3 - p["beta"] * x * y**2, -(1 + x**2) * y])
    return b + p["spin"] * jnp.array([-b[1], b[0]])


def plane_noise(z, p):
    return p["sigma"]


def disc(z, p):
    return p["radius"] ** 2 - z @ z


def sheared_drift(z, p):
    return -jnp.array([[1.0, 0.5], [0.0, 2.0]]) @ z


def correlated_noise(z, p):
    return jnp.array([[1.0, 0.0], [0.6, 0.8]])


def plane(beta=1.0, spin=0.0, sigma=1.0):
    axes = [fp.Axis("x", -1.6, 1.6), fp.Axis("y", -1.2, 1.2)]
    return fp.SDE(plane_drift, plane_noise, {"beta": beta, "spin": spin, "sigma": sigma}, axes)


def cubic(x, p):
    return p["a"] * x - x**3 + p["tilt"]


def beyond(x, p):
    return p["edge"] - x[0]


def line(a=1.0, tilt=0.0, edge=1.9, sigma=1.0):
    params = {"a": a, "tilt": tilt, "edge": edge, "sigma": sigma}
    return fp.SDE(cubic, plane_noise, params, [fp.Axis("x", -2, 2)], beyond)


def assert_exact(path, action):
    assert path.converged
    assert abs(path.action - action) <= path.error <= 3e-5 * action


def test_maier_stein():
    assert_exact(fp.instanton(plane(1), start=[-1, 0], end=[0, 0]), 0.5)
    path = fp.instanton(plane(10))
    assert path.converged
    assert path.action == pytest.approx(0.34, abs=2e-4)
    assert np.abs(np.asarray(path.x)[:, 1]).max() > 0.2
    np.testing.assert_allclose(np.abs([path.start, path.end]), [[1, 0], [0, 0]], atol=1e-9)
    above, below = (fp.instanton(plane(b), [-1, 0], [0, 0]).action for b in (10.2, 9.8))
    assert path.gradient["beta"] == pytest.approx(float(above - below) / 0.4, rel=2e-3)


def test_spiral():
    assert_exact(fp.instanton(plane(spin=4), start=[-1, 0]), 0.5)


def test_the_descent_beyond_a_saddle_is_free():
    path = fp.instanton(plane(spin=0.5), [-1, 0], [1, 0])
    assert_exact(path, 0.5)
    assert path.gradient["sigma"] == pytest.approx(-1, rel=1e-4)
    assert path.gradient["spin"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("spin", [1, 4])
def test_a_wall_before_the_saddle_is_met_at_its_lowest_point(spin):
    axes = [fp.Axis("x", -2, -0.5, upper="absorbing"), fp.Axis("y", -1, 1)]
    path = fp.instanton(fp.SDE(plane_drift, plane_noise, plane(spin=spin).params, axes))
    assert_exact(path, 9 / 32)
    np.testing.assert_allclose(path.end, [-0.5, 0], atol=3e-4)


def test_correlated_noise_leaves_a_disc_along_the_widest_direction():
    from scipy.linalg import solve_continuous_lyapunov

    axes = [fp.Axis("x", -2, 2), fp.Axis("y", -2, 2)]
    path = fp.instanton(fp.SDE(sheared_drift, correlated_noise, {"radius": 1.5}, axes, disc))
    covariance = solve_continuous_lyapunov([[1, 0.5], [0, 2]], [[1, 0.6], [0.6, 1]])
    action = 1.5**2 / 2 / np.linalg.eigvalsh(covariance).max()
    assert_exact(path, action)
    assert path.gradient["radius"] == pytest.approx(2 * action / 1.5, rel=1e-4)


@pytest.mark.parametrize(("tilt", "edge"), [(-0.1, 1.9), (0.1, 1.9), (-0.1, 1.1), (0.0, -0.4)])
def test_several_wells_give_the_greatest_depth_below_the_way_out(tilt, edge):
    x = np.linspace(-2, edge, 2_000_001)
    potential = x**4 / 4 - x**2 / 2 - tilt * x
    depth = np.maximum.accumulate(potential[::-1])[::-1] - potential
    path = fp.instanton(line(tilt=tilt, edge=edge))
    assert_exact(path, 2 * depth.max())
    assert path.start[0] == pytest.approx(x[depth.argmax()], abs=1e-5)


def test_periodic_axis_with_state_dependent_noise():
    def noise(x, p):
        return jnp.sqrt(2 + jnp.cos(x))

    ring = fp.Axis("x", 0, 2 * np.pi, "periodic", "periodic")
    sde = fp.SDE(lambda x, p: (-0.5 - jnp.sin(x - 1)) * noise(x, p) ** 2, noise, axes=[ring])
    assert_exact(fp.instanton(sde), 2 * (np.sqrt(3) - np.pi / 3))


def test_derivatives():
    def action(a):
        return fp.instanton(line(a=a, edge=0.5)).action

    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(action)(1.3) == pytest.approx(1.3, rel=1e-4)
    by_end = jax.grad(lambda end: fp.instanton(line(), [-1], [end]).action)(-0.5)
    assert by_end == pytest.approx(0.75, rel=1e-4)
    assert np.isnan(jax.grad(lambda a: fp.instanton(line(a=a, edge=0.5)).start[0])(1.0))
    with pytest.raises(fp.InputError, match="one derivative"):
        jax.hessian(action)(1.0)
    with pytest.raises(fp.InputError, match="outside them"):
        jax.jit(action)(1.0)


def test_file_and_picture(tmp_path):
    from matplotlib.figure import Figure

    path = fp.instanton(line(edge=-0.4))
    path.save(tmp_path / "path.nc")
    stored = fp.load(tmp_path / "path.nc")
    assert stored.attrs["kind"] == "path"
    np.testing.assert_array_equal(stored["path_x"], path.x)
    x, p = path.plot(Figure().subplots()).axes[0].lines[0].get_data()
    assert np.trapezoid(p, x) == pytest.approx(float(path.action), rel=1e-2)


def test_a_wall_in_the_way_warns():
    axes = [fp.Axis("x", -1.6, 1.6), fp.Axis("y", -0.1, 0.1)]
    with pytest.warns(fp.ConvergenceWarning, match="wall"):
        path = fp.instanton(fp.SDE(plane_drift, plane_noise, plane(10).params, axes))
    assert not path.converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.instanton(line(sigma=0)), "singular"),
        (lambda: fp.instanton(line(tilt=20)), "no stable fixed point"),
        (lambda: fp.instanton(line(), start=[3]), "outside the box"),
        (lambda: fp.instanton(plane(), end=[0]), r"one number per axis: \[x, y\]"),
        (lambda: fp.instanton(fp.Allee(40, 1, 1), start=[1, 0]), "fixed ends"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fp.InputError, match=message):
        call()

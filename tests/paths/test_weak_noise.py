"""Actions under singular noise, on cycles and with many axes; and prefactors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import fpsolver as fp

pytestmark = [pytest.mark.filterwarnings("error::fpsolver.ConvergenceWarning"), pytest.mark.large]


def assert_exact(path, action):
    assert abs(path.action - action) <= path.error + 1e-11 * action <= 1e-6 * action


def kramers_log_C(friction):
    return np.log(2 * np.pi / (2**0.5 * ((friction**2 + 4) ** 0.5 - friction) / 2))


def test_inertia(tmp_path):
    model = fp.examples.kramers()
    assert_exact(path := fp.instanton(model), 5)
    assert path.gradient == pytest.approx({"friction": 0, "temperature": -100}, abs=1e-5)
    path.save(tmp_path / "a.nc")
    assert path.plot(Figure().subplots()).axes[0].get_ylabel() == "p"
    assert_exact(fp.instanton(model, [-1, 0], [-0.5, 0.2]), (0.75**2 / 4 + 0.02) / 0.05)

    def log_C(friction):
        return fp.prefactor(model.with_parameters({"friction": friction})).log_C

    value, slope = jax.value_and_grad(log_C)(0.5)
    assert value == pytest.approx(kramers_log_C(0.5), abs=1e-6)
    assert slope == pytest.approx(4.25**-0.5, rel=1e-3)


def coloured(edge=-3.0):
    axes = [fp.Axis("q", -3.5, 3), fp.Axis("xi", -4, 5)]

    def drift(z, p):
        return jnp.array([1 - z[0] ** 2 - z[1], -z[1]])

    return fp.SDE(
        drift, lambda z, p: jnp.array([0, 2]), {"edge": edge}, axes, lambda z, p: z[0] - p["edge"]
    )


def test_purely_coloured_noise_is_the_papers_limit():
    assert fp.instanton(coloured()).action == pytest.approx(
        1e9 * float(fp.instanton(fp.Allee(1, 1e9, 1)).action), rel=1e-7
    )
    short, (less, more) = (
        fp.instanton(coloured(0.5)),
        (fp.instanton(coloured(x)) for x in (0.499, 0.501)),
    )
    assert short.gradient["edge"] == pytest.approx(
        float(more.action - less.action) / 0.002, rel=1e-4
    )
    with pytest.raises(fp.RangeError, match="short of a saddle.*The action is 0.2"):
        fp.prefactor(coloured(0.5))


def rotating(growth, sigma, third=False):
    def drift(z, p):
        x, y = z[:2]
        g = growth(x**2 + y**2)
        return jnp.array([g * x - 3 * y, g * y + 3 * x, *[x * y - 2 * z[-1]] * third])

    axes = [fp.Axis(name, -3, 3) for name in "xyz"[: 2 + third]]
    return fp.SDE(drift, lambda z, p: sigma, None, axes, lambda z, p: 6.25 - z[:2] @ z[:2])


@pytest.mark.parametrize(
    ("model", "action", "reason"),
    [
        (lambda: rotating(lambda s: (1 - s) * (4 - s) / 4, 0.5), 4.5, "leaves a limit cycle"),
        (lambda: rotating(lambda s: s - 1, 0.25), 8, "crosses an unstable cycle"),
        (lambda: rotating(lambda s: (1 - s) * (4 - s) / 4, 0.5, True), 4.5, "limit cycle"),
    ],
)
def test_cycles(model, action, reason):
    assert_exact(fp.instanton(model()), action)
    with pytest.raises(fp.RangeError, match=reason):
        fp.prefactor(model())


def test_an_oscillator_leaves_through_its_weakly_unstable_cycle():
    def drift(z, p):
        return jnp.array([z[1], -z[0] - 0.4 * (1 - z @ z) * z[1]])

    axes = [fp.Axis(name, -2, 2, "absorbing", "absorbing") for name in "xv"]
    path = fp.instanton(fp.SDE(drift, lambda z, p: jnp.array([0, 0.2]), axes=axes))
    # The friction depends on the energy alone, so the action is (2/σ²)·∫friction dE.
    assert_exact(path, 5)
    assert np.linalg.norm(path.end) == pytest.approx(1, abs=1e-5)


def test_a_chain_of_five_particles_needs_a_start():
    def energy(x):
        return (x**4 / 4 - x**2 / 2).sum() + 2 * (jnp.diff(x) ** 2).sum()

    axes = [fp.Axis(f"x{k}", -2, 2) for k in range(5)]
    model, well = (
        fp.SDE(lambda x, p: -jax.grad(energy)(x), lambda x, p: 0.5, axes=axes),
        -np.ones(5),
    )
    assert_exact(fp.instanton(model, 0.9 * well), 10)
    bottom, top = (np.linalg.eigvalsh(jax.hessian(energy)(x)) for x in (well, 0 * well))
    eyring = 2 * np.pi / -top[0] * np.sqrt(-top.prod() / bottom.prod())
    assert fp.prefactor(model, well).log_C == pytest.approx(np.log(eyring), abs=1e-6)
    with pytest.raises(fp.InputError, match="Give start"):
        fp.instanton(model)
    with pytest.raises(fp.InputError, match="5 axes"):
        fp.stationary(model)


def test_the_allee_equations_as_an_sde_and_with_two_noises():
    model = fp.Allee(30, 1, 1).to_sde()
    assert fp.prefactor(model).log_C == pytest.approx(1.541080, abs=1e-6)
    axis = fp.Axis("q", -3, 3, lower="absorbing")
    model = fp.SDE(lambda q, p: 1 - q**2, lambda q, p: 2.0, axes=[axis])
    for intensity, reach in ((1.2, 4), (0.8, 3)):
        model = fp.with_coloured_noise(
            model, intensity=intensity, correlation_time=1, xi_range=(-reach, reach)
        )
    assert_exact(fp.instanton(model), float(fp.instanton(fp.Allee(1, 1, 1)).action))
    assert fp.prefactor(model).log_C == pytest.approx(1.541080, abs=1e-6)


def test_noise_that_depends_on_the_state_and_two_ways_round_a_ring():
    ring = fp.Axis("x", 0, 2 * np.pi, "periodic", "periodic")
    model = fp.SDE(
        lambda x, p: -jnp.sin(x - 1), lambda x, p: jnp.sqrt(2 + jnp.cos(x - 1)), axes=[ring]
    )
    found = fp.prefactor(model)
    # Over each of two barriers, C = 2π·sqrt(D(saddle)/D(well))/sqrt(|b′(well)·b′(saddle)|).
    assert found.routes == 2 and found.log_C == pytest.approx(np.log(np.pi / 3**0.5), abs=1e-6)


def test_maier_stein_has_two_routes_or_a_caustic():
    assert fp.prefactor(fp.examples.maier_stein(beta=1)).log_C == pytest.approx(
        np.log(np.pi / 2), abs=1e-6
    )
    assert fp.prefactor(fp.examples.maier_stein(beta=10)).routes == 2
    with pytest.raises(fp.RangeError, match="caustic"):
        fp.prefactor(fp.examples.maier_stein(beta=4))
    with pytest.raises(fp.RangeError, match="The action is 1250.*caustic"):
        fp.solve(fp.examples.maier_stein(beta=4, sigma=0.02), method="series")


def test_a_well_that_shares_its_time_is_declined():
    axis = fp.Axis("x", -2, 2.7, upper="absorbing")

    def potential(x):
        return (x**2 - 1) ** 2 / 4 - jnp.maximum(x - 1.5, 0) ** 4 * 9

    with pytest.raises(fp.RangeError, match="another well"):
        fp.prefactor(fp.SDE(lambda x, p: -jax.grad(potential)(x[0]), lambda x, p: 0.1, axes=[axis]))


def toggle(eps):
    def drift(z, p):
        return 3 / (1 + z[::-1] ** 2) - z

    def noise(z, p):
        return jnp.sqrt(p["eps"] * (3 / (1 + z[::-1] ** 2) + z))

    axes = [fp.Axis("u", 0, 4.5), fp.Axis("v", 0, 4.5)]
    return fp.SDE(drift, noise, {"eps": eps}, axes, lambda z, p: z[0] - z[1] + 1.8)


def particle(kT):
    axes = [fp.Axis("x", -1.6, 1, upper="absorbing"), fp.Axis("p", -1, 1)]
    model = fp.examples.kramers()
    return fp.SDE(model.drift, model.noise, {"friction": 0.5, "temperature": kT}, axes)


def colour(eps):
    return fp.SDE(
        coloured().drift,
        lambda z, p: jnp.array([0, jnp.sqrt(p["eps"])]),
        {"eps": eps},
        [fp.Axis("q", -2.5, 2.2, lower="absorbing"), fp.Axis("xi", -2.4, 3.6)],
    )


@pytest.mark.study
@pytest.mark.parametrize(
    "model",
    [
        *(lambda k, b=b: fp.examples.maier_stein(beta=b, sigma=0.1 * k**0.5) for b in (1, 3)),
        lambda k: particle(0.005 * k),
        lambda k: colour(0.07 * k),
        lambda k: toggle(0.004 * k),
    ],
)
def test_the_pde_approaches_the_prefactor_in_proportion_to_the_noise(model, bulk_only):
    loud, quiet = (fp.solve(model(k)).log_tau - fp.prefactor(model(k)).log_tau for k in (1, 0.5))
    assert abs(quiet) < 0.1 and quiet / loud == pytest.approx(0.5, abs=0.08)


@pytest.mark.study
def test_the_pde_approaches_the_prefactor_of_two_routes(bulk_only):
    """The term of second order in the noise is large here, so a parabola gives the limit."""
    models = [fp.examples.maier_stein(beta=10, sigma=0.1 * k**0.5) for k in (1, 0.5, 0.25)]
    gaps = np.array([fp.solve(model).log_tau - fp.prefactor(model).log_tau for model in models])
    assert np.abs(gaps).max() < 0.01 and abs(gaps @ [1, -6, 8]) / 3 < 3e-4

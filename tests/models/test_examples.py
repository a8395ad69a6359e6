"""The ready models and the coloured-noise helper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp

WELL = fp.SDE(
    lambda x, p: 1 - x**2,
    lambda x, p: jnp.sqrt(4 / p["N"]),
    {"N": 20},
    [fp.Axis("q", -4, 3.2, lower="absorbing")],
)


@pytest.mark.large
def test_coloured_noise_reproduces_the_allee_model():
    # Its ξ has the intensity 2I/N.
    solution = fp.solve(fp.with_coloured_noise(WELL, intensity=0.1, correlation_time=1))
    allee = fp.solve(fp.Allee(20, 1, 1)).gradient
    assert solution.log_tau == pytest.approx(9.3331937, abs=1e-4)
    assert solution.gradient["intensity"] == pytest.approx(10 * allee["I"], rel=1e-3)
    assert solution.gradient["correlation_time"] == pytest.approx(allee["T"], rel=1e-3)


@pytest.mark.parametrize(("N", "I", "T"), [(400, 1, 1), (2000, 100, 0.1), (2000, 30, 10)])
def test_the_range_holds_the_escape_path(N, I, T):
    well = WELL.with_parameters({"N": N})
    axis = fp.with_coloured_noise(well, intensity=2 * I / N, correlation_time=T).axes[1]
    deviation, farthest = (2 * I / N / T) ** 0.5, float(fp.instanton(fp.Allee(N, I, T)).xi.max())
    # The Allee model subtracts its ξ.
    assert farthest + 5.9 * deviation < -axis.min < 2.5 * farthest + 6 * deviation
    assert axis.max == pytest.approx(6 * deviation, rel=1e-2)


@pytest.mark.large
def test_coupling_regions_and_stratonovich_carry_over():
    own = fp.SDE(
        lambda x, p: -p[0] * x,
        lambda x, p: jnp.array([[3.0, 4.0]]) * x[0],
        (2.0,),
        [fp.Axis("x", 0, 3)],
        lambda x, p: p[0] - x[0],
        stratonovich=True,
    )
    options = {"correlation_time": 4, "coupling": lambda x, p: x**2, "xi_range": (-1, 2)}
    sde, at = fp.with_coloured_noise(own, variance=0.5, **options), jnp.array([0.5, 0.2])
    np.testing.assert_allclose(sde.velocity(at), [-1 + 25 / 4 + 0.05, -0.05])
    np.testing.assert_allclose(sde.diffusivity(at), np.diag([25 / 8, 0.5 / 4]))
    assert sde.level()(at) == 1.5 and (sde.axes[1].min, sde.axes[1].max) == (-1, 2)

    def spread(variance):
        return fp.with_coloured_noise(own, variance=variance, **options).diffusivity(at)[1, 1]

    assert jax.jit(jax.grad(spread))(0.5) == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either intensity or variance"),
        ({"intensity": 1, "variance": 1}, "either intensity or variance"),
        ({"intensity": -1}, "intensity is -1"),
        ({"intensity": 1, "correlation_time": 0}, "correlation_time is 0"),
        ({"intensity": 1, "xi_range": 3}, "two limits"),
        ({"intensity": 1, "xi_range": (1, 2)}, "both sides"),
        ({"intensity": 1, "coupling": lambda x, p: jnp.ones(2)}, "several numbers"),
    ],
)
def test_bad_noise_is_refused(options, cause):
    with pytest.raises(fp.InputError, match=cause):
        fp.with_coloured_noise(WELL, **{"correlation_time": 1} | options)


@pytest.mark.parametrize("name", fp.examples.__all__)
def test_repeated_calls_share_compiled_code(name):
    make = getattr(fp.examples, name)
    assert jax.tree.structure(make()) == jax.tree.structure(make())
    assert make().parameters() == make.__kwdefaults__


@pytest.mark.study
def test_kramers_matches_a_finite_element_value():
    """The time is from the rate in M. Cameron's finite-element notebooks, good to about 2%."""
    passage = fp.mean_first_passage(fp.examples.kramers(), [-1, 0], tol=2e-2)
    assert passage.tau == pytest.approx(911, rel=0.02)


def test_the_range_ignores_the_runaway_beyond_the_threshold():
    axis, deviation = fp.examples.explosion(intensity=2e-3).axes[1], 2e-3**0.5
    assert axis.min == pytest.approx(-6 * deviation, rel=1e-2) and axis.max > 7 * deviation


def test_a_correlation_time_made_negative_is_refused():
    with pytest.raises(fp.InputError, match="noise is NaN"):
        fp.solve(fp.examples.double_well().with_parameters({"correlation_time": -1.0}))

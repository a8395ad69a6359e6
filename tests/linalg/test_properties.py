"""What must hold for any model. Elimination and file reading have theirs in their own tests."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.analyses.decay import read_operator
from fpsolver.linalg.anchored import Anchored
from fpsolver.schemes.contract import operator_on

SEEDS = range(4)
SHAPE = (24, 16)


def drift(x, p):
    x = p["mirror"] * x
    return p["speed"] * p["mirror"] * (p["matrix"] @ x - x**3 + p["push"])


def noise(x, p):
    size = 1 + 0.3 * jnp.sin(p["mirror"] * x)
    return jnp.sqrt(p["speed"]) * (p["mirror"] * size)[:, None] * p["noise"]


def disc(x, p):
    return jnp.linalg.norm(p["mirror"] * x - p["centre"]) - 0.4


def random_model(seed, speed=1.0, mirror=(1, 1)):
    rng = np.random.default_rng(seed)
    params = {
        "matrix": rng.normal(size=(2, 2)),
        "push": rng.normal(size=2) / 3,
        "noise": 0.6 * np.eye(2) + rng.normal(size=(2, 2)) / 15,
        "centre": rng.uniform(0.3, 1, 2),
        "speed": speed,
        "mirror": np.array(mirror),
    }
    axes = [fp.Axis("x", -2, 2, "absorbing", "absorbing"), fp.Axis("y", -1.5, 1.5)]
    return fp.SDE(drift, noise, params, axes, disc)


def discretised(model):
    grid = fp.plan(model, shape=SHAPE).meshes[0]
    return operator_on(model, grid), grid.anchors


@jax.jit
def both_ways(operator, anchors, source, weight):
    factors = Anchored(operator, anchors)
    reduced = factors.reduce(weight)
    return reduced.extend(reduced.values()), factors.solve_transposed(source, reduced)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.large
def test_probability_is_lost_only_to_absorption(seed):
    operator, anchors = discretised(random_model(seed))
    mass = np.random.default_rng(seed).random(SHAPE) * operator.live
    lost = (operator.kill * mass).sum()
    assert operator.apply(mass, transpose=True).sum() == pytest.approx(float(lost), rel=1e-10)
    occupation = both_ways(operator, anchors, mass, mass)[1]
    assert (occupation * operator.kill).sum() == pytest.approx(float(mass.sum()), rel=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.large
def test_forward_and_backward_solves_give_the_same_tau(seed):
    operator, anchors = discretised(random_model(seed))
    mode = read_operator(operator, anchors).detail
    time, occupation = both_ways(operator, anchors, mode.mass, operator.live.astype(float))
    by_flux = 1 / (mode.mass * operator.kill).sum()
    np.testing.assert_allclose(
        [(mode.mass * time).sum(), occupation.sum(), by_flux], 1 / mode.rate, rtol=1e-7
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.large
def test_rescaling_time_or_reflecting_an_axis_changes_nothing_else(seed):
    plain = fp.solve(random_model(seed), shape=SHAPE)
    for speed in (1e-9, 7.0):
        scaled = fp.solve(random_model(seed, speed=speed), shape=SHAPE)
        assert scaled.log_tau + np.log(speed) == pytest.approx(float(plain.log_tau), abs=1e-7)
        np.testing.assert_allclose(scaled.qsd, plain.qsd, atol=1e-6)
    for axis, mirror in enumerate([(-1, 1), (1, -1)]):
        mirrored = fp.solve(random_model(seed, mirror=mirror), shape=SHAPE)
        assert mirrored.log_tau == pytest.approx(float(plain.log_tau), abs=1e-7)
        np.testing.assert_allclose(np.flip(mirrored.qsd, axis), plain.qsd, atol=1e-6)

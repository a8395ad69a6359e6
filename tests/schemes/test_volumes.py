"""Finite volumes with any number of axes, against the generator that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fpsolver.models.base import Model, sample
from fpsolver.models.domain import NO_EXIT, REGION, SAMPLES, Axis, Domain, wall_exit
from fpsolver.schemes.volumes.mesh import VolumeMesh

NOISE = np.array([[1.0, 0.2, -0.3], [0.1, 0.9, 0.4], [0.3, 0.0, 0.8]])


class Space(Model):
    """Correlated noise on three axes, with an absorbing ball in one corner."""

    def velocity(self, x):
        return jnp.cos(x[::-1]) - x

    def diffusivity(self, x):
        return NOISE @ NOISE.T * (1 + x[0] * x[2] / 4)

    def correlated(self):
        return True

    def level(self):
        return lambda x: jnp.linalg.norm(x - 1) - 0.2

    domain = parameters = with_parameters = to_sde = None


def grid(n):
    axes = tuple(Axis(name, 0, 1, lower="absorbing") for name in "xyz")
    flux, closed = ((np.inf,) * 3, (0.0,) * 3), ((False, False),) * 3
    domain = Domain(axes, (np.ones(SAMPLES),) * 3, *flux, np.full((1, 3), 0.5), closed)
    return VolumeMesh.cut(domain, (n,) * 3, (n,) * 3, quick_compile=True)


def wave(x):
    return jnp.sin(x @ np.array([1.0, 2.0, -1.5]))


@pytest.mark.study
def test_three_axes_give_the_generator_to_second_order():
    model, centre = Space(), jnp.full(3, 0.5)
    exact = model.velocity(centre) @ jax.grad(wave)(centre)
    exact += (model.diffusivity(centre) * jax.hessian(wave)(centre)).sum()

    @jax.jit
    def error(mesh):
        applied = mesh.operator(model).apply(sample(wave, mesh.points(mesh.centres)))
        return applied[(len(applied) // 2,) * 3] + exact

    assert np.log(error(grid(7)) / error(grid(21))) / np.log(3) == pytest.approx(2, abs=0.1)


@pytest.mark.large
def test_each_exit_of_three_axes_has_a_number_of_its_own():
    outflow = jax.jit(lambda mesh: mesh.outflow(Space()))(grid(7))
    numbers = [NO_EXIT, REGION, *(wall_exit(axis, 0) for axis in range(3))]
    assert np.unique(outflow.exits).tolist() == numbers

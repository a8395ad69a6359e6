"""A model keeps what its functions computed when it was made, and equal ones share code."""

import copy
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Jaxpr

import fpsolver as fp
from fpsolver.models import kernels

AXES = [fp.Axis("x", -2.5, 0, upper="absorbing")]
SETTINGS = {"a": 1.0}
X = np.array([-0.5])


def drift(x, p):
    return SETTINGS["a"] * x - x**3


def noise(x, p):
    return 0.3


def well(a, left=-2.5):
    axes = [fp.Axis("x", left, 0, upper="absorbing")]
    return fp.SDE(lambda x, p: jnp.where(x < 9, p * x - x**3, 0), lambda x, p: 0.3, a, axes)


@pytest.mark.large
def test_a_changed_global_reaches_a_new_model_and_not_an_old_one(monkeypatch):
    old = fp.SDE(drift, noise, axes=AXES)
    monkeypatch.setitem(SETTINGS, "a", 2.0)
    new = fp.SDE(drift, noise, axes=AXES)
    for a, model in (1.0, old), (2.0, new):
        assert fp.solve(model).log_tau == pytest.approx(float(fp.solve(well(a)).log_tau), abs=1e-9)
    assert new.drift is drift


def test_a_changed_global_reaches_functions_that_jax_has_traced_before(monkeypatch):
    def branch(x):
        return SETTINGS["a"] * x

    jitted = jax.jit(branch)
    for a in 1.0, 2.0:
        monkeypatch.setitem(SETTINGS, "a", a)
        model = fp.SDE(
            lambda x, p: jax.lax.cond(x[0] < 0, branch, branch, x) + jitted(x), noise, axes=AXES
        )
        assert model.velocity(X) == -a


@pytest.mark.study
def test_plain_models_add_nothing_to_the_caches_of_jax():
    def programs():
        gc.collect()
        return sum(type(item) is Jaxpr for item in gc.get_objects())

    well(1.0)
    before = programs()
    for _ in range(20):
        well(1.0)
    assert programs() < before + 20


def test_a_pickle_does_not_take_up_a_changed_global(monkeypatch):
    stored = pickle.dumps(fp.SDE(drift, noise, axes=AXES))
    monkeypatch.setitem(SETTINGS, "a", 2.0)
    with pytest.raises(fp.InputError, match="drift has changed"):
        pickle.loads(stored)


def test_whole_numbers_in_params_are_explained():
    with pytest.raises(fp.InputError, match="become floats"):
        fp.SDE(lambda x, p: jnp.ones(3)[p], noise, 1, AXES)


@pytest.mark.large
def test_a_changed_global_reaches_a_committors_target(monkeypatch):
    def target(x, p):
        return SETTINGS["a"] * (0.5 - x[0])

    free = fp.SDE(lambda x, p: 0.0, noise, axes=[fp.Axis("x", 0, 1, "absorbing", "absorbing")])
    assert fp.committor(free, target, [0.2]).probability == pytest.approx(0.2, rel=1e-4)
    monkeypatch.setitem(SETTINGS, "a", -1.0)
    assert fp.committor(free, target, [0.2]).probability == pytest.approx(0.8, rel=1e-4)


def test_an_array_changed_in_place_leaves_an_old_model_alone():
    heights = np.array([1.0, 3.0])

    def table(x, p):
        return jnp.interp(x, np.array([-1.0, 0.0]), heights)

    old = fp.SDE(table, noise, axes=AXES)
    heights *= 2
    new = fp.SDE(table, noise, axes=AXES)
    velocity = jax.jit(lambda model: model.velocity(X)[0])
    assert [velocity(old), velocity(new)] == [2, 4]


def test_custom_derivatives_are_told_apart():
    def with_slope(slope):
        same = jax.custom_jvp(lambda p: p)
        same.defjvps(lambda step, *_: slope * step)
        return fp.SDE(lambda x, p: same(p), noise, 1.0, AXES)

    gradient = jax.jit(jax.grad(lambda model: model.velocity(X)[0]))
    assert [gradient(with_slope(k).equations()).params for k in (2.0, 3.0)] == [2, 3]


def test_copies_of_a_lambda_and_other_boxes_share_compiled_code():
    traces = []
    velocity = kernels.model_kernel(lambda model: traces.append(1) or model.velocity(X)[0])
    assert [velocity(well(1.0)), velocity(well(2.0, left=-3))] == [-0.375, -0.875]
    assert len(traces) == 1


@pytest.mark.large
def test_nothing_holds_on_to_a_models_equations():
    equations = weakref.ref(well(1.0).equations())
    gc.collect()
    assert equations() is None


def test_a_model_can_be_pickled_copied_and_reshaped():
    model = fp.examples.double_well()
    x = np.array([-0.5, 0.1])
    for twin in pickle.loads(pickle.dumps(model)), copy.deepcopy(model):
        assert jax.tree.structure(twin) == jax.tree.structure(model)
        np.testing.assert_allclose(twin.velocity(x), [-0.275, -0.1])
    summed = fp.SDE(lambda x, p: p.sum(), noise, np.ones(2), AXES)
    assert eqx.tree_at(lambda model: model.params, summed, np.ones(3)).velocity(X) == 3

"""Smooth functions from tables."""

import jax
import numpy as np
import pytest

import fpsolver as fp


@pytest.mark.parametrize("count", [2, 3, 5, 30])
@pytest.mark.parametrize("periodic", [False, 2.5])
@pytest.mark.large
def test_a_spline_passes_through_uneven_nodes_in_either_order(count, periodic):
    x = np.linspace(0, 1.4, count) ** 2
    for order in (slice(None), slice(None, None, -1)):
        U = fp.tabulated(x[order], np.exp(x)[order], periodic)
        np.testing.assert_allclose(U(x), np.exp(x), rtol=1e-10)


@pytest.mark.parametrize("period", [2 * np.pi, 360, 1, 30])
@pytest.mark.parametrize("layout", ["open", "closed", "centres"])
@pytest.mark.large
def test_the_period_is_found_in_each_layout(period, layout):
    x = (np.arange(30 + (layout == "closed")) + (layout == "centres") / 2) * period / 30
    values, at = np.cos(2 * np.pi * x / period), np.array([-0.013, 0.4, 3.99])
    fixed = fp.tabulated([x], values, [True])(at * period)
    traced = jax.jit(lambda v: fp.tabulated([x], v, [True])(at * period))(values)
    np.testing.assert_allclose([fixed, traced], [np.cos(2 * np.pi * at)] * 2, atol=1e-7)


@pytest.mark.large
def test_a_plane_and_its_derivatives():
    x, y = np.linspace(-np.pi, np.pi, 40, endpoint=False), np.linspace(0, 1, 11)
    values, z = np.sin(x)[:, None] * y**3, np.array([4.0, 0.33])
    U = fp.tabulated([x, y], values, periodic=[True, False])
    right = np.cos(4) * 0.33**3, 3 * np.sin(4) * 0.33**2
    np.testing.assert_allclose(jax.grad(U)(z), right, rtol=1e-6)
    weights = jax.grad(lambda v: fp.tabulated([x, y], v, [True, False])(z))(values)
    assert (weights * values).sum() == pytest.approx(float(U(z)))
    assert np.isnan(jax.grad(U)(np.array([0, 1.2]))).all()


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([[0, 1], [0, 1, 2]], np.zeros((3, 2))), "Transpose"),
        (([0, 2, 1], [1, 2, 3]), "in order"),
        (([0, 1, 2], [1, np.inf, 3]), r"infinite at 1 nodes, first at index \[1\]"),
        (([0, 180, 360], [1, 2, 3], True), "a period apart"),
        (([0, 1, 2], [1, 2, 3], 1.5), "beyond the period"),
        (([0, 1], ["a", "b"]), "arrays of numbers"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(fp.InputError, match=message):
        fp.tabulated(*arguments)

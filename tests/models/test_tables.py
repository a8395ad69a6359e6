"""Smooth functions from tables."""

import re
import warnings

import jax
import jax.numpy as jnp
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
@pytest.mark.filterwarnings("ignore:The table's period is taken")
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
        (([0, 1, 3], [1, 2, 3], True), "does not show its period"),
        (([0, 1], ["a", "b"]), "arrays of numbers"),
    ],
)
def test_bad_tables(arguments, message):
    with pytest.raises(fp.InputError, match=message):
        fp.tabulated(*arguments)


BINS = (np.arange(25) + 0.5) * 0.05  # They span 1.2, which is rounder than their period of 1.25.
WAVE = np.cos(2 * np.pi * BINS / 1.25)


def well(energy, params=None):
    axes = [fp.Axis("x", -2, 1, upper="absorbing")]
    return fp.SDE(lambda x, p: -jax.grad(energy(p))(x), lambda x, p: 2**0.5, params, axes)


def filled(bins, sampled, fill):
    x = np.linspace(-2, 1, bins)
    energy = 5 * (x**2 - 1) ** 2
    return x, np.where(energy > sampled, fill, energy)


def test_values_that_agree_by_symmetry_do_not_close_a_table():
    assert fp.tabulated([BINS], WAVE, True)(12.5) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        np.exp(-200 * (BINS - 0.625) ** 2),
        np.random.default_rng(0).normal(size=25),
        np.where((BINS < 0.1) | (BINS > 1.2), 99, WAVE),
    ],
    ids=["flat at both ends", "noisy", "filled at both ends"],
)
def test_a_period_in_doubt_is_asked_for(values):
    with pytest.raises(fp.InputError, match="does not show its period") as refusal:
        fp.tabulated([BINS], values, True)
    period = float(re.search(r"and (\S+) if", str(refusal.value))[1])
    np.testing.assert_allclose(fp.tabulated([BINS], values, period)(BINS + 1.25), values, atol=1e-9)


@pytest.mark.large
def test_the_period_of_a_table_of_parameters_is_checked_against_their_values():
    with pytest.raises(fp.InputError, match=r"period 1\.25.*in place of True"):
        well(lambda p: fp.tabulated([BINS], p, True), WAVE)
    x = np.linspace(0, 1, 16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        well(lambda p: fp.tabulated([x], p, True), np.sin(2 * np.pi * x))


@pytest.mark.large
def test_a_period_that_no_values_confirm_is_announced():
    def model(values):
        return well(lambda p: fp.tabulated([BINS], p, True), values).params

    for guess in (
        lambda: jax.eval_shape(lambda p: fp.tabulated([BINS], p, True)(0.0), WAVE),
        lambda: jax.eval_shape(model, WAVE),
        lambda: model(0 * WAVE),
    ):
        with pytest.warns(UserWarning, match=r"period is taken to be 1\.2,"):
            guess()


@pytest.mark.parametrize("fill", [30, 1e3, 1e8])
def test_no_pattern_of_filled_bins_rings(fill):
    random, x, at = np.random.default_rng(0), np.arange(30.0), np.linspace(0, 29, 600)
    for share in np.linspace(0.05, 0.9, 12):
        table = np.where(random.random(30) < share, fill, 3 * np.sin(x / 3))
        found = fp.tabulated([x], table)(at)
        assert found.min() > -3.05 and found.max() < fill * (1 + 1e-9)


@pytest.mark.parametrize("fill", [1e3, 1e6])
def test_a_plateau_with_a_curved_edge_leaves_the_rest_of_a_plane_alone(fill):
    def energy(x):
        return 5 * (x[..., 0] ** 2 - 1) ** 2 + 6 * (x[..., 1] - 0.3 * x[..., 0]) ** 2

    x = np.linspace(-2, 2, 41)
    table = energy(np.stack(np.meshgrid(x, x, indexing="ij"), -1))
    at = np.random.default_rng(0).uniform(-2, 2, (5000, 2))
    found, right = fp.tabulated([x, x], np.where(table > 15, fill, table))(at), energy(at)
    assert np.abs(found - right)[right < 9].max() < 1e-3
    # At a corner of the plateau, a row has too few nodes for more than its slope.
    assert np.all(found > np.minimum(right, 15) - 0.05) and found.max() < fill * (1 + 1e-9)


@pytest.mark.large
def test_filled_bins_cost_what_the_error_says():
    right = 3.5905284  # This is ln τ in the quartic itself, by quadrature.

    def solve(sampled, **options):
        return fp.solve(well(lambda p: fp.tabulated(*filled(61, sampled, 1e3))), **options)

    far = solve(20)
    assert far.converged and abs(far.log_tau - right) < 1e-7 and far.error_parts["table"] < 1e-7
    with pytest.warns(fp.ConvergenceWarning, match=r"'table'.*filled bins.*tol = 0\.01"):
        near = solve(6)
    assert not near.converged
    assert 1e-4 < abs(near.log_tau - right) < near.error_parts["table"] < 1e-2


@pytest.mark.large
def test_every_analysis_measures_its_tables():
    x = np.linspace(-2, 1, 16)
    rough = 5 * (x**2 - 1) ** 2 + 0.3 * np.random.default_rng(0).normal(size=16)
    model = well(lambda p: fp.tabulated([x], p), rough)
    closed, through = (
        fp.SDE(model.drift, model.noise, rough, [fp.Axis("x", -1, 1, side, side)])
        for side in ("reflecting", "absorbing")
    )
    births = fp.tabulated(np.linspace(0, 40, 9), [0, 9, 15, 14, 19, 15, 12, 11, 0])
    reactions = [
        ({"n": 1}, lambda n, p: births(jnp.minimum(n[0], 40))),
        ({"n": -1}, lambda n, p: n[0]),
    ]
    for analysis in (
        lambda: fp.solve(model),
        lambda: fp.mean_first_passage(model, [-1]),
        lambda: fp.survival(model, [-1], [1, 30]),
        lambda: fp.spectrum(model, 2),
        lambda: fp.stationary(closed),
        lambda: fp.committor(through, "x.upper"),
        lambda: fp.solve(fp.JumpProcess(["n"], reactions, extinct=["n"])),
    ):
        with pytest.warns(fp.ConvergenceWarning, match="'table'"):
            found = analysis()
        assert not found.converged and 1e-4 < found.error_parts["table"] < 3
    smooth = well(lambda p: fp.tabulated([x], p), 5 * (x**2 - 1) ** 2)
    plan = fp.plan(smooth)
    error = jax.jit(lambda model: fp.solve(model, plan).error_parts["table"])
    assert error(smooth) < 1e-8 and error(jax.tree.map(lambda _: rough, smooth)) > 1e-3


@pytest.mark.large
@pytest.mark.parametrize("analysis", [fp.instanton, fp.prefactor])
def test_weak_noise_theory_counts_its_table_and_the_remedy_works(analysis):
    def cosine(nodes):
        x = np.linspace(-2, 4.5, nodes)
        energy, axis = fp.tabulated([x], -np.cos(x)), fp.Axis("x", -2, 4.5, upper="absorbing")
        return fp.SDE(lambda x, p: -jax.grad(energy)(x), lambda x, p: 0.02**0.5, axes=[axis])

    right = 200 + np.log(2 * np.pi) * (analysis is fp.prefactor)
    with pytest.warns(fp.ConvergenceWarning, match="table is too coarse.*more nodes"):
        coarse = analysis(cosine(11))
    assert abs(coarse.log_tau - right) <= coarse.error_parts["table"]
    fine = analysis(cosine(120))
    assert fine.converged and abs(fine.log_tau - right) <= fine.error

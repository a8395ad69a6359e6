"""Stored results and pictures."""

import errno
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

import fpsolver as fp
from fpsolver.errors import InputError
from fpsolver.io.destination import check_destination
from fpsolver.io.netcdf import save_dataset
from fpsolver.pictures.figures import draw_dataset


@pytest.fixture(scope="module")
def solution():
    return fp.solve(fp.Allee(40, 1, 1))


@pytest.fixture
def stored(solution, tmp_path):
    solution.save(tmp_path / "résultat 1.nc")
    return tmp_path / "résultat 1.nc"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_solution_survives_the_round_trip(solution, stored):
    dataset = fp.load(stored)
    xarray.testing.assert_identical(dataset, solution.to_xarray())
    np.testing.assert_array_equal(dataset.qsd, solution.qsd)
    assert float((dataset.qsd * dataset.volume).sum()) == pytest.approx(1)
    assert dataset.parameter_value.to_series().to_dict() == {"N": 40, "I": 1, "T": 1}
    assert dataset.gradient.sel(parameter="I") == solution.gradient["I"]
    assert (dataset.kind, dataset.format_version) == ("solution", 1)
    assert dataset.jax_version == jax.__version__
    assert dataset.converged.dtype == bool


def test_a_file_that_cannot_be_locked_opens(solution, stored, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with open(stored, "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert fp.load(stored).log_tau == solution.log_tau


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(InputError, match="access is denied"):
        patch.setattr("builtins.open", refuse)
        check_destination(tmp_path / "a.nc")
    assert len(tries) == 1


@pytest.mark.large
def test_axes_get_names_that_netcdf_reads():
    axes = [fp.Axis("e\u0301" * 200, 0, 1, upper="absorbing")]
    data = fp.solve(fp.SDE(lambda x, p: 0 * x, lambda x, p: 1.0, axes=axes)).to_xarray()
    assert data.qsd.dims == ("\xe9" * 115,)


def test_instanton_survives_the_round_trip(tmp_path):
    path = fp.instanton(fp.Allee(40, 1, 1))
    path.save(tmp_path / "path.nc")
    dataset = fp.load(tmp_path / "path.nc")
    assert dataset.action == float(path.action)
    for name in ("q", "xi", "p", "P"):
        np.testing.assert_array_equal(dataset[f"path_{name}"], getattr(path, name))
    assert [line.get_label() for line in path.plot().axes[0].lines] == ["q", "ξ", "p", "P"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: d.assign_attrs(format_version=2), "newer fpsolver"),
        (lambda d: d.assign_attrs(kind="hologram"), "newer fpsolver"),
        (lambda d: d.assign_attrs(format_version="one"), "damaged"),
        (lambda d: d.drop_attrs(), "not an fpsolver result"),
        (lambda d: d.drop_vars("log_tau"), "lacks log_tau"),
    ],
)
@pytest.mark.large
def test_load_refuses_other_datasets(stored, change, cause):
    save_dataset(change(fp.load(stored)), stored)
    with pytest.raises(InputError, match=cause):
        fp.load(stored)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "damaged"),
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: b"N,I,T\n40,1,1\n", "not an fpsolver result"),
    ],
)
def test_load_refuses_other_bytes(stored, change, cause):
    stored.write_bytes(change(stored.read_bytes()))
    with pytest.raises(InputError, match=cause):
        fp.load(stored)


def test_load_notices_one_flipped_bit_in_the_density(solution, stored):
    data = bytearray(stored.read_bytes())
    data[data.index(np.asarray(solution.qsd).max().tobytes())] ^= 1
    stored.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        fp.load(stored)


def test_full_disk_keeps_the_old_file(solution, stored, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    stored.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="no space left"):
        solution.save(stored)
    assert list(stored.parent.iterdir()) == [stored] and stored.read_bytes() == b"old"


def test_saving_keeps_links_and_permissions(solution, stored):
    link = stored.with_name("latest.nc")
    link.symlink_to(stored)
    stored.write_bytes(b"old")
    stored.chmod(0o640)
    solution.save(link)
    assert link.is_symlink() and stored.stat().st_mode & 0o777 == 0o640
    assert fp.load(stored).kind == "solution"


def test_special_files_are_not_replaced(solution, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not an ordinary file"):
        solution.save(tmp_path / "pipe")


def test_picture_holds_the_path_and_reaches_below_the_escape_rate(solution):
    figure, ax = plt.subplots()
    assert solution.plot(ax) is figure
    q, xi = ax.lines[0].get_data()
    assert (q[0], q[-1]) == pytest.approx((1, -1), abs=1e-3)
    assert ax.get_ylim()[0] < xi.min() and xi.max() < ax.get_ylim()[1]
    lowest, log10_tau = ax.collections[0].levels[0], float(solution.log_tau) / np.log(10)
    assert -2 * log10_tau < lowest < -log10_tau


@pytest.mark.parametrize(("I", "T"), [(0, 1), (1, 0)])
def test_on_one_axis_the_path_predicts_the_density(I, T):
    density, path = fp.solve(fp.Allee(40, I, T)).plot().axes[0].lines
    q, predicted = path.get_data()
    # The path leaves out absorption, which thins the density by the chance of reaching the well
    # first. That chance is one half at the saddle.
    s = np.linspace(-3, 1, 4001)
    chance = cumulative_trapezoid(np.exp(20 / (1 + I) * (s**3 / 3 - s)), s, initial=0)
    thinned = predicted + np.log10(np.interp(q, s, chance / chance[-1]))
    x, level = density.get_data()
    drawn = ~np.ma.getmaskarray(level)
    np.testing.assert_allclose(thinned, CubicSpline(x[drawn], level[drawn])(q), atol=5e-3)


def test_a_batch_is_refused_with_the_remedy():
    path = fp.instanton(fp.Allee(40, 1, 1))
    with pytest.raises(InputError, match="Pick one"):
        jax.tree.map(lambda x: np.stack([x, x]), path).to_xarray()


def drifting(x, p):
    return 2.2


def constant(x, p):
    return 1.5


def beyond(x, p):
    return 1.1 - x[0]


def channel(name):
    """No parameters; a wall absorbs at −1.1, and a region from 1.1 on."""
    return fp.SDE(drifting, constant, None, [fp.Axis(name, -1.1, 1.5, "absorbing")], beyond)


def round_trip(result, folder):
    result.save(folder / "a.nc")
    dataset = fp.load(folder / "a.nc")
    xarray.testing.assert_identical(dataset, result.to_xarray())
    return dataset, draw_dataset(dataset).axes[0]


@pytest.mark.large
def test_solution_of_an_sde_holds_and_shows_its_exits(tmp_path):
    dataset, ax = round_trip(fp.solve(channel("t")), tmp_path)
    assert dataset.qsd.dims == ("t",) and dataset.gradient_error.size == 0
    # From the quasi-stationary density, the odds of the two ends are exp(vL/σ²).
    odds = dataset.exit_probability.sel(exit="region") / dataset.exit_probability.sel(
        exit="t.lower"
    )
    assert float(odds) == pytest.approx(np.exp(2.2 * 2.2 / 1.5**2), rel=1e-3)
    np.testing.assert_allclose(dataset.exit_points.sel(axis="t"), [-1.1, 1.1], atol=1e-6)
    assert {"absorbing", "absorbing region"} < set(ax.get_legend_handles_labels()[1])


@pytest.mark.large
def test_passage_and_committor_keep_their_values(tmp_path):
    dataset, ax = round_trip(fp.mean_first_passage(channel("t"), [0.0]), tmp_path)
    assert np.exp(float(dataset.log_tau)) == pytest.approx(0.39577256, rel=1e-4)
    assert np.interp(0, *ax.lines[0].get_data()) == pytest.approx(0.39577256, rel=1e-2)
    dataset, ax = round_trip(fp.committor(channel("t"), "region", [0.0]), tmp_path)
    assert np.exp(float(dataset.log_probability)) == pytest.approx(0.89577256, rel=1e-4)
    assert np.interp(0, *ax.lines[0].get_data()) == pytest.approx(0.89577256, rel=1e-2)


def turning(x, p):
    return jnp.stack([-x[0] - p["error"] * x[1], p["error"] * x[0] - x[1]])


@pytest.mark.parametrize("rotation", [0.0, 1.0])
@pytest.mark.large
def test_only_a_real_current_is_drawn_and_names_do_not_collide(tmp_path, rotation):
    axes = [fp.Axis("error", -5, 5), fp.Axis("parameter", -5, 5)]
    state = fp.stationary(fp.SDE(turning, constant, {"error": rotation}, axes), tol=1e-2)
    dataset, ax = round_trip(state, tmp_path)
    assert dataset.current.dims == ("axis", "error_", "parameter_")
    assert dataset.error == float(state.error)
    assert dataset.parameter_value.sel(parameter="error") == rotation
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("error", "parameter")
    assert bool(ax.patches) == bool(rotation)


def legend_of(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


@pytest.mark.large
@pytest.mark.parametrize(
    ("target", "labels"),
    [
        ("region", {"target region", "other exit"}),
        (lambda x, p: x[0], {"target", "other exit region"}),
    ],
)
def test_a_committor_tells_its_target_from_the_other_exits(tmp_path, target, labels):
    _, ax = round_trip(fp.committor(channel("t"), target, [0.0]), tmp_path)
    assert legend_of(ax) == {*labels, "start"}


@pytest.mark.large
def test_a_path_is_drawn_over_the_flow_and_across_a_seam(tmp_path):
    axes = [
        fp.Axis("a", -1, 2 * np.pi - 1, "periodic", "periodic"),
        fp.Axis("y", -3, 3, "absorbing"),
    ]
    sde = fp.SDE(lambda z, p: jnp.array([-0.5 - jnp.sin(z[0]), -z[1]]), constant, axes=axes)
    _, ax = round_trip(fp.instanton(sde, start=[-np.pi / 6, 0]), tmp_path)
    assert {"drift", "periodic seam", "absorbing", "optimal path"} < legend_of(ax) and ax.patches
    x = ax.lines[0].get_xdata()
    assert np.isnan(x).sum() == 1 and np.nanmin(x) >= -1


def test_colour_bars_have_round_ticks_within_their_range(solution):
    bar = solution.plot().axes[1]
    ticks, (low, high) = bar.get_yticks(), bar.get_ylim()
    assert (ticks % 1 == 0).all() and low <= ticks.min() < ticks.max() <= high

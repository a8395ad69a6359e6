"""Sweeps lose nothing. Tests of the folder alone replace the solver by a formula."""

import errno
import json
import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from sweeping import arguments, table

import fpsolver as fp
from fpsolver.cli import main
from fpsolver.domain import search
from fpsolver.linalg import elimination
from fpsolver.pictures.figures import draw_dataset
from fpsolver.schemes import contract
from fpsolver.schemes.volumes import scheme
from fpsolver.sweeps import batch, devices
from fpsolver.sweeps import running as sweep
from fpsolver.sweeps.outcomes import Outcome
from fpsolver.sweeps.store import Store
from fpsolver.sweeps.study import from_model

MODEL = fp.Allee(N=10, I=0, T=0)
N = list(range(10, 27))  # eight chunks of two points, and one of one


@pytest.fixture
def solved(monkeypatch):
    """The N of each point solved. ln τ is N + 100·I, and N = 99 fails."""
    seen = []

    def outcome(model):
        seen.append(float(model.N))
        if model.N == 99:
            return Outcome(math.nan, math.nan, {}, math.nan, "failed", "Too large.")
        slopes = {"N": 1.0, "I": 100.0, "T": -1e-17}
        return Outcome(float(model.N) + 100 * float(model.I), 1e-15, slopes, 0.5, "ok", "")

    def as_they_end(models, tol, method):
        return ({number: outcome(model)} for number, model in enumerate(models))

    monkeypatch.setattr(batch, "as_they_end", as_they_end)
    return seen


def study(values=N):
    return from_model(MODEL, {"N": values}, product=True, tol=None)


def test_a_product_lies_on_its_dimensions_and_is_stored(solved, tmp_path):
    data = fp.sweep(MODEL, I=[2, 1], N=[10, 99, 30], out=tmp_path)
    assert data.gradient.dims == ("I", "N", "parameter")
    np.testing.assert_array_equal(data.log_tau, [[210, np.nan, 230], [110, np.nan, 130]])
    assert data.reason.sel(N=99, I=1).item() == "Too large."
    xarray.testing.assert_identical(fp.load(tmp_path / "results.nc"), data)
    xarray.testing.assert_identical(fp.sweep(MODEL, I=[2, 1], N=[10, 99, 30]), data)
    first, failed = table(tmp_path)[:2]
    assert [first[key] for key in ("log_tau", "error", "dlog_tau_dT")] == [
        "210.000000",
        "1.0e-10",
        "0",
    ]
    assert [failed[key] for key in ("N", "log_tau", "status")] == ["99", "", "failed"]


def test_points_keep_their_order(solved):
    data = fp.sweep(MODEL, points={"N": [30, 10, 30], "I": [0, 1, 2]})
    assert data.log_tau.dims == ("point",)
    assert data.log_tau.values.tolist() == [30, 110, 230]
    with pytest.raises(fp.InputError, match="Both points and I"):
        fp.sweep(MODEL, points={"N": [1]}, I=[1])


def test_only_missing_and_damaged_chunks_are_computed(solved, tmp_path):
    sweep.run(study(), tmp_path)
    chunks = sorted((tmp_path / "chunks").iterdir())
    chunks[0].unlink()
    chunks[1].write_bytes(chunks[1].read_bytes()[:-9])
    chunks[2].write_text(chunks[2].read_text().replace(":14.0,", ":15.0,"))
    chunks[3].write_bytes(chunks[4].read_bytes())
    assert sweep.status(tmp_path).missing == 8
    with pytest.raises(fp.InputError, match="lacks 8 of 17"):
        sweep.collect(tmp_path)
    solved.clear()
    steps = []
    sweep.run(study(), tmp_path, progress=lambda done, total: steps.append(done))
    assert solved == N[:8] and steps == [9, 11, 13, 15, 17]
    assert sweep.collect(tmp_path).log_tau.tolist() == N


@pytest.mark.parametrize("where", ["planning", "domain", "solve", "elsewhere"])
def test_points_that_were_not_at_fault_are_tried_again(tmp_path, monkeypatch, where):
    def exhausted(*_, **__):
        raise MemoryError

    module, name, stand_in = {
        "planning": (contract, "free_memory", lambda: 1),
        "domain": (search.DomainSearch, "__init__", exhausted),
        "solve": (devices, "_read", exhausted),
        "elsewhere": (batch, "finished", lambda *_: 1 / 0),
    }[where]
    with monkeypatch.context() as patch:
        patch.setattr(module, name, stand_in)
        assert fp.sweep(MODEL, N=[10], out=tmp_path).status.item() == "failed"
    again = fp.sweep(MODEL, N=[10], out=tmp_path)
    assert again.log_tau.item() == pytest.approx(float(fp.solve(MODEL).log_tau), abs=1e-10)
    assert table(tmp_path)[0]["status"] == "ok"


@pytest.mark.large
def test_a_point_that_lacked_memory_to_converge_is_refined_once_there_is_more(
    tmp_path, monkeypatch
):
    def run(room):
        for module in (contract, sweep):
            monkeypatch.setattr(module, "free_memory", lambda: room)
        steps = []
        data = fp.sweep(
            fp.Allee(40, 1, 1),
            N=[40],
            tol=1e-6,
            out=tmp_path,
            progress=lambda n, _: steps.append(n),
        )
        return data, steps

    monkeypatch.setattr(scheme, "compiler_memory", lambda shape, quick_compile: 0)
    little = elimination.memory((256, 48), quick_compile=True)
    assert run(little)[0].status.item() == "not converged"
    assert run(little)[1] == [1]  # The same memory would give the same result.
    data, steps = run(10**10)
    assert (data.status.item(), steps) == ("ok", [0, 1])
    assert data.log_tau.item() == pytest.approx(17.0730596, abs=1e-6)


def test_a_retry_does_not_follow_the_words_of_a_reason(solved, tmp_path):
    sweep.run(study([99]), tmp_path)
    store = Store.open(tmp_path)
    store.write(0, [store.read(0)[0]._replace(reason="Unexpected: 3 GB is free")])
    assert store.pending(0) == []


def test_headings_become_names_that_netcdf_reads(solved, tmp_path):
    headings = ["e\u0301tang", "\xe9tang", *(f"{'é' * 300}{k}" for k in range(40))]
    assert main(arguments(tmp_path, f"N,{','.join(headings)}\n10{',a' * len(headings)}\n")) == 0
    data = fp.load(tmp_path / "out" / "results.nc")
    names = [name for name, x in data.coords.items() if x.attrs.get("role") == "label"]
    assert len(names) == len(headings) and {"\xe9tang", "\xe9tang_"} < set(names)
    assert max(len(name.encode()) for name in names) < 256
    assert headings[-1] in [data[name].long_name for name in names]


def test_a_retry_leaves_the_other_points_of_its_chunk_alone(solved, tmp_path):
    values = [99, *N]
    sweep.run(study(values), tmp_path)
    store = Store.open(tmp_path)
    refused, second = store.read(0)
    store.write(0, [refused, refused._replace(retry=True)])
    solved.clear()
    assert sweep.run(study(values), tmp_path).failed == 1
    assert solved == [10] and store.read(0)[1] == second


def test_a_damaged_manifest_is_restored_only_by_its_own_study(solved, tmp_path):
    sweep.run(study(), tmp_path)
    (tmp_path / "sweep.json").write_text("{")
    with pytest.raises(fp.InputError, match="damaged"):
        sweep.status(tmp_path)
    with pytest.raises(fp.InputError, match="not from this sweep"):
        sweep.run(study(N[::-1]), tmp_path)
    assert sweep.run(study(), tmp_path).ok == len(N) and solved == N


def test_another_study_and_a_newer_format_are_refused(solved, tmp_path):
    fp.sweep(MODEL, N=N, out=tmp_path)
    for model, changes in [
        (MODEL, {"N": N[1:]}),
        (MODEL, {"N": N, "tol": 1e-3}),
        (fp.Allee(N=10, I=1, T=0), {"N": N}),
    ]:
        with pytest.raises(fp.InputError, match="different study"):
            fp.sweep(model, out=tmp_path, **changes)
    assert solved == N
    record = json.loads((tmp_path / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(fp.InputError, match="newer fpsolver"):
        sweep.run(study(), tmp_path)


@pytest.mark.parametrize("name", ["results.csv", "results.nc", "sweep.json", "chunks"])
def test_foreign_files_are_kept(solved, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(fp.InputError, match=name):
        fp.sweep(MODEL, N=N, out=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"] and not solved


def test_of_two_studies_starting_at_once_one_gets_the_folder(tmp_path):
    studies = [study(), study(N[1:])]
    with ThreadPoolExecutor(2) as pool:
        for attempt in range(20):
            claims = [pool.submit(Store.claim, tmp_path / str(attempt), each) for each in studies]
            (refusal,) = [claim.exception() for claim in claims if claim.exception()]
            assert "different study" in str(refusal)


def test_a_full_disk_loses_nothing(solved, tmp_path, monkeypatch):
    def fsync(descriptor):
        if len(solved) > 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(fp.InputError, match="no space left"):
        patch.setattr(os, "fsync", fsync)
        sweep.run(study(), tmp_path)
    assert sweep.status(tmp_path).ok == 4 and not list(tmp_path.rglob("*.part"))
    solved.clear()
    sweep.run(study(), tmp_path)
    assert solved == N[4:]


def test_the_last_shard_writes_the_results(solved, tmp_path, capsys):
    command, out = arguments(tmp_path, "N\n10\n99\n12\n"), tmp_path / "out"
    for shard in ("0/2", "3/2", "1", "-1/2"):
        assert main([*command, "--shard", shard]) == 2
    assert main([*command, "--shard", "1/2"]) == 0
    assert solved == [10, 12] and not (out / "results.csv").exists()
    assert main(["merge", str(out)]) == 2
    capsys.readouterr()
    assert main(["status", str(out), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["missing"] == 1
    assert main([*command, "--shard", "2/2"]) == 1
    assert "Too large." in capsys.readouterr().err
    assert [row["status"] for row in table(out)] == ["ok", "failed", "ok"]
    assert main(["plot", str(out)]) == 0
    assert (out / "results.png").read_bytes().startswith(b"\x89PNG")


def test_labels_stay_text_and_can_be_corrected(solved, tmp_path):
    labels = ["=1+1", "@SUM(A1)", "+A1", "a;=1", "-3", "pond"]
    rows = "".join(f'{10 + i},"{label}",old\n' for i, label in enumerate(labels))
    assert main(arguments(tmp_path, "N,=site/plot,status\n" + rows)) == 0
    assert main(arguments(tmp_path, "N,=site/plot,status\n" + rows.replace("old", "new"))) == 0
    found = table(tmp_path / "out")
    expected = ["'=1+1", "'@SUM(A1)", "'+A1", "a;'=1", "-3", "pond"]
    assert [row["'=site/plot"] for row in found] == expected
    assert (found[0]["status_"], found[0]["status"], len(solved)) == ("new", "ok", len(labels))
    assert fp.load(tmp_path / "out" / "results.nc")["_site_plot"].values.tolist() == labels
    ax = draw_dataset(fp.load(tmp_path / "out" / "results.nc"), Figure().subplots()).axes[0]
    assert [text.get_text() for text in ax.texts] == labels


@pytest.mark.parametrize("count, curves", [(2, 2), (9, 0)])
def test_pictures_mark_failed_points(solved, count, curves):
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    draw_dataset(fp.sweep(MODEL, N=[*N[:9], 99], I=np.arange(count)), ax)
    *lines, failed = ax.lines
    assert len(lines) == curves and bool(ax.collections) == (not curves)
    assert failed.get_label() == "failed" and list(failed.get_xdata()) == [99] * count


CHANNEL = """
import fpsolver as fp

def drift(x, p): return 0 * x
def noise(x, p): return p["sigma"]

def channel(width):
    if width > 100:
        raise fp.RangeError("Too wide.")
    walls = fp.Axis("x", 0, width, lower="absorbing", upper="absorbing")
    return fp.SDE(drift, noise, {"sigma": 1.0}, [walls])

unit = channel(1)
"""


@pytest.fixture
def channel(tmp_path, monkeypatch):
    """A user's file of Brownian motion between two walls, where τ = 2(width/πσ)²."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "channel.py").write_text(CHANNEL)
    return tmp_path / "channel.py"


@pytest.mark.large
def test_a_toml_study_of_a_users_model(channel, tmp_path):
    text = 'model = "channel.py:unit"\n[parameters]\nsigma = { linear = [1, 2], points = 2 }\n'
    (tmp_path / "study.toml").write_text(text)
    command = ["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]
    assert main(command) == 0
    data, sigma = fp.load(tmp_path / "out" / "results.nc"), np.array([1, 2])
    np.testing.assert_allclose(data.log_tau, np.log(2 / (np.pi * sigma) ** 2), atol=1e-4)
    np.testing.assert_allclose(data.gradient.sel(parameter="sigma"), -2 / sigma, rtol=1e-4)
    assert main(command) == 0
    channel.write_text(CHANNEL.replace("0 * x", "1 * x"))
    assert main(command) == 2


def test_a_refused_first_point_stops_no_other(channel, tmp_path, capsys):
    (tmp_path / "points.csv").write_text("width,sigma,site\n200,1,lake\n1,2,pond\n")
    paths = str(tmp_path / "points.csv"), "--out", str(tmp_path / "out")
    assert main(["sweep", *paths, "--model", f"{channel}:channel"]) == 1
    refused, solved = table(tmp_path / "out")
    assert refused["status"] == "failed" and "Too wide." in refused["reason"]
    assert float(solved["log_tau"]) == pytest.approx(math.log(0.5 / math.pi**2), abs=1e-4)
    notes = capsys.readouterr().err
    assert "set no parameter: site." in notes and "not in params: width." in notes


@pytest.mark.large
def test_a_box_that_is_too_small_is_noted():
    axes = [fp.Axis("x", -1.5, 0, upper="absorbing")]
    well = fp.SDE(lambda x, p: x - x**3, lambda x, p: p["sigma"], {"sigma": 0.2}, axes)
    with pytest.warns(UserWarning, match="1 of 2 points have a note.* too small"):
        data = fp.sweep(well, sigma=[0.2, 0.6])
    assert data.status.values.tolist() == ["ok", "ok"]
    (note,) = fp.solve(well.with_parameters({"sigma": 0.6})).notes
    assert data.reason.values.tolist() == ["", note]


@pytest.mark.parametrize(
    ("old", "new", "effect"),
    [
        ("0, 1,", "0, 1,", None),
        ("0, 1,", "1 - a, 1,", None),
        ('-p["a"]', '-jax.nn.softplus(p["a"])', None),
        ("0, 1,", "0, a,", "moves a wall"),
        ('"b": 1', '"b": a', "changes other parameters"),
        ('-p["a"]', "-a", "enters the equations from outside params"),
    ],
)
def test_an_argument_that_does_more_than_fill_params_has_no_derivative(channel, old, new, effect):
    source = """import jax, fpsolver as fp
def model(a):
    axes = [fp.Axis("x", 0, 1, upper="absorbing")]
    return fp.SDE(lambda x, p: -p["a"], lambda x, p: p["b"], {"a": a, "b": 1}, axes)
"""
    channel.write_text(source.replace(old, new))
    effects = from_model(f"{channel}:model", {"a": [1, 2]}, product=True).side_effects
    assert effects == ({"a": effect} if effect else {})


@pytest.mark.large
def test_such_a_derivative_is_left_out_with_its_reason(channel, tmp_path, capsys):
    channel.write_text(CHANNEL.replace('{"sigma": 1.0}', '{"sigma": 1.0, "width": width}'))
    (tmp_path / "points.csv").write_text("width\n2\n")
    paths = str(tmp_path / "points.csv"), "--out", str(tmp_path / "out")
    assert main(["sweep", *paths, "--model", f"{channel}:channel"]) == 0
    (row,) = table(tmp_path / "out")
    assert (row["dlog_tau_dwidth"], row["dlog_tau_dsigma"]) == ("", "-2")
    assert "width also moves a wall" in row["reason"]
    assert row["reason"] in capsys.readouterr().err

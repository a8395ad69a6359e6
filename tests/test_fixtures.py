"""Files written by earlier versions still open, resume and draw."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import fpsolver as fp
from fpsolver.cli import main
from fpsolver.sweeps import migration, records
from fpsolver.sweeps.store import Store

STORED = Path(__file__).parent / "fixtures" / "format_1"
LOG_TAU = [[10.069592, 7.861562], [18.939136, 14.500782], [np.nan, np.nan]]
STATUS = [["ok", "ok"], ["ok", "ok"], ["failed", "failed"]]


@pytest.fixture
def copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))


def rows(folder):
    with open(Path(folder) / "results.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def chunks(folder):
    return {path.name: path.read_bytes() for path in (Path(folder) / "chunks").iterdir()}


def check_sweep(data, atol):
    assert data.attrs["kind"] == "sweep"
    assert data.log_tau.dims == ("N", "I")
    assert (data.N.values.tolist(), data.I.values.tolist()) == ([20, 40, 1e6], [0.5, 1])
    assert data.fixed_value.sel(fixed="T") == 0
    assert data.status.values.tolist() == STATUS
    assert "beyond the 650" in data.reason.values[2, 0]
    np.testing.assert_allclose(data.log_tau, LOG_TAU, rtol=0, atol=atol)
    np.testing.assert_allclose(data.action, [[4 / 9, 1 / 3]] * 3)
    np.testing.assert_allclose(data.gradient.sel(N=40, I=1), [0.332707, -6.65413, 0.97312], 1e-3)


def test_a_stored_solution_opens_whole():
    data = fp.load(STORED / "solution.nc").load()
    assert (data.kind, data.model, data.format_version) == ("solution", "Allee", 1)
    assert data.parameter.values.tolist() == ["N", "I", "T"]
    assert data.parameter_value.values.tolist() == [40, 1, 1]
    # The expected values are those of tests/reference, and not the file's own.
    assert data.converged and abs(data.log_tau - 17.0730596) < data.error < data.tol
    np.testing.assert_allclose(data.gradient, [0.387485, -6.31781, 2.5516], rtol=1e-3)
    assert float(data.action) == pytest.approx(0.3879067182)
    assert dict(data.qsd.sizes) == {"q": 64, "xi": 32}
    assert float((data.qsd * data.volume).sum()) == pytest.approx(1)
    np.testing.assert_allclose(data.volume, np.outer(np.diff(data.q_edge), np.diff(data.xi_edge)))
    np.testing.assert_allclose(data.path_q[[0, -1]], [1, -1], atol=1e-3)
    for name, variable in data.variables.items():
        assert variable.dtype.kind != "f" or np.isfinite(variable).all(), name


def test_a_stored_sweep_opens_whole():
    check_sweep(fp.load(STORED / "sweep" / "results.nc").load(), atol=1e-6)


def test_its_chunks_give_its_results_again(copy, capsys):
    for path in Path("sweep").glob("results.*"):
        path.unlink()
    assert main(["status", "sweep", "--json"]) == 0
    counts = json.loads(capsys.readouterr().out)
    assert (counts["ok"], counts["failed"], counts["missing"]) == (4, 2, 0)
    assert main(["merge", "sweep"]) == 1  # for the failed points
    check_sweep(fp.load("sweep/results.nc"), atol=1e-6)
    for old, new in zip(rows(STORED / "sweep"), rows("sweep"), strict=True):
        assert old.items() <= new.items()


@pytest.mark.parametrize("through", ["command line", "library"])
def test_it_resumes_and_keeps_the_finished_points(copy, through):
    for name in ("chunks/000001.json", "results.csv", "results.nc"):
        Path("sweep", name).unlink()
    kept, done = chunks("sweep"), []
    if through == "library":
        values = {"N": [20, 40, 1e6], "I": [0.5, 1]}
        fp.sweep(fp.Allee(20, 1, 0), out="sweep", progress=lambda n, _: done.append(n), **values)
        assert done == [5, 6]
    else:
        assert main(["sweep", "study.toml", "--out", "sweep"]) == 1
    assert kept.items() < chunks("sweep").items()
    check_sweep(fp.load("sweep/results.nc"), atol=1e-4)


@pytest.mark.parametrize("source", ["solution.nc", "sweep", "sweep/results.nc"])
@pytest.mark.large
def test_stored_results_are_drawn(copy, source):
    assert main(["plot", source, "--out", "picture.png"]) == 0
    assert imread("picture.png")[..., :3].std() > 0.05


@pytest.fixture
def users(tmp_path, monkeypatch):
    """Resumes a half-finished sweep of a user's model, after an edit to its file."""
    monkeypatch.chdir(shutil.copytree(STORED.with_name("format_1_user"), tmp_path / "copy"))
    monkeypatch.setattr(sys, "path", list(sys.path))

    def resume(old="", new=""):
        Path("well.py").write_text(Path("well.py").read_text().replace(old, new, 1))
        return main(["sweep", "study.toml", "--out", "sweep"])

    return resume


@pytest.mark.parametrize("change", ["none", "comment", "libraries", "last digit"])
@pytest.mark.large
def test_a_users_model_resumes(users, monkeypatch, change):
    kept = chunks("sweep")
    if change == "libraries":
        monkeypatch.setattr(migration, "program_digest", lambda model: "another program")
    if change == "last digit":
        values = np.nextafter(Store.open("sweep").manifest.columns["sigma"], 1).tolist()
        Path("study.toml").write_text(f'model = "well.py:model"\nsigma = {values}\n')
    assert users("", "# A comment.\n" if change == "comment" else "") == 0
    assert len(kept) == 2 and kept.items() < chunks("sweep").items()
    assert [row["status"] for row in rows("sweep")] == ["ok"] * 4
    # From here on, the folder knows its model without a solve.
    monkeypatch.setattr(migration, "reproduces", None)
    assert users("", "# Another.\n") == 0
    assert users("0.05", "0.050001") == 2


@pytest.mark.large
def test_a_changed_model_does_not_resume(users):
    before = Path("sweep/sweep.json").read_bytes()
    assert users("0.05", "0.0500001") == 2
    assert Path("sweep/sweep.json").read_bytes() == before


def test_a_lost_manifest_of_format_1_is_restored(copy):
    Path("sweep/sweep.json").unlink()
    kept = chunks("sweep")
    assert main(["sweep", "study.toml", "--out", "sweep"]) == 1
    assert chunks("sweep") == kept


@pytest.mark.parametrize(
    ("status", "reason", "pending"),
    [
        ("failed", "A grid needs 3 GB, and 1 GB is free.", [0]),
        ("failed", "The device failed: RESOURCE_EXHAUSTED", [0]),
        ("not converged", "Otherwise loosen tol, or free more memory.", [0]),
        ("failed", "Too wide.", []),
    ],
)
def test_a_stored_lack_of_memory_is_retried(copy, status, reason, pending):
    path = Path("sweep/chunks/000000.json")
    content = records.read(path)
    content["outcomes"][0].update(status=status, reason=reason)
    records.write(path, content)
    assert Store.open("sweep").pending(0) == pending


def test_no_stored_file_names_a_folder_of_its_machine():
    files = [path for path in STORED.parent.glob("format_*/**/*") if path.is_file()]
    assert len(files) == 16
    for path in files:
        assert not re.search(rb"/(home|Users|root|work|tmp|usr|opt)/", path.read_bytes()), path


@pytest.mark.large
def test_released_pickles_of_models_load_in_a_fresh_process():
    code = """if True:
        import pickle, sys, jax.numpy as jnp, numpy as np
        for model, x, drift, diffusivity in pickle.load(sys.stdin.buffer).values():
            np.testing.assert_allclose(model.velocity(jnp.array(x)), drift, rtol=1e-11)
            np.testing.assert_allclose(model.diffusivity(jnp.array(x)), diffusivity, rtol=1e-11)
            print(type(model).__name__)
        from fpsolver.theory import Phi
    """
    stored = (STORED.parent / "models.pickle").read_bytes()
    kinds = subprocess.check_output([sys.executable, "-c", code], input=stored).decode().split()
    assert kinds == ["Allee", "Population", "MasterEquation", *["SDE"] * 5]

"""A folder knows its own study through rounding and comments, and refuses any real change."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import fpsolver as fp
from fpsolver.sweeps.outcomes import Outcome
from fpsolver.sweeps.store import Store
from fpsolver.sweeps.study import from_model

MODEL = """
import pathlib
import jax.numpy as jnp, numpy as np
import fpsolver as fp
from forces import push

TABLE = np.load(pathlib.Path(__file__).with_name("table.npy"))
KNOTS = np.linspace(-2, 0, len(TABLE))
SMOOTH = np.tanh(KNOTS) + np.exp(KNOTS)

def drift(x, p):
    return push(x) + jnp.interp(x, KNOTS, SMOOTH) + p["a"] * jnp.interp(x, KNOTS, TABLE)

axes = [fp.Axis("x", -2, 0, upper="absorbing")]
model = fp.SDE(drift, lambda x, p: p["sigma"], {"sigma": 0.3, "a": 0.0}, axes)
"""
FORCES = "def push(x):\n    return x - x**3\n\ndef plot():\n    return 1\n"
TABLE = np.linspace(1, 2, 5000)
SIGMA = np.geomspace(0.2, 0.7, 9)
OUTCOME = Outcome(1.0, 0.0, {}, 1.0, "ok", "")


@pytest.fixture
def claim(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def claim(model=MODEL, forces=FORCES, table=TABLE, sigma=SIGMA, folder="out"):
        (tmp_path / "m.py").write_text(model)
        (tmp_path / "forces.py").write_text(forces)
        np.save(tmp_path / "table.npy", table)
        sys.modules.pop("forces", None)
        study = from_model(f"{tmp_path / 'm.py'}:model", {"sigma": sigma}, product=True)
        return Store.claim(tmp_path / folder, study)

    claim().write(0, [OUTCOME])
    return claim


@pytest.mark.parametrize(
    "change",
    [
        {"model": f'"""A well."""\n# Tilted.\n\n{MODEL}'},
        {"model": MODEL.replace("(x, p):\n", '(x,\n  p):  # Itô\n    "The drift."\n\n')},
        {"forces": "# Shared.\n" + FORCES.replace("return 1", "return 2")},
        {"table": np.nextafter(TABLE, 3)},
        {"sigma": np.nextafter(SIGMA, 1)},
    ],
)
@pytest.mark.large
def test_the_same_study_is_accepted(claim, tmp_path, change):
    assert claim(**change).read(0) == [OUTCOME]
    (tmp_path / "out" / "sweep.json").unlink()
    assert claim(**change).read(0) == [OUTCOME]
    claim(**change, folder="apart").write(1, [OUTCOME])
    shutil.copy(tmp_path / "apart" / "chunks" / "000001.json", tmp_path / "out" / "chunks")
    assert Store.open(tmp_path / "out").read(1) == [OUTCOME]


@pytest.mark.parametrize(
    "change",
    [
        {"model": MODEL.replace("return push(x)", "return 1e-13 + push(x)")},
        {"forces": FORCES.replace("x**3", "x**3 + (abs(x + 1) < 1e-9)")},
        {"table": TABLE * (1 + 1e-7)},
        {"table": TABLE + 1e-4 * (np.arange(len(TABLE)) == 1234)},
        {"sigma": SIGMA * (1 + 1e-9 * (np.arange(9) == 4))},
    ],
)
@pytest.mark.large
def test_a_real_change_is_refused(claim, tmp_path, change):
    with pytest.raises(fp.InputError, match="different study"):
        claim(**change)
    (tmp_path / "out" / "sweep.json").unlink()
    with pytest.raises(fp.InputError, match="not from this sweep"):
        claim(**change)


@pytest.mark.large
def test_another_cpu_accepts_the_study(claim, tmp_path):
    features = np.show_config("dicts")["SIMD Extensions"].get("found")
    if not features:
        pytest.skip("NumPy uses only its baseline instructions here")
    code = """
import sys, numpy as np
from fpsolver.sweeps.store import Store
from fpsolver.sweeps.study import from_model
study = from_model(sys.argv[1], {"sigma": np.geomspace(0.2, 0.7, 9)}, product=True)
assert Store.claim(sys.argv[2], study).read(0)
"""
    command = [sys.executable, "-c", code, f"{tmp_path / 'm.py'}:model", tmp_path / "out"]
    subprocess.check_call(
        command, env=os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(features)}
    )


@pytest.mark.large
def test_a_small_patch_of_a_plane_counts(tmp_path):
    def claim(height):
        def drift(x, p):
            return -x + height * (((x - 0.3) ** 2).sum() < 0.005**2)

        axes = [fp.Axis(name, -1, 1, upper="absorbing") for name in "xy"]
        sde = fp.SDE(drift, lambda x, p: p, 0.3, axes)
        Store.claim(tmp_path, from_model(sde, {"params": [0.2]}, product=True))

    claim(1e-3)
    claim(np.nextafter(1e-3, 1))
    with pytest.raises(fp.InputError, match="another model"):
        claim(2e-3)

"""Settings shared by the tests and the doctests."""

import gc
import os
import subprocess
import sys
import tempfile

import pytest

# Set before the imports below, and inherited by subprocesses. The command line would otherwise
# fill the user's own cache folder.
_cache = tempfile.TemporaryDirectory(prefix="fpsolver-tests-")
if "PYTEST_XDIST_WORKER" not in os.environ:  # workers share their controller's compilations
    # FPSOLVER_TEST_CACHE names a folder that keeps them from one run of the tests to the next.
    _kept = os.environ.get("FPSOLVER_TEST_CACHE")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _kept or os.path.join(_cache.name, "jax")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
if "XLA_FLAGS" not in os.environ:
    # The tests spend most of their time compiling, which these flags halve.
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    # Newer versions of XLA have dropped this one, and would abort.
    _flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_cpu_use_fusion_emitters=false"}
    _trial = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    if subprocess.run(_trial, env=os.environ | _flags, capture_output=True).returncode == 0:
        os.environ.update(_flags)
os.environ["MPLCONFIGDIR"] = os.path.join(_cache.name, "matplotlib")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its threads would fight those of the other worker.
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(50_000, 20, 50)  # Tracing makes many objects, and collections scan them all.

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import fpsolver as fp  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(fp=fp, jax=jax, jnp=jnp, np=np)


@pytest.fixture
def bulk_only(monkeypatch):
    """Densities from a plan's own meshes. Those for the tails of a deep plane take minutes."""
    monkeypatch.setattr("fpsolver.analyses.tails._PATIENCE", 0)


def pytest_collection_modifyitems(items):
    # Most examples in docstrings solve a model.
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.large)


def pytest_unconfigure():
    _cache.cleanup()

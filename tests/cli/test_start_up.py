"""What a fresh process loads and caches, and how it stops."""

import os
import signal
import subprocess
import sys

import pytest

MODEL = ["--N", "40", "--I", "1", "--T", "1"]
PROGRAM = [sys.executable, "-m", "fpsolver"]


@pytest.mark.large
def test_start_up_leaves_slow_imports_out():
    slow = "{'matplotlib', 'xarray', 'optax', 'diffrax', 'h5py'}"
    code = f"import sys, fpsolver.cli.solutions, fpsolver.exports; print({slow} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache with XDG_CACHE_HOME")
@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
@pytest.mark.parametrize("usable", [True, False])
@pytest.mark.large
def test_cache_is_filled_if_it_can_be(tmp_path, variable, usable):
    if not usable:
        (tmp_path / "home").write_text("a file, where a folder should be")
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env[variable] = str(tmp_path / "home" / "cache")
    arguments = ["solve", "--N", "10", "--I", "0", "--T", "0", "--shape", "64", "--json"]
    done = subprocess.run(PROGRAM + arguments, env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "cache" not in done.stderr
    assert any(tmp_path.rglob("*-cache")) == usable


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.large
def test_ctrl_c_leaves_no_traceback():
    code = (
        "import time; from fpsolver import cli; from fpsolver.analyses import solve\n"
        "solve.solve = lambda *_, **__: (print(flush=True), time.sleep(60))\n"
        "cli.launch()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, "solve", *MODEL], **pipes) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=30)
    assert process.returncode == -signal.SIGINT and b"Traceback" not in err

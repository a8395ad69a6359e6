"""The command line as a process: its start, its streams, its devices and its cache."""

import io
import json
import os
import signal
import subprocess
import sys
import zlib

import pytest

import fpsolver as fp
from fpsolver import cli
from fpsolver.cli.commands import COMMANDS
from fpsolver.cli.report import counter

PROGRAM = [sys.executable, "-m", "fpsolver"]
QUICK = ["instanton", "--I", "0", "--T", "0"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a POSIX shell")


def python(code, *arguments, **environment):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_help_imports_neither_jax_nor_numpy():
    questions = [[], ["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]
    done = python(
        "import sys; from fpsolver.cli import launch\n"
        f"for sys.argv[1:] in {questions}:\n"
        "    try: launch()\n"
        "    except SystemExit as end: assert end.code == 0\n"
        "print({'jax', 'numpy'} & set(sys.modules), file=sys.stderr)"
    )
    assert done.stderr == "set()\n"
    assert all(f"Usage: fpsolver {name}" in done.stdout for name in COMMANDS)
    assert all(name in done.stdout for name in fp.examples.__all__)


@posix
@pytest.mark.parametrize("module", ["cyclopts", "jax"])
def test_ctrl_c_during_the_imports_ends_the_program_quietly(module):
    done = python(
        "import os, signal, sys\n"
        f"sys.addaudithook(lambda event, what: event == 'import' and what[0] == {module!r}"
        " and os.kill(os.getpid(), signal.SIGINT))\n"
        "from fpsolver.cli import launch; launch()",
        *QUICK,
    )
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGINT, "", "")


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with counter("points") as report:
        report(3, 3)
    assert ("\x1b" in stream.getvalue()) == terminal
    assert "\x1b[?25l" not in stream.getvalue()  # A kill would leave the cursor hidden.
    assert ("3/3" if terminal else "3 of 3 points\n") in stream.getvalue()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--help >/dev/full", "no space left"),
        ("--version >&-", "closed"),
        ("solve --n 2>/dev/full", ""),
        ("solve --n 2>&-", ""),
    ],
)
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_stream_that_cannot_be_written_gives_status_2(arguments, cause, unbuffered):
    command = ["sh", "-c", f'"$@" {arguments}', "sh", *PROGRAM]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", bool(cause))
    assert cause in done.stderr


@pytest.mark.parametrize(("fault", "status"), [(OSError(28, "Full"), 2), (BrokenPipeError(), 141)])
def test_files_are_written_though_stdout_fails(monkeypatch, tmp_path, fault, status):
    class Failing(io.StringIO):
        def write(self, text):
            raise fault

    monkeypatch.setattr(sys, "stdout", Failing())
    assert cli.main([*QUICK, "--out", str(tmp_path / "a.nc")]) == status
    assert fp.load(tmp_path / "a.nc").action == pytest.approx(2 / 3)


def test_a_crash_does_not_claim_a_printed_result():
    done = python("from fpsolver.cli import commands, launch; commands.run = None; launch()")
    assert done.returncode == 70 and "Traceback" in done.stderr


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_symbols_are_spelled_out_and_columns_still_line_up(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    assert cli.main(["solve", "--N", "10", "--I", "0", "--T", "0"]) == 0
    lines = stream.buffer.getvalue().decode(encoding).splitlines()
    header, value, slope = (
        next(line for line in lines[2:] if word in line)
        for word in ("Fokker-Planck" if encoding == "ascii" else "Fokker", "ln tau ", "dln tau/dN")
    )
    assert header.index("Instanton") == value.index("6.66667") == slope.index("0.66667")
    for name in COMMANDS:
        assert cli.main([name, "--help"]) == 0
    assert b"\\" not in stream.buffer.getvalue()


# A real plugin can fail while it loads, or later when JAX asks it for its devices.
PLUGINS = {
    "loading": "def initialize():\n    raise RuntimeError('driver too old')",
    "starting": (
        "from jax.extend.backend import register_backend_factory\n"
        "def start():\n    raise RuntimeError('driver too old')\n"
        "def initialize():\n"
        "    register_backend_factory('broken', start, priority=500, fail_quietly=False)"
    ),
}


@pytest.mark.parametrize(
    ("failure", "device", "status"),
    [
        ("starting", "cpu", 0),
        ("starting", "gpu", 2),
        ("starting", None, 2),
        ("loading", "gpu", 2),
        ("loading", None, 0),
    ],
)
@pytest.mark.skipif(os.path.exists("/dev/nvidiactl"), reason="needs a machine with no GPU")
@pytest.mark.large
def test_a_broken_gpu_plugin_is_named_and_spares_the_cpu(tmp_path, failure, device, status):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "broken.py").write_text(PLUGINS[failure])
    arguments = [*QUICK, "--json", *(["--device", device] if device else [])]
    code = "from fpsolver.cli import launch; launch()"
    done = python(code, *arguments, PYTHONPATH=str(tmp_path), JAX_PLATFORMS="")
    assert done.returncode == status and "Traceback" not in done.stderr
    assert ("driver too old" in done.stderr) == (device != "cpu")
    if status == 0:
        assert json.loads(done.stdout)["action"] == pytest.approx(2 / 3)
    else:
        assert "--device cpu" in done.stderr


CACHED = """
import jax, numpy as np
from fpsolver.cli.cache import keep_compiled_code
from fpsolver.cli.report import plain_warnings

keep_compiled_code()
with plain_warnings():
    print(*(jax.jit(lambda x: x + 1)(np.ones(size)).sum() for size in (1, 2)))
print(jax.config.jax_persistent_cache_enable_xla_caches)
"""


@pytest.mark.large
def test_a_truncated_cache_entry_is_replaced_and_xla_keeps_no_cache(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    python(CACHED, **settings)
    cut, whole = tmp_path.glob("*lambda*-cache")
    cut.write_bytes(cut.read_bytes()[:100])
    written = whole.stat().st_mtime_ns
    done = python(CACHED, **settings)
    assert (done.stdout, done.stderr) == ("2.0 4.0\nnone\n", "")
    assert cut.stat().st_size > 100
    if cut.read_bytes().startswith(zlib.compress(b"")[:2]):
        assert whole.stat().st_mtime_ns == written

"""Real sweeps in processes that are killed, or that share a folder."""

import os
import random
import signal
import subprocess
import sys
import time

import pytest
import xarray
from sweeping import arguments, table

import fpsolver as fp
from fpsolver.cli import main

MODEL = fp.Allee(N=10, I=0, T=0)
POINTS = "N\n" + "".join(f"{10 + i / 8}\n" for i in range(15))


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert main(arguments(folder, POINTS)) == 0
    return folder / "out"


@pytest.fixture
def start():
    processes = []

    def launch(command):
        # Even the quickest compilations are cached, as the command line does by default.
        environment = os.environ | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = [sys.executable, "-m", "fpsolver", *command]
        processes.append(subprocess.Popen(command, env=environment))
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def assert_same(folder, reference):
    assert (folder / "results.csv").read_bytes() == (reference / "results.csv").read_bytes()
    xarray.testing.assert_identical(*(fp.load(f / "results.nc") for f in (folder, reference)))


@pytest.mark.large
def test_a_sweep_matches_a_single_solve(undisturbed):
    data, single = fp.load(undisturbed / "results.nc"), fp.solve(MODEL)
    assert data.log_tau.values.ravel()[0] == pytest.approx(float(single.log_tau), abs=1e-4)
    row = table(undisturbed)[0]
    assert float(row["dlog_tau_dN"]) == pytest.approx(float(single.gradient["N"]), rel=1e-3)
    assert float(row["action"]) == pytest.approx(2 / 3)


@pytest.mark.large
def test_a_sweep_killed_at_random_moments_ends_the_same(undisturbed, tmp_path, start):
    command, out = arguments(tmp_path, POINTS), tmp_path / "out"
    kept = {}
    for _ in range(2):
        process, goal = start(command), len(kept) + random.randint(1, 3)
        while len(list(out.glob("chunks/*.json"))) < goal:
            assert process.poll() is None
            time.sleep(0.001)
        time.sleep(random.uniform(0, 0.01))
        process.kill()
        assert process.wait() == -signal.SIGKILL
        kept = {path: path.stat().st_ino for path in out.glob("chunks/*.json")} | kept
    assert main(command) == 0
    assert kept == {path: path.stat().st_ino for path in kept}
    assert_same(out, undisturbed)


@pytest.mark.large
def test_two_shards_at_once_end_the_same(undisturbed, tmp_path, start):
    command = arguments(tmp_path, POINTS)
    processes = [start([*command, "--shard", shard]) for shard in ("1/2", "2/2")]
    assert [process.wait(300) for process in processes] == [0, 0]
    assert_same(tmp_path / "out", undisturbed)

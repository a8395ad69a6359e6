"""What a kill loses, and whether host and device work together, on a pretended GPU and clock."""

import math
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import fpsolver as fp
from fpsolver.schemes.contract import Request
from fpsolver.sweeps import batch, devices, running
from fpsolver.sweeps.outcomes import Outcome
from fpsolver.sweeps.store import Store
from fpsolver.sweeps.study import from_model

MODEL = fp.Allee(10, 1, 0)


class Killed(BaseException):
    pass


@pytest.fixture
def job(monkeypatch):
    """Each point takes four meshes of two shapes, and its steps cost `job.cost(N)` seconds."""
    job = SimpleNamespace(now=0.0, kill=math.inf, spent={}, busy=False, overlapped=[], sizes=[])
    meshes = [fp.plan(MODEL, shape=[n], method="elements").meshes[0] for n in (64, 1024)]

    def spend(N, seconds):
        job.now += seconds
        job.spent[N] = job.spent.get(N, 0) + seconds
        if job.now > job.kill:
            raise Killed

    def steps(model, tol, method):
        N = float(model.N)
        for k in range(4):
            spend(N, job.cost(N)[0])
            yield Request(meshes[k > N % 3])
            job.overlapped.append(job.busy)
        return None, None

    def start(problems, size, slopes):
        def wait():
            job.busy = False
            for model, _ in problems:
                spend(float(model.N), job.cost(float(model.N))[1])
            return [0] * len(problems)

        assert not job.busy  # Two on the device would need twice the memory.
        job.busy = True
        job.sizes.append(len(problems))
        return wait

    monkeypatch.setattr(batch, "_steps", steps)
    monkeypatch.setattr(batch, "finished", lambda m, *_: Outcome(float(m.N), 0, {}, 0, "ok", ""))
    monkeypatch.setattr(devices, "start", start)
    monkeypatch.setattr(devices, "free_memory", lambda: 4e10)
    for module in batch, devices:
        monkeypatch.setattr(module, "platform", lambda: "gpu")
    for module in batch, running:
        monkeypatch.setattr(module, "monotonic", lambda: job.now)
    return job


@pytest.mark.parametrize(
    "cost",
    [
        lambda N: (0.1, 0.001),
        lambda N: (0.5, 0.05),
        lambda N: (0.01, 0.5),
        lambda N: (0.02 * (1 + N / 20), 0.01),
    ],
    ids=["quick", "slow host", "slow device", "ever slower"],
)
def test_a_kill_loses_less_than_a_minute(job, cost, tmp_path):
    job.cost, N = cost, list(range(1, 301))
    study = from_model(MODEL, {"N": N}, product=True, tol=None)
    for seconds in 65, 45:
        job.kill, job.spent, job.busy = job.now + seconds, {}, False
        with pytest.raises(Killed):
            running.run(study, tmp_path)
        store = Store.open(tmp_path)
        kept = {x.log_tau for k in store.manifest.chunks() for x in store.stored(k).values()}
        assert sum(spent for n, spent in job.spent.items() if n not in kept) < 60
        assert running.status(tmp_path).ok == len(kept) > 0
    job.kill, job.spent, job.busy = math.inf, {}, False
    running.run(study, tmp_path)
    assert set(job.spent) == set(N) - kept
    assert running.collect(tmp_path).log_tau.tolist() == N
    assert {path.suffix for path in (tmp_path / "chunks").iterdir()} == {".json"}


@pytest.mark.parametrize(("points", "largest"), [(16, 8), (600, 64)])
def test_the_host_plans_while_the_device_solves_large_batches(job, points, largest):
    job.cost = lambda N: (0.01, 0.0001)
    batch.solve_many([fp.Allee(N, 1, 0) for N in range(1, points + 1)], 1e-4)
    assert np.mean(job.overlapped) > 0.8 and max(job.sizes) >= largest


def test_a_launch_that_blocks_leaves_the_host_free(monkeypatch):
    planned, device = threading.Event(), jax.devices()[0]

    def launch(*_):
        assert planned.wait(60)
        return lambda: [jax.default_device.value]

    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "_launch", launch)
    with jax.default_device(device):
        wait = devices.start([], 2, False)
    planned.set()
    assert wait() == [device]

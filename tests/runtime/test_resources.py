"""Memory and devices, with stand-ins for control groups, Slurm and a GPU."""

import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

import fpsolver as fp
from fpsolver.linalg import elimination
from fpsolver.runtime import compiling
from fpsolver.runtime import memory as resources
from fpsolver.schemes import contract
from fpsolver.schemes.volumes.scheme import peak_memory

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """It has 100 GB available, and this process uses 1 GB."""
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=GB, vms=GB))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr("psutil.Process", lambda: process)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_groups", resources._groups.__wrapped__)
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "cached"),
    [
        ("0::", "job", "max", "current", "inactive_file"),
        ("4:memory:", "memory/job", "limit_in_bytes", "usage_in_bytes", "total_inactive_file"),
    ],
)
def test_a_groups_other_processes_count(machine, tmp_path, line, folder, limit, usage, cached):
    (tmp_path / "cgroup").write_text(f"{line}/job/step\n")
    (tmp_path / folder).mkdir(parents=True)
    for name, text in {limit: 8 * GB, usage: 7 * GB, "stat": f"{cached} {2 * GB}"}.items():
        (tmp_path / folder / f"memory.{name}").write_text(f"{text}\n")
    assert resources.free_memory() == 3 * GB


@pytest.mark.parametrize(
    ("variables", "free"),
    [
        ({"MEM_PER_NODE": "4096"}, 2**32 - GB),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "2"}, 2**31 - GB),
        ({"MEM_PER_NODE": "0"}, 100 * GB),
    ],
)
def test_slurms_limit_counts(machine, monkeypatch, variables, free):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert resources.free_memory() == free


def test_the_host_limits_a_gpu_only_when_it_is_short(machine, monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 40 * GB, "bytes_in_use": GB})
    monkeypatch.setattr(jax, "device_put", lambda x: SimpleNamespace(device=card))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "16384")
    assert resources.free_memory() == 39 * GB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    assert resources.free_memory() == 2**30 - GB


PEAK = """
import pathlib, fpsolver as fp
def read(key):
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.partition(key + ":")[2].split()[0])
model = fp.Allee(40, 1, 1)
before = read("VmRSS")
fp.solve(model, shape=(96, 48)).gradient
print(read("VmHWM") - before)
"""


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_the_estimate_covers_the_compiler(monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    used = int(subprocess.check_output([sys.executable, "-c", PEAK]))
    assert 0.3 < used / peak_memory((96, 48), quick_compile=False) < 1.2


def test_a_grid_whose_arrays_fit_but_not_its_compilation_is_refused(monkeypatch):
    monkeypatch.setattr(contract, "free_memory", lambda: GB // 2)
    with pytest.raises(fp.RangeError, match="256×128 cells needs"):
        fp.solve(fp.Allee(40, 1, 1), shape=(256, 128))


def test_a_cpu_chosen_on_a_gpu_node_is_treated_as_one(monkeypatch):
    on_cpu = elimination.memory((256, 128), quick_compile=True)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert elimination.memory((256, 128), quick_compile=True) != on_cpu
    for device in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(device):
            assert compiling.platform() == "cpu"
            assert elimination.memory((256, 128), quick_compile=True) == on_cpu


def test_without_a_cpu_backend_only_a_staged_instanton_is_refused(monkeypatch):
    def action(I):
        return fp.instanton(fp.Allee(100, I, 1)).action

    def unknown(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", unknown)
    assert jax.grad(action)(1.0) == pytest.approx(-0.164457, abs=1e-6)
    with pytest.raises(fp.InputError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(action)(1.0)

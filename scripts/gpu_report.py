"""Compile the solver's kernels for an A100 on a machine with no GPU, and report what they need.

    pip install --no-deps jax-cuda12-pjrt==V jax-cuda12-plugin==V nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu python scripts/gpu_report.py [planned] [spatial] [sweeps]

V is the version of jaxlib. Nothing runs on a GPU, so there are no times. The launches are a lower
bound: a loop of unknown length counts once, and so does a call of a library. The flops are XLA's
own count, in which every loop counts once and libraries count for nothing.
"""

import os
import re
import sys
from collections import Counter
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple
from unittest import mock

if (compiler := find_spec("nvidia") and find_spec("nvidia.cuda_nvcc")) is None:
    sys.exit("NVIDIA's compiler is not installed. See the first lines of this script.")
folder = compiler.submodule_search_locations[0]
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_cuda_data_dir={folder}"
sys.path.append(str(Path(__file__).parents[1] / "tests" / "reference"))

import jax
import numpy as np
from jax.experimental import topologies
from spatial_models import SPATIAL

import fpsolver as fp
from fpsolver.analyses import decay
from fpsolver.schemes.elements import capacities
from fpsolver.sweeps import batch, devices

MEMORY = 42_298_834_944
CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 1_555_200_000_000,
    "cuda_compute_capability": "{ major: 8 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
}
# These operations only name or pass on data that is already there.
NO_KERNEL = re.compile(
    r"parameter|constant|bitcast|.*tuple.*|.*-done|opt-barrier|after-all|add-dep.*"
)


class Cost(NamedTuple):
    launches: int
    nesting: int  # of loops of unknown length, at each trip of which the GPU waits for the host
    flops: float
    memory: int


def launches(text):
    """The launches of a compiled module, and the nesting of its loops of unknown length."""
    found = re.findall(
        r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
    )
    bodies = {"main" if entry else name: body for entry, name, body in found}

    @cache
    def count(name):
        total, nesting = 0, 0
        for operation, rest in re.findall(r" = .*? ([a-z][a-z-]*)\((.*)", bodies[name]):
            if operation in ("while", "call", "conditional"):
                called = set(re.findall(r"[\w.-]+", rest)) & set(bodies)
                inner, depth = max(map(count, called))
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                total += inner * (int(known[1]) if known else 1)
                nesting = max(nesting, depth + (operation == "while" and not known))
            elif not NO_KERNEL.fullmatch(operation):
                total += 1
        return total, nesting

    return count("main")


def cost(function, *arguments, places=None):
    """The cost of a function, or of a batch of it with so many places."""
    fields = " ".join(f"{key}: {value}" for key, value in CARD.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    where, leading = jax.sharding.SingleDeviceSharding(card.devices[0]), (places,) * bool(places)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(leading + np.shape(x), x.dtype, sharding=where), arguments
    )
    jax.clear_caches()
    with mock.patch("jax.default_backend", return_value="gpu"):
        jitted = jax.jit(jax.vmap(function) if places else function)
        code = jitted.lower(*shapes).compile()
        # Only a backend that is present counts flops.
        unplaced = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)
        flops = jitted.lower(*unplaced).cost_analysis()["flops"]
    return Cost(*launches(code.as_text()), flops, code.memory_analysis().temp_size_in_bytes)


def row(work, found):
    cells = (
        f"{found.launches:.0f}",
        found.nesting,
        f"{found.flops / 1e9:.3g}",
        f"{found.memory / 1e9:.3g}",
    )
    print("|", work, *(f"| {cell}" for cell in cells), "|", flush=True)


def with_derivatives(model, mesh):
    reading = decay.read(model, mesh)
    return reading._replace(detail=decay.slope(model, mesh, reading.detail))


def planned():
    model = fp.Allee(40, 1, 1)
    plan = fp.plan(model)
    found = cost(jax.value_and_grad(lambda m: fp.solve(m, plan).log_tau), model)
    row("Value and gradient of a planned `Allee(40, 1, 1)`", found)


def spatial():
    sde = SPATIAL[0].sde()
    mesh = fp.plan(sde, shape=(56, 40, 32), method="elements").meshes[0]
    row("One mesh of 56×40×32 points, with derivatives", cost(with_derivatives, sde, mesh))


def sweep(count):
    """The sweep forms its batches as on a GPU, and the CPU solves their meshes one by one."""
    batches, examples, start = Counter(), {}, devices.start

    def record(problems, size, slopes):
        key = problems[0][1].capacity, size
        batches[key] += 1
        examples[key] = problems[0]
        readings = [start([problem], 1, slopes)()[0] for problem in problems]
        return lambda: readings

    values, gpu = np.geomspace(0.1, 10, count), {"platform": lambda: "gpu"}
    with (
        mock.patch.multiple(devices, start=record, free_memory=lambda: 0.75 * MEMORY, **gpu),
        mock.patch.multiple(batch, **gpu),
        mock.patch.multiple(capacities, **gpu),
    ):
        fp.sweep(fp.Allee(40, 1, 1), I=values, T=values)
    # The launches hardly depend on the size of a batch, so the largest of each shape stands for
    # all.
    largest = dict(sorted(batches))
    costs = {
        shape: cost(with_derivatives, *examples[shape, n], places=n) for shape, n in largest.items()
    }
    total = sum(times * costs[shape].launches for (shape, _), times in batches.items())
    flops = sum(
        times * n / largest[shape] * costs[shape].flops for (shape, n), times in batches.items()
    )
    _, nesting, _, memory = np.max(list(costs.values()), axis=0)
    work = f"{count}×{count} sweep of `Allee(40, I, T)` in {batches.total()} batches, per point"
    row(work, Cost(total / count**2, int(nesting), flops / count**2, memory))


def sweeps():
    sweep(4)
    sweep(20)


PARTS = {part.__name__: part for part in (planned, spatial, sweeps)}
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"No part is called {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
print("| Work | Launches | Nested loops | GFLOP | Peak GB |\n|---|---|---|---|---|")
for name in sys.argv[1:] or PARTS:
    PARTS[name]()

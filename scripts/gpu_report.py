"""Compile the solver's kernels for an A100 on a machine with no GPU, and report what they need.

    pip install --no-deps jax-cuda12-pjrt==V jax-cuda12-plugin==V nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu python scripts/gpu_report.py [planned] [spatial] [sweeps]

V is the version of jaxlib. Nothing runs on a GPU, so there are no times. The GPU's program is also
run on the CPU, to count the trips of each loop whose length is not known in advance. At each such
trip the GPU waits for the host. A call of a library counts as one launch, though it may make more.
The flops are XLA's own count, in which every loop counts once and libraries count for nothing.
"""

import os
import re
import sys
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import cache, reduce
from importlib.util import find_spec
from itertools import count
from operator import or_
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
from jax import lax
from jax.experimental import topologies
from spatial_models import SPATIAL

import fpsolver as fp
from fpsolver.analyses import decay
from fpsolver.runtime import compiling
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


# The host's work on one mesh of a sweep takes about so many seconds, which sets the sweep's pace.
HOST_SECONDS = 0.05
PLACES = 8  # The size of the batches that are compiled.


class Cost(NamedTuple):
    launches: float
    trips: float  # of loops of unknown length
    fewest: float  # the launches if each loop of unknown length made one trip
    flops: float
    memory: int


@contextmanager
def as_on_a_gpu(trips=None):
    """Trace the GPU's branches afresh, with loops numbered in the order in which they are met.

    With `trips`, each run of a loop of unknown length adds its length to the list of that number.
    """
    numbers, while_loop, fori_loop = count(), lax.while_loop, lax.fori_loop

    def note(number, length):
        if trips is not None:
            jax.debug.callback(lambda n: trips[number].append(int(n)), length)

    def numbered_while(condition, body, state):
        with jax.named_scope(f"loop{(number := next(numbers))}"):
            if trips is None:
                return while_loop(condition, body, state)
            length, state = while_loop(
                lambda x: condition(x[1]), lambda x: (x[0] + 1, body(x[1])), (np.int64(0), state)
            )
        note(number, length)
        return state

    def numbered_fori(first, stop, body, state):
        if not isinstance(stop, jax.core.Tracer):
            return fori_loop(first, stop, body, state)
        note(number := next(numbers), stop - first)
        with jax.named_scope(f"loop{number}"):
            return fori_loop(first, stop, body, state)

    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch.multiple(lax, while_loop=numbered_while, fori_loop=numbered_fori),
        mock.patch.object(compiling, "_kept", {}),
    ):
        jax.clear_caches()
        yield


def counting(function, *example):
    """The function compiled for the CPU. It also returns the mean length of each of its loops."""
    trips = defaultdict(list)
    with as_on_a_gpu(trips):
        code = jax.jit(function).lower(*example).compile()

    def run(*arguments):
        trips.clear()
        result = jax.device_get(code(*arguments))
        jax.effects_barrier()
        return result, Counter({number: np.mean(lengths) for number, lengths in trips.items()})

    return run


def launches(text, trips):
    """A compiled module's launches and open trips, if each loop makes trips(number)."""
    bodies = computations(text)

    @cache
    def within(name):
        total = np.zeros(2)
        for operation, rest, called in bodies[name]:
            if operation == "while":
                each = sum(map(within, called))
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                    total += int(known[1]) * within(re.search(r"body=%?([\w.-]+)", rest)[1])
                else:
                    number = re.search(r'op_name="[^"]*loop(\d+)\)*/while"', rest)
                    assert number, f"This loop's trips were not counted: {rest[-400:]}"
                    total += trips(int(number[1])) * np.add(each, [0, 1])
            elif called:
                total += max(map(within, called), key=tuple)
            elif not NO_KERNEL.fullmatch(operation):
                total[0] += 1
        return total

    return within("main")


@cache
def computations(text):
    """By computation: each operation, the rest of its line, and the computations that it runs."""
    found = re.findall(
        r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
    )
    bodies = {"main" if entry else name: body for entry, name, body in found}

    def called(operation, rest):
        names = (
            re.findall(r"[\w.-]+", rest) if operation in ("while", "call", "conditional") else ()
        )
        return bodies.keys() & names

    lines = {name: re.findall(r" = .*? ([a-z][a-z-]*)\((.*)", x) for name, x in bodies.items()}
    return {name: [(*line, called(*line)) for line in own] for name, own in lines.items()}


def compiled(function, *arguments, places=None):
    """A function or a batch of it with so many places, as a function from its trips to its cost."""
    fields = " ".join(f"{key}: {value}" for key, value in CARD.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    on = getattr(jax.sharding, "make_single_device_sharding", None)  # Older JAX lacks it.
    where = (on or jax.sharding.SingleDeviceSharding)(card.devices[0])
    leading = (places,) * bool(places)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(leading + np.shape(x), x.dtype, sharding=where), arguments
    )
    with as_on_a_gpu():
        jitted = jax.jit(jax.vmap(function) if places else function)
        code = jitted.lower(*shapes).compile()
        # Only a backend that is present counts flops.
        unplaced = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)
        flops = jitted.lower(*unplaced).cost_analysis()["flops"]
    text, memory = code.as_text(), code.memory_analysis().temp_size_in_bytes
    fewest = launches(text, lambda number: 1)[0]
    return lambda trips: Cost(*launches(text, trips.__getitem__), fewest, flops, memory)


def cost(function, *arguments):
    return compiled(function, *arguments)(counting(function, *arguments)(*arguments)[1])


def row(work, found):
    cells = [f"{n:.4g}" for n in found[:3]] + [f"{n / 1e9:.3g}" for n in found[3:]]
    print("|", work, *(f"| {cell}" for cell in cells), "|", flush=True)


def with_derivatives(model, mesh):
    return devices._read(decay.read, decay.slope, model, mesh)


def planned():
    model = fp.Allee(40, 1, 1)
    plan = fp.plan(model)
    found = cost(jax.value_and_grad(lambda m: fp.solve(m, plan).log_tau), model)
    row("Value and gradient of a planned `Allee(40, 1, 1)`", found)


def spatial():
    sde = SPATIAL[0].sde()
    mesh = fp.plan(sde, shape=(56, 40, 32), method="elements").meshes[0]
    row("One mesh of 56×40×32 points, with derivatives", cost(with_derivatives, sde, mesh))


def sweep(side, solvers, costs):
    """The sweep forms its batches as on a GPU, and the CPU solves their meshes one by one."""
    batches, meshes = [], []

    def record(problems, size, slopes):
        shape = problems[0][1].capacity
        if shape not in solvers:
            solvers[shape] = counting(with_derivatives, *problems[0])
        results, trips = zip(*(solvers[shape](*problem) for problem in problems), strict=True)
        # Each loop of a batch runs until its slowest member is done.
        batches.append((shape, size, reduce(or_, trips), problems[0]))
        meshes.extend(problems)
        return lambda: list(results)

    values, gpu = np.geomspace(0.1, 10, side), {"platform": lambda: "gpu"}
    with (
        mock.patch.multiple(devices, start=record, free_memory=lambda: 0.75 * MEMORY, **gpu),
        mock.patch.multiple(batch, monotonic=lambda: HOST_SECONDS * len(meshes), **gpu),
        mock.patch.multiple(capacities, **gpu),
    ):
        data = fp.sweep(fp.Allee(40, 1, 1), I=values, T=values)
    assert (data.status == "ok").all(), set(data.reason.values.ravel())
    found = []
    # The launches hardly depend on the size of a batch, so one size of each shape stands for all.
    for shape, size, trips, example in batches:
        if shape not in costs:
            costs[shape] = compiled(with_derivatives, *example, places=PLACES)
        found.append(np.multiply(costs[shape](trips), [1, 1, 1, size / PLACES, size / PLACES]))
    kinds = len({(shape, size) for shape, size, *_ in batches})
    work = f"{side}×{side} sweep of `Allee(40, I, T)`, per point"
    work += f" ({len(batches)} batches of {kinds} kinds)"
    row(work, [*np.sum(found, 0)[:-1] / side**2, np.max(found, 0)[-1]])


def sweeps():
    solvers, costs = {}, {}
    for side in 4, 20:
        sweep(side, solvers, costs)


PARTS = {part.__name__: part for part in (planned, spatial, sweeps)}
if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"No part is called {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
print(
    "| Work | Launches | Open trips | Launches with one trip | GFLOP | Peak GB |\n"
    + "|---" * 6
    + "|"
)
for name in sys.argv[1:] or PARTS:
    PARTS[name]()

"""A sweep beside its single solves."""

import tempfile
import time
from itertools import product

import jax
import numpy as np
from timing import peak_bytes, row

import fpsolver as fp
from fpsolver.models.allee_path import optimal_path


def _sweep(model, **values):
    with tempfile.TemporaryDirectory() as folder:
        return fp.sweep(model, out=folder, **values)


def sweep():
    """After each chunk of the sweep, its points are solved singly, so that noise slows both."""
    model, axis = fp.Allee(40, 1, 1), np.geomspace(0.1, 10, 20)
    points, singles, compiling, apart = list(product(axis, axis)), [], [], []

    def listen(event, duration, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            compiling.append(duration)

    def clock():
        """Stands still while JAX lowers and compiles."""
        return time.perf_counter() - sum(compiling)

    def catch_up(done, total):
        optimal_path.cache_clear()  # or the single solves would get the sweep's paths for free
        start = clock()
        for I, T in points[len(singles) : done]:
            solution = fp.solve(fp.Allee(40, I, T))
            jax.block_until_ready(solution.gradient)
            singles.append(float(solution.log_tau))
        apart.append(clock() - start)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for I, T in product(axis[[0, 10, -1]] * 1.001, repeat=2):
        jax.block_until_ready(fp.solve(fp.Allee(40, I, T)).gradient)
    _sweep(model, I=axis[::4] * 1.001, T=axis[::4])
    start = clock()
    found = _sweep(model, I=axis, T=axis, progress=catch_up)
    together = clock() - start - sum(apart)
    gap = np.abs(found["log_tau"].values.ravel() - np.array(singles)).max()
    ratio = together / sum(apart)
    measured = f"{together:.0f} s: {ratio:.2f}× its single solves, within {gap:.0e}"
    row("20×20 sweep at N = 40, with derivatives", measured, "1.3×", ratio <= 1.3 and gap <= 1e-4)


def sweep_memory():
    """The larger sweep has ten close neighbours for each point, so that it meets the same grids."""
    axis = np.geomspace(0.1, 10, 20)

    def peak(copies):
        I = np.outer(1 + 1e-6 * np.arange(copies), axis).ravel()
        return peak_bytes(lambda: _sweep(fp.Allee(40, 1, 1), I=I, T=axis))[0]

    few, many = peak(1), peak(10)
    measured = f"{few / 1e9:.2f} GB, then {many / 1e9:.2f} GB"
    row(
        "Peak memory of that sweep, then of one of 200×20", measured, "flat: 1.1×", many < 1.1 * few
    )

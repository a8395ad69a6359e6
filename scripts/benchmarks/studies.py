"""A sweep beside its single solves."""

import tempfile
import time
from itertools import product

import jax
import numpy as np
from timing import peak_bytes, row

import fpsolver as fp
from fpsolver.allee.path import optimal_path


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
    def peak(*counts):
        I, T = (np.geomspace(0.1, 10, count) for count in counts)
        return peak_bytes(lambda: _sweep(fp.Allee(40, 1, 1), I=I, T=T))[0]

    peak(20, 20)  # compiles and imports, some of which a sweep does only near its end
    few, many = peak(20, 20), peak(50, 80)
    measured = f"{few / 1e9:.2f} GB, then {many / 1e9:.2f} GB"
    row("Peak memory of that sweep, then of one of 50×80", measured, "flat: 1.1×", many < 1.1 * few)

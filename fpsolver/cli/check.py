"""`fpsolver check`: whether this machine and these versions give right answers."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, NamedTuple

from cyclopts import Parameter

from fpsolver.cli.report import as_json, print_prose, print_table, progress
from fpsolver.cli.runtime import Device, on_device
from fpsolver.errors import InputError

if TYPE_CHECKING:
    import jax
    from jaxtyping import ArrayLike

    from fpsolver.cli.check_problems import Problem

    # ln τ, its error, whether it converged, and its derivative.
    Found = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]

FORMAT_VERSION = 1
# Refinement controls only ln τ, so a derivative's relative miss may be this multiple of `tol`.
_GRADIENT_TOLS = 10


class Outcome(NamedTuple):
    """One problem on one device. For a batch, each miss and the error are the largest."""

    failure: str | None
    miss: float = math.nan
    error: float = math.nan
    gradient_miss: float = math.nan
    first_seconds: float = math.nan
    seconds: float = math.nan


def check(
    *,
    device: Device = None,
    out: Annotated[str | None, Parameter(help="Store the report in this JSON file.")] = None,
) -> int:
    """Solve problems with known answers, to check this machine and its GPU.

    It takes a few minutes. On a GPU, each problem is solved on the CPU too. The exit status is 1 if
    an answer is missed. Example: `fpsolver check --device gpu --out report.json`
    """
    from fpsolver.io.destination import check_destination, write_atomically

    if out is not None and check_destination(out) and not out.lower().endswith(".json"):
        raise InputError(f"--out writes JSON, but {out!r} ends otherwise. End it in .json.")
    with on_device(device), progress() as report:
        from fpsolver.cli.check_problems import PROBLEMS

        devices, results = _devices(), []
        for number, problem in enumerate(PROBLEMS, 1):
            outcomes = {}
            for kind, one in devices.items():
                report(f"{number} of {len(PROBLEMS)}, on the {kind.upper()}: {problem.name}")
                outcomes[kind] = _attempt(problem, one)
            results.append((problem, outcomes))
    versions, kinds = _versions(), {kind: _described(one) for kind, one in devices.items()}
    passed = _print(results, kinds, versions)
    if out is not None:
        record = {"format": "fpsolver check", "format_version": FORMAT_VERSION, "passed": passed}
        problems = [
            {"name": problem.name, "tol": problem.tol} | {k: x._asdict() for k, x in found.items()}
            for problem, found in results
        ]
        record |= {"versions": versions, "devices": kinds, "problems": problems}
        write_atomically(out, f"{as_json(record, indent=2)}\n".encode())
    return int(not passed)


def _devices() -> dict[str, "jax.Device"]:
    """The device in use, and then the CPU unless JAX_PLATFORMS leaves it out."""
    import jax

    from fpsolver.runtime.compiling import platform
    from fpsolver.runtime.placement import on_host

    devices = {platform(): jax.device_put(0.0).device}
    with on_host():
        return devices | {platform(): jax.device_put(0.0).device}


def _described(device: "jax.Device") -> str:
    import os
    import platform

    if device.platform == "cpu":
        return f"{platform.machine()}, {os.cpu_count()} cores"
    return " ".join(f"{device.device_kind}, {device.client.platform_version}".split())


def _versions() -> dict[str, str]:
    import platform

    from fpsolver.io.datasets import versions

    return versions() | {"python": platform.python_version(), "system": platform.platform()}


def _attempt(problem: "Problem", device: "jax.Device") -> Outcome:
    """Solve twice, since the first time includes compiling. Both answers must be right."""
    import jax
    import numpy as np

    from fpsolver.cli.check_problems import REFERENCE_ERROR
    from fpsolver.runtime.placement import however_small

    runs, seconds = [], []
    try:
        with jax.default_device(device), however_small():
            start, solve = time.perf_counter(), _solver(problem)
            for _ in range(2):
                runs.append(np.array(jax.device_get(solve()), float).reshape(4, -1))
                seconds.append(time.perf_counter() - start)
                start = time.perf_counter()
    # Whatever goes wrong on this device is a finding, and the other problems still tell something.
    except Exception as fault:
        return Outcome(" ".join(f"{type(fault).__name__}: {fault}".split()))
    log_tau, error, converged, slope = np.stack(runs, 1)
    right, right_slope = np.array([[problem.answer(a) for a in problem.batch or [1.0]]]).T.mT
    miss, slope_miss = abs(log_tau - right), abs(slope / right_slope - 1).max()
    demands = {
        "The result is not converged.": converged.all(),
        "ln τ is outside its error bar.": (miss <= error + REFERENCE_ERROR).all(),
        "The derivative is wrong.": slope_miss <= _GRADIENT_TOLS * problem.tol,
    }
    failure = " ".join(text for text, met in demands.items() if not met)
    return Outcome(failure or None, miss.max(), error.max(), slope_miss, *seconds)


def _solver(problem: "Problem") -> Callable[[], "Found"]:
    import jax
    import numpy as np

    from fpsolver.analyses.plans import plan
    from fpsolver.analyses.solve import solve
    from fpsolver.schemes.choice import checked_method

    model = problem.model()

    def single() -> "Found":
        found = solve(model, tol=problem.tol, method=problem.method, progress=lambda _: None)
        return found.log_tau, found.error, found.converged, found.gradient["a"]

    if not problem.batch:
        return single
    meshes = plan(model, tol=problem.tol, method=checked_method(problem.method))

    def planned(a: "jax.Array") -> "tuple[jax.Array, tuple[ArrayLike, ...]]":
        found = solve(model.with_parameters({"a": a}), meshes)
        return found.log_tau, (found.log_tau, found.error, found.converged)

    compiled = jax.jit(jax.vmap(jax.grad(planned, has_aux=True)))

    def batch() -> "Found":
        slope, (log_tau, error, converged) = compiled(np.array(problem.batch))
        return log_tau, error, converged, slope

    return batch


def _print(
    results: list[tuple["Problem", dict[str, Outcome]]],
    devices: dict[str, str],
    versions: dict[str, str],
) -> bool:
    """Returns whether all passed."""
    header, rows, failures = ["", "Result"], [], []
    for kind in map(str.upper, devices):
        header += [
            f"{kind} miss\nin ln τ",
            "Error\nbar",
            "Miss in\nslope",
            "First\n(s)",
            "Again\n(s)",
        ]
    for problem, outcomes in results:
        own = [
            f"{problem.name}, on the {k.upper()}: {x.failure}"
            for k, x in outcomes.items()
            if x.failure
        ]
        rows.append([problem.name, "FAILED" if own else "ok"])
        failures += own
        for x in outcomes.values():
            rows[-1] += [f"{miss:.1e}" for miss in (x.miss, x.error, x.gradient_miss)]
            rows[-1] += [f"{x.first_seconds:.1f}", f"{x.seconds:.2f}"]
    title = [f"{kind.upper()}: {text}" for kind, text in devices.items()]
    print_table("\n".join([*title, ", ".join(map(" ".join, versions.items()))]), header, rows)
    print_prose("\n".join(["", *(failures or [f"All {len(rows)} problems passed."])]))
    return not failures

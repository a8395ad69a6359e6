"""`fpsolver sweep`, `status` and `merge`: many points, in a folder that keeps finished work."""

import functools
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from fpsolver.cli.cache import keep_compiled_code
from fpsolver.cli.model import NO_FLAGS, MethodFlag, ModelFlags, number
from fpsolver.cli.outputs import names_a_file
from fpsolver.cli.report import counter, plain_warnings, print_json, say
from fpsolver.cli.runtime import Device, on_device
from fpsolver.cli.slurm import NO_SLURM, SlurmFlags
from fpsolver.errors import InputError

if TYPE_CHECKING:
    from fpsolver.sweeps.allocation import Resources
    from fpsolver.sweeps.running import Status
    from fpsolver.sweeps.study import Study

SweepFolder = Annotated[str, Parameter(help="The folder that `sweep --out` named.")]


def sweep(
    file: Annotated[
        str, Parameter(help="A .toml study, or a CSV file with a column per parameter.")
    ],
    /,
    *,
    out: Annotated[str, Parameter(help="The folder for finished work and the results.")],
    shard: Annotated[str | None, number("i/n: compute only part i of n, from 1.")] = None,
    tol: Annotated[
        float | None, number("Absolute tolerance in ln τ. The study's, or 1e-4, if left out.")
    ] = None,
    method: MethodFlag = "auto",
    device: Device = None,
    model: ModelFlags = NO_FLAGS,
    slurm: SlurmFlags = NO_SLURM,
) -> int:
    """Solve a model at many parameter values, and keep the work as it finishes.

    The same command again computes only what is missing, or failed for want of memory. The model's
    flags fix a parameter at every point. Example: `fpsolver sweep points.csv --T 0 --out scan`
    """
    from fpsolver.io.destination import resolve
    from fpsolver.sweeps import running

    if names_a_file(out) and not resolve(out).is_dir():
        raise InputError(
            f"--out names the sweep's folder, but {out!r} ends like a file. Leave out the ending: "
            "results.csv and results.nc are written inside the folder."
        )
    part = (1, 1) if shard is None else _shard(shard)
    spec, settings = model.fixed()
    read = functools.partial(_read, file, spec, settings, tol, method)
    if (resources := slurm.resources()) is not None:
        if shard is not None:
            raise InputError("--slurm makes its own shards. Leave out --shard, and give --jobs.")
        # A login node often has the GPU plugin but no card on which it could start.
        with on_device("cpu"):
            return _submit(read(), out, resources, device)
    with on_device(device):
        study = read()
        with counter("points") as report:
            own = running.run(study, out, shard=part, progress=report)
    whole = running.status(out)
    if not whole.missing:
        return _merge(out)
    print(f"Shard {part[0]}/{part[1]}: {_summary(own)}")
    print(f"{whole.missing} of {whole.total} points remain. The last shard writes the results.")
    return int(own.ok < own.done)


def status(
    folder: SweepFolder,
    /,
    *,
    json: Annotated[bool, Parameter(help="Print one JSON object.", show_default=False)] = False,
) -> int:
    """Count a sweep's finished, failed and missing points."""
    from fpsolver.sweeps import cluster, running

    counts = running.status(folder)
    jobs = cluster.jobs(folder)
    if json:
        listed = {"jobs": [job._asdict() for job in jobs]} if jobs else {}
        print_json(counts._asdict() | {"missing": counts.missing} | listed)
    else:
        print(_summary(counts))
        for job in jobs:
            print(f"Job {job.id}, shard {job.shard}/{job.shards}: {job.state}")
        if jobs and counts.missing and all(job.over for job in jobs):
            print(f"No job is left. See the logs, such as {jobs[0].log!r}, and submit again.")
    return 0


def merge(folder: SweepFolder, /) -> int:
    """Write results.csv and results.nc from a finished sweep, as sweep does at its end."""
    with on_device("cpu"):
        return _merge(folder)


def _merge(folder: str) -> int:
    from fpsolver.io.destination import resolve
    from fpsolver.sweeps import dataset as sweeps
    from fpsolver.sweeps import running
    from fpsolver.sweeps.store import DATASET, TABLE

    dataset = sweeps.merge(folder)
    counts = running.status(folder)
    print(_summary(counts))
    print(*(resolve(folder) / name for name in (TABLE, DATASET)), sep="\n")
    wrong = (dataset["status"].values.ravel() != "ok").nonzero()[0]
    if len(wrong):
        reason = dataset["reason"].values.ravel()[wrong[0]]
        say(f"Point {wrong[0] + 1} is the first that is not ok: {reason}")
    if remark := sweeps.remarks(dataset):
        say(remark)
    return int(len(wrong) > 0)


def _read(
    file: str, spec: str | None, settings: dict[str, float], tol: float | None, method: MethodFlag
) -> "Study":
    from fpsolver.sweeps.reading import read_study

    study = read_study(file, model=spec, settings=settings, tol=tol)
    # A parameter under a wrong name would otherwise take its default unnoticed.
    if study.labels:
        say(f"These columns are kept as labels, and set no parameter: {', '.join(study.labels)}.")
    if ":" in (study.spec or "") and (first := study.first_model()) is not None:
        if hidden := [name for name in study.columns if name not in first.parameters()]:
            say(f"These get no derivative, since they are not in params: {', '.join(hidden)}.")
    return study if method == "auto" else replace(study, method=method)


def _submit(study: "Study", out: str, resources: "Resources", device: str | None) -> int:
    from fpsolver.sweeps import cluster, running

    # A job that was given a GPU and cannot use it should say so, and not crawl along on a CPU.
    work = functools.partial(_job, device=device or ("gpu" if resources.has_gpu else None))
    jobs = cluster.submit(study, out, resources, work=work)
    if jobs:
        print(f"Submitted {', '.join(job.id for job in jobs)}. Follow them with fpsolver status.")
    elif running.status(out).missing:
        print("Nothing to submit: the missing points have jobs already.")
    else:
        return _merge(out)
    return 0


def _job(study: "Study", folder: str, *, shard: tuple[int, int], device: str | None) -> None:
    """One job of an array. The last to finish writes the results."""
    from fpsolver.sweeps import running

    keep_compiled_code()
    with plain_warnings(), on_device(device), counter("points") as report:
        running.run(study, folder, shard=shard, progress=report)
    if not running.status(folder).missing:
        _merge(folder)


def _summary(counts: "Status") -> str:
    return (
        f"{counts.done} of {counts.total} points done: {counts.ok} ok, "
        f"{counts.not_converged} not converged, {counts.failed} failed."
    )


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard is {text!r}. Give i/n with i from 1 to n, such as 2/8.")
    return int(match[1]), int(match[2])

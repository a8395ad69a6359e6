"""A sweep as a Slurm job array of shards, through submitit."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, NamedTuple

import platformdirs
import psutil

from fpsolver.errors import InputError
from fpsolver.io.destination import FilePath
from fpsolver.sweeps import records, running
from fpsolver.sweeps.allocation import NAMES, Resources
from fpsolver.sweeps.store import Store
from fpsolver.sweeps.study import Study

JOBS = "jobs"

_OVER = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "ENDED", "FAILED", "NODE_FAIL"}
_OVER |= {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
# submitit hides all of Slurm's variables. These name the cluster, or set what no flag here does.
_PASSED_ON: tuple[str, ...] = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
_PASSED_ON += ("SBATCH_ACCOUNT", "SBATCH_CONSTRAINT", "SBATCH_QOS", "SBATCH_RESERVATION")
# submitit quotes for the shell. But it and Slurm both expand %, and #SBATCH lines are no shell.
_UNQUOTABLE = re.compile(r"""[^ -~]|[%\\'"#]""")


class Job(NamedTuple):
    """One job. Its state is Slurm's word, ENDED once Slurm has forgotten it, or UNKNOWN."""

    id: str
    shard: int
    shards: int
    state: str
    log: str

    @property
    def over(self) -> bool:
        return self.state in _OVER


def submit(
    study: Study,
    folder: FilePath,
    resources: Resources,
    *,
    work: Callable[..., object] = running.run,
    local: bool = False,
) -> list[Job]:
    """Start a job for each shard that lacks points and has no job. Returns the new jobs.

    Each calls work(study, folder, shard=(i, n)). With `local`, they are processes on this machine.
    """
    submitit = _submitit()
    if study.spec is None:
        raise InputError("A job cannot load a model made in Python. Name it as file.py:name.")
    if not local and not (shutil.which("sbatch") and shutil.which("srun")):
        raise InputError("Slurm's sbatch is not here. Submit on a login node, or use --shard.")
    store = Store.claim(folder, study)
    home, manifest = store.folder.resolve(), store.manifest
    earlier = jobs(home)
    if any(job.state == "UNKNOWN" for job in earlier):
        raise InputError("squeue does not say whether the earlier jobs still run. Try again later.")
    busy = [job for job in earlier if not job.over]
    # Another number of shards would overlap with those that are under way.
    count = busy[0].shards if busy else min(resources.jobs, len(manifest.chunks()))
    shards = [
        shard
        for shard in sorted(set(range(1, count + 1)) - {job.shard for job in busy})
        if any(store.pending(index) for index in manifest.chunks((shard, count)))
    ]
    if not shards:
        return []
    # One query must find all jobs, so new ones join those that are under way.
    clusters = (
        (records.read(home / JOBS / "jobs.json") or {}).get("clusters") if busy else _clusters()
    )
    records.write(home / JOBS / "study.json", {"study": study.to_json()})
    name = f"fpsolver-{_digest(home)}"
    executor = _executor(_plain_path(home / JOBS), name, resources, clusters, local)
    tasks = [_Task(work, str(home), (shard, count), resources.requeue > 0) for shard in shards]
    passed = _PASSED_ON if resources.partition else (*_PASSED_ON, "SBATCH_PARTITION")
    settings = {key: os.environ[key] for key in passed if key in os.environ}
    try:
        # Inside an allocation, its variables would pass for the new jobs' own.
        with submitit.helpers.clean_env():
            os.environ.update(settings)
            started = executor.submit_array(tasks)
    except submitit.core.utils.FailedJobError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Slurm refused the jobs: {cause}. Check the flags with sinfo.") from None
    new = [
        Job(job.job_id, shard, count, "PENDING", str(home / JOBS / job.paths.stdout.name))
        for job, shard in zip(started, shards, strict=True)
    ]
    kept = [job for job in earlier if job.shards == count and job.shard not in shards]
    listed = [[job.id, job.shard] for job in sorted(kept + new, key=lambda job: job.shard)]
    content = {"name": name, "local": local, "clusters": clusters, "shards": count, "jobs": listed}
    records.write(home / JOBS / "jobs.json", content)
    return new


def jobs(folder: FilePath) -> list[Job]:
    """The latest job of each shard. Needs no submitit."""
    place = Path(os.path.expanduser(folder)) / JOBS
    if (content := records.read(place / "jobs.json")) is None:
        return []
    ids = [id for id, _ in content["jobs"]]
    states = (
        _processes(ids) if content["local"] else _queue(content["name"], content.get("clusters"))
    )
    return [
        Job(
            id,
            shard,
            content["shards"],
            "UNKNOWN" if states is None else states.get(id, "ENDED"),
            str(place / f"{id}_0_log.out"),
        )
        for id, shard in content["jobs"]
    ]


@dataclass(frozen=True)
class _Task:
    """What a job runs. It travels as a pickle, so none of it passes through a shell."""

    work: Callable[..., object]
    folder: str
    shard: tuple[int, int]
    requeue: bool

    def __call__(self) -> None:
        self._take_signals()
        path = Path(self.folder, JOBS, "study.json")
        if (content := records.read(path)) is None:
            raise InputError(f"{str(path)!r} is missing or damaged. Submit the sweep again.")
        self.work(Study.from_json(content["study"]), self.folder, shard=self.shard)

    def checkpoint(self) -> object:
        """submitit requeues what has this method. Finished chunks are all the state."""
        return _submitit().helpers.DelayedSubmission(self)

    def _take_signals(self) -> None:
        warning = _submitit().JobEnvironment._usr_sig()
        requeue: Any = signal.getsignal(warning)

        def leave(number: int, frame: FrameType | None) -> None:
            # An exception from here, even SystemExit, would land inside a solve or a user's
            # function, and be stored as a point's failure. Writes are atomic, so stop dead.
            status = 1
            try:
                requeue(number, frame)
            except SystemExit as end:
                status = end.code if isinstance(end.code, int) else 1
            except Exception as error:
                print(error, file=sys.stderr, flush=True)
            finally:
                os._exit(status)

        signal.signal(warning, leave if self.requeue else signal.SIG_IGN)
        if not self.requeue:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Submitit would ignore it.


def _submitit() -> ModuleType:
    try:
        import submitit
    except ImportError:
        raise InputError(
            "--slurm needs submitit. Install fpsolver with its cluster extra, or use --shard."
        ) from None
    return submitit


def _clusters() -> str | None:
    """The clusters that the user's own sbatch would submit to, if not the local one."""
    for variable in ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"):
        if names := os.environ.get(variable):
            if not NAMES.fullmatch(names):
                raise InputError(f"{variable} is {names!r}. Give names of clusters, or unset it.")
            return names
    return None


def _executor(
    logs: Path, name: str, resources: Resources, clusters: str | None, local: bool
) -> Any:
    submitit = _submitit()
    if local:
        executor = submitit.LocalExecutor(logs, max_num_timeout=resources.requeue)
        executor.update_parameters(timeout_min=resources.minutes, gpus_per_node=resources.gpus)
    else:
        executor = submitit.SlurmExecutor(logs, max_num_timeout=resources.requeue)
        gpus = f"{resources.gpu_type}:{resources.gpus}" if resources.gpu_type else resources.gpus
        more = {
            "requeue" if resources.requeue else "no-requeue": True,
            "gpus-per-node": gpus,
            "gres": resources.gres,
            "clusters": clusters,
        }
        executor.update_parameters(
            job_name=name,
            partition=resources.partition,
            time=resources.minutes,
            ntasks_per_node=1,
            cpus_per_task=resources.cpus,
            # From Slurm 22.05 on, srun does not inherit this.
            srun_args=[f"--cpus-per-task={resources.cpus}"] if resources.cpus else None,
            mem=resources.memory_gb and f"{resources.memory_gb}G",
            wckey=None,
            additional_parameters={flag: value for flag, value in more.items() if value},
        )
    executor.update_parameters(stderr_to_stdout=True)
    return executor


def _digest(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:12]


def _plain_path(folder: Path) -> Path:
    """A path to the folder that can stand in a job script: its own, or a link in the cache."""
    if not _UNQUOTABLE.search(str(folder)):
        return folder
    link = platformdirs.user_cache_path("fpsolver", appauthor=False) / JOBS / _digest(folder)
    if _UNQUOTABLE.search(str(link)):
        raise InputError(
            f"Slurm cannot take the path {str(folder)!r}. Give a folder whose path is ASCII, "
            "without quotes, %, # or backslashes."
        )
    try:
        link.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if link.resolve() != folder:
            link.unlink(missing_ok=True)
            link.symlink_to(folder)
    except OSError as error:
        raise records.unwritable(link, error) from None
    return link


def _queue(name: str, clusters: str | None) -> dict[str, str] | None:
    """The states by job. submitit would ask sacct, which not every cluster has."""
    command = ["squeue", "--noheader", "--array", "--all", "--states=all", "--format=%i %T"]
    command += [f"--clusters={clusters}"] if clusters else []
    # The user's defaults for squeue could hide jobs, or ask another cluster than the jobs went to.
    hidden = ("SQUEUE_", "SLURM_CLUSTERS")
    plain = {key: value for key, value in os.environ.items() if not key.startswith(hidden)}
    try:
        text = subprocess.check_output(
            [*command, f"--name={name}"], env=plain, text=True, timeout=30, stderr=subprocess.PIPE
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return dict(re.findall(r"^(\S+) (\S+)$", text, re.MULTILINE))


def _processes(ids: list[str]) -> dict[str, str]:
    """The local jobs that still run. Their ids are those of submitit's controlling processes."""
    states = {}
    for id in ids:
        try:
            # For a moment after its start, a process has no command line yet.
            process = psutil.Process(int(id))
            words = process.cmdline()
            if "submitit.local._local" in words or not (words or process.status() == "zombie"):
                states[id] = "RUNNING"
        except psutil.Error:
            continue
    return states

"""What the jobs of a sweep ask of Slurm."""

import re
from dataclasses import dataclass

from fpsolver.errors import InputError
from fpsolver.messages import flag_of

# These names go into a job script, so they may hold nothing that Slurm or a shell interprets.
NAMES = re.compile(r"\w[\w.,+-]*", re.ASCII)
_WORDS = {
    "partition": (NAMES, "a name that sinfo lists"),
    "gpu_type": (re.compile(r"\w[\w.+-]*", re.ASCII), "a type that sinfo -o %G lists, as a100"),
    "gres": (re.compile(r"\w[\w.,:+-]*", re.ASCII), "name[:type][:count], as gpu:a100:1"),
}


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The number of jobs, and what each asks for. None leaves the choice to the cluster.

    `requeue` is how often a job may start again after its time limit. With 0 it never starts
    again, not even after a pre-emption. `gres` is Slurm's list of generic resources.
    """

    jobs: int = 8
    partition: str | None = None
    gpus: int = 0
    gpu_type: str | None = None
    gres: str | None = None
    cpus: int | None = None
    memory_gb: int | None = None
    minutes: int = 60
    requeue: int = 3

    def __post_init__(self) -> None:
        # Slurm may give its warning of the time limit 150 s before it.
        least = {"jobs": 1, "gpus": 0, "cpus": 1, "memory_gb": 1, "minutes": 5, "requeue": 0}
        for name, limit in least.items():
            value = getattr(self, name)
            if value is not None and (type(value) is not int or value < limit):
                flag = flag_of(name)
                raise InputError(f"{flag} is {value!r}. Give a whole number from {limit} up.")
        for name, (pattern, wanted) in _WORDS.items():
            if (value := getattr(self, name)) is not None and not pattern.fullmatch(value):
                raise InputError(f"{flag_of(name)} is {value!r}. Give {wanted}.")
        if self.gpu_type and not self.gpus:
            raise InputError("--gpu-type needs a number of GPUs. Add --gpus 1.")
        if self.gpus and self._gres_has_gpu:
            raise InputError("Both --gpus and --gres ask for GPUs. Give one of them.")

    @property
    def has_gpu(self) -> bool:
        """Whether each job gets a GPU, by either flag."""
        return bool(self.gpus) or self._gres_has_gpu

    @property
    def _gres_has_gpu(self) -> bool:
        entries = (entry.split(":") for entry in (self.gres or "").split(","))
        return any(parts[0] == "gpu" and parts[-1] != "0" for parts in entries)

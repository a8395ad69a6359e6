"""The flags of `fpsolver sweep --slurm`."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Parameter

from fpsolver.errors import InputError
from fpsolver.messages import flag_of
from fpsolver.sweeps.allocation import Resources

_USUAL = Resources()


@Parameter(name="*", group="Slurm")
@dataclass(kw_only=True, frozen=True)
class SlurmFlags:
    slurm: Annotated[
        bool, Parameter(help="Submit a job array, and return at once.", show_default=False)
    ] = False
    jobs: Annotated[
        int | None, Parameter(help=f"Jobs in the array, at most. {_USUAL.jobs} if left out.")
    ] = None
    partition: Annotated[str | None, Parameter(help="The partition to run in.")] = None
    gpus: Annotated[int | None, Parameter(help="GPUs per job. 0 if left out.")] = None
    gpu_type: Annotated[str | None, Parameter(help="The type of those GPUs, such as a100.")] = None
    gres: Annotated[
        str | None, Parameter(help="Generic resources per job, such as gpu:a100:1.")
    ] = None
    cpus: Annotated[int | None, Parameter(help="CPUs per job.")] = None
    memory_gb: Annotated[int | None, Parameter(help="Main memory per job.")] = None
    minutes: Annotated[
        int | None, Parameter(help=f"Time limit per job. {_USUAL.minutes} if left out.")
    ] = None
    requeue: Annotated[
        int | None,
        Parameter(help=f"Restarts after the time limit. {_USUAL.requeue} if left out."),
    ] = None

    def resources(self) -> Resources | None:
        """What to ask Slurm for, or None without --slurm."""
        given = {k: v for k, v in vars(self).items() if v is not None and k != "slurm"}
        if given and not self.slurm:
            flag = flag_of(next(iter(given)))
            raise InputError(f"{flag} is for a cluster. Add --slurm, or leave it out.")
        return Resources(**given) if self.slurm else None


NO_SLURM = SlurmFlags()

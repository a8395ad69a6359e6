"""Job arrays, through submitit's local executor and a stand-in for Slurm's commands."""

import os
import shlex
import sys
import time

import numpy as np
import pytest

import fpsolver as fp
from fpsolver.cli.slurm import SlurmFlags
from fpsolver.sweeps import cluster
from fpsolver.sweeps import running as sweep
from fpsolver.sweeps.cluster import Resources
from fpsolver.sweeps.study import from_model

AWKWARD = 'it\'s "5%j" $(touch expanded)\n#SBATCH --x'


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "a $(cache)")
    return from_model(fp.Allee(20, 0, 0), {"I": [0, 0.1]}, product=True, tol=1e-3)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Writes a command in place of one of Slurm's."""

    def command(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    command("srun", "exit 1")
    command("squeue", "")
    # It must learn where the cluster is, but nothing of an allocation that the user sits in.
    command("sbatch", '[ "$SLURM_CONF$SBATCH_ACCOUNT$SLURM_NTASKS" = herelab ] && echo job 7')
    monkeypatch.setenv("SBATCH_ACCOUNT", "lab")
    monkeypatch.setenv("SLURM_CONF", "here")
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return command


def wait_for_jobs(folder):
    deadline = time.monotonic() + 300
    while not all(job.over for job in cluster.jobs(folder)) and time.monotonic() < deadline:
        time.sleep(0.1)


@pytest.mark.large
def test_a_local_job_computes_only_what_is_missing(study, tmp_path):
    folder = tmp_path / AWKWARD
    sweep.run(study, folder, shard=(1, 2))
    (job,) = cluster.submit(study, folder, Resources(), local=True)
    assert (job.shard, job.shards) == (2, 2)
    direct = sweep.compute(study)
    wait_for_jobs(folder)
    assert sweep.status(folder).ok == 2, open(job.log).read()
    np.testing.assert_allclose(sweep.collect(folder).log_tau, direct.log_tau, rtol=1e-12)
    assert cluster.submit(study, folder, Resources(), local=True) == []


PREEMPTED = """
import os, pathlib, signal, time
import fpsolver as fp

def model(I):
    mark = pathlib.Path(__file__).with_suffix(".preempted")
    if I and "SUBMITIT_LOCAL_JOB_ID" in os.environ and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGUSR2)
        time.sleep(60)
    return fp.Allee(20, I, 0)
"""


@pytest.mark.large
def test_a_preemption_inside_a_users_function_fails_no_point(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "m.py").write_text(PREEMPTED)
    study = from_model(f"{tmp_path / 'm.py'}:model", {"I": [0, 0.1]}, product=True, tol=1e-3)
    (job,) = cluster.submit(study, tmp_path / "out", Resources(jobs=1), local=True)
    wait_for_jobs(tmp_path / "out")
    assert (tmp_path / "m.preempted").exists()
    assert sweep.status(tmp_path / "out").ok == 2, open(job.log).read()


@pytest.mark.parametrize("name", [AWKWARD, "two $(words)"])
def test_the_job_script_has_the_resources_and_paths_as_text(study, slurm, tmp_path, name):
    resources = Resources(partition="gpu", gpus=2, minutes=30, requeue=0)
    cluster.submit(study, tmp_path / name, resources)
    lines = (tmp_path / name / "jobs" / "7_submission.sh").read_text().splitlines()
    flags = {line.removeprefix("#SBATCH --") for line in lines}
    assert {"partition=gpu", "gpus-per-node=2", "time=30", "no-requeue", "array=0-1%2"} <= flags
    assert "expanded" not in "".join(lines)
    assert os.path.samefile(shlex.split(lines[-1])[-1], tmp_path / name / "jobs")


def test_shards_in_the_queue_are_not_submitted_again(study, slurm, tmp_path):
    folder = tmp_path / "out"
    cluster.submit(study, folder, Resources())
    slurm("squeue", "echo 7_0 RUNNING; echo 7_1 TIMEOUT")
    slurm("sbatch", "echo Submitted batch job 8")
    (job,) = cluster.submit(study, folder, Resources(jobs=1))
    assert (job.id, job.shard, job.shards) == ("8", 2, 2)
    assert [job.state for job in cluster.jobs(folder)] == ["RUNNING", "ENDED"]
    slurm("squeue", "exit 1")
    with pytest.raises(fp.InputError, match="squeue"):
        cluster.submit(study, folder, Resources())


@pytest.mark.parametrize(
    ("flags", "line", "gpu"),
    [
        ({"gpus": 2, "gpu_type": "a100"}, "gpus-per-node=a100:2", True),
        ({"gres": "tmp:10G,gpu:v100:1"}, "gres=tmp:10G,gpu:v100:1", True),
        ({"gres": "tmp:10G"}, "gres=tmp:10G", False),
    ],
)
def test_a_type_of_gpu_can_be_asked_for(study, slurm, tmp_path, flags, line, gpu):
    resources = SlurmFlags(slurm=True, **flags).resources()
    cluster.submit(study, tmp_path / "out", resources)
    script = (tmp_path / "out" / "jobs" / "7_submission.sh").read_text()
    assert f"#SBATCH --{line}\n" in script and resources.has_gpu == gpu
    assert script.count("gpus-per-node") == ("gpus" in flags)


@pytest.mark.parametrize(
    "flags",
    [
        {"gres": "gpu:1\n#SBATCH --exclusive"},
        {"gpus": 1, "gpu_type": "$(id)"},
        {"gpu_type": "a100"},
        {"gpus": 1, "gres": "gpu:1"},
    ],
)
def test_bad_requests_for_gpus(flags):
    with pytest.raises(fp.InputError, match="--gres|--gpu-type"):
        Resources(**flags)


@pytest.mark.parametrize("submitted, later", [("far", "far"), ("far", "other"), ("", "far")])
def test_jobs_are_looked_for_where_they_went(study, slurm, tmp_path, monkeypatch, submitted, later):
    monkeypatch.setenv("SLURM_CLUSTERS", submitted)
    cluster.submit(study, tmp_path / "out", Resources())
    script = (tmp_path / "out" / "jobs" / "7_submission.sh").read_text()
    assert ("#SBATCH --clusters=far" in script) == bool(submitted)
    monkeypatch.setenv("SLURM_CLUSTERS", later)
    asked = "at=$SLURM_CLUSTERS; for a; do case $a in --clusters=*) at=${a#*=};; esac; done"
    slurm("squeue", f'{asked}; echo "CLUSTER: $at"; [ "$at" != "{submitted}" ] || echo 7_0 RUNNING')
    assert [job.state for job in cluster.jobs(tmp_path / "out")] == ["RUNNING", "ENDED"]


def test_refusals(study, slurm, tmp_path, monkeypatch):
    with pytest.raises(fp.InputError, match="--partition"):
        Resources(partition="gpu\n#SBATCH --exclusive")
    with pytest.raises(fp.InputError, match="--jobs is 0"):
        Resources(jobs=0)
    with pytest.raises(fp.InputError, match="Add --slurm"):
        SlurmFlags(gpus=1).resources()
    slurm("sbatch", "echo invalid partition >&2; exit 1")
    with pytest.raises(fp.InputError, match="invalid partition"):
        cluster.submit(study, tmp_path / "out", Resources())
    monkeypatch.setitem(sys.modules, "submitit", None)
    with pytest.raises(fp.InputError, match="cluster extra"):
        cluster.submit(study, tmp_path / "out", Resources())

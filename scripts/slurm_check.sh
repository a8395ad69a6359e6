#!/usr/bin/env bash
# Run a sweep through a real one-node Slurm, with a pre-emption and a time limit, and compare with a
# direct run. It takes about nine minutes, nearly all of it waiting.
# Needs root, and Debian's packages: apt-get update && apt-get install slurm-wlm munge iproute2
# The daemons listen on loopback only, and keep their config and state in a temporary folder.
set -euo pipefail

fail() { echo "slurm_check: $*" >&2; exit 1; }
for tool in munged mungekey slurmctld slurmd sbatch ip ss; do
    command -v "$tool" >/dev/null || fail "$tool is missing. Install slurm-wlm, munge and iproute2."
done
[ "$(id -u)" = 0 ] || fail "slurmd needs root."

# Everything runs in a network namespace whose only interface is loopback.
if [ "${1:-}" != --inside ]; then
    exec unshare --net --uts bash "$0" --inside
fi
[ "$(ip -o link show up | grep -vc LOOPBACK)" = 0 ] || fail "run this without arguments."
host=localhost address=127.0.0.1
hostname "$host"
ip link set lo up
# Slurm resolves no IPv4 name while 127.0.0.1 is the only address.
ip address add 127.0.0.2/8 dev lo

root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-$root/.venv/bin/python}
work=$(mktemp -d)
port=16817
daemons=()
export SLURM_CONF=$work/slurm.conf
# The link to the logs goes here, so this name reaches the job script.
export XDG_CACHE_HOME="$work/cache \$(touch expanded)"

stop() {
    status=$?
    set +e
    [ "$status" = 0 ] || tail -n 15 "$work"/*.log "$work"/*/jobs/*.out >&2
    if [ "${#daemons[@]}" = 3 ]; then
        timeout 10 scancel --partition=check
        for _ in $(seq 15); do [ -z "$(timeout 5 squeue -h)" ] && break; sleep 1; done
    fi
    for pid in "${daemons[@]}"; do kill "$pid"; wait "$pid"; done
    rm -rf "$work"
    exit "$status"
}
trap stop EXIT

await() {
    for _ in $(seq 1200); do "${@:2}" && return; sleep 0.5; done
    fail "gave up waiting for $1."
}
fpsolver() { "$python" -m fpsolver "$@"; }

chmod 755 "$work"
cd "$work"
mkdir state spool
cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=$host($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
KillWait=5
ReturnToService=2
NodeName=$host NodeAddr=$address CPUs=2 RealMemory=8000
PartitionName=check Nodes=$host Default=YES State=UP
CONF

mungekey --create --keyfile="$work/munge.key"
munged --foreground --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munged.pid" --seed-file="$work/munged.seed" >munged.log 2>&1 &
daemons=($!)
await munged test -S munge.socket
slurmctld -D >slurmctld.log 2>&1 &
daemons=($! "${daemons[@]}")
slurmd -D -N "$host" >slurmd.log 2>&1 &
daemons=($! "${daemons[@]}")
idle() { kill -0 "${daemons[@]}" || fail "a daemon has stopped."; [ "$(sinfo -h -o %T)" = idle ]; }
await "the node" idle
loopback_only() {
    ss -Hltnp | awk '/"(slurm|srun)/ { seen = 1; if ($4 !~ /^127\./) { print; open = 1 } }
        END { exit open || !seen }' || fail "Slurm does not listen on loopback alone."
}
loopback_only

cat >slow.py <<MODEL
import os, time
import fpsolver as fp

def slow(I):
    time.sleep(30 * ("SLURM_JOB_ID" in os.environ))  # so that a job outlasts its time limit
    return fp.Allee(N=20, I=I, T=0)
MODEL
cat >study.toml <<STUDY
model = "slow.py:slow"
tol = 1e-3
[parameters]
I = { linear = [0, 1.5], points = 16 }
STUDY
out=$'it\'s "100%j" $(touch expanded)\nsweep'
submit() {
    fpsolver sweep study.toml --out "$out" --slurm --partition check --jobs 2 --minutes 5 \
        --cpus 1 --memory-gb 3
}
submit

# One job gets the signal that comes before a pre-emption. The other runs into its time limit.
read -r job other < <(squeue -h -r -o %i | sort | xargs)
scontrol show job "$job" | grep -q "cpu=1,mem=3G" || fail "job $job lacks its CPU or memory."
await "job $job to start solving" grep -qs "points" "$out/jobs/${job}_0_log.out"
loopback_only
scancel --signal=USR2 "$job"
await "job $job to requeue itself" grep -qs "Calling checkpoint" "$out/jobs/${job}_0_log.out"
fpsolver status "$out"
empty() { [ -z "$(squeue -h)" ]; }
await "the queue to empty" empty
for id in "$job" "$other"; do
    grep -qs "Requeued job" "$out/jobs/${id}_0_log.out" || fail "job $id was not requeued."
done
grep -qs "is timed-out" "$out/jobs/${other}_0_log.out" || fail "job $other met no time limit."
fpsolver status "$out"

fpsolver sweep study.toml --out direct
cmp "$out/results.csv" direct/results.csv || fail "the results differ from the direct run's."
submit
empty || fail "a finished sweep was submitted again."
[ ! -e expanded ] || fail "a shell expanded a path."
echo "slurm_check: passed with $(sinfo --version)."

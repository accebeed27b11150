#!/usr/bin/env bash
# Run a command against a one-node Slurm that exists only meanwhile:
#
#     scripts/slurm-run.sh .venv/bin/python -m pytest tests/sweep/test_slurm.py
#
# Needs root and Debian's slurm-wlm and iproute2. The daemons and the command run in a network namespace whose only
# device is the loopback, because srun listens on every address whatever the configuration says. Keys, state and logs
# go to a scratch folder; the machine's own Slurm and MUNGE, if any, are not touched.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "slurm-run: $*" >&2
    exit 2
}

(($#)) || fail "usage: $0 COMMAND [ARGUMENT...]"
((EUID == 0)) || fail "slurmd needs root"
for program in munged mungekey slurmctld slurmd sbatch ip unshare; do
    command -v "$program" >/dev/null || fail "$program is missing: apt-get install slurm-wlm iproute2"
done
if [[ $1 != --inside ]]; then
    exec unshare --net --uts "$BASH" "$0" --inside "$@"
fi
shift

hostname localhost
ip link set lo up
# Slurm resolves names with AI_ADDRCONFIG, for which 127.0.0.1 alone does not count as an address.
ip address add 127.0.0.2/8 dev lo

scratch=$(mktemp -d /tmp/qlbig-slurm.XXXXXX) # short, as it holds sockets
chmod 755 "$scratch"
mkdir "$scratch/state" "$scratch/spool"
export SLURM_CONF=$scratch/slurm.conf QLBIG_TEST_SLURM=1
daemons=()

finish() {
    if ((${#daemons[@]} == 3)) && timeout 5 scancel --signal=KILL --full --user=root 2>/dev/null; then
        timeout 5 scancel --user=root 2>/dev/null || true
        for _ in {1..50}; do
            [[ $(timeout 5 squeue --noheader 2>/dev/null) ]] || break
            sleep 0.2
        done
    fi
    for ((index = ${#daemons[@]} - 1; index >= 0; index--)); do
        kill "${daemons[index]}" 2>/dev/null || true
        wait "${daemons[index]}" 2>/dev/null || true
    done
    rm -rf "$scratch"
}
trap finish EXIT

cat >"$SLURM_CONF" <<EOF
ClusterName=qlbig
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits for its old credential to expire.
AuthInfo=socket=$scratch/munge.socket,cred_expire=5
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=test Nodes=localhost Default=YES State=UP
EOF

start() {
    "$@" </dev/null >"$scratch/$1.log" 2>&1 &
    daemons+=($!)
}

await() {
    local deadline=$((SECONDS + 40))
    until "$@"; do
        if ((SECONDS > deadline)); then
            tail -n 20 "$scratch"/*.log >&2
            fail "Slurm did not start"
        fi
        sleep 0.2
    done
}

is_idle() {
    [[ $(timeout 5 sinfo --noheader --format=%t 2>/dev/null) == idle ]]
}

mungekey --create --keyfile="$scratch/munge.key"
start munged --foreground --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munged.pid" --seed-file="$scratch/munged.seed"
await test -S "$scratch/munge.socket"
start slurmctld -D
start slurmd -D -N localhost
await is_idle

"$@"

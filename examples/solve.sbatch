#!/bin/bash
# A solve that may need longer than one job gets:
#
#     sbatch solve.sbatch problem.toml result.h5 [flags of qlbig solve]
#
# Five minutes before the time limit Slurm signals the solver, which saves its state and exits with 75. The job then
# goes back into the queue and carries on from there. The notice must cover one step and one save.
#
#SBATCH --job-name=qlbig
#SBATCH --time=04:00:00
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

set -u
problem=${1:?give a problem file} result=${2:?give a result file}
shift 2

# Slurm signals job steps, not this script, so the solver runs under srun.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    qlbig solve --output="$result" --checkpoint="$result.checkpoint" "$@" -- "$problem"
status=$?

if ((status == 0)); then
    rm -f -- "$result.checkpoint"
elif ((status == 75 && ${SLURM_RESTART_COUNT:-0} < 20)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"

#!/usr/bin/env bash
# A sweep with one task for each value of a parameter. Tasks checkpoint and requeue themselves.
#   jobs/submit array CASE DIR NAME=V1,V2,... [DRIFTCELL OPTIONS]
# jobs/submit queues this file twice: with --array, and then without, to gather the table and the plot.
#SBATCH --job-name=driftcell-array
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, so ask where the original is.
DRIFTCELL_JOBS=${DRIFTCELL_JOBS:-${SLURM_DRIFTCELL_JOBS:-}}
source "${DRIFTCELL_JOBS:-$(squeue -hj "$SLURM_JOB_ID" -o %o | sed -n '1s|/[^/]*\.sbatch.*||p')}/common.sh" || exit
(($# >= 3)) || usage "array CASE DIR NAME=V1,V2,... [DRIFTCELL OPTIONS]"

sweep=(sweep "$1" --output "$2" --vary "$3" "${@:4}")
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
  launch "$RANKS" "${sweep[@]}" --resume --index "$SLURM_ARRAY_TASK_ID"
  requeue_if_stopped $?
fi
launch 1 "${sweep[@]}" --collect

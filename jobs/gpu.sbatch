#!/usr/bin/env bash
# A cell on GPUs, one for each rank. It needs a PETSc with CUDA, and takes PETSc's options from petsc/gpu.opts.
# Five minutes before the time limit it checkpoints and requeues itself.
#   jobs/submit gpu CASE DIR [DRIFTCELL OPTIONS]
# For more GPUs, give --ntasks, or --nodes and --ntasks-per-node.
#SBATCH --job-name=driftcell-gpu
#SBATCH --ntasks=1
#SBATCH --gpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# SLURM runs a copy of this file, so ask where the original is.
DRIFTCELL_JOBS=${DRIFTCELL_JOBS:-${SLURM_DRIFTCELL_JOBS:-}}
source "${DRIFTCELL_JOBS:-$(squeue -hj "$SLURM_JOB_ID" -o %o | sed -n '1s|/[^/]*\.sbatch.*||p')}/common.sh" || exit
(($# >= 2)) || usage "gpu CASE DIR [DRIFTCELL OPTIONS]"

launch "$RANKS" run "$1" --output "$2" --resume -options_file "$JOBS/petsc/gpu.opts" "${@:3}"
requeue_if_stopped $?

# shellcheck shell=bash
# What the templates share. A site's own settings are in site.sh.

JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=site.sh
source "$JOBS/site.sh"
load_modules || exit
set -uo pipefail # only now: module commands read unset variables

STOPPED=75 # driftcell's status after it has stopped with a checkpoint
MOST_REQUEUES=${MOST_REQUEUES:-50}

say() { echo "job: $*" >&2; }

usage() {
  say "usage: jobs/submit [SBATCH OPTIONS] $*"
  exit 2
}

# SLURM signals only this shell, which passes the request on to the launcher. SIGUSR1 comes before the
# time limit. SIGTERM comes at the limit, on preemption and from scancel; mpirun would kill on it.
launcher_pid="" stop_signal=""
ask_to_stop() {
  [[ $stop_signal == TERM ]] || stop_signal=$1
  [[ -z $launcher_pid ]] || kill -USR1 "$launcher_pid" 2>/dev/null
}
trap 'ask_to_stop USR1' USR1
trap 'ask_to_stop TERM' TERM

# launch RANKS ARGUMENTS...: runs driftcell, and returns its status.
launch() {
  local ranks=$1 status
  shift
  [[ -z $stop_signal ]] || return $STOPPED
  # In the background, since a shell runs no trap while it waits for a command in the foreground.
  "${LAUNCHER[@]}" -n "$ranks" "$DRIFTCELL" "$@" &
  launcher_pid=$!
  # A signal also ends the first wait. The last one gives the launcher's own status.
  while kill -0 "$launcher_pid" 2>/dev/null; do wait "$launcher_pid"; done
  wait "$launcher_pid"
  status=$?
  launcher_pid=""
  # A launcher that was still starting dies of the signal. The earlier checkpoints stand.
  if [[ -n $stop_signal ]] && ((status > 128)); then status=$STOPPED; fi
  return $status
}

# requeue_if_stopped STATUS: ends the job with that status, and queues it again if it stopped early.
requeue_if_stopped() {
  if (($1 == STOPPED)); then
    if [[ $stop_signal == TERM ]]; then
      say "ended by SLURM or by scancel. Submit the same command to continue."
    elif ((${SLURM_RESTART_COUNT:-0} >= MOST_REQUEUES)); then
      say "already requeued $MOST_REQUEUES times. Submit the same command to continue."
    else
      local job=$SLURM_JOB_ID # the last task of an array has the number of the whole array
      [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
      say "requeuing $job"
      scontrol requeue "$job" || say "could not requeue. Submit the same command to continue."
    fi
  fi
  exit "$1"
}

# The ranks of this job, also if only --nodes and --ntasks-per-node were given.
RANKS=${SLURM_NTASKS:-$((${SLURM_JOB_NUM_NODES:-1} * ${SLURM_NTASKS_PER_NODE:-1}))}

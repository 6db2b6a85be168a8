# shellcheck shell=bash
# What the templates share. A site's own settings are in site.sh.

JOBS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# Under --export=NONE only SLURM_* variables reach a job, so jobs/submit passes these on by such names.
MOST_REQUEUES=${MOST_REQUEUES:-${SLURM_DRIFTCELL_MOST_REQUEUES:-}}
FIRST_RANKS=${FIRST_RANKS:-${SLURM_DRIFTCELL_FIRST_RANKS:-}}
export SLURM_EXPORT_ENV=ALL # or srun would inherit NONE, and hide the modules from the ranks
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

# SIGUSR1 comes to this shell before the time limit. SIGTERM comes at the limit, on preemption and from scancel.
# The request goes on as a file, since a launcher may die of a signal and leave its ranks running.
stop_file="" stop_signal=""
ask_to_stop() {
  [[ $stop_signal == TERM ]] || stop_signal=$1
  make_stop_file
}
make_stop_file() {
  [[ -n $stop_file ]] || return 0
  { mkdir -p -- "${stop_file%/*}" && touch -- "$stop_file"; } || say "could not ask the run to stop."
}
trap 'ask_to_stop USR1' USR1
trap 'ask_to_stop TERM' TERM

# launch RANKS COMMAND ARGUMENTS...: runs driftcell, and returns its status.
launch() {
  local ranks=$1 folder=. previous="" word status=$STOPPED
  shift
  for word; do # all ranks see the output folder
    [[ $previous != --output ]] || folder=${word:-.}
    previous=$word
  done
  stop_file=$folder/.stop-$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0} # each task of an array has its own number
  [[ $1 != run && $1 != sweep ]] || set -- "$1" --stop-file="$stop_file" "${@:2}"
  if [[ -z $stop_signal ]]; then
    supervise "${LAUNCHER[@]}" -n "$ranks" "$DRIFTCELL" "$@"
    status=$?
  fi
  word=$stop_file stop_file="" # first, so that a late signal does not make it again
  rm -f -- "$word"
  return $status
}

# supervise COMMAND...: returns the status of a launcher, once its ranks have ended too.
supervise() {
  local watcher launcher status tenths
  # All that the launcher starts on this node inherits this pipe, so its reader outlives them.
  exec 9> >(trap '' USR1 TERM && exec cat)
  watcher=$!
  # In the background, since a shell runs no trap while it waits for a command in the foreground.
  "$@" &
  launcher=$!
  exec 9>&-
  # A signal also ends the first wait. The last one gives the launcher's own status.
  while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
  wait "$launcher"
  status=$?
  if ((status > 128)); then
    say "the launcher or a rank was killed (status $status). Submit the same command to continue."
    make_stop_file # ranks that are left can still save, but only until this script ends
    for ((tenths = 0; tenths < 3000; tenths++)); do
      kill -0 "$watcher" 2>/dev/null || break
      sleep 0.1
    done
  fi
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

# The user's --ntasks, or else all the tasks that SLURM has made room for, which it lists like 128(x3),64.
# The user's --ntasks-per-node wins over the template's own --ntasks, and over the count that sbatch has derived from
# it, which stays the same when the job gets another number of nodes.
job_ranks() {
  local tasks=${SLURM_NTASKS:-} per_node=${SLURM_NTASKS_PER_NODE:-}
  if [[ -n $tasks && -n $per_node ]]; then
    if ((tasks % per_node == 0)) || grep -qsx "#SBATCH --ntasks=$tasks" "$0"; then tasks=""; fi
  fi
  echo "${tasks:-$(($(tr x, '*+' <<<"${SLURM_TASKS_PER_NODE:-1}" | tr -d '()')))}"
}
RANKS=$(job_ranks)

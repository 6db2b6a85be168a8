# shellcheck shell=bash
# The loop of the two scaling templates.

# result_key DIR KEY: a number from the top level of a run's result.json.
result_key() { sed -n "s/^  \"$2\": \([^,]*\),\{0,1\}\$/\1/p" "$1/result.json"; }

# measure_scaling strong|weak CASE DIR RESOLUTION [OPTIONS...]: runs on 1, 2, 4, ... ranks, and writes
# DIR/scaling.csv. The efficiency compares the vertices that a rank does per second with the first run's.
measure_scaling() {
  local kind=$1 case=$2 folder=$3 base=$4
  shift 4
  local first=${FIRST_RANKS:-1} table=$folder/scaling.csv dimension=1 first_rate="" ranks run mesh
  if ! [[ $first =~ ^[1-9][0-9]*$ ]] || ((first > RANKS)); then
    say "FIRST_RANKS must be from 1 to the job's $RANKS ranks, not '$first'."
    return 2
  fi
  local columns=ranks,vertices,seconds,efficiency
  if [[ -e $table && $(head -n 1 -- "$table") != "$columns" && " $* " != *" --overwrite "* ]]; then
    say "$table is in the way. Choose another folder, or replace it with --overwrite."
    return 2
  fi
  for ((ranks = first; ; ranks = 2 * ranks < RANKS ? 2 * ranks : RANKS)); do
    local resolution=$base
    if [[ $kind == weak ]]; then
      resolution=$(LC_ALL=C awk "BEGIN { printf \"%.0f\", $base * ($ranks / $first) ^ (1 / $dimension) }")
    fi
    mesh=(--resolution "$resolution")
    [[ $resolution != case ]] || mesh=()
    run=$folder/ranks-$ranks
    # Without --resume, as a restored solve takes no time.
    launch "$ranks" run "$case" ${mesh[@]+"${mesh[@]}"} --no-estimate --output "$run" "$@" || return

    local vertices seconds rate
    dimension=$(result_key "$run" dimension) vertices=$(result_key "$run" vertices) seconds=$(result_key "$run" seconds)
    rate="($vertices / $seconds / $ranks)"
    if [[ -z $first_rate ]]; then
      first_rate=$rate
      echo "$columns" >"$table" || return
    fi
    LC_ALL=C awk "BEGIN { printf \"$ranks,$vertices,%.3f,%.3f\n\", $seconds, $rate / $first_rate }" >>"$table" || return
    ((ranks < RANKS)) || break
  done
  cat "$table"
}

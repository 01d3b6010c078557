#!/usr/bin/env bash
# Runs a crash simulation for long, optimised, with the seeds shared out over the CPUs.
#
#   tools/simulate.sh [CRASHES] [TEST]
#
# TEST is a filter for the library's tests: "simulation_" runs that of every kind of storage,
# and with FEATURES=kafka that of the broker.
# JOBS and FIRST_SEED change how many processes run and where their seeds start.
set -euo pipefail
cd "$(dirname "$0")/.."

crashes=${1:-1000000}
test=${2:-log::tests::crashes::simulation_}
jobs=${JOBS:-$(nproc)}
simulate=(cargo test --profile simulation --no-default-features --features "${FEATURES:-}" --lib)

"${simulate[@]}" --no-run
runs=()
for ((job = 0; job < jobs; job++)); do
    GALOP_CRASHES=$(((crashes + jobs - 1) / jobs)) GALOP_FIRST_SEED=$((${FIRST_SEED:-0} + job * 1000000000)) \
        "${simulate[@]}" --quiet -- --nocapture --test-threads 2 "$test" &
    runs+=($!)
done
status=0
for run in "${runs[@]}"; do
    wait "$run" || status=1
done
exit "$status"

#!/usr/bin/env bash
# Set up if needed, then run the tests on 1, 2 and 3 ranks, and the solver tests on complex PETSc.
#
#   scripts/test.sh [pytest arguments]     paths start at the top of the checkout
#   RANKS="1 2 3"  COMPLEX_RANKS="2"       the passes; either may be empty
#   TEST_TIMEOUT=1800                      seconds before a pass counts as hung
set -euo pipefail
CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.."

scripts/setup.sh
source scripts/launch.sh
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

# Each rank runs this. Only rank 0 prints; status 5 means that all the chosen tests are for one rank.
# shellcheck disable=SC2016
each_rank='
    rank=${OMPI_COMM_WORLD_RANK:-${PMIX_RANK:-${PMI_RANK:-${SLURM_PROCID:-0}}}}
    [ "$rank" = 0 ] || exec >"$0/rank-$rank" 2>&1
    "$@" || { status=$?; [ $status = 5 ] || exit $status; }'

run_pass() {
    local venv=$1 ranks=$2 limit=${TEST_TIMEOUT:-1800} status=0 log
    local command=("$PWD/$venv/bin/python" -u -m pytest -q "${@:3}")
    echo "== $venv, $ranks rank(s)"
    if ((ranks > 1)); then # one rank runs bare, so that its tests can start mpiexec themselves
        find_launcher "$venv"
        command=("${launcher[@]}" -n "$ranks" sh -c "$each_rank" "$logs" "${command[@]}")
    fi
    rm -f "$logs"/rank-*
    timeout --foreground --kill-after 10 "$limit" "${command[@]}" </dev/null || status=$?
    ((status)) || return 0
    for log in "$logs"/rank-*; do
        if [[ -s $log ]]; then printf '\n-- %s\n%s\n' "${log##*/}" "$(<"$log")"; fi
    done
    if ((status == 124)); then echo "== stopped after $limit s (TEST_TIMEOUT)"; fi
    echo "== FAILED: $venv, $ranks rank(s), status $status"
    exit "$status"
}

# The whole suite on one rank would leave a core idle.
run_halves() {
    local first status=0
    (run_pass .venv 1 --share 2/2 -p no:cacheprovider) >"$logs/half" 2>&1 &
    first=$!
    (run_pass .venv 1 --share 1/2) || status=$?
    wait "$first" || status=$?
    cat "$logs/half"
    return "$status"
}

for ranks in ${RANKS-1 2 3}; do
    if ((ranks == 1 && $# == 0)); then run_halves; else run_pass .venv "$ranks" "$@"; fi
done

# The complex pass takes the solver tests: all of them, or those among the paths that were named.
named=() options=() solver_tests=() previous=
for argument in "$@"; do
    path=${argument#"$PWD"/} path=${path#./}
    if [[ $path =~ ^tests(/|$) && $previous != --ignore && $previous != --deselect ]]; then
        named+=("${path%/}")
    else
        options+=("$argument")
    fi
    previous=$argument
done
for solver in tests/linalg tests/reduction/test_routes.py; do
    [[ -e $solver ]] || continue
    for path in "${named[@]:-tests}"; do
        if [[ $path == "$solver"* ]]; then
            solver_tests+=("$path")
        elif [[ $solver == "$path"/* ]]; then
            solver_tests+=("$solver")
        fi
    done
done

if [[ ${#solver_tests[@]} != 0 && -n ${COMPLEX_RANKS-2} ]]; then
    status=0
    scripts/setup.sh --complex || status=$?
    case $status in
        0) for ranks in ${COMPLEX_RANKS-2}; do
            run_pass .venv-complex "$ranks" "${solver_tests[@]}" ${options[@]+"${options[@]}"}
        done ;;
        3) echo "== skipped the solver tests on complex PETSc, as none is provided" ;;
        *) exit "$status" ;;
    esac
fi
echo "== every pass succeeded"

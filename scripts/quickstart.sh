#!/usr/bin/env bash
# Set up if needed, then reduce a heat model on 2 ranks. The reduced model and a plot go in output/.
set -euo pipefail
CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.."

scripts/setup.sh
source scripts/launch.sh
find_launcher .venv

mkdir -p output
job=("${launcher[@]}" -n 2 .venv/bin/ltp-hpc reduce heat2d --grid 64 --samples 25 --order 10
    --output output/heat2d.npz --plot output/heat2d.png)
echo "\$ ${job[*]}"
"${job[@]}" </dev/null

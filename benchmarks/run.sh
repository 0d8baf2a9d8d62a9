#!/usr/bin/env bash
# Installs whatever is missing, peers included, and runs the named benchmarks, or all of them.
# Usage: benchmarks/run.sh [crowds] [spiral] [scaling] [games] [values] [densities] [refinement] [decisions] [gradients] [evacuation] [paths] [start]
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
echo "Installing the peers"
pip install --quiet --editable ".[benchmarks]"
[ $# -gt 0 ] || set -- crowds spiral scaling games values densities refinement decisions gradients evacuation paths start
for name; do
    python "benchmarks/$name.py"
done

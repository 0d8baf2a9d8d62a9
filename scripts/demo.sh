#!/usr/bin/env bash
# Installs whatever is missing and runs the Hughes room. Options go to the demo.
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
echo "Running demos/hughes_room.py"
exec python demos/hughes_room.py "$@"

#!/usr/bin/env bash
# Installs whatever is missing and runs the tests. Options go to pytest.
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
echo "Running the tests"
# Tests on two ranks share the cores with other tests, so a waiting rank must not spin.
export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_mpi_yield_when_idle=1
PYOP2_CFLAGS="${PYOP2_CFLAGS:-} $(bash scripts/precompile-headers.sh)"
export PYOP2_CFLAGS
exec python -m pytest --numprocesses=auto --maxprocesses=8 --dist=loadfile "$@"

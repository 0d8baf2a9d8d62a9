#!/usr/bin/env bash
# Compiles the package's C with clang. Without one on the PATH, conda-forge's is installed.
# Run it where Firedrake is active.
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/requirements.sh

if ! clang=$(type -P clang); then
    folder=${FEM_ADJOINT_FP_CLANG:-$HOME/.cache/fem-adjoint-fp/clang}
    clang=$folder/bin/clang
    [ -x "$clang" ] || with_progress conda_install "$folder" clang
fi
"$clang" --version | sed -n 1p
python scripts/compile_loops.py "$clang"

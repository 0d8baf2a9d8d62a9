#!/usr/bin/env bash
# Installs this checkout into the active Python, unless it is there already.
# Usage: install-package.sh FOLDER, which receives the libraries that Gmsh lacks, if any
set -eo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
source "$root/scripts/requirements.sh"

stamp=$(python -c "import sys; print(sys.prefix)")/fem-adjoint-fp.stamp
wanted=$(echo "$root" | cat - "$root/setup.cfg" | sha256sum)
found=$(python -P -c "import fem_adjoint_fp as fp; print(fp.__file__)" 2>/dev/null || true)
if [ "$found" != "$root/fem_adjoint_fp/__init__.py" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing fem_adjoint_fp from $root"
    with_progress python -m pip install --no-compile --editable "$root[test]"
    # Only what is imported gets its bytecode, which spares each later start several seconds.
    with_progress env -u PYTHONDONTWRITEBYTECODE python -c "import fem_adjoint_fp.crowds.evacuate"
    [ ! -w "$(dirname "$stamp")" ] || echo "$wanted" >"$stamp"
fi

# Only what the system lacks goes on the library path, so that an active Firedrake keeps its own.
export LD_LIBRARY_PATH=${LD_LIBRARY_PATH:+$LD_LIBRARY_PATH:}$1/missing
while error=$(python -c "import gmsh" 2>&1 | grep -oE 'lib[^ /]+: cannot open shared' || true) && [ -n "$error" ]; do
    library=${error%%:*}
    if [ ! -e "$1/conda/lib/$library" ] && conda_program >/dev/null; then
        echo "Installing the libraries that Gmsh needs"
        mkdir -p "$1"
        with_progress conda_install "$1/conda" "${gmsh_libraries[@]}"
    fi
    if [ ! -e "$1/conda/lib/$library" ] || [ -e "$1/missing/$library" ]; then
        echo "Gmsh cannot load $library. Put micromamba on the PATH, or have it installed." >&2
        exit 1
    fi
    mkdir -p "$1/missing"
    ln -sf "$1/conda/lib/$library" "$1/missing"
done

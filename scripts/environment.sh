# Source this file in bash. It installs whatever is missing, then activates the environment.
# FEM_ADJOINT_FP_VENV chooses another folder for it.

_fem_adjoint_fp_environment() {
    local root venv wanted
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    venv=${FEM_ADJOINT_FP_VENV:-$HOME/.cache/fem-adjoint-fp/venv}

    # Open MPI refuses to start as root, and to run two ranks on one core.
    export OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1
    bash "$root/scripts/install-firedrake.sh" "$venv" || return
    source "$venv/bin/activate"

    wanted=$(echo "$root" | cat - "$root/setup.cfg" | sha256sum)
    if [ "$(cat "$venv/fem-adjoint-fp.stamp" 2>/dev/null)" = "$wanted" ] &&
        [ "$(python -P -c "import fem_adjoint_fp as fp; print(fp.__file__)" 2>/dev/null)" = \
            "$root/fem_adjoint_fp/__init__.py" ]; then
        echo "fem_adjoint_fp is already installed from $root"
    else
        echo "Installing fem_adjoint_fp from $root"
        pip install --quiet --editable "$root[test]" || return
        echo "$wanted" >"$venv/fem-adjoint-fp.stamp"
    fi
}

_fem_adjoint_fp_environment

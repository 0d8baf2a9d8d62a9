# Source this file in bash. It installs whatever is missing, then activates the environment.
#
# FEM_ADJOINT_FP_ROUTE says where Firedrake comes from. The default is the first that is possible:
#   active    the one that `python` imports now, if it is of a supported version
#   prebuilt  install-prebuilt.sh, with micromamba, mamba or conda
#   debian    install-firedrake.sh; also where that has built one before
# FEM_ADJOINT_FP_VENV chooses another folder for the last two.

_fem_adjoint_fp_environment() {
    local scripts route folder home=$HOME/.cache/fem-adjoint-fp
    scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

    # Open MPI refuses to start as root, and to run two ranks on one core.
    export OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    export OMPI_MCA_rmaps_base_oversubscribe=1
    export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

    route=${FEM_ADJOINT_FP_ROUTE:-$(bash "$scripts/choose-route.sh" "${FEM_ADJOINT_FP_VENV:-$home/venv}")}
    case $route in
    active) echo "Using the Firedrake of $(command -v python)" ;;
    prebuilt)
        folder=${FEM_ADJOINT_FP_VENV:-$home/conda}
        bash "$scripts/install-prebuilt.sh" "$folder" && source "$folder/activate" || return
        ;;
    debian)
        folder=${FEM_ADJOINT_FP_VENV:-$home/venv}
        bash "$scripts/install-firedrake.sh" "$folder" && source "$folder/bin/activate" || return
        ;;
    *)
        echo "FEM_ADJOINT_FP_ROUTE must be active, prebuilt or debian, not '$route'" >&2
        return 1
        ;;
    esac
    bash "$scripts/install-package.sh" "$home/gmsh" || return
    if [ "$route" = active ] && [ -d "$home/gmsh/missing" ]; then
        export LD_LIBRARY_PATH=${LD_LIBRARY_PATH:+$LD_LIBRARY_PATH:}$home/gmsh/missing
    fi
}

_fem_adjoint_fp_environment

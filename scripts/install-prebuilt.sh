#!/usr/bin/env bash
# Puts Firedrake into one folder, without root. PETSc, SLEPc, hypre, MUMPS, Open MPI, the compilers
# and Gmsh's libraries come prebuilt from conda-forge, and the rest from PyPI.
# A second run resumes after the last finished step. Afterwards: source FOLDER/activate
# Usage: install-prebuilt.sh [FOLDER]
set -eo pipefail
trap 'exit 130' INT
source "$(dirname "$0")/requirements.sh"

prefix=$(realpath --canonicalize-missing "${1:-$HOME/.cache/fem-adjoint-fp/conda}")
finished=$prefix/.finished-firedrake-$firedrake_version
[ ! -e "$finished/firedrake" ] || exit 0

# step NUMBER FUNCTION TITLE: runs the function unless it has succeeded before.
step() {
    if [ -e "$finished/$2" ]; then
        echo "[$1/3] $3: done before"
        return
    fi
    echo "[$1/3] $3"
    with_progress "$2"
    mkdir -p "$finished"
    touch "$finished/$2"
}

libraries() {
    conda_install "$prefix" python=3.11 pip setuptools wheel \
        "petsc=$petsc_version=real*" "petsc4py=$petsc_version" "slepc4py=${petsc_version%.*}" \
        openmpi mpi4py 'hdf5=*=mpi*' \
        c-compiler cxx-compiler fortran-compiler pkg-config cmake ninja make "${gmsh_libraries[@]}"
    # micromamba reports success after Ctrl-C.
    "$prefix/bin/python" -c "import petsc4py, slepc4py, pip"
}

build_tools() {
    "$prefix/bin/pip" install Cython pkgconfig pybind11 petsctools rtree firedrake-rtree libsupermesh
}

firedrake() {
    # conda-forge has no h5py for PETSc's HDF5. An isolated build would compile a PETSc of its own.
    local build=("$prefix/bin/pip" install --no-cache-dir --no-build-isolation --no-deps)
    CFLAGS=-O0 CC=mpicc HDF5_MPI=ON "${build[@]}" --no-binary h5py h5py &
    trap "pkill -P $! ; kill $! ; exit 130" INT # A job in the background ignores Ctrl-C.
    CFLAGS=-O1 "${build[@]}" "firedrake==$firedrake_version"
    wait $!
    "$prefix/bin/pip" install --no-compile "firedrake[check,vtk]==$firedrake_version"
}

echo "Installing Firedrake $firedrake_version into $prefix"
step 1 libraries "PETSc, MPI and compilers from conda-forge"
{
    printf 'export PATH=%q/bin:"$PATH"\n' "$prefix"
    printf 'export PETSC_DIR=%q SLEPC_DIR=%q HDF5_DIR=%q\n' "$prefix" "$prefix" "$prefix"
    echo 'unset PETSC_ARCH'
    echo "export OMPI_CC=gcc OMPI_CXX=g++ # PyOP2 does not know conda's prefixed compiler names."
    echo 'export PYTHONNOUSERSITE=1 OMP_NUM_THREADS=1'
    echo 'export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1'
} >"$prefix/activate"
source "$prefix/activate"
step 2 build_tools "Firedrake's build tools"
step 3 firedrake "Compiling Firedrake and h5py"

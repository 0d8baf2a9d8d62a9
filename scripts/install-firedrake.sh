#!/usr/bin/env bash
# Builds Firedrake into a virtual environment on Debian 12, from Debian's packages and PyPI alone.
# About 15 minutes on two cores. A second run resumes after the last finished step.
# Usage: install-firedrake.sh [VENV]
set -euo pipefail

venv=${1:-$HOME/.cache/fem-adjoint-fp/venv}
source "$(dirname "$0")/requirements.sh"

# Open MPI refuses to start as root, and PETSc's configure starts it.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1

if "$venv/bin/python" -c "import firedrake, slepc4py, vtk" 2>/dev/null; then
    echo "Firedrake is already installed in $venv"
    exit 0
fi

if ! command -v apt-get >/dev/null; then
    echo "This build needs Debian 12. On another Linux, put micromamba, mamba or conda on the PATH." >&2
    exit 1
fi

echo "[1/5] System packages"
sudo=$([ "$(id -u)" = 0 ] || echo sudo)
$sudo apt-get update
# The last line is what the gmsh wheel links against.
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
    build-essential gfortran cmake ninja-build patchelf pkg-config python3-dev python3-venv \
    zlib1g-dev libopenblas-dev libopenmpi-dev openmpi-bin libhdf5-mpi-dev libmumps-dev \
    libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev \
    libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1

python3 -m venv "$venv"
export PATH=$venv/bin:$PATH
pip install --upgrade pip setuptools wheel

echo "[2/5] PETSc (about 7 minutes)"
# No hypre: Debian 12's is too old to compile against. PETSc's own GAMG takes its place.
arch=$(gcc -print-multiarch)
export PETSC_CONFIGURE_OPTIONS="
    --with-fortran-bindings=0 --with-x=0 --with-cudac=0 --with-zlib --with-make-np=$(nproc)
    --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-hdf5-include=/usr/include/hdf5/openmpi
    --with-hdf5-lib=/usr/lib/$arch/libhdf5_openmpi.so
    --with-scalapack-lib=-lscalapack-openmpi
    --with-mumps-include=[] --with-mumps-lib=[-ldmumps,-lzmumps,-lsmumps,-lcmumps,-lmumps_common,-lpord]
    --with-ptscotch-include=/usr/include/scotch
    --with-ptscotch-lib=[-lptesmumps,-lptscotch,-lptscotcherr,-lscotch]
    --with-suitesparse-include=/usr/include/suitesparse
    --with-suitesparse-lib=[-lspqr,-lumfpack,-lamd,-lcholmod,-lklu,-lsuitesparseconfig]"
pip install --no-cache-dir --no-build-isolation "petsc==$petsc_version"

# Without build isolation, or pip would build a second PETSc for each of the next steps.
echo "[3/5] petsc4py, SLEPc and slepc4py"
pip install Cython numpy mpi4py pkgconfig pybind11 petsctools rtree firedrake-rtree libsupermesh
CFLAGS=-O1 pip install --no-cache-dir --no-build-isolation "petsc4py==$petsc_version"
pip install --no-cache-dir --no-build-isolation "slepc~=$petsc_version"
CFLAGS=-O1 pip install --no-cache-dir --no-build-isolation "slepc4py~=$petsc_version"

echo "[4/5] h5py, against the parallel HDF5"
CC=mpicc CFLAGS=-O1 HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi \
    pip install --no-cache-dir --no-build-isolation --no-binary h5py h5py

echo "[5/5] Firedrake"
pip install --no-cache-dir --no-build-isolation --no-deps "firedrake==$firedrake_version"
pip install "firedrake[check,vtk]==$firedrake_version" # Its dependencies do need isolation.

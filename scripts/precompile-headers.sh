#!/usr/bin/env bash
# Prints the flag with which GCC reads PETSc's headers precompiled, or nothing if it cannot.
# Parsing them takes most of a small kernel's compilation, and the tests have over a thousand.
# The code that comes out is the same, and GCC ignores a header that does not suit its flags.
set -eo pipefail
header=$HOME/.cache/fem-adjoint-fp/headers/kernel.h
mpicc --version 2>/dev/null | grep -q 'Free Software Foundation' || exit 0
mapfile -t folders < <(python -c '
import petsctools
print(*petsctools.get_petsc_dirs(prefix="-I", subdir="include"), sep="\n")')

mkdir -p "$header.gch"
# Only the kernels of forms are compiled with fast mathematics, and only they need these.
printf '%s\n' '#ifdef __ASSOCIATIVE_MATH__' '#include <complex.h>' '#include <math.h>' \
    '#include <petsc.h>' '#endif' >"$header"
for infinities in -ffinite-math-only -fno-finite-math-only; do
    mpicc -fPIC -std=gnu11 -march=native -O3 -ffast-math $infinities "${folders[@]}" \
        -c -x c-header "$header" -o "$header.gch/with$infinities" || exit 0
done
printf -- '-include %q' "$header"

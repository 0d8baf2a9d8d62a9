"""Compile every C file of the package with a given compiler. Usage: compile_loops.py COMPILER

Some files are only parts, which the package joins with code that it generates for a Hamiltonian.
So value functions, crowds and paths are stepped in each dimension, and what is compiled for them
is recorded. Any file that this leaves out must compile alone, with the files that it includes.
One that needs definitions from Python must be reached by `joined_sources`.
"""

import platform
import subprocess
import sys
from pathlib import Path
from unittest import mock

import firedrake as fd
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    pause_annotation,
)

import fem_adjoint_fp as fp
from fem_adjoint_fp.discrete import internals, loops

PACKAGE = Path(fp.__file__).parent
# Some loops have a branch for processors with AVX.
TARGETS = [[], ["-march=x86-64-v3"]] if platform.machine() == "x86_64" else [[]]


def hamiltonian(x, p):
    """Neither convex nor smooth, so that the generated code holds many kinds of operation."""
    kinks = abs(p[0]) + fd.min_value(p[0], x[0]) + fd.conditional(p[0] > 0, p[0] ** 3, 0)
    return fd.sqrt(1 + fd.dot(p, p)) + fd.sin(p[0]) / (2 + fd.exp(-p[0])) + kinks


def use_value_schemes(V):
    """Each scheme takes a step, and Godunov's is differentiated."""
    quadratic = fp.Generator(V, lambda x, p: fd.dot(p, p) / 2, 1, fp.SemiLagrangian())
    fp.HamiltonJacobi(quadratic, fd.Function(V)).advance(1e-3)
    start = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0] ** 2)
    continue_annotation()
    u = fd.Function(V).assign(start)
    fp.HamiltonJacobi(fp.Generator(V, hamiltonian), u).advance(1e-3)
    functional = ReducedFunctional(fd.assemble(u * fd.dx), Control(start))
    pause_annotation()
    functional.derivative()
    get_working_tape().clear_tape()


def use_paths(V):
    """With a scalar noise and no exit, and with a tensor and each kind of exit."""
    size, corner = V.mesh().geometric_dimension, fp.Region(lambda x: x[0] > 0.9)
    fp.sample_paths(fp.Generator.from_sde(V, 0, 1), [0.5] * size, 1, count=1)
    bcs = [1, corner, fp.Absorbing([2, corner], rate=1, restart=[0.5] * size)]
    generator, u = fp.Generator(V, hamiltonian, fd.Identity(size)), fd.Function(V).assign(1)
    fp.sample_paths(generator, u, 1, u, count=1, bcs=bcs, dt=1)


def joined_sources():
    """Each text that the package compiles for those steps, and its flags."""
    with mock.patch.object(internals, "load", wraps=internals.load) as load:
        for mesh in (fd.UnitIntervalMesh(2), fd.UnitSquareMesh(2, 2), fd.UnitCubeMesh(1, 1, 1)):
            use_value_schemes(V := fd.FunctionSpace(mesh, "CG", 1))
            use_paths(V)
            fp.Hughes(fd.Function(V).assign(0.1), exits=1, speed=lambda rho: 1 - rho).advance()
    return {call.args[0]: call.args[2] for call in load.call_args_list}


def own_lines(text):
    return {line for line in text.splitlines() if not line.startswith("#include")}


def main(compiler):
    files = {str(path.relative_to(PACKAGE)): path.read_text() for path in PACKAGE.rglob("*.c")}
    jobs, covered = [], set()
    for code, flags in joined_sources().items():
        parts = sorted(name for name, text in files.items() if own_lines(text) <= own_lines(code))
        jobs.append((" + ".join(parts) or "generated code", code, flags))
        covered.update(parts)
    jobs += [(name, loops._source(name), loops._FLAGS) for name in sorted(files.keys() - covered)]
    failures = 0
    for name, code, flags in jobs:
        for target in TARGETS:
            command = [compiler, *flags, *target, "-xc", "-c", "-o/dev/null", "-"]
            done = subprocess.run(command, input=code, text=True, capture_output=True)
            failures += done.returncode != 0
            print(f"{'FAILED' if done.returncode else 'ok'}: {name}", *target, flush=True)
            if done.returncode:
                print(done.stderr)
    return 1 if failures or not files else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))

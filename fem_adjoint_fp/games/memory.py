"""Refusing a game that cannot fit in memory."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from firedrake.functionspaceimpl import WithGeometry as Space
from mpi4py import MPI

from ..discrete.parallel import anywhere

# Measured with every Krylov basis full. A vertex has more edges, the more corners a cell has.
_BYTES = 850  # for each vertex and step, times the corners of a cell
_BYTES_OF_A_STEP = 60_000  # the objects of PETSc and Firedrake, whatever their size
_CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(V: Space, steps: int) -> int:
    """An upper estimate of what this rank needs."""
    corners = V.mesh().topological_dimension + 1
    return (_BYTES * corners * int(V.dof_dset.size) + _BYTES_OF_A_STEP) * (steps + 1)


def shortage(comm: MPI.Comm, needed: float) -> tuple[float, float] | None:
    """If the bytes that each rank needs do not fit: how many are needed, and how many free."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    demands = [(machine.allreduce(needed), _machine_bytes()), (needed, _process_bytes())]
    machine.Free()
    if not anywhere(comm, any(need > free for need, free in demands)):
        return None
    return max(sum(comm.allgather(demands), []), key=lambda pair: pair[0] / pair[1])


def require_memory(V: Space, steps: int) -> None:
    if lack := shortage(V.mesh().comm, float(needed_bytes(V, steps))):
        need, free = lack
        raise MemoryError(
            f"a game of {V.dim():,} vertices and {steps:,} steps needs about {need / 1e9:,.1f} GB "
            f"of memory, but {free / 1e9:,.1f} GB are available; take at most "
            f"{max(int(steps * free / need) - 1, 0):,} steps, a coarser mesh, or more machines"
        )


def _machine_bytes() -> float:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        found = re.findall(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in found]
    for path in _CONTROL_GROUPS:
        with suppress(OSError, ValueError):  # no such group, or its limit is "max"
            limits.append(int(Path(path).read_text()))
    return float(min(limits))


def _process_bytes() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else float(limit)

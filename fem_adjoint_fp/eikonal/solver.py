"""Solving the eikonal equation again and again on one mesh."""

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..discrete.parallel import anywhere
from ..discrete.patch import Patch
from .stencils import Stencils

# Renumbering costs about as much as this many repairs per vertex.
_RENUMBERING_COST = 0.5


class EikonalSolver:
    """Solves |Du| = slowness on the P1 space `V`, with u = 0 at `exit_vertices`.

    All arrays hold one entry for each owned vertex, in the order of `Function.dat.data_ro`.
    A solve is fastest when the slowness is close to that of the solve before, but earlier
    solves do not change its result. Construction and `solve` are collective.
    """

    def __init__(
        self, V: firedrake.FunctionSpace, exit_vertices: np.ndarray, patch: Patch | None = None
    ) -> None:
        patch = patch or Patch(V)
        self._halo, self._stencils = patch.halo, Stencils(patch)
        self._owned = owned = patch.halo.numbering.owned
        self.set_exits(exit_vertices)
        loops, local = self._stencils.loops, self._halo.size
        self._order, self._position = np.tile(np.arange(local, dtype=np.uint32), (2, 1))
        self._ghosts, self._u = self._order[owned:].copy(), np.empty(local)
        vertices, slots = np.zeros((2, owned + 1), dtype=np.uint32)
        front = loops.record(
            "Front",
            stencils=self._stencils.record,
            changed=loops.record("Heap", keys=np.zeros(owned + 1), vertices=vertices, slots=slots),
            slowness=np.empty(local),
            u=self._u,
            stale=np.zeros(owned, dtype=bool),
            repairs_left=np.empty(owned, dtype=np.uint8),
        )
        self._begin = loops.bound("begin", front, local, self._order)
        self._impose = loops.bound("impose", front, self._position)
        self._first_sweep = self._sweep = loops.bound("sweep", front)
        self._ordered_sweep = loops.bound("first_sweep", front)
        self._finish = loops.bound("finish", front, self._position)
        self._patience = self._repairs = 0

    def set_exits(self, exit_vertices: np.ndarray) -> None:
        marks = self._per_vertex("exit_vertices", exit_vertices, bool)
        self._exits = np.flatnonzero(marks).astype(np.uint32)

    @PETSc.Log.EventDecorator("fem_adjoint_fp.eikonal")
    def solve(self, slowness: np.ndarray) -> np.ndarray:
        """The least travel time to an exit, as a new array; inf where none can be reached.

        The slowness must be positive, and is inf at vertices that cannot be passed.
        """
        slowness = self._per_vertex("slowness", slowness, float)
        comm = self._halo.numbering.comm
        if self._repairs > _RENUMBERING_COST * self._owned:
            self._renumber()
        if anywhere(comm, not self._begin(self._halo.extend(slowness))):
            raise ValueError(
                "The slowness is zero, negative or NaN at some vertex. It is 1 / speed, so make "
                "it positive everywhere, and inf where the way is blocked."
            )
        self._impose(len(self._exits), self._exits, None)
        u, sweep = np.empty(self._owned), self._first_sweep
        while True:
            self._repairs += sweep(self._patience)
            sweep = self._sweep
            if comm.size > 1:
                values = self._halo.ghost_values(self._u, self._position)
                self._impose(len(values), self._ghosts, values)
            if not anywhere(comm, bool(self._finish(u))):
                return u

    def _renumber(self) -> None:
        """Number the owned vertices by the last solution."""
        order = np.concatenate([np.argsort(self._u[: self._owned]), self._ghosts])
        self._stencils.renumber(order)
        self._order[:] = self._order[order]
        self._position[self._order] = np.arange(len(order))
        self._first_sweep, self._patience, self._repairs = self._ordered_sweep, self._owned, 0

    def _per_vertex(self, name: str, values: np.ndarray, dtype: type) -> np.ndarray:
        values = np.asarray(values, dtype=dtype)
        if values.shape != (self._owned,):
            raise ValueError(
                f"{name} has the shape {values.shape}. Give one value for each of the "
                f"{self._owned} vertices that this rank owns, like Function.dat.data_ro."
            )
        return values

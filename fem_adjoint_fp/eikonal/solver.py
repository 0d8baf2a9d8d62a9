"""Solving the eikonal equation again and again on one mesh."""

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..discrete.parallel import anywhere
from ..discrete.patch import Patch
from .front import Front, first_sweep, impose, sweep, take_slowness
from .heap import empty_heap
from .stencils import build_stencils, renumber

# Renumbering costs about as much as this many repairs per vertex.
_RENUMBERING_COST = 0.5
# How often a sweep may repair one vertex. Among very obtuse cells each change comes back round to
# its source, and settling that to the last digit at every vertex would take almost for ever.
_REPAIRS = 8
# How often per vertex a value may rise. Only a loop of dependences could use that up.
_RISES = 4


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
        self._halo = patch.halo
        self._owned = patch.halo.numbering.owned
        self._stencils = build_stencils(patch)
        self.set_exits(exit_vertices)
        self._ghosts = np.arange(self._owned, self._halo.size)
        self._order = np.arange(self._halo.size)
        self._position = np.arange(self._halo.size)
        self._front = Front(
            slowness=np.empty(self._halo.size),
            u=np.empty(self._halo.size),
            stale=np.zeros(self._owned, dtype=bool),
            changed=empty_heap(self._owned),
            repairs_left=np.empty(self._owned, dtype=np.uint8),
            rises_left=np.zeros(1, dtype=int),
        )
        self._is_ordered = False
        self._repairs = 0

    def set_exits(self, exit_vertices: np.ndarray) -> None:
        self._exits = np.flatnonzero(self._per_vertex("exit_vertices", exit_vertices, bool))

    @PETSc.Log.EventDecorator("fem_adjoint_fp.eikonal")
    def solve(self, slowness: np.ndarray) -> np.ndarray:
        """The least travel time to an exit, as a new array; inf where none can be reached.

        The slowness must be positive, and is inf at vertices that cannot be passed.
        """
        slowness = self._per_vertex("slowness", slowness, float)
        comm = self._halo.numbering.comm
        if self._repairs > _RENUMBERING_COST * self._owned:
            self._renumber()
        front, local = self._front, self._halo.extend(slowness)
        if anywhere(comm, not take_slowness(front, local, self._order)):
            raise ValueError(
                "The slowness is zero, negative or NaN at some vertex. It is 1 / speed, so make "
                "it positive everywhere, and inf where the way is blocked."
            )
        front.u.fill(np.inf)
        front.rises_left[0] = _RISES * self._owned
        impose(self._stencils, front, self._position[self._exits], np.zeros(len(self._exits)))
        patience = self._owned if self._is_ordered else 0
        advance = first_sweep if self._is_ordered else sweep
        while True:
            front.repairs_left.fill(_REPAIRS)
            self._repairs += advance(self._stencils, front, patience)
            advance = sweep
            if comm.size > 1:
                ghost_values = self._halo.ghost_values(front.u, self._position)
                impose(self._stencils, front, self._ghosts, ghost_values)
            if not anywhere(comm, front.stale):
                return front.u.take(self._position[: self._owned], mode="clip")

    def _renumber(self) -> None:
        """Number the owned vertices by the last solution."""
        order = np.concatenate([np.argsort(self._front.u[: self._owned]), self._ghosts])
        renumber(self._stencils, order)
        self._order = self._order[order]
        self._position[self._order] = np.arange(len(order))
        self._is_ordered, self._repairs = True, 0

    def _per_vertex(self, name: str, values: np.ndarray, dtype: type) -> np.ndarray:
        values = np.asarray(values, dtype=dtype)
        if values.shape != (self._owned,):
            raise ValueError(
                f"{name} has the shape {values.shape}. Give one value for each of the "
                f"{self._owned} vertices that this rank owns, like Function.dat.data_ro."
            )
        return values

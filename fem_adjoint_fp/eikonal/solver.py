"""Solving the eikonal equation again and again on one mesh."""

from itertools import pairwise

import firedrake
import numpy as np
from firedrake.petsc import PETSc

from ..discrete.parallel import anywhere
from ..discrete.patch import Patch
from .stencils import Stencils

# Renumbering costs about as much as this many repairs per vertex.
_RENUMBERING_COST = 0.5
# Ranks wait for each other whenever the front has passed about this many ghosts on each.
_BAND = 32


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
        self._sweep = loops.bound("sweep", front)
        self._first_sweep = loops.bound("first_sweep", front)
        self._is_stale = loops.bound("is_stale", front)
        self._copy_out = loops.bound("copy_out", front, self._position)
        self._bands: list[tuple[int, int]] = []
        self._repairs = 0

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
        if anywhere(comm, self._repairs > _RENUMBERING_COST * self._owned):
            self._renumber()
        if anywhere(comm, not self._begin(self._halo.extend(slowness))):
            raise ValueError(
                "The slowness is zero, negative or NaN at some vertex. It is 1 / speed, so make "
                "it positive everywhere, and inf where the way is blocked."
            )
        self._impose(len(self._exits), self._exits, None, 0, 0)
        self._sweep_in_bands()
        while anywhere(comm, bool(self._is_stale())):
            self._repairs += self._sweep(self._owned if self._bands else 0)
            self._take_ghosts(0, 0)
        self._copy_out(u := np.empty(self._owned))
        return u

    def _sweep_in_bands(self) -> None:
        """A rank that ran ahead of its ghosts would have to repair all that lies behind them."""
        comm, repairs = self._halo.numbering.comm, 0
        for band in self._bands:
            repairs += self._first_sweep(self._owned - repairs, *band)
            for _ in range(_BAND):  # A path may cross to and fro.
                if not anywhere(comm, self._take_ghosts(*band) > 0):
                    break
        self._take_ghosts(0, 0)
        self._repairs += repairs

    def _take_ghosts(self, first: int, swept: int) -> int:
        """Returns the number of repairs that this made."""
        if self._halo.numbering.comm.size == 1:
            return 0
        values = self._halo.ghost_values(self._u, self._position)
        return self._impose(len(values), self._ghosts, values, first, swept)

    def _renumber(self) -> None:
        """Number the owned vertices by the last solution, and cut them at levels that all share."""
        comm, (owned, ghosts) = self._halo.numbering.comm, np.split(self._u, [self._owned])
        order = np.concatenate([np.argsort(owned), self._ghosts])
        levels = np.sort(np.concatenate(comm.allgather(np.sort(ghosts)[::_BAND])))[:: comm.size]
        stops = np.searchsorted(owned, levels, sorter=order[: self._owned])
        self._bands = list(pairwise([0, *stops.tolist(), self._owned]))
        self._stencils.renumber(order)
        self._order[:] = self._order[order]
        self._position[self._order] = np.arange(len(order))
        self._repairs = 0

    def _per_vertex(self, name: str, values: np.ndarray, dtype: type) -> np.ndarray:
        values = np.asarray(values, dtype=dtype)
        if values.shape != (self._owned,):
            raise ValueError(
                f"{name} has the shape {values.shape}. Give one value for each of the "
                f"{self._owned} vertices that this rank owns, like Function.dat.data_ro."
            )
        return values

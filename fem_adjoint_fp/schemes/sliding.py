"""Sliding: where agents pile up within a cell or two, each vertex gets its mean velocity back.

Galerkin's rates give every vertex the drift as its mean velocity. Viscosity and fitting spoil that.
The errors cancel under a smooth density, but not under one that is pressed onto a wall or a line.
"""

import numpy as np
from firedrake import ConvergenceError

from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from .base import Problem
from .fitting import Fitting, ramp

# The `piling` from which fitted rates would move agents 1% too slowly along the pile.
PILING = 0.02
_FLAT = 0.95  # the least length of the mean normal at a vertex that is no corner: a bend of 36°
_STILL = 0.01  # a net flux below this share of the drift's is left by quadrature or by a transient


class Sliding:
    """For the present `form` rates. Only a density in balance slides nowhere, and needs no repair.

    Attributes:
        rows: The owned vertices at which agents pile up.
    """

    def __init__(
        self,
        problem: Problem,
        form: Rates,
        piling: np.ndarray,
        conductance: np.ndarray,
        fitting: Fitting | None,
    ) -> None:
        edges, self._graph, self._fitting = problem.edges, form.graph, fitting
        self.rows = rows = np.flatnonzero(piling > PILING).astype(np.uint32)
        self._most, self._least = ramp(piling[rows] / PILING), 1.0
        if fitting is not None:
            self._least = form.graph.row_maxima(fitting.unfitted)[rows]
        normals = edges.wall_normals[rows]
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        normals /= np.where(lengths > _FLAT, lengths, np.inf)
        self._loops = form.graph.loops("schemes/sliding.c")
        geometry = normals.shape[1], edges.vectors, conductance, form.outgoing
        self._restore = self._loops.bound("restore", *geometry, rows, len(rows), normals)
        self._piled = np.zeros(form.graph.halo.size)
        self._upwind = self._loops.bound("upwind_piles", conductance, self._piled)

    @classmethod
    def of(
        cls, problem: Problem, form: Rates, conductance: np.ndarray, fitting: Fitting | None
    ) -> "Sliding | None":
        """None if nobody piles up, or on an interval, which has no direction to slide in."""
        if problem.edges.dimension == 1:
            return None
        piling = form.piling()
        piling = np.maximum(piling, form.graph.row_maxima(form.graph.at_end(piling)))
        if problem.dirichlet is not None:
            piling[problem.dirichlet] = 0
        if not anywhere(form.graph.comm, piling > PILING):
            return None
        return cls(problem, form, piling, conductance, fitting)

    def shares(self, levels: np.ndarray | None) -> np.ndarray:
        """Of the repair in each of `rows`, for the logarithm of a density or for one in balance."""
        fitting = self._fitting
        if levels is None or fitting is None or not fitting.is_torn:
            return self._most * self._least
        sums, rows = np.empty(len(self.rows)), self.rows
        self._loops.imbalance(rows, len(rows), fitting.weights, fitting.peclets, levels, sums)
        with np.errstate(all="ignore"):
            moving = ramp(np.fmin(np.sqrt(sums / fitting.squares[rows]) / _STILL, 2))
        return self._most * np.maximum(moving, self._least)

    def upwind(
        self, incoming: np.ndarray, outgoing: np.ndarray, shares: np.ndarray, rows: np.ndarray
    ) -> None:
        """Add the viscosity of piles to these `rows` of the rates, in place."""
        self._piled[self.rows] = shares
        self._graph.halo.update(self._piled)
        self._upwind(incoming, outgoing, rows, len(rows))

    def upwinded(self, rates: Rates, shares: np.ndarray) -> Rates:
        parts = rates.incoming.copy(), rates.outgoing.copy()
        self.upwind(*parts, shares, np.arange(self._graph.numbering.owned, dtype=np.uint32))
        return Rates(self._graph, *parts)

    def fill(
        self,
        outgoing: np.ndarray,
        shares: np.ndarray,
        out: np.ndarray,
        cotangent: np.ndarray | None = None,
    ) -> np.ndarray:
        """Write the rates that `outgoing` lack, or pull a `cotangent` of them back to the form."""
        if anywhere(self._graph.comm, self._restore(shares, outgoing, cotangent, out) > 0):
            raise ConvergenceError("no jumps restore a vertex's velocity; is a cell degenerate?")
        return out

    def restored(self, rates: Rates, shares: np.ndarray | None = None) -> Rates:
        """With these `shares` of the repair, or else with all of it."""
        shares = self._most if shares is None else shares
        outgoing = self.upwinded(rates, shares).outgoing
        outgoing += self.fill(outgoing, shares, np.zeros(self._graph.size))
        return Rates(self._graph, self._graph.reversed(outgoing), outgoing)

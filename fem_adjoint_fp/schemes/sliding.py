"""Sliding: where agents pile up within a cell or two, each vertex gets its mean velocity back.

Galerkin's rates give every vertex the drift as its mean velocity. Viscosity and fitting spoil that.
The errors cancel under a smooth density, but not under one that is pressed onto a wall or a line.
"""

import numpy as np
from firedrake import ConvergenceError

from ..discrete.edges import Edges, Stiffness
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from .base import Problem
from .fitting import Fitting, ramp

# The `piling` from which fitted rates would move agents 1% too slowly along the pile.
PILING = 0.02
_PILE = 0.1  # that from which central fluxes oscillate; from three times it none is trusted
_FLAT = 0.95  # the least length of the mean normal at a vertex that is no corner: a bend of 36°
_CROSSING = 1e-4  # the share of the noise that must cross a wall for its conormal to count
_STILL = 0.01  # a net flux below this share of the drift's is left by quadrature or by a transient


def steepness(edges: Edges, piling: np.ndarray) -> np.ndarray:
    """From 0 where central fluxes suit this `piling` to 1 where they would oscillate."""
    # A wall gathers a pile however gently the drift presses.
    is_pressed = edges.wall_normals.any(axis=1) & (piling > 0) & (edges.dimension > 1)
    return np.clip(np.abs(piling) / np.where(is_pressed, PILING, _PILE) - 1, 0, 2) / 2


def _near_normals(edges: Edges, is_piled: np.ndarray) -> np.ndarray:
    """The wall's normal at each of its vertices, and beside a pile on it the mean of the pile's."""
    graph, normals = edges.graph, edges.wall_normals
    is_wall = np.linalg.norm(normals, axis=1) > 0
    sums = [graph.row_sums(graph.at_end(is_piled * part)) for part in normals.T]
    counts = np.maximum(graph.row_sums(graph.at_end(1.0 * is_piled * is_wall)), 1)
    return np.where(is_wall[:, None], normals, np.transpose(sums / counts))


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
        stiffness: Stiffness,
        fitting: Fitting | None,
    ) -> None:
        edges, self._graph, self._fitting = problem.edges, form.graph, fitting
        normals = _near_normals(edges, piling > PILING)
        # The neighbours count too, since agents reach a pile through them.
        steep, piling = map(form.graph.largest_around, (steepness(edges, piling), piling))
        if problem.dirichlet is not None:
            piling[problem.dirichlet] = 0
        self.rows = rows = np.flatnonzero(piling > PILING).astype(np.uint32)
        # Among tetrahedra the errors that cancel are so large that a gentle pile loses by a repair.
        most = ramp(piling / PILING) if edges.dimension == 2 else np.minimum(2 * steep, 1)
        self._most, self._least = most[rows], 1.0
        # In balance the logarithm of a pile falls by six times its piling. Half that is a pile.
        self._steep, self._formed = steep[rows], 3 * np.minimum(piling[rows], _PILE)
        if fitting is not None:
            self._least = 1 - fitting.is_fitted[rows]
        normals = normals[rows]
        lengths = np.linalg.norm(normals, axis=1)
        self._normals = normals / np.where(lengths > _FLAT, lengths, np.inf)[:, None]
        self._gentle = np.sqrt((1 - self._steep) * (1 - self._least) * (lengths <= _FLAT))[:, None]
        self._piled = np.zeros(form.graph.halo.size)
        bound, vectors = form.graph.loops("schemes/sliding.c").bound, edges.vectors
        geometry, listed = (vectors.shape[1], vectors), (rows, len(rows))
        self._restore = bound("restore", *geometry, self._skews(stiffness), form.outgoing, *listed)
        self._upwind = bound("upwind_piles", self._piled)
        self._imbalance = bound("imbalance", *geometry, *listed)

    @classmethod
    def of(
        cls, problem: Problem, form: Rates, stiffness: Stiffness, fitting: Fitting | None
    ) -> "Sliding | None":
        """None if nobody piles up, or on an interval, which has no direction to slide in."""
        if problem.edges.dimension == 1:
            return None
        is_free = 1 if problem.dirichlet is None else ~problem.dirichlet
        piling = np.maximum(form.piling(), 0) * is_free
        if not anywhere(form.graph.comm, piling > PILING):
            return None
        return cls(problem, form, piling, stiffness, fitting)

    def shares(self, density: np.ndarray | None, is_backward: bool = False) -> np.ndarray:
        """For this density, or for one in balance: what each of `rows` repairs.

        That is a share, and then a normal across which it does not: a wall's, or else the slope of
        a gentle pile, where fitting has bent the velocity so as to keep the balance.
        """
        if density is None:
            return np.column_stack([self._most * self._least, self._normals])
        fitting, local = self._fitting, self._graph.halo.extend(density)
        force = (None, None) if fitting is None else (fitting.weights, fitting.peclets)
        (steps, sums, products), slopes = (
            np.empty((3, len(self.rows))),
            np.empty_like(self._normals),
        )
        self._imbalance(*force, local, steps, sums, products, slopes)
        # Until a pile forms, the errors cancel. But a backward equation follows a single agent.
        most = self._most * (1 if is_backward else ramp(steps / self._formed))
        if fitting is None or not fitting.is_torn:
            return np.column_stack([most * self._least, self._normals])
        with np.errstate(all="ignore"):
            moving = ramp(np.fmin(np.sqrt(sums / fitting.squares[self.rows]) / _STILL, 2))
            # A flux that noise carries, as over a pass, does not slide. Where nobody is, one may.
            driven = np.clip(np.where(np.isfinite(sums), 2 * products / sums, 1), 0, 1)
        moving *= np.fmax(driven, np.maximum(self._steep, self._normals.any(axis=1)))
        shares = most * np.maximum(moving, self._least)
        return np.column_stack([shares, self._normals + self._gentle * slopes])

    def along_walls(self) -> np.ndarray:
        """The `shares` for a value function, which has no density to show any other slide."""
        return np.column_stack([self._most * self._normals.any(axis=1), self._normals])

    def upwind(
        self, incoming: np.ndarray, outgoing: np.ndarray, shares: np.ndarray, rows: np.ndarray
    ) -> None:
        """Add the viscosity of piles to these `rows` of the rates, in place."""
        self._piled[self.rows] = shares[:, 0] * self._steep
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
        shares = np.column_stack([self._most, self._normals]) if shares is None else shares
        outgoing = self.upwinded(rates, shares).outgoing
        outgoing += self.fill(outgoing, shares, np.zeros(self._graph.size))
        return Rates(self._graph, self._graph.reversed(outgoing), outgoing)

    def _skews(self, stiffness: Stiffness) -> np.ndarray:
        """The part of the conormal εn / n·εn that lies along the wall."""
        normals, tensors = self._normals, stiffness.tensors()
        if tensors is None:
            return np.zeros_like(normals)
        conormals = np.einsum("vxy,vy->vx", tensors[self.rows], normals)
        across = np.sum(conormals * normals, axis=1, keepdims=True)
        least = _CROSSING * np.einsum("vxx->v", tensors[self.rows])[:, None] + np.finfo(float).tiny
        return np.ascontiguousarray((conormals - across * normals) / (across + least))

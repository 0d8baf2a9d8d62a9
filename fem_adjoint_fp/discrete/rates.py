"""Jump rates along the edges of a graph."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .graph import Graph


class Rates:
    """A linearization L with zero row sums, and its adjoint, as the rates of a jump process.

    For edge (i, j), `outgoing` is -L_ij, the rate of jumps from i to j, and `incoming` is -L_ji.
    The linearization is monotone when no rate is negative.
    """

    def __init__(
        self, graph: Graph, incoming: np.ndarray, outgoing: np.ndarray | None = None
    ) -> None:
        self.graph = graph
        self.incoming = incoming
        self.outgoing = graph.reversed(incoming) if outgoing is None else outgoing

    @cached_property
    def leaving(self) -> np.ndarray:
        """The diagonal of L."""
        return self.graph.row_sums(self.outgoing)

    def spreading(self) -> np.ndarray:
        """The rate of the jumps from each vertex that jumps back match: its diffusion."""
        return self.graph.by_rows("spreading", self.incoming, self.outgoing)

    def drifting(self) -> np.ndarray:
        """The rate of the others: its drift."""
        return self.graph.by_rows("drifting", self.incoming, self.outgoing)

    def gathering(self) -> np.ndarray:
        """The net inflow of a density of 1."""
        return self.graph.by_rows("gathering", self.incoming, self.outgoing)

    def upwind_leaving(self) -> np.ndarray:
        """`leaving`, with the least viscosity added that leaves no rate negative."""
        return self.graph.by_rows("upwind_leaving", self.incoming, self.outgoing)

    def piling(self, loss: np.ndarray | float = 0) -> np.ndarray:
        """The net inflow of a constant density over what passes: large if it piles within a cell.

        Noise counts thrice, since it lets central fluxes be that much steeper than the drift does.
        """
        passing = self.drifting() + 3 * self.spreading() + loss + np.finfo(float).tiny
        return (self.gathering() - loss) / passing

    def viscosity(self) -> np.ndarray:
        """The least symmetric rates whose addition leaves no rate negative."""
        least = np.minimum(self.incoming, self.outgoing)
        return np.maximum(np.negative(least, out=least), 0, out=least)

    def monotone(self) -> "Rates":
        """Without the edges that are negative both ways, which keeps a balance; else upwinded."""
        is_kept = np.maximum(self.incoming, self.outgoing) > 0
        upwinded = self.plus(self.viscosity())
        return Rates(self.graph, is_kept * upwinded.incoming, is_kept * upwinded.outgoing)

    def plus(self, symmetric: np.ndarray) -> "Rates":
        return Rates(self.graph, self.incoming + symmetric, self.outgoing + symmetric)

    def toward(self, other: "Rates", symmetric: np.ndarray) -> "Rates":
        """These where the shares `symmetric` are 0, and `other` where they are 1."""
        if other is self:
            return self
        rest = 1 - symmetric
        return Rates(
            self.graph,
            rest * self.incoming + symmetric * other.incoming,
            rest * self.outgoing + symmetric * other.outgoing,
        )

    def minus(self, other: "Rates") -> "Rates":
        return Rates(self.graph, self.incoming - other.incoming, self.outgoing - other.outgoing)

    def onto(self, marks: np.ndarray) -> np.ndarray:
        """The rate of the jumps from each vertex to the marked ones."""
        return self.graph.row_sums(self.outgoing * self.graph.at_end(1.0 * marks))

    def fluxes(self, density: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The net flux from j into i, for each edge (i, j)."""
        graph = self.graph
        local, fluxes = graph.halo.extend(density), np.empty(graph.size) if out is None else out
        graph.passes.fluxes(self.incoming, self.outgoing, local, fluxes)
        return fluxes

    def net_inflow(self, density: np.ndarray) -> np.ndarray:
        """-L* density, summed from fluxes so that it cancels between vertices."""
        return self.graph.net(self.fluxes(density))


class Split(NamedTuple):
    """Second-order rates as monotone ones, and the `extra` that a limiter may cut."""

    incoming: np.ndarray
    leaving: np.ndarray
    extra: Rates

    @classmethod
    def of(cls, monotone: Rates, extra: Rates) -> "Split":
        return cls(monotone.incoming, monotone.leaving, extra)

"""Second-order rates that follow a density, renewed only where its balance has changed."""

import numpy as np

from ..discrete.graph import Graph
from ..discrete.rates import Rates, Split
from .fitting import CARRIED, Fitting


class Following:
    """From a density to the accurate rates, in arrays that it reuses.

    Their monotone part is their own upwinding. The fitted rates would not do: they differ from
    Galerkin's by a flux round each cell, which is as large as the density, and a limiter cuts that.

    An edge's rate depends on the balance at the corners of the cells around it, and on nothing that
    came before. Most vertices stay wholly held or wholly carried from one step to the next.

    Args:
        fitting: On triangles or tetrahedra.
        graph: That of the rates.
        excess: The part of the scheme's added viscosity that trust takes away.
        most_trust: That of each edge, where the density is carried.
    """

    def __init__(
        self, fitting: Fitting, graph: Graph, excess: np.ndarray, most_trust: np.ndarray
    ) -> None:
        self._fitting, self._graph = fitting, graph
        owned, bound = graph.numbering.owned, fitting.loops.bound
        self._held = np.full(graph.halo.size, np.nan)
        self._changed, self._listed = np.empty(owned, dtype=bool), np.empty(owned + 1, np.uint32)
        self._trust, self._flow, self._rest = sums = np.empty((3, graph.slots))
        self._wanted = np.ones(graph.slots, dtype=bool)
        extra = np.empty(graph.size)
        self._split = Split(np.empty(graph.size), np.empty(owned), Rates(graph, extra, extra))
        state = sums[0], self._wanted, sums[1], sums[2]
        self._renew_trust = bound("renew_trust", most_trust, fitting.unfitted, self._held, *state)
        self._renew_rates = bound("renew_rates", fitting.conductance, excess, *state)
        self._upwind = bound("upwind", self._rest, self._flow, *self._split[:2], extra)

    def __call__(self, density: np.ndarray) -> Split:
        graph, fitting, foreign = self._graph, self._fitting, slice(self._graph.size, None)
        ratios = fitting.net_share(density)
        fitting.loops.hold(len(ratios), ratios, CARRIED, self._held, self._changed)
        graph.halo.update(self._held)
        count = graph.widen(self._changed, self._listed)
        self._renew_trust(self._listed, count)
        if graph.comm.size > 1:
            self._trust[foreign] = graph.fetch(self._trust)
            self._flow[foreign] = self._rest[foreign] = 0
        elif not count:
            return self._split
        fitting.sum_cells(fitting.shares, self._flow, self._rest, self._trust, self._wanted)
        graph.deliver(self._flow), graph.deliver(self._rest)
        self._renew_rates(self._listed, count)
        graph.reversed(self._rest, out=self._flow, rows=self._listed[:count])
        self._upwind(self._listed, count)
        return self._split

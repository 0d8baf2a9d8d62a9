"""An explicit step's rates, renewed only where the density has moved the switch."""

from typing import Any

import numpy as np

from ..discrete.graph import Graph
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates, Split
from .fitting import Fitting
from .sliding import Sliding


class Following:
    """From a density to the rates of `Chain.high`, in arrays that it reuses.

    Their monotone part is their own upwinding. The fitted rates would not do: they differ from
    Galerkin's by a flux round each cell, which is as large as the density, and a limiter cuts that.

    An edge's rate depends on the switch at the corners of the cells around it, and on nothing that
    came before. Most vertices stay wholly held or wholly carried from one step to the next.

    Args:
        excess, waves: The parts of the added viscosity that a carried edge gives back.
        trust: How far each edge may be carried.
    """

    def __init__(
        self,
        graph: Graph,
        fitting: Fitting,
        sliding: Sliding | None,
        excess: np.ndarray,
        waves: np.ndarray | None,
        trust: np.ndarray,
    ) -> None:
        self._graph, self._fitting, self._sliding = graph, fitting, sliding
        owned, bound = graph.numbering.owned, fitting.loops.bound
        self._held = np.full(graph.halo.size, np.nan)
        self._changed, self._listed = np.empty(owned, dtype=bool), np.empty(owned + 1, np.uint32)
        self._carried, self._incoming, self._outgoing = sums = np.empty((3, graph.slots))
        wanted, extra = np.ones(graph.slots, dtype=bool), np.empty(graph.size)
        self._restoring: Any = (None, None) if sliding is None else np.zeros((2, graph.size))
        self._split = Split(np.empty(graph.size), np.empty(owned), Rates(graph, extra, extra))
        state, blend = (sums[0], wanted, sums[1]), fitting.blender()
        self._renew = bound("renew_carried", trust, fitting.unfitted, self._held, *state)
        self._blend = lambda: blend(*state)
        self._keep_viscosity = bound("keep_viscosity", excess, *state)
        given = self._incoming, self._outgoing, self._carried, waves, *self._restoring
        self._upwind = bound("upwind", *given, *self._split[:2], extra)

    def __call__(self, density: np.ndarray) -> Split:
        graph, sliding, foreign = self._graph, self._sliding, slice(self._graph.size, None)
        self._fitting.hold(density, self._held, self._changed)
        graph.halo.update(self._held)
        if sliding is not None:
            self._changed[sliding.rows] = True
        count = graph.widen(self._changed, self._listed)
        rows = self._listed[:count]
        self._renew(rows, count)
        if graph.comm.size > 1:
            self._carried[foreign], self._incoming[foreign] = graph.fetch(self._carried), 0
        elif not count:
            return self._split
        self._blend()
        graph.deliver(self._incoming)
        self._keep_viscosity(rows, count)
        graph.reversed(self._incoming, out=self._outgoing, rows=rows)
        if sliding is not None:
            incoming, outgoing = self._restoring
            sliding.upwind(self._incoming, self._outgoing, shares := sliding.shares(density), rows)
            sliding.fill(self._outgoing, shares, outgoing)
            graph.reversed(outgoing, out=incoming, rows=rows)
        self._upwind(rows, count)
        return self._split


class Restoring:
    """The same where the switch is fixed, and only the repair of `high` follows the density.

    Args:
        extra: Minus the viscosity that makes `high` monotone.
    """

    def __init__(self, sliding: Sliding, high: Rates, extra: np.ndarray) -> None:
        self._sliding, self._high, self._extra = sliding, high, extra
        self._shares: np.ndarray | None = None

    def __call__(self, density: np.ndarray) -> Split:
        graph, shares = self._high.graph, self._sliding.shares(density)
        if self._shares is None or anywhere(graph.comm, shares != self._shares):
            monotone = self._sliding.restored(self._high, shares).plus(-self._extra)
            self._split = Split.of(monotone, Rates(graph, self._extra, self._extra))
            self._shares = shares
        return self._split

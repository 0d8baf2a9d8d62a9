"""An explicit stage with the limiter of Zalesak (1979), which runs only where a bound is near.

No vertex counts on what it receives to pay for what it gives. That is cheap, and loses little when
the step is short. What one pass refuses gets a second.
"""

import numpy as np

from ..discrete.graph import Graph
from ..discrete.rates import Rates, Split


class Workspace:
    """Kept, because the system would have to clear new arrays in each stage."""

    def __init__(self, graph: Graph) -> None:
        owned, seen = graph.numbering.owned, graph.halo.size
        self.graph, self.loops = graph, graph.loops("equations/stage.c")
        self.nodes, self.stepped = np.empty((seen, 4)), np.empty(owned)
        self.shares, self.later = np.zeros((2, seen, 2))
        self.cut, self.listed = np.empty(owned, dtype=bool), np.empty(owned + 1, dtype=np.uint32)
        self.moved = np.empty(graph.size)


class LimitedStage:
    """The bounds follow any given `growth` of a constant density."""

    def __init__(
        self,
        work: Workspace,
        mass: np.ndarray,
        dirichlet: np.ndarray,
        growth: np.ndarray | None,
        max_density: float | None,
    ) -> None:
        self._work, self._graph, bound = work, work.graph, work.loops.bound
        self._predict = bound("predict", mass, growth, dirichlet, work.nodes, work.stepped)
        known = mass, dirichlet, work.nodes, work.stepped, max_density or np.inf, work.shares
        self._attempt = bound("attempt", *known, work.cut)
        self._limit = bound("limit", *known, work.later, work.moved, work.listed)
        self._retry = bound("retry", mass, work.later, work.moved, work.listed)

    def predict(
        self, density: np.ndarray, added: np.ndarray | None, split: Split, dt: float
    ) -> bool:
        """Take the monotone stage, with mass `added` at this rate; say if a value is negative."""
        local = self._graph.halo.extend(density)
        rates = split.incoming, split.leaving, split.extra.incoming, split.extra.outgoing
        return bool(self._predict(*rates, local, added, dt))

    def correct(
        self,
        extra: Rates,
        coupling: np.ndarray | None,
        slack: np.ndarray | None,
        dt: float,
        out: np.ndarray,
    ) -> float:
        """Add the fluxes of the `extra` rates and of the consistent mass, within the bounds.

        `slack` holds what to add to both bounds of each vertex. Returns the mass that the vertices
        of this rank were refused.
        """
        graph, work = self._graph, self._work
        data = extra.incoming, extra.outgoing, coupling, slack, dt, out
        graph.halo.update(work.nodes)
        self._attempt(*data)
        graph.halo.update(work.shares)
        count = graph.widen(work.cut, work.listed)
        self._limit(count, *data)
        graph.halo.update(work.later)
        return self._retry(count, out)

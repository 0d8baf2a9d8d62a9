"""An explicit stage with the limiter of Zalesak (1979), which runs only where a bound is near.

No vertex counts on what it receives to pay for what it gives. That is cheap, and loses little when
the step is short. What one pass refuses gets a second.
"""

import numpy as np

from ..discrete.graph import Graph
from ..discrete.rates import Split


class LimitedStage:
    """Its arrays are kept, because the system would have to clear new ones in each stage.

    Attributes:
        stepped: The last monotone stage.
    """

    def __init__(self, graph: Graph, mass: np.ndarray, max_density: float | None) -> None:
        owned, seen = graph.numbering.owned, graph.halo.size
        self._graph, loops = graph, graph.loops("equations/stage.c")
        self.stepped, self._cut = np.empty(owned), np.empty(owned, dtype=bool)
        self._nodes, self._listed = np.zeros((seen, 4)), np.empty(owned + 1, dtype=np.uint32)
        self._shares, self._later = np.ones((seen, 2)), np.zeros((seen, 2))
        # Firedrake numbers the vertices near another rank last, far from their neighbours.
        loops.reaches(reaches := np.empty(owned, dtype=np.int32))
        # They are under a tenth of all, and are left to a second pass.
        reach = int(reaches[reaches <= 2 * np.quantile(reaches, 0.9)].max()) if owned else 0
        self._record = stage = loops.record(
            "Stage",
            owned=owned,
            reach=reach,
            tail=loops.first_beyond(reach),
            offsets=graph.offsets,
            columns=graph.columns,
            mass=mass,
            ceiling=max_density or np.inf,
            nodes=self._nodes,
            stepped=self.stepped,
            shares=self._shares,
            later=self._later,
            moved=np.empty(graph.size),
            cut=self._cut,
        )
        self._attempt = loops.bound("attempt", stage)
        self._amend = loops.bound("amend", stage, graph.border, len(graph.border))
        self._mark = loops.bound("mark_beside_ghosts", stage, graph.border, len(graph.border))
        self._limit = loops.bound("limit", stage, self._listed)
        self._retry = loops.bound("retry", stage, self._listed)

    def use(
        self, split: Split, coupling: np.ndarray | None, held: np.ndarray, growth: np.ndarray | None
    ) -> None:
        """Take these rates and this consistent mass, with no bounds at the `held` vertices.

        The bounds follow any given `growth` of a constant density.
        """
        self._record.set(
            incoming=split.incoming,
            leaving=split.leaving,
            extra_in=split.extra.incoming,
            extra_out=split.extra.outgoing,
            coupling=coupling,
            held=held,
            growth=growth,
        )

    def __call__(
        self,
        density: np.ndarray,
        added: np.ndarray | None,
        slack: np.ndarray | None,
        dt: float,
        out: np.ndarray,
    ) -> tuple[bool, float]:
        """With mass `added` at this rate, and `slack` added to both bounds of each vertex.

        Returns whether `stepped` has a negative value on this rank, and the mass refused here.
        """
        graph, halo = self._graph, self._graph.halo
        try:
            is_negative = bool(self._attempt(halo.extend(density), added, slack, dt, out))
            if graph.comm.size > 1:
                halo.update(self._nodes)
                self._amend(slack, out)
                halo.update(self._shares)
                self._mark()
            count = graph.passes.widen(self._cut, self._listed)
            self._limit(count, slack, out)
            halo.update(self._later)
            return is_negative, self._retry(count, out)
        except BaseException:  # After Ctrl-C, a share left behind would cut one side of an edge.
            self._shares.fill(1)
            raise

"""The exits and entrances of a building, which pass what is wanted as far as it fits."""

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import named_facets
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from .layout import Layout


def opening_facets(V: Space, layout: Layout) -> dict[str, Facets]:
    """By the name of each exit and entrance. A facet goes to the first exit that has it."""
    found: dict[str, Facets] = {}
    taken = None
    for door in layout["exits"]:
        (facets,) = named_facets(V, door["boundary"], taken).values()
        found[door["name"]], taken = facets, facets if taken is None else facets | taken
    for entrance in layout["entrances"]:
        (facets,) = named_facets(V, entrance["boundary"]).values()
        if taken is not None and anywhere(V.mesh().comm, facets.shares * taken.shares > 0):
            raise ValueError(
                f"the entrance {entrance['name']!r} overlaps an exit or another entrance; give "
                "each its own piece of wall."
            )
        found[entrance["name"]], taken = facets, facets if taken is None else facets | taken
    return found


class Openings:
    """Several sets of facets, with one entry for each owned vertex of each.

    Attributes:
        vertices, owners: The vertex of each entry, and the number of its opening.
        widths: The width that belongs to it, times the pace there.
    """

    def __init__(self, V: Space, facets: list[Facets], pace: Function | None) -> None:
        self._comm, self._size, self.count = V.mesh().comm, V.dof_dset.size, len(facets)
        widths = [
            part.measure if pace is None else part.integral(lambda _: pace)() for part in facets
        ]
        table = np.reshape(widths, (self.count, self._size))
        self.owners, vertices = np.nonzero(table)
        self.vertices = vertices.astype(np.uint32)
        self.widths = table[self.owners, self.vertices]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each opening, on this rank."""
        return np.bincount(self.owners, values, self.count)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each opening, on all ranks."""
        sums = self.sums(values)
        return sums if self._comm.size == 1 else self._comm.allreduce(sums)

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.vertices, values, self._size)

    def limited(self, flows: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`flows`, each opening's slowed alike until they add up to at most its limit."""
        totals = self.totals(flows)
        shares = np.divide(limits, totals, out=np.ones(self.count), where=totals > limits)
        return flows * shares[self.owners]

"""The diffusion of a value function, as rates along the edges."""

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction

from ...discrete.space import vertex_measure
from ...discrete.watch import Watch
from ...viscosity import Viscosity
from ..base import Problem
from .stencil import Stencil


class Diffusion:
    """-div(ε Du), per unit mass. At an open boundary the flux is that of the cell beside it.

    Attributes:
        exact: Galerkin's rates, which are negative across obtuse angles and skew noise.
        monotone: Those rates without the negative ones.
        frequency: Their sum at each vertex.
        drift: Along each axis, the velocity that those rates add, and that H + drift·p takes back.
        lent: For each vertex and axis, the factor of p⁻ - p⁺ that `monotone` holds at least.
        kept: `monotone` less those terms.
    """

    def __init__(self, problem: Problem, stencil: Stencil) -> None:
        self._edges, self._stencil = edges, _ = problem.edges, stencil
        flux, v = problem.viscosity * ufl.grad(TrialFunction(edges.V)), TestFunction(edges.V)
        dx = vertex_measure(edges.V)
        self._inside = edges.assembler(-ufl.dot(flux, ufl.grad(v)) * dx)
        self._across = None
        if problem.open is not None:
            self._across = edges.assembler(
                problem.open.integrand(lambda n: ufl.dot(flux, n)) * v * dx
            )
        self._viscosity = Viscosity(problem.viscosity, edges.mesh)
        self.watch = Watch(edges.comm, problem.viscosity)

    def refresh(self) -> bool:
        return self.watch.on_change(self._assemble)

    def _assemble(self) -> None:
        self._viscosity.check()
        graph, stencil = self._edges.graph, self._stencil
        mass = graph.at_start(self._edges.mass)
        self.exact = self._inside() / mass
        self.monotone = np.maximum(self.exact, 0)
        self.frequency = graph.row_sums(self.monotone)
        added = (self.monotone - self.exact)[:, None] * self._edges.vectors
        drift = np.column_stack([graph.row_sums(np.ascontiguousarray(part)) for part in added.T])
        self.drift = np.einsum("vkx,vx->vk", stencil.frames, drift) * stencil.is_inside[:, None]
        if self._across is not None:
            across = self._across() / mass
            self.exact, self.monotone = self.exact + across, self.monotone + across
            self.frequency = np.maximum(self.frequency, graph.row_sums(np.abs(self.monotone)))

        # Where a boundary cuts off a ray of an interval, the other ray alone is lent to.
        is_whole = (stencil.sums > 0).all(axis=(1, 2)) | (self._edges.dimension == 1)
        may_lend = is_whole & ~(stencil.blocked | stencil.extrapolated).any(axis=(1, 2))
        self.lent = np.zeros(stencil.sums.shape[:2])
        demand = stencil.rates(np.ones_like(stencil.sums))
        offer = np.divide(self.monotone, demand, out=np.full(graph.size, np.inf), where=demand > 0)
        for axis in range(self.lent.shape[1]):
            rays = np.zeros_like(stencil.sums)
            rays[:, axis] = 1
            least = -graph.row_maxima(-np.where(stencil.rates(rays) > 0, offer, np.inf))
            self.lent[:, axis] = np.where(may_lend & np.isfinite(least), least, 0)
        self.kept = self.monotone - stencil.rates(np.repeat(self.lent[..., None], 2, axis=2))

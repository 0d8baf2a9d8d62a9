"""What the two classical schemes share: H = g + c s^α, with s the steepest descent of u + p₀·x.

They differ in where they look for that descent. Each finds it as a maximum over directions γ.
The best γ is a frozen coefficient of the form, and as it is a maximum, the derivative with γ held
fixed is that of the scheme.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from firedrake import Function, TensorFunctionSpace
from ufl.core.expr import Expr

from ..discrete import cells
from ..discrete.edges import Edges
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from .base import Discretization, Problem
from .power_law import PowerLaw

# From the drop along each edge, the slope s at each vertex and ∂s/∂drop on the cells' edges.
Stencil = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Descent(Discretization):
    """`problem.viscosity` gets its Galerkin form."""

    def __init__(
        self, problem: Problem, law: PowerLaw, stencil: Stencil, edges: Edges | None = None
    ) -> None:
        self.problem, self._law, self._stencil = problem, law, stencil
        V, mesh = problem.edges.V, problem.edges.mesh
        self._cell_vectors = problem.edges.cell_edge_vectors()
        self._slope, self._frozen_u = Function(V), Function(V)
        shape = (mesh.topological_dimension + 1, mesh.geometric_dimension)
        self._directions = Function(TensorFunctionSpace(mesh, "DG", 0, shape=shape))
        super().__init__(problem, problem.galerkin_form(self._hamiltonian()), edges)

    def _hamiltonian(self) -> Expr:
        """g + c s^α at a vertex, to which each of its cells adds the change that it sees."""
        law, edges = self._law, self.problem.edges
        corners = range(edges.dimension + 1)
        direction = cells.at_vertex(edges.mesh, [self._directions[i, :] for i in corners])
        moved = ufl.grad(self.problem.u) - ufl.grad(self._frozen_u)
        slope = ufl.max_value(self._slope - ufl.dot(direction, moved), 0)
        mass = Function(edges.V)
        mass.dat.data_wo[:] = edges.mass
        frozen = law.power(self._slope)
        change = (law.power(slope) - frozen) * mass / cells.vertex_volume(edges.mesh)
        return law.g + law.c * (frozen + change)

    def freeze(self) -> None:
        if self._law.refresh():
            self._follow_shift()
        graph, u = self.problem.edges.graph, self.problem.u.dat.data_ro
        slopes, weights = self._stencil(graph.at_start(u) - graph.at_end(u) + self._shift_drops)
        if self._beyond_walls is not None:
            inside, slopes = slopes, np.hypot(slopes, self._beyond_walls)
            share = np.divide(inside, slopes, out=np.zeros_like(slopes), where=slopes > 0)
            weights = weights * graph.spread(graph.at_start(share))
        directions = np.einsum(
            "cim,cimx->cix", weights.reshape(self._cell_vectors.shape[:3]), self._cell_vectors
        )
        self._directions.dat.data_wo.reshape(directions.shape)[:] = directions
        self._slope.dat.data_wo[:] = slopes
        self._frozen_u.dat.data_wo[:] = u

    def monotone(self, rates: Rates) -> Rates:
        # Along an edge that the descent does not use, the rate is zero only up to rounding.
        return Rates(rates.graph, np.maximum(rates.incoming, 0), np.maximum(rates.outgoing, 0))

    def _follow_shift(self) -> None:
        edges, shifts = self.problem.edges, self._law.shifts
        self._shift_drops = -np.einsum("ex,ex->e", edges.graph.at_start(shifts), edges.vectors)
        self._beyond_walls = None
        if anywhere(edges.comm, shifts) and anywhere(edges.comm, self._on_wall):
            # Beyond a wall u is level, so the descent there is the part of p₀ that is not inside.
            inside, _ = self._stencil(self._shift_drops)
            missing = np.maximum(np.sum(shifts**2, axis=1) - inside**2, 0)
            self._beyond_walls = np.where(self._on_wall, np.sqrt(missing), 0)

    @cached_property
    def _on_wall(self) -> np.ndarray:
        """Under a state constraint nothing lies beyond the boundary."""
        on_boundary = Facets.exterior(self.edges.V).measure > 0
        constrained = self.problem.constrained
        return on_boundary if constrained is None else on_boundary & (constrained.measure == 0)


def early_law(problem: Problem, scheme: str) -> PowerLaw:
    """The law, checked as far as it can be before the density is known."""
    law = PowerLaw(problem, scheme)
    if not problem.hamiltonian.depends_on_density:
        law.require_convex()
    return law


def refuse_max_density(problem: Problem, scheme: str) -> None:
    if problem.max_density is not None:
        raise ValueError(
            f"{scheme} takes the drift from the upstream vertex alone, so it cannot keep the "
            "density below max_density; use the default scheme, fp.EdgeViscosity()"
        )

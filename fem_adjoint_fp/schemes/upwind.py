"""Upwind differences (Achdou and Capuzzo-Dolcetta, 2010), on intervals or right triangles."""

from math import factorial

import numpy as np

from ..discrete.edges import Edges
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere, largest
from .axis_viscosity import AxisViscosity
from .base import Discretization, Problem, Scheme
from .descent import Descent, early_law, refuse_max_density
from .power_law import PowerLaw

_NAME = "Upwind"
_GRID_TOLERANCE = 1e-6  # relative to the spacing


class Upwind(Scheme):
    """For H = g + c|p + p₀|^α with α > 1, on uniform grids in 1-D and 2-D.

    |p + p₀|² becomes the sum of the squared descents toward the neighbours along the axes. The
    viscosity, a scalar or a diagonal tensor, gets the three- or five-point Laplacian. It is of
    first order. Other problems raise ValueError.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, scheme=fp.Upwind())
    """

    imposes_constraints = True

    def check(self, problem: Problem) -> None:
        _Grid(problem.edges)
        _require_superlinear(early_law(problem, _NAME))
        if problem.viscosity.ufl_shape:
            AxisViscosity(problem, _NAME).refresh()

    def discretize(self, problem: Problem) -> Discretization:
        refuse_max_density(problem, _NAME)
        return _Upwind(problem)


class _Upwind(Descent):
    def __init__(self, problem: Problem) -> None:
        grid, law = _Grid(problem.edges), PowerLaw(problem, _NAME)
        _require_superlinear(law)
        super().__init__(problem, law, grid.descent)
        self._tensor = AxisViscosity(problem, _NAME) if problem.viscosity.ufl_shape else None

    def freeze(self) -> None:
        if self._tensor is not None:
            self._tensor.refresh()  # only to see that it is still diagonal
        super().freeze()


class _Grid:
    def __init__(self, edges: Edges) -> None:
        if edges.dimension > 2 or edges.mesh.geometric_dimension != edges.dimension:
            raise _refusal("is not flat and of one or two dimensions")
        self._graph = edges.graph
        spacing = _spacing(edges)
        steps = np.rint(np.abs(edges.vectors) / spacing)
        along_axis = steps.sum(axis=1) == 1
        self._inverse_squares = along_axis / np.where(along_axis, steps @ spacing**2, 1)
        self._cells_around = edges.graph.collect(np.ones(edges.cell_pairs))
        _require_equal_stars(edges, self._cells_around)

    def descent(self, drops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steepest descent |(p₁⁻, p₂⁺, p₃⁻, p₄⁺)|, and its best direction."""
        graph, downhill = self._graph, np.maximum(drops, 0)
        weights = downhill * self._inverse_squares
        slopes = np.sqrt(graph.row_sums(weights * downhill))
        weights /= graph.at_start(np.where(slopes > 0, slopes, np.inf)) * self._cells_around
        return slopes, graph.spread(weights)


def _spacing(edges: Edges) -> np.ndarray:
    """The spacing along each axis, if the corners of each cell are those of one grid box."""
    extents = np.abs(edges.cell_edge_vectors()).reshape(-1, edges.dimension)
    spacing = np.array([largest(edges.comm, extent) for extent in extents.T])
    steps = extents / spacing
    if anywhere(edges.comm, np.abs(steps - np.rint(steps)) > _GRID_TOLERANCE):
        raise _refusal("has cells that differ in size or do not line up with the axes")
    if anywhere(edges.comm, np.count_nonzero(edges.vectors, axis=1) == 0):
        raise _refusal("is periodic with fewer than three cells across")
    return spacing


def _require_equal_stars(edges: Edges, cells_around: np.ndarray) -> None:
    """Where the masses alternate so would the density, on any grid however fine."""
    inside = Facets.exterior(edges.V).measure == 0
    cells = edges.graph.row_sums(cells_around) / edges.dimension
    if anywhere(edges.comm, cells[inside] != factorial(edges.dimension + 1)):
        raise _refusal("has diagonals that do not all run the same way")


def _refusal(fault: str) -> ValueError:
    return ValueError(
        "Upwind needs a uniform grid, such as IntervalMesh, RectangleMesh or their periodic "
        f"forms, but this mesh {fault}; use fp.EdgeViscosity() or fp.SemiLagrangian(), which "
        "serve unstructured meshes"
    )


def _require_superlinear(law: PowerLaw) -> None:
    if law.exponent <= 1:
        raise ValueError(
            "Upwind needs α > 1 in H = g + c|p + p₀|^α, but this Hamiltonian has α = 1; "
            "use fp.EdgeViscosity() or fp.SemiLagrangian()"
        )

"""The edges of a mesh: UFL forms assembled onto them, and weights on them as UFL forms."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
)
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from . import cells
from .facets import Facets
from .graph import Graph
from .parallel import Numbering
from .space import Integral, Weight, WeightedMeasure, cell_vertices, vertex_measure
from .watch import Watch


class Edges:
    """The graph of the mesh's edges, and of `far_pairs` of global vertex numbers if given.

    `dx` and `mass` have the `weight`.
    """

    def __init__(
        self, V: Space, far_pairs: np.ndarray | None = None, weight: Weight | None = None
    ) -> None:
        self.V = V
        self.mesh = V.mesh()
        self.comm = self.mesh.comm
        self.weight = 1 if weight is None else weight.given
        self.lumped_weight = 1 if weight is None else weight.lumped
        self.is_weighted, self.dx = weight is not None, vertex_measure(V)
        if weight is not None:
            self.dx = WeightedMeasure(self.dx, weight.lumped)
        self.dimension = dimension = self.mesh.topological_dimension
        # Pairs are ordered like the data of a Function in `cell_space`, which so needs no copy.
        vertices = cell_vertices(V, np.int32)
        starts = np.repeat(vertices, dimension, axis=1).ravel()
        ends = np.take(vertices, cells.edge_ends(dimension), axis=1).ravel()
        self.cell_pairs = len(starts)
        if far_pairs is not None:
            starts = np.concatenate([starts, far_pairs[:, 0], far_pairs[:, 1]])
            ends = np.concatenate([ends, far_pairs[:, 1], far_pairs[:, 0]])
        self.graph = Graph(Numbering(self.comm, V.dof_dset.size), starts, ends)
        del vertices, starts, ends
        if self.is_weighted:
            self.mass = self.integral(ufl.as_ufl(1.0))().copy()
        else:
            self.mass = self.graph.row_sums(self.mass_entries()) * ((dimension + 2) / dimension)
        # The mesh size, as a share of the domain's.
        self.relative_size = self.graph.numbering.total ** (-1 / dimension)

    @cached_property
    def cell_space(self) -> Space:
        """A value for each directed edge of each cell."""
        return TensorFunctionSpace(self.mesh, "DG", 0, shape=(self.dimension + 1, self.dimension))

    def integral(self, integrand: Expr, W: Space | None = None) -> Integral:
        """`mass` times the value of `integrand` at each vertex."""
        W = W or self.V
        return Integral(ufl.inner(integrand, TestFunction(W)) * self.dx, W)

    def assembler(self, bilinear: ufl.Form) -> "Collector":
        """A function that gives the entries (i, j) of a form of cell integrals, for each edge.

        It is several times faster than assembling a matrix: the hat functions replace the
        arguments, and a 1-form on `cell_space` receives each cell's entries.
        """
        if not bilinear.arguments():  # its integrand is 0
            return Collector(self.graph, lambda: np.zeros(self.cell_pairs))
        test, trial = bilinear.arguments()
        _, hats = self._slots_and_hats
        selectors = [self.entry_selector(j) for j in range(len(hats))]
        integrals = []
        for integral in bilinear.integrals():
            entries = [
                ufl.replace(integral.integrand(), {trial: hat, test: selector})
                for hat, selector in zip(hats, selectors, strict=True)
            ]
            integrals.append(integral.reconstruct(sum(entries[1:], entries[0])))
        return self.collector(ufl.Form(integrals))

    def entry_selector(self, j: int) -> Expr:
        """A test function that files a form's value for hat i under the edge from i to j."""
        (slots, hats), ends = self._slots_and_hats, cells.edge_ends(self.dimension)
        terms = [slots[int(i), int(m)] * hats[i] for i, m in np.argwhere(ends == j)]
        return sum(terms[1:], terms[0])

    def collector(self, form: ufl.Form) -> "Collector":
        """A function that assembles a 1-form on `cell_space` and sums it over each edge."""
        return Collector(self.graph, Integral(form, self.cell_space))

    def in_cells(self, edge_values: np.ndarray) -> Function:
        """Each edge's value, shared equally among the cells around it."""
        shares = self.graph.spread(edge_values / np.maximum(self._cells_around, 1))
        weights = Function(self.cell_space)
        weights.dat.data_wo.reshape(-1)[:] = shares[: self.cell_pairs]
        return weights

    def pull_in_cells(self, cotangent: np.ndarray) -> np.ndarray:
        """The transpose of `in_cells`."""
        return self.graph.collect(cotangent) / np.maximum(self._cells_around, 1)

    def drop_form(self, weights: np.ndarray, u: Function) -> ufl.Form:
        """The 1-form Σ_ij weights_ij (u_i - u_j) v_i."""
        in_cells = self.in_cells(weights)
        drop = sum(
            -cells.edge_entry(in_cells, m) * ufl.dot(ufl.grad(u), cells.edge_vector(self.mesh, m))
            for m in range(self.dimension)
        )
        return drop / cells.vertex_volume(self.mesh) * TestFunction(self.V) * vertex_measure(self.V)

    def coordinates(self) -> np.ndarray:
        """Those of the owned vertices, a row for each."""
        W = VectorFunctionSpace(self.mesh, "CG", 1)
        points = Function(W).interpolate(ufl.SpatialCoordinate(self.mesh)).dat.data_ro
        return points.reshape(-1, self.mesh.geometric_dimension)

    def cell_edge_vectors(self) -> np.ndarray:
        """`cells.cell_edge_vectors`, in the order of the pairs."""
        return cells.cell_edge_vectors(self.mesh)

    @cached_property
    def vectors(self) -> np.ndarray:
        """x_j - x_i, for each edge (i, j)."""
        graph, (nodes, points) = self.graph, cells.corner_table(self.mesh)
        shape = len(nodes), self.dimension, self.mesh.geometric_dimension
        sums = np.zeros((shape[2], graph.slots))
        graph.passes.sum_edge_vectors(*shape, nodes, points, graph.pair_slots, graph.slots, sums)
        counts = np.maximum(self._cells_around, 1)
        return np.column_stack([graph.deliver(part) / counts for part in sums])

    @cached_property
    def wall_normals(self) -> np.ndarray:
        """The mean outward unit normal at each vertex: shorter at a corner, and 0 inside."""
        boundary = Facets.exterior(self.V)
        return boundary.vertex_normals() * boundary.flatness()[:, None]

    @cached_property
    def consistent_mass(self) -> np.ndarray:
        """`mass_entries`, kept."""
        if not self.is_weighted:
            return self.mass_entries()
        product = self.weight * TrialFunction(self.V) * TestFunction(self.V)
        entries = self.assembler(product * ufl.dx(degree=4))()
        return (entries + self.graph.reversed(entries)) / 2

    def mass_entries(self) -> np.ndarray:
        """∫ φ_i φ_j dx, for each edge (i, j)."""
        if self.is_weighted or "consistent_mass" in vars(self):
            return self.consistent_mass
        d, graph = self.dimension, self.graph
        volumes = cells.measure_cells(self.mesh)
        entries = graph.collect(volumes / ((d + 1) * (d + 2)), d * (d + 1))
        # Ranks add the cells around an edge in different orders.
        return entries if self.comm.size == 1 else (entries + graph.reversed(entries)) / 2

    def laplacian(self) -> np.ndarray:
        """∫ Dφ_i·Dφ_j dx with no weight, for each pair in each cell. It needs no form."""
        entries = np.empty(self.cell_pairs)
        cells.measure_cells(self.mesh, entries)
        return entries

    @cached_property
    def _slots_and_hats(self) -> tuple[Expr, list[Expr]]:
        return TestFunction(self.cell_space), cells.hat_functions(self.mesh)

    @cached_property
    def _cells_around(self) -> np.ndarray:
        return self.graph.collect(np.ones(1), self.cell_pairs).astype(np.uint16)


class Collector:
    """Assembles values for the `pairs` of vertices in each cell, and sums them over each edge."""

    pairs: np.ndarray

    def __init__(self, graph: Graph, assemble: Callable[[], np.ndarray]) -> None:
        self._graph, self.integral = graph, assemble

    def __call__(self) -> np.ndarray:
        self.assemble()
        return self._graph.collect(self.pairs)

    def assemble(self) -> None:
        self.pairs = self.integral().reshape(-1)


class Stiffness(Collector):
    """∫ ε Dφ_j·Dφ_i dx. With a constant scalar ε and no weight, only a gradient needs its form."""

    def __init__(self, edges: Edges, viscosity: Expr) -> None:
        self._edges, self._graph, self._viscosity = edges, edges.graph, viscosity
        self._watch = Watch(edges.comm, viscosity)
        self.has_noise = not isinstance(viscosity, ufl.classes.Zero)

    def conductance(self) -> np.ndarray:
        """The rate of the noise alone along each edge. It also brings `pairs` up to date."""
        self._watch.on_change(self._renew)
        return self._conductance

    def tensors(self) -> np.ndarray | None:
        """The lumped mass times ε at each vertex, unless it is a scalar."""
        shape = self._viscosity.ufl_shape
        return self._tensors().reshape(-1, *shape) if shape else None

    @cached_property
    def _tensors(self) -> Integral:
        return self._edges.integral(self._viscosity, TensorFunctionSpace(self._edges.mesh, "CG", 1))

    def _renew(self) -> None:
        if not self.has_noise:
            self._conductance = np.zeros(self._graph.size)
        else:  # Ranks add the cells around an edge in different orders.
            self._conductance = -((entries := self()) + self._graph.reversed(entries)) / 2

    @cached_property
    def integral(self) -> Callable[[], np.ndarray]:  # type: ignore[override]
        edges, flux = self._edges, self._viscosity * ufl.grad(TrialFunction(self._edges.V))
        return edges.assembler(ufl.dot(flux, ufl.grad(TestFunction(edges.V))) * edges.dx).integral

    def assemble(self) -> None:
        viscosity = self._viscosity
        if self._edges.is_weighted or viscosity.ufl_shape or not isinstance(viscosity, Constant):
            return super().assemble()
        self.pairs = self._edges.laplacian()
        self.pairs *= float(viscosity)

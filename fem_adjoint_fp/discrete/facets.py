"""Sets of facets, and integrals over them with vertex quadrature."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import factorial

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from . import cells
from .internals import facet_sides
from .parallel import Numbering, summed_by_owner
from .space import Integral, cell_vertices, vertex_integral


class Facets:
    """`shares[c, k]` is 1 if the facet of owned cell c opposite its vertex k is in the set.

    A facet inside the mesh has the share 1/2 from each side. Unlike a sum of `ds` measures, a set
    counts a facet once however many of its ids are named.
    """

    def __init__(self, V: Space, shares: np.ndarray) -> None:
        self.V = V
        self.shares = shares

    @classmethod
    def exterior(cls, V: Space) -> "Facets":
        return cls.marked(V, None)

    @classmethod
    def marked(cls, V: Space, ids: Sequence[int] | None) -> "Facets":
        """The facets with any of these ids, or the whole boundary for None."""
        mesh = V.mesh()
        dimension = mesh.topological_dimension
        shares = np.zeros((mesh.cell_set.size, dimension + 1), dtype=np.float32)
        for kind, share in [("exterior", 1.0), ("interior", 0.5)][: 1 if ids is None else 2]:
            cell, facet = facet_sides(mesh, kind, ids)
            owned = (cell >= 0) & (cell < len(shares))
            # An interval's facet k is its vertex k; in other cells it is opposite vertex k.
            opposite = 1 - facet[owned] if dimension == 1 else facet[owned]
            shares[cell[owned], opposite] = share
        return cls(V, shares)

    def __or__(self, other: "Facets") -> "Facets":
        return Facets(self.V, np.maximum(self.shares, other.shares))

    def __sub__(self, other: "Facets") -> "Facets":
        return Facets(self.V, np.where(other.shares > 0, 0, self.shares))

    def among(self, vertices: np.ndarray) -> "Facets":
        """Those whose vertices are all marked."""
        marks = Function(self.V)
        marks.dat.data_wo[:] = vertices
        is_out = cells.node_values(marks)[self.V.cell_node_map().values] == 0
        return Facets(self.V, self.shares * (is_out.sum(axis=1, keepdims=True) == is_out))

    def integral(self, integrand: Callable[[Expr], Expr], W: Space | None = None) -> Integral:
        """∫ integrand(n) φ_i ds for each vertex i, where n is the outward unit normal."""
        mesh = self.V.mesh()
        terms = []
        hats = zip(cells.hat_functions(mesh), cells.hat_gradients(mesh), strict=True)
        for k, (hat, gradient) in enumerate(hats):
            # The facet opposite vertex k has the measure d |cell| |∇φ_k|.
            steepness = ufl.sqrt(ufl.dot(gradient, gradient))
            weight = (mesh.topological_dimension + 1) * steepness * self._shares[k]
            value = integrand(-gradient / steepness)
            # A conditional, not a product: the integrand may be NaN away from these facets.
            on_facet = ufl.And(ufl.gt(self._shares[k], 0), ufl.lt(hat, 0.5))
            terms.append(ufl.conditional(on_facet, weight * value, ufl.zero(value.ufl_shape)))
        return vertex_integral(sum(terms[1:], terms[0]), W or self.V)

    @cached_property
    def measure(self) -> np.ndarray:
        """The length or area that belongs to each vertex."""
        return self._sums[0]

    @cached_property
    def vertices(self) -> np.ndarray:
        """Marks the owned vertices of these facets."""
        is_on = self.shares > 0
        numbers = cell_vertices(self.V)[is_on.sum(axis=1, keepdims=True) > is_on]
        numbering = Numbering(self.V.mesh().comm, self.V.dof_dset.size)
        return summed_by_owner(numbering, numbers, np.ones(len(numbers))) > 0

    def vertex_normals(self) -> np.ndarray:
        """The mean outward unit normal at each vertex; zero where there is none."""
        lengths = self._normal_lengths()
        lengths[lengths <= 1e-8 * self.measure] = np.inf
        return np.column_stack([part / lengths for part in self._sums[1:]])

    def flatness(self) -> np.ndarray:
        """The length of the mean unit normal at each vertex: 1 on a plane, and 0 off the set."""
        return self._normal_lengths() / np.where(self.measure > 0, self.measure, np.inf)

    def _normal_lengths(self) -> np.ndarray:
        return np.sqrt(sum(part * part for part in self._sums[1:]))

    @cached_property
    def _sums(self) -> list[np.ndarray]:
        """At each vertex, its share of the facets' measure, and of each component of n ds."""
        mesh, count = self.V.mesh(), self.shares.shape[1]
        cell, opposite = np.divmod(np.flatnonzero(self.shares > 0), count)
        places = (opposite[:, None] + np.arange(count)) % count  # with the opposite vertex first
        corners = np.take_along_axis(cells.cell_corners(mesh, cell), places[:, :, None], axis=1)
        # A box has (d - 1)! simplices, of d corners each.
        normals = _outward_normals(corners) * self.shares[cell, opposite, None]
        terms = np.column_stack([np.linalg.norm(normals, axis=1), normals]) / factorial(count - 1)
        columns = terms.repeat(count - 1, axis=0).T
        numbers = cell_vertices(self.V)[cell[:, None], places[:, 1:]].ravel()
        numbering = Numbering(mesh.comm, self.V.dof_dset.size)
        return [summed_by_owner(numbering, numbers, part) for part in columns]

    @cached_property
    def _shares(self) -> Function:
        W = VectorFunctionSpace(self.V.mesh(), "DG", 0, dim=self.shares.shape[1])
        shares = Function(W)
        shares.dat.data_wo[:] = self.shares
        return shares


def _outward_normals(corners: np.ndarray) -> np.ndarray:
    """Of the facet opposite each cell's first corner, as long as the box on its sides is large."""
    sides = [corners[:, k] - corners[:, 1] for k in range(2, corners.shape[1])]
    units: list[np.ndarray] = []
    measures = length = np.ones((len(corners), 1))
    for side in (*sides, corners[:, 1] - corners[:, 0]):  # by Gram and Schmidt
        measures = measures * length
        for unit in units:
            side = side - unit * np.sum(unit * side, axis=1, keepdims=True)
        length = np.linalg.norm(side, axis=1, keepdims=True)
        units.append(side / length)
    return measures * units[-1]

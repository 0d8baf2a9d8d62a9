"""The P1 space, its vertex quadrature, and integrals that are compiled once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction
from firedrake.functionspaceimpl import WithGeometry as Space
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .cells import measure_cells
from .internals import (
    bare_kernels,
    edge_count,
    global_numbers,
    honouring_infinities,
    kept_assembler,
    uncounted_values,
)
from .parallel import Numbering, summed_by_owner


def require_real_doubles() -> None:
    """The compiled loops read every value as a double, and signs mean nothing if it is complex."""
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        kind = "complex" if scalar.kind == "c" else "single-precision"
        raise ValueError(
            f"this Firedrake is {kind} ({scalar}), and fem_adjoint_fp needs real numbers of 64 "
            "bits; use one that is built on the default PETSc"
        )


def require_p1(V: Space) -> None:
    require_real_doubles()
    cure = 'use FunctionSpace(mesh, "CG", 1) on a mesh of intervals, triangles or tetrahedra'
    if not isinstance(V, Space):
        raise TypeError(f"expected a P1 function space, not a {type(V).__name__}; {cure}")
    element = V.ufl_element()
    if element.family() != "Lagrange" or element.degree() != 1 or V.value_shape != ():
        raise ValueError(f"the space must be scalar P1 on simplices, not {element}; {cure}")
    mesh, corners = V.mesh(), V.mesh().topological_dimension + 1
    if V.cell_node_map().arity != corners:
        raise ValueError(f"the variant {element.variant()!r} splits cells, so it is not P1; {cure}")
    if mesh.coordinates.cell_node_map().arity != corners:
        raise ValueError(
            "the cells of a P1 space must have straight sides, but the mesh's coordinates are in "
            f"{mesh.coordinates.ufl_element()}; {cure}"
        )
    if V.component is not None:
        raise ValueError(
            "a component of a vector shares its storage with the others; use a Function of its "
            f"own, or a part of a mixed one: {cure}"
        )
    if V.boundary_set:
        raise ValueError(
            "a RestrictedFunctionSpace leaves out the boundary's vertices, which the mass budget "
            f"needs; {cure}, and give the DirichletBC in bcs"
        )


def require_distinct_edges(V: Space, pairs: int) -> None:
    """Rates belong to the `pairs` of neighbours, so no two edges may join the same vertices."""
    if edge_count(V.mesh()) != pairs:
        raise ValueError(
            "the periodic mesh is too coarse: two of its edges join the same vertices; have three "
            "cells or more across each period"
        )


def require_field(field: Function, name: str, V: Space | None = None) -> None:
    """Check that `field` is a P1 Function, and in `V` if that is given."""
    if not isinstance(field, Function):
        raise TypeError(
            f"{name} must be a Function, not a {type(field).__name__}; "
            "make one with Function(V).interpolate(...)"
        )
    require_p1(field.function_space())
    if field.dat.dtype != np.float64:
        raise TypeError(f"{name} must hold real numbers of 64 bits, not {field.dat.dtype}")
    if V is not None and field.function_space() != V:
        raise ValueError(f"{name} is on another mesh than the generator; put both in one space")


def vertex_measure(V: Space) -> ufl.Measure:
    """`dx` with the vertices of each cell as quadrature points, which lumps the mass."""
    return ufl.dx(domain=V.mesh(), scheme="KMV", degree=1)


class Weight(NamedTuple):
    """A factor of every integral: as it was `given`, and `lumped` for the vertex quadrature."""

    given: ufl.core.expr.Expr
    lumped: ufl.core.expr.Expr


class WeightedMeasure(ufl.Measure):
    """A `measure` whose integrands are multiplied by `weight`."""

    def __init__(self, measure: ufl.Measure, weight: ufl.core.expr.Expr) -> None:
        super().__init__("cell", measure.ufl_domain(), measure.subdomain_id(), measure.metadata())
        self._measure, self._weight = measure, weight

    def reconstruct(self, *arguments: Any, **options: Any) -> "WeightedMeasure":
        return WeightedMeasure(self._measure.reconstruct(*arguments, **options), self._weight)

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return (integrand * self._weight) * self._measure


class Integral:
    """A 1-form with a kept assembler. Each call returns the owned entries, in the same array."""

    def __init__(self, form: ufl.Form, V: Space) -> None:
        self.form, self._result = form, Cofunction(V.dual())
        self._assembler: Any = None
        self._kernels: list[Callable[[], None]] | None = None
        if isinstance(form, ufl.Form) and not form.arguments():  # its integrand is 0
            self._kernels = []
        else:
            self._assembler = kept_assembler(form)
        self._values = uncounted_values(self._result)
        self._is_serial = V.mesh().comm.size == 1

    def __call__(self) -> np.ndarray:
        if self._kernels is None:
            with honouring_infinities(), stop_annotating():
                # With no halo to exchange, the bare kernels do. The rest costs 0.3 ms a call.
                if self._is_serial:
                    self._kernels = bare_kernels(self._assembler, self._result)
                if self._kernels is None:
                    self._assembler.assemble(tensor=self._result)
                    return self._result.dat.data_ro
        self._values.fill(0)
        for kernel in self._kernels:
            kernel()
        return self._values


def vertex_integral(integrand: ufl.core.expr.Expr, V: Space) -> Integral:
    """The lumped mass times the value of `integrand` at each vertex."""
    return Integral(ufl.inner(integrand, TestFunction(V)) * vertex_measure(V), V)


def lumped_mass(V: Space) -> np.ndarray:
    """∫ φ_i dx for each owned vertex. It needs no form."""
    numbers, comm = cell_vertices(V), V.mesh().comm
    shares = np.repeat(measure_cells(V.mesh()) / numbers.shape[1], numbers.shape[1])
    return summed_by_owner(Numbering(comm, V.dof_dset.size), numbers.ravel(), shares)


def cell_vertices(V: Space, dtype: type = np.int64) -> np.ndarray:
    """The global numbers of the vertices of each owned cell, in the reference cell's order."""
    nodes = V.cell_node_map().values
    return (nodes if V.mesh().comm.size == 1 else global_numbers(V)[nodes]).astype(dtype)

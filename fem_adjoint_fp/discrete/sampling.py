"""Reading a UFL expression at other points of a cell than those of the quadrature."""

from collections.abc import Sequence
from functools import cache
from itertools import permutations, product
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, TestFunction
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from .cells import broken_space
from .space import Integral

Kept = Sequence[Function | None]

# Toward the centre, as a share of the way: past the rounding of a mesh file's coordinates.
_NUDGE = 1e-4
_TAYLOR_TERMS = 3


def at_point(expression: Expr, mesh: MeshGeometry, point: Any, kept: Kept = ()) -> Expr:
    """`expression` at a `point` of the reference cell, but for the Functions that are `kept`."""
    point = point if isinstance(point, Expr) else ufl.as_vector([float(part) for part in point])
    return map_expr_dag(_Move(mesh, point, kept), expanded(expression))


def inside_cells(expression: Expr, mesh: MeshGeometry, kept: Kept = ()) -> Expr:
    """A `conditional` in x decides by the inside of each cell, and not by its corners."""
    plain = expanded(expression)
    return map_expr_dag(_Inside(mesh, kept), plain) if may_jump(plain, kept) else expression


def may_jump(expression: Expr, kept: Kept = ()) -> bool:
    """Whether it holds a condition on the place."""
    nodes = unique_pre_traversal(expanded(expression))
    return any(isinstance(node, classes.Condition) and varies(node, kept) for node in nodes)


def varies(expression: Expr, kept: Kept = (), above: int = 0) -> bool:
    """Whether it holds x, or a Function of a degree `above` this one that is not `kept`."""
    return any(
        isinstance(item, classes.SpatialCoordinate) or _degree(item, kept) > above
        for item in traverse_unique_terminals(expression)
    )


def is_polynomial(expression: Expr) -> bool:
    """In x. Then it has no feature between the vertices that they would not show."""
    rough = (classes.MathFunction, classes.Condition, classes.Abs, classes.BesselFunction)
    for node in unique_pre_traversal(expression):
        if isinstance(node, (*rough, classes.MinValue, classes.MaxValue, classes.Atan2)):
            suspect = node
        elif isinstance(node, classes.Division):
            suspect = node.ufl_operands[1]
        elif isinstance(node, classes.Power) and not _is_count(node.ufl_operands[1]):
            suspect = node
        else:
            continue
        if varies(suspect, above=1):
            return False
    return True


@cache
def composite_rule(dimension: int, divisions: int) -> np.ndarray:
    """Barycentric points of equal weight: a rule of degree 2 on each of `divisions`^d parts."""
    side = (dimension + 2 - np.sqrt(dimension + 2)) / ((dimension + 1) * (dimension + 2))
    rule = side + (1 - (dimension + 1) * side) * np.eye(dimension + 1)
    # Freudenthal's parts are paths along the axes, within 1 ≥ y₁ ≥ y₂ ≥ ... ≥ 0.
    steps = [np.eye(dimension)[list(order)] for order in permutations(range(dimension))]
    paths = np.array([np.vstack([np.zeros(dimension), step.cumsum(axis=0)]) for step in steps])
    origins = np.array(list(product(range(divisions), repeat=dimension)))
    y = (origins[:, None, None] + rule @ paths).reshape(-1, dimension + 1, dimension) / divisions
    y = y[(np.diff(y.mean(axis=1), axis=1) <= 0).all(axis=1)].reshape(-1, dimension)
    return -np.diff(y, axis=1, prepend=1, append=0)


def cell_values(expression: Expr, mesh: MeshGeometry) -> Integral:
    """At the centre of each cell, in the order of the data of a DG0 Function."""
    W = broken_space(mesh, expression.ufl_shape)
    density = ufl.inner(expression, TestFunction(W)) / ufl.CellVolume(mesh)
    return Integral(density * ufl.dx(domain=mesh, degree=0), W)


class Probe:
    """Reads a scalar at any barycentric point of all owned cells, with one compiled kernel."""

    def __init__(self, expression: Expr, mesh: MeshGeometry) -> None:
        point = Constant(np.zeros(mesh.topological_dimension))
        self._point = point.dat.data
        self._values = cell_values(at_point(expression, mesh, point), mesh)

    def __call__(self, barycentric: np.ndarray) -> np.ndarray:
        return self.at(barycentric)().copy()

    def at(self, barycentric: np.ndarray) -> Integral:
        """The integral that reads there, until the next point is asked for."""
        self._point[:] = barycentric[1:]
        return self._values


def expanded(expression: Expr) -> Expr:
    """`expand_derivatives`, which is slow even where there is none."""
    has_derivative = any(
        isinstance(n, classes.Derivative) for n in unique_pre_traversal(expression)
    )
    return expand_derivatives(expression) if has_derivative else expression


def _is_count(exponent: Expr) -> bool:
    return isinstance(exponent, classes.IntValue) and int(exponent) >= 0


def _degree(item: Expr, kept: Kept) -> int:
    if not isinstance(item, Function) or any(item is other for other in kept):
        return 0
    return item.ufl_element().embedded_superdegree


class _Move(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, mesh: MeshGeometry, point: Expr, kept: Kept) -> None:
        super().__init__()
        self._mesh, self._point, self._kept = mesh, point, kept

    def spatial_coordinate(self, _: Expr) -> Expr:
        return classes.CellOrigin(self._mesh) + ufl.dot(ufl.Jacobian(self._mesh), self._point)

    def cell_coordinate(self, _: Expr) -> Expr:
        return self._point

    def coefficient(self, term: Expr) -> Expr:
        """A Function or its gradient is a polynomial in the cell, and so its Taylor series."""
        function, taken = term, 0
        while isinstance(function, classes.Grad):
            function, taken = function.ufl_operands[0], taken + 1
        shift = ufl.dot(ufl.Jacobian(self._mesh), self._point - classes.CellCoordinate(self._mesh))
        value = derivative = term
        for order in range(1, min(_degree(function, self._kept) - taken, _TAYLOR_TERMS) + 1):
            part = derivative = ufl.grad(derivative)
            for count in range(1, order + 1):
                part = ufl.dot(part, shift) / count
            value = value + part
        return value

    grad = coefficient


class _Inside(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, mesh: MeshGeometry, kept: Kept) -> None:
        super().__init__()
        self._mesh, self._kept = mesh, kept

    def conditional(self, choice: Expr) -> Expr:
        condition, *branches = choice.ufl_operands
        if not varies(condition, self._kept):
            return ufl.conditional(condition, *(map_expr_dag(self, part) for part in branches))
        X = classes.CellCoordinate(self._mesh)
        centre = ufl.as_vector([1 / (len(X) + 1)] * len(X))
        # A branch that varies may have no value across the border, so its condition moves with it.
        point = centre if self._is_stepped(choice) else X + _NUDGE * (centre - X)
        return at_point(choice, self._mesh, point, self._kept)

    def _is_stepped(self, term: Expr) -> bool:
        if isinstance(term, classes.Condition) or not varies(term, self._kept):
            return True
        return bool(term.ufl_operands) and all(map(self._is_stepped, term.ufl_operands))

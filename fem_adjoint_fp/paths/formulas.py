"""UFL as C that reads it at any point of a cell."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate, TensorFunctionSpace
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from ..discrete.cells import node_values
from ..discrete.internals import splits_cells
from ..discrete.sampling import expanded
from ..schemes.godunov.program import OPERATIONS, Components
from .cells import Cells

_PLACE = """#include <math.h>
typedef struct { const double *constants, *table;
                 double x[SPACE], hats[DIM + 1], moving[2][1 + SPACE], t, dt; } Place;
"""
# A zero factor wins over an infinite one, so that the chain rule gives 0 for |p| at p = 0.
_SPELLINGS = {
    classes.Sum: "{0} + {1}",
    classes.Product: "{0} == 0 || {1} == 0 ? 0 : {0} * {1}",
    classes.Division: "{0} == 0 ? 0 : {0} / {1}",
    classes.Abs: "fabs({0})",
    classes.MinValue: "{1} < {0} ? {1} : {0}",
    classes.MaxValue: "{1} > {0} ? {1} : {0}",
    classes.AndCondition: "{0} && {1}",
    classes.OrCondition: "{0} || {1}",
    classes.NotCondition: "!{0}",
    classes.Conditional: "{0} ? {1} : {2}",
    classes.LT: "{0} < {1}",
    classes.LE: "{0} <= {1}",
    classes.GT: "{0} > {1}",
    classes.GE: "{0} >= {1}",
    classes.EQ: "{0} == {1}",
    classes.NE: "{0} != {1}",
}


class Formulas:
    """Functions in C of a `Place`, which has the time `t`, the step `dt` and the `moving` fields.

    Attributes:
        source: Their text.
        constants: The values of the Constants that they read.
        table: For each cell, the values of the other Functions at its Lagrange points.
    """

    def __init__(self, cells: Cells, t: Constant, dt: Constant, moving: Sequence[Function]) -> None:
        self._cells, self._components = cells, Components()
        self.source, self.constants = _PLACE, [0.0]
        self.table = np.empty((len(cells.corners), 0))
        axes = range(cells.space)
        self._leaves = {t: ["at->t"], dt: ["at->dt"]}
        self._leaves[SpatialCoordinate(cells.mesh)] = [f"at->x[{i}]" for i in axes]
        for k, field in enumerate(moving):
            self._leaves[field] = [f"at->moving[{k}][0]"]
            self._leaves[ufl.grad(field)] = [f"at->moving[{k}][{1 + i}]" for i in axes]

    def add(self, name: str, expressions: Sequence[Expr]) -> bool:
        """A function that lists all their components. Returns whether it needs to know the cell."""
        self._lines: dict[str, str] = {}
        self._names: dict[Expr, str] = {}
        results = [
            self._name(self._components.scalar(plain, component, {}))
            for plain in (expanded(apply_algebra_lowering(ufl.as_ufl(e))) for e in expressions)
            for component in np.ndindex(plain.ufl_shape)
        ]
        body = "".join(f"  const double {v} = {text};\n" for text, v in self._lines.items())
        body += "".join(f"  out[{k}] = {result};\n" for k, result in enumerate(results))
        self.source += "static inline __attribute__((always_inline))\n"
        self.source += f"void {name}(const Place *at, double *out) {{\n{body}}}\n"
        return "at->table" in body or "at->moving" in body

    def _name(self, e: Expr) -> str:
        if e not in self._names:
            self._names[e] = self._lines.setdefault(self._text(e), f"v{len(self._lines)}")
        return self._names[e]

    def _text(self, e: Expr) -> str:
        if isinstance(e, classes.Zero | classes.ScalarValue):
            return repr(float(e)).replace("inf", "INFINITY").replace("nan", "NAN")
        if e._ufl_is_terminal_ or isinstance(e, classes.Indexed):
            whole, index = e.ufl_operands or (e, ())
            if whole not in self._leaves:
                self._leaves[whole] = self._read(whole)
            return np.reshape(self._leaves[whole], whole.ufl_shape)[tuple(map(int, index))].item()
        if type(e) not in OPERATIONS | _SPELLINGS:
            raise ValueError(
                f"paths cannot evaluate {type(e).__name__}; interpolate that term into a Function"
            )
        names = [self._name(part) for part in e.ufl_operands]
        if isinstance(e, classes.Power) and isinstance(e.ufl_operands[1], classes.IntValue):
            return f"__builtin_powi({names[0]}, {int(e.ufl_operands[1])})"
        if isinstance(e, classes.Product) and any(o._ufl_is_literal_ for o in e.ufl_operands):
            return " * ".join(names)
        if type(e) in _SPELLINGS:
            return _SPELLINGS[type(e)].format(*names)
        return f"{OPERATIONS[type(e)]}({', '.join(names)})"

    def _read(self, leaf: Expr) -> list[str]:
        """The C of each component of a Constant, a Function, its derivative, or a cell's size."""
        inner, derivatives = leaf, 0
        while isinstance(inner, classes.Grad):
            inner, derivatives = inner.ufl_operands[0], derivatives + 1
        is_field = isinstance(inner, Function)
        if isinstance(leaf, Constant) or is_field and inner.ufl_element().family() == "Real":
            values = inner.dat.data_ro.ravel()
            if derivatives:
                values = np.zeros(leaf.ufl_shape).ravel()
            first, self.constants = len(self.constants), [*self.constants, *values]
            return [f"at->constants[{k}]" for k in range(first, len(self.constants))]
        if is_field:
            spaces = inner.function_space()
            if any(W.mesh() is not self._cells.mesh or splits_cells(W) for W in spaces):
                raise ValueError(
                    f"paths cannot read {inner.name()}, which is on another mesh or splits the "
                    "cells; interpolate it into a plain space on the generator's mesh"
                )
            degree = inner.ufl_element().embedded_superdegree
            return self._tabulate(leaf, max(degree - derivatives, 0))
        if isinstance(leaf, classes.GeometricCellQuantity) and leaf.is_cellwise_constant():
            return self._tabulate(leaf, 0)
        raise ValueError(f"paths cannot evaluate {type(inner).__name__}; write the data without it")

    def _tabulate(self, leaf: Expr, degree: int) -> list[str]:
        cells = self._cells

        def at_nodes(e: Expr) -> np.ndarray:
            parts = ufl.as_vector([e[k] if k else e for k in np.ndindex(e.ufl_shape)])
            variant = "equispaced" if degree else None
            W = TensorFunctionSpace(cells.mesh, "DG", degree, shape=(len(parts),), variant=variant)
            return cells.by_cell(
                node_values(Function(W).interpolate(parts))[W.cell_node_map().values]
            )

        values, size = at_nodes(leaf), cells.corners.shape[1]
        if degree:  # Put the nodes of every cell in the order of `powers`.
            points = at_nodes(SpatialCoordinate(cells.mesh))
            lattice = np.rint(degree * cells.hats(np.arange(len(points))[:, None], points))
            order = np.lexsort(np.moveaxis(lattice, 2, 0)[::-1])
            values = np.take_along_axis(values, order[..., None], axis=1)
        powers = [p for p in product(range(degree + 1), repeat=size) if sum(p) == degree]
        # Silvester's form of the Lagrange polynomials.
        basis = [
            "".join(
                f" * ({degree / (j + 1)!r} * at->hats[{k}] - {j / (j + 1)!r})"
                for k in range(size)
                for j in range(power[k])
            )
            for power in powers
        ]
        first = self.table.shape[1]
        self.table = np.hstack([self.table, values.mT.reshape(len(values), -1)])
        return [
            " + ".join(f"at->table[{start + k}]{factor}" for k, factor in enumerate(basis))
            for start in range(first, self.table.shape[1], len(basis))
        ]

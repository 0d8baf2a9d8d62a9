"""A sum of jumps between any vertices, as a term of a UFL form.

No integral reaches beyond a cell, and UFL cannot differentiate a matrix times u. It can
differentiate an external operator, whose parts Firedrake assembles by the methods below.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, assemble, interpolate
from firedrake.external_operators import AbstractExternalOperator, assemble_method
from firedrake.matrix import AssembledMatrix
from firedrake.petsc import PETSc

from ...discrete.edges import Edges
from ...discrete.matrices import graph_matrix
from ...discrete.space import vertex_measure


def jump_form(edges: Edges, weights: np.ndarray, u: Function) -> ufl.Form:
    """The 1-form Σ_ij weights_ij (u_i - u_j) v_i."""
    graph = edges.graph
    rates, matrix = weights / graph.at_start(edges.mass), graph_matrix(graph)
    matrix.setValuesCOO(np.append(graph.row_sums(rates), -rates))
    drop = _MatrixOperator(u, function_space=edges.V, operator_data={"matrix": matrix})
    return drop * TestFunction(edges.V) * vertex_measure(edges.V)


class _MatrixOperator(AbstractExternalOperator):
    """The P1 function whose vertex values are a matrix times those of the operand."""

    @assemble_method(0, (0,))
    def _value(self, **_: Any) -> Function:
        return self._applied(self.ufl_operands[0])

    @assemble_method(1, (0, 1))
    def _jacobian(self, **_: Any) -> AssembledMatrix:
        return AssembledMatrix(self.arguments(), self.operator_data["matrix"].copy())

    @assemble_method(1, (1, 0))
    def _adjoint(self, **_: Any) -> AssembledMatrix:
        transposed = self.operator_data["matrix"].transpose(PETSc.Mat())
        return AssembledMatrix(self.arguments(), transposed)

    @assemble_method(1, (0, None))
    def _jacobian_action(self, **_: Any) -> Function:
        return self._applied(self.argument_slots()[1])

    @assemble_method(1, (None, 0))
    def _adjoint_action(self, **_: Any) -> Cofunction:
        result = Cofunction(self.function_space().dual())
        with self.argument_slots()[0].dat.vec_ro as given, result.dat.vec_wo as product:
            self.operator_data["matrix"].multTranspose(given, product)
        return result

    def _applied(self, field: ufl.core.expr.Expr) -> Function:
        V = self.function_space()
        result = Function(V)
        with assemble(interpolate(field, V)).dat.vec_ro as given, result.dat.vec_wo as product:
            self.operator_data["matrix"].mult(given, product)
        return result

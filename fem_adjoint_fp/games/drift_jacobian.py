"""The Jacobian of a density's flux in u, and in the density that enters the Hamiltonian."""

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction
from ufl.algorithms import expand_derivatives

from ..discrete import cells
from ..discrete.rates import Rates
from ..schemes.operator import Operator


class DriftJacobian:
    """Second derivatives of the Galerkin form. They precondition, and so need not be exact."""

    def __init__(self, operator: Operator) -> None:
        self._edges = edges = operator.edges
        hamiltonian, rho = operator.problem.hamiltonian, operator.problem.rho
        V, mesh, p = edges.V, edges.mesh, ufl.grad(operator.u)
        trial, test = TrialFunction(V), TestFunction(V)

        # D²_pH may be infinite at p = 0, as for |p|^1.5, so it is taken beside that point.
        self.least_slope = Constant(0.0)
        beside = p + self.least_slope * ufl.as_vector([1.0] * p.ufl_shape[0])
        turn = hamiltonian.hessian(beside) * ufl.grad(trial)
        self._carried = Function(edges.cell_space)
        gradients, ends = cells.hat_gradients(mesh), cells.edge_ends(edges.dimension)
        flow = sum(
            cells.edge_entry(self._carried, m)
            * ufl.dot(turn, cells.at_vertex(mesh, [gradients[j] for j in ends[:, m]]))
            * ufl.dot(cells.edge_vector(mesh, m), ufl.grad(test))
            for m in range(edges.dimension)
        )
        self._by_value = edges.assembler(-flow * edges.dx)

        slowing = expand_derivatives(ufl.derivative(hamiltonian.gradient(p), rho, trial))
        self._by_density = edges.assembler(-ufl.dot(slowing, ufl.grad(test)) * rho * edges.dx)

    def by_value(self, carried: np.ndarray) -> np.ndarray:
        """The w of the outflow Σ_j w_ij (δu_i - δu_j), where edges carry that density."""
        edges = self._edges
        self._carried.dat.data_wo.reshape(-1)[:] = edges.graph.spread(carried)[: edges.cell_pairs]
        return _finite_or_zero(self._by_value())

    def by_density(self) -> Rates:
        """What congestion adds to the rates of a small change of the density."""
        return Rates(self._edges.graph, _finite_or_zero(self._by_density()))


def _finite_or_zero(slopes: np.ndarray) -> np.ndarray:
    """For derivatives, which may be infinite where nobody is (√ρ) or nobody moves (|p|^1.5)."""
    return np.where(np.isfinite(slopes), slopes, 0)

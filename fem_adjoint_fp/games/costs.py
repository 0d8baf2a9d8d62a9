"""A coupling or a terminal cost, at the vertices."""

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..discrete.edges import Edges
from ..discrete.parallel import anywhere
from ..discrete.space import Integral, vertex_integral
from ..errors import StepError
from ..expressions import Data, Term


def density_slope(expression: Expr, rho: Function) -> Integral:
    """The lumped mass times the derivative of `expression` in the density at each vertex."""
    V = rho.function_space()
    slope = ufl.derivative(expression, rho, Function(V).assign(1))
    return vertex_integral(expand_derivatives(slope), V)


class Cost:
    """It follows the density `rho` and the clock `t`."""

    def __init__(self, data: Data, name: str, edges: Edges, t: Constant, rho: Function) -> None:
        self._term = Term(data, name, edges.V, t, rho)
        self._edges = edges
        self.is_nonlocal = self._term.is_nonlocal
        if not self.is_nonlocal:
            self._integral = vertex_integral(self._term.expression, edges.V)
            self._slope = density_slope(self._term.expression, rho)

    def values(self) -> np.ndarray:
        self._term.refresh()
        if self.is_nonlocal:
            values = self._term.expression.dat.data_ro.copy()
        else:
            values = self._integral() / self._edges.mass
        if anywhere(self._edges.comm, ~np.isfinite(values)):
            raise StepError(
                f"the {self._term.name} evaluates to NaN or infinity; check that it is defined for "
                "every positive density, and on the whole mesh"
            )
        return values

    def slope(self) -> np.ndarray:
        """The derivative in the density at each vertex; 0 for a non-local cost."""
        if self.is_nonlocal:
            return np.zeros(len(self._edges.mass))
        return np.nan_to_num(self._slope(), nan=0, posinf=0, neginf=0) / self._edges.mass

"""A coupling or a terminal cost, at the vertices."""

import numpy as np
from firedrake import Constant, Function

from ..coefficients import Data, Term, density_derivative
from ..discrete.edges import Edges
from ..discrete.parallel import anywhere
from ..discrete.space import vertex_integral
from ..errors import StepError


class Cost:
    """It follows the density `rho` and the clock `t`."""

    def __init__(self, data: Data, name: str, edges: Edges, t: Constant, rho: Function) -> None:
        self._term = Term(data, name, edges.V, t, rho)
        self._edges = edges
        self.is_nonlocal = self._term.is_nonlocal
        if not self.is_nonlocal:
            self._integral = vertex_integral(self._term.expression, edges.V)
            self._slope = vertex_integral(density_derivative(self._term.expression, rho), edges.V)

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
        return self._slope() / self._edges.mass

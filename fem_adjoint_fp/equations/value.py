"""The Hamilton–Jacobi equation in space: a monotone scheme (Crandall and Lions, 1984)."""

import numpy as np
from firedrake import Constant

from ..coefficients import Term
from ..discrete.parallel import anywhere
from ..discrete.space import vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..schemes.operator import Operator
from .conditions import BoundaryConditions, marked


class ValueEquation:
    """m u' + A(u) = m g, under Dirichlet conditions at the vertices `dirichlet`."""

    def __init__(
        self, bcs: BoundaryConditions, operator: Operator, order: int, source: Term | None
    ) -> None:
        self.operator, self.order = operator, order
        self.field = operator.u
        self.mass = operator.edges.mass
        self.comm = operator.edges.comm
        self._conditions = bcs.value
        self.dirichlet = marked(bcs.value, len(self.mass))
        self._source = source
        self._load = np.zeros(len(self.mass))
        if source is not None:
            self._integral = vertex_integral(source.expression, operator.edges.V)
            self._watch = Watch(self.comm, source.expression)

    def refresh(self) -> None:
        """Follow the time, the value function and all other data."""
        self.operator.refresh()
        self.safe_step = self.operator.shortest_time(self.operator.rates.leaving, self.dirichlet)
        if (source := self._source) is not None:
            source.refresh()
            self._watch.on_change(lambda: self._integrate(source.name))

    def follows(self, data: Constant) -> bool:
        return self.operator.follows(data) or (self._source is not None and data in self._watch)

    def preferred_step(self, implicit: bool) -> float:
        if implicit:
            return self.operator.resolving_step(self.dirichlet)
        # Stabilization that follows u can double the response to a change of u.
        return self.safe_step * (0.9 if self.operator.problem.hamiltonian.is_linear else 0.45)

    def rate(self, values: np.ndarray) -> np.ndarray:
        """u' at `values`, which the field must hold; 0 at Dirichlet vertices."""
        rate = (self._load - self.operator.residual(self.order)) / self.mass
        rate[self.dirichlet] = 0
        return rate

    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> float:
        out[:] = values + dt * self.rate(values)
        return 0.0

    def impose(self, values: np.ndarray) -> float:
        for bc in self._conditions:
            bc.impose(values)
        return 0.0

    def check(self, values: np.ndarray) -> None:
        if anywhere(self.comm, ~np.isfinite(values)):
            raise StepError("the value function became NaN or infinite")

    def _integrate(self, name: str) -> None:
        self._load = self._integral()
        if anywhere(self.comm, ~np.isfinite(self._load)):
            raise StepError(
                f"the {name} left its domain: it evaluates to NaN or infinity, as ln(rho) does at "
                "rho = 0; keep its arguments in range, e.g. ln(rho + 1e-8)"
            )

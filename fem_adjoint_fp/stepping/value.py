"""The semi-discrete Hamilton–Jacobi equation, and its forward Euler step."""

from collections.abc import Iterable

import numpy as np
from firedrake import Constant, DirichletBC

from ..boundary import Condition
from ..discrete.parallel import anywhere
from ..discrete.space import vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..expressions import Term
from ..operators import Operator
from .pins import Dirichlet


class ValueEquation:
    """m u' + A(u) = m g, with pinned values."""

    def __init__(
        self, operator: Operator, source: Term | None, conditions: Iterable[Condition], order: int
    ) -> None:
        self.operator, self.order = operator, order
        self.field = operator.u
        self.mass = operator.edges.mass
        self.comm = operator.edges.comm
        self.pins = [Dirichlet(bc) for bc in conditions if isinstance(bc, DirichletBC)]
        self.pinned = np.zeros(len(self.mass), dtype=bool)
        for pin in self.pins:
            self.pinned[pin.vertices] = True
        self._source = source
        self._supply = np.zeros(len(self.mass))
        if source is not None:
            self._integral = vertex_integral(source.expression, operator.edges.V)
            self._watch = Watch(self.comm, source.expression)

    def refresh(self) -> None:
        """Follow the time, the value function and all other data."""
        self.operator.refresh()
        self.safe_step = self.operator.shortest_time(self.operator.rates.leaving, self.pinned)
        if (source := self._source) is not None:
            source.refresh()
            self._watch.on_change(lambda: self._integrate(source.name))

    def follows(self, data: Constant) -> bool:
        return self.operator.follows(data) or (self._source is not None and data in self._watch)

    def preferred_step(self, implicit: bool) -> float:
        if implicit:
            return self.operator.resolving_step(self.pinned)
        # Stabilization that follows u can double the response to a change of u.
        return self.safe_step * (0.9 if self.operator.problem.hamiltonian.is_linear else 0.45)

    def rate(self, values: np.ndarray) -> np.ndarray:
        """u' at `values`, which the field must hold; 0 where u is pinned."""
        rate = (self._supply - self.operator.residual(self.order)) / self.mass
        rate[self.pinned] = 0
        return rate

    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> np.ndarray:
        out[:] = values + dt * self.rate(values)
        return np.zeros(0)

    def impose(self, values: np.ndarray) -> np.ndarray:
        for pin in self.pins:
            pin.refresh()
            values[pin.vertices] = pin.values
        return np.zeros(0)

    def check(self, values: np.ndarray) -> None:
        if anywhere(self.comm, ~np.isfinite(values)):
            raise StepError("the value function became NaN or infinite")

    def _integrate(self, name: str) -> None:
        self._supply = self._integral()
        if anywhere(self.comm, ~np.isfinite(self._supply)):
            raise StepError(
                f"the {name} left its domain: it evaluates to NaN or infinity, as ln(rho) does at "
                "rho = 0; keep its arguments in range, e.g. ln(rho + 1e-8)"
            )

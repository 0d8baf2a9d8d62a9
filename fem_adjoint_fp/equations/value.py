"""The Hamilton–Jacobi equation in space: a monotone scheme (Crandall and Lions, 1984)."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant

from ..coefficients import pointwise_derivative
from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..schemes.base import ValueOperator
from .conditions import BoundaryConditions
from .costs import Cost
from .dirichlet import marked
from .signals import Signal, signals_of

# Growth or decay may change u by this share in a step. Euler's step then errs by 2% an e-folding.
_RESOLVED_GROWTH = 0.04
_FLAT = 1e-3  # of the largest u: an error counts against no less, since u may be 0 on a region
_SAFETY = 0.9  # The bound on the step moves between its stages.


class ValueEquation:
    """u' + discount·u + A(u) = source while u < obstacle, and given at the vertices `dirichlet`."""

    def __init__(
        self,
        bcs: BoundaryConditions,
        operator: ValueOperator,
        order: int,
        source: Cost | None,
        discount: Cost | None = None,
        obstacle: Cost | None = None,
    ) -> None:
        self.operator, self.order, self.field = operator, order, operator.u
        self.graph, self.mass = operator.edges.graph, operator.edges.mass
        self.comm, self.version = self.graph.comm, 0
        self._volume = total(self.comm, self.mass)
        self.conditions, self._source, self._discount = bcs.value, source, discount
        self.dirichlet = marked(bcs.value, len(self.mass))
        self._given, self._zeros = np.flatnonzero(self.dirichlet), np.zeros_like(self.mass)
        self._values = self.field.dat.data_ro  # A Function keeps its array for life.
        self._obstacle = obstacle
        self.costs = [cost for cost in (source, discount, obstacle) if cost is not None]
        terms = (cost.term.expression for cost in self.costs)
        self._watch = Watch(self.comm, self.field, *operator.data, *terms)
        self._evaluated_order = order
        self.follows_u = operator.reads_u or any(cost.has_slope for cost in self.costs)
        self.may_decay = discount is not None or self.follows_u
        # Parts keep the bounds of order 2, but two ordered u stay so only in the same steps.
        # Eight are three halvings: a step that needs more was too long from its start.
        self.most_parts = 8 if order == 2 else 1

    @property
    def weight(self) -> Any:
        return self.operator.edges.weight

    def refresh(self) -> None:
        """Follow the time, the value function, `order` and all other data."""
        for cost in self.costs:
            cost.term.refresh()
        if self._evaluated_order != self.order:
            self._watch.forget()
        self._watch.on_change(self._evaluate)

    def signals(self, clock: Constant) -> list[Signal]:
        edges, problem = self.operator.edges, self.operator.problem
        boundaries = [signal for bc in self.conditions for signal in bc.signals(edges, clock)]
        if clock not in self._watch:
            return boundaries
        p = ufl.grad(self.field)
        generator = problem.hamiltonian(p), problem.hamiltonian.gradient(p), problem.viscosity
        others = [cost.term.expression for cost in self.costs if cost is not self._source]
        source = [] if self._source is None else [self._source.term.expression]
        return [
            *signals_of([*generator, *others], edges, clock),
            *signals_of(source, edges, clock, 1),
            *boundaries,
        ]

    def size(self, values: np.ndarray) -> float:
        return largest(self.comm, np.abs(values))

    def roughness(self, size: float) -> float:
        return 0.0

    def relative(self, difference: np.ndarray, size: float) -> float:
        """The mean, beside the local size of u, so that a penalty elsewhere hides no error."""
        graph, reach = self.graph, 1 / self.operator.edges.relative_size / 4
        floor = _FLAT * size + max(size - self.size(self._values), 0)
        state = graph.halo.extend(self._values), self.dirichlet, self.mass, difference
        error = graph.loops("equations/value.c").weighted_error(*state, reach, floor, size)
        return total(self.comm, error) / self._volume

    def rate(self, values: np.ndarray) -> np.ndarray:
        """u' at `values`, which the field held at the last refresh; 0 where u is bound."""
        if self.obstacle is None:
            return self.free_rate
        return np.where(values < self.obstacle, self.free_rate, np.minimum(self.free_rate, 0))

    def begin_step(self) -> None:
        pass

    def euler(self, values: np.ndarray, dt: float, out: np.ndarray) -> float:
        np.add(values, dt * self.free_rate, out=out)
        if self.obstacle is not None:
            np.minimum(out, np.maximum(self.obstacle, values), out=out)
        return 0.0

    def impose(self, values: np.ndarray) -> float:
        if self._obstacle is not None:
            np.minimum(values, self._obstacle.values(), out=values)
        for bc in self.conditions:
            bc.impose(values)
        return 0.0

    def highest(self) -> np.ndarray | float:
        """The obstacle for the present data."""
        return np.inf if self._obstacle is None else self._obstacle.values()

    def pull_rate(self, cotangent: np.ndarray, to: Sensitivity) -> np.ndarray:
        """Pull a cotangent of `free_rate` back to the data, and return that of u."""
        cotangent = np.where(self.dirichlet, 0, cotangent)
        if self._source is not None:
            self._source.pull(cotangent, to)
        if self._discount is not None:
            self._discount.pull(-cotangent * self.field.dat.data_ro, to)
        return self.operator.pull(-cotangent, to) - self.discount * cotangent + to.of_state()

    def pull_obstacle(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        if self._obstacle is not None:
            self._obstacle.pull(cotangent, to)

    def close_loops(self, values: np.ndarray, entered: float) -> float:
        return entered

    def check(self, values: np.ndarray) -> None:
        if anywhere(self.comm, ~np.isfinite(values)):
            raise StepError("the value function became NaN or infinite")

    def rest_rate(self) -> np.ndarray:
        """u' if nobody moved. Its extremes bound how fast those of u can spread."""
        return self.running_cost - self.discount * self.field.dat.data_ro - self.operator.at_rest()

    @cached_property
    def decay(self) -> np.ndarray:
        """-∂u'/∂u at each vertex, for a constant change of u."""
        decay = self.discount + np.zeros_like(self.mass)
        if self._source is not None and self._source.has_slope:
            decay -= self._source.slope()
        if self._discount is not None and self._discount.has_slope:
            decay += self._discount.slope() * self.field.dat.data_ro
        if self.operator.reads_u:
            decay += self._hamiltonian_slope() / self.mass
        return decay

    @cached_property
    def safe_step(self) -> float:
        frequency = self.operator.frequency(self.order)
        return self._shortest(
            frequency + np.maximum(self.decay, 0) if self.may_decay else frequency
        )

    def stable_step(self) -> float:
        # A scheme's frozen stabilization can double the response to a change of u.
        return _SAFETY * self.safe_step / (1 if self.operator.is_exact else 2)

    def preferred_step(self, implicit: bool) -> float:
        step = self._shortest(self.operator.pace()) if implicit else self.stable_step()
        return min(step, self.growth_step(np.inf) * self.order**2 / 4)

    def growth_step(self, horizon: float) -> float:
        if not self.may_decay:
            return np.inf
        # A stiff term that has done its work, as a penalty has, need not be resolved.
        values = self.field.dat.data_ro
        size = largest(self.comm, np.abs(values))
        change = np.abs(self.rate(values)) / size if size > 0 else np.inf
        growth = self._shortest(np.minimum(np.abs(self.decay), change))
        if horizon < np.inf and math.exp(-max(smallest(self.comm, self.decay), 0) * horizon) == 0:
            return np.inf  # Nothing is left of the start.
        return _RESOLVED_GROWTH * growth

    def _shortest(self, frequency: np.ndarray) -> float:
        fastest = largest(self.comm, frequency[~self.dirichlet] if len(self._given) else frequency)
        return 1 / fastest if fastest > 0 else np.inf

    def _evaluate(self) -> None:
        self.version += 1
        for name in ("decay", "safe_step"):
            self.__dict__.pop(name, None)
        self._evaluated_order, values = self.order, self._values
        self.running_cost = self._zeros if self._source is None else self._source.values()
        self.discount = 0.0 if self._discount is None else self._discount.values()
        if self._discount is not None and anywhere(self.comm, self.discount < 0):
            raise StepError("the discount is negative; write growth as a source in u")
        self.obstacle = None if self._obstacle is None else self._obstacle.values()
        cost = None if self.follows_u else self.running_cost
        gain = self.running_cost
        if self._discount is not None:
            gain = gain - self.discount * values
        self.free_rate = gain - self.operator.evaluate(self.order, cost)
        self.free_rate[self._given] = 0

    @cached_property
    def _hamiltonian_slope(self) -> Integral:
        value = self.operator.problem.hamiltonian(ufl.grad(self.field))
        return self.operator.edges.integral(pointwise_derivative(value, self.field))

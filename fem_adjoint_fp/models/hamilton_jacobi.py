"""The Hamilton–Jacobi equation u_t + A(u) = g."""

from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..boundary import (
    VALUE_CONDITIONS,
    Conditions,
    checked_conditions,
    constrained_facets,
    held_vertices,
)
from ..expressions import Data, Term
from ..generator import Generator
from ..stepping.implicit_value import ImplicitValue
from ..stepping.linear import SolverOptions
from ..stepping.value import ValueEquation
from .arguments import checked_clock, checked_order, require_generator, require_value_function
from .model import Model


def value_equation(
    generator: Generator,
    u: Function,
    bcs: Conditions,
    source: Data | None,
    rho: Function | None,
    t: Constant,
    order: int | None,
) -> ValueEquation:
    require_value_function(u)
    V = generator.V
    conditions = checked_conditions(bcs, V, VALUE_CONDITIONS, "the value function")
    operator = generator.operator(
        u, rho, t, constrained=constrained_facets(V, conditions), held=held_vertices(V, conditions)
    )
    term = None if source is None else Term(source, "source", V, t, rho)
    return ValueEquation(operator, term, conditions, checked_order(order, generator.scheme))


class HamiltonJacobi(Model):
    """Steps the value function `u` in place, forward in time. `source` is g.

    `rho` is a given density, for a Hamiltonian or a source that declares one.
    """

    def __init__(
        self,
        generator: Generator,
        u: Function,
        bcs: Conditions = (),
        source: Data | None = None,
        *,
        rho: Function | None = None,
        t: Constant | None = None,
        implicit: bool = False,
        order: int | None = None,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        require_generator(generator)
        self.generator, self.u = generator, u
        t = checked_clock(t)
        equation = value_equation(generator, u, bcs, source, rho, t, order)
        super().__init__([equation], t, equation.order, implicit)
        if implicit:
            options = SolverOptions(solver_parameters, options_prefix)
            self._implicit_value = ImplicitValue(equation, t, options)
            self.solver = self._implicit_value.solver

    def fields(self) -> dict[str, Function]:
        return {"value function": self.u}

    def _implicit_step(self, time: float, dt: float) -> list[np.ndarray]:
        self._implicit_value.step(time, dt)
        return [np.zeros(0)]

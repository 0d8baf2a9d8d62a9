"""The Hamilton–Jacobi equation u_t + A(u) = g."""

from numbers import Real
from typing import Any

from firedrake import Constant, Function

from ..boundary import Conditions, read_conditions
from ..coefficients import Data
from ..discrete.annotation import unannotated
from ..discrete.linear import SolverOptions
from ..equations.conditions import BoundaryConditions
from ..equations.costs import Cost, Obstacle
from ..equations.value import ValueEquation
from ..generator import Generator
from ..stepping.error_control import TOLERANCE
from ..stepping.explicit import BY_ORDER, ControlledRungeKutta
from ..stepping.implicit_value import ImplicitValue
from .arguments import (
    checked_clock,
    checked_flag,
    checked_order,
    require_generator,
    require_value_function,
)
from .model import Model


def value_equation(
    generator: Generator,
    u: Function,
    bcs: Conditions,
    source: Data | None,
    rho: Function | None,
    t: Constant,
    order: int | None,
    discount: Data,
    obstacle: Data | None,
) -> ValueEquation:
    require_value_function(u)
    if isinstance(discount, Real) and not float(discount) >= 0:
        raise ValueError(f"discount must be zero or positive, not {discount!r}")
    order = checked_order(order, generator.scheme)
    conditions = BoundaryConditions(generator.V, value_bcs=bcs)
    operator = conditions.value_operator(generator, u, rho, t, order)
    is_undiscounted = isinstance(discount, Real) and discount == 0
    given = [
        (Cost, source, "source"),
        (Cost, None if is_undiscounted else discount, "discount"),
        (Obstacle, obstacle, "obstacle"),
    ]
    costs = (
        None if data is None else kind(data, name, operator.edges, t, rho, u=u)
        for kind, data, name in given
    )
    return ValueEquation(conditions, operator, order, *costs)


class HamiltonJacobi(Model):
    """u_t + discount·u + A(u) = source where u < obstacle, forward in time.

    Args:
        generator: The law of motion A.
        u: The value function, which is stepped in place.
        bcs: `Absorbing`, `DirichletBC`, `StateConstraint` and `Open`. Others reflect paths.
        source: The running cost: a number, UFL, or a function of any of `x`, `t`, `rho` and `u`.
        rho: A given density, for a Hamiltonian or a source that declares one.
        t: A Constant that the model keeps at its time, for your own UFL.
        implicit: Whether steps are implicit, and so may have any size.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the PETSc options of `solver`.
        discount: A rate that is nowhere negative, given like the source.
        obstacle: The cost of stopping, which u never exceeds, given like the source.
        tolerance: The relative error in time that chosen steps aim for over a run.

    Raises:
        ValueError: `u` is not finite, or a condition does not suit a value function.

    Examples:
        >>> u = Function(V)
        >>> fp.HamiltonJacobi(fp.Generator(V, lambda x, p: dot(p, p) / 2), u, source=2).run(0.5)
        >>> print(round(assemble(u * dx), 3))
        1.0
    """

    _KIND = "HamiltonJacobi"
    _HAS_GRADIENT = True

    @unannotated()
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
        discount: Data = 0,
        obstacle: Data | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        require_generator(generator)
        self.generator, self.u = generator, u
        t = checked_clock(t)
        value = value_equation(generator, u, bcs, source, rho, t, order, discount, obstacle)
        super().__init__(
            ImplicitValue(value, t, SolverOptions(solver_parameters, options_prefix))
            if checked_flag(implicit, "implicit")
            else ControlledRungeKutta([value], t, BY_ORDER[value.order]),
            value.order,
            tolerance=tolerance,
            arguments=(generator, bcs, source, rho, discount, obstacle),
        )
        self._controller.given.add(read_conditions(bcs))

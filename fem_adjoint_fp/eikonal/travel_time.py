"""The least time in which an exit can be reached."""

from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space

from ..boundary import Exits, Where, boundary_vertices, exit_places
from ..coefficients import Data, Term
from ..discrete.annotation import unannotated
from ..discrete.parallel import anywhere
from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral, lumped_mass, require_p1, vertex_integral
from ..discrete.watch import data_in
from ..gradients.answers import Question, answer
from .solver import EikonalSolver
from .transpose import pull_slowness

# Quadrature multiplies values by zero weights, which makes inf NaN. So this stands in for inf, and
# whatever a mean leaves of it above _BLOCKED is inf again.
_HUGE, _BLOCKED = 1e150, 1e100


def solve_eikonal(V: Space, exits: Exits, slowness: Data = 1) -> Function:
    """Solve |Du| = slowness, with u = 0 at the exits.

    Args:
        V: A P1 space.
        exits: Boundary names or ids, `Region`s, and `Absorbing` conditions.
        slowness: 1 / speed, as a number, UFL or a function of `x`; inf where the way is blocked.

    Returns:
        The least time to an exit; inf where none can be reached.

    Raises:
        ValueError: An exit is unknown, or the slowness is not positive.

    Examples:
        >>> print(round(assemble(fp.solve_eikonal(V, exits=1, slowness=2) * dx), 6))
        1.0
    """
    require_p1(V)
    places = exit_places(exits, "the travel time")
    with unannotated():
        question = _TravelTime(V, places, slowness)
    return answer("solve_eikonal", question, places)


class _TravelTime(Question):
    def __init__(self, V: Space, exits: Where, slowness: Data) -> None:
        self._V, self._solver = V, EikonalSolver(V, boundary_vertices(V, exits))
        self._slowness = Term(slowness, "slowness", V, None, None).expression
        self.field = Function(V, name="travel time")

    def solve(self) -> np.ndarray:
        self._at_vertices = _at_vertices(self._slowness, self._V).copy()
        return self._solver.solve(self._at_vertices)

    def pull(self, cotangent: np.ndarray, solution: np.ndarray, to: Sensitivity) -> None:
        pulled = pull_slowness(self._V, solution, self._at_vertices, cotangent)
        to.pull(self._integral, pulled / lumped_mass(self._V))

    def data(self) -> list[ufl.core.expr.Expr]:
        return [self._slowness]

    formulas = data

    @cached_property
    def _integral(self) -> Integral:
        return vertex_integral(self._slowness, self._V)


def _at_vertices(expression: ufl.core.expr.Expr, V: Space) -> np.ndarray:
    """Where the slowness jumps, its mean over the cells around the vertex."""
    if isinstance(expression, Function) and expression.function_space() == V:
        return expression.dat.data_ro
    if isinstance(expression, Constant):
        return np.full(V.dof_dset.size, float(expression))
    expression = ufl.replace(expression, {f: _kept_infinite(f) for f in data_in(expression)})
    # One bad cell must not hide in the mean.
    marked = ufl.conditional(ufl.gt(expression, 0), ufl.min_value(expression, _HUGE), -1e200)
    mean = vertex_integral(marked, V)() / lumped_mass(V)
    return np.where(mean > _BLOCKED, np.inf, mean)


def _kept_infinite(data: Function | Constant) -> ufl.core.expr.Expr:
    """`data` in a form whose infinite values reach a formula as such."""
    if isinstance(data, Constant) or data.ufl_shape:
        return data
    if not anywhere(data.comm, np.isposinf(data.dat.data_ro)):
        return data
    capped = data.copy(deepcopy=True)
    np.minimum(capped.dat.data, _HUGE, out=capped.dat.data)
    return ufl.conditional(ufl.gt(capped, _BLOCKED), Constant(np.inf), capped)

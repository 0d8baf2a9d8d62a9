"""A semi-Lagrangian scheme (Falcone and Ferretti, 2013), on any simplex mesh."""

from dataclasses import replace

import numpy as np
import ufl

from ...discrete.rates import Rates
from ..axis_viscosity import AxisViscosity
from ..base import Discretization, Problem, Scheme
from ..departure_points import DeparturePoints
from ..descent import Descent, early_law, refuse_max_density
from ..power_law import USE_DEFAULT, PowerLaw
from .jump_operator import jump_form
from .wide_stencil import WideStencil

_NAME = "SemiLagrangian"


class SemiLagrangian(Scheme):
    """For H = g + c|p + p₀|^α with α > 1 or H = g + c|p|, on any simplex mesh; of first order.

    |p| becomes the maximum of (u(x) - u(x + γδ))/δ over |γ| <= 1, with the departure point x + γδ
    in a cell of x. The viscosity, a scalar or a diagonal tensor, becomes the mean of u over 2d
    points along the axes, which are reflected at walls. Other problems raise ValueError.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: abs(p[0]), scheme=fp.SemiLagrangian())
    """

    imposes_constraints = True

    def check(self, problem: Problem) -> None:
        early_law(problem, _NAME)
        if _is_viscous(problem):
            _axis_viscosity(problem).refresh()

    def discretize(self, problem: Problem) -> Discretization:
        refuse_max_density(problem, _NAME)
        law, points = PowerLaw(problem, _NAME), DeparturePoints(problem.edges)
        if _is_viscous(problem):
            return _Viscous(problem, law, points)
        return Descent(problem, law, points.descent)


class _Viscous(Descent):
    """The wide stencil spans several cells, so its term is a sum of jumps and not an integral."""

    def __init__(self, problem: Problem, law: PowerLaw, points: DeparturePoints) -> None:
        self._viscosity = _axis_viscosity(problem)
        self._wide = WideStencil(problem.edges, problem.dirichlet)
        inviscid = replace(problem, viscosity=ufl.zero())
        super().__init__(inviscid, law, points.descent, self._wide.edges)
        self.problem = problem

    def monotone(self, rates: Rates) -> Rates:
        if self._viscosity.refresh():
            self._noise = self._wide.rates(self._viscosity.values)
        drift, noise = super().monotone(rates), self._noise
        return Rates(rates.graph, drift.incoming + noise.incoming, drift.outgoing + noise.outgoing)

    def jump_form(self, added: np.ndarray) -> ufl.form.BaseForm:
        return jump_form(self.edges, added, self.problem.u)


def _is_viscous(problem: Problem) -> bool:
    return not isinstance(problem.viscosity, ufl.classes.Zero)


def _axis_viscosity(problem: Problem) -> AxisViscosity:
    if problem.edges.mesh.geometric_dimension != problem.edges.dimension:
        raise ValueError(
            f"{_NAME} diffuses along the axes, which leave a curve or a surface in space; "
            f"{USE_DEFAULT} mesh"
        )
    return AxisViscosity(problem, _NAME)

"""A semi-Lagrangian scheme, on any simplex mesh."""

from dataclasses import replace

import numpy as np
import ufl

from ..discrete.rates import Rates
from .axis_viscosity import AxisViscosity
from .base import Discretization, Problem, Scheme
from .descent import Descent, early_law, refuse_max_density
from .far_jumps import FarJumps
from .feet import Feet
from .jump_operator import jump_form
from .power_law import USE_DEFAULT, PowerLaw

_NAME = "SemiLagrangian"


class SemiLagrangian(Scheme):
    """For H = g + c|p + p₀|^α with α > 1 or H = g + c|p|, on unstructured and periodic meshes.

    |p| becomes the maximum of (u(x) - u(x + γδ))/δ over |γ| <= 1, with the foot x + γδ in a cell
    of x. The viscosity, a scalar or a diagonal tensor, becomes the mean of u over 2d points along
    the axes, which are reflected at walls.
    """

    imposes_constraints = True

    def check(self, problem: Problem) -> None:
        early_law(problem, _NAME)
        if _is_viscous(problem):
            _axis_viscosity(problem).refresh()

    def discretize(self, problem: Problem) -> Discretization:
        refuse_max_density(problem, _NAME)
        law, feet = PowerLaw(problem, _NAME), Feet(problem.edges)
        if _is_viscous(problem):
            return _Viscous(problem, law, feet)
        return Descent(problem, law, feet.descent)


class _Viscous(Descent):
    """The far points lie in other cells, so their term is a sum of jumps and not an integral."""

    def __init__(self, problem: Problem, law: PowerLaw, feet: Feet) -> None:
        self._viscosity = _axis_viscosity(problem)
        self._jumps = FarJumps(problem.edges, problem.held)
        inviscid = replace(problem, viscosity=ufl.zero())
        super().__init__(inviscid, law, feet.descent, self._jumps.edges)
        self.problem = problem

    def monotone(self, rates: Rates) -> Rates:
        if self._viscosity.refresh():
            self._noise = self._jumps.rates(self._viscosity.values)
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

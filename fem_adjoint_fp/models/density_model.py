"""What the models of a density share: its checks, its mass budget and its output."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from firedrake import Constant, Function, VectorFunctionSpace

from ..discrete.parallel import total
from ..discrete.space import Integral, vertex_integral
from ..output.table import budget_columns
from ..stepping.density import DensityEquation
from ..stepping.explicit import Equation
from ..stepping.implicit_density import ImplicitDensity
from ..stepping.linear import SolverOptions
from .model import Model


class DensityModel(Model):
    """`mass` + sum(`outflow`.values()) - `produced` stays constant.

    `outflow` holds the mass that has left through each boundary with a condition, negative for an
    inflow. `produced` is the mass that the source has added.
    """

    def __init__(
        self,
        density: DensityEquation,
        t: Constant,
        implicit: bool,
        options: SolverOptions,
        coupled: Sequence[Equation] = (),
    ) -> None:
        self.rho = density.field
        self.outflow = {label: 0.0 for label in density.labels if label is not None}
        self.produced: float = 0.0
        self._density = density
        super().__init__([*coupled, density], t, density.order, implicit)
        if implicit:
            self._implicit_density = ImplicitDensity(density, t, options)
            self.solver = self._implicit_density.solver

    @property
    def mass(self) -> float:
        """∫ρ dx."""
        return total(self.comm, self._density.mass * self.rho.dat.data_ro)

    def fields(self) -> dict[str, Function]:
        self._refresh()
        return {"density": self.rho, "velocity": self._velocity()}

    def statistics(self) -> dict[str, float]:
        produced = self.produced if None in self._density.labels else None
        return budget_columns(self.mass, self.outflow, produced) | super().statistics()

    def _implicit_step(self, time: float, dt: float) -> list[np.ndarray]:
        return [self._implicit_density.step(time, dt)]

    def _account(self, ledgers: list[np.ndarray]) -> None:
        for label, entered in zip(self._density.labels, ledgers[-1], strict=True):
            if label is None:
                self.produced += total(self.comm, entered)
            else:
                self.outflow[label] -= total(self.comm, entered)

    def _drift(self) -> ufl.core.expr.Expr:
        problem = self._density.operator.problem
        return -problem.hamiltonian.gradient(ufl.grad(problem.u))

    def _velocity(self) -> Function:
        """The drift, averaged around each vertex."""
        velocity, integral = self._velocity_work
        mass = self._density.mass
        shape = (len(mass), self.V.mesh().geometric_dimension)
        velocity.dat.data_wo.reshape(shape)[:] = integral().reshape(shape) / mass[:, None]
        return velocity

    @cached_property
    def _velocity_work(self) -> tuple[Function, Integral]:
        W = VectorFunctionSpace(self.V.mesh(), "CG", 1)
        return Function(W, name="velocity"), vertex_integral(self._drift(), W)

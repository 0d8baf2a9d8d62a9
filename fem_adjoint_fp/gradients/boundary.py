"""The derivative in the values of `DirichletBC`s."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral, lumped_mass, vertex_integral
from ..equations.dirichlet import Dirichlet, GivenDirichlet


class BoundaryValues:
    def __init__(self, V: Space, conditions: Sequence[Dirichlet]) -> None:
        self._V, self._conditions = V, conditions
        self._given = [bc for bc in conditions if isinstance(bc, GivenDirichlet)]
        self._integrals: dict[Expr, Integral] = {}

    def expressions(self) -> list[Expr]:
        return [bc.expression for bc in self._given]

    @contextmanager
    def holding(self, expressions: list[Expr]) -> Iterator[None]:
        """The user may have replaced a value since these were its `expressions`."""
        pairs = zip(self._given, expressions, strict=True)
        replaced = [(bc, old, bc.expression) for bc, old in pairs if bc.expression is not old]
        try:
            for given, old, _ in replaced:
                given.bc.function_arg = old
            yield
        finally:
            for given, _, new in replaced:
                given.bc.function_arg = new

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> None:
        """Where two conditions meet, the later one sets the value."""
        if not any(to.reads(expression) for expression in self.expressions()):
            return
        left = cotangent / self._mass
        for bc in reversed(self._conditions):
            own = np.zeros_like(left)
            own[bc.vertices], left[bc.vertices] = left[bc.vertices], 0
            if isinstance(bc, GivenDirichlet) and to.reads(bc.expression):
                if bc.expression not in self._integrals:
                    self._integrals[bc.expression] = vertex_integral(bc.expression, self._V)
                to.pull(self._integrals[bc.expression], own)

    @cached_property
    def _mass(self) -> np.ndarray:
        return lumped_mass(self._V)

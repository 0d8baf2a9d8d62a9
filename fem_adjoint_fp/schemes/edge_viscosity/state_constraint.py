"""A state constraint (Soner, 1986) as a Neumann condition.

For a convex H, paths stay inside exactly when the normal slope of u is, in the viscosity sense,
the one at which the optimal velocity is tangent to the boundary: D_pH·n = 0.
"""

import numpy as np
import ufl
from firedrake import Function, VectorFunctionSpace

from ...discrete.parallel import anywhere, largest
from ...errors import StepError
from ..base import Problem

_BRACKETS = (1.0, 30.0, 1e3, 1e6)  # for the slope, in units of 1 + max |Du|
_TOLERANCE = 1e-13
_MAX_ITERATIONS = 100


class TangentSlope:
    def __init__(self, problem: Problem) -> None:
        assert problem.constrained is not None
        self._comm = problem.edges.comm
        self._dimension = problem.edges.mesh.geometric_dimension
        self._constrained = problem.constrained.measure > 0
        W = VectorFunctionSpace(problem.edges.mesh, "CG", 1)
        self._p, self._normal = Function(W), Function(W)
        inward_speed = ufl.dot(problem.hamiltonian.gradient(self._p), self._normal)
        self._inward_speed = problem.constrained.integral(lambda _: inward_speed)

    def solve(self, vertices: np.ndarray, normal: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The normal slope at these boundary vertices; 0 where no constraint can be active."""
        self._normal.dat.data.reshape(-1, self._dimension)[vertices] = normal
        tangential = gradient - normal * np.sum(gradient * normal, axis=1, keepdims=True)

        def inward_speed(slope: np.ndarray) -> np.ndarray:
            p = tangential + slope[:, None] * normal
            self._p.dat.data.reshape(-1, self._dimension)[vertices] = p
            return self._inward_speed()[vertices]

        unit = 1 + max(largest(self._comm, np.abs(gradient)), 0)
        constrained = self._constrained[vertices]
        for bracket in _BRACKETS:
            high = np.full(len(vertices), bracket * unit)
            at_low, at_high = inward_speed(-high), inward_speed(high)
            active = constrained & (at_low < 0) & (at_high > 0)
            if not anywhere(self._comm, constrained & ~active & (at_low != at_high)):
                break
        if anywhere(self._comm, constrained & (at_high < -_TOLERANCE * np.abs(at_low))):
            raise StepError(
                "the state constraint cannot hold: at part of that boundary every velocity of this "
                "Hamiltonian points outward; use a wall there, or let agents steer"
            )

        # The Illinois variant of false position, at all vertices at once.
        old, new = np.where(active, -high, 0), np.where(active, high, 0)
        at_old, at_new = np.where(active, at_low, -1), np.where(active, at_high, 1)
        small = _TOLERANCE * (at_new - at_old)
        for _ in range(_MAX_ITERATIONS):
            active &= (np.abs(at_new) > small) & (np.abs(new - old) > _TOLERANCE * unit)
            if not anywhere(self._comm, active):
                break
            trial = np.where(active, new - at_new * (new - old) / (at_new - at_old), new)
            at_trial = np.where(active, inward_speed(trial), at_new)
            crossed = at_trial * at_new < 0
            old = np.where(crossed, new, old)
            at_old = np.where(crossed, at_new, np.where(active, at_old / 2, at_old))
            new, at_new = trial, at_trial
        return new

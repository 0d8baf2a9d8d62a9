"""A viscosity that acts along the coordinate axes."""

import numpy as np
import ufl
from firedrake import TensorFunctionSpace

from ..discrete.parallel import anywhere
from ..discrete.space import vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from .base import Problem
from .power_law import USE_DEFAULT


class AxisViscosity:
    """`values[i, k]` is ε along axis k at the owned vertex i. A full tensor is refused."""

    def __init__(self, problem: Problem, scheme: str) -> None:
        self._edges, self._scheme = problem.edges, scheme
        viscosity, mesh = problem.viscosity, problem.edges.mesh
        self._identity = np.eye(mesh.geometric_dimension)
        if viscosity.ufl_shape == ():
            viscosity = viscosity * ufl.Identity(mesh.geometric_dimension)
        self._integral = vertex_integral(viscosity, TensorFunctionSpace(mesh, "CG", 1))
        self._watch = Watch(mesh.comm, viscosity)

    def refresh(self) -> bool:
        """Follow the data, and return whether they changed."""
        return self._watch.on_change(self._read)

    def _read(self) -> None:
        tensors = self._integral().reshape(-1, *self._identity.shape)
        diagonal = np.einsum("ikk->ik", tensors)
        mixed = np.abs(tensors * (1 - self._identity)).max(axis=(1, 2))
        if anywhere(self._edges.comm, mixed > 1e-12 * np.abs(diagonal).max(axis=1)):
            raise StepError(
                f"{self._scheme} diffuses along the axes, so its viscosity must be a scalar or a "
                f"diagonal tensor; {USE_DEFAULT} viscosity"
            )
        self.values = diagonal / self._edges.mass[:, None]

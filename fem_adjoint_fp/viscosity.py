"""The viscosity ε: a scalar or a symmetric tensor, nowhere negative."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate, TensorFunctionSpace
from ufl.core.expr import Expr

from .coefficients import call_by_name
from .discrete.aliases import in_terms_of
from .discrete.parallel import anywhere, largest, smallest
from .discrete.resolution import warn_if_unseen
from .discrete.sampling import inside_cells
from .discrete.space import vertex_integral
from .discrete.watch import Watch
from .errors import StepError

_ROUND_OFF = 1e-12


class Viscosity:
    """`expression` is ε in UFL. The number 0 becomes UFL's zero, which vanishes from forms."""

    def __init__(self, given: Expr, mesh: MeshGeometry, rho: Function | None = None) -> None:
        self._given, self._mesh = given, mesh
        self.expression = inside_cells(given, mesh, [rho])
        self._comm = mesh.comm
        self._samples = _sampler(self.expression, mesh)
        self._watch = Watch(mesh.comm, self.expression)
        self.check()

    def check(self) -> None:
        """Raise if the viscosity's data have changed to what no noise can have."""
        self._watch.on_change(self._require_valid)

    def warn_if_unseen(self) -> None:
        size = ufl.tr(self._given) if self._given.ufl_shape else self._given
        warn_if_unseen(size, self._mesh, "viscosity", may_block=True)

    def _require_valid(self) -> None:
        comm, tensors = self._comm, self._samples()
        size = largest(comm, np.abs(tensors))
        if not np.isfinite(size):
            raise StepError("the viscosity evaluates to NaN or infinity; check its formula")
        if anywhere(comm, np.abs(tensors - tensors.transpose(0, 2, 1)) > _ROUND_OFF * size):
            raise StepError("the viscosity tensor is not symmetric; use sym(...), or σσᵀ/2")
        least = smallest(comm, tensors if tensors.shape[1] == 1 else np.linalg.eigvalsh(tensors))
        if least < -_ROUND_OFF * size:
            raise StepError(
                f"the viscosity is negative ({least:.6g}); it must be zero or positive everywhere, "
                "and a tensor must have no negative eigenvalue"
            )


def viscosity_expression(value: Any, mesh: MeshGeometry, t: Constant, rho: Function | None) -> Expr:
    size = mesh.geometric_dimension
    if callable(value) and not isinstance(value, Expr):
        value = call_by_name(value, "viscosity", x=SpatialCoordinate(mesh), t=t, rho=rho)
    if isinstance(value, Real):
        value = Constant(value) if value != 0 else ufl.zero()
    elif isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
    wanted = f"the viscosity must be a number, or a scalar or {size}×{size} tensor in UFL"
    if not isinstance(value, Expr):
        raise ValueError(f"{wanted}, not a {type(value).__name__}")
    if value.ufl_shape not in ((), (size, size)):
        raise ValueError(
            f"{wanted}, not of the shape {value.ufl_shape}; for one value along each axis, use "
            "diag(as_vector(...))"
        )
    return in_terms_of(value, rho)


def _sampler(viscosity: Expr, mesh: MeshGeometry) -> Callable[[], np.ndarray]:
    """A function that gives the viscosity at the vertices of each cell, as matrices."""
    shape = viscosity.ufl_shape or (1, 1)
    if isinstance(viscosity, ufl.classes.Zero):
        return lambda: np.zeros((1, *shape))
    if isinstance(viscosity, Constant):
        return lambda: viscosity.values().reshape(1, *shape)
    W = TensorFunctionSpace(mesh, "DG", 1, shape=shape, variant="equispaced")
    tensor = viscosity if viscosity.ufl_shape else ufl.as_matrix([[viscosity]])
    samples = vertex_integral(tensor * (mesh.topological_dimension + 1) / ufl.CellVolume(mesh), W)
    return lambda: samples().reshape(-1, *shape)

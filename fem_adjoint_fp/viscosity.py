"""The viscosity ε: a scalar or a symmetric tensor, nowhere negative."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, TensorFunctionSpace
from ufl.core.expr import Expr

from .discrete.parallel import anywhere, smallest

_ROUND_OFF = 1e-12


def as_viscosity(value: Any, mesh: MeshGeometry) -> Expr:
    """The viscosity in UFL. The number 0 becomes UFL's zero, which vanishes from forms."""
    if isinstance(value, Real):
        value = Constant(value) if value != 0 else ufl.zero()
    elif isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
    size = mesh.geometric_dimension
    if not isinstance(value, Expr) or value.ufl_shape not in ((), (size, size)):
        raise ValueError(
            f"the viscosity must be a number, or a scalar or {size}×{size} tensor in UFL; "
            "for one value along each axis, use diag(as_vector(...))"
        )
    check_viscosity(value, mesh)
    return value


def check_viscosity(viscosity: Expr, mesh: MeshGeometry) -> None:
    tensors = _samples(viscosity, mesh)
    if anywhere(mesh.comm, ~np.isfinite(tensors)):
        raise ValueError("the viscosity evaluates to NaN or infinity; check its formula")
    sizes = np.abs(tensors).max(axis=(1, 2))
    skew = np.abs(tensors - tensors.transpose(0, 2, 1)).max(axis=(1, 2))
    if anywhere(mesh.comm, skew > _ROUND_OFF * sizes):
        raise ValueError("the viscosity tensor is not symmetric; use sym(...), or σσᵀ/2")
    least = np.linalg.eigvalsh(tensors)[:, 0]
    if anywhere(mesh.comm, least < -_ROUND_OFF * sizes):
        raise ValueError(
            f"the viscosity is negative ({smallest(mesh.comm, least):.6g}); it must be zero or "
            "positive everywhere, and a tensor must have no negative eigenvalue"
        )


def _samples(viscosity: Expr, mesh: MeshGeometry) -> np.ndarray:
    """The viscosity at the vertices of each cell, as matrices."""
    if viscosity.ufl_shape == ():
        if isinstance(viscosity, ufl.classes.ConstantValue):
            return np.full((1, 1, 1), float(viscosity))
        viscosity = ufl.as_matrix([[viscosity]])
    shape = viscosity.ufl_shape
    W = TensorFunctionSpace(mesh, "DG", 1, shape=shape, variant="equispaced")
    return Function(W).interpolate(viscosity).dat.data_ro.reshape(-1, *shape)

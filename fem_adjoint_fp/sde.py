"""Itô's equation dX = drift dt + sigma dW, as a Hamiltonian and a viscosity."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, MeshGeometry, TensorFunctionSpace
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from .coefficients import call_by_name
from .discrete.sampling import inside_cells, may_jump
from .discrete.sensitivity import Sensitivity
from .discrete.space import lumped_mass, vertex_integral
from .discrete.watch import data_in, derived

_NEGLIGIBLE = 1e-150


def drift_hamiltonian(drift: Any) -> Callable[..., Expr]:
    def hamiltonian(x: Expr, p: Expr, t: Expr = None, rho: Expr = None) -> Expr:
        velocity = _as_ufl(drift, "drift", x, t, rho)
        if velocity.ufl_shape == () and (len(p) == 1 or _is_zero(drift)):
            velocity = ufl.as_vector([velocity] * len(p))
        if velocity.ufl_shape != p.ufl_shape:
            raise ValueError(
                f"the drift must be a vector of length {len(p)}, not of the shape "
                f"{velocity.ufl_shape}"
            )
        return -ufl.dot(velocity, p)

    return hamiltonian if _is_function(drift) else lambda x, p: hamiltonian(x, p)


def half_covariance(sigma: Any) -> Callable[..., Expr]:
    def viscosity(x: Expr, t: Expr = None, rho: Expr = None) -> Expr:
        if isinstance(sigma, Real):
            return Constant(float(sigma) ** 2 / 2) if sigma else ufl.zero()
        noise = _as_ufl(sigma, "sigma", x, t, rho)
        shape = noise.ufl_shape
        if shape == () or len(x) == 1 == shape[0]:
            return ufl.inner(noise, noise) / 2
        if len(shape) != 2 or shape[0] != len(x):
            raise ValueError(
                f"sigma must be a scalar, or a matrix with {len(x)} rows and a column for each "
                f"noise, not of the shape {shape}; for one noise along each axis, use diag(...)"
            )
        return noise * noise.T / 2

    return viscosity if _is_function(sigma) else lambda x: viscosity(x)


def continuous(viscosity: Expr, mesh: MeshGeometry, rho: Function | None) -> Expr:
    """Itô's drift holds div ε, so a jump is spread over the cells beside it.

    There ερ is continuous. The harmonic mean at each vertex gives it the mass of both sides.
    """
    if isinstance(viscosity, Constant):
        return viscosity
    expanded = expand_derivatives(viscosity)
    fields = [item for item in data_in(expanded) if isinstance(item, Function)]
    is_broken = any(
        field.ufl_element().family() != "Real" and field.ufl_element() not in ufl.H1
        for field in fields
    )
    if not (is_broken or may_jump(expanded, [rho]) or extract_type(expanded, ufl.classes.Grad)):
        return viscosity
    V, shape = FunctionSpace(mesh, "CG", 1), viscosity.ufl_shape
    W = TensorFunctionSpace(mesh, "CG", 1, shape=shape) if shape else V
    inside = inside_cells(viscosity, mesh, [rho])
    size = (ufl.tr(inside) if shape else inside) + _NEGLIGIBLE
    resistance, directed = vertex_integral(1 / size, V), vertex_integral(inside / size / size, W)
    mass = lumped_mass(V)

    def compute() -> np.ndarray:
        inverse = 1 / resistance()
        return (directed().T * inverse * (mass * inverse)).T

    def pull(cotangent: np.ndarray, to: Sensitivity) -> None:
        inverse, weights = 1 / resistance(), cotangent.reshape(-1, W.block_size)
        to.pull(directed, weights * (mass * inverse**2)[:, None])
        to.pull(resistance, -2 * inverse * np.sum(weights * compute().reshape(weights.shape), 1))

    return derived(W, viscosity, compute, pull)


def _is_function(value: Any) -> bool:
    """Only one of these can declare `t` or `rho`, whose stand-ins take time to build."""
    return callable(value) and not isinstance(value, Expr)


def _is_zero(value: Any) -> bool:
    return isinstance(value, Real) and value == 0


def _as_ufl(value: Any, name: str, x: Expr, t: Expr | None, rho: Expr | None) -> Expr:
    if _is_function(value):
        value = call_by_name(value, name, x=x, t=t, rho=rho)
    if isinstance(value, Real):
        return ufl.zero() if value == 0 else Constant(value)
    if isinstance(value, list | tuple | np.ndarray):
        return ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else value)
    if not isinstance(value, Expr):
        raise ValueError(f"the {name} must be a number, a list or UFL, not {value!r}")
    return value

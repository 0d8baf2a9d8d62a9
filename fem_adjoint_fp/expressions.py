"""Turning what users write (numbers, UFL, functions) into UFL."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.algorithms import expand_derivatives
from ufl.classes import FloatValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .discrete.watch import Watch
from .formulas import call_by_name


@dataclass(frozen=True)
class Nonlocal:
    """A source, coupling or cost that runs Python on each new density.

    `function` receives the density `Function` and returns a number, a UFL expression, a
    `Function`, or an array of values at the vertices that this rank owns.
    """

    function: Callable[[Function], Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Expr):
            raise TypeError("Nonlocal takes a function of the density, such as lambda rho: ...")


Data: TypeAlias = float | Expr | Callable[..., Any] | Nonlocal


def as_scalar(value: Any, name: str) -> Expr:
    if isinstance(value, Real):
        if not np.isfinite(float(value)):
            raise ValueError(f"the {name} is {value}; it must be finite")
        return ufl.as_ufl(float(value))
    if not isinstance(value, Expr):
        raise ValueError(
            f"the {name} must be a scalar number or UFL expression, not a {type(value).__name__}"
        )
    if value.ufl_shape != () or value.ufl_free_indices:
        raise ValueError(
            f"the {name} must be a scalar, but has the shape {value.ufl_shape}; "
            "reduce vectors with dot or inner, or take a component such as p[0]"
        )
    return value


def density_derivative(expression: Expr, rho: Function) -> Expr:
    """∂`expression`/∂ρ, point by point."""
    one = Function(rho.function_space()).assign(1)
    return expand_derivatives(ufl.derivative(expression, rho, one))


def finite_or_zero(slopes: np.ndarray) -> np.ndarray:
    """For derivatives, which may be infinite where nobody is (√ρ) or nobody moves (|p|^1.5)."""
    return np.where(np.isfinite(slopes), slopes, 0)


class Term:
    """A source, flux, coupling or cost as one UFL `expression`, kept current by `refresh`."""

    expression: Expr

    def __init__(
        self, data: Data, name: str, V: Space, t: Constant | None, rho: Function | None
    ) -> None:
        self.name = name
        self._rho = rho
        self._nonlocal = data if isinstance(data, Nonlocal) else None
        if self._nonlocal is not None:
            if rho is None:
                raise ValueError(f"the {name} is Nonlocal, but there is no density here")
            self.expression = Function(V, name=name)
            self._inputs = Watch(V.mesh().comm, *(item for item in (rho, t) if item is not None))
            return
        if isinstance(data, Real) and np.isfinite(float(data)):
            data = Constant(data)  # so that another number needs no compilation
        elif callable(data) and not isinstance(data, Expr):
            data = call_by_name(data, name, x=SpatialCoordinate(V.mesh()), t=t, rho=rho)
        self.expression = as_scalar(data, name)

    @property
    def is_nonlocal(self) -> bool:
        return self._nonlocal is not None

    def refresh(self) -> None:
        if (data := self._nonlocal) is not None:
            self._inputs.on_change(lambda: self._store(data.function(self._rho)))

    def _store(self, value: Any) -> None:
        field = self.expression
        if isinstance(value, Function) and value.function_space() == field.function_space():
            value = value.dat.data_ro
        if isinstance(value, Real | np.ndarray):
            field.dat.data_wo[:] = value
        else:
            field.interpolate(_with_constants(as_scalar(value, self.name)))


def _with_constants(expression: Expr) -> Expr:
    """A float is part of a kernel's code, so each new mean or mass would be compiled anew."""
    floats = [
        part for part in traverse_unique_terminals(expression) if isinstance(part, FloatValue)
    ]
    return ufl.replace(expression, {number: Constant(float(number)) for number in floats})

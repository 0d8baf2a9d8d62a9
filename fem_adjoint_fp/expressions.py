"""Turning what users write (numbers, UFL, functions) into UFL."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import Constant, Function, SpatialCoordinate
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .discrete.watch import Watch


@dataclass(frozen=True)
class Nonlocal:
    """A source, coupling or cost that runs Python on each new density.

    `function` receives the density `Function` and returns a number, a UFL expression, a
    `Function`, or an array of values at the vertices that this rank owns.
    """

    function: Callable[[Function], Any]


Data: TypeAlias = float | Expr | Callable[..., Any] | Nonlocal


def call_by_name(function: Callable[..., Any], name: str, *leading: Any, **offered: Any) -> Any:
    """Call `function` with `leading`, and with those of `offered` that it declares."""
    parameters = list(inspect.signature(function).parameters.values())[len(leading) :]
    arguments = {}
    for parameter in parameters:
        if offered.get(parameter.name) is not None:
            arguments[parameter.name] = offered[parameter.name]
        elif parameter.default is not parameter.empty or parameter.kind in (
            parameter.VAR_POSITIONAL,
            parameter.VAR_KEYWORD,
        ):
            continue
        elif parameter.name in offered:
            raise ValueError(
                f"the {name} declares {parameter.name}, but none is given here; "
                f"pass {parameter.name}=... or remove the parameter"
            )
        else:
            raise ValueError(
                f"the {name} declares the parameter {parameter.name!r}; "
                f"it may declare only {', '.join(offered)}, by those names"
            )
    try:
        return function(*leading, **arguments)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"the {name} failed on UFL arguments ({error}); use UFL's functions, such as sqrt and "
            "conditional, not NumPy's, math's or `if`, and note that x and p are vectors"
        ) from error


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
            field.interpolate(as_scalar(value, self.name))

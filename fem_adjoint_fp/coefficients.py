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
from ufl.classes import FloatValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .discrete.aliases import in_terms_of
from .discrete.annotation import annotated_as_the_caller
from .discrete.parallel import anywhere
from .discrete.rich_data import warn_if_too_rich
from .discrete.watch import Watch

_TURNS = "_fem_adjoint_fp_turns"


@dataclass(frozen=True)
class Nonlocal:
    """A source, coupling or cost that runs Python on each new density.

    Args:
        function: Receives the density `Function`. It returns a number, UFL, a `Function`, or an
            array of values at the vertices that this rank owns.

    Examples:
        >>> competition = fp.Nonlocal(lambda rho: -assemble(rho * dx) * rho)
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
    if any(isinstance(part, ufl.Argument) for part in traverse_unique_terminals(value)):
        raise ValueError(f"the {name} holds a test or trial function; give it without one")
    return value


def pointwise_derivative(expression: Expr, field: Function) -> Expr:
    """∂`expression`/∂`field`; 0 where it is not finite, as for √ρ where nobody is."""
    one = Function(field.function_space()).assign(1)
    slope = expand_derivatives(ufl.derivative(expression, field, one))
    if isinstance(slope, ufl.classes.Zero):
        return slope
    # Before the quadrature, whose zero weights would spread it to the neighbours as NaN.
    return ufl.conditional(ufl.lt(abs(slope), 1e300), slope, 0)


def expire_nonlocal_terms(t: Constant) -> None:
    """Those on this clock: the caller has had a turn, and may have changed what they read."""
    vars(t)[_TURNS] = vars(t).get(_TURNS, 0) + 1


class Term:
    """A source, flux, coupling or cost as one UFL `expression`, kept current by `refresh`."""

    expression: Expr

    def __init__(
        self, data: Data, name: str, V: Space, t: Constant | None, rho: Function | None, **more: Any
    ) -> None:
        self.name = name
        self._rho = rho
        self._nonlocal = data if isinstance(data, Nonlocal) else None
        if self._nonlocal is not None:
            if rho is None:
                raise ValueError(f"the {name} is Nonlocal, but there is no density here")
            self.expression = Function(V, name=name)
            self._inputs = Watch(V.mesh().comm, *(item for item in (rho, t) if item is not None))
            self._clock, self._turns = {} if t is None else vars(t), 0
            return
        if isinstance(data, Real) and np.isfinite(float(data)):
            data = Constant(data)  # so that another number needs no compilation
        elif callable(data) and not isinstance(data, Expr):
            data = call_by_name(data, name, x=SpatialCoordinate(V.mesh()), t=t, rho=rho, **more)
        self.expression = in_terms_of(as_scalar(data, name), rho, *more.values())
        warn_if_too_rich(self.expression, name)

    @property
    def is_nonlocal(self) -> bool:
        return self._nonlocal is not None

    def refresh(self) -> None:
        if (data := self._nonlocal) is not None:
            if self._turns != (turns := self._clock.get(_TURNS, 0)):
                self._turns = turns
                self._inputs.forget()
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


def call_by_name(function: Callable[..., Any], name: str, *leading: Any, **offered: Any) -> Any:
    """The UFL of `function` for `leading`, and for those of `offered` that it declares."""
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
    stand_ins = {key: _stand_in(arguments[key]) for key in ("t", "rho") if key in arguments}
    try:
        with annotated_as_the_caller():
            result = function(*leading, **arguments | stand_ins)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"the {name} failed on UFL arguments ({error}); use UFL's functions, such as sqrt and "
            "conditional, not NumPy's, math's or `if`, and note that x and p are vectors"
        ) from error
    if "rho" in stand_ins and _holds_nan(result, stand_ins["rho"]):
        raise ValueError(
            f"the {name} reads the values of rho, but is called only once, for its UFL; wrap a "
            "source, coupling or cost in fp.Nonlocal, and give a Hamiltonian a Constant or a "
            "Function that a callback updates, or in a game a loop around the solve"
        )

    def restored(part: Any) -> Any:
        if isinstance(part, list | tuple) or isinstance(part, np.ndarray) and part.dtype == object:
            return [restored(item) for item in part]
        if not isinstance(part, Expr):
            return part
        if stand_ins:
            part = ufl.replace(part, {stand_ins[key]: arguments[key] for key in stand_ins})
        return in_terms_of(part, *offered.values())

    return restored(result)


class _Time(Constant):
    def __float__(self) -> float:
        raise TypeError("t is a symbol here, and has no value")


def _stand_in(data: Expr) -> Expr:
    """Without a value, since `math.sin(t)` or `assemble(rho * dx)` would keep the first one."""
    if not isinstance(data, Function) or data.ufl_element().family() == "Real":
        return _Time(0.0)
    V = data.function_space()
    return Function(V, val=np.full(V.node_count, np.nan))


def _holds_nan(result: Any, rho: Function) -> bool:
    """Whether a number computed from the stand-in `rho` has entered `result`."""
    parts = traverse_unique_terminals(result) if isinstance(result, Expr) else [result]
    values = [
        part.dat.data_ro if isinstance(part, Function | Constant) else float(part)
        for part in parts
        if part is not rho and isinstance(part, Function | Constant | FloatValue | Real)
    ]
    return anywhere(rho.comm, any(np.isnan(value).any() for value in values))

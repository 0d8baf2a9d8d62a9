"""A user's Hamiltonian, made safe to differentiate."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from .coefficients import as_scalar, call_by_name
from .discrete.resolution import warn_if_unseen
from .discrete.sampling import expanded, inside_cells, is_polynomial
from .discrete.watch import data_in

# Lost in any sum with a number that matters, while its power -2 is still finite.
_NEGLIGIBLE = 1e-150


class Hamiltonian:
    """H(x, p), at the time `t` and the density `rho` where it declares them, plus `added`·p."""

    def __init__(
        self,
        function: Callable[..., Any],
        mesh: MeshGeometry,
        t: Constant,
        rho: Function | None,
        added: Expr | None = None,
    ) -> None:
        if not callable(function) or isinstance(function, Expr):
            raise TypeError("the Hamiltonian must be a function H(x, p) that returns UFL")
        _require_x_and_p(function)
        # Not constant in each cell, or UFL would drop a derivative of p without a word.
        self._p = Function(mesh.coordinates.function_space())
        value = call_by_name(
            function, "Hamiltonian", SpatialCoordinate(mesh), self._p, t=t, rho=rho
        )
        self._as_written = as_scalar(value, "Hamiltonian")
        if added is not None:
            self._as_written += ufl.dot(added, self._p)
        derivatives = extract_type(expanded(self._as_written), ufl.classes.Grad)
        if any(_mentions(derivative, self._p) for derivative in derivatives):
            raise ValueError(
                "the Hamiltonian takes a derivative of p, and so a second one of u; give the "
                "term -div(ε Du) as the Generator's viscosity"
            )
        self._mesh, self._rho = mesh, rho

    @cached_property
    def depends_on_density(self) -> bool:
        return self._rho is not None and _mentions(self._gradient, self._rho)

    @cached_property
    def is_linear(self) -> bool:
        return not _mentions(self._gradient, self._p)

    @property
    def is_quadratic(self) -> bool:
        return self.is_linear or not _mentions(self._hessian, self._p)

    @cached_property
    def is_drift(self) -> bool:
        """Whether H is D_pH·p, with no other term."""
        return self.is_linear and isinstance(self(ufl.zero(len(self._p))), ufl.classes.Zero)

    def __call__(self, p: Expr) -> Expr:
        return ufl.replace(self._value, {self._p: p})

    def gradient(self, p: Expr) -> Expr:
        """D_pH. Agents drift with its opposite."""
        return self._gradient if self.is_linear else ufl.replace(self._gradient, {self._p: p})

    def hessian(self, p: Expr) -> Expr:
        return ufl.replace(self._hessian, {self._p: p})

    def as_written(self) -> tuple[Expr, Expr, Function]:
        """H and D_pH without the shift of their roots, and the Function that stands for p."""
        written = self._as_written
        gradient = self._gradient if written is self._value else self._differentiate(written)
        return written, gradient, self._p

    def warn_if_unseen(self) -> None:
        if is_polynomial(self._as_written):
            return
        drift = self._differentiate(map_integrand_dags(_ShiftRoots(), self._as_written))
        drift = ufl.replace(drift, {self._p: Constant(np.zeros(len(self._p)))})
        if not is_polynomial(drift):
            warn_if_unseen(ufl.sqrt(ufl.dot(drift, drift)), self._mesh, "drift")

    @cached_property
    def _value(self) -> Expr:
        inside = inside_cells(self._as_written, self._mesh, [self._p, self._rho])
        return map_integrand_dags(_ShiftRoots(), inside)

    @cached_property
    def _gradient(self) -> Expr:
        return self._differentiate(self._value)

    @cached_property
    def _hessian(self) -> Expr:
        return self._differentiate(self._gradient)

    def _differentiate(self, expression: Expr) -> Expr:
        if (drift := _drift_in(expression, self._p)) is not None:
            return -drift  # The chain rule would take a tenth of a small model's set-up.
        p = ufl.variable(self._p)
        derivative = expand_derivatives(ufl.diff(ufl.replace(expression, {self._p: p}), p))
        return map_integrand_dags(_StripVariables(), derivative)


def _require_x_and_p(function: Callable[..., Any]) -> None:
    """The first two parameters may have other names, but not names that mean something else."""
    signature = inspect.signature(function)
    try:
        first, second = [*signature.bind_partial("x", "p").arguments, None][:2]
    except TypeError:
        first = second = "t"
    if first in ("p", "t", "rho") or second in ("x", "t", "rho"):
        raise ValueError(
            "the Hamiltonian must take x and p as its first parameters, in that order, as in "
            f"H(x, p, t, rho); it takes ({', '.join(signature.parameters)})"
        )


def _drift_in(expression: Expr, p: Function) -> Expr | None:
    """b, if `expression` is written as -dot(b, p)."""
    if not isinstance(expression, ufl.classes.Product):
        return None
    sign, product = expression.ufl_operands
    if not (isinstance(product, ufl.classes.Dot) and sign == ufl.as_ufl(-1)):
        return None
    drift, slope = product.ufl_operands
    return expanded(drift) if slope is p and not _mentions(drift, p) else None


def _mentions(expression: Expr, function: Function) -> bool:
    return any(item is function for item in data_in(expression))


class _StripVariables(MultiFunction):
    """UFL's own `strip_variables` fails once Firedrake has added its types of expression."""

    expr = MultiFunction.reuse_if_untouched

    def variable(self, _: Expr, expression: Expr, label: Expr) -> Expr:
        return expression


class _ShiftRoots(MultiFunction):
    """Moves each root off zero, where the chain rule would give 0/0 for |p| or |p|^1.5."""

    expr = MultiFunction.reuse_if_untouched

    def sqrt(self, _: Expr, radicand: Expr) -> Expr:
        return ufl.sqrt(radicand + _NEGLIGIBLE)

    def power(self, power: Expr, base: Expr, exponent: Expr) -> Expr:
        is_number = isinstance(exponent, ufl.classes.ScalarValue)
        if is_number and (float(exponent).is_integer() or float(exponent) < 0):
            return self.reuse_if_untouched(power, base, exponent)
        return (base + _NEGLIGIBLE) ** exponent

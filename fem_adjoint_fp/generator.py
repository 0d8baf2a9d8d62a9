"""The generator A(u) = H(x, Du) - div(ε Du): its form, its derivative and its adjoint."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.form import BaseForm

from .discrete.annotation import unannotated
from .discrete.edges import Edges
from .discrete.facets import Facets
from .discrete.fixed_mesh import FixedMesh
from .discrete.sampling import varies
from .discrete.space import require_distinct_edges, require_field, require_p1
from .hamiltonian import Hamiltonian
from .point import gathered
from .schemes import EdgeViscosity, Problem, Scheme, discretized
from .schemes.frozen import frozen_form
from .schemes.operator import Operator
from .sde import continuous, drift_hamiltonian, half_covariance
from .viscosity import Viscosity, viscosity_expression
from .weight import checked_weight


def linearize(form: BaseForm, u: Function) -> BaseForm:
    return expand_derivatives(ufl.derivative(form, u, TrialFunction(u.function_space())))


def transpose(form: BaseForm, V: Space) -> BaseForm:
    # Firedrake cannot apply the lazy adjoint of a composite form, so go down to its parts.
    if isinstance(form, ufl.FormSum):
        parts = [transpose(part, V) for part in form.components()]
        return ufl.FormSum(*zip(parts, form.weights(), strict=True))
    if isinstance(form, ufl.Action):
        return ufl.Action(ufl.adjoint(form.right()), transpose(form.left(), V))
    # UFL's own choice of arguments is one that Firedrake cannot assemble.
    return ufl.adjoint(form, (TestFunction(V), TrialFunction(V)), derivatives_expanded=True)


class Generator:
    """A monotone discretization of A(u) = H(x, Du) - div(ε Du).

    Each form that it returns keeps the stabilization that it had at the call.

    Args:
        V: A P1 space on intervals, triangles or tetrahedra.
        hamiltonian: H(x, p), which returns UFL. It may also declare `t` and `rho`.
        viscosity: ε: a number, or a scalar or symmetric tensor in UFL, or a function of any of
            `x`, `t` and `rho` that returns one.
        scheme: By default `EdgeViscosity()`.
        weight: A factor of every integral, which is read once: `x[0]**2` makes an interval a ball.

    Attributes:
        V (FunctionSpace): Its space.
        dx (ufl.Measure): The measure with which it integrates. It takes the weight times the
            values at the vertices, and so lumps the mass.

    Raises:
        ValueError: H is no scalar, ε is negative, or the scheme cannot serve the problem.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, viscosity=0.1)
        >>> matrix = assemble(generator.fokker_planck(Function(V).interpolate(x))).M.values
        >>> bool(abs(matrix.sum(axis=0)).max() < 1e-14)  # so it conserves mass
        True
    """

    _is_ito = False

    @unannotated()
    def __init__(
        self,
        V: Space,
        hamiltonian: Callable[..., Any],
        viscosity: Any = 0,
        scheme: Scheme | None = None,
        *,
        weight: Any = 1,
    ) -> None:
        require_p1(V)
        if scheme is not None and not isinstance(scheme, Scheme):
            raise TypeError(f"scheme must be an instance such as fp.Upwind(), not {scheme!r}")
        self.V = V
        self.hamiltonian = hamiltonian
        self._given_viscosity, self.scheme = viscosity, scheme or EdgeViscosity()
        self._edges = Edges(V, weight=checked_weight(weight, V))
        require_distinct_edges(V, V.comm.allreduce(self._edges.graph.size) // 2)
        self._mesh = FixedMesh(V.mesh(), self._edges.weight)
        self.dx, self.weight = self._edges.dx, ufl.as_ufl(self._edges.weight)
        rho = Function(V, val=np.full(V.node_count, 0.5))  # any density, to fail early
        sample, noise = self._coefficients(Constant(0), rho)
        self.viscosity = noise.expression
        self.scheme.check(Problem(self._edges, sample, self.viscosity, Function(V), rho))
        sample.warn_if_unseen()
        noise.warn_if_unseen()

    @classmethod
    def from_sde(
        cls, V: Space, drift: Any, sigma: Any, scheme: Scheme | None = None, *, weight: Any = 1
    ) -> Self:
        """The generator of Itô's equation dX = drift dt + sigma dW.

        Args:
            V, scheme: As for `Generator`.
            drift: A vector, as a list or in UFL, or a function of any of `x`, `t` and `rho`.
            sigma: A scalar, or a matrix with a column for each noise, given likewise. It may jump
                between cells.
            weight: As for `Generator`. The drift is that of the whole body: a Brownian motion in a
                ball has none, as the weight stands for its 2ε/r.

        Examples:
            >>> generator = fp.Generator.from_sde(V, 0, conditional(x < 0.5, 1, 2))
            >>> print(round(assemble(x * fp.stationary_density(generator) * dx), 2))
            0.35
        """
        generator = cls.__new__(cls)
        generator._is_ito = True
        hamiltonian, viscosity = drift_hamiltonian(drift), half_covariance(sigma)
        cls.__init__(generator, V, hamiltonian, viscosity, scheme, weight=weight)
        return generator

    def point_mass(self, point: Any, mass: float = 1) -> Function:
        """The density of `fp.point_mass` at `point`, whose integral by `dx` is `mass`.

        Examples:
            >>> ball = fp.Generator.from_sde(V, 0, 1, weight=x**2)
            >>> print(round(assemble(ball.point_mass(0.5) * ball.dx), 12))
            1.0
        """
        self._mesh.check()
        return gathered(self.V, point, mass, self._edges.mass)

    def residual(
        self, u: Function | None = None, rho: Function | None = None, t: Constant | float = 0
    ) -> BaseForm:
        """The 1-form of A(u).

        Args:
            u: The value function. It may be left out where H is linear in p.
            rho, t: The density and the time, for a Hamiltonian that declares them.
        """
        return frozen_form(self.operator(u, rho, t))

    def linearization(
        self, u: Function | None = None, rho: Function | None = None, t: Constant | float = 0
    ) -> BaseForm:
        """The bilinear form of A'(u), for `u`, `rho` and `t` as in `residual`."""
        operator = self.operator(u, rho, t)
        return linearize(frozen_form(operator, for_derivative=True), operator.u)

    def fokker_planck(
        self, u: Function | None = None, rho: Function | None = None, t: Constant | float = 0
    ) -> BaseForm:
        """The bilinear form of A'(u)*, for `u`, `rho` and `t` as in `residual`."""
        return transpose(self.linearization(u, rho, t), self.V)

    @unannotated()
    def operator(
        self,
        u: Function | None = None,
        rho: Function | None = None,
        t: Constant | float = 0,
        *,
        max_density: float | None = None,
        constrained: Facets | None = None,
        held: np.ndarray | None = None,
    ) -> Operator:
        """These three forms as models step with them: compiled, and following `u`, `rho` and `t`.

        The scheme's `Problem` gets `max_density`, `constrained`, and `held` as its `dirichlet`.
        """
        given = dict(max_density=max_density, constrained=constrained, dirichlet=held)
        return self._assembled(u, rho, t, **given)

    def data(self, rho: Function) -> list[Expr]:
        """H, ε and the weight in UFL, at the density `rho`."""
        hamiltonian, viscosity = self._coefficients(Constant(0), rho)
        return [
            hamiltonian(Constant(np.ones(self.V.mesh().geometric_dimension))),
            viscosity.expression,
            self.weight,
        ]

    def _coefficients(self, t: Constant, rho: Function | None) -> tuple[Hamiltonian, Viscosity]:
        mesh = self.V.mesh()
        noise = viscosity_expression(self._given_viscosity, mesh, t, rho)
        if self._is_ito:
            noise = continuous(noise, mesh, rho)
        # Itô's diffusion is div div(ερ), which is this generator's with the drift -div ε.
        added = (
            (ufl.div if noise.ufl_shape else ufl.grad)(noise)
            if self._is_ito and varies(noise)
            else None
        )
        return Hamiltonian(self.hamiltonian, mesh, t, rho, added), Viscosity(noise, mesh, rho)

    def _assembled(
        self, u: Function | None, rho: Function | None, t: Constant | float, **given: Any
    ) -> Operator:
        operator = self._unassembled(u, rho, t, **given)
        operator.refresh()
        if u is not None or not operator.problem.hamiltonian.is_drift:
            operator.residual()  # fails now if H is NaN while its derivative is not
        return operator

    def _unassembled(
        self, u: Function | None, rho: Function | None, t: Constant | float, **given: Any
    ) -> Operator:
        self._mesh.check()
        for name, field in (("u", u), ("rho", rho)):
            if field is not None:
                require_field(field, name, self.V)
        t = t if isinstance(t, ufl.core.expr.Expr) else Constant(t)
        hamiltonian, viscosity = self._coefficients(t, rho)
        if u is None:
            if not hamiltonian.is_linear:
                raise ValueError(
                    "the Hamiltonian is not linear in p, so its drift needs a value function; "
                    "pass u=..., or write a given drift b as the Hamiltonian -dot(b, p)"
                )
            u = Function(self.V, name="value function")
        return self._linearized(
            Problem(self._edges, hamiltonian, viscosity.expression, u, rho, **given), viscosity
        )

    def _linearized(self, problem: Problem, viscosity: Viscosity) -> Operator:
        """The one place where a form becomes rates: by `derivative`, and then by `adjoint`."""
        scheme, V = discretized(self.scheme, problem), self.V
        return Operator(
            scheme,
            lambda: transpose(linearize(scheme.form, problem.u), V),
            viscosity,
            lambda: self._linearized(replace(problem, u=Function(V)), viscosity),
        )

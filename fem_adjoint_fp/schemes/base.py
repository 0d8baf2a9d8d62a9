"""What a scheme is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from ufl.core.expr import Expr

from ..discrete.edges import Edges, Stiffness
from ..discrete.facets import Facets
from ..discrete.rates import Rates, Split
from ..discrete.sensitivity import Sensitivity
from ..discrete.watch import data_in
from ..hamiltonian import Hamiltonian


@dataclass(frozen=True)
class Problem:
    """The generator H(x, Du) - div(ε Du) to discretize."""

    edges: Edges
    hamiltonian: Hamiltonian
    viscosity: Expr
    u: Function
    rho: Function | None = None
    max_density: float | None = None
    constrained: Facets | None = None  # where a state constraint replaces the wall
    dirichlet: np.ndarray | None = None  # marks the vertices with prescribed values
    open: Facets | None = None  # where paths cross the boundary freely
    is_game: bool = False  # whether u is solved for together with the density

    @property
    def held(self) -> np.ndarray | None:
        """Another name of `dirichlet`."""
        return self.dirichlet

    def galerkin_form(self, hamiltonian: Expr) -> ufl.Form:
        """The 1-form of `hamiltonian` - div(ε Du), with vertex quadrature."""
        v = TestFunction(self.edges.V)
        diffusion = ufl.dot(self.viscosity * ufl.grad(self.u), ufl.grad(v))
        return (hamiltonian * v + diffusion) * self.edges.dx


class ValueOperator(ABC):
    """A(u) at the vertices, as the equation of the value function steps with it.

    Attributes:
        is_exact: Whether `rates` are the whole derivative at order 1.
        has_waves: Set where u and a density carry waves, which need the same speed in both.
        stranded: If set, it marks where a state constraint leaves no way to go. Paths then stay
            there, which is otherwise an error.
        reads_u: Whether H or ε holds u itself.
        resting: Builds the `Operator` of a constant u, whose agents do not steer.
    """

    is_exact = has_waves = False
    stranded: np.ndarray | None = None
    resting: Callable[[], Any]

    def __init__(self, problem: Problem, watched: tuple[Expr, ...] = ()) -> None:
        self.problem, self.edges, self.u = problem, problem.edges, problem.u
        level = Constant(np.ones(problem.edges.mesh.geometric_dimension))
        self.data = (problem.hamiltonian(level), problem.viscosity, *watched)
        self.reads_u = any(item is problem.u for item in data_in(*self.data))

    @abstractmethod
    def evaluate(self, order: int, cost: np.ndarray | None = None) -> np.ndarray:
        """A(u) per unit mass, in an equation with the running `cost`. The rest speak of this u."""

    @abstractmethod
    def at_rest(self) -> np.ndarray:
        """The same for a constant u; NaN where H has no value there."""

    @abstractmethod
    def rates(self) -> np.ndarray:
        """The outgoing rates of the derivative, or of a matrix that preconditions it."""

    @abstractmethod
    def frequency(self, order: int) -> np.ndarray:
        """At each vertex, 1 / the longest Euler step that keeps the guarantees."""

    @abstractmethod
    def pace(self) -> np.ndarray:
        """At each vertex, 1 / an implicit step that resolves the motion."""

    @abstractmethod
    def noise_rates(self) -> np.ndarray | None:
        """Positive on the edges along which there is noise."""

    def pull(self, cotangent: np.ndarray, to: Sensitivity) -> np.ndarray:
        """Pull a cotangent of `evaluate` back to the data, and return its part in u's slopes."""
        raise NotImplementedError(
            "a gradient through a value function needs fp.EdgeViscosity() at order 2; both are "
            "the defaults"
        )


class Discretization:
    """A monotone generator: a UFL 1-form, and any jumps added to it.

    A subclass overrides the methods, which are called again whenever u or the data change. What
    they compute is a frozen coefficient: `derivative` does not see its dependence on u.

    Args:
        problem: What the scheme was given.
        form: The 1-form of A(u), with cell integrals only.
        edges: The graph of the jumps, if it is wider than that of `problem`.

    Examples:
        >>> def galerkin(problem):
        ...     form = problem.galerkin_form(problem.hamiltonian(grad(problem.u)))
        ...     return fp.Discretization(problem, form)
    """

    watched: tuple[Expr, ...] = ()  # data that the rates follow, besides those of D_pH and ε
    fits = repairs = True  # whether its rates may be fitted, and repair sliding
    has_gradient = False  # whether it defines `transpose`

    def __init__(self, problem: Problem, form: ufl.Form, edges: Edges | None = None) -> None:
        self.problem = problem
        self.form = form
        self.edges = edges or problem.edges

    @cached_property
    def stiffness(self) -> Stiffness:
        return Stiffness(self.edges, self.problem.viscosity)

    @property
    def is_torn(self) -> bool:
        """Whether the rates of order 2 follow a guiding density, as `carried` says."""
        return False

    def check_order(self, order: int) -> None:
        """Warn if a model of this `order` would converge to a wrong answer."""

    def freeze(self) -> None:
        """Update the frozen coefficients of `form`."""

    def assembler(self, adjoint: ufl.Form) -> Callable[[], np.ndarray]:
        """A function that gives the entry (i, j) of -`adjoint`, for each edge."""
        return self.edges.assembler(-adjoint)

    def monotone(self, rates: Rates) -> Rates:
        """The generator's rates, given the `rates` of the linearized `form`."""
        return rates

    def jump_form(self, added: np.ndarray) -> ufl.form.BaseForm:
        """The 1-form Σ_ij added_ij (u_i - u_j) v_i of the rates that `monotone` has `added`."""
        return self.edges.drop_form(added, self.problem.u)

    def offset(self, added: np.ndarray) -> np.ndarray | None:
        """A frozen term of the residual, given the `added` rates. No density feels it."""
        return None

    def accurate(self, rates: Rates, monotone: Rates, trust: np.ndarray) -> Rates:
        """The form's `rates` where an edge's `trust` is 1, nearing the `monotone` ones at 0."""
        raise NotImplementedError("a scheme of order 2 must define its accurate rates")

    def antidiffusion(
        self, rates: Rates, monotone: Rates, trust: np.ndarray
    ) -> Callable[[np.ndarray], Split]:
        """From a density to the `accurate` ones of these `rates`, `monotone` and `trust`."""
        split = Split.of(monotone, self.accurate(rates, monotone, trust).minus(monotone))
        return lambda _: split

    def transpose(self, rates: Rates, to: Sensitivity) -> Any:
        """What pulls cotangents of all its rates back `to` the data, given the form's `rates`."""
        raise NotImplementedError(
            "a gradient in the data of a generator needs fp.EdgeViscosity(), the default scheme"
        )

    def carried(self, density: np.ndarray | None) -> np.ndarray | None:
        """The share of each edge's trust that `density` leaves, or else one in balance does.

        None stands for all of it.
        """
        return None

    def balanced_rates(self) -> Rates | None:
        """Those that a value function takes where noise governs it; None for the form's own."""
        return None

    def governed(self, values: np.ndarray) -> np.ndarray:
        """How far a value function with these `values` takes `balanced_rates`, at each vertex."""
        return np.zeros_like(values)

    def restoring(self, density: np.ndarray | None, is_backward: bool = False) -> np.ndarray | None:
        """The shares of `restored`, for the `density` of an equation, also if it `is_backward`."""
        return None

    def restored(self, rates: Rates, shares: np.ndarray | None) -> Rates:
        """The `rates`, and `shares` of the jumps that give piled agents their velocity back."""
        return rates

    def fitted(self) -> Rates | None:
        """Deprecated, as `reversible` and `balanced` are. Every solver takes the chain's rates."""
        return None

    reversible = balanced = fitted

    def roughness(self) -> np.ndarray:
        """The share of the added jumps that each row of u needs: 1 at a kink, near 0 elsewhere."""
        raise NotImplementedError("a scheme of order 2 must define the roughness of u")

    def value_operator(self, order: int) -> ValueOperator | None:
        """What u is stepped with at this `order`, if that is not the form with its jumps."""
        return None


class Scheme(ABC):
    """A way to discretize a generator.

    Attributes:
        order: The highest that it offers.
        imposes_constraints: Whether it honours `Problem.constrained`.
        takes_weight: Whether all its terms have the weight that `Problem.galerkin_form` has.

    Examples:
        >>> class Galerkin(fp.Scheme):  # monotone where diffusion dominates
        ...     def discretize(self, problem):
        ...         form = problem.galerkin_form(problem.hamiltonian(grad(problem.u)))
        ...         return fp.Discretization(problem, form)
        >>> fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0], 1, Galerkin()), rho).run(0.01)
    """

    order = 1
    imposes_constraints = takes_weight = False

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise ValueError now if no u, rho or t could let this scheme serve the `problem`."""

    @abstractmethod
    def discretize(self, problem: Problem) -> Discretization:
        """Build the forms, or raise ValueError if this scheme cannot serve the `problem`."""


def discretized(scheme: Scheme, problem: Problem) -> Discretization:
    """`scheme.discretize`, refusing what would give a wrong answer in silence."""
    name = type(scheme).__name__
    if problem.constrained is not None and not scheme.imposes_constraints:
        raise ValueError(
            f"{name} imposes no StateConstraint; use fp.EdgeViscosity(), or let it honour "
            "problem.constrained and set imposes_constraints = True"
        )
    if problem.edges.is_weighted and not scheme.takes_weight:
        raise ValueError(f"{name} takes no weight; use fp.EdgeViscosity()")
    result = scheme.discretize(problem)
    if problem.open is not None and type(result).value_operator is Discretization.value_operator:
        raise ValueError(f"{name} has no Open boundaries; use fp.EdgeViscosity()")
    if not isinstance(result, Discretization):
        raise TypeError(
            f"{name}.discretize must return fp.Discretization(problem, form), "
            f"not a {type(result).__name__}"
        )
    if any(integral.integral_type() != "cell" for integral in result.form.integrals()):
        raise ValueError(f"the form of {name} has integrals over facets; write it with dx alone")
    return result

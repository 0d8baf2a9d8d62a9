"""The ways in which mass enters and leaves at a rate: sources, fluxes and open boundaries."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from ufl.core.expr import Expr

from ..boundary import Condition, Inflow, absorbing_facets, named_facets
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.space import Integral, vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..expressions import Data, Term, density_derivative, finite_or_zero
from ..schemes import Problem
from .pins import Dirichlet, Pin, Vanishing


class Exchange:
    """Mass enters at `vertices` at the rate gain - loss·ρ, where `loss` is not negative.

    `label` names a boundary, and is None for a source. `response` is |d(rate)/dρ| where a step
    must resolve it to be accurate.
    """

    depends_on_density = False

    def __init__(self, label: str | None, vertices: np.ndarray) -> None:
        self.label = label
        self.vertices = vertices
        self.gain = self.loss = self.response = np.zeros(len(vertices))

    def refresh(self) -> bool:
        """Follow the data; return whether `loss` may have changed."""
        raise NotImplementedError

    def follows(self, data: Constant) -> bool:
        """Whether a prescribed rate changes with `data`."""
        return False

    def inflow(self, density: np.ndarray) -> np.ndarray:
        return self.gain - self.loss * density[self.vertices]


class Supply(Exchange):
    """A source or a boundary flux. One that falls as ρ rises is linearized into a loss."""

    def __init__(
        self,
        label: str | None,
        vertices: np.ndarray,
        term: Term,
        rho: Function,
        integrate: Callable[[Expr], Integral],
    ) -> None:
        super().__init__(label, vertices)
        self._term, self._rho = term, rho
        self._comm = rho.function_space().mesh().comm
        self._watch = Watch(self._comm, term.expression)
        self._rate = integrate(term.expression)
        self._slope = None
        if rho in self._watch:
            self._slope = integrate(density_derivative(term.expression, rho))
        self.depends_on_density = self._slope is not None or term.is_nonlocal

    def follows(self, data: Constant) -> bool:
        return data in self._watch

    def refresh(self) -> bool:
        self._term.refresh()
        return self._watch.on_change(self._linearize) and self._slope is not None

    def _linearize(self) -> None:
        self.gain = self._rate()[self.vertices]
        if anywhere(self._comm, ~np.isfinite(self.gain)):
            raise StepError(f"the {self._term.name} evaluates to NaN or infinity; check its domain")
        if self._slope is None:
            return
        density = self._rho.dat.data_ro[self.vertices]
        slope = finite_or_zero(self._slope()[self.vertices])
        self.loss = np.maximum(-slope, 0)
        self.gain = self.gain + self.loss * density
        self.response = np.where(density > 1e-6 * density.max(initial=0), np.abs(slope), 0)


class FreeOutflow(Exchange):
    """The drift carries agents out: the term (b·n)⁺ u v ds, which is its own adjoint."""

    def __init__(self, label: str, facets: Facets, problem: Problem) -> None:
        super().__init__(label, np.flatnonzero(facets.measure))
        drift = -problem.hamiltonian.gradient(ufl.grad(problem.u))
        self._rate = facets.integral(lambda normal: ufl.max_value(ufl.dot(drift, normal), 0))
        self._watch = Watch(problem.edges.comm, drift)
        self.depends_on_density = problem.hamiltonian.depends_on_density

    def refresh(self) -> bool:
        return self._watch.on_change(self._integrate)

    def _integrate(self) -> None:
        self.loss = self._rate()[self.vertices]


def density_exchanges(
    problem: Problem, t: Constant, conditions: Sequence[Condition], source: Data | None
) -> tuple[list[Exchange], list[Pin]]:
    V, rho = problem.edges.V, problem.rho
    exchanges: list[Exchange] = []
    pins: list[Pin] = []
    for label, facets in absorbing_facets(V, conditions).items():
        exchanges.append(FreeOutflow(label, facets, problem))
        pins.append(Vanishing(label, facets, problem.viscosity))
    for bc in conditions:
        if isinstance(bc, Inflow):
            term = Term(bc.flux, "flux", V, t, rho)
            for label, facets in named_facets(V, bc.where).items():
                vertices = np.flatnonzero(facets.measure)
                exchanges.append(Supply(label, vertices, term, rho, _facet_integrator(facets)))
        elif isinstance(bc, DirichletBC):
            pins.append(Dirichlet(bc))
    if source is not None:
        term = Term(source, "source", V, t, rho)
        vertices = np.arange(len(problem.edges.mass))
        exchanges.append(Supply(None, vertices, term, rho, lambda rate: vertex_integral(rate, V)))
    return exchanges, pins


def gathered(exchanges: Sequence[Exchange], parts: Sequence[np.ndarray], size: int) -> np.ndarray:
    """The sum at each of `size` vertices of one array for each exchange."""
    values = np.zeros(size)
    for exchange, part in zip(exchanges, parts, strict=True):
        values[exchange.vertices] += part
    return values


def _facet_integrator(facets: Facets) -> Callable[[Expr], Integral]:
    users_normal = ufl.FacetNormal(facets.V.mesh())
    return lambda flux: facets.integral(lambda normal: ufl.replace(flux, {users_normal: normal}))

"""Sources and boundary fluxes: the mass that enters or leaves a density at a rate."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.functionspaceimpl import WithGeometry as Space
from ufl.core.expr import Expr

from ..boundary import Inflow, named_facets
from ..coefficients import Data, Term, pointwise_derivative
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.space import Integral, vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..schemes import Problem


class Flux:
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


class PrescribedFlux(Flux):
    """A source or an `Inflow`. One that falls as ρ rises becomes a loss (Patankar, 1980)."""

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
            self._slope = integrate(pointwise_derivative(term.expression, rho))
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
        slope = self._slope()[self.vertices]
        self.loss = np.maximum(-slope, 0)
        self.gain = self.gain + self.loss * density
        self.response = np.where(density > 1e-6 * density.max(initial=0), np.abs(slope), 0)


class FreeOutflow(Flux):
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


class Fluxes(list[Flux]):
    """All fluxes of a density on `size` vertices."""

    def __init__(self, fluxes: Iterable[Flux], size: int) -> None:
        super().__init__(fluxes)
        self._size = size

    def summed(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """The sum at each vertex of one array for each flux."""
        values = np.zeros(self._size)
        for flux, part in zip(self, parts, strict=True):
            values[flux.vertices] += part
        return values

    def gain(self) -> np.ndarray:
        return self.summed(flux.gain for flux in self)

    def loss(self) -> np.ndarray:
        return self.summed(flux.loss for flux in self)

    @property
    def depend_on_density(self) -> bool:
        return any(flux.depends_on_density for flux in self)


def prescribed_fluxes(
    V: Space, rho: Function, t: Constant, inflows: Iterable[Inflow], source: Data | None
) -> Iterator[Flux]:
    for bc in inflows:
        term = Term(bc.flux, "flux", V, t, rho)
        for label, facets in named_facets(V, bc.where).items():
            vertices = np.flatnonzero(facets.measure)
            yield PrescribedFlux(label, vertices, term, rho, _facet_integrator(facets))
    if source is not None:
        term, vertices = Term(source, "source", V, t, rho), np.arange(V.dof_dset.size)
        yield PrescribedFlux(None, vertices, term, rho, lambda rate: vertex_integral(rate, V))


def _facet_integrator(facets: Facets) -> Callable[[Expr], Integral]:
    users_normal = ufl.FacetNormal(facets.V.mesh())
    return lambda flux: facets.integral(lambda normal: ufl.replace(flux, {users_normal: normal}))

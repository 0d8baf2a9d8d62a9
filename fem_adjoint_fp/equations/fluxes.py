"""Sources and boundary fluxes: the mass that enters or leaves a density at a rate."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..boundary import Absorbing, Inflow, named_facets, split_regions
from ..coefficients import Data, Term, pointwise_derivative
from ..discrete.averages import Averager
from ..discrete.edges import Edges
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere, total
from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..point import point_shares
from ..schemes import Problem
from .signals import Signal


class Flux:
    """Mass enters at `vertices` at the rate gain - loss·ρ, where `loss` is not negative.

    `label` names a boundary, and is None for a source. `growth` is d(rate)/dρ.
    """

    depends_on_density = False
    data: tuple[Expr, ...] = ()  # what it reads besides the generator's data

    def __init__(self, label: Any, vertices: np.ndarray) -> None:
        self.label = label
        self.vertices = vertices
        self.gain = self.loss = self.growth = np.zeros(len(vertices))

    def refresh(self) -> bool:
        """Follow the data; return whether `loss` may have changed."""
        raise NotImplementedError

    def signals(self, clock: Constant, mass: np.ndarray) -> list[Signal]:
        """The prescribed rate, if it changes with the `clock`."""
        return []

    def inflow(self, density: np.ndarray) -> np.ndarray:
        return self.gain - self.loss * density[self.vertices]

    def pull(
        self, cotangent: np.ndarray, density: np.ndarray, to: Sensitivity
    ) -> np.ndarray | float:
        """Pull back a cotangent of `inflow`, given at all vertices. The field holds `density`.

        Returns what `to` lacks of the density's cotangent, besides that of -loss·ρ.
        """
        return 0.0


class PrescribedFlux(Flux):
    """A source or an `Inflow`. One that falls as ρ rises becomes a loss (Patankar, 1980)."""

    def __init__(
        self,
        label: str | None,
        vertices: np.ndarray,
        term: Term,
        rho: Function,
        expression: Expr,
        integrate: Callable[[Expr], Integral],
    ) -> None:
        super().__init__(label, vertices)
        self._term, self._rho, self.data = term, rho, (expression,)
        self._comm = rho.function_space().mesh().comm
        self._watch = Watch(self._comm, expression)
        self._rate = integrate(expression)
        self._slope = None
        if rho in self._watch:
            self._slope = integrate(pointwise_derivative(expression, rho))
        self.depends_on_density = self._slope is not None or term.is_nonlocal

    def signals(self, clock: Constant, mass: np.ndarray) -> list[Signal]:
        def read() -> np.ndarray:
            self._watch.update_derived()
            return self._rate() / mass

        return [Signal(read, 1 if self._slope is None else None)] if clock in self._watch else []

    def refresh(self) -> bool:
        self._term.refresh()
        return self._watch.on_change(self._linearize) and self._slope is not None

    def pull(
        self, cotangent: np.ndarray, density: np.ndarray, to: Sensitivity
    ) -> np.ndarray | float:
        self._watch.update_derived()
        to.pull(self._rate, cotangent)
        counted_twice = np.zeros_like(density)
        counted_twice[self.vertices] = self.loss * cotangent[self.vertices]
        return counted_twice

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
        self.growth = slope


class FreeOutflow(Flux):
    """The drift carries agents out: the term (b·n)⁺ u v ds, which is its own adjoint."""

    def __init__(self, label: str, facets: Facets, problem: Problem) -> None:
        super().__init__(label, np.flatnonzero(facets.vertices))
        self._drift = -problem.hamiltonian.gradient(ufl.grad(problem.u))
        self._facets, self._problem = facets, problem
        self._watch = Watch(problem.edges.comm, self._drift, problem.viscosity)
        self.depends_on_density = problem.hamiltonian.depends_on_density

    def refresh(self) -> bool:
        return self._watch.on_change(self._integrate)

    def pull(self, cotangent: np.ndarray, density: np.ndarray, to: Sensitivity) -> float:
        if anywhere(self._problem.edges.comm, self.loss > 0):
            to.pull(self._rate, -cotangent * density)
        return 0.0

    def _integrate(self) -> None:
        viscosity = self._problem.viscosity
        is_held = (
            isinstance(viscosity, Constant) and not viscosity.ufl_shape and float(viscosity) > 0
        )
        self.loss = np.zeros(len(self.vertices)) if is_held else self._rate()[self.vertices]

    @cached_property
    def _rate(self) -> Integral:
        drift, weight = self._drift, self._problem.edges.weight
        return self._facets.integral(lambda n: weight * ufl.max_value(ufl.dot(drift, n), 0))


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

    @cached_property
    def depend_on_density(self) -> bool:
        return any(flux.depends_on_density for flux in self)


def prescribed_fluxes(
    edges: Edges, rho: Function, t: Constant, inflows: Iterable[Inflow], source: Data | None
) -> Iterator[Flux]:
    for bc in inflows:
        term = Term(bc.flux, "flux", edges.V, t, rho)
        for label, facets in named_facets(edges.V, bc.where).items():
            yield boundary_flux(label, facets, term, term.expression, edges, rho, t)
    if source is not None:
        term, vertices = Term(source, "source", edges.V, t, rho), np.arange(len(edges.mass))
        rate = Averager(edges.mesh, term.name, t, rho).lumped(term.expression)
        yield PrescribedFlux(None, vertices, term, rho, rate, edges.integral)


def boundary_flux(
    label: str, facets: Facets, term: Term, flux: Expr, edges: Edges, rho: Function, t: Constant
) -> Flux:
    flux, users_normal = flux * edges.weight, ufl.FacetNormal(edges.mesh)
    if edges.dimension > 1:
        flux = Averager(edges.mesh, term.name, t, rho, facets).lumped(flux)

    def integrate(rate: Expr) -> Integral:
        return facets.integral(lambda normal: ufl.replace(rate, {users_normal: normal}))

    return PrescribedFlux(label, np.flatnonzero(facets.vertices), term, rho, flux, integrate)


def leaks(
    edges: Edges, rho: Function, t: Constant, bc: Absorbing, regions: dict[str, Expr]
) -> Iterator[Flux]:
    """The loss rate·ρ of a partly absorbing boundary or region."""
    term, boundaries = Term(bc.rate, "rate", edges.V, t, rho), split_regions(bc.where)[0]
    flux = -term.expression * rho
    for label, facets in ({} if boundaries is None else named_facets(edges.V, boundaries)).items():
        yield boundary_flux(label, facets, term, flux, edges, rho, t)
    for label, indicator in regions.items():
        rate = Averager(edges.mesh, term.name, t, rho).lumped(indicator * flux)
        yield PrescribedFlux(label, np.arange(len(edges.mass)), term, rho, rate, edges.integral)


class Reentry(Flux):
    """Puts back, in these `shares`, what leaves through the boundaries and regions `exits`."""

    rates: np.ndarray  # at which the agents of each vertex leave that way

    def __init__(self, exits: set[str], restart: Any, edges: Edges, is_held: np.ndarray) -> None:
        self.exits, self._comm = exits, edges.comm
        self.shares = np.where(is_held, 0, _restart_masses(restart, edges))
        mass = total(self._comm, self.shares)
        if not 0 < mass < np.inf or anywhere(self._comm, self.shares < 0):
            raise ValueError(
                "the restart must be a point, or a density that is nowhere negative, away from the "
                "exits"
            )
        self.shares /= mass
        super().__init__(self, np.flatnonzero(self.shares))

    def refresh(self) -> bool:
        return False

    def inflow(self, density: np.ndarray) -> np.ndarray:
        return self.shares[self.vertices] * total(self._comm, self.rates @ density)


def _restart_masses(restart: Any, edges: Edges) -> np.ndarray:
    if not (callable(restart) or isinstance(restart, Expr)):
        return point_shares(edges.V, restart)
    if isinstance(restart, Constant):
        return point_shares(edges.V, restart.values())
    density = Term(restart, "restart", edges.V, None, None).expression
    return edges.integral(Averager(edges.mesh, "restart").lumped(density))()

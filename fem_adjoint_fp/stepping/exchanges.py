"""The ways in which mass enters and leaves: sources, fluxes, open boundaries and fixed values."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..boundary import Condition, Inflow, absorbing_facets, dirichlet_vertices, named_facets
from ..discrete.facets import Facets
from ..discrete.parallel import anywhere
from ..discrete.space import Integral, vertex_integral
from ..discrete.watch import Watch
from ..errors import StepError
from ..expressions import Data, Term
from ..meshing.names import boundary_ids
from ..schemes import Problem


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
            one = Function(rho.function_space()).assign(1)
            self._slope = integrate(expand_derivatives(ufl.derivative(term.expression, rho, one)))
        self.depends_on_density = self._slope is not None or term.is_nonlocal

    def follows(self, data: Constant) -> bool:
        return data in self._watch

    def refresh(self) -> bool:
        self._term.refresh()
        if not self._watch.changed():
            return False
        self.gain = self._rate()[self.vertices]
        if anywhere(self._comm, ~np.isfinite(self.gain)):
            self._watch.forget()
            raise StepError(f"the {self._term.name} evaluates to NaN or infinity; check its domain")
        if self._slope is None:
            return False
        density = self._rho.dat.data_ro[self.vertices]
        # Where nobody is, the slope may be infinite (√ρ) and nothing can be lost.
        slope = np.nan_to_num(self._slope()[self.vertices], nan=0, posinf=0, neginf=0)
        self.loss = np.maximum(-slope, 0)
        self.gain = self.gain + self.loss * density
        self.response = np.where(density > 1e-6 * density.max(initial=0), np.abs(slope), 0)
        return True


class FreeOutflow(Exchange):
    """The drift carries agents out: the term (b·n)⁺ u v ds, which is its own adjoint."""

    def __init__(self, label: str, facets: Facets, problem: Problem) -> None:
        super().__init__(label, np.flatnonzero(facets.measure))
        drift = -problem.hamiltonian.gradient(ufl.grad(problem.u))
        self._rate = facets.integral(lambda normal: ufl.max_value(ufl.dot(drift, normal), 0))
        self._watch = Watch(problem.edges.comm, drift)
        self.depends_on_density = problem.hamiltonian.depends_on_density

    def refresh(self) -> bool:
        changed = self._watch.changed()
        if changed:
            self.loss = self._rate()[self.vertices]
        return changed


class Pin:
    """Prescribed `values` at `vertices`."""

    label: str
    vertices: np.ndarray
    values: np.ndarray

    def refresh(self) -> bool:
        """Follow the data; return whether `vertices` may have changed."""
        raise NotImplementedError


class Dirichlet(Pin):
    def __init__(self, bc: DirichletBC) -> None:
        V = bc.function_space()
        self.label = "+".join(boundary_ids(V.mesh(), bc.sub_domain))
        self.vertices = dirichlet_vertices(bc)
        self._bc = bc
        self._comm = V.mesh().comm
        self._field = Function(V)
        self._given = None

    def refresh(self) -> bool:
        # Reading `function_arg` interpolates it anew, which costs more than a small step.
        if self._given is not self._bc._function_arg:
            self._given = self._bc._function_arg
            self._watch = Watch(self._comm, ufl.as_ufl(self._bc._original_arg))
        if self._watch.changed():
            self._read()
        return False

    def _read(self) -> None:
        data = self._bc.function_arg
        if isinstance(data, ufl.classes.ConstantValue):
            self.values = np.full(len(self.vertices), float(data))
        else:
            if data.function_space() != self._field.function_space():
                data = self._field.assign(data)
            self.values = data.dat.data_ro[self.vertices]
        if anywhere(self._comm, ~np.isfinite(self.values)):
            self._watch.forget()
            raise StepError(f"the DirichletBC on {self.label} evaluates to NaN or infinity")


class Vanishing(Pin):
    """ρ = 0 on the part of an absorbing boundary that noise can cross, and on inner curves."""

    def __init__(self, label: str, facets: Facets, viscosity: Expr) -> None:
        self.label = label
        size = ufl.tr(viscosity) if viscosity.ufl_shape else viscosity
        self._across = facets.integral(lambda normal: ufl.dot(viscosity * normal, normal))
        self._size = facets.integral(lambda _: size)
        self._inner = (facets - Facets.exterior(facets.V)).measure > 0
        self._watch = Watch(facets.V.mesh().comm, viscosity)

    def refresh(self) -> bool:
        changed = self._watch.changed()
        if changed:
            self.vertices = np.flatnonzero((self._across() > 1e-12 * self._size()) | self._inner)
            self.values = np.zeros(len(self.vertices))
        return changed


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


def _facet_integrator(facets: Facets) -> Callable[[Expr], Integral]:
    users_normal = ufl.FacetNormal(facets.V.mesh())
    return lambda flux: facets.integral(lambda normal: ufl.replace(flux, {users_normal: normal}))

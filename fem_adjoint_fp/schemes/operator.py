"""A generator's forms, assembled onto the edges of the mesh and kept current."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from firedrake.petsc import PETSc

from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.rates import Rates, Split
from ..discrete.sensitivity import Sensitivity
from ..discrete.space import Integral
from ..discrete.watch import Watch
from ..errors import StepError, UndefinedHamiltonian
from ..viscosity import Viscosity
from .base import Discretization, ValueOperator

_ROUNDING = 1e-15
_LEAST_SHARE = 0.05  # of the added jumps, which keeps a preconditioner's diagonal from vanishing


class Operator:
    """A(u) as an array, and the `rates` of its linearization and of the adjoint of that."""

    rates: Rates  # from the first `refresh` on
    form_rates: Rates  # the same without the added jumps

    def __init__(
        self,
        discretization: Discretization,
        adjoint: Callable[[], ufl.Form],
        viscosity: Viscosity,
        resting: Callable[[], "Operator"],
    ) -> None:
        self._viscosity, self._resting = viscosity, resting
        self.discretization = discretization
        self.problem = problem = discretization.problem
        self.u = problem.u
        self.edges = discretization.edges
        self._adjoint = adjoint
        # A given drift does not depend on u, so its rates are assembled once.
        drift = problem.hamiltonian.gradient(ufl.grad(self.u))
        self.data = drift, problem.viscosity, *discretization.watched
        self._watch = Watch(self.edges.comm, *self.data)

    def for_values(self, order: int) -> ValueOperator:
        self.discretization.check_order(order)
        value = self.discretization.value_operator(order) or _FormValue(self)
        value.resting = self._resting
        return value

    def refresh(self) -> None:
        """Follow any change of u, rho, t or other data. After one, `rates` is a new object."""
        self._watch.on_change(self._assemble)

    def follows(self, data: Function | Constant) -> bool:
        """Whether the rates change with `data`."""
        return data in self._watch

    def residual(self, order: int = 1) -> np.ndarray:
        """A(u). At order 2 the added jumps act only where u has a kink."""
        added = self._added_rates()
        stabilization = self.edges.graph.weighted_drop(added, self.u.dat.data_ro)
        offset = self.discretization.offset(added)
        if offset is not None:
            stabilization += offset
        if order == 2:
            stabilization *= self.discretization.roughness()
        residual = self._form_residual() + stabilization
        if anywhere(self.edges.comm, ~np.isfinite(residual)):
            raise UndefinedHamiltonian()
        return residual

    def require_monotone(self) -> None:
        comm, rates = self.edges.comm, self.rates.outgoing
        if smallest(comm, rates) < -1e-12 * largest(comm, np.abs(rates)):
            raise StepError(
                "the scheme is not monotone here, so it cannot keep the density positive: its "
                "linearization has a positive entry off the diagonal; give it more numerical "
                "viscosity, or use fp.EdgeViscosity()"
            )

    def is_concave_along(self, direction: np.ndarray) -> bool:
        """Whether ∫H(x, Du) dx bends down along `direction`, which no convex H allows."""
        start, integrals = self.u.dat.data_ro.copy(), []
        for shift in (-1, 0, 1):
            self.u.dat.data_wo[:] = start + shift * direction
            self.discretization.freeze()
            integrals.append(total(self.edges.comm, self._form_residual()))
        size = total(self.edges.comm, np.abs(self._form_residual())) + abs(integrals[1])
        self.u.dat.data_wo[:] = start
        self._watch.forget()
        return integrals[0] - 2 * integrals[1] + integrals[2] < -1e-9 * size

    def residual_rates(self, order: int) -> np.ndarray:
        """Outgoing rates near those of `residual`'s derivative, but safe to factorize."""
        if order == 1:
            return self.rates.outgoing
        share = np.maximum(self.discretization.roughness(), _LEAST_SHARE)
        return self.form_rates.outgoing + self.edges.graph.at_start(share) * self._added_rates()

    def accurate_rates(self, trust: np.ndarray) -> Rates:
        """Second-order rates, which need not be monotone. `trust` is between 0 and 1 on edges."""
        return self.discretization.accurate(self.form_rates, self.rates, trust)

    def antidiffusion(self, trust: np.ndarray) -> Callable[[np.ndarray], Split]:
        """From a density to the accurate rates that follow it."""
        return self.discretization.antidiffusion(self.form_rates, self.rates, trust)

    @contextmanager
    def transposed(self, to: Sensitivity) -> Iterator[Any]:
        """The scheme's `transpose`, for the present data."""
        transpose = self.discretization.transpose(self.form_rates, to)
        yield transpose
        transpose.finish()

    @contextmanager
    def in_full(self) -> Iterator[None]:
        """The rates with their fitting and repair, if the scheme was told to leave those out."""
        scheme = self.discretization
        before, scheme.fits, scheme.repairs = (scheme.fits, scheme.repairs), True, True
        try:
            self._assemble()
            yield
        finally:
            scheme.fits, scheme.repairs = before
            self._watch.forget()

    def drift_rates(self) -> np.ndarray:
        """The lumped mass times the cells that the drift crosses in unit time, at each vertex."""
        return self.form_rates.drifting()

    def noise(self) -> np.ndarray:
        """The lumped mass times the size of the viscosity, at each vertex."""
        viscosity = self.problem.viscosity
        return self.edges.integral(ufl.tr(viscosity) if viscosity.ufl_shape else viscosity)()

    def diffusion_rates(self) -> np.ndarray:
        """The lumped mass times the rate at which noise moves an agent, at each vertex."""
        return self.form_rates.spreading()

    def shortest_time(self, rates: np.ndarray, dirichlet: np.ndarray | None = None) -> float:
        """The least of lumped mass / `rates`, over the vertices without a Dirichlet condition."""
        frequency = rates / self.edges.mass
        if dirichlet is not None:
            frequency[dirichlet] = 0
        fastest = largest(self.edges.comm, frequency)
        return 1 / fastest if fastest > 0 else np.inf

    def resolving_rates(self) -> np.ndarray:
        """Those of a step for implicit methods: O(h), with the drift crossing about one cell."""
        cells_across = 1 / self.edges.relative_size
        # Under noise alone: about as many steps for crossing the domain as it has cells across.
        return np.maximum(self.drift_rates(), self.rates.leaving / max(cells_across / 8, 1))

    def frozen_form(self, for_derivative: bool = False) -> ufl.form.BaseForm:
        """A(u) as a UFL form, with the present stabilization. Never refresh after this."""
        added, V = self._added_rates(), self.edges.V
        form = self.discretization.form
        offset = self.discretization.offset(added)
        if not for_derivative and (value := self.discretization.value_operator(1)):
            offset = (
                self.edges.mass * value.evaluate(1)
                - self.residual()
                + (0 if offset is None else offset)
            )
        if offset is not None:
            frozen = Function(V)
            frozen.dat.data_wo[:] = offset / self.edges.mass
            form += frozen * TestFunction(V) * self.edges.dx
        return form + self.discretization.jump_form(self.jump_weights())

    def jump_weights(self) -> np.ndarray:
        """The rates that the scheme adds to those of its form."""
        added, graph = self._added_rates(), self.edges.graph
        # Where the added jumps cancel an entry, rounding in the assembly must not turn its sign.
        rounding = _ROUNDING * graph.row_maxima(np.abs(self.form_rates.outgoing) + np.abs(added))
        return added + np.where(added != 0, graph.at_start(rounding) + graph.at_end(rounding), 0)

    @PETSc.Log.EventDecorator("fem_adjoint_fp.assemble")
    def _assemble(self) -> None:
        self._viscosity.check()
        self.discretization.freeze()
        self.form_rates = Rates(self.edges.graph, self._assemble_adjoint())
        self.rates = self.discretization.monotone(self.form_rates)
        if not np.isfinite(total(self.edges.comm, self.rates.leaving)):
            raise UndefinedHamiltonian("'s derivative")

    def _added_rates(self) -> np.ndarray:
        return self.rates.outgoing - self.form_rates.outgoing

    @cached_property
    def _assemble_adjoint(self) -> Callable[[], np.ndarray]:
        return self.discretization.assembler(self._adjoint())

    @cached_property
    def _form_residual(self) -> Integral:
        return Integral(self.discretization.form, self.edges.V)


class _FormValue(ValueOperator):
    """For a scheme whose form, with its jumps, is also what steps u."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.problem, operator.discretization.watched)
        self._operator, self.edges = operator, operator.edges
        self.is_exact = self.problem.hamiltonian.is_linear and not self.reads_u

    def evaluate(self, order: int, cost: np.ndarray | None = None) -> np.ndarray:
        self._order = order
        self._operator.refresh()
        return self._operator.residual(order) / self.edges.mass

    def at_rest(self) -> np.ndarray:
        return self._at_rest() / self.edges.mass

    def rates(self) -> np.ndarray:
        return self._operator.residual_rates(self._order)

    def frequency(self, order: int) -> np.ndarray:
        return self._operator.rates.leaving / self.edges.mass

    def pace(self) -> np.ndarray:
        return self._operator.resolving_rates() / self.edges.mass

    def noise_rates(self) -> np.ndarray | None:
        if isinstance(self.problem.viscosity, ufl.classes.Zero):
            return None
        return np.minimum(self._operator.rates.incoming, self._operator.rates.outgoing)

    @cached_property
    def _at_rest(self) -> Integral:
        level = Constant(np.zeros(self.edges.mesh.geometric_dimension))
        return self.edges.integral(self.problem.hamiltonian(level))

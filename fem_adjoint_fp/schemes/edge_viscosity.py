"""The default scheme: Galerkin's form, fitted to barriers, and made monotone by a viscosity.

The viscosity is the discrete upwinding of Kuzmin and Turek (2002), applied to the linearization.
One that is frozen at u does not make the equation of u itself monotone. So a frozen term, which no
density feels, gives the form the value of Godunov's scheme.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..discrete import cells
from ..discrete.edges import Collector
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates, Split
from ..discrete.resolution import NOTICEABLE, warn_of_accuracy
from ..discrete.sensitivity import Sensitivity
from .base import Discretization, Problem, Scheme, ValueOperator
from .edge_transpose import RatesTranspose
from .fitting import Fitting, Quadrature, ramp
from .following import Following, Restoring
from .godunov.value_operator import Godunov
from .sliding import Sliding

# The speed of the free space below max_density is 0/0 there. Stay this far away, and make up
# for it with a margin.
_JAM_GAP = 1e-7
_JAM_MARGIN = 1.001
_TINY = float(np.finfo(float).tiny)


class EdgeViscosity(Scheme):
    """The default scheme: for any Hamiltonian and viscosity, on any simplex mesh; of second order.

    It adds max(0, a_ij, a_ji) (u_i - u_j) on each edge, where a is the Galerkin linearization,
    with exponentially fitted rates where noise balances the drift.
    The value function follows Godunov's numerical Hamiltonian.

    Examples:
        >>> generator = fp.Generator(V, lambda x, p: cos(p[0]), scheme=fp.EdgeViscosity())
    """

    order = 2
    imposes_constraints = takes_weight = True

    def discretize(self, problem: Problem) -> Discretization:
        return _EdgeViscosity(problem)


class _EdgeViscosity(Discretization):
    """Each call of `monotone` renews the attributes.

    Attributes:
        fitting: None without drift or noise, and for a `max_density`, which needs symmetric jumps.
        base: The rates before any viscosity: fitted where a cell can be, and else the form's.
        waves: The viscosity that waves need beyond that of the form's rates; None without waves.
        kept: The share of each edge's fitted rates that order 2 keeps.
    """

    has_gradient, _is_checked = True, False
    fitting: Fitting | None = None
    waves: np.ndarray | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.galerkin_form(problem.hamiltonian(ufl.grad(problem.u))))
        probes = self._probes()
        self.probed_entries = self._largest_entries(probes) if probes else None

    def assembler(self, adjoint: ufl.Form) -> Callable[[], np.ndarray]:
        self.galerkin = self.edges.assembler(-adjoint)
        return self.galerkin

    def monotone(self, rates: Rates) -> Rates:
        graph, self.base, self.kept, self.fitting = rates.graph, rates, None, None
        conductance = self.stiffness.conductance()
        if self.probed_entries is not None:
            entries = self.probed_entries()
            needed = np.maximum(entries, graph.reversed(entries))
            self.waves = np.maximum(needed - rates.viscosity(), 0)
        if self.fits and (quadrature := self.quadrature) is not None:
            samples = quadrature.remainders() if quadrature.is_needed else None
            self.fitting = Fitting(self.problem, self.galerkin.pairs, self.stiffness.pairs, samples)
            self.base = Rates(graph, self.fitting.blend())
            self.kept = self.fitting.thin(conductance)
            if self.waves is not None:  # Such an edge has no balance to keep.
                is_wavy = ramp(self.waves / (NOTICEABLE * self.fitting.weights + _TINY))
                self.fitting.unfitted = np.maximum(self.fitting.unfitted, is_wavy)
        given = self.problem, rates, self.stiffness, self.fitting
        self.sliding = Sliding.of(*given) if self.repairs else None
        return self.restored(self.upwinded(), self.restoring(None))

    def upwinded(self) -> Rates:
        # The viscosity is found for each assembled edge. Cell by cell it would spoil diffusion
        # wherever an angle is obtuse.
        viscosity = self.base.viscosity()
        return self.base.plus(viscosity if self.waves is None else viscosity + self.waves)

    def excess(self) -> np.ndarray:
        """The viscosity, but for that which mends the diffusion's signs: that is no small error."""
        excess = self.base.viscosity()
        excess += np.minimum(self.stiffness.conductance(), 0)
        np.maximum(excess, 0, out=excess)
        return excess if self.fitting is None else excess * self.fitting.unfitted

    def accurate(self, rates: Rates, monotone: Rates, trust: np.ndarray) -> Rates:
        blended = self.base
        if self.fitting is not None and self.is_torn:
            blended = Rates(rates.graph, self.fitting.blend(trust))
        return blended.plus(self._kept_viscosity(trust))

    def antidiffusion(
        self, rates: Rates, monotone: Rates, trust: np.ndarray
    ) -> Callable[[np.ndarray], Split]:
        graph, fitting = rates.graph, self.fitting
        if fitting is not None and self.is_torn:
            return Following(graph, fitting, self.sliding, self.excess(), self.waves, trust)
        kept = self._kept_viscosity(trust if fitting is None else trust * fitting.unfitted)
        extra = kept - self.base.viscosity() - (0 if self.waves is None else self.waves)
        if self.sliding is None:
            split = Split.of(monotone, Rates(graph, extra, extra))
            return lambda _: split
        return Restoring(self.sliding, self.base.plus(kept), extra)

    @property
    def is_torn(self) -> bool:
        return self.fitting is not None and self.fitting.is_torn

    def carried(self, density: np.ndarray | None) -> np.ndarray | None:
        if (fitting := self.fitting) is None:
            return None
        if density is None or not fitting.is_torn:
            return fitting.unfitted
        return 1 + (1 - fitting.unfitted) * self.edges.graph.least_of_ends(-fitting.held(density))

    def balanced_rates(self) -> Rates | None:
        if self.fitting is None:
            return None
        sliding = self.sliding
        return self.base if sliding is None else sliding.restored(self.base, sliding.along_walls())

    def governed(self, values: np.ndarray) -> np.ndarray:
        if (fitting := self.fitting) is None:
            return super().governed(values)
        return fitting.governed(self.stiffness.conductance(), self.base, values) * fitting.is_fitted

    def restoring(self, density: np.ndarray | None, is_backward: bool = False) -> np.ndarray | None:
        return None if self.sliding is None else self.sliding.shares(density, is_backward)

    def restored(self, rates: Rates, shares: np.ndarray | None) -> Rates:
        return rates if self.sliding is None else self.sliding.restored(rates, shares)

    def transpose(self, rates: Rates, to: Sensitivity) -> RatesTranspose:
        return RatesTranspose(self, rates, to)

    def check_order(self, order: int) -> None:
        if order == 2 or self._is_checked or isinstance(self.problem.viscosity, ufl.classes.Zero):
            return
        self._is_checked, edges = True, self.edges
        conductance = self.stiffness.conductance()
        if not anywhere(edges.comm, conductance < 0):
            return
        true, added = (
            edges.comm.allreduce(edges.vectors.T * weights @ edges.vectors)
            for weights in (conductance, np.maximum(-conductance, 0))
        )
        floor = 1e-9 * np.trace(true) * np.eye(len(true))
        if np.linalg.eigvalsh(added - NOTICEABLE * true - floor)[-1] > 0:
            warn_of_accuracy(
                f"order=1 adds over {NOTICEABLE:.0%} to this noise in some direction, however "
                "fine the mesh, since its edges do not suit it; use order=2"
            )

    def value_operator(self, order: int) -> ValueOperator | None:
        problem = self.problem
        is_plain = problem.constrained is None and problem.open is None
        if order == 1 and is_plain and problem.hamiltonian.is_linear:
            return None  # The jumps do not depend on u, so the form is monotone as it is.
        return Godunov(problem)

    @cached_property
    def quadrature(self) -> Quadrature | None:
        problem = self.problem
        parts = problem.viscosity, problem.hamiltonian.gradient(ufl.grad(problem.u))
        is_bounded = problem.max_density is not None
        if is_bounded or any(isinstance(part, ufl.classes.Zero) for part in parts):
            return None
        return Quadrature(problem)

    def _kept_viscosity(self, carried: np.ndarray) -> np.ndarray:
        return (1 - carried) * (self.excess() + (0 if self.waves is None else self.waves))

    def _probes(self) -> list[Expr]:
        """The speeds of waves, which the viscosity must also bound."""
        problem, hamiltonian = self.problem, self.problem.hamiltonian
        p = ufl.grad(problem.u)
        probes = []
        if hamiltonian.depends_on_density:
            rho, drift = problem.rho, hamiltonian.gradient(p)
            probes.append(
                drift + ufl.algorithms.expand_derivatives(ufl.derivative(drift, rho, rho))
            )
            if problem.max_density is not None:
                # Free space moves against the agents. While it stays positive, ρ stays in range.
                near = ufl.min_value(rho, (1 - _JAM_GAP) * problem.max_density)
                flux = near * ufl.replace(drift, {rho: near})
                probes.append(-_JAM_MARGIN * flux / (problem.max_density - near))
        return probes

    def _largest_entries(self, probes: list[Expr]) -> Collector:
        """Assembles a bound on the Galerkin entries that any of the probes would give."""
        terms = []
        for j, hat_gradient in enumerate(cells.hat_gradients(self.edges.mesh)):
            transport = ufl.dot(probes[0], hat_gradient)
            for probe in probes[1:]:
                transport = ufl.max_value(transport, ufl.dot(probe, hat_gradient))
            v = self.edges.entry_selector(j)
            terms.append(
                transport * v + ufl.dot(self.problem.viscosity * hat_gradient, ufl.grad(v))
            )
        return self.edges.collector(sum(terms) * self.edges.dx)

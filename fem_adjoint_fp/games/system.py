"""The two equations of a game at one time, without their time derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction

from ..coefficients import Data, pointwise_derivative
from ..discrete.parallel import anywhere, largest, total
from ..discrete.rates import Rates
from ..equations.conditions import BoundaryConditions
from ..equations.costs import Cost
from ..equations.fluxes import Fluxes, prescribed_fluxes
from ..generator import Generator
from ..schemes.chain import Chain
from . import ratio_limiter
from .drift_jacobian import DriftJacobian
from .stabilization import Limited, Stabilization

# The user's formulas see no less than this, so that ln ρ has a value where nobody is.
_EMPTY = 1e-100
# Relative to the mean density. Thinner tails get the monotone scheme.
_THIN = 1e-6
DIFFERENCE = 1e-7  # the relative step of a difference quotient


@dataclass(frozen=True)
class Jacobian:
    """The derivatives of both equations, with the stabilization of u held fixed."""

    value_rates: Rates  # of the value equation in u
    pressure: np.ndarray  # ∂(g - H)/∂ρ at each vertex, without a non-local g
    density_rates: Rates  # of the density equation in ρ, with `loss`
    loss: np.ndarray
    drift_weights: np.ndarray  # of the density equation in u, as weights on the edges


class GameSystem:
    """Call `visit` first.

    Attributes:
        extra_viscosity: It is added to the generator's, for continuation.
        is_guided: Set it once each time is frozen, to take the whole chain.
    """

    def __init__(
        self,
        generator: Generator,
        coupling: Data,
        source: Data | None,
        conditions: BoundaryConditions,
        t: Constant,
        order: int,
        density: np.ndarray | float,
    ) -> None:
        V = generator.V
        self.V, self.t, self.order = V, t, order
        self.rho = Function(V)
        self.show(0, density)  # any other might lie outside the domain of a formula
        self.conditions, self.dirichlet = conditions, conditions.dirichlet
        self._operator = operator = conditions.operator(
            generator, Function(V), self.rho, t, is_game=True
        )
        self._frozen, self.is_guided = Stabilization(), False
        operator.discretization.fits, operator.discretization.repairs = order == 1, False
        self.value_operator = operator.for_values(order)
        self.edges = edges = operator.edges
        self.graph, self.mass, self.comm = edges.graph, edges.mass, edges.comm
        self.volume = total(self.comm, self.mass)
        self.length = self.volume ** (1 / edges.dimension)
        self._require_convexity()
        self.coupling = Cost(coupling, "coupling", edges, t, self.rho)
        given = prescribed_fluxes(edges, self.rho, t, conditions.inflows, source)
        self.fluxes = Fluxes(given, len(self.mass))
        viscosity = operator.problem.viscosity
        trace = ufl.tr(viscosity) / viscosity.ufl_shape[0] if viscosity.ufl_shape else viscosity
        self.mean_viscosity = total(self.comm, edges.integral(trace)()) / self.volume
        self.extra_viscosity = 0.0
        self.floor = _THIN

        self._is_central = generator.scheme.order == 2
        self._drift_jacobian = DriftJacobian(operator)
        hamiltonian = operator.problem.hamiltonian(ufl.grad(operator.u))
        self._congestion = edges.integral(pointwise_derivative(hamiltonian, self.rho))
        laplacian = ufl.dot(ufl.grad(TrialFunction(V)), ufl.grad(TestFunction(V)))
        weights = edges.assembler(-laplacian * edges.dx)()
        self._diffusion = np.maximum(weights + self.graph.reversed(weights), 0) / 2

    def _require_convexity(self) -> None:
        noise = np.random.default_rng(self.comm.rank).standard_normal(len(self.mass))
        if self._operator.is_concave_along(noise * self.length * self.edges.relative_size):
            raise ValueError(
                "a game needs a Hamiltonian that is convex in p; check its sign: agents who pay "
                "|v|²/2 for the velocity v have H = +inner(p, p) / 2"
            )

    def set_scales(self, value: float, density: float) -> None:
        """Say how large u and ρ are, in the user's units."""
        self.floor = _THIN * density
        self._drift_jacobian.least_slope.assign(1e-6 * value / self.length)

    def show(self, time: float, density: np.ndarray | float) -> None:
        """Give the user's formulas this time and density."""
        self.t.assign(time)
        self.rho.dat.data_wo[:] = np.maximum(density, _EMPTY)

    def visit(self, time: float, values: np.ndarray, density: np.ndarray) -> None:
        self.show(time, density)
        self._operator.u.dat.data_wo[:] = values
        self._values, self._density, self._is_evaluated = values, density, False
        self._operator.refresh()
        for flux in self.fluxes:
            flux.refresh()
        if self.is_guided:
            self.rates, self._viscosity = self._frozen.added_to(self._base(), time)
        else:
            self.rates, self._viscosity = self._limited()
        if self.extra_viscosity:
            self.rates = self.rates.plus(self.extra_viscosity * self._diffusion)

    def freeze(self) -> bool:
        """Let the visited state guide the chain at its time. Returns if that changes a rate."""
        base, operator = self._base(), self._operator
        with operator.in_full():
            chain = self._limited()
        self._frozen.keep(float(self.t), base, chain, operator.follows(self.rho))
        return anywhere(self.comm, chain.rates.incoming != self.rates.incoming)

    def value_defect(self) -> np.ndarray:
        """A(u) - g at each vertex."""
        cost = self.coupling.values()
        defect = self.value_operator.evaluate(self.order, cost) - cost
        if self.extra_viscosity:
            drop = self.graph.weighted_drop(self._diffusion, self._values)
            defect += self.extra_viscosity * drop / self.mass
        self._is_evaluated = True
        return defect

    def rest_cost(self) -> np.ndarray:
        """g - H for an agent who does not steer."""
        self.value_defect()
        return self.coupling.values() - self.value_operator.at_rest()

    def density_defect(self) -> np.ndarray:
        """A'(u)* ρ, less what the sources add, at each vertex."""
        fluxes = self.rates.fluxes(self._density)
        if self.order == 2:
            here, there = self._ends()
            share = ratio_limiter.share(here, there, self.floor)
            fluxes -= self._viscosity * share * (there - here)
        gain, loss = self.fluxes.gain(), self.fluxes.loss()
        return (loss * self._density - gain - self.graph.row_sums(fluxes)) / self.mass

    def jump_rates(self) -> Rates:
        """Non-negative rates that move the present density as `density_defect` does."""
        if self.order == 1:
            return self.rates
        rise = ratio_limiter.relative_difference(*self._ends(), self.floor)
        outgoing = self.rates.outgoing + np.maximum(self._viscosity, 0) * np.maximum(rise, 0)
        return Rates(self.graph, self.graph.reversed(outgoing), outgoing)

    def value_rates(self) -> Rates:
        """The derivative of the value equation in u."""
        if not self._is_evaluated:
            self.value_defect()
        outgoing = self.value_operator.rates() + self.extra_viscosity * self._diffusion
        return Rates(self.graph, self.graph.reversed(outgoing), outgoing)

    def density_rates(self) -> Rates:
        """The derivative of the density equation in ρ."""
        slowing = self._drift_jacobian.by_density()
        incoming = self.rates.incoming + slowing.incoming
        if self.order == 2:
            incoming -= self._viscosity * ratio_limiter.slope(*self._ends(), self.floor)
        return Rates(self.graph, incoming)

    def jacobian(self) -> Jacobian:
        congestion = self._congestion() / self.mass
        return Jacobian(
            self.value_rates(),
            self.coupling.slope() - congestion,
            self.density_rates(),
            self.fluxes.loss(),
            self._drift_jacobian.by_value(self._carried()),
        )

    def response(self, cost: Cost) -> Callable[[np.ndarray], np.ndarray]:
        """The derivative of a non-local cost at the time and density shown, by differences."""
        time, density, base = float(self.t), self.rho.dat.data_ro.copy(), cost.values()
        size = largest(self.comm, density)

        def change(direction: np.ndarray) -> np.ndarray:
            step = DIFFERENCE * size / (largest(self.comm, np.abs(direction)) or 1)
            self.show(time, density + step * direction)
            return (cost.values() - base) / step

        return change

    def pace(self) -> float:
        """About how often an agent crosses the domain in unit time, by noise or by drift."""
        lengths = np.linalg.norm(self.edges.vectors, axis=1)
        spreading = total(self.comm, self.rates.outgoing * lengths**2) / self.length**2
        drifting = total(self.comm, np.abs(self.rates.outgoing - self.rates.incoming) * lengths)
        return (spreading + drifting / (2 * self.length)) / self.volume

    def _base(self) -> Rates:
        """The rates that follow u and ρ while the rest is frozen."""
        return self._operator.rates if self.order == 1 else self._operator.form_rates

    def _limited(self) -> Limited:
        if self.order == 1:
            return Limited(self._operator.rates, np.zeros(self.graph.size))
        present = np.maximum(self._density, 0) ** 2
        present /= present + self.floor**2
        chain = Chain(self._operator, 2, self.fluxes.loss(), self.dirichlet, present)
        split = chain.split(self._density)
        return Limited(Rates(self.graph, split.incoming), -split.extra.incoming)

    def _carried(self) -> np.ndarray:
        """The density that a change of each edge's Galerkin rate moves.

        Where the viscosity cancels that rate, the change moves agents from the other end instead.
        """
        here, there = self._ends()
        form = self._operator.form_rates
        if self.is_guided and self.order == 2:
            form = self.rates.plus(-self._viscosity - self.extra_viscosity * self._diffusion)
        is_cancelled = (form.outgoing < np.minimum(form.incoming, 0)) & self._is_central
        kept = 1 - ratio_limiter.share(here, there, self.floor) if self.order == 2 else 1
        return here + is_cancelled * kept * (there - here)

    def _ends(self) -> tuple[np.ndarray, np.ndarray]:
        return self.graph.at_start(self._density), self.graph.at_end(self._density)

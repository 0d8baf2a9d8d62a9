"""The stationary density: A'(u)* ρ = source."""

from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.chain import TooManyTraps
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.density import is_negative
from ..equations.wall_slip import WallSlip
from ..errors import NegativeDensity
from ..generator import Generator
from ..gradients.answers import Question, answer
from ..gradients.density import DensityTranspose, digits, fixed_point, require_digits
from .agents import Agents
from .barriers import warn_if_barrier_is_unfitted, warn_if_piled_up, warn_of_coarse_mesh

_MOST_ITERATIONS = 200
_MOST_REFITS = 12
_SETTLED = 1e-10
_BALANCED = 1e-3  # the net flux over the gross one, which quadrature may leave in a potential
# Shares of negative mass, from which Galerkin's density is in doubt, and no guide at all.
_DOUBTFUL, _USELESS = 0.01, 0.2
_REFITTED = 1e-4  # the change of the density's logarithm
_NOT_UNIQUE = (
    "there is more than one stationary density: agents cannot pass between some parts of the mesh; "
    "connect the parts, raise the viscosity, or run FokkerPlanck from the start that you mean"
)


def stationary_density(
    generator: Generator,
    u: Function | None = None,
    *,
    bcs: Conditions = (),
    source: Data | None = None,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Function:
    """Solve A'(u)* ρ = source. The mass is 1, unless a source or a boundary value sets it.

    Args:
        generator: The law of motion A. It may not depend on the density.
        u: The value function. It may be left out where H is linear in p.
        bcs, source: As for `FokkerPlanck`.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the solver's PETSc options.

    Returns:
        The density, which is nowhere negative.

    Raises:
        ValueError: There is no such density, or more than one: a source has no way out, the system
            only loses mass, or nobody passes between its parts.

    Examples:
        >>> rho = fp.stationary_density(fp.Generator(V, lambda x, p: -p[0], viscosity=1))
        >>> print(round(assemble(x * rho * dx), 2))  # 1 / (e - 1)
        0.58
    """
    options = SolverOptions(solver_parameters, options_prefix)
    agents = Agents("stationary_density", generator, u, bcs, order, options, source)
    return answer("stationary_density", _Stationary(agents), generator, u, bcs, source)


class _Stationary(Question):
    _rates: Rates | None  # of the last solve; None for a Gibbs density

    def __init__(self, agents: Agents) -> None:
        self._agents, self.field = agents, agents.equation.field
        self.transpose = DensityTranspose(agents.equation)

    def solve(self) -> np.ndarray:
        agents, equation, comm = self._agents, self._agents.equation, self._agents.comm
        self.field.dat.data_wo[:] = 1
        for _ in range(_MOST_ITERATIONS):
            agents.refresh()
            gibbs = _in_detailed_balance(agents)
            density, self._rates = (gibbs, None) if gibbs is not None else _settled(agents)
            change = largest(comm, np.abs(density - self.field.dat.data_ro))
            self.field.dat.data_wo[:] = density
            if not equation.is_nonlinear or change <= _SETTLED * largest(comm, density):
                warn_if_piled_up(agents, density)
                if self._rates is not None:
                    WallSlip(equation).warn(density, self._rates)
                return density
        raise ConvergenceError(
            "the source depends on rho, and the iteration for it did not settle; run FokkerPlanck "
            "with implicit=True until the density does"
        )

    def pull(self, cotangent: np.ndarray, density: np.ndarray, to: Sensitivity) -> None:
        agents, equation, transpose = self._agents, self._agents.equation, self.transpose
        scheme, comm, mass = agents.operator.discretization, agents.comm, agents.mass
        rates, prices = self._rates or scheme.fitted(), np.zeros(len(equation.budget.labels))
        assert rates is not None
        agents.chain.set(rates, *equation.exits(rates))
        rest = agents.chain.forward(0 * mass, closed=1) if agents.chain.closed else None

        def through(feedback: np.ndarray, to: Sensitivity) -> tuple[np.ndarray, ...]:
            right = cotangent + feedback
            if rest is not None:  # The mass stays 1.
                right = right - total(comm, right * rest) / total(comm, mass * rest) * mass
            worth, again = transpose.with_exits(agents.chain.backward(right), prices)
            feedback = transpose.pull_fluxes(density, worth, again, to) + to.of_state() + 0 * mass
            if self._rates is not None and (follows or transpose.rates_matter(to)):
                feedback += agents.pull_rates(transpose.of_rates(density, worth), to, density)
            return feedback, worth, right + transpose.gain(rates, worth, again)

        follows = self._rates is not None and agents.rates_follow_density and scheme.has_gradient
        feedback = 0 * mass
        if follows or equation.is_nonlinear:
            trial = to.of_state_alone()
            feedback = fixed_point(comm, lambda last: through(last, trial)[0], feedback, 1e-6)
        _, worth, of_given = through(feedback, to)
        transpose.boundary.pull(of_given, to)
        if transpose.rates_matter(to):
            require_digits(digits(rates, density, worth))
            if self._rates is None:
                with agents.operator.transposed(to) as transposed:
                    transposed.fitted(transpose.of_rates(density, worth), False)


def _settled(agents: Agents) -> tuple[np.ndarray, Rates]:
    """The rates of order 2 depend on where the drift carries the density, so they are refitted."""
    comm = agents.comm
    density = _solve(agents, rates := agents.rates())
    for _ in range(_MOST_REFITS):
        if agents.is_balanced or not agents.equation.correction.follow(np.abs(density)):
            break
        previous, density = density, _solve(agents, rates := agents.rates(np.abs(density)))
        floor = _REFITTED * np.abs(density) + max(-smallest(comm, density), 0)
        if not anywhere(comm, np.abs(density - previous) > floor):
            break
    if agents.order == 2 and anywhere(comm, ~(density >= 0)):
        density = _positive(agents, rates, density)
    if is_negative(lowest := smallest(comm, density), largest(comm, density)):
        agents.operator.require_monotone()
        raise NegativeDensity(lowest)
    if agents.chain.wells > agents.chain.closed:
        warn_if_barrier_is_unfitted(agents, density)
    return np.abs(density), rates  # abs: of rounding


def _in_detailed_balance(agents: Agents) -> np.ndarray | None:
    """The Gibbs density, if there is one. It does not depend on the edges' conductances."""
    rates = agents.operator.discretization.reversible()
    if rates is None or agents.order == 1 or not agents.equation.is_closed or agents.is_noiseless:
        return None
    if anywhere(agents.comm, ~(agents.operator.noise() > 0)):
        return None
    try:
        density = np.abs(_solve(agents, rates))
    except (ValueError, ConvergenceError):  # With singular noise these rates mean nothing.
        return None
    graph, fluxes = agents.graph, np.abs(rates.fluxes(density))
    gross = graph.row_sums(rates.outgoing) * density
    drifted = graph.row_sums(np.abs(rates.outgoing - rates.incoming)) * density
    is_felt = density > 1e-100 * largest(agents.comm, density)
    has_flux = is_felt & (graph.row_sums(fluxes) > _BALANCED * gross)
    is_small = total(agents.comm, fluxes) <= _BALANCED * total(agents.comm, drifted)
    return density if is_small and not anywhere(agents.comm, has_flux) else None


def _positive(agents: Agents, rates: Rates, guide: np.ndarray) -> np.ndarray:
    """The equilibrium of a true Markov chain, which moves a positive `guide` as `rates` do.

    A negative rate from j to i becomes a jump from i to j, weighted by the ratio of the densities
    (Burchard, Deleersnijder and Meister, 2003).
    """
    graph, comm, mass = agents.graph, agents.comm, agents.mass
    share = total(comm, mass * np.maximum(-guide, 0)) / total(comm, mass * np.abs(guide))
    if not share < _USELESS:
        guide = _solve(agents, agents.operator.rates)
    if not (share < _DOUBTFUL or agents.is_noiseless):
        warn_of_coarse_mesh()
    for _ in range(_MOST_REFITS):
        around = graph.row_maxima(graph.at_end(np.abs(guide)))
        level = np.maximum(guide, 1e-6 * around) + 1e-60 * largest(comm, guide)
        ratio = graph.at_end(level) / graph.at_start(level)
        outgoing = np.maximum(rates.outgoing, 0) + np.maximum(-rates.incoming, 0) * ratio
        previous, guide = guide, _solve(agents, Rates(graph, graph.reversed(outgoing), outgoing))
        if total(comm, mass * np.abs(guide - previous)) < _REFITTED * total(comm, mass * guide):
            break
    return guide


def _solve(agents: Agents, rates: Rates) -> np.ndarray:
    equation, chain, comm, mass = agents.equation, agents.chain, agents.comm, agents.mass
    given = np.zeros_like(mass)
    equation.impose(given)
    gain = equation.fluxes.gain()
    # A sink in proportion to rho leaves only its rounding here.
    gain[np.abs(gain) <= 1e-12 * equation.loss * equation.field.dat.data_ro] = 0
    supply = np.where(equation.dirichlet, 0, gain + rates.net_inflow(given))
    try:
        chain.set(rates, *equation.exits(rates))
    except TooManyTraps:
        raise ValueError(_NOT_UNIQUE) from None
    # Without noise, only the scheme's own diffusion would lead from one well to another.
    if chain.closed > 1 or agents.is_noiseless and chain.wells > 1:
        raise ValueError(_NOT_UNIQUE)
    is_supplied = anywhere(comm, supply != 0) or anywhere(comm, given != 0)
    if not chain.closed:
        if not is_supplied:
            raise ValueError(
                "everyone leaves and nobody enters, so the only stationary density is 0; give a "
                "source, an Inflow or a restart, or ask fp.spectrum for the shape of the decay"
            )
        return given + chain.forward(supply)
    rest = chain.forward(0 * mass, closed=1)
    density = given
    if is_supplied:
        staying = chain.backward(0 * mass, closed=1) * supply
        if abs(total(comm, staying)) > 1e-9 * total(comm, np.abs(staying)):
            raise ValueError(
                "there is no stationary density: the sources add or take mass where there is no "
                "way out; add an Absorbing boundary or a sink such as lambda rho: -rho"
            )
        if not anywhere(comm, staying != 0):
            raise ValueError(_NOT_UNIQUE)
        density = given + chain.forward(supply)
    return density + (1 - total(comm, mass * density)) / total(comm, mass * rest) * rest

"""The stationary density: A'(u)* ρ = source."""

from functools import partial
from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function

from ..boundary import Conditions
from ..coefficients import Data
from ..discrete.elimination import TooManyTraps
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere, largest, smallest, total
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..equations.density import ROUND_OFF, is_negative
from ..errors import NegativeDensity
from ..generator import Generator
from ..gradients.answers import Question, answer
from ..gradients.density import DensityTranspose, digits, fixed_point, require_digits
from .agents import Agents
from .coarseness import warn_if_coarse

_MOST_ITERATIONS = 200  # of Newton's method for a source, which halves a far start in each
_SETTLED = 1e-10
_BALANCED = 1e-4  # a flux over the drift's, which quadrature may leave in a potential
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
    _rates: Rates  # of the last solve

    def __init__(self, agents: Agents) -> None:
        self._agents, self.field = agents, agents.equation.field
        self.transpose = DensityTranspose(agents.equation)

    def solve(self) -> np.ndarray:
        agents, equation, comm = self._agents, self._agents.equation, self._agents.comm
        self.field.dat.data_wo[:] = 1
        changes: list[float] = []
        while len(changes) < _MOST_ITERATIONS:
            agents.refresh()
            density, self._rates = _steady(agents)
            changes.append(largest(comm, np.abs(density - self.field.dat.data_ro)))
            self.field.dat.data_wo[:] = density
            if not equation.is_nonlinear or changes[-1] <= _SETTLED * largest(comm, density):
                warn_if_coarse(agents, self._rates, density)
                return density
        raise ConvergenceError(
            "the source depends on rho, and the iteration for it did not settle: its last changes "
            f"were {changes[-3:]}; run FokkerPlanck with implicit=True until the density does"
        )

    def pull(self, cotangent: np.ndarray, density: np.ndarray, to: Sensitivity) -> None:
        agents, equation, transpose = self._agents, self._agents.equation, self.transpose
        scheme, comm, mass = agents.operator.discretization, agents.comm, agents.mass
        rates, prices = self._rates, np.zeros(len(equation.budget.labels))
        agents.elimination.set(rates, *equation.exits(rates))
        rest = agents.elimination.forward(0 * mass, closed=1) if agents.elimination.closed else None

        def through(feedback: np.ndarray, to: Sensitivity) -> tuple[np.ndarray, ...]:
            right = cotangent + feedback
            if rest is not None:  # The mass stays 1.
                right = right - total(comm, right * rest) / total(comm, mass * rest) * mass
            worth, again = transpose.with_exits(agents.elimination.backward(right), prices)
            feedback = transpose.pull_fluxes(density, worth, again, to) + to.of_state() + 0 * mass
            if follows or transpose.rates_matter(to):
                feedback += agents.pull_rates(transpose.of_rates(density, worth), to, density)
            return feedback, worth, right + transpose.gain(rates, worth, again)

        follows = equation.chain.is_torn and scheme.has_gradient
        feedback = 0 * mass
        if follows or equation.is_nonlinear:
            trial = to.of_state_alone()
            feedback = fixed_point(comm, lambda last: through(last, trial)[0], feedback, 1e-6)
        _, worth, of_given = through(feedback, to)
        transpose.boundary.pull(of_given, to)
        if transpose.rates_matter(to):
            require_digits(digits(rates, density, worth))


def _steady(agents: Agents) -> tuple[np.ndarray, Rates]:
    """The density of the guiding rates sets the switch, and those of the chain then give theirs."""
    comm, chain = agents.comm, agents.equation.chain

    def is_broken(density: np.ndarray) -> np.ndarray:
        return ~(density >= -ROUND_OFF * largest(comm, density))

    density = _solve(agents, rates := agents.guiding_rates())
    for _ in range(2):  # The first guide is blurred, and the second is of the chain's own order.
        rates, last = chain.follow(density), rates
        if _have_same_fluxes(rates, last, density):
            break
        density, rates = agents.limited(partial(_solve, agents), rates, is_broken)
    if is_negative(lowest := smallest(comm, density), largest(comm, density)):
        agents.operator.require_monotone()
        raise NegativeDensity(lowest)
    return np.abs(density), rates  # abs: of rounding


def _have_same_fluxes(rates: Rates, others: Rates, density: np.ndarray) -> bool:
    """As they do for a Gibbs density, whose tails a solve with negative rates would only spoil."""
    graph, here = rates.graph, rates.graph.at_start(density)
    differences = graph.row_sums(np.abs(rates.minus(others).fluxes(density)))
    drift = np.abs(others.outgoing - others.incoming) + _BALANCED**2 * others.outgoing
    allowed = _BALANCED * graph.row_sums(drift * here) + 1e-100 * largest(graph.comm, density)
    return not anywhere(graph.comm, differences > allowed)


def _solve(agents: Agents, rates: Rates) -> np.ndarray:
    equation, elimination, comm, mass = (
        agents.equation,
        agents.elimination,
        agents.comm,
        agents.mass,
    )
    given = np.zeros_like(mass)
    equation.impose(given)
    gain = equation.fluxes.gain()
    # A sink in proportion to rho leaves only its rounding here.
    gain[np.abs(gain) <= 1e-12 * equation.loss * equation.field.dat.data_ro] = 0
    supply = np.where(equation.dirichlet, 0, gain + rates.net_inflow(given))
    try:
        elimination.set(rates, *equation.exits(rates))
    except TooManyTraps:
        raise ValueError(_NOT_UNIQUE) from None
    # Without noise, only the scheme's own diffusion would lead from one well to another.
    if elimination.closed > 1 or agents.is_noiseless and elimination.wells > 1:
        raise ValueError(_NOT_UNIQUE)
    is_supplied = anywhere(comm, supply != 0) or anywhere(comm, given != 0)
    if not elimination.closed:
        if not is_supplied:
            raise ValueError(
                "everyone leaves and nobody enters, so the only stationary density is 0; give a "
                "source, an Inflow or a restart, or ask fp.spectrum for the shape of the decay"
            )
        return given + elimination.forward(supply)
    rest = elimination.forward(0 * mass, closed=1)
    density = given
    if is_supplied:
        staying = elimination.backward(0 * mass, closed=1) * supply
        if abs(total(comm, staying)) > 1e-9 * total(comm, np.abs(staying)):
            raise ValueError(
                "there is no stationary density: the sources add or take mass where there is no "
                "way out; add an Absorbing boundary or a sink such as lambda rho: -rho"
            )
        if not anywhere(comm, staying != 0):
            raise ValueError(_NOT_UNIQUE)
        density = given + elimination.forward(supply)
    return density + (1 - total(comm, mass * density)) / total(comm, mass * rest) * rest

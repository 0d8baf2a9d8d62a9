"""When and where agents leave: A'(u) T = 1 and A'(u) q = 0."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..boundary import Absorbing, Exits, checked_conditions
from ..discrete.linear import SolverOptions
from ..discrete.parallel import anywhere
from ..discrete.rates import Rates
from ..discrete.sensitivity import Sensitivity
from ..discrete.watch import inputs_in
from ..equations.conditions import BoundaryConditions
from ..equations.fluxes import FreeOutflow
from ..generator import Generator
from ..gradients.answers import Question, answer
from ..gradients.density import DensityTranspose, digits, require_digits
from ..models.arguments import one_of
from .agents import Agents
from .coarseness import warn_if_coarse

_SLACK = 1e-3  # Smaller ripples do less harm than the monotone rates would.


def exit_time(
    generator: Generator,
    exits: Exits | None = None,
    u: Function | None = None,
    *,
    bcs: Exits | None = None,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Function:
    """The mean time that an agent takes from each point to an exit. Other boundaries reflect.

    Args:
        generator: The law of motion A. It may not depend on the density.
        exits: Boundary names or ids, `Region`s, or `Absorbing` conditions, also with a rate.
        bcs: Another name for `exits`.
        u: The value function. It may be left out where H is linear in p.
        order: 1 or 2; by default the scheme's highest.
        solver_parameters, options_prefix: Amend and name the solver's PETSc options.

    Returns:
        The time, which is inf where an agent may never arrive. Without noise, the scheme's own
        diffusion leads a few agents astray from everywhere. The time is then the mean of those
        who arrive, and inf where most do not.

    Examples:
        >>> time = fp.exit_time(fp.Generator.from_sde(V, 0, 1), "on_boundary")
        >>> print(round(time.dat.data_ro.max(), 6))  # x (1 - x)
        0.25
    """
    wanted = _absorbing(one_of(exits=exits, bcs=bcs), "exits")
    options = SolverOptions(solver_parameters, options_prefix)
    agents = Agents("exit_time", generator, u, wanted, order, options)
    return answer("exit_time", _Time(agents), generator, wanted, u)


def exit_probability(
    generator: Generator,
    exits: Exits | None = None,
    others: Exits | None = None,
    u: Function | None = None,
    *,
    bcs: Exits | None = None,
    order: int | None = None,
    solver_parameters: dict[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Function:
    """The committor: the chance that an agent reaches `exits` before `others`, from each point.

    Args:
        generator, exits, bcs, u, order, solver_parameters, options_prefix: As for `exit_time`.
        others: Given like `exits`, which keep the facets that both have.

    Returns:
        The chance, which is 0 where neither can be reached.

    Raises:
        ValueError: `others` hold nothing but what `exits` do.

    Examples:
        >>> chance = fp.exit_probability(fp.Generator.from_sde(V, 0, 1), 2, 1)
        >>> print(round(assemble(chance * dx), 6))
        0.5
    """
    wanted, rest = _absorbing(one_of(exits=exits, bcs=bcs), "exits"), _absorbing(others, "others")
    options = SolverOptions(solver_parameters, options_prefix)
    agents = Agents("exit_probability", generator, u, wanted + rest, order, options)
    return answer("exit_probability", _Chance(agents, wanted, rest), generator, wanted, rest, u)


class _Expectation(Question):
    """`_prices` are the cost of entering by each label, which is minus that of leaving."""

    _ways: "_WaysOut"
    _has_gradient = True

    def __init__(self, agents: Agents, name: str) -> None:
        self._agents, self.field = agents, Function(agents.V, name=name)
        self.transpose = DensityTranspose(agents.equation)
        self._prices = np.zeros(len(agents.equation.budget.labels))

    def data(self) -> list[Expr]:
        return [
            item for item in inputs_in(*super().data()) if item is not self._agents.equation.field
        ]

    def pull(self, cotangent: np.ndarray, solution: np.ndarray, to: Sensitivity) -> None:
        """The cotangent releases agents, and the gradient weighs their whole stay."""
        agents, transpose = self._agents, self.transpose
        if not self._has_gradient:
            raise NotImplementedError(
                "without noise, a gradient through a time that is infinite in places is not "
                "implemented; give some viscosity"
            )
        stay, solution = (
            agents.elimination.forward(cotangent),
            np.where(solution < np.inf, solution, 0),
        )
        if transpose.rates_matter(to):
            require_digits(digits(agents.operator.rates, stay, solution))
            agents.pull_rates(transpose.of_rates(stay, solution), to, self._ways.guide)
        agents.equation.field.dat.data_wo[:] = stay
        transpose.pull_fluxes(stay, solution, self._prices, to)


class _Time(_Expectation):
    def __init__(self, agents: Agents) -> None:
        super().__init__(agents, "exit time")

    def solve(self) -> np.ndarray:
        agents, mass = self._agents, self._agents.mass
        self._ways = ways = _WaysOut(agents)
        self._has_gradient = True
        if not anywhere(agents.comm, ways.is_lost):
            return ways.solve(mass, 0 * mass)
        if agents.is_noiseless:
            # The scheme's own diffusion leads a few astray from everywhere. Count those who arrive.
            self._has_gradient = False
            chance = ways.solve(agents.equation.loss, 1.0 * ways.is_exit)
            time = ways.solve(mass * chance, 0 * mass, is_checked=False) / np.maximum(chance, 0.5)
            return np.where(chance < 0.5, np.inf, time)
        ways.is_lost = agents.graph.reaching(ways.is_lost, ways.jumps)
        return np.where(ways.is_lost, np.inf, ways.solve(mass, 0 * mass))


class _Chance(_Expectation):
    @no_annotations
    def __init__(self, agents: Agents, wanted: list[Absorbing], rest: list[Absorbing]) -> None:
        super().__init__(agents, "exit probability")
        self._labels = BoundaryConditions(agents.V, wanted).labels
        self._theirs = BoundaryConditions(agents.V, rest).dirichlet
        self._prices -= [label in self._labels for label in agents.equation.budget.labels]

    def solve(self) -> np.ndarray:
        agents, equation, labels = self._agents, self._agents.equation, self._labels
        self._ways = ways = _WaysOut(agents)
        is_wanted, is_other = ways.marks(labels), ways.marks(set(equation.budget.outflow) - labels)
        loss = equation.fluxes.summed(
            flux.loss * (flux.label in labels) for flux in equation.fluxes
        )
        is_apart = (is_other | (equation.loss > loss) | equation.dirichlet) & ~is_wanted
        if not anywhere(agents.comm, is_apart | self._theirs & ~is_wanted):
            raise ValueError("others hold nothing but what exits do; give each its own place")
        given = is_wanted / np.maximum(1.0 * is_wanted + is_other, 1)
        return ways.solve(loss, given, highest=1)


class _WaysOut:
    """`is_exit` marks where paths end, and `is_lost` from where none leads out."""

    def __init__(self, agents: Agents) -> None:
        self._agents, equation, graph = agents, agents.equation, agents.graph
        equation.field.dat.data_wo[:] = 1
        agents.refresh()
        self.is_exit = self.marks(equation.budget.outflow)
        rates = agents.operator.rates
        self.jumps = (rates.outgoing > 0) & ~graph.at_start(self.is_exit)
        self.is_lost = ~graph.reaching(self.is_exit | (equation.loss > 0), self.jumps)
        if agents.is_noiseless:
            self._set(rates)
            if agents.elimination.wells:  # from which only the scheme's own diffusion leads out
                self.is_lost |= agents.elimination.floors()

    def marks(self, labels: Iterable[str]) -> np.ndarray:
        """Where noise or the drift crosses these boundaries, and these regions."""
        equation, marks = self._agents.equation, np.zeros(len(self._agents.mass), dtype=bool)
        for bc in equation.conditions:
            marks[bc.vertices] |= bc.label in labels
        for flux in equation.fluxes:
            if isinstance(flux, FreeOutflow) and flux.label in labels:
                marks[flux.vertices[flux.loss > 0]] = True
        return marks

    def solve(
        self, right: np.ndarray, given: np.ndarray, highest: float = np.inf, is_checked: bool = True
    ) -> np.ndarray:
        """For the `given` values at the exits, and 0 where agents are lost."""
        agents, graph = self._agents, self._agents.graph

        def solve(rates: Rates) -> np.ndarray:
            self._set(rates)
            from_exits = graph.row_sums(rates.outgoing * graph.at_end(given))
            return given + agents.elimination.backward(right + from_exits)

        def is_broken(values: np.ndarray) -> np.ndarray:
            around = graph.at_end(values)
            slack = _SLACK * (np.abs(values) if highest == np.inf else highest)
            has_dip = values + slack < -graph.row_maxima(-around)
            has_peak = (values - slack > graph.row_maxima(around)) & (highest < np.inf)
            is_inside = ~(self.is_exit | self.is_lost) & (agents.equation.loss == 0) & is_checked
            return (
                ~(values >= -slack) | (values > highest + slack) | is_inside & (has_dip | has_peak)
            )

        chain, self.guide = agents.equation.chain, None
        rates = chain.follow(None)
        if chain.is_torn:
            values = solve(guiding := agents.guiding_rates())
            self.guide = agents.elimination.forward(agents.mass)
            rates = chain.follow(self.guide, values)
        if not (chain.is_torn and rates is guiding):
            values, rates = agents.limited(solve, rates, is_broken)
        if is_checked:
            warn_if_coarse(agents, rates)
        return np.clip(values, 0, highest)

    def _set(self, rates: Rates) -> None:
        agents, fixed = self._agents, self.is_exit | self.is_lost
        agents.elimination.set(rates, agents.equation.loss + rates.onto(fixed), fixed)


def _absorbing(exits: Exits | None, name: str) -> list[Absorbing]:
    conditions = checked_conditions(exits, (Absorbing,), name)
    if any(bc.restart is not None for bc in conditions):
        raise ValueError(f"{name} end a path, so they take no restart")
    if not conditions:
        raise ValueError(f"{name} is empty; name a boundary, or give a Region")
    return conditions

"""A finite-horizon game by `solve_mfg`, and by a damped fixed point at its best damping.

Both reach the same residual, with the same assembly and the same linear solvers. The fixed point
is spared the second solve, in which the first guides the chain. Times are CPU seconds.
"""

import argparse
import json
import time
from functools import partial

import numpy as np
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    cos,
    dx,
    exp,
    inner,
    pi,
)
from support import next_answer, peak_bytes, print_table, start_process

import fem_adjoint_fp as fp
from fem_adjoint_fp.equations.conditions import BoundaryConditions
from fem_adjoint_fp.games.horizon import Horizon
from fem_adjoint_fp.games.memory import needed_bytes
from fem_adjoint_fp.games.step_solvers import StepSolvers
from fem_adjoint_fp.games.system import GameSystem

VISCOSITY, TOLERANCE = 0.01, 1e-6
# The best damping hardly depends on the mesh, so a coarse one shows where to look for it.
COARSE = (25, 25)
DAMPINGS = (0.08, 0.07, 0.063, 0.056, 0.05, 0.045, 0.04, 0.035, 0.03, 0.025, 0.02)
MEMORY_SIZES = ((72, 16), (72, 32), (102, 32))
MAX_SWEEPS = 1000
MAX_INNER_ITERATIONS = 20


def coupling(x, rho):
    return rho + 1 - (cos(2 * pi * (x[0] - 0.7)) + cos(2 * pi * (x[1] - 0.7))) / 2


def game(side):
    """A crowd at (0.3, 0.3) that dislikes crowds and likes (0.7, 0.7), on side² vertices."""
    V = FunctionSpace(UnitSquareMesh(side - 1, side - 1), "CG", 1)
    x, y = SpatialCoordinate(V.mesh())
    rho0 = Function(V).interpolate(exp(-((x - 0.3) ** 2 + (y - 0.3) ** 2) / 0.02))
    rho0 /= assemble(rho0 * dx)
    return fp.Generator(V, lambda x, p: inner(p, p) / 2, VISCOSITY), rho0


class FixedPoint:
    """Solves for u backward, then for ρ forward, and moves ρ part of the way there.

    Each time step starts from the last sweep's answer, and iterates only until its own defect is
    well below the game's residual. That is usually one iteration.
    """

    def __init__(self, generator, rho0, steps):
        start, walls = rho0.dat.data_ro, BoundaryConditions(generator.V)
        self.system = system = GameSystem(generator, coupling, None, walls, Constant(0.0), 2, start)
        self.game = Horizon(system, 1.0, steps, start, 0)
        self.timeline = self.game.timeline
        self.solver = StepSolvers(system.edges, 1, system.dirichlet)

    def solve(self, damping, scaled_like):
        """The last state and the residuals, which are weighted as for `scaled_like`."""
        state = self.game.first_guess()
        self.game.rescale(scaled_like)
        response, residuals = state[1].copy(), []
        while len(residuals) < MAX_SWEEPS:
            allowed = 0.1 * min([0.1, *residuals]) / np.sqrt(self.timeline.steps)
            self._backward(*state, allowed)
            self._forward(state[0], response, allowed)
            # What u's equation would lack with the new density. It needs no assembly for g = ρ + V.
            change = np.zeros_like(state)
            change[0, :-1] = self.timeline.dt[0] * (response - state[1])[1:]
            residuals.append(self.game.norm(change))
            stalls = not min(residuals[-20:]) < 0.9 * min(residuals[:-20], default=np.inf)
            if residuals[-1] <= TOLERANCE or stalls:
                break
            state[1] += damping * (response - state[1])
        return np.stack([state[0], response]), residuals

    def _backward(self, u, rho, allowed):
        system, timeline = self.system, self.timeline

        def defect():
            self._visit(u, rho, k)
            return u[k] - u[k + 1] + timeline.dt[0] * system.value_defect()

        def step(defect):
            # Far from the solution only the monotone rates are safe.
            is_near = np.linalg.norm(self.game.weights[0, k] * defect) < 1e-2
            rates = system.value_rates() if is_near else system.rates
            return self._step(1 - timeline.value_lag(k), rates.leaving, rates.outgoing, defect)

        change = 0
        for k in reversed(range(timeline.steps)):
            before = u[k].copy()
            u[k] += change  # the later step's change is a good guess
            _newton(u[k], defect, step, self.game.weights[0, k] / allowed)
            change = u[k] - before

    def _forward(self, u, rho, allowed):
        system, timeline = self.system, self.timeline

        def defect():
            self._visit(u, rho, k)
            return rho[k + 1] - rho[k] + timeline.dt[0] * system.density_defect()

        def step(defect):
            rates, weight = system.density_rates(), timeline.stage_slopes(rho, k, system.floor)[0]
            fall = self._step(weight, rates.leaving, rates.incoming, defect)
            return np.minimum(fall, 0.99 * rho[k + 1])

        change = 0
        for k in range(timeline.steps):
            before = rho[k + 1].copy()
            rho[k + 1] = np.maximum(before + change, before / 10)
            _newton(rho[k + 1], defect, step, self.game.weights[1, k + 1] / allowed)
            change = rho[k + 1] - before

    def _visit(self, u, rho, k):
        timeline = self.timeline
        density = timeline.stage_density(rho, k, self.system.floor)
        self.system.visit(timeline.stage_times[k], timeline.stage_values(u, k), density)

    def _step(self, weight, leaving, rates, defect):
        mass, dt = self.system.mass, self.timeline.dt[0]
        self.solver.set(0, mass / weight + dt * leaving, -dt * rates)
        return self.solver.solve(0, mass * defect, np.zeros_like(defect)) / weight


def _newton(values, defect, step, weights):
    """Lowers the weighted defect to about 1, in place. The last step is taken on trust."""
    least, fall = np.inf, 0
    for _ in range(MAX_INNER_ITERATIONS):
        left = defect()
        size = np.linalg.norm(weights * left)
        if size < 1 and least < np.inf:
            return
        if not size < least:
            fall /= 2
            values += fall
            continue
        least, fall = size, step(left)
        values -= fall
        if size < 30:
            return


def cpu_timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def as_state(solution):
    return np.array([[f.dat.data_ro for f in fields] for fields in (solution.u, solution.rho)])


def solve(generator, rho0, steps):
    return fp.solve_mfg(generator, rho0, coupling, steps=steps, tolerance=TOLERANCE)


def compare(side, steps, dampings, pace=0.0):
    """Prints both methods, and returns the sweeps of each damping that converged.

    A stable run takes about `pace` / damping sweeps. The search ends once it cannot gain.
    """
    generator, rho0 = game(side)
    seconds, solution = cpu_timed(lambda: solve(generator, rho0, steps))
    reference, rival = as_state(solution), FixedPoint(generator, rho0, steps)
    rows = [["solve_mfg", solution.iterations, solution.residuals[-1], "", seconds, 1.0]]
    sweeps = {}
    for damping in dampings:
        if sweeps and min(sweeps.values()) < max(pace / damping, list(sweeps.values())[-1]):
            break
        spent, (state, residuals) = cpu_timed(partial(rival.solve, damping, reference))
        row = [f"fixed point, damping {damping}", len(residuals)]
        if residuals[-1] > TOLERANCE:
            rows.append([*row, residuals[-1], "", spent, "stalls"])
            continue
        sweeps[damping], residual = len(residuals), rival.game.norm(rival.game.defect(state))
        rows.append([*row, residual, np.abs(state - reference).max(), spent, spent / seconds])
    header = ["method", "iterations", "residual", "distance from solve_mfg", "seconds", "ratio"]
    print_table(f"A game of {side**2:,} vertices and {steps} steps", header, rows)
    return sweeps


def measure_memory(side, steps):
    generator, rho0 = game(side)
    solve(generator, rho0, 1)
    before = peak_bytes()
    solve(generator, rho0, steps)
    used = peak_bytes() - before
    print(json.dumps([used, needed_bytes(generator.V, steps)]))


def main(side=100, steps=100):
    compilation, _ = cpu_timed(lambda: solve(*game(4), 2))
    print(f"Compilation, left out below: {compilation:.1f} s")
    sweeps = compare(*COARSE, DAMPINGS)
    pace = min(damping * count for damping, count in sweeps.items())
    compare(side, steps, [damping for damping in DAMPINGS if damping <= max(sweeps)], pace)
    rows = []
    for size in MEMORY_SIZES:
        with start_process(__file__, [*size, "memory"]) as process:
            used, estimate = next_answer(process)
        count = size[0] ** 2 * size[1]
        rows.append([size[0] ** 2, size[1], used / 1e6, round(used / count), estimate / 1e6])
    header = ["vertices", "steps", "MB", "bytes for each vertex and step", "estimate, MB"]
    print_table("Peak memory of a game", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    # No flags, since PETSc would take them for its own and warn.
    parser.add_argument("side", type=int, nargs="?", default=100, help="vertices along a side")
    parser.add_argument("steps", type=int, nargs="?", default=100)
    parser.add_argument("part", nargs="?", choices=["all", "memory"], default="all")
    options = parser.parse_args()
    (measure_memory if options.part == "memory" else main)(options.side, options.steps)

"""`sample_paths`: its arguments, and the loop over time."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from ..boundary import Conditions
from ..discrete.annotation import unannotated
from ..discrete.parallel import anywhere
from ..discrete.space import require_field
from ..errors import StepError
from ..games.memory import shortage
from ..generator import Generator
from ..models.arguments import require_count, require_generator, require_positive
from .result import Paths
from .swarm import Swarm, as_points, is_density

Fields: TypeAlias = Function | Sequence[Function] | None

_DEFECT = 1e-3  # Errors are about as large, which is below the sampling error of 100,000 paths.
_FEWEST = 1000  # steps, so that a brief pulse in the data is seen
_MOST = 10**8  # steps, which would take hours
_PATH_BYTES = 400  # for the state of a path and its exit, with their copies


@PETSc.Log.EventDecorator("fem_adjoint_fp.sample_paths")
@unannotated()
def sample_paths(
    generator: Generator,
    start: Any,
    t_end: float,
    u: Fields = None,
    *,
    count: int | None = None,
    bcs: Conditions = (),
    samples: int = 100,
    seed: int | None = None,
    rho: Fields = None,
    dt: float | None = None,
) -> Paths:
    """Paths of the SDE whose density `FokkerPlanck` steps. They owe nothing to the scheme.

    Args:
        generator: The law of motion. Its data are read at the path itself, not at the vertices.
        start: A point; or points, which the paths take in turn; or a density, as a Function, UFL or
            a function of x, whose mass does not matter.
        t_end: The last time. The first is 0.
        u: The value function, by which the paths steer. A list, as a game has, stands for equally
            spaced times from 0 to `t_end`. It may be left out where H is linear in p.
        count: The number of paths: 1000, or one for each point if `start` has several.
        bcs: `Absorbing`. Other boundaries are walls, as a `StateConstraint` is.
        samples: The number of equal intervals at whose ends the positions are kept.
        seed: The same one gives the same paths, on any number of ranks.
        rho: The density, for data that declare it. It is given like `u`.
        dt: The longest step, in the place of steps that are chosen for the data.

    Raises:
        ValueError: The start lies outside the mesh, or paths cannot follow these data.
        MemoryError: The positions would not fit in memory.

    Examples:
        >>> brownian = fp.Generator.from_sde(V, 0, 1)
        >>> paths = fp.sample_paths(brownian, 0.5, 10, count=10000, bcs=[1, 2], seed=0)
        >>> print(round(paths.exit_times.mean(), 2))
        0.25
    """
    require_generator(generator)
    generator._mesh.check()
    V, space = generator.V, generator.V.mesh().geometric_dimension
    t_end, samples = require_positive(t_end, "t_end"), require_count(samples, "samples")
    longest = t_end / _FEWEST if dt is None else require_positive(dt, "dt")
    count = _checked_count(count, 1 if is_density(start) else len(as_points(start, space, "start")))
    if not (seed is None or isinstance(seed, Integral) and seed >= 0):
        raise ValueError(f"seed must be an integer that is not negative, or None, not {seed!r}")
    if lack := shortage(V.comm, count * ((samples + 1) * (8.0 * space + 2) + _PATH_BYTES)):
        raise MemoryError(
            f"{count:,} paths of {samples:,} samples need about {lack[0] / 1e9:,.1f} GB of memory, "
            f"but {lack[1] / 1e9:,.1f} GB are available; lower count or samples"
        )
    series = [_listed(u, "u", generator), _listed(rho, "rho", generator)]
    u, rho = (Function(V) if fields else None for fields in series)
    series = [fields for fields in series if fields]
    swarm = Swarm(generator, start, u, rho, bcs)
    swarm.start(count, np.random.default_rng(V.comm.bcast(np.random.SeedSequence(seed).entropy)))

    positions = np.full((samples + 1, count, space), np.nan)
    jumps = np.zeros((samples + 1, count), dtype=bool)
    positions[0] = swarm.gathered(swarm.paths["x"])
    divisions = {samples, *(max(len(fields) - 1, 1) for fields in series)}
    knots = sorted({Fraction(k, n) for n in divisions for k in range(n + 1)})
    later, step, total = _values(swarm, series, knots[0]), longest, 0
    for begin, end in pairwise(knots):
        earlier, later = later, _values(swarm, series, end)
        swarm.span(t_end * begin, t_end * end, earlier, later)
        length = t_end * (end - begin)
        steps = math.ceil(length / step * (1 - 1e-12))  # not one more for a rounding error
        if dt is None:
            steps, step = _chosen_steps(swarm, steps, length, t_end)
        swarm.advance(steps)
        total += steps
        is_inside = swarm.paths["is_inside"] > 0
        if (sample := end * samples).denominator == 1:
            positions[int(sample)] = swarm.gathered(swarm.paths["x"])
            positions[int(sample), swarm.gathered(~is_inside)] = np.nan
        jumps[math.ceil(sample)] |= swarm.gathered(swarm.paths["has_jumped"] > 0)
        if not anywhere(V.comm, is_inside):
            break

    labels = np.array([*(exit.label for exit in swarm.exits.all), ""])
    exit_times, exits, exit_points = (
        swarm.gathered(swarm.paths[key].copy()) for key in ("exit_time", "exit", "exit_point")
    )
    times, parts = np.linspace(0, t_end, samples + 1), np.zeros(jumps.shape, dtype=np.int8)
    ends = exit_times, labels[exits], exit_points
    return Paths(times, positions, parts, *ends, total, jumps, V.mesh().comm)


def _chosen_steps(swarm: Swarm, steps: int, length: float, t_end: float) -> tuple[int, float]:
    """At least so many for the span of this `length`, and the step to try in the next."""
    while not (excess := swarm.defect(steps) / _DEFECT) <= 1:
        # A smooth drift's defect falls with the square of the step, and any other more slowly.
        steps = math.ceil(steps * min(4, 1.25 * math.sqrt(excess)))
        if steps * t_end / length > _MOST:
            raise StepError(
                f"the drift, the noise or a rate changes too fast along the paths: steps of "
                f"{length / steps:.3g} are still too long; smooth the data, shorten t_end, or give "
                "dt and see whether the result changes with it"
            )
    # The same law, with the same margin; but at most twice as long, as the defect is a sample.
    return steps, min(length / steps / max(1.25 * math.sqrt(excess), 0.5), t_end / _FEWEST)


def _checked_count(count: int | None, points: int) -> int:
    if count is None:
        return points if points > 1 else 1000
    if require_count(count, "count") < points:
        raise ValueError(f"count is {count}, but start has {points} points; leave count out")
    return int(count)


def _listed(given: Fields, name: str, generator: Generator) -> list[Function]:
    if given is None:
        return []
    fields = list(given) if isinstance(given, list | tuple) and given else [given]
    for field in fields:
        require_field(field, name, generator.V)
    return fields


def _values(swarm: Swarm, series: list[list[Function]], share: Fraction) -> np.ndarray:
    """A column for each series, at this `share` of the whole time."""
    values = np.empty((swarm.cells.V.dim(), len(series)))
    for column, fields in zip(values.T, series, strict=True):
        k, rest = divmod(share * (len(fields) - 1), 1)
        column[:] = swarm.cells.by_vertex(fields[k])
        if rest:
            column += float(rest) * (swarm.cells.by_vertex(fields[k + 1]) - column)
    return values

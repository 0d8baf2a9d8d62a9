"""Paths in the compiled loops: starting them, choosing their steps, and advancing them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from firedrake import Constant, Function
from scipy.optimize import brentq
from scipy.special import erfc
from ufl.core.expr import Expr

from ..boundary import Conditions
from ..coefficients import Term
from ..discrete.cells import sizes
from ..discrete.loops import Loops
from ..discrete.parallel import on_each_rank
from ..discrete.sampling import composite_rule
from ..equations.density import is_negative
from ..errors import StepError
from ..generator import Generator
from .cells import Cells
from .exits import Exits
from .formulas import Formulas
from .law import drift_and_noise
from .room import clearance, room

_LAYERS = 1024  # of the ziggurat: few enough for the fastest cache
_BLUR = 1e-3  # of the mesh's extent: a thinner layer at a wall, or a finer chatter, is not resolved
_TRIALS = 256  # paths that rehearse each span: their mean defect is then known to about a tenth
_FAULTS = {
    1: "at {} the drift, the noise or a rate is NaN or infinite, or one of the last two is "
    "negative; check their formulas, and that u is finite there",
    2: "a path makes no progress at {}; a restart must lie away from the exits",
    3: "the density of the start or of a restart varies too fast within the cell at {}; "
    "interpolate it into a Function, or refine the mesh",
}


class Swarm:
    """Each rank has the whole mesh, and a range of the paths in `paths`. All calls are collective.

    `u` and `rho` stand for the fields that `span` gives.
    """

    def __init__(
        self,
        generator: Generator,
        start: Any,
        u: Function | None,
        rho: Function | None,
        bcs: Conditions,
    ) -> None:
        self.cells = cells = Cells(generator.V)
        self.comm, t, dt = cells.comm, Constant(0.0), Constant(0.0)
        drift, noise = drift_and_noise(generator, u, rho, t, dt)
        self.exits = exits = Exits(cells, bcs, t, rho)
        sources = [start, *(exit.restart for exit in exits.all if exit.restart is not None)]
        names = ["start"] + ["restart"] * (len(sources) - 1)
        densities = [
            Term(item, name, cells.V, None, None).expression * generator.weight
            if is_density(item)
            else 0
            for item, name in zip(sources, names, strict=True)
        ]

        moving = [field for field in (u, rho) if field is not None]
        formulas = Formulas(cells, t, dt, moving)
        inner = [item for exit in exits.leaks + exits.regions for item in exit.formulas]
        needs_cell = formulas.add("motion_formulas", [drift, noise, *inner])
        formulas.add("wall_formulas", [noise, *(exit.formulas[0] for exit in exits.porous)])
        formulas.add("source_formulas", densities)
        self._loops = Loops(
            "paths/steps.c",
            self.comm,
            generated=formulas.source,
            may_fuse=True,
            **sizes(cells.mesh),
            LAYERS=_LAYERS,
            COLUMNS=formulas.table.shape[1],
            MOVING=len(moving),
            IS_TENSOR=len(noise.ufl_shape) // 2,
            NOISES=cells.space ** len(noise.ufl_shape),
            SOURCES=len(sources),
            EXITS=len(exits.all),
            LEAKS=len(exits.leaks),
            REGIONS=len(exits.regions),
            POROUS=len(exits.porous),
            FIRST_POROUS=len(exits.all) - len(exits.porous),
        )
        restarts = np.array([exit.restart is not None for exit in exits.all], dtype=bool)
        rooms = room(cells, exits.is_held, is_isotropic=not noise.ufl_shape)
        may_skip = cells.is_flat and not needs_cell and not exits.regions
        self._fault_point = np.zeros(cells.space)
        self._world = self._loops.record(
            "World",
            cells=_packed(cells, exits, rooms, may_skip),
            cell_count=len(cells.corners),
            constants=np.array(formulas.constants),
            tables=formulas.table,
            widths=_ziggurat(),
            per_unit=1 / cells.unit,
            blur=_BLUR * cells.extent,
            restarts=restarts * np.cumsum(restarts),
            fault_point=self._fault_point,
        )
        self.span(0, 1, *np.zeros((2, cells.V.dim(), len(moving))))
        self._set_sources(sources, names)

    def span(self, begin: float, end: float, earlier: np.ndarray, later: np.ndarray) -> None:
        """Set the times of the next `advance`, and the fields at both, with a column for each."""
        self._world.set(begin=begin, end=end, earlier=earlier, later=later)

    def start(self, count: int, random: np.random.Generator) -> None:
        """`paths` is laid out as `Path` is in walk.h."""
        vector, rates = (float, (self.cells.space,)), (float, (len(self.exits.leaks) + 1,))
        fields = dict(x=vector, anchor=vector, drift=vector, last_step=float, exit_point=vector)
        more = dict(exit_time=float, rate=rates, life=rates, cell="i8", exit="i8", is_inside="i8")
        mine = np.array_split(np.arange(count), self.comm.size)[self.comm.rank]
        layout: Any = [*fields.items(), *more.items(), ("has_jumped", "i8"), ("stream", "u8")]
        self._random, self.paths = random, np.zeros(len(mine), layout)
        self.paths["stream"] = self._streams(count)[mine]
        self.paths["cell"], self.paths["x"] = (part[mine % len(part)] for part in self._starts)
        self.paths["exit"], self.paths["exit_time"] = -1, np.inf
        self.paths["exit_point"] = np.nan
        self._call(self._loops.start, self.paths)

    def advance(self, steps: int) -> None:
        self._call(self._loops.advance, self.paths, steps)

    def defect(self, steps: int) -> float:
        """By what share, squared, the data change within a step, where the paths are now.

        Copies of some paths try the steps with noise of their own, so the choice biases no path.
        """
        inside = np.flatnonzero(self.paths["is_inside"])
        counts = self.comm.allgather(len(inside))
        # Evenly spread, but by an irrational stride, so as not to fall in step with the starts.
        picks = np.sort(np.arange(_TRIALS) * (np.sqrt(5) - 1) / 2 % 1) * sum(counts)
        picks = picks.astype(int) - sum(counts[: self.comm.rank])
        trials = self.gathered(self.paths[inside[picks[(picks >= 0) & (picks < len(inside))]]])
        trials["stream"] = self._streams(len(trials))
        world = self._world
        world.set(defect=0, duration=0, hazard_defect=0, hazard=0)
        self._call(self._loops.rehearse, trials, steps)
        parts = (world.defect, world.duration), (world.hazard_defect, world.hazard)
        return sum(part / whole for part, whole in parts if whole > 0)

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(rows)) if self.comm.size > 1 else rows

    def _streams(self, count: int) -> np.ndarray:
        return self._random.integers(2**64, size=count, dtype=np.uint64)

    def _call(self, loop: Any, paths: np.ndarray, *arguments: int) -> None:
        def run() -> None:
            loop(self._world, len(paths), paths.view(np.uint8), *arguments)
            if self._world.fault:
                point = ", ".join(f"{part:.6g}" for part in self._fault_point)
                raise StepError(_FAULTS[self._world.fault].format(f"x = ({point})"))

        on_each_rank(self.comm, run)

    def _set_sources(self, sources: Sequence[Any], names: Sequence[str]) -> None:
        cells, size = self.cells, self.cells.corners.shape[1]
        homes, home_cells = np.zeros((len(sources), cells.space)), np.full(len(sources), -1)
        bounds = np.zeros((len(sources), len(cells.corners)))
        hats = np.vstack([np.eye(size), composite_rule(size - 1, 2)])
        self._starts = home_cells[:1], homes[:1]
        for k, (source, name) in enumerate(zip(sources, names, strict=True)):
            if is_density(source):
                values = np.empty((len(cells.corners), len(hats)))
                self._loops.probe(self._world, k, len(hats), hats, values)
                if not 0 < values.max() < np.inf or is_negative(values.min(), values.max()):
                    raise ValueError(
                        f"the density of the {name} must be finite, nowhere negative, and not zero"
                    )
                # Twice, for what lies between the probes. A draw above that is refused.
                bounds[k] = 2 * np.maximum(values.max(axis=1), 0)
                continue
            found = cells.locate(as_points(source, cells.space, name), name)
            if k == 0:
                self._starts = found
            elif len(found[0]) > 1:
                raise ValueError("the restart must be one point, or a density")
            home_cells[k], homes[k] = found[0][0], found[1][0]
        cumulated = np.cumsum(bounds * cells.volumes, axis=1)
        self._world.set(homes=homes, home_cells=home_cells, bounds=bounds, cumulated=cumulated)


def is_density(source: Any) -> bool:
    return (callable(source) or isinstance(source, Expr)) and not isinstance(source, Constant)


def as_points(given: Any, space: int, name: str) -> np.ndarray:
    """With a row for each."""
    try:
        points = np.array(given.values() if isinstance(given, Constant) else given, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    has_shape = points.shape[-1:] == (space,) and points.ndim <= 2 or space == 1 >= points.ndim
    if not (has_shape and points.size and np.isfinite(points).all()):
        raise ValueError(
            f"the {name} must be a point of {space} finite numbers, a row of them for each point, "
            f"or a density, not {given!r}"
        )
    return points.reshape(-1, space)


def _packed(cells: Cells, exits: Exits, rooms: np.ndarray, may_skip: bool) -> np.ndarray:
    """The `Cell`s of walk.h. If a path `may_skip`, it has no need to know its cell in the clear."""
    count, size = cells.vertices.shape
    clear, walls = np.zeros(count), np.zeros((count, cells.space + 1))
    on_exit = exits.on_facet[cells.vertices] @ (1 << np.arange(size))
    if may_skip:
        clear, walls = clearance(cells, exits.marks)
        clear = np.minimum(clear, rooms / 2) * (on_exit == 0)
    parts = cells.slopes, cells.corners, rooms, clear, walls
    geometry = [part.reshape(count, -1) for part in parts]
    links = cells.next, exits.marks, cells.back, cells.vertices, on_exit, exits.of_cells
    halves = np.hstack(geometry), np.column_stack(links).astype(np.int32)
    return np.hstack([np.ascontiguousarray(half).view(np.uint8) for half in halves])


@cache
def _ziggurat() -> np.ndarray:
    """The widths of layers of equal area under exp(-x²/2). The lowest includes the tail."""

    def stacked(base: float) -> tuple[list[float], float]:
        height = np.exp(-(base**2) / 2)
        area = base * height + np.sqrt(np.pi / 2) * erfc(base / np.sqrt(2))
        widths = [area / height, base]
        while (height := height + area / widths[-1]) < 1 and len(widths) < _LAYERS:
            widths.append(np.sqrt(-2 * np.log(height)))
        return widths, height - 1 + _LAYERS - len(widths)

    return np.array([*stacked(brentq(lambda base: stacked(base)[1], 3, 5, xtol=1e-14))[0], 0])

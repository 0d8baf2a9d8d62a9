"""What the solvers of games return, and what they raise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake import ConvergenceError, Function

from ..errors import Picklable
from ..models.arguments import checked_flag
from ..output import Recorder
from ..output.files import FilePath
from ..output.table import budget_columns, range_columns


@dataclass(frozen=True, eq=False)
class Solution:
    """What the solutions of both kinds of game have.

    Attributes:
        residuals: That of the first guess, and one after each iteration; the last is that of these
            fields. Each is the root mean square of the defects of both equations, times the
            horizon, relative to the sizes of u at each time and of ρ. So it has no units. It
            jumps where the solver lowers the viscosity that it has added.
        exploitability: What an agent gains on average by a best response while all others keep
            their strategy. She starts from the first density; in an ergodic game the gain is per
            unit time.
    """

    residuals: list[float] = field(repr=False)
    exploitability: float

    @property
    def iterations(self) -> int:
        """The number of Newton's steps, over all viscosities."""
        return len(self.residuals) - 1

    def write(self, folder: FilePath, overwrite: bool = False) -> None:
        """Write `folder`/solution.pvd for ParaView, and `folder`/statistics.csv."""
        samples = self._samples()
        recorder = Recorder(folder, samples[0][1].comm, checked_flag(overwrite, "overwrite"))
        for time, u, rho, statistics in samples:
            fields = {"density": rho, "value function": u}
            recorder.record(time, fields, statistics | range_columns(rho))

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class HorizonSolution(Solution):
    """The `Solution` of `solve_mfg`. Each sequence has an entry for each of `times`.

    `mass` + sum(`outflow`.values()) - `produced` is the same at all of them.

    Attributes:
        times: The `steps` + 1 times, from 0.
        u: The value functions.
        rho: The densities.
        mass: The mass inside.
        outflow: For each boundary with a condition, the mass that has left through it.
        produced: The mass that the source has added.
    """

    times: np.ndarray = field(repr=False)
    u: list[Function] = field(repr=False)
    rho: list[Function] = field(repr=False)
    mass: np.ndarray = field(repr=False)
    outflow: dict[str, np.ndarray] = field(repr=False)
    produced: np.ndarray = field(repr=False)

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        def budget(k: int) -> dict[str, float]:
            outflow = {label: gone[k] for label, gone in self.outflow.items()}
            produced = self.produced[k] if self.produced.any() else None
            return budget_columns(self.mass[k], outflow, produced)

        return [(float(t), self.u[k], self.rho[k], budget(k)) for k, t in enumerate(self.times)]


@dataclass(frozen=True, eq=False)
class ErgodicSolution(Solution):
    """The `Solution` of `solve_ergodic_mfg`.

    Attributes:
        u: The value function.
        rho: The density.
        constant: λ, the mean cost in unit time.
    """

    u: Function = field(repr=False)
    rho: Function = field(repr=False)
    constant: float

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        return [(0.0, self.u, self.rho, {"constant": self.constant})]


class GameNotSolved(Picklable, ConvergenceError):
    """`solution` is the last iterate, and `residuals` the history."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution, self.residuals = solution, solution.residuals

    def __reduce__(self) -> tuple[Any, ...]:
        """A Function cannot be pickled, so another process gets no `solution`."""
        return *super().__reduce__()[:2], vars(self) | {"solution": None}

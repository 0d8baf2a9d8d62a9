"""What the solvers of games return, and what they raise."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import ConvergenceError, Function

from ..discrete.parallel import largest, smallest
from ..output import Recorder
from ..output.files import FilePath


@dataclass(frozen=True, eq=False)
class Solution:
    """`residuals` starts with that of the first guess, and ends with that of these fields."""

    residuals: list[float] = field(repr=False)
    exploitability: float

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    def write(self, folder: FilePath, overwrite: bool = False) -> None:
        """Write `folder`/solution.pvd for ParaView, and `folder`/statistics.csv."""
        samples = self._samples()
        recorder = Recorder(folder, samples[0][1].comm, overwrite)
        for time, u, rho, statistics in samples:
            values = rho.dat.data_ro
            extremes = {"minimum": smallest(u.comm, values), "maximum": largest(u.comm, values)}
            recorder.record(time, {"density": rho, "value function": u}, statistics | extremes)

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class HorizonSolution(Solution):
    """Each sequence has an entry for each of `times`.

    `mass` + sum(`outflow`.values()) - `produced` is the same at all of them.
    """

    times: np.ndarray = field(repr=False)
    u: list[Function] = field(repr=False)
    rho: list[Function] = field(repr=False)
    mass: np.ndarray = field(repr=False)
    outflow: dict[str, np.ndarray] = field(repr=False)
    produced: np.ndarray = field(repr=False)

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        columns = {"mass": self.mass}
        columns |= {f"outflow_{label}": mass for label, mass in self.outflow.items()}
        if self.produced.any():
            columns["produced"] = self.produced
        return [
            (float(time), self.u[k], self.rho[k], {name: row[k] for name, row in columns.items()})
            for k, time in enumerate(self.times)
        ]


@dataclass(frozen=True, eq=False)
class ErgodicSolution(Solution):
    """`constant` is λ, the mean cost in unit time."""

    u: Function = field(repr=False)
    rho: Function = field(repr=False)
    constant: float

    def _samples(self) -> list[tuple[float, Function, Function, dict[str, float]]]:
        return [(0.0, self.u, self.rho, {"constant": self.constant})]


class GameNotSolved(ConvergenceError):
    """`solution` is the last iterate, and `residuals` the history."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution, self.residuals = solution, solution.residuals

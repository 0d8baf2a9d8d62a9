"""What every stepping model offers. Its controller, its runner and its restart do the work."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from firedrake import Function, assemble
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..discrete.parallel import total
from ..equations.density import DensityEquation
from ..gradients.runs import Plan, TapedModel
from ..output.checkpoint import Checkpoint
from ..output.files import FilePath
from ..output.table import budget_columns, range_columns
from ..stepping.controller import Integrator, StepController
from ..stepping.error_control import TOLERANCE
from ..stepping.restart import Restart
from ..stepping.run import SAMPLES, Runner
from ..stepping.semi_discrete import SemiDiscrete
from .arguments import (
    as_number,
    checked_flag,
    checked_tolerance,
    require_count,
    require_paths,
    require_positive,
)


class Model:
    """Equations with a clock. They step the caller's Functions in place.

    Attributes:
        t: The clock, as a Constant for UFL.
        metadata: The caller's own JSON values and P1 Functions, saved with the model.
    """

    _KIND: ClassVar[str]  # in checkpoints, so it never changes
    _HAS_GRADIENT: ClassVar[bool] = False

    def __init__(
        self,
        integrator: Integrator,
        order: int,
        subcycling: bool = False,
        *,
        tolerance: float = TOLERANCE,
        arguments: Sequence[Any] = (),
    ) -> None:
        last = integrator.equations[-1]
        self._density = last if isinstance(last, DensityEquation) else None
        budget = self._density.budget if self._density else None
        self._controller = StepController(
            integrator, budget, subcycling, checked_tolerance(tolerance)
        )
        self._tape = TapedModel(self._KIND, self._controller, arguments, self._HAS_GRADIENT)
        self._runner = Runner(self._controller)
        self._restart = Restart(self._KIND, self._controller, self._runner)
        self.t, self.order = integrator.clock, order
        self.implicit = integrator.is_implicit or subcycling
        self.V = self._controller.V
        self.comm = self.V.mesh().comm
        self._controller.given.fix("the weight", last.weight)
        self.metadata: dict[str, Any] = {}

    @cached_property
    def solver(self) -> Any:
        """The Firedrake solver of an implicit model."""
        if (solver := self._controller.integrator.solver) is None:
            raise AttributeError("an explicit model has no solver")
        return solver

    @property
    def time(self) -> float:
        """The clock, as a number. It may be set."""
        return self._controller.time

    @time.setter
    def time(self, time: float) -> None:
        if time != self._controller.time:
            self._controller.resume(None)
        self._controller.set_time(time)

    @property
    def mass(self) -> float:
        """∫ρ·weight dx. `mass` + sum(`outflow`.values()) - `produced` stays constant."""
        density = self._require_density()
        if annotate_tape():
            return assemble(density.field * density.operator.edges.dx)
        return total(self.comm, density.mass * density.field.dat.data_ro)

    @property
    def outflow(self) -> dict[str, float]:
        """The mass that has left through each boundary with a condition; negative for an inflow."""
        outflow = self._require_density().budget.outflow
        if annotate_tape():
            return {label: self._tape.total(label, mass) for label, mass in outflow.items()}
        return outflow

    @outflow.setter
    def outflow(self, outflow: dict[str, float]) -> None:
        self._require_density().budget.outflow = outflow

    @property
    def outflow_rate(self) -> dict[str, float]:
        """How fast each `outflow` grows now. From a mass of 1, it is the exit time's density."""
        density = self._require_density()
        with stop_annotating():
            self._controller.refresh()
            rates = density.outflow_rates()
        taped = self._tape.without_gradient("outflow_rate", [*rates.values()])
        return dict(zip(rates, taped, strict=True))

    @property
    def produced(self) -> float:
        """The mass that the source and any restarts have added."""
        return self._tape.total(None, self._require_density().budget.produced)

    @produced.setter
    def produced(self, produced: float) -> None:
        self._require_density().budget.produced = produced

    def advance(self, dt: float | None = None) -> float:
        """Take one step of size `dt`, or of one that suits the tolerance, and return its size.

        Raises:
            StepError, ConvergenceError: The step failed, and nothing has changed.
        """
        given, dt = [dt], None if dt is None else require_positive(dt, "dt")
        with self._tape.steps(Plan(dt, given=given), None) as after_step:
            step = self._controller.advance(dt)
            after_step()
        return step

    def run(
        self,
        t_end: float,
        dt: float | None = None,
        output: FilePath | None = None,
        samples: int = SAMPLES,
        callback: Callable[[Self], Any] | None = None,
        *,
        overwrite: bool = False,
        checkpoint: FilePath | None = None,
    ) -> None:
        """Step to a given time. A call that repeats one which was cut short keeps to its samples.

        Args:
            t_end: The time on which the last step lands.
            dt: The step. Without it steps suit the tolerance, and land on each sample.
            output: A folder for the state now and at each sample. A later call appends.
            samples: The number of equal intervals up to `t_end`.
            callback: Called with the model after each step.
            overwrite: Whether to replace the results and checkpoints of other runs.
            checkpoint: A file that is saved at each sample, and at Ctrl-C.

        Raises:
            StepError, ConvergenceError: A step failed. The model keeps its last good state.
            FileExistsError: `output` or `checkpoint` belongs to another run.
        """
        if not self.time <= (end := as_number(t_end)) < np.inf:
            raise ValueError(f"t_end must be a finite time, at least {self.time:g}; got {t_end!r}")
        samples, given = require_count(samples, "samples"), (t_end, dt)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the model, not {callback!r}")
        if dt is not None:
            dt = require_positive(dt, "dt")
        require_paths(output=output, checkpoint=checkpoint)
        overwrite = checked_flag(overwrite, "overwrite")
        self._controller.mesh.check()
        is_sampled = dt is None or output is not None or checkpoint is not None
        schedule = self._runner.schedule(end, samples, is_sampled)
        recorder = None if output is None else self._runner.recorder(output, overwrite, schedule)
        file = None if checkpoint is None else self._restart.claim(checkpoint, overwrite)
        save = None if file is None else lambda: self._write(file)
        plan = Plan(dt, schedule.times_from(schedule.start), given)
        turn = None if callback is None else partial(self._turn, callback, plan, given[1])
        with self._tape.steps(plan, turn) as after_step:
            is_interrupted = self._runner.follow(
                schedule,
                dt,
                after_step=after_step,
                recorder=recorder,
                sample=lambda: (self.fields(), self.statistics()),
                save=save,
            )
        if is_interrupted:
            raise KeyboardInterrupt(f"stopped at t = {self.time:.6g}; the state is saved in {file}")

    def stop(self) -> None:
        """From a callback, on any rank: end `run` after this step, with a last sample."""
        self._runner.is_stopping = True

    def fields(self) -> dict[str, Function]:
        """The fields that `run` writes, by name, at the present time."""
        if self._density is None:
            return {"value function": self._controller.equations[-1].field}
        with stop_annotating():
            self._controller.refresh()
            velocity = self._density.velocity()
        self._tape.without_gradient("the velocity in fields()", [velocity])
        return {"density": self._density.field, "velocity": velocity} | self._state()

    def statistics(self) -> dict[str, float]:
        """The row that `run` writes to the CSV table, at the present time."""
        extremes = range_columns(self._controller.equations[-1].field)
        if self._density is None:
            return extremes
        produced = self.produced if len(self._density.budget.labels) > len(self.outflow) else None
        return budget_columns(self.mass, self.outflow, produced) | extremes

    @no_annotations
    def save(self, path: FilePath, overwrite: bool = False) -> None:
        """Write a checkpoint to `path`. Without `overwrite`, it replaces only this model's own."""
        self._write(self._restart.claim(path, checked_flag(overwrite, "overwrite")))

    def restore(self, checkpoint: Checkpoint | FilePath) -> None:
        """Take the fields, time, mass budget, `metadata` and schedule of `checkpoint`.

        Raises:
            ValueError: It is damaged, or of another model or mesh. Nothing has changed.
        """
        with stop_annotating():
            if not isinstance(checkpoint, Checkpoint):
                checkpoint = Checkpoint(checkpoint, self.comm)
            self._restart.read(checkpoint, self._state(), self.metadata)
        if annotate_tape():  # What they held before has no more effect.
            for field in self._tape.fields:
                field.create_block_variable()

    def semi_discrete(self) -> SemiDiscrete:
        """The system of ODEs in the vertex values, for any other integrator."""
        return SemiDiscrete(self._controller.equations, self.t)

    def _turn(self, callback: Callable[[Self], Any], plan: Plan, dt: Any) -> None:
        """The callback may change the clock, what a Nonlocal reads, and a Constant `dt`."""
        callback(self)
        self._controller.take_over()
        if dt is not None:
            self._runner.dt = plan.dt = require_positive(dt, "dt")

    def _write(self, file: Path) -> None:
        self._restart.write(file, self._state(), self.metadata)

    def _state(self) -> dict[str, Function]:
        fields = {"density": getattr(self, "rho", None), "value function": getattr(self, "u", None)}
        return {name: field for name, field in fields.items() if field is not None}

    def _require_density(self) -> DensityEquation:
        if self._density is None:
            raise AttributeError(f"{self._KIND} steps no density, so it has no mass budget")
        return self._density

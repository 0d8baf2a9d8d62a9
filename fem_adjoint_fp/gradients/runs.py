"""A model's steps on the tape: one block for a run, or one for each step between callbacks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import annotate_tape, continue_annotation, pause_annotation, stop_annotating
from ufl.core.expr import Expr

from ..discrete.sensitivity import Sensitivity, flat
from ..discrete.tape import SWITCH, Differentiated, Undifferentiated, Value, conditions_in
from ..discrete.watch import inputs_in
from ..equations.density import DensityEquation
from ..output.progress import progress_bar, status_line
from ..stepping.controller import Part, StepController
from ..stepping.run import SAMPLES
from .arguments import data_behind, is_nonlocal, places_in
from .density import DensityTranspose
from .density_steps import ExplicitDensitySweep, ImplicitDensitySweep
from .sweep import Backward
from .trajectory import Trajectory
from .value import ValueTranspose
from .value_steps import ExplicitValueSweep, ImplicitValueSweep

_SWEEPS = {
    DensityTranspose: (ExplicitDensitySweep, ImplicitDensitySweep),
    ValueTranspose: (ExplicitValueSweep, ImplicitValueSweep),
}


@dataclass
class Plan:
    """How the steps were asked for: of the size `dt`, or chosen for a run through these `times`."""

    dt: float | None
    times: list[float] = field(default_factory=list)
    given: Sequence[Any] = ()  # the end and the step, as the user wrote them
    timetable: dict[str, Any] = field(default_factory=dict)  # of the last replay, for all blocks

    @property
    def span(self) -> tuple[float, float] | None:
        return (self.times[0], self.times[-1]) if self.times else None

    @property
    def coarsest(self) -> float:
        """The error control sees the state alone, which may rest while its derivative moves."""
        return (self.times[-1] - self.times[0]) / SAMPLES if self.times else 0.0


class TapedModel:
    """`arguments` are what the user gave the model. With `has_gradient` it has one equation."""

    def __init__(
        self, name: str, controller: StepController, arguments: Sequence[Any], has_gradient: bool
    ) -> None:
        self.controller, self._name, self._arguments = controller, name, arguments
        self._has_gradient = has_gradient and not is_nonlocal(arguments)
        if has_gradient and not self._has_gradient:
            self._name = f"the Nonlocal term of {name}"
        self.fields = [equation.field for equation in controller.equations]
        self.more_fields: list[Function] = []
        self._totals: dict[Any, tuple[float, float]] = {}

    @contextmanager
    def steps(self, plan: Plan, callback: Callable[[], Any] | None) -> Iterator[Callable[[], Any]]:
        """Yields what to call after each step. Only the `callback` runs with annotation."""
        if not annotate_tape():
            yield callback or (lambda: None)
            return
        stretch = self._begin(plan)

        def after_step() -> None:
            nonlocal stretch
            stretch.note()
            if callback is not None:
                continue_annotation()
                try:
                    self._end(stretch)
                    callback()
                    stretch = self._begin(plan)
                finally:
                    pause_annotation()

        try:
            with stop_annotating(), self.capped(plan):
                yield after_step
        finally:
            self._end(stretch)

    @contextmanager
    def capped(self, plan: Plan) -> Iterator[None]:
        controller = self.controller
        if self._has_gradient and controller.integrator.is_implicit:
            controller.coarsest = plan.coarsest
        try:
            yield
        finally:
            controller.coarsest = np.inf

    def total(self, label: str | None, value: float) -> float:
        """An `outflow`, or for None what was `produced`, with its history on the tape."""
        taped, known = self._totals.get(label, (value, value))
        return taped if annotate_tape() and known == value else value

    def without_gradient(self, name: str, results: Sequence[Any]) -> list[Any]:
        """For what was computed from the present state."""
        if not annotate_tape():
            return list(results)
        return self._refusing(name).put_on_tape(results)

    def budget(self) -> dict[Any, float]:
        budget = self.controller.budget
        return {} if budget is None else {**budget.outflow, None: budget.produced}

    @cached_property
    def transpose(self) -> DensityTranspose | ValueTranspose:
        equation: Any = self.controller.equations[0]
        is_density = isinstance(equation, DensityEquation)
        return DensityTranspose(equation) if is_density else ValueTranspose(equation)

    def _refusing(self, name: str) -> Undifferentiated:
        V, rho = self.controller.V, self.fields[-1] if self.controller.budget else None
        data = [*self.fields, *data_behind(V, self._arguments, rho=rho)]
        return Undifferentiated(name, V.mesh(), self._without_clock(data))

    def _begin(self, plan: Plan) -> "_Stretch":
        if not self._has_gradient:
            return _Stretch(self, plan, self._refusing(self._name))
        data = self._without_clock([*self.fields, *self.transpose.data()])
        (state,), mesh = self.fields, self.controller.V.mesh()
        switches = inputs_in(*conditions_in(self.transpose.formulas()))
        fixed = self._places | {SWITCH: [item for item in switches if item is not state]}
        fixed["the end or the step of a run"] = [
            item for item in plan.given if isinstance(item, Expr)
        ]
        fixed = {name: self._without_clock(items) for name, items in fixed.items()}
        block = Differentiated(self._name, mesh, data, fixed)
        block.computation = stretch = _Replayable(self, plan, block)
        return stretch

    def _end(self, stretch: "_Stretch") -> None:
        if not stretch.is_due:
            return
        stretch.is_due, before, after = False, stretch.totals, self.budget()
        changes = [after[label] - before[label] for label in after]
        outputs = stretch.block.put_on_tape([*changes, *self.fields, *self.more_fields])
        if isinstance(self.controller.clock, Function):
            self.controller.clock.create_block_variable()  # or the tape would keep its old time
        for label, change in zip(after, outputs, strict=False):
            self._totals[label] = self.total(label, before[label]) + change, after[label]

    def _without_clock(self, data: Sequence[Expr]) -> list[Expr]:
        return [item for item in inputs_in(*data) if item is not self.controller.clock]

    @cached_property
    def _places(self) -> dict[str, list[Expr]]:
        return places_in(self.controller.V, self._arguments)


class _Stretch:
    """The steps of one block. It `is_due` from its first step until it is on the tape."""

    is_due = False

    def __init__(self, model: TapedModel, plan: Plan, block: Any) -> None:
        self._model, self._plan, self.block, self.totals = model, plan, block, model.budget()

    def note(self) -> None:
        self.is_due = True


class _Replayable(_Stretch):
    """With other controls it chooses its steps anew, as a run that is not taped would."""

    def __init__(self, model: TapedModel, plan: Plan, block: Differentiated) -> None:
        super().__init__(model, plan, block)
        self._controller = controller = model.controller
        self._dt = plan.dt  # which a callback may change for later blocks
        self._start, (self._field,) = controller.time, model.fields
        self._control = controller.control.stored() if controller.control else {}
        self._values = model.transpose.boundary.expressions()
        self._trajectory = Trajectory(self._field.dat.data_ro)

    def note(self) -> None:
        super().note()
        self._end, self._is_chosen = self._controller.time, self._controller.parts[0].is_estimated
        self._trajectory.add(self._controller.parts, self._field.dat.data_ro)

    def compute(self) -> Sequence[Value]:
        controller, plan = self._controller, self._plan
        bar = progress_bar(self._field.comm, self._start, self._end)
        with self._borrowed(), self._model.capped(plan), bar as show:
            controller.resume(self._control | plan.timetable)
            self._trajectory, before = Trajectory(self._field.dat.data_ro), self._model.budget()
            for target in [*(t for t in plan.times if self._start < t < self._end), self._end]:
                while controller.time < target:
                    controller.advance_toward(target, self._step(target), plan.span)
                    self._trajectory.add(controller.parts, self._field.dat.data_ro)
                    show(controller.time)
            if controller.control is not None:
                plan.timetable = {"timetable": controller.control.stored()["timetable"]}
            changes = [total - before[label] for label, total in self._model.budget().items()]
            return [*changes, flat(self._field)]

    def pull(self, cotangents: list[Value], wanted: list[Function]) -> dict[int, np.ndarray]:
        controller, transpose = self._controller, self._model.transpose
        *of_totals, of_state = cotangents
        worth = dict(zip(self.totals, of_totals, strict=True))
        labels = [] if controller.budget is None else controller.budget.labels
        prices = [-worth[label] if isinstance(label, str) else worth[None] for label in labels]
        others = [item for item in wanted if item is not self._field]
        to = Sensitivity(others, self._field, controller.clock)
        kind = _SWEEPS[type(transpose)][controller.integrator.is_implicit]
        sweep = kind(controller.integrator, transpose, np.array(prices, dtype=float), to)
        with self._borrowed(), status_line(self._field.comm) as show:

            def repeat(part: Part, start: np.ndarray) -> tuple[np.ndarray, Backward]:
                show(f"the gradient, at t = {part.time:.4g} on its way back to {self._start:.4g}")
                return sweep.repeat(part, start)

            of_start = self._trajectory.backward(repeat, np.asarray(of_state))
            return sweep.finish() | {id(self._field): of_start}

    def _step(self, target: float) -> float | None:
        """A step of `advance` that was neither given nor estimated stays, while it is safe."""
        controller = self._controller
        if self._dt is not None or self._is_chosen:
            return self._dt
        controller.refresh()
        safe = np.inf if controller.integrator.is_implicit else controller.equations[0].safe_step
        return (target - controller.time) / max(np.ceil((target - controller.time) / safe), 1)

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        """The model at the block's start. Afterwards it is as the user left it."""
        controller, budget = self._controller, self._controller.budget
        time, control = controller.time, controller.control.stored() if controller.control else None
        kept = None if budget is None else (dict(budget.outflow), budget.produced)
        try:
            controller.set_time(self._start)
            with self._model.transpose.boundary.holding(self._values):
                yield
        finally:
            controller.resume(control)
            controller.set_time(time)
            if budget is not None and kept is not None:
                budget.outflow.update(kept[0])
                budget.produced = kept[1]

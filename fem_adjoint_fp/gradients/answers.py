"""Stationary problems on the tape."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from firedrake import Function
from pyadjoint import annotate_tape, stop_annotating
from ufl.core.expr import Expr

from ..discrete.sensitivity import Sensitivity, set_flat
from ..discrete.tape import SWITCH, Differentiated, Undifferentiated, Value, conditions_in
from ..discrete.watch import inputs_in
from .arguments import data_behind, is_nonlocal, places_in


class Question:
    """It can be solved again after its data have changed. `field` receives the answer."""

    field: Function
    transpose: Any = None  # of its equation

    def solve(self) -> np.ndarray:
        raise NotImplementedError

    def pull(self, cotangent: np.ndarray, solution: np.ndarray, to: Sensitivity) -> None:
        """Pull back a cotangent of the last `solution`."""
        raise NotImplementedError

    def data(self) -> list[Expr]:
        return self.transpose.data()

    def formulas(self) -> list[Expr]:
        return self.transpose.formulas()


def answer(name: str, question: Question, *arguments: Any) -> Function:
    """Solve the `question`, which a user has asked with these `arguments`."""
    with stop_annotating():
        solution = question.solve()
    field = question.field
    set_flat(field, solution)
    if not annotate_tape():
        return field
    V = field.function_space()
    if is_nonlocal(arguments):
        data = data_behind(V, arguments, rho=field)
        return Undifferentiated(f"the Nonlocal term of {name}", V.mesh(), data).put_on_tape(
            [field]
        )[0]

    def given(expressions: Any) -> list[Expr]:
        return [item for item in inputs_in(*expressions) if item is not field]

    fixed = places_in(V, arguments) | {SWITCH: given(conditions_in(question.formulas()))}
    block = Differentiated(name, V.mesh(), given(question.data()), fixed, [field])
    block.computation = _Answer(question, solution.copy())
    return block.put_on_tape([field])[0]


class _Answer:
    def __init__(self, question: Question, solution: np.ndarray) -> None:
        self._question, self._solution = question, solution
        self._boundary = question.transpose and question.transpose.boundary
        self._values = self._boundary and self._boundary.expressions()

    def compute(self) -> Sequence[Value]:
        with self._holding():
            self._solution = self._question.solve().copy()
        return [self._solution]

    def pull(self, cotangents: list[Value], wanted: list[Function]) -> dict[int, np.ndarray]:
        to = Sensitivity(wanted, self._question.field)
        set_flat(self._question.field, self._solution)
        with self._holding():
            self._question.pull(np.asarray(cotangents[0]), self._solution, to)
            return to.finish()

    def _holding(self) -> AbstractContextManager:
        return self._boundary.holding(self._values) if self._boundary else nullcontext()

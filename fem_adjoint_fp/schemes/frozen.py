"""A generator's form with its stabilization, whose dependence on the data stays on the tape."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from firedrake import Function
from pyadjoint import stop_annotating
from ufl.core.expr import Expr
from ufl.form import BaseForm

from ..discrete.sensitivity import Sensitivity, flat
from ..discrete.tape import (
    SWITCH,
    Differentiated,
    Undifferentiated,
    Value,
    conditions_in,
    when_taped,
)
from ..discrete.watch import derivation, inputs_in
from .operator import Operator

_NAME = "this form of a generator"


def frozen_form(operator: Operator, for_derivative: bool = False) -> BaseForm:
    """`operator.frozen_form`. A taped solve with it differentiates the added jumps too."""
    with stop_annotating():
        form = operator.frozen_form(for_derivative)
    problem, edges = operator.problem, operator.edges
    hamiltonian, _, p = problem.hamiltonian.as_written()

    def given(*expressions: Expr) -> list[Expr]:
        return [item for item in inputs_in(*expressions) if item is not p]

    weight = ufl.as_ufl(edges.weight)
    inputs = given(hamiltonian, problem.viscosity, problem.u, weight)
    switches = given(*conditions_in([hamiltonian, problem.viscosity]))

    def jumps() -> Differentiated:
        block = Differentiated(_NAME, edges.mesh, inputs, {SWITCH: switches, "a weight": [weight]})
        block.computation = _Jumps(operator)
        return block

    for field in form.coefficients():
        if any(field is item for item in inputs):
            continue
        if field.function_space() == edges.cell_space and operator.discretization.has_gradient:
            when_taped(field, inputs, jumps)
        else:
            sources = inputs if derivation(field) is None else inputs_in(field)
            when_taped(field, sources, partial(Undifferentiated, _NAME, edges.mesh, sources))
    return form


class _Jumps:
    """The weights of `Edges.drop_form`."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._edges = operator, operator.edges

    def compute(self) -> Sequence[Value]:
        self._operator.refresh()
        return [flat(self._edges.in_cells(self._operator.jump_weights()))]

    def pull(self, cotangents: list[Value], wanted: list[Function]) -> dict[int, np.ndarray]:
        graph, to = self._edges.graph, Sensitivity(wanted)
        self._operator.refresh()
        of_added = graph.reversed(self._edges.pull_in_cells(np.asarray(cotangents[0])))
        with self._operator.transposed(to) as transpose:
            transpose.monotone(of_added)
            transpose.form(-of_added)
        return to.finish()

"""Gradients by the tape, and by central differences of runs that are not taped."""

from contextlib import contextmanager

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)


@contextmanager
def annotating():
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def real(V, value):
    return Function(FunctionSpace(V.mesh(), "R", 0), val=value)


def reduced(functional, *values):
    """Of `functional(*controls)`, for copies of `values` as its controls."""
    copies = [value.copy(deepcopy=True) for value in values]
    with annotating() as tape:
        controls = [Control(copy) for copy in copies]
        return ReducedFunctional(functional(*copies), controls, tape=tape)


def slopes(functional, directions):
    """Of a ReducedFunctional, along one direction for each control."""
    pairs = zip(directions, functional.derivative(), strict=True)
    return np.array([direction._ad_dot(gradient) for direction, gradient in pairs])


def differences(functional, values, directions, step=1e-4):
    def shifted(number, by):
        moved = [value.copy(deepcopy=True) for value in values]
        moved[number].assign(values[number] + by * directions[number])
        return functional(*moved)

    return np.array(
        [(shifted(k, step) - shifted(k, -step)) / (2 * step) for k in range(len(values))]
    )

"""Reverse differentiation of assembled data, down to the Functions in their forms.

A cotangent of an array is the derivative of a functional in its entries. To pull it back is to turn
it into cotangents of what the array was computed from.
"""

from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, TestFunction, assemble
from ufl.algorithms import expand_derivatives

from .cells import broken_space
from .space import Integral
from .watch import data_in, derivation, inputs_in


def flat(field: Function | Cofunction | Constant) -> np.ndarray:
    """A copy of the owned values, also of a mixed or a Real space."""
    return np.concatenate([part.data_ro.ravel() for part in field.dat])


def set_flat(field: Function | Cofunction | Constant, values: np.ndarray) -> None:
    for part in field.dat:
        target = part.data_wo
        target[...], values = values[: target.size].reshape(target.shape), values[target.size :]


class Sensitivity:
    """Gathers the cotangents of the `wanted` Functions, and of the `state` of an equation.

    The cotangents of an integral that follows neither the state nor the `clock` are summed first,
    so that a whole run needs one assembly for it.
    """

    def __init__(
        self,
        wanted: Iterable[Function],
        state: Function | None = None,
        clock: Constant | None = None,
    ) -> None:
        self._state = state
        self._moving = {id(item) for item in (state, clock) if item is not None}
        self._sought = {id(field) for field in (*wanted, state) if field is not None}
        self._sums: dict[int, np.ndarray] = {}
        self._postponed: dict[int, tuple[Callable[[np.ndarray], None], np.ndarray]] = {}

    def reaches(self, *integrals: object) -> bool:
        """Whether a cotangent of any of these would count."""
        return any(self._sought & _inputs(integral) for integral in integrals)

    def reads(self, expression: ufl.core.expr.Expr) -> bool:
        return any(id(item) in self._sought for item in inputs_in(expression))

    def moves(self, *integrals: object) -> bool:
        return any(self._moving & _inputs(integral) for integral in integrals)

    def pull(self, integral: object, cotangent: np.ndarray, at_once: bool = False) -> None:
        """Pull back through an `Integral`. Anything else stands for an empty form."""
        if not isinstance(integral, Integral) or not self.reaches(integral):
            return
        if at_once or self.moves(integral):
            self._through(integral, cotangent)
        else:
            self._postpone(integral, lambda summed: self._through(integral, summed), cotangent)

    def of_state(self) -> np.ndarray | float:
        """What has been pulled onto the state since the last call."""
        return self._sums.pop(id(self._state), 0.0)

    def of_state_alone(self) -> "Sensitivity":
        """Another, for trials that must not count for the wanted Functions."""
        return Sensitivity((), self._state)

    def finish(self) -> dict[int, np.ndarray]:
        """The `flat` cotangents, by the id of their Function."""
        while self._postponed:
            pull, cotangent = self._postponed.pop(next(iter(self._postponed)))
            pull(cotangent)
        return self._sums

    def _through(self, integral: Integral, cotangent: np.ndarray) -> None:
        transposed = _transposed(integral)
        set_flat(transposed.seed, cotangent.ravel())
        for field, inputs in transposed.fields:
            if self._sought & inputs:
                self._arrive(field, inputs, transposed.onto(field))

    def _arrive(self, field: Function, inputs: set[int], cotangent: np.ndarray) -> None:
        if (made := derivation(field)) is None:
            self._sums[id(field)] = self._sums.get(id(field), 0) + cotangent
        elif self._moving & inputs:
            made.pull(cotangent, self)
        else:
            self._postpone(field, lambda summed: made.pull(summed, self), cotangent)

    def _postpone(self, key: object, pull: Callable[[np.ndarray], None], part: np.ndarray) -> None:
        if id(key) in self._postponed:
            summed = self._postponed[id(key)][1]
            summed += part.ravel()
        else:
            self._postponed[id(key)] = pull, part.ravel().copy()


class _Transposed:
    """The derivatives of a 1-form's action on `seed`, each compiled at its first use."""

    def __init__(self, form: ufl.Form) -> None:
        (test,) = form.arguments()
        self.seed = Function(test.function_space())
        self._action = ufl.replace(expand_derivatives(form), {test: self.seed})
        fields = [item for item in data_in(form) if isinstance(item, Function)]
        self.fields = [(field, {id(item) for item in inputs_in(field)}) for field in fields]
        self._derivatives: dict[int, Callable[[], np.ndarray]] = {}

    def onto(self, field: Function) -> np.ndarray:
        if id(field) not in self._derivatives:
            self._derivatives[id(field)] = self._derivative(field)
        return self._derivatives[id(field)]().ravel()

    def _derivative(self, field: Function) -> Callable[[], np.ndarray]:
        W = field.function_space()
        mesh, is_real = W.mesh(), len(W) == 1 and W.ufl_element().family() == "Real"
        if is_real:  # The bare kernels of `Integral` cannot add to a global number.
            W = broken_space(mesh, field.ufl_shape)
        form = expand_derivatives(ufl.derivative(self._action, field, TestFunction(W)))
        if form.empty():
            return lambda: np.zeros_like(flat(field))
        if len(W) > 1:
            return lambda: flat(assemble(form))
        integral = Integral(form, W)
        if is_real:
            return lambda: np.array(mesh.comm.allreduce(integral().sum(axis=0)))
        return integral


_TRANSPOSED: WeakKeyDictionary[Integral, _Transposed] = WeakKeyDictionary()
_INPUTS: WeakKeyDictionary[Integral, set[int]] = WeakKeyDictionary()


def _transposed(integral: Integral) -> _Transposed:
    if integral not in _TRANSPOSED:
        _TRANSPOSED[integral] = _Transposed(integral.form)
    return _TRANSPOSED[integral]


def _inputs(integral: object) -> set[int]:
    if not isinstance(integral, Integral):
        return set()
    if integral not in _INPUTS:
        _INPUTS[integral] = {id(item) for item in inputs_in(integral.form)}
    return _INPUTS[integral]

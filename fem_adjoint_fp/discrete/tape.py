"""This package's computations as blocks on the tape of `firedrake.adjoint`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any, Protocol

import numpy as np
import ufl
from firedrake import Cofunction, Function, MeshGeometry
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape, stop_annotating
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .internals import before_taped_use, tape_copy
from .parallel import anywhere
from .sensitivity import flat, set_flat
from .watch import derivation, inputs_in

Value = np.ndarray | float  # of a Function, as by `flat`, or of a number
SWITCH = "the test of a conditional, whose jump it would move (max_value and tanh have derivatives)"


class Computation(Protocol):
    """It reads its inputs from the user's own Functions, which the block fills for it."""

    def compute(self) -> Sequence[Value]:
        """The outputs."""

    def pull(self, cotangents: list[Value], wanted: list[Function]) -> dict[int, np.ndarray]:
        """From the cotangents of the last outputs to those of `wanted`, by their ids."""


class _Reading(Block):
    """It depends on the mesh and on the Functions in `data`, as they are when it is made."""

    def __init__(self, name: str, mesh: MeshGeometry, data: Iterable[Expr]) -> None:
        super().__init__()
        self._name, self._comm = name, mesh.comm
        inputs = inputs_in(*data)
        self._fields = [item for item in inputs if isinstance(item, Function)]
        self._constants = [(item, flat(item)) for item in inputs if not isinstance(item, Function)]
        for item in (*self._fields, mesh):
            self.add_dependency(item)

    def __str__(self) -> str:
        return f"fem_adjoint_fp: {self._name}"

    def put_on_tape(self, outputs: Iterable[Function | float]) -> list[Any]:
        """Returns the outputs, with the numbers as the tape needs them."""
        results = [item if isinstance(item, Function) else AdjFloat(item) for item in outputs]
        get_working_tape().add_block(self)
        for result in results:
            self.add_output(result.create_block_variable())
        return results

    def evaluate_tlm_component(self, *_: Any) -> None:
        raise self._refusal("a Hessian or a tangent", "use first derivatives, as L-BFGS does")

    evaluate_hessian_component = evaluate_tlm_component

    def _refusal(self, what: str, cure: str) -> NotImplementedError:
        return NotImplementedError(f"{what} through {self._name} is not implemented; {cure}")

    def _saved(self) -> list[Function]:
        """The inputs on the tape. Where that has kept none, they are the Functions as they are."""
        return [
            item.output.copy(deepcopy=True, annotate=False)
            if item.checkpoint is None
            else item.saved_output
            for item in self.get_dependencies()[:-1]
        ]

    def _values(self, saved: list[Function]) -> list[np.ndarray]:
        """For a Function that was assigned from the Real space, Firedrake saves only that."""
        pairs = zip(saved, self._fields, strict=True)
        return [np.resize(flat(item), flat(field).size) for item, field in pairs]

    def _output(self, number: int, value: Value) -> Any:
        like = self.get_outputs()[number].output
        if not isinstance(like, Function):
            return AdjFloat(value)
        field = Function(like.function_space(), name=like.name())
        set_flat(field, np.broadcast_to(value, flat(field).shape))
        return tape_copy(field)


class Differentiated(_Reading):
    """Set its `computation` before it goes on the tape.

    Args:
        data: All that the computation reads.
        fixed: By their names, those data in which it has no derivative.
        written: The Functions that the computation changes. They are put back afterwards.
    """

    computation: Computation

    def __init__(
        self,
        name: str,
        mesh: MeshGeometry,
        data: Sequence[Expr],
        fixed: dict[str, list[Expr]],
        written: Sequence[Function] = (),
    ) -> None:
        super().__init__(name, mesh, [*data, *(item for part in fixed.values() for item in part)])
        self._fixed, self._written = fixed, written
        self._inputs, self._computed_for = self._saved(), self._checkpoints()
        # A write through `dat` leaves the tape with older values than the computation reads.
        for number, values in enumerate(self._values(self._inputs)):
            field = self._fields[number]
            if anywhere(self._comm, not np.array_equal(values, flat(field))):
                self._inputs[number] = field.copy(deepcopy=True, annotate=False)

    def prepare_recompute_component(self, *_: Any) -> Sequence[Value]:
        self._inputs, self._computed_for = self._saved(), []
        with self._loaded():
            values = self.computation.compute()
        self._computed_for = self._checkpoints()
        return values

    def recompute_component(self, _: Any, __: Any, number: int, values: Sequence[Value]) -> Any:
        return self._output(number, values[number])

    def prepare_evaluate_adj(self, _: Any, given: list[Any], relevant: list[Any]) -> Any:
        if relevant[-1][0] == len(self._fields):
            raise self._refusal("a derivative in the mesh", "keep the mesh out of the controls")
        wanted = [self._fields[number] for number, _ in relevant]
        self._require_differentiable(wanted)
        outputs = (item.output for item in self.get_outputs())
        cotangents = [_cotangent(*pair) for pair in zip(given, outputs, strict=True)]
        # A checkpoint schedule drops the inputs of earlier time steps before it comes here.
        pairs = zip_longest(self._checkpoints(), self._computed_for)
        if any(now is not None and now is not then for now, then in pairs):
            self.prepare_recompute_component()
        with self._loaded():
            pulled = self.computation.pull(cotangents, wanted)
        if anywhere(self._comm, not all(np.isfinite(part).all() for part in pulled.values())):
            raise FloatingPointError(
                f"the gradient through {self._name} is NaN or infinite: a coefficient has no "
                "derivative in a control here, as a root has none at 0, or the functional reads "
                "an infinite value"
            )
        return pulled

    def evaluate_adj_component(self, _: Any, __: Any, ___: Any, number: int, pulled: Any) -> Any:
        field = self._fields[number]
        result = Cofunction(field.function_space().dual())
        if id(field) in pulled:
            set_flat(result, pulled[id(field)])
        return result

    def _require_differentiable(self, wanted: list[Function]) -> None:
        for name, expressions in self._fixed.items():
            if any(item is field for item in inputs_in(*expressions) for field in wanted):
                raise self._refusal(f"a derivative in {name}", "keep the controls out of it")

    def _checkpoints(self) -> list[Any]:
        return [item.checkpoint for item in self.get_dependencies()[:-1]]

    @contextmanager
    def _loaded(self) -> Iterator[None]:
        taped = [*zip(self._fields, self._values(self._inputs), strict=True), *self._constants]
        live = [(item, flat(item)) for item in (*(item for item, _ in taped), *self._written)]
        try:
            for item, values in taped:
                set_flat(item, values)
            with stop_annotating():
                yield
        finally:
            for item, values in live:
                set_flat(item, values)


class Undifferentiated(_Reading):
    """An error as soon as a control would act through it."""

    _CURE = "take finite differences of runs that are not taped"

    def __init__(self, name: str, mesh: MeshGeometry, data: Iterable[Expr]) -> None:
        super().__init__(name, mesh, data)
        self._original, self._tape = self._values(self._saved()), get_working_tape()
        self._kept: list[Any] = []  # the outputs for those inputs, once others have replaced them

    def prepare_evaluate_adj(self, *_: Any) -> None:
        raise self._refusal("a gradient", self._CURE)

    def recompute(self, markings: bool = False) -> None:
        """Outputs that nothing reads, such as those for a figure, may fall behind."""
        pairs = zip(self._values(self._saved()), self._original, strict=True)
        is_same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        outputs = self.get_outputs()
        if not anywhere(self._comm, not is_same):
            for output, checkpoint in zip(outputs, self._kept, strict=False):
                output.checkpoint = checkpoint
            return
        read = {id(item) for block in self._tape.get_blocks() for item in block.get_dependencies()}
        if any(id(output) in read for output in outputs):
            raise self._refusal("a replay with other controls", self._CURE)
        self._kept = self._kept or [output.checkpoint for output in outputs]
        for number, output in enumerate(outputs):
            output.checkpoint = self._output(number, np.nan)


def when_taped(field: Function, inputs: Sequence[Any], block: Callable[[], _Reading]) -> None:
    """Make `field` the output of a `block`: now, and at each taped use while `inputs` stay so."""
    fields = [item for item in inputs if isinstance(item, Function)]
    values = [flat(item) for item in fields]

    def before_use() -> None:
        if not anywhere(field.comm, not all(map(np.array_equal, map(flat, fields), values))):
            block().put_on_tape([field])

    if annotate_tape():
        block().put_on_tape([field])
    before_taped_use(field, before_use)


def conditions_in(expressions: Iterable[Expr]) -> Iterator[Expr]:
    """Those of each `conditional`. UFL's derivative misses the jump that a control moves."""
    for expression in expressions:
        for node in unique_pre_traversal(expression):
            if isinstance(node, ufl.classes.Condition):
                yield node
            elif isinstance(node, Function) and (made := derivation(node)) is not None:
                yield from conditions_in([made.source])


def _cotangent(given: Any, output: Any) -> Value:
    if not isinstance(output, Function):
        return float(given or 0)
    # Firedrake gives the number 0 for an empty derivative.
    return flat(given) if hasattr(given, "dat") else np.zeros_like(flat(output))

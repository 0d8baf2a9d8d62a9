"""Four numbers at once in compiled code, since Numba vectorizes no loop as short as a vertex's.

Arithmetic and the functions here act lane by lane, and a plain number stands for four of itself.
Given only plain numbers they return one, so a formula is written once for both. LLVM splits the
vectors on a processor that has none so wide.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..discrete.compiled import INDEX, kernel

WIDTH = 4
_LANES = [ir.Constant(ir.IntType(32), lane) for lane in range(WIDTH)]
Emit = Callable[..., ir.Value]  # writes the instructions, given a builder and the operands


class _Lanes(types.Type):
    def __init__(self, each: types.Type) -> None:
        self.each = each
        super().__init__(f"lanes of {each}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        each = manager.lookup(kind.each).get_value_type()
        super().__init__(manager, kind, ir.VectorType(each, WIDTH))


def _joined(builder: ir.IRBuilder, values: list[ir.Value]) -> ir.Value:
    vector = ir.Constant(ir.VectorType(values[0].type, WIDTH), ir.Undefined)
    for lane, value in zip(_LANES, values, strict=True):
        vector = builder.insert_element(vector, value, lane)
    return vector


def _lanewise(emit: Emit, *kinds: types.Type, result: types.Type = types.float64) -> Any:
    """The signature for operands of these `kinds`, and what generates its code."""
    is_wide = any(isinstance(kind, _Lanes) for kind in kinds)

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        operands = []
        for value, kind in zip(arguments, kinds, strict=True):
            if isinstance(kind, types.Number):
                value = context.cast(builder, value, kind, types.float64)
            is_narrow = is_wide and not isinstance(kind, _Lanes)
            operands.append(_joined(builder, [value] * WIDTH) if is_narrow else value)
        return emit(builder, *operands)

    return (_Lanes(result) if is_wide else result)(*kinds), generate


def _define(operation: Callable[..., Any], emit: Emit, result: types.Type = types.float64) -> None:
    def typer(a: types.Type, b: types.Type) -> types.Type | None:
        return _Lanes(result) if _Lanes in (type(a), type(b)) else None

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, arguments)

    type_callable(operation)(lambda _: typer)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *kinds)(generate)


def _is_less(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.fcmp_ordered("<", a, b)


def _least(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(_is_less(builder, b, a), b, a)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.lt, _is_less, types.boolean)
_define(operator.and_, ir.IRBuilder.and_, types.boolean)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(_least, a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, a, b: builder.select(_is_less(builder, a, b), b, a), a, b)


@intrinsic
def where(_: Any, flags: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, flags, a, b)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        name = f"llvm.sqrt.v{WIDTH}f64" if isinstance(a.type, ir.VectorType) else "llvm.sqrt.f64"
        kind = ir.FunctionType(a.type, [a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])

    return _lanewise(emit, a)


@intrinsic
def lanes(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        return _joined(builder, arguments)

    return _Lanes(types.float64)(*[types.float64] * WIDTH), generate


@intrinsic
def least(_: Any, numbers: Any) -> Any:
    """Of the four."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, arguments: Any) -> ir.Value:
        a, b, c, d = (builder.extract_element(arguments[0], lane) for lane in _LANES)
        return _least(builder, _least(builder, a, c), _least(builder, b, d))

    return types.float64(numbers), generate


@kernel
def following(table: np.ndarray, row: int, column: int) -> Any:
    """The entries from `row` on. The table's memory must reach that far: see `padded`."""
    return (
        table[INDEX(row), column],
        table[INDEX(row) + INDEX(1), column],
        table[INDEX(row) + INDEX(2), column],
        table[INDEX(row) + INDEX(3), column],
    )


@kernel
def gathered(values: np.ndarray, at: Any) -> Any:
    return lanes(values[at[0]], values[at[1]], values[at[2]], values[at[3]])


@kernel
def are_among_first(count: int) -> Any:
    return lanes(0.0, 1.0, 2.0, 3.0) < count


def padded(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros, column after column, with more behind them for lanes that start at the last."""
    size = int(np.prod(shape))
    return np.zeros(size + WIDTH, dtype)[:size].reshape(shape, order="F")

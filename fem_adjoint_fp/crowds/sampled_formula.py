"""A scalar UFL formula of one Function, at many of its values."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
import ufl.classes as node
from firedrake import COMM_SELF, Constant, Function, FunctionSpace, UnitIntervalMesh
from ufl.core.expr import Expr

_IN_NUMPY: dict[type, Callable[..., Any]] = {
    node.Sum: np.add,
    node.Product: np.multiply,
    node.Division: np.divide,
    node.Power: np.power,
    node.Abs: np.abs,
    node.Sqrt: np.sqrt,
    node.Exp: np.exp,
    node.Ln: np.log,
    node.Cos: np.cos,
    node.Sin: np.sin,
    node.Tanh: np.tanh,
    node.MinValue: np.fmin,
    node.MaxValue: np.fmax,
    node.Conditional: np.where,
    node.EQ: np.equal,
    node.NE: np.not_equal,
    node.LT: np.less,
    node.LE: np.less_equal,
    node.GT: np.greater,
    node.GE: np.greater_equal,
    node.AndCondition: np.logical_and,
    node.OrCondition: np.logical_or,
    node.NotCondition: np.logical_not,
}


def sample(formula: Expr, variable: Function, values: np.ndarray) -> np.ndarray:
    """By NumPy where it knows all the parts, which spares a mesh and a compiled form."""

    @cache
    def evaluate(part: Expr) -> Any:
        if part is variable:
            return values
        if isinstance(part, node.RealValue | node.Zero | Constant) and not part.ufl_shape:
            return np.float64(float(part))
        return _IN_NUMPY[type(part)](*map(evaluate, part.ufl_operands))

    try:
        with np.errstate(all="ignore"):
            return evaluate(formula) + np.zeros_like(values)
    except KeyError:
        return interpolated(formula, variable, values)


def interpolated(formula: Expr, variable: Function, values: np.ndarray) -> np.ndarray:
    """The same by Firedrake, on a mesh with a cell for each value."""
    W = FunctionSpace(UnitIntervalMesh(len(values), comm=COMM_SELF, reorder=False), "DG", 0)
    on_line = ufl.replace(formula, {variable: Function(W, val=values)})
    return Function(W).interpolate(on_line).dat.data_ro

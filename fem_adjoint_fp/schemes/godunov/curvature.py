"""Proving that a Hamiltonian is convex or concave in p, by rules of composition.

These are the rules of disciplined convex programming (Grant, Boyd and Ye, 2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .program import Operation


class _Shape(NamedTuple):
    """What is certain of a term: its curvature in p, its sign, and its degree as a polynomial."""

    is_convex: bool = False
    is_concave: bool = False
    is_positive: bool = False  # or zero, and the same for the next
    is_negative: bool = False
    degree: float = np.inf
    value: float = np.nan  # if it is one number everywhere

    def __neg__(self) -> "_Shape":
        return _Shape(
            self.is_concave, self.is_convex, self.is_negative, self.is_positive, self.degree
        )


def has_one_curvature(
    operations: Sequence[Operation], data: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> bool:
    """Of the last of `operations`, for rows of `data` within these ranges. False if not proved."""
    shapes: list[_Shape] = []
    for name, operands in operations:
        if name == "number":
            shapes.append(_constant(operands[0], operands[0]))
        elif name == "data":
            shapes.append(_constant(lowest[operands[0]], highest[operands[0]]))
        elif name == "p":
            shapes.append(_Shape(True, True, degree=1))
        else:
            base, *others = (shapes[k] for k in operands)
            if name in ("sqrt", "pow") and base.degree == 2 and not base.is_positive:
                is_norm = _is_sum_of_squares(operations, operands[0], data)
                base = base._replace(is_convex=True, is_positive=True) if is_norm else base
            shapes.append(_composed(name, base, *others))
    return shapes[-1].is_convex or shapes[-1].is_concave


def _is_sum_of_squares(operations: Sequence[Operation], last: int, data: np.ndarray) -> bool:
    """Whether a quadratic is nowhere negative, by the eigenvalues of its matrix on (1, p)."""

    def matrix(number: int) -> np.ndarray:
        name, operands = operations[number]
        result = np.zeros((len(data), 4, 4))
        if name == "p":
            result[:, 0, 1 + operands[0]] = 1
        elif name in ("number", "data"):
            result[:, 0, 0] = operands[0] if name == "number" else data[:, operands[0]]
        else:
            a, b = matrix(operands[0]), matrix(operands[-1])
            if name in ("add", "div"):
                return a + b if name == "add" else a / b[:, :1, :1]
            if name not in ("mul", "square"):
                return result + np.nan
            result = a * b[:, :1, :1] + b * a[:, :1, :1]
            result[:, 0, 0] /= 2
            result[:, 1:, 1:] += a[:, 0, 1:, None] * b[:, 0, None, 1:]
        return result

    forms = matrix(last)
    if not np.isfinite(forms).all():
        return False
    # With a unit diagonal, the units of p do not decide what counts as rounding.
    diagonals = np.abs(np.einsum("vkk->vk", forms))
    forms = forms + forms.transpose(0, 2, 1)
    if forms[diagonals == 0].any():
        return False
    scales = np.sqrt(np.where(diagonals > 0, diagonals, 1))
    values = np.linalg.eigvalsh(forms / scales[:, :, None] / scales[:, None])
    return bool((values[:, 0] >= -1e-12).all())


def _constant(lowest: float, highest: float) -> _Shape:
    return _Shape(True, True, lowest >= 0, highest <= 0, 0, lowest if lowest == highest else np.nan)


def _composed(name: str, a: _Shape, *others: _Shape) -> _Shape:
    b = others[0] if others else a
    if name == "add":
        return _either(a, b)._replace(degree=max(a.degree, b.degree))
    if name == "select" and a.degree == 0:
        return _either(*others)
    if name == "mul" or name == "div" and b.degree == 0:
        factor, term = (a, b) if a.degree == 0 else (b, a)
        if factor.degree == 0 and (factor.is_positive or factor.is_negative):
            return (term if factor.is_positive else -term)._replace(value=np.nan)
        degree = a.degree + b.degree
        return _Shape(degree <= 1, degree <= 1, degree=degree)
    if name == "div" and a.degree == 0:
        return _composed("mul", a, _power(b, -1))
    if name == "max":
        return _Shape(a.is_convex and b.is_convex, False, a.is_positive or b.is_positive)
    if name == "min":
        return -_composed("max", -a, -b)
    if name in ("square", "sqrt", "pow"):
        return _power(a, {"square": 2, "sqrt": 0.5, "pow": b.value}[name])
    if name in ("abs", "cosh"):
        return _Shape(a.degree <= 1 or a.is_convex and a.is_positive, False, True)
    return _Shape(name == "exp" and a.is_convex, name == "log" and a.is_concave, name == "exp")


def _either(a: _Shape, b: _Shape) -> _Shape:
    return _Shape(*(first and second for first, second in zip(a[:4], b[:4], strict=True)))


def _power(base: _Shape, exponent: float) -> _Shape:
    is_even, is_fraction = exponent % 2 == 0, exponent % 1 > 0  # A fraction needs a base above 0.
    is_positive = is_even or is_fraction or base.is_positive
    if base.degree == 2 and is_fraction and exponent >= 0.5 and base.is_positive:
        return _Shape(True, False, True)  # a power of a norm
    if exponent >= 1:
        is_convex = base.degree <= 1 and is_positive or base.is_convex and base.is_positive
        return _Shape(
            is_convex, False, is_positive, False, np.inf if is_fraction else exponent * base.degree
        )
    is_known = base.is_concave and (is_fraction or base.is_positive)
    return _Shape(is_known and exponent < 0, is_known and exponent > 0, is_positive)

"""How D_pH grows with p, where the structure of its expression shows that."""

from collections.abc import Sequence
from enum import IntEnum
from math import isclose, nan

from .program import Operation

_COMPARISONS = ("lt", "le", "eq")


class Form(IntEnum):
    """Of a term in p. Each holds the earlier ones, except that an affine term has no steps."""

    CONSTANT = 0
    STEPS = 1  # constant in pieces
    AFFINE = 2
    AFFINE_WITH_STEPS = 3
    OTHER = 4


def form(operations: Sequence[Operation], outputs: Sequence[int]) -> Form:
    """The simplest that all `outputs` are proved to have."""
    forms: list[Form] = []
    for name, operands in operations:
        if name in ("number", "data", "p"):
            forms.append(Form.AFFINE if name == "p" else Form.CONSTANT)
            continue
        parts = [forms[k] for k in operands]
        is_scaled = {"mul": min(parts), "div": parts[-1], "chain": parts[-1], "select": parts[0]}
        if name in _COMPARISONS:
            forms.append(min(max(parts), Form.STEPS))
        elif name == "add" or is_scaled.get(name) == Form.CONSTANT or max(parts) <= Form.STEPS:
            forms.append(_sum(parts))
        else:
            forms.append(Form.OTHER)
    return _sum([forms[k] for k in outputs])


def _sum(forms: Sequence[Form]) -> Form:
    is_mixed = Form.STEPS in forms and Form.AFFINE in forms
    return max(*forms, Form.AFFINE_WITH_STEPS if is_mixed else Form.CONSTANT)


def homogeneity(operations: Sequence[Operation], outputs: Sequence[int]) -> float:
    """The d for which all `outputs` grow by sᵈ if p does by s > 0; NaN if none is proved."""
    degrees: list[float | None] = []  # None for the number 0, which has every degree
    for name, operands in operations:
        if name in ("number", "data", "p"):
            degrees.append(None if (name, operands) == ("number", (0,)) else float(name == "p"))
            continue
        parts = [degrees[k] for k in operands]
        first, last = parts[0] or 0.0, parts[-1] or 0.0
        if name in ("add", "min", "max", "abs"):
            degrees.append(_common(parts))
        elif name in _COMPARISONS:
            degrees.append(0 * _common(parts))
        elif name == "select":
            degrees.append(_common(parts[1:]) if first == 0 else nan)
        elif name in ("mul", "square"):
            degrees.append(first + last)
        elif name in ("div", "chain"):
            degrees.append(first - last)
        elif name == "sqrt":
            degrees.append(first / 2)
        elif name == "pow" and (exponent := operations[operands[1]])[0] == "number":
            degrees.append(first * exponent[1][0])
        else:
            degrees.append(nan if any(parts) else 0.0)
    return _common([degrees[k] for k in outputs])


def _common(degrees: Sequence[float | None]) -> float:
    known = [degree for degree in degrees if degree is not None] or [0.0]
    return known[0] if all(isclose(degree, known[0], abs_tol=1e-14) for degree in known) else nan

"""How D_pH grows with p, where the structure of its expression shows that."""

from collections.abc import Sequence
from math import inf, isclose, nan

from .program import Operation

_COMPARISONS = ("lt", "le", "eq")


def is_affine(operations: Sequence[Operation], outputs: Sequence[int]) -> bool:
    """Whether each of the `outputs` is a polynomial in p, of the first degree at most."""
    degrees: list[float] = []
    for name, operands in operations:
        if name in ("number", "data", "p"):
            degrees.append(float(name == "p"))
            continue
        parts = [degrees[k] for k in operands]
        if name == "mul":
            degrees.append(sum(parts))
        elif name == "add" or name == "select" and parts[0] == 0:
            degrees.append(max(parts))
        elif name in ("div", "chain") and parts[1] == 0:
            degrees.append(parts[0])
        else:
            degrees.append(inf if any(parts) else 0)
    return all(degrees[k] <= 1 for k in outputs)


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

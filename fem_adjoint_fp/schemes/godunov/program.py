"""A Hamiltonian in UFL as straight-line C, with all that does not depend on p set apart as data."""

from typing import Any

import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from ...discrete.sampling import expanded
from ...discrete.watch import data_in

OPERATIONS = {
    classes.Sum: "add",
    classes.Product: "mul",
    classes.Division: "div",
    classes.Power: "pow",
    classes.Abs: "abs",
    classes.Ln: "log",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.AndCondition: "min",
    classes.OrCondition: "max",
    classes.NotCondition: "not",
    classes.LT: "lt",
    classes.LE: "le",
    classes.EQ: "eq",
    classes.Conditional: "select",
} | {
    getattr(classes, name): name.lower()
    for name in "Sqrt Exp Cos Sin Tan Cosh Sinh Tanh Acos Asin Atan Atan2 Erf".split()  # noqa: SIM905
}


# A name, and the numbers of earlier operations; or a value, or an index into the data or p.
Operation = tuple[str, tuple[Any, ...]]


class Components:
    """Takes tensors apart, once their algebra is lowered to indices."""

    def __init__(self) -> None:
        self._scalars: dict[Any, Expr] = {}

    def scalar(self, e: Expr, component: tuple[int, ...], indices: dict[Any, int]) -> Expr:
        """One component of `e`, with values for its free indices."""
        key = e, component, tuple(indices[count] for count in e.ufl_free_indices)
        if key not in self._scalars:
            self._scalars[key] = self._expanded(e, component, indices)
        return self._scalars[key]

    def _expanded(self, e: Expr, component: tuple[int, ...], indices: dict[Any, int]) -> Expr:
        first, second = (*e.ufl_operands, e, e)[:2]
        if isinstance(e, classes.Zero):
            return ufl.zero()
        if e._ufl_is_terminal_ or isinstance(e, classes.Grad):
            return e[component] if component else e
        if isinstance(e, classes.Indexed):
            at = [
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in second
            ]
            return self.scalar(first, tuple(at), indices)
        if isinstance(e, classes.ComponentTensor):
            bound = {i.count(): k for i, k in zip(second, component, strict=True)}
            return self.scalar(first, (), indices | bound)
        if isinstance(e, classes.IndexSum):
            each = ({second[0].count(): k} for k in range(e.dimension()))
            return ufl.as_ufl(sum(self.scalar(first, component, indices | at) for at in each))
        if isinstance(e, classes.ListTensor):
            return self.scalar(e.ufl_operands[component[0]], component[1:], indices)
        if isinstance(e, classes.Variable | classes.Conj | classes.Real):
            return self.scalar(first, component, indices)
        parts = (self.scalar(o, component if o.ufl_shape else (), indices) for o in e.ufl_operands)
        return e._ufl_expr_reconstruct_(*parts)


class Program:
    """Computes H and D_pH from `p`.

    Attributes:
        data: The scalars in UFL that it reads at each vertex.
        operations: All, in their order.
        value_operations: Those that give H, which is the last of them.
        gradient: The numbers of those that are the components of D_pH.
    """

    def __init__(self, value: Expr, gradient: Expr, p: Function) -> None:
        self._p = p
        self._slots: dict[Expr, int] = {}
        self._operations: dict[Operation, int] = {}
        scalar = Components().scalar
        self._numbers: dict[Any, int] = {}
        value, gradient = (expanded(apply_algebra_lowering(e)) for e in (value, gradient))
        self._outputs = [self._emit(scalar(value, (), {}), False, False)]
        self.value_operations = list(self._operations)
        for k in range(len(p)):
            self._outputs.append(self._emit(scalar(gradient, (k,), {}), True, False))
        self.data, self.operations = list(self._slots), list(self._operations)
        self.gradient = self._outputs[1:]

    def slots_in_gradient(self) -> list[int]:
        """The places in `data` of what D_pH depends on."""
        slots, needed = [], set(self.gradient)
        for number, (name, operands) in reversed(list(enumerate(self.operations))):
            if number in needed and name == "data":
                slots.append(operands[0])
            elif number in needed and name not in ("number", "p"):
                needed.update(operands)
        return slots

    def source(self, kind: str, prefix: str) -> str:
        """The C function `prefix`hamiltonian, on values of the type `kind`."""
        lines = [
            f"static inline void @hamiltonian(const double *data, const {kind} *p, {kind} *out) {{"
        ]
        for number, (name, operands) in enumerate(self.operations):
            if name == "mul":
                # A range is multiplied faster by a number than by another range.
                operands = tuple(sorted(operands, key=lambda k: not self._is_number(k)))
                name = "scale" if self._is_number(operands[0]) else name
            leaves = {"number": "@number({!r})", "data": "@number(data[{}])", "p": "p[{}]"}
            call = leaves.get(name, f"@{name}({', '.join(['v{}'] * len(operands))})")
            lines.append(f"const {kind} v{number} = {call.format(*operands)};")
        lines += [f"out[{k}] = v{number};" for k, number in enumerate(self._outputs)]
        return "\n  ".join(lines).replace("@", prefix).replace("inf)", "INFINITY)") + "\n}\n"

    def _is_number(self, operation: int) -> bool:
        return self.operations[operation][0] in ("number", "data")

    def _emit(self, e: Expr, is_derivative: bool, is_in_branch: bool) -> int:
        key = e, is_derivative, is_in_branch
        if key not in self._numbers:
            self._numbers[key] = self._number(self._operation(e, is_derivative, is_in_branch))
        return self._numbers[key]

    def _number(self, operation: Operation) -> int:
        return self._operations.setdefault(operation, len(self._operations))

    def _operation(self, e: Expr, is_derivative: bool, is_in_branch: bool) -> Operation:
        if isinstance(e, classes.Zero | classes.ScalarValue):
            return "number", (float(e),)
        if not any(item is self._p for item in data_in(e)):
            return "data", (self._slot(e, is_in_branch),)
        if isinstance(e, classes.Indexed):
            return "p", (int(e.ufl_operands[1][0]),)
        is_in_branch |= isinstance(e, classes.Conditional)
        operands = tuple(self._emit(part, is_derivative, is_in_branch) for part in e.ufl_operands)
        if isinstance(e, classes.GT | classes.GE):
            return "lt" if isinstance(e, classes.GT) else "le", operands[::-1]
        if isinstance(e, classes.NE):
            return "not", (self._number(("eq", operands)),)
        if type(e) not in OPERATIONS:
            raise ValueError(
                f"the Hamiltonian applies {type(e).__name__} to p, and no bound on that is known; "
                "write it with powers, elementary functions and conditionals"
            )
        name = OPERATIONS[type(e)]
        is_square = name == "pow" and e.ufl_operands[1] == classes.IntValue(2)
        if is_square or name == "mul" and operands[0] == operands[1]:
            return "square", operands[:1]
        return "chain" if is_derivative and name == "div" else name, operands

    def _slot(self, e: Expr, is_in_branch: bool) -> int:
        if isinstance(e, classes.Condition):
            e = ufl.conditional(e, 1.0, 0.0)
        elif is_in_branch and constant_component(e) is None:
            # It may have no value where its branch is not taken, and quadrature would spread that.
            e = ufl.conditional(ufl.lt(abs(e), 1e300), e, 0.0)
        return self._slots.setdefault(e, len(self._slots))


def constant_component(e: Expr) -> tuple[Any, tuple[int, ...]] | None:
    """The Constant and the index that `e` is, if it is one."""
    whole, index = e.ufl_operands if isinstance(e, classes.Indexed) else (e, ())
    is_constant = whole._ufl_is_terminal_ and data_in(whole) and not isinstance(whole, Function)
    return (whole, tuple(map(int, index))) if is_constant else None

"""Other names for a Function: `split(w)[1]` for `w.sub(1)`, or a shallow copy."""

import numpy as np
import ufl
from firedrake import Function
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals


def in_terms_of(expression: Expr, *fields: object) -> Expr:
    """`expression` with each of the Functions among `fields` in the place of its aliases."""
    names = {id(field.dat): field for field in fields if isinstance(field, Function)}
    found = {}
    for item in traverse_unique_terminals(expression) if names else ():
        if not isinstance(item, Function) or not any(id(part) in names for part in item.dat):
            continue
        parts = [names.get(id(part.dat), part) for part in item.subfunctions]
        if item.ufl_shape:
            entries = [part[k] if k else part for part in parts for k in np.ndindex(part.ufl_shape)]
            found[item] = ufl.as_vector(entries)
        elif parts[0] is not item:
            found[item] = parts[0]
    return ufl.replace(expression, found) if found else expression

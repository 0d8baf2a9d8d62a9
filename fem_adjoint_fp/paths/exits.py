"""The ways in which `bcs` let a path leave."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl import classes
from ufl.core.expr import Expr

from ..boundary import Absorbing, Conditions, StateConstraint, named_facets, split_regions
from ..coefficients import Nonlocal, Term
from ..equations.conditions import BoundaryConditions
from .cells import SEAM, Cells
from .law import require_continuous


class Exit(NamedTuple):
    label: str
    restart: Any
    formulas: tuple[Expr, ...] = ()


class Exits:
    """They are numbered through these four lists.

    Attributes:
        leaks: Regions with a rate, which is their formula.
        regions: Those that a condition gives: whether it holds, the distance, and its gradient.
        facets: Boundaries, inner curves, and regions of the mesh.
        porous: Walls with a rate, which is their formula.
        marks: Those of the cells' facets, with the numbers of the last two kinds.
        of_cells: The number of the region of the mesh that holds each cell, or -1.
        on_facet, is_held: Mark the vertices of `facets`, and those of `regions` too.
    """

    def __init__(self, cells: Cells, bcs: Conditions, t: Constant, rho: Function | None) -> None:
        V, kinds = cells.V, (Absorbing, StateConstraint)
        conditions = BoundaryConditions(V, bcs, allowed=kinds, unknown="paths")
        self.leaks: list[Exit] = []
        self.regions: list[Exit] = []
        facets, porous, of_mesh = [], [], []
        for bc, labels, regions in conditions.exit_parts:
            if isinstance(bc.rate, Nonlocal):
                raise ValueError("paths cannot follow a Nonlocal rate; write it with rho")
            if bc.rate is not None:
                rate = Term(bc.rate, "rate", V, t, rho).expression
                self.leaks += [Exit(k, bc.restart, (rate * item,)) for k, item in regions.items()]
                if (where := split_regions(bc.where)[0]) is not None:
                    for label, part in named_facets(V, where).items():
                        porous.append((Exit(label, bc.restart, (rate,)), part))
                continue
            for label in sorted(labels - regions.keys()):
                facets.append((Exit(label, bc.restart), conditions.absorbing[label]))
            for label, inside in regions.items():
                if isinstance(inside, Function):
                    of_mesh.append((Exit(label, bc.restart), inside))
                else:
                    formulas = inside, *_distance(inside.ufl_operands[0])
                    self.regions.append(Exit(label, bc.restart, formulas))
        self.facets = [exit for exit, _ in facets + of_mesh]
        self.porous = [exit for exit, _ in porous]
        self.all = self.leaks + self.regions + self.facets + self.porous

        self.marks, self.of_cells = cells.marks.copy(), np.full(len(cells.marks), -1)
        first = len(self.leaks) + len(self.regions)
        for number, (_, part) in enumerate(facets, first):
            self.marks[(cells.by_corner(part.shares) > 0) & (self.marks < 0)] = number
        for number, (_, inside) in enumerate(of_mesh, first + len(facets)):
            is_in = (cells.by_cell(inside.dat.data_ro) > 0) & (self.of_cells < 0)
            self.of_cells[is_in] = number
            self.marks[is_in[cells.next] & (cells.next >= 0) & (self.marks < 0)] = number
        cell, facet = np.nonzero(self.marks >= 0)
        self.on_facet = np.zeros(V.dim(), dtype=bool)
        self.on_facet[cells.vertices[cell[:, None], cells.facet_corners[facet]]] = True
        self.is_held = self.on_facet | cells.by_vertex(conditions.dirichlet)
        # A Region's formula does not see an edge on a seam from the other side, so creep up to it.
        cell, facet = np.nonzero(cells.marks == SEAM)
        on_seam = cells.vertices[cell[:, None], cells.facet_corners[facet]]
        self.on_facet[on_seam] = self.is_held[on_seam]
        for number, (exit, part) in enumerate(porous, first + len(self.facets)):
            is_on = cells.by_corner(part.shares) > 0
            if (is_on & ((cells.next >= 0) | (self.marks >= 0))).any():
                raise ValueError(
                    f"paths take a rate on a wall or in a Region, but {exit.label!r} lies inside "
                    "the mesh, or shares a facet with another wall that has a rate"
                )
            self.marks[is_on] = number


def _distance(condition: Expr) -> tuple[Expr, Expr]:
    """To first order, the signed distance from where `condition` holds, and its gradient."""
    if isinstance(condition, classes.NotCondition):
        distance, normal = _distance(condition.ufl_operands[0])
        return -distance, -normal
    left, right = condition.ufl_operands
    if isinstance(condition, classes.AndCondition | classes.OrCondition):
        (a, m), (b, n) = _distance(left), _distance(right)
        is_first = a > b if isinstance(condition, classes.AndCondition) else a < b
        return ufl.conditional(is_first, a, b), ufl.conditional(is_first, m, n)
    if isinstance(condition, classes.EQ | classes.NE) or not ufl.domain.extract_domains(condition):
        raise ValueError("paths need each condition of a Region to be an inequality in x")
    level = left - right if isinstance(condition, classes.LT | classes.LE) else right - left
    require_continuous(level, "formula of a Region", ", or name a region of the mesh")
    steepness = ufl.sqrt(ufl.dot(ufl.grad(level), ufl.grad(level)))
    return level / steepness, ufl.grad(level) / steepness

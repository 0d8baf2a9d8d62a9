"""Meshes and measurements that several test files share."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    PeriodicUnitIntervalMesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    as_vector,
    assemble,
    conditional,
    cos,
    dx,
    floor,
    sin,
)

import fem_adjoint_fp as fp

MESHES = Path(__file__).parent.parent / "meshes"

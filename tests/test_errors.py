"""Errors reach another process whole, and a Firedrake of other numbers is refused."""

import importlib
import inspect
import pickle
import pkgutil

import numpy as np
import pytest
from firedrake import dot
from firedrake.petsc import PETSc
from geometries import MESHES, field, interval

import fem_adjoint_fp as fp


def error_classes():
    for found in pkgutil.walk_packages(fp.__path__, "fem_adjoint_fp."):
        if not found.name.endswith(("__main__", "gmsh_worker")):  # which are programs
            for _, kind in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
                if issubclass(kind, BaseException) and kind.__module__ == found.name:
                    yield kind


def copied(error):
    copy = pickle.loads(pickle.dumps(error))
    assert type(copy) is type(error) and str(copy) == str(error)
    return copy


def test_every_error_class_can_be_pickled():
    """Without its `__init__`, which need not take the message."""
    kinds = list(error_classes())
    assert {fp.StepTooLarge, fp.AccuracyWarning} < set(kinds)
    for kind in kinds:
        error = kind.__new__(kind, "what happened")
        error.add_note("and where")
        assert copied(error).__notes__ == ["and where"], kind


def test_a_step_that_is_too_large_keeps_its_time_and_its_limit():
    V = interval(10)
    model = fp.FokkerPlanck(fp.Generator(V, lambda x, p: -p[0]), field(V, lambda x: 1 + x[0]))
    with pytest.raises(fp.StepTooLarge, match="at t = 0") as failure:
        model.advance(1)
    assert copied(failure.value).limit == failure.value.limit


def test_an_unsolved_game_keeps_its_residuals():
    V = interval(10)
    generator = fp.Generator(V, lambda x, p: dot(p, p) / 2, 0.01)
    with pytest.raises(fp.ConvergenceError) as failure:
        fp.solve_mfg(
            generator, field(V, lambda x: x[0]), lambda rho: rho, steps=2, max_iterations=1
        )
    copy = copied(failure.value)
    assert copy.residuals == failure.value.residuals and len(copy.residuals) == 2
    assert copy.solution is None and failure.value.solution.iterations == 1


@pytest.mark.parametrize(
    ("scalar", "name"),
    [(np.complex128, "complex"), (np.complex64, "complex"), (np.float32, "single-precision")],
)
def test_a_firedrake_of_other_numbers_is_refused_by_name(scalar, name, monkeypatch):
    """Only PETSc's report of its numbers is changed."""
    V = interval(4)
    rho = field(V, lambda x: x[0] / 2)
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    for call in (
        lambda: fp.Generator(V, lambda x, p: p[0]),
        lambda: fp.Hughes(rho, 1),
        lambda: fp.solve_eikonal(V, 1),
        lambda: fp.point_mass(V, 0.5),
        lambda: fp.load_mesh(MESHES / "islands.geo"),
    ):
        with pytest.raises(ValueError, match=f"this Firedrake is {name}"):
            call()

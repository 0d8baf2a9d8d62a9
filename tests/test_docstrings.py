"""Each public name describes every argument, and has an example that runs."""

import doctest
import inspect
import re
import shutil

import firedrake
import pytest
from geometries import MESHES, from_values, interval

import fem_adjoint_fp as fp

OURS = [name for name in fp.__all__ if getattr(fp, name).__module__.startswith("fem_adjoint_fp")]


def undescribed(function, text):
    """Arguments that head no entry under Args, and stand nowhere in backticks."""
    heads = ", ".join(re.findall(r"^    ([\w, ]+):", text, re.MULTILINE)).split(", ")
    described = {"self", *heads, *re.findall(r"`(\w+)`", text)}
    return [name for name in inspect.signature(function).parameters if name not in described]


@pytest.mark.parametrize("name", OURS)
def test_every_argument_is_described(name):
    item = getattr(fp, name)
    if inspect.isfunction(item) or inspect.isfunction(item.__init__):
        assert undescribed(item, inspect.getdoc(item)) == []
    for key, method in inspect.getmembers(item, inspect.isfunction):
        if not key.startswith("_"):
            assert undescribed(method, inspect.getdoc(method)) == [], key


@pytest.mark.parametrize("name", OURS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    """With the names and the files that docs/interface.md gives the examples."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(MESHES, "meshes")
    (tmp_path / "room.wkt").write_text("POLYGON ((0 0, 4 0, 4 3, 0 3, 0 0))")
    V = interval(20)
    given = dict(fp=fp, V=V, rho=from_values(V, 1), x=firedrake.SpatialCoordinate(V.mesh())[0])
    text = inspect.getdoc(getattr(fp, name))
    example = doctest.DocTestParser().get_doctest(text, vars(firedrake) | given, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried > 0 and failed == 0

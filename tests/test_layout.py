"""Imports inside the package go one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import fem_adjoint_fp as fp

PACKAGE = Path(fp.__file__).parent
# Each part may import from the lines below its own. Files stand above the schemes, which know none.
LAYERS = [
    "__init__ __main__",
    "cli",
    "crowds paths",
    "games eikonal questions refinement",
    "models",
    "gradients",
    "stepping",
    "equations output",
    "generator boundary",
    "point",
    "meshing",
    "schemes",
    "hamiltonian viscosity sde weight",
    "coefficients",
    "discrete errors",
]


def imports_by_module():
    """For each module, those that it imports from the package; all as dotted paths within it."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(("root", *parts[:-1]))
        found[".".join(parts).removesuffix(".__init__")] = {
            resolve_name("." * node.level + (node.module or alias.name), package).partition(".")[2]
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.level
            for alias in node.names
        }
    return found


def test_each_part_imports_only_from_lower_layers():
    depths = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}
    crossings = {
        (module.partition(".")[0], other.partition(".")[0])
        for module, imported in imports_by_module().items()
        for other in imported
    }
    assert ("generator", "schemes") in crossings
    assert [(a, b) for a, b in crossings if a != b and depths[a] >= depths[b]] == []


def test_no_modules_import_each_other_in_a_circle():
    order = list(TopologicalSorter(imports_by_module()).static_order())
    assert order.index("schemes.base") < order.index("generator") < order.index("crowds.hughes")


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}

"""Imports flow one way, as docs/architecture.md lays out."""

import ast

from helpers.common import ROOT

LAYERS = [
    "errors support",
    "kernels",
    "meshes reading",
    "geometry",
    "forms",
    "assembly",
    "solvers",
    "results",
    "data",
    "methods",
    "problem",
    "physics studies",
    "output",
    "paper",
    "cli __init__ __main__",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def imports():
    """Pairs of a file's place in the package and a dotted name that it imports."""
    for path in (ROOT / "fdal_dolfinx").rglob("*.py"):
        place = path.relative_to(ROOT / "fdal_dolfinx").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((place, f"{node.module}.{n.name}".split(".")) for n in node.names)
            elif isinstance(node, ast.Import):
                yield from ((place, n.name.split(".")) for n in node.names)


def test_no_module_imports_from_a_later_layer():
    backwards = [
        (place, name)
        for place, name in imports()
        if name[0] == "fdal_dolfinx" and DEPTH[name[1]] > DEPTH[place[0]]
    ]
    assert backwards == []


def test_solvers_see_no_mesh_or_form():
    names = {tuple(name[:2]) for place, name in imports() if place[0] == "solvers"}
    assert not {name for name in names if name[0] in ("dolfinx", "ufl", "basix")}
    assert not names & {("fdal_dolfinx", "meshes"), ("fdal_dolfinx", "geometry")}

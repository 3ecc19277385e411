"""The package and its tests are laid out as docs/architecture.md says."""

import ast
import re
from collections import Counter

from helpers.common import ROOT

PACKAGE = ROOT / "fdal_dolfinx"
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


def imports(folder):
    """Pairs of a file's path within the folder and a name that it imports, both as tuples."""
    for path in folder.rglob("*.py"):
        place = path.relative_to(folder).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            yield from ((place, tuple(name.split("."))) for name in names)


def layers():
    """The row of each folder or module in the page's table. The package's own files come last."""
    table = ARCHITECTURE.split("## Folders")[1].split("\n## ")[0]
    cells = [*re.findall(r"^\| (`.*?) \|", table, re.MULTILINE), "`__init__.py`, `__main__.py`"]
    return {
        tuple(name.split("/")): row
        for row, cell in enumerate(cells)
        for name in re.findall(r"`([\w/]+)(?:/|\.py)`", cell)
    }


def test_no_module_imports_from_a_later_layer():
    rows = layers()

    def row(place):
        return rows[place[:2] if place[:2] in rows else place[:1]]

    backwards = [
        (place, name)
        for place, name in imports(PACKAGE)
        if name[0] == "fdal_dolfinx" and row(name[1:]) > row(place)
    ]
    assert backwards == []


def test_solvers_see_no_mesh_or_form():
    names = {name[:2] for _, name in imports(PACKAGE / "solvers")}
    assert not {name for name in names if name[0] in ("dolfinx", "ufl", "basix")}
    assert not names & {("fdal_dolfinx", "meshes"), ("fdal_dolfinx", "geometry")}


def test_no_test_imports_another():
    modules = {path.stem for path in (ROOT / "tests").rglob("test_*.py")}
    assert [pair for pair in imports(ROOT / "tests") if modules & set(pair[1])] == []


def test_no_folder_has_more_than_15_files():
    counts = Counter(p.parent for p in PACKAGE.rglob("*") if p.suffix in (".py", ".c", ".h"))
    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_each_folder_says_what_is_in_it():
    files = {path.parent / "__init__.py" for path in PACKAGE.rglob("*.py")}
    assert [f for f in files if not ast.get_docstring(ast.parse(f.read_text("utf-8")))] == []


def test_the_paths_on_the_page_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py|\.c|\.h))`", ARCHITECTURE)
    assert len(paths) > 50
    assert [p for p in paths if not ((PACKAGE / p).exists() or (ROOT / p).exists())] == []

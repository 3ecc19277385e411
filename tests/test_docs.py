"""The manual's examples run, its links lead somewhere, and it names all that is exported."""

import re
import shutil

import pytest

import fdal_dolfinx as fdal
from fdal_dolfinx.solvers.registry import SOLVERS
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    names, registered = {}, set(SOLVERS)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    for added in set(SOLVERS) - registered:
        del SOLVERS[added]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_describes_every_name_and_solver():
    api, solvers = ((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "solvers.md"))
    assert [name for name in fdal.__all__ if f"`{name}" not in api] == []
    assert [name for name in SOLVERS if f"| `{name}` |" not in solvers] == []

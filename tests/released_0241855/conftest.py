import shutil
import sys
import warnings

import pytest

from .common import DATA


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Run among copies of the input files, and undo what a demo does to the interpreter."""
    for name in ("layer.msh", "wall.msh", "chip.step", "disks.csv"):
        shutil.copyfile(DATA / name, tmp_path / name)
    for name in ("steel.msh", "copper.msh"):
        shutil.copyfile(DATA / "layer.msh", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FDAL_ESTIMATE", "0")
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

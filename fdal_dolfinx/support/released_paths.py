"""Keeps the import paths of earlier releases working, as other names of today's modules."""

from __future__ import annotations

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "fdal_dolfinx."
_MOVED = {
    "meshes.reading": "reading",
    "parallel": "support.parallel",
    "solvers.cycle": "solvers.multigrid",
    "solvers.local": "methods.dlm.default.local",
    "solvers.registry": "methods.registry",
    "solvers.spectra": "methods.dlm.published.spectra",
}


class ReleasedPaths(MetaPathFinder, Loader):
    """For `sys.meta_path`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED
        return ModuleSpec(name, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        today = _MOVED[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(_PACKAGE + today)

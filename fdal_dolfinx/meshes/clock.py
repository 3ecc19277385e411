"""Remembers how long the library took to make a mesh, for the run report."""

from __future__ import annotations

import functools
import time
import weakref
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from petsc4py import PETSc

from dolfinx.mesh import Mesh

_P = ParamSpec("_P")
_R = TypeVar("_R")
_seconds: weakref.WeakKeyDictionary[Mesh, float] = weakref.WeakKeyDictionary()


def timed(make: Callable[_P, _R]) -> Callable[_P, _R]:
    """Time a function that returns a mesh, alone or first in a tuple."""

    @functools.wraps(make)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        start = time.perf_counter()
        with PETSc.Log.Stage("fdal mesh"):
            made = make(*args, **kwargs)
        _seconds[made[0] if isinstance(made, tuple) else made] = time.perf_counter() - start
        return made

    return wrapper


def seconds_to_make(mesh: Mesh) -> float:
    """The time that a mesh took; zero for a mesh made elsewhere."""
    return _seconds.get(mesh, 0.0)

"""Elliptic interface problems on unfitted meshes, with FEniCSx and PETSc."""

import sys
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fdal_dolfinx.errors import FdalError, InputError, SolverError
from fdal_dolfinx.support.environment import require as _require
from fdal_dolfinx.support.released_paths import ReleasedPaths as _ReleasedPaths

# First, since an old checkout leaves folders of bytecode behind, which would pass for packages.
sys.meta_path.insert(0, _ReleasedPaths())

# The wheel of DOLFINx needs MPI loaded first, and the user's next line may import DOLFINx.
# If this fails, the first use of the library says why.
with suppress(ImportError, RuntimeError):
    import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from fdal_dolfinx.geometry.shapes.balls import Balls as Balls
    from fdal_dolfinx.geometry.shapes.files import read_shape as read_shape
    from fdal_dolfinx.geometry.shapes.implicit import Implicit as Implicit
    from fdal_dolfinx.meshes.box import box_mesh as box_mesh
    from fdal_dolfinx.meshes.round import ball_mesh as ball_mesh
    from fdal_dolfinx.meshes.round import disk_mesh as disk_mesh
    from fdal_dolfinx.methods.dlm.coupling import assemble_coupling as assemble_coupling
    from fdal_dolfinx.nonlinear.problem import (
        NonlinearInterfaceProblem as NonlinearInterfaceProblem,
    )
    from fdal_dolfinx.output.paraview import write_fields as write_fields
    from fdal_dolfinx.output.picture import plot as plot
    from fdal_dolfinx.output.report import summary as summary
    from fdal_dolfinx.output.report import write_report as write_report
    from fdal_dolfinx.physics.conditions.loads import Convection as Convection
    from fdal_dolfinx.physics.conditions.loads import Flux as Flux
    from fdal_dolfinx.physics.conditions.loads import Radiation as Radiation
    from fdal_dolfinx.physics.conditions.loads import Traction as Traction
    from fdal_dolfinx.physics.diffusion import diffusion as diffusion
    from fdal_dolfinx.physics.elasticity import elasticity as elasticity
    from fdal_dolfinx.physics.values.nonlinear import Nonlinear as Nonlinear
    from fdal_dolfinx.problem import InterfaceProblem as InterfaceProblem
    from fdal_dolfinx.reading import Part as Part
    from fdal_dolfinx.reading import read_mesh as read_mesh
    from fdal_dolfinx.reading.particles import read_particles as read_particles
    from fdal_dolfinx.results.solution import Solution as Solution
    from fdal_dolfinx.studies.effective import effective_conductivity as effective_conductivity
    from fdal_dolfinx.studies.effective import effective_stiffness as effective_stiffness

# The names that need DOLFINx, and their modules. They load on first use, so that `fdal --help`
# and the advice on installing work without it.
_MODULES = {
    "Balls": "geometry.shapes.balls",
    "Convection": "physics.conditions.loads",
    "Flux": "physics.conditions.loads",
    "Implicit": "geometry.shapes.implicit",
    "InterfaceProblem": "problem",
    "Nonlinear": "physics.values.nonlinear",
    "NonlinearInterfaceProblem": "nonlinear.problem",
    "Part": "reading",
    "Radiation": "physics.conditions.loads",
    "Solution": "results.solution",
    "Traction": "physics.conditions.loads",
    "assemble_coupling": "methods.dlm.coupling",
    "ball_mesh": "meshes.round",
    "box_mesh": "meshes.box",
    "diffusion": "physics.diffusion",
    "disk_mesh": "meshes.round",
    "effective_conductivity": "studies.effective",
    "effective_stiffness": "studies.effective",
    "elasticity": "physics.elasticity",
    "plot": "output.picture",
    "read_mesh": "reading",
    "read_particles": "reading.particles",
    "read_shape": "geometry.shapes.files",
    "summary": "output.report",
    "write_fields": "output.paraview",
    "write_report": "output.report",
}

__all__ = ["FdalError", "InputError", "SolverError", *_MODULES]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _require()
    globals()[name] = value = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)

"""Elliptic interface problems on unfitted meshes, with FEniCSx and PETSc."""

from fdal_dolfinx.coupling.assemble import assemble_coupling
from fdal_dolfinx.errors import FdalError, InputError, SolverError
from fdal_dolfinx.meshes.box import box_mesh
from fdal_dolfinx.meshes.reading import read_mesh
from fdal_dolfinx.meshes.round import ball_mesh, disk_mesh
from fdal_dolfinx.physics import diffusion, elasticity
from fdal_dolfinx.problem import InterfaceProblem
from fdal_dolfinx.solution import Solution

__all__ = [
    "FdalError",
    "InputError",
    "InterfaceProblem",
    "Solution",
    "SolverError",
    "assemble_coupling",
    "ball_mesh",
    "box_mesh",
    "diffusion",
    "disk_mesh",
    "elasticity",
    "read_mesh",
]

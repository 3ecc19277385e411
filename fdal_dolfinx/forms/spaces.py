"""What two spaces must satisfy to be coupled."""

from __future__ import annotations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import FunctionSpace, functionspace
from dolfinx.mesh import Mesh

from fdal_dolfinx.errors import InputError

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_spaces(body: FunctionSpace, background: FunctionSpace) -> None:
    """Raise an `InputError` on every rank unless the spaces can be coupled."""
    if MPI.Comm.Compare(body.mesh.comm, background.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"The body and the background are on different communicators (of "
            f"{body.mesh.comm.size} and {background.mesh.comm.size} ranks). Create both on one."
        )
    _check_space(body, "body")
    _check_space(background, "background")
    if body.mesh.geometry.dim != background.mesh.geometry.dim:
        raise InputError(
            f"The body has dimension {body.mesh.geometry.dim} and the background "
            f"{background.mesh.geometry.dim}. Mesh both in the same dimension."
        )
    if tuple(body.value_shape) != tuple(background.value_shape):
        raise InputError(
            f"The value shape is {tuple(body.value_shape)} on the body and "
            f"{tuple(background.value_shape)} on the background. Give both spaces the same."
        )


def check_mesh(mesh: Mesh, name: str) -> None:
    """Raise an `InputError` on every rank unless points can be located in the mesh."""
    cell = mesh.topology.cell_type.name
    if cell not in _CELLS or mesh.topology.dim != mesh.geometry.dim:
        raise InputError(
            f"The {name} has {cell} cells in dimension {mesh.geometry.dim}. It must fill an "
            f"area in 2D or a volume in 3D, with one of: {', '.join(_CELLS)}."
        )
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError(f"The {name} mesh has no cells.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"The {name} mesh is in single precision. Create it with float64.")
    if not mesh.comm.allreduce(bool(np.isfinite(mesh.geometry.x).all()), MPI.LAND):
        raise InputError(f"The {name} mesh has coordinates that are not finite.")


def has_plain_basis(space: FunctionSpace) -> bool:
    """Whether each component is a sum of the same scalar basis functions in every cell."""
    element = space.ufl_element()
    return not (
        element.is_mixed
        or element.is_quadrature
        or element.is_symmetric
        or space.component()
        or element.map_type != basix.MapType.identity
        or space.element.needs_dof_transformations
    )


def _check_space(space: FunctionSpace, name: str) -> None:
    check_mesh(space.mesh, name)
    if not has_plain_basis(space):
        raise InputError(
            f"The {name} space cannot be coupled. Use a scalar or blocked Lagrange space, "
            "continuous or not; collapse a subspace first."
        )


def discontinuous(space: FunctionSpace) -> FunctionSpace:
    """The DG space that holds a scalar space's functions."""
    return functionspace(space.mesh, ("DG", space.ufl_element().embedded_superdegree))

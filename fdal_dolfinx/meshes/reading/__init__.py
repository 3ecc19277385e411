"""Reads mesh files: `formats` parses them, the other modules make a DOLFINx mesh of the result."""

from __future__ import annotations

import os
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.clock import timed
from fdal_dolfinx.meshes.reading.cleaning import clean
from fdal_dolfinx.meshes.reading.contents import Contents
from fdal_dolfinx.meshes.reading.distributing import CellTags, distribute
from fdal_dolfinx.meshes.reading.formats import parse
from fdal_dolfinx.meshes.reading.raising import raise_order
from fdal_dolfinx.meshes.reading.splitting import split
from fdal_dolfinx.meshes.reading.validity import check_no_overlap, orient
from fdal_dolfinx.support.parallel import fail_together

__all__ = ["CellTags", "read_mesh"]


@timed
def read_mesh(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Mesh, CellTags | None]:
    """Read a planar or solid mesh on rank 0 and distribute it. Collective.

    Only the cells of the highest dimension are kept. Second-order cells stay curved, and mixed
    cell types are split into triangles or tetrahedra.

    Args:
        path: A Gmsh, XDMF, VTK, VTU, Abaqus or Medit file.
        comm: The communicator of the new mesh.

    Returns:
        The mesh and its cell tags, which are None if the file marks no cell. A cell in several
        groups has the tag of the smallest one; between equal groups, the lowest tag.

    Raises:
        InputError: On every rank, if the file is unreadable or holds no valid mesh.
    """
    contents = None
    with fail_together(comm):
        if comm.rank == 0:
            contents = _load(Path(path))
    return distribute(comm, contents)


def _load(path: Path) -> Contents:
    try:
        contents = split(raise_order(clean(parse(path))))
        (block,) = contents.blocks
        orient(contents.points, block)
        check_no_overlap(contents.points, block)
    except InputError as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from error.__cause__
    return contents

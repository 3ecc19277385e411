"""Reads mesh files: `formats` parses them, the other modules make a DOLFINx mesh of the result."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import Mesh

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.clock import timed
from fdal_dolfinx.meshes.reading.cleaning import clean
from fdal_dolfinx.meshes.reading.collapsing import resolve_collapsed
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
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD, *, merge_nodes: bool = True
) -> tuple[Mesh, CellTags | None]:
    """Read a planar or solid mesh on rank 0 and distribute it. Collective.

    Only the cells of the highest dimension are kept. Second-order cells stay curved, and mixed
    cell types are split into triangles or tetrahedra.

    Args:
        path: A Gmsh, VTK, XDMF, Abaqus, Medit, MED, Exodus, Nastran or UNV file.
        comm: The communicator of the new mesh.
        merge_nodes: Whether nodes that coincide become one, which joins the cells that touch
            there. A warning on every rank says how many were merged.

    Returns:
        The mesh and its cell tags, which are None if the file marks no cell. A cell in several
        groups has the tag of the smallest one; between equal groups, the lowest tag.

    Raises:
        InputError: On every rank, if the file is unreadable or holds no valid mesh.
    """
    contents, remarks = None, []
    with fail_together(comm):
        if comm.rank == 0:
            with warnings.catch_warnings(record=True, action="always") as caught:
                contents = _load(Path(path), merge_nodes)
            remarks = [f"{path}: {w.message}" for w in caught if w.category is UserWarning]
    mesh_and_tags = distribute(comm, contents)
    # Last, so that a filter which makes a warning an error leaves no rank waiting.
    for remark in comm.bcast(remarks):
        warnings.warn(remark, stacklevel=3)
    return mesh_and_tags


def _load(path: Path, merge_nodes: bool) -> Contents:
    try:
        contents = clean(parse(path), merge_nodes)
        contents = split(raise_order(resolve_collapsed(contents)))
        (block,) = contents.blocks
        orient(contents.points, block)
        check_no_overlap(contents.points, block)
    except InputError as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from error.__cause__
    return contents

"""Reads mesh files on the first rank, and makes a DOLFINx mesh of them.

`formats` parses a file into the arrays of `contents`, with the cell types of `cells`; `polytopes`
splits any others. `parts` places and joins several files. The arrays then pass through `cleaning`,
`converting` and `validity` to `distributing`. `stl_faceting` notes how coarse an STL surface is.
`tables` reads disks or balls, and `particles` meshes them.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from functools import partial
from numbers import Real

from mpi4py import MPI

from dolfinx.mesh import Mesh

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.borders import CellTags, tag_of_each_cell
from fdal_dolfinx.meshes.origin import CadSource, origin_of, timed
from fdal_dolfinx.reading.cleaning import clean
from fdal_dolfinx.reading.contents import Contents
from fdal_dolfinx.reading.converting import raise_order, resolve_collapsed, split
from fdal_dolfinx.reading.distributing import Marks, distribute, find_groups, marks_of
from fdal_dolfinx.reading.formats.libraries import Progress
from fdal_dolfinx.reading.parts import Part, combine, files_of, load_parts, naming
from fdal_dolfinx.reading.stl_faceting import note_stl_facets
from fdal_dolfinx.reading.validity import check_no_overlap, orient
from fdal_dolfinx.support.parallel import fail_together

__all__ = ["CellTags", "Part", "read_mesh"]

Source = str | os.PathLike[str] | Part


@timed
def read_mesh(
    path: Source | Sequence[Source],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    merge_nodes: bool = True,
    mesh_size: float | None = None,
    progress: Progress | None = None,
) -> tuple[Mesh, CellTags | None]:
    """Read a planar or solid mesh on rank 0 and distribute it. Collective.

    Only the cells of the highest dimension are kept. Second-order cells stay curved, and mixed
    cell types are split into triangles or tetrahedra. The groups of faces in a Gmsh file stay with
    the mesh, as sides for boundary conditions.

    Args:
        path: A Gmsh, VTK, XDMF, Abaqus, Medit, MED, Exodus, Nastran or UNV file; a STEP or STL
            file, which Gmsh meshes; a `Part`, which scales and moves a file; or a list of these,
            whose tags are then named after the files.
        comm: The communicator of the new mesh.
        merge_nodes: Whether nodes that coincide become one, which joins the cells that touch
            there. A warning on every rank says how many were merged.
        mesh_size: The largest cells for STEP and STL files, after scaling. The default gives some
            thousands of cells.
        progress: Is given lines of text on rank 0: the stages of a long meshing, and the sizes of
            small overlaps between solids.

    Returns:
        The mesh and its cell tags, which are None if the file marks no cell. A cell in several
        groups has the tag of the smallest one; between equal groups, the lowest tag.

    Raises:
        InputError: On every rank, if the file is unreadable or holds no valid mesh.
    """
    contents, marks, remarks = None, list[Marks](), []
    with fail_together(comm):
        sources = list(path) if isinstance(path, list | tuple) else [path]
        parts = _checked_parts(sources, mesh_size)
        named = isinstance(path, list | tuple) or parts[0].name is not None
        if comm.rank == 0:
            with warnings.catch_warnings(record=True, action="always") as caught:
                contents, marks = _load(parts, named, merge_nodes, mesh_size, progress)
            files = files_of(parts)
            remarks = [f"{files}: {w.message}" for w in caught if w.category is UserWarning]
    mesh, tags = distribute(comm, contents)
    if marks := comm.bcast(marks):
        origin_of(mesh).facet_groups = find_groups(mesh, marks)
    if all(os.fspath(part.path).lower().endswith((".step", ".stp")) for part in parts):
        read = partial(read_mesh, path, comm, merge_nodes=merge_nodes)
        as_read = mesh.geometry.x.copy(), tag_of_each_cell(mesh, tags)
        origin_of(mesh).cad = CadSource(read, mesh_size, *as_read)
    note_stl_facets(mesh, tags, parts)
    # Last, so that a filter which makes a warning an error leaves no rank waiting.
    for remark in comm.bcast(remarks):
        warnings.warn(remark, stacklevel=3)
    return mesh, tags


def _checked_parts(sources: list, mesh_size: float | None) -> list[Part]:
    parts = [source if isinstance(source, Part) else Part(source) for source in sources]
    if not parts or not all(isinstance(part.path, str | os.PathLike) for part in parts):
        raise InputError(f"read_mesh takes a path, a Part, or a list of them; got {sources!r}.")
    if mesh_size is not None and not (isinstance(mesh_size, Real) and 0 < mesh_size < math.inf):
        raise InputError(f"The mesh size must be a positive number; got {mesh_size!r}.")
    return parts


def _load(
    parts: list[Part],
    named: bool,
    merge_nodes: bool,
    mesh_size: float | None,
    progress: Progress | None,
) -> tuple[Contents, list[Marks]]:
    """The checked cells, and for a single file its groups of faces."""
    loaded = load_parts(parts, mesh_size, merge_nodes, progress)
    combined = combine(parts, loaded, merge_nodes) if named else None
    with naming(*parts):
        contents = combined or clean(loaded[0], merge_nodes)
        contents = split(raise_order(resolve_collapsed(contents)))
        (block,) = contents.blocks
        orient(contents.points, block)
        check_no_overlap(contents.points, block)
        return contents, marks_of(loaded[0], block.dim) if len(parts) == 1 else []

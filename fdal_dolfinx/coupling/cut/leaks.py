"""Finds soft bodies so thin that one of the background's basis functions reaches both sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.coupling.overlap import place
from fdal_dolfinx.coupling.search import least_of_each
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import owned_cell_nodes, points_of
from fdal_dolfinx.meshes.periodic import PeriodicCell
from fdal_dolfinx.support.parallel import Exchange, first_row, global_sum
from fdal_dolfinx.support.records import mapped, rows

# Walls that open by more than the first angle form a corner, whose tip any grid blunts. Those
# within the second form a slit.
_WEDGE, _SLIT = np.cos(np.radians([28, 4]))
# The resistance that a leak bridges, as a length of the outer material in cells.
_NOTICEABLE, _RUINOUS = 0.5, 2.0
# A material less resistive than this hides no more than ten cells, and only draws a warning.
_INSULATING = 5.0
# A wedge is refused when this share of its body's surface leaks.
_LARGE_SHARE = 0.2


@dataclass
class Walls:
    """What is known of the body behind each facet."""

    bodies: NDArray
    resistivities: NDArray
    """The body's over the outer material's, less one; infinite for a hole."""
    contact_lengths: NDArray
    """The contact resistance, as a length of the outer material."""


@dataclass
class _Sightings:
    """Patches, each once for every vertex of its cell."""

    vertices: NDArray
    normals: NDArray
    centres: NDArray
    areas: NDArray
    widths: NDArray
    walls: Walls


def check_leaks(
    mesh: Mesh, cut: Cut, walls: Walls, compact: NDArray, cell: PeriodicCell | None = None
) -> list[str]:
    """Refuse a leak that ruins the field, and return a warning of a lesser one. Collective.

    Args:
        mesh: The background.
        cut: Its cut.
        walls: A row for each of the cut's interface patches.
        compact: For each body, whether it is about as thick as it is long. A leak through such a
            pore does no more than hide the pore.
        cell: The periodic cell, if the background is one.
    """
    comm = mesh.comm
    soft = (walls.resistivities > 0.1) | (walls.contact_lengths > 0)
    if not comm.allreduce(int(soft.sum())):
        return []
    seen = _sightings(mesh, cut, walls, soft, cell)
    # Each vertex's largest patch meets all the others around that vertex.
    _, vertex = np.unique(seen.vertices, return_inverse=True)
    facing = rows(seen, least_of_each(vertex, -seen.areas)[vertex])
    opposition = -np.einsum("pa,pa->p", seen.normals, facing.normals)
    across = seen.normals - facing.normals
    thickness = np.einsum("pa,pa->p", seen.centres - facing.centres, across) / 2
    opposed = (opposition > _WEDGE) & (thickness > 0) & (seen.walls.bodies == facing.walls.bodies)
    resistivity = np.maximum(seen.walls.resistivities, facing.walls.resistivities)
    lengths = seen.walls.contact_lengths + facing.walls.contact_lengths
    bridged = (thickness * np.where(opposed, resistivity, 0) + lengths) / seen.widths

    insulating = (resistivity > _INSULATING) | (lengths > seen.widths)
    ruinous, bodies = opposed & insulating & (bridged > _RUINOUS), seen.walls.bodies
    leaking, surface = (
        global_sum(comm, np.bincount(bodies, seen.areas * chosen, len(compact)).astype(float))
        for chosen in (ruinous, 1)
    )
    refused = (opposition > _SLIT) | (2 * leaking > _LARGE_SHARE * surface)[bodies]
    findings = np.column_stack([thickness, seen.widths, seen.centres])
    if (found := first_row(comm, findings[ruinous & refused & ~compact[bodies]])) is not None:
        raise InputError(_message(found, "so the field would leak through it"))
    if (found := first_row(comm, findings[opposed & (bridged > _NOTICEABLE)])) is not None:
        return [_message(found, "so the field there is less accurate, as if it were smaller")]
    return []


def _sightings(
    mesh: Mesh, cut: Cut, walls: Walls, chosen: NDArray, cell: PeriodicCell | None
) -> _Sightings:
    """The chosen patches of all ranks around some vertices, which are dealt out to the ranks."""
    patches = cut.interface
    vectors, centres = patches.totals()
    areas = np.linalg.norm(vectors, axis=1)
    widths = cut.maps.widths[np.searchsorted(cut.cells, patches.cells)]
    local = owned_cell_nodes(mesh)[patches.cells[chosen]]
    vertices = mesh.geometry.index_map().local_to_global(local.ravel())
    patch = np.repeat(np.flatnonzero(chosen), local.shape[1])
    seen = rows(_Sightings(areas, vectors / areas[:, None], centres, areas, widths, walls), patch)
    if cell:
        vertices, steps = cell.identify(points_of(mesh)[local.ravel()])
        seen.centres -= steps * cell.period
    seen.vertices = vertices
    return mapped(Exchange(mesh.comm, vertices // 2 % mesh.comm.size).send, seen)


def _message(found: NDArray, consequence: str) -> str:
    thickness, width, *point = found
    return (
        f"A hole or a soft or insulated body is only about {thickness:.2g} thick near "
        f"{place(np.array(point))}, where the background's cells are {width:.2g} wide, "
        f"{consequence}. Refine or grade the background until three cells fit across it."
    )

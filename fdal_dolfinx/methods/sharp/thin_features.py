"""Finds bodies so thin that one of the background's basis functions reaches both their sides.

That function welds the two sides together. Under a cell, this spoils the field of any body that
does anything, as the field can neither jump nor bend there. Up to two cells, it lets the field leak
through a body that resists it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError, Unresolved
from fdal_dolfinx.forms.material import Material, Materials, moduli
from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.search import least_of_each
from fdal_dolfinx.meshes.cells import CellMaps, determinant, is_simplex, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.methods.sharp.geometry import Geometry
from fdal_dolfinx.methods.sharp.terms.body_surface import FacetData
from fdal_dolfinx.support.parallel import Exchange, first_row, global_sum
from fdal_dolfinx.support.records import batches, joined, mapped, rows

# Faces that open by more than the first angle form a corner, whose tip any grid blunts. Those
# within the second form a sheet, and within the third a slit.
_WEDGE, _SHEET, _SLIT = np.cos(np.radians([28, 10, 4]))
# Faces whose mean normal is shorter than the first enclose a body; over the second, they are flat.
_ENCLOSING, _FLAT = 0.1, 0.92
# The resistance that a leak bridges, as a length of the outer material in cells.
_NOTICEABLE, _RUINOUS = 0.5, 2.0
# A material less resistive than this hides no more than ten cells, and only draws a warning.
_INSULATING = 5.0
# A wedge is refused when this share of its body's surface leaks.
_LARGE_SHARE = 0.2


@dataclass
class _Faces:
    """Patches of the bodies' surfaces."""

    bodies: NDArray
    normals: NDArray
    centres: NDArray
    areas: NDArray
    """Zero where the body lies against the background's own boundary."""
    vectors: NDArray
    """The normal times the area, there too."""
    widths: NDArray
    """The size of the background's cell along the normal."""
    laws: NDArray
    """The outer material's stiffness along the normal, as (patch, component, component)."""
    resistivities: NDArray
    """The mean of the material just behind, over the outer one's, less one; infinite in a hole."""
    contact_lengths: NDArray
    """The contact resistance, as a length of the outer material."""


def check_thin_features(
    materials: Materials, geometry: Geometry, surface: FacetData, bodies: Bodies
) -> list[str]:
    """Refuse a leak that ruins the field, and return a warning of any other thin body. Collective.

    `surface` has a row for each facet of this rank's cut.
    """
    comm = materials.outer.mesh.comm
    faces = _faces(materials.outer, geometry.cut.interface, surface)
    seen, group = _around_vertices(faces, materials.outer, geometry, surface, bodies.total)
    # The largest patch of each group meets all the others.
    facing = rows(seen, least_of_each(group, -seen.areas)[group])
    opposition = -np.einsum("pa,pa->p", seen.normals, facing.normals)
    thickness = np.einsum("pa,pa->p", seen.centres - facing.centres, seen.normals - facing.normals)
    thickness /= 2
    across = (opposition > _WEDGE) & (seen.areas > 0)
    solid = ~_faces_a_gap(seen, facing, group, across & (thickness > 0), across & (thickness <= 0))
    opposed = across & solid & (thickness > 0)
    # A periodic cell's error is estimated with cells of twice the width, which can repeat it.
    reach = 2 if geometry.cell else 1
    sheet = opposed & (opposition > _SHEET) & (thickness < 0.99 * reach * seen.widths)
    # A sheet covers a cell's side at least; a burr on a thick body does not.
    sheet &= np.bincount(group, sheet * seen.areas)[group] > seen.widths ** (
        len(seen.normals.T) - 1
    )
    girth = _enclosed_thickness(seen, group)
    wire = solid & (girth > 0) & (girth < 0.99 * seen.widths)
    thin = np.column_stack([np.where(sheet, thickness, girth), seen.widths, seen.centres])
    thin = np.vstack([thin[sheet], thin[wire]])

    seen, facing = rows(seen, opposed), rows(facing, opposed)
    opposition, thickness = opposition[opposed], thickness[opposed]
    findings = np.column_stack([thickness, seen.widths, seen.centres])

    # Only what resists in every direction and at both faces is sure to ruin the field.
    resistivity = np.minimum(seen.resistivities, facing.resistivities)
    lengths = 2 * np.minimum(seen.contact_lengths, facing.contact_lengths)
    insulating = (resistivity > _INSULATING) | (lengths > seen.widths)
    ruinous = insulating & (thickness * resistivity + lengths > _RUINOUS * seen.widths)
    vertices_each = owned_cell_nodes(materials.outer.mesh).shape[1]
    surface_areas = vertices_each * _by_body(materials, faces, bodies, 1)
    mostly = 2 * _by_body(materials, seen, bodies, ruinous) > _LARGE_SHARE * surface_areas
    # A leak through a pore that is about as thick as it is long does no more than hide the pore.
    refused = ruinous & ((opposition > _SLIT) | mostly[seen.bodies])
    if comm.allreduce(int(refused.sum())):
        refused &= ~geometry.compact[seen.bodies]
    if (found := first_row(comm, findings[refused])) is not None:
        raise InputError(_message(_SOFT, found, "so the field would leak through it"))
    if (found := first_row(comm, thin)) is not None:
        return [Unresolved(_message("A body", found, _WELDED))]
    if not comm.allreduce(len(findings)):
        return []

    resistivity = np.maximum(resistivity, _worst_resistivities(materials.inner, bodies, seen))
    lengths = seen.contact_lengths + facing.contact_lengths
    leaking = thickness * resistivity + lengths > _NOTICEABLE * seen.widths
    if (found := first_row(comm, findings[leaking & (opposition > _SHEET)])) is not None:
        return [Unresolved(_message(_SOFT, found, "so the field may leak through it"))]
    if (found := first_row(comm, findings[leaking])) is not None:
        return [
            _message(_SOFT, found, "so the field there is less accurate, as if it were smaller")
        ]
    return []


def _around_vertices(
    faces: _Faces, outer: Material, geometry: Geometry, surface: FacetData, bodies: int
) -> tuple[_Faces, NDArray]:
    """Each patch once for every vertex of its cell, and its group: one body around one vertex.

    The vertices are dealt out to the ranks, and groups that cannot be thin are left out.
    """
    mesh, cut, cell = outer.mesh, geometry.cut, geometry.cell
    against = _faces(outer, cut.boundary, surface)
    against.areas[:] = 0
    faces, cells = joined([faces, against]), np.append(cut.interface.cells, cut.boundary.cells)
    local = owned_cell_nodes(mesh)[cells]
    patch = np.repeat(np.arange(len(cells)), local.shape[1])
    if cell:
        vertices, steps = cell.identify(points_of(mesh)[local.ravel()])
    else:
        vertices = mesh.geometry.index_map().local_to_global(local.ravel())
    keys, ranks = vertices * bodies + faces.bodies[patch], vertices // 2 % mesh.comm.size

    # Most groups lie on one face, and all their normals lean one way along some axis.
    exchange = Exchange(mesh.comm, ranks)
    group = np.unique(exchange.send(keys), return_inverse=True)[1]
    ways = (np.hstack([faces.normals, -faces.normals]) > 0.3) @ 2 ** np.arange(
        2 * mesh.geometry.dim
    )
    shared = np.full(len(group), -1)
    np.bitwise_and.at(shared, group, exchange.send(ways[patch]))
    kept = exchange.reply(shared[group]) == 0

    seen = rows(faces, patch[kept])
    if cell:
        seen.centres -= steps[kept] * cell.period
    send = Exchange(mesh.comm, ranks[kept]).send
    return mapped(send, seen), np.unique(send(keys[kept]), return_inverse=True)[1]


def _faces(outer: Material, patches: Patches, surface: FacetData) -> _Faces:
    vectors, centres = patches.totals()
    areas = np.linalg.norm(vectors, axis=1)
    normals, facets = vectors / areas[:, None], patches.facet_numbers
    cells, among = np.unique(patches.cells, return_inverse=True)
    corners = points_of(outer.mesh)[owned_cell_nodes(outer.mesh)[cells]][among]
    extents = np.ptp(np.einsum("pva,pa->vp", corners, normals), axis=0)
    if not is_simplex(outer.mesh):
        # A box counts by its sides, not its diagonal.
        extents /= np.abs(normals).sum(axis=1)
    laws = outer.law.sample(cells).mean(axis=1)
    outside = moduli(laws)[among]
    with np.errstate(divide="ignore"):
        resistivities = np.maximum(outside / surface.moduli[facets] - 1, 0)
    return _Faces(
        bodies=surface.bodies[facets],
        normals=normals,
        centres=centres,
        areas=areas,
        vectors=vectors,
        widths=extents,
        laws=_along(laws[among][..., 1:, 1:], normals),
        resistivities=resistivities,
        contact_lengths=surface.resistances.mean(axis=1)[facets] * outside,
    )


def _faces_a_gap(
    seen: _Faces, facing: _Faces, group: NDArray, behind: NDArray, in_front: NDArray
) -> NDArray:
    """Whether the face straight across from each group's largest patch lies in front of it.

    Far to the side, the curved faces of a narrow gap seem to lie behind each other.
    """
    offsets = seen.centres - facing.centres
    sideways = np.einsum("pa,pa->p", offsets, offsets)
    sideways -= np.einsum("pa,pa->p", offsets, facing.normals) ** 2
    nearest = np.full((2, len(group)), np.inf)
    for least, chosen in zip(nearest, (in_front, behind), strict=True):
        np.minimum.at(least, group[chosen], sideways[chosen])
    return nearest[0, group] + 1e-6 * seen.widths**2 < nearest[1, group]


def _enclosed_thickness(seen: _Faces, group: NDArray) -> NDArray:
    """The diameter of the wire or grain that each patch's group encloses; not positive if none.

    By the divergence theorem, so for any cross-section.
    """

    def sums(values: NDArray) -> NDArray:
        return np.column_stack([np.bincount(group, column) for column in values.T])

    area, net = np.maximum(np.bincount(group, seen.areas), np.finfo(float).tiny), sums(seen.vectors)
    wetted = sums(seen.areas[:, None] * seen.normals)
    enclosing = np.linalg.norm(net, axis=1) < _ENCLOSING * area
    enclosing &= np.linalg.norm(wetted, axis=1) < _FLAT * area
    middle = sums(seen.areas[:, None] * seen.centres) / area[:, None]
    moments = np.bincount(group, np.einsum("pa,pa->p", seen.centres - middle[group], seen.vectors))
    return (2 * moments * enclosing / area)[group]


def _worst_resistivities(inner: Material, bodies: Bodies, seen: _Faces) -> NDArray:
    """Across each face, of its body's materials in series, in their softest mode. Collective."""
    maps, comm = CellMaps(inner.mesh), inner.mesh.comm
    size, dim = inner.space.dofmap.index_map_bs, inner.basis.dim
    cells, order = np.arange(len(maps.nodes)), size * dim
    hole = 1e-6 * comm.allreduce(seen.laws.max(initial=0), max)
    sums = np.zeros((bodies.total, 1 + order**2))
    for batch in batches(len(cells), 50 * size**2):
        samples = inner.law.sample(cells[batch])
        laws = (
            samples[..., 1:, 1:].transpose(0, 1, 2, 4, 3, 5).reshape(len(samples), -1, order, order)
        )
        # Neither a rotation nor a hole has any stiffness.
        floor = 1e-9 * np.maximum(moduli(samples), hole)[..., None, None] * np.eye(order)
        compliances = np.linalg.inv(laws + floor).mean(axis=1).reshape(len(laws), -1)
        volumes = np.abs(determinant(maps.push_forward(cells[batch], maps.midpoint)[1][:, 0]))
        labels = bodies.labels[inner.space.dofmap.list[cells[batch], 0]]
        by_body = sp.coo_array((volumes, (labels, np.arange(len(laws)))), (len(sums), len(laws)))
        sums += by_body @ np.column_stack([np.ones(len(laws)), compliances])
    sums = global_sum(comm, sums)
    series = np.linalg.inv((sums[:, 1:] / sums[:, :1]).reshape(-1, order, order))
    series = series.reshape(-1, size, dim, size, dim).transpose(0, 1, 3, 2, 4)
    ratios = np.linalg.solve(_along(series[seen.bodies], seen.normals), seen.laws)
    return np.linalg.eigvals(ratios).real.max(axis=1) - 1


def _along(laws: NDArray, normals: NDArray) -> NDArray:
    return np.einsum("pkeab,pab->pke", laws, normals[:, :, None] * normals[:, None])


def _by_body(materials: Materials, seen: _Faces, bodies: Bodies, chosen: NDArray | int) -> NDArray:
    areas = np.bincount(seen.bodies, seen.areas * chosen, bodies.total)
    return global_sum(materials.outer.mesh.comm, areas.astype(float))


_SOFT = "A hole or a soft or insulated body"
_WELDED = "so the field in and around it may be wrong, and by more than the error estimate"


def _message(subject: str, found: NDArray, consequence: str) -> str:
    thickness, width, *point = found
    return (
        f"{subject} is only about {thickness:.2g} thick near {place(np.array(point))}, where the "
        f"background's cells are {width:.2g} wide, {consequence}. Refine or grade the background "
        "until three cells fit across it."
    )

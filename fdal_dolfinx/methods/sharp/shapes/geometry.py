"""All that the sharp method knows from where some shapes lie, whatever their materials."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import owned_points, summed_at_nodes
from fdal_dolfinx.forms.contacts import Contacts
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.geometry.cut.pieces import Exposed
from fdal_dolfinx.geometry.locate import global_nodes
from fdal_dolfinx.geometry.points import in_rows, point_rows, to_petsc
from fdal_dolfinx.geometry.shapes.base import OUTSIDE
from fdal_dolfinx.geometry.shapes.body import ShapeBody
from fdal_dolfinx.geometry.shapes.nodes import corner_numbers
from fdal_dolfinx.geometry.shapes.patches import FlatPatches
from fdal_dolfinx.meshes.basis import basis_of, inner_nodes
from fdal_dolfinx.meshes.borders import summed_over_ranks, tag_of_each_cell
from fdal_dolfinx.meshes.cells import AffineCells
from fdal_dolfinx.meshes.components import Bodies
from fdal_dolfinx.methods.sharp.copies import CutNodes
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.particles import particles_of_links
from fdal_dolfinx.support.linalg import times
from fdal_dolfinx.support.parallel import Exchange
from fdal_dolfinx.support.records import batches, hashed, rows


@dataclass(frozen=True, eq=False)
class RegionCut:
    """Some pieces as the rows of one region's cut. It serves as `Cut`, `Pieces` and `Outline`."""

    shape: ShapeBody
    pieces: NDArray
    uncut: NDArray
    """Which of the background's owned cells the region fills."""

    @cached_property
    def cells(self) -> NDArray:
        """The background's."""
        return self.shape.cut.pieces.cells[self.pieces]

    @cached_property
    def maps(self) -> AffineCells:
        return rows(self.shape.cut.maps, self.cells)

    @cached_property
    def weights(self) -> NDArray:
        return self.shape.cut.pieces.weights[self.pieces]

    @cached_property
    def row_of(self) -> NDArray:
        """For each piece of the whole cut, its row here, or -1."""
        numbers = np.full(len(self.shape.rows), -1)
        numbers[self.pieces] = np.arange(len(self.pieces))
        return numbers

    @property
    def interface(self) -> FlatPatches:
        """The patches around the pieces; one between two of them comes twice."""
        return self._surface[0]

    @property
    def rows(self) -> NDArray:
        """For each of those, its row."""
        return self._surface[1]

    @cached_property
    def _surface(self) -> tuple[FlatPatches, NDArray]:
        patches = self.shape.cut.patches.renumbered(self.row_of)
        ends = np.append(patches.facet_numbers, patches.backs)
        chosen = np.flatnonzero(ends >= 0)
        chosen = chosen[np.argsort(ends[chosen], kind="stable")]
        return patches.chosen(chosen % max(len(patches), 1)), ends[chosen]

    def exposed(self, chosen: NDArray) -> Exposed:
        """What the rows that a mask chooses have of the outer boundary."""
        exposed = self.shape.cut.exposed
        exposed = exposed._replace(rows=self.row_of[exposed.rows])
        kept = np.append(chosen, False)[exposed.rows]
        return Exposed(*(values[kept] for values in exposed))

    @property
    def cut(self) -> RegionCut:
        return self

    outline = cut

    def rows_at(self, places: NDArray, reference: NDArray) -> NDArray:
        """The row at a point in each of some `cells`; any of the cell's, outside the region."""
        found = self.row_of[self.shape.cut.pieces_at(self.cells[places], reference)]
        return np.where(found < 0, places, found)

    def points_in_pieces(self) -> tuple[NDArray, NDArray]:
        """All rows, and a reference point in each."""
        return np.arange(len(self.pieces)), self.shape.cut.pieces.inner_points[self.pieces]


class ShapeGeometry:
    """Serves as `Geometry` does for a meshed body."""

    mesh_ratio = 1.0

    def __init__(self, forms: Forms, shape: ShapeBody, parts: Bodies) -> None:
        """Collective."""
        self.space, self.body_space, self.cell = forms.space, forms.body_space, shape.cut.cell
        self.shape, self.warnings = shape, list(shape.cut.warnings)
        body, labels = self.body_space.mesh, shape.cut.pieces.labels
        self.contacts = forms.contacts or Contacts(tag_of_each_cell(body, None))
        self.cut = RegionCut(shape, shape.outer_pieces, shape.cut.labels == OUTSIDE)
        patches = shape.cut.patches
        is_outward = labels[patches.backs] == OUTSIDE
        self.outward = patches.chosen(is_outward).renumbered(shape.rows)
        """The patches between the body's cells and the rows of the outer material's cut."""
        self.joins = joins = patches.chosen(~is_outward).renumbered(shape.rows)
        """Those between two of the body's cells, which then belong to different grains."""
        self.neck_radii = shape.cut.neck_radii(patches.chosen(~is_outward))
        tags = self.contacts.tags
        self.join_entries = self.contacts.entries(tags[joins.facet_numbers], tags[joins.backs])
        """For each of those, the entry of `contacts` that acts there, or -1."""

        self._host_nodes = np.zeros(len(parts.labels), np.int64)
        """The background's node under each of the body's owned and ghost nodes."""
        self._host_nodes[self.body_space.dofmap.list] = self.space.dofmap.list[shape.hosts]
        self._find_particles(parts)
        self.under_body = _UnderShape(self)

    def _find_particles(self, parts: Bodies) -> None:
        """Parts hang together where they touch, and across the faces of a periodic cell."""
        perfect, dim = self.joins.chosen(self.join_entries < 0), self.space.mesh.geometry.dim
        ends = np.column_stack([perfect.facet_numbers, perfect.backs])
        links = np.pad(parts.labels[self.body_space.dofmap.list[ends, 0]], [(0, 0), (0, dim)])
        if self.cell:
            steps = self.shape.nodes.steps[self._host_nodes]
            originals = self._of_originals(np.column_stack([parts.labels, steps]))
            self._steps = steps - originals[:, 1:]
            """To each node from its original, whose unknown it has."""
            seams = np.column_stack([parts.labels, originals[:, 0], self._steps])
            links = np.vstack([links, seams[self._steps.any(axis=1)]])
        self.particles = particles_of_links(self.body_space, parts, links, self.cell)
        self.grains = particles_of_links(self.body_space, parts, links[len(ends) :], None).bodies
        """What hangs together without any join."""

    def _of_originals(self, values: NDArray) -> NDArray:
        """Rows by the body's nodes, taken from the first of each one's images. Collective."""
        comm, keys = self.space.mesh.comm, np.empty(len(values), np.int64)
        keys[self.body_space.dofmap.list] = self.shape.unknowns()
        exchange = Exchange(comm, hashed(keys) % comm.size)
        corners = exchange.send(corner_numbers(self.shape.nodes.steps)[self._host_nodes])
        order = np.argsort(corners, kind="stable")
        _, first, alike = np.unique(exchange.send(keys)[order], True, True)
        originals = np.empty(len(order), np.int64)
        originals[order] = order[first][alike]
        return exchange.reply(exchange.send(values)[originals])

    def number_pieces(self, numbering: Numbering) -> CutNodes:
        """Make room for the outer material's copies, and number the body's images. Collective."""
        groups, dofs = self.shape.nodes.groups[self.cut.pieces], self.space.dofmap.list
        is_copy, most = groups > 0, numbering.comm.allreduce(int(groups.max(initial=0)), max) + 1
        numbering.make_room(np.arange(0))
        copied = numbering.originals(numbering.numbers[0][dofs[self.cut.cells]][is_copy])
        exchange, local = numbering.to_owners(copied)
        keys, copy = np.unique(local * most + exchange.send(groups[is_copy]), return_inverse=True)
        copies = exchange.reply(numbering.make_room(keys // most)[copy])
        nodes = numbering.numbers[0][dofs[self.cut.cells]]
        # In a periodic cell, the copy of an image is the same image of the copy.
        nodes[is_copy] += copies - numbering.originals(nodes[is_copy])
        if self.cell:
            homes = self.particles.homes
            originals = self._of_originals(np.column_stack([numbering.numbers[1], homes]))
            # Within a particle no steps are left, unless it is joined to its own image.
            steps = self._steps + homes - originals[:, 1:]
            numbering.numbers[1] = numbering.images(originals[:, 0], steps)
        return CutNodes(self.cut, nodes, np.ones(len(nodes), bool), self.cut)

    def from_hosts(self, chosen: NDArray) -> PETSc.Mat:
        """The matrix that gives some of the body's owned nodes the background's values there."""
        nodes = np.flatnonzero(chosen)
        hosts = global_nodes(self.space)[self._host_nodes[nodes], None]
        found = point_rows(hosts, np.ones(hosts.shape), self.space.dofmap.index_map.size_global)
        return to_petsc(in_rows(found, nodes, len(chosen)), self.body_space, self.space)

    @cached_property
    def nodal_measures(self) -> NDArray:
        """The integral over the body of each owned node's basis function."""
        shape, basis = self.shape, basis_of(self.body_space.element.basix_element)
        table = basis.values(inner_nodes(basis.cell, 2 * basis.degree).T)
        cells, local = np.arange(len(shape.hosts)), np.empty(self.body_space.dofmap.list.shape)
        for batch in batches(len(cells), table.shape[1]):
            local[batch] = shape.weights(cells[batch]) @ table.T * shape.maps(batch).scales[:, None]
        return summed_at_nodes(self.body_space, self.body_space.dofmap.list, local[..., None])[:, 0]

    @cached_property
    def body_points(self) -> NDArray:
        """Where the body's owned nodes lie once each particle is whole."""
        points = owned_points(self.body_space)
        return points + self.particles.homes[: len(points)] * (self.cell.period if self.cell else 0)

    @cached_property
    def real_nodes(self) -> NDArray:
        """Which of the body's owned nodes lie in it. The others only extend its field."""
        held = self.body_space.dofmap.list[self.shape.held]
        return summed_at_nodes(self.body_space, held, np.ones(1))[:, 0] > 0

    def per_area(self, forces: NDArray, linear: FunctionSpace) -> NDArray:
        """Forces on the owned nodes of a linear space, as a flux or traction on the surface.

        A node may have next to none of the surface, so each takes the mean over its cells' nodes.
        """
        index_map, size, patches = linear.dofmap.index_map, linear.dofmap.index_map_bs, self.outward
        nodes = linear.dofmap.list[patches.facet_numbers]
        middles = patches.spread_points(4)[0].mean(axis=1)[..., None]
        reference = self.shape.maps(patches.facet_numbers).pull_back(middles)
        shares = basis_of(linear.element.basix_element).values(reference)
        totals = summed_over_ranks(index_map, nodes, shares * patches.areas[1][:, None, None])
        owned = np.arange(index_map.size_local)
        totals = np.hstack([totals, summed_over_ranks(index_map, owned, forces.reshape(-1, size))])
        around = summed_at_nodes(linear, nodes, totals[nodes].sum(axis=1, keepdims=True))
        return (around[:, 1:] / np.where(around[:, :1] > 0, around[:, :1], np.inf)).ravel()

    def destroy(self) -> None:
        """Free the matrices."""
        self.under_body.destroy()


class _UnderShape:
    """As `UnderBody`: the body's field at those of the background's owned nodes that lie in it."""

    def __init__(self, geometry: ShapeGeometry) -> None:
        self._matrix = geometry.from_hosts(geometry.real_nodes)
        self._counts = times(self._matrix, np.ones(self._matrix.getLocalSize()[0]), transpose=True)
        self.found = self._counts[:: geometry.space.dofmap.index_map_bs] > 0
        self.shifts = np.zeros((len(self.found), geometry.space.mesh.geometry.dim))

    def values(self, u2: NDArray) -> NDArray:
        return times(self._matrix, u2, transpose=True) / np.maximum(self._counts, 1)

    def destroy(self) -> None:
        self._matrix.destroy()

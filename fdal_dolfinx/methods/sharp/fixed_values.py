"""Dirichlet conditions. A body that lies in the outer boundary takes them over there."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.assembly.vectors import (
    free_unknowns,
    nodes_of,
    owned_points,
    owned_size,
    set_owned,
    summed_at_nodes,
)
from fdal_dolfinx.errors import SharpMethodError
from fdal_dolfinx.forms.given import Forms
from fdal_dolfinx.forms.material import Material
from fdal_dolfinx.geometry.cut.background import Cut
from fdal_dolfinx.geometry.facets import reference_facets
from fdal_dolfinx.geometry.locate import Locator
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.points import in_rows, point_rows, to_petsc
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.meshes.cells import dof_points, owned_cell_nodes, points_of
from fdal_dolfinx.meshes.grid import find_grid
from fdal_dolfinx.methods.sharp.copies import CutNodes
from fdal_dolfinx.methods.sharp.geometry import Geometry
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.shapes.geometry import ShapeGeometry
from fdal_dolfinx.support.linalg import Owner, entrywise, rescale, times
from fdal_dolfinx.support.parallel import first_row
from fdal_dolfinx.support.records import rows

# A side of which less than this share is exposed counts as covered.
_LEAST_EXPOSED = 1e-4
# The sides of shapes' pieces are exact, but for the shrinking of the cells.
_LEAST_OF_SHAPE = 2e-6


@dataclass
class FixedValues:
    """Which unknowns have given values, and where they get them from."""

    on_sides: NDArray
    """The background's own unknowns that have a Dirichlet condition, shielded ones too."""
    given: NDArray
    """The unknowns of both meshes that the system holds."""
    _to_body: PETSc.Mat | None
    _numbering: Numbering

    @classmethod
    def around_mesh(
        cls,
        forms: Forms,
        geometry: Geometry,
        partial: CutNodes,
        numbering: Numbering,
        touching: float,
    ) -> FixedValues:
        """`touching` is the distance within which a node lies in the boundary. Collective."""
        free = free_unknowns(forms.space, forms.bcs)
        _refuse_hidden_conditions(forms.space, geometry.cut, free)
        outer, inner, to_body = ~free, np.zeros(owned_size(forms.body_space), bool), None
        pairs = geometry.pairs[geometry.in_boundary]
        if forms.comm.allreduce(len(pairs)):
            inner, to_body = _held_nodes(*forms.materials, pairs, free, touching)
        if to_body is not None or partial.pieces:
            outer = _held_outside(forms.space, partial, numbering, ~free)
        return cls(~free, np.append(outer, inner), to_body, numbering)

    @classmethod
    def around_shapes(
        cls, forms: Forms, geometry: ShapeGeometry, partial: CutNodes, numbering: Numbering
    ) -> FixedValues:
        """A piece takes the values at the nodes in it, and on the held sides that it reaches."""
        space, shape, size = forms.space, geometry.shape, numbering.size
        on_sides, cut = ~free_unknowns(space, forms.bcs), shape.cut
        if not forms.comm.allreduce(int(on_sides.sum())):
            return cls(on_sides, np.zeros(numbering.unknowns, bool), None, numbering)
        given, closures = _given_by_node(space, on_sides), _closures(space)
        at_nodes = given[space.dofmap.list[cut.pieces.cells]]
        reached = cut.exposed.totals((len(at_nodes), len(closures))) >= _LEAST_OF_SHAPE
        held = at_nodes & shape.nodes.held[:, :, None]
        for side, nodes in enumerate(closures):
            held[:, nodes] |= (
                at_nodes[:, nodes].all(axis=1, keepdims=True) & reached[:, side, None, None]
            )

        outside = np.repeat(nodes_of(space, np.flatnonzero(geometry.cut.uncut)), size)
        outer = numbering.summed(partial.nodes, held[shape.outer_pieces])[: numbering.outer] > 0
        outer |= numbering.with_copies(on_sides & outside, 0)
        by_cell = given[space.dofmap.list[shape.hosts]]
        by_cell[: len(shape.pieces)] = held[shape.pieces]
        inner = summed_at_nodes(forms.body_space, forms.body_space.dofmap.list, by_cell) > 0
        to_body = geometry.from_hosts(inner.any(axis=1))
        rescale(to_body, inner.ravel(), 1.0)
        return cls(on_sides, np.append(outer, inner), to_body, numbering)

    @property
    def holds_body(self) -> bool:
        """Whether the body may have given values."""
        return self._to_body is not None

    def on_both_meshes(self, values: NDArray) -> NDArray:
        """The background's Dirichlet values, and those that copies and the body take from them."""
        outer, given = self._numbering.with_copies(values), self.given
        inner = (
            times(self._to_body, values) if self.holds_body else np.zeros(len(given) - len(outer))
        )
        return np.append(outer * given[: len(outer)], inner)

    def reactions(self, outer: NDArray, inner: NDArray) -> NDArray:
        """The forces on held nodes; the others go to the nodes that they take their values from."""
        forces = self._numbering.summed_over_copies(self.given[: len(outer)] * outer)
        return forces + times(self._to_body, inner, transpose=True) if self.holds_body else forces

    def destroy(self) -> None:
        """Free the matrix."""
        if self._to_body is not None:
            self._to_body.destroy()


def _refuse_hidden_conditions(space: FunctionSpace, cut: Cut, not_given: NDArray) -> None:
    """A Dirichlet value under the body reaches it only through the outer boundary."""
    seen = np.concatenate([cut.cells, cut.boundary.cells])
    hidden = np.setdiff1d(np.flatnonzero(~cut.uncut), seen)
    given = ~not_given.reshape(-1, space.dofmap.index_map_bs).all(axis=1)
    lost = given & nodes_of(space, hidden) & ~nodes_of(space, seen)
    if space.mesh.comm.allreduce(int(lost.sum())):
        point = np.asarray(first_row(space.mesh.comm, owned_points(space)[lost]))
        raise SharpMethodError(
            f"A Dirichlet condition holds the background at {place(point)}, inside the body, "
            "where the sharp method has no background",
            "Hold the boundary, or use method='dlm'.",
        )


def _held_nodes(
    outer: Material,
    inner: Material,
    pairs: NDArray,
    free: NDArray,
    touching: float,
) -> tuple[NDArray, PETSc.Mat]:
    """The unknowns on these facets where the background is held, and the matrix of their values."""
    space, closures = inner.space, _closures(inner.space)
    nodes = np.take_along_axis(space.dofmap.list[pairs[:, 0]], closures[pairs[:, 1]], axis=1)
    # A node may lie outside by a rounding error; a step toward its cell's centre brings it in.
    points = dof_points(space)
    centres = points_of(inner.mesh)[owned_cell_nodes(inner.mesh)[pairs[:, 0]]].mean(axis=1)
    steps = centres[:, None] - points[nodes]
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    sums = summed_at_nodes(space, nodes, np.insert(steps, 0, 1, axis=2))
    owned, counts, inward = len(sums), sums[:, :1], sums[:, 1:]
    chosen = np.flatnonzero(counts)

    # Two such steps, extrapolated back, give the value at the node itself.
    locator, step = Locator(outer.space, find_grid(outer.mesh)), 8 * touching * inward[chosen]
    near, far = (locator.sample(points[chosen] + k * step / counts[chosen]) for k in (1, 2))
    exact = locator.sample(points[chosen])
    lost = exact.missing[:, None]
    found = point_rows(
        np.hstack([exact.nodes, near.nodes, far.nodes]),
        np.hstack([exact.values, 2 * lost * near.values, -1 * lost * far.values]),
        outer.space.dofmap.index_map.size_global,
    )
    matrix = in_rows(found, chosen, owned)
    matrix.eliminate_zeros()
    values = to_petsc(matrix, space, outer.space)
    with Owner() as scratch:
        loose = times(scratch(entrywise(np.abs, values)), free.astype(float))
    total = times(values, (~free).astype(float))
    # Free unknowns may affect a held node as much as they do at the distance `touching`, but no
    # more: the inner face of a thin layer on a held side must stay free.
    slack = np.zeros(owned)
    slack[chosen] = 4 * outer.basis.degree**2 * touching / near.widths
    held = (loose < np.repeat(slack, space.dofmap.index_map_bs)) & (total > 0.5)
    rescale(values, held / np.where(held, total, 1), 1.0)
    return held, values


def _held_outside(
    space: FunctionSpace, partial: CutNodes, numbering: Numbering, on_sides: NDArray
) -> NDArray:
    """The background's unknowns and copies that the conditions `on_sides` hold. Collective.

    Where a piece's held sides all lie under the body or in other pieces, its unknowns only extend
    its field. Held, they would pass the side's value straight through a thin layer.
    """
    size, cut, closures = numbering.size, partial.cut, _closures(space)
    on_cell_sides = _given_by_node(space, on_sides)[space.dofmap.list[cut.cells][:, closures]]
    held = on_cell_sides.all(axis=2, keepdims=True)

    shares = 1 - _covered_shares(space, cut)
    of_pieces = partial.exposed(held.any(axis=(1, 2, 3))).totals(shares.shape)
    is_exposed = np.where(partial.divided[:, None], of_pieces, shares) >= _LEAST_EXPOSED

    def on(sides: NDArray) -> NDArray:
        local = np.broadcast_to(held & sides[:, :, None, None], on_cell_sides.shape)
        return numbering.summed(partial.nodes[:, closures], local)[: numbering.outer] > 0

    outside = np.repeat(nodes_of(space, np.flatnonzero(cut.uncut)), size)
    shielded = numbering.without_copies(on(~is_exposed)) & ~outside
    return on(is_exposed) | numbering.with_copies(on_sides & ~shielded, 0)


def _given_by_node(space: FunctionSpace, on_sides: NDArray) -> NDArray:
    """A mask of the owned unknowns, as (owned or ghost node, component). Collective."""
    given = fem.Function(space)
    set_owned(given, on_sides)
    return given.x.array.reshape(-1, space.dofmap.index_map_bs) > 0


def _closures(space: FunctionSpace) -> NDArray:
    """A cell's nodes on each of its sides."""
    return np.array(space.element.basix_element.entity_closure_dofs[-2])


def _covered_shares(space: FunctionSpace, cut: Cut) -> NDArray:
    """For each side of each cut cell, the share in which the body lies against the boundary."""
    shape = reference_facets(space.mesh.basix_cell())
    vectors, _ = cut.boundary.totals()
    in_cut_cell = np.isin(cut.boundary.cells, cut.cells)
    among_cut = np.searchsorted(cut.cells, cut.boundary.cells[in_cut_cell])
    maps = rows(cut.maps, among_cut)
    # By Nanson's formula, these are the patches' normals and areas on the reference cell.
    vectors = np.einsum("par,pa->pr", maps.jacobian, vectors[in_cut_cell]) / maps.scales[:, None]
    lengths = np.linalg.norm(shape.normals, axis=1)
    sides = (vectors @ shape.normals.T / lengths).argmax(axis=1)
    areas = np.zeros((len(cut.cells), len(lengths)))
    np.add.at(areas, (among_cut, sides), np.linalg.norm(vectors, axis=1))
    return areas / (lengths * inner_weights(shape.cell, 0).sum())

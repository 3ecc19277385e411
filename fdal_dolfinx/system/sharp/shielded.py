"""Finds the Dirichlet conditions that a body, lying against the wall, keeps from the background."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from fdal_dolfinx.coupling.cut.background import Cut
from fdal_dolfinx.coupling.facets import reference_facets
from fdal_dolfinx.meshes.basis import inner_weights
from fdal_dolfinx.support.records import rows
from fdal_dolfinx.system.vectors import nodes_of, set_owned, summed_at_nodes

# A side of which less than this share is exposed counts as covered.
_LEAST_EXPOSED = 1e-4


def shielded_unknowns(space: FunctionSpace, cut: Cut, not_given: NDArray) -> NDArray:
    """The given unknowns of cut cells whose held sides all lie under the body. Collective.

    Behind a layer thinner than a cell, they only extend the outer field. Held, they would pass
    the wall's value straight through the layer.
    """
    size, dim = space.dofmap.index_map_bs, space.mesh.geometry.dim
    given = fem.Function(space)
    set_owned(given, ~not_given)
    closures = np.array(space.element.basix_element.entity_closure_dofs[dim - 1])
    nodes = space.dofmap.list[cut.cells][:, closures]
    held = given.x.array.reshape(-1, size)[nodes].all(axis=2, keepdims=True)
    covered = _covered_shares(space, cut)[:, :, None, None] > 1 - _LEAST_EXPOSED
    under_body, exposed = (
        summed_at_nodes(space, nodes, np.broadcast_to(held & chosen, (*nodes.shape, size))) > 0
        for chosen in (covered, ~covered)
    )
    outside = nodes_of(space, np.flatnonzero(cut.uncut))
    return (under_body & ~exposed & ~outside[:, None]).ravel()


def _covered_shares(space: FunctionSpace, cut: Cut) -> NDArray:
    """For each side of each cut cell, the share in which the body lies against the wall."""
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

"""The pieces of the cells beside a thin body, as simplices that each show one side's field."""

from __future__ import annotations

import itertools

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.pieces import Outline
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.box import simplex_split, subcells
from fdal_dolfinx.meshes.cells import is_simplex
from fdal_dolfinx.results.field import PieceValues
from fdal_dolfinx.support.records import rows

# A sheet whose mean normal is shorter than this wraps around something, and has no mean plane.
_FLAT = 0.5


def simplices_of_pieces(u: fem.Function, pieces: PieceValues) -> tuple[NDArray, NDArray]:
    """Each piece as its cell, cut off at its sheets' mean planes.

    Returns:
        The corners as (simplex, corner, axis), and the values there.
    """
    space, outline, cut = u.function_space, pieces.outline, pieces.outline.cut
    basis = basis_of(space.element.basix_element)
    lattice = subcells(basis.dim, is_simplex(space.mesh), basis.degree)
    if not is_simplex(space.mesh):
        lattice = lattice[:, simplex_split(basis.dim)].reshape(-1, basis.dim + 1, basis.dim)
    shown = np.flatnonzero(np.isin(cut.cells, pieces.cells))
    owners, reference = np.repeat(shown, len(lattice)), np.tile(lattice, (len(shown), 1, 1))
    for planes in _mean_planes(outline):
        levels = np.einsum("sca,sa->sc", reference, planes[owners, 1:]) + planes[owners, :1]
        sources, reference = _where_positive(reference, levels)
        owners = owners[sources]

    own = u.x.array.reshape(-1, space.dofmap.index_map_bs)[space.dofmap.list[cut.cells]]
    values = basis.values(reference.mT).mT @ (own + pieces.excess)[owners]
    return rows(cut.maps, owners).push_forward(reference.mT).mT, values


def _mean_planes(outline: Outline) -> NDArray:
    """Functions of (1, X) that are positive in a piece, as (its sheet, row of the cut, term)."""
    cut, areas = outline.cut, outline.fragments.areas(outline.cut.interface.tiles)
    _, first, sheet = np.unique(outline.sheets, return_index=True, return_inverse=True)

    def means(values: NDArray) -> NDArray:
        sums = np.zeros((len(first), outline.dim))
        np.add.at(sums, sheet, areas[:, None] * values)
        return sums / np.bincount(sheet, areas)[:, None]

    normals, centres = means(outline.normals), means(outline.corners.mean(axis=1))
    flat = np.flatnonzero(np.linalg.norm(normals, axis=1) > _FLAT)
    flat = flat[np.argsort(cut.rows[outline.patches[first[flat]]])]
    row = cut.rows[outline.patches[first[flat]]]
    place = np.arange(len(row)) - np.searchsorted(row, row)
    planes = np.zeros((place.max(initial=-1) + 1, len(cut.cells), 1 + outline.dim))
    planes[:, :, 0] = 1
    planes[place, row, 0] = -np.einsum("sa,sa->s", normals[flat], centres[flat])
    planes[place, row, 1:] = np.einsum("sa,sar->sr", normals[flat], cut.maps.jacobian[row])
    return planes


def _where_positive(corners: NDArray, levels: NDArray) -> tuple[NDArray, NDArray]:
    """The parts of simplices where linear functions are positive, and the simplex of each."""
    sources, table = np.arange(len(levels)), np.dstack([levels, corners])
    for one, other in itertools.combinations(range(levels.shape[1]), 2):
        crossed = np.flatnonzero(table[:, one, 0] * table[:, other, 0] < 0)
        start, end = table[crossed, one], table[crossed, other]
        crossing = start + start[:, :1] / (start[:, :1] - end[:, :1]) * (end - start)
        crossing[:, 0] = 0
        halves = table[crossed]
        table[crossed, one] = halves[:, other] = crossing
        sources, table = np.append(sources, sources[crossed]), np.vstack([table, halves])
    # Corners that lie in the plane but for rounding leave flat simplices.
    volumes = np.abs(np.linalg.det(table[:, 1:, 1:] - table[:, :1, 1:]))
    kept = (table[:, :, 0].sum(axis=1) > 0) & (volumes > 1e-8)
    return sources[kept], table[kept, :, 1:]

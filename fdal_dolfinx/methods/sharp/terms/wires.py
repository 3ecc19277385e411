"""Wires and grains: parts of a body that are thinner than a cell in two or three directions.

Around a wire of radius r the field is logarithmic, which no polynomial follows. As in Peaceman's
model of a well (1978), the background's value at the wire is the true one at a distance ρ, which
depends on the wire's place in the cell. The missing resistance, r ln(ρ/r) / β, is the inverse of
Nitsche's penalty there. A larger penalty keeps the method consistent, so it only serves as a floor.
"""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.geometry.cut.patches import Patches
from fdal_dolfinx.geometry.overlap import place
from fdal_dolfinx.geometry.shapes.patches import FlatPatches
from fdal_dolfinx.meshes.basis import basis_of
from fdal_dolfinx.meshes.cells import AffineCells, geometry_element, is_simplex
from fdal_dolfinx.methods.sharp.numbering import Numbering
from fdal_dolfinx.methods.sharp.terms.interfaces import InterfaceSide
from fdal_dolfinx.support.parallel import first_row
from fdal_dolfinx.support.records import rows

# Fitted to line sources in uniform grids: ρ at a vertex, over the spread of the cell's vertices
# across the wire, and the power of the degree with which it falls.
_AT_VERTEX_OF_BOXES, _AT_VERTEX_OF_SIMPLICES, _BY_DEGREE = 0.18, 0.3, 1.4
# With this ρ over its length, a small ball gets its true resistance r / β.
_AROUND_GRAINS = 0.94
# As r passes ρ the cells begin to resolve the wire, and the usual penalty takes over.
_LEAST_LOGARITHM = 0.25
# Wires up to this radius, over the cell's width, draw a warning.
_THIN = 0.2


class _Shapes(NamedTuple):
    """The wire that each piece's part of one body belongs to."""

    radii: NDArray
    lengths: NDArray
    axes: NDArray
    """A projection onto its axis. It fades where there is no clear one, and is zero in 2D."""
    centres: NDArray
    """Of the part itself, from its cell's origin."""
    is_closed: NDArray
    """Whether the surface holds about as much as such a wire: no dent, and no flat sheet."""


class Wires:
    """The least penalty on each patch of an interface, and a warning if there is a wire."""

    def __init__(
        self,
        side: InterfaceSide,
        patches: Patches | FlatPatches,
        patch_rows: NDArray,
        bodies: NDArray,
        suspect_rows: NDArray | None,
        numbering: Numbering,
    ) -> None:
        """Collective.

        Args:
            side: That of the cut cells.
            patches: The interface in them.
            patch_rows: The row of each patch.
            bodies: The body of each patch.
            suspect_rows: Where a wire may be, or None for wherever the surface closes around one.
            numbering: The system's.
        """
        partial, comm = side.region.partial, numbering.comm
        assert partial is not None
        self.penalties: NDArray = np.zeros(len(patches))
        self.warnings: list[str] = []
        if partial.pieces is None:
            return
        stride = bodies.max(initial=0) + 1
        keys, of_patches = np.unique(patch_rows * stride + bodies, return_inverse=True)
        parts = np.column_stack(np.divmod(keys, stride))
        maps = rows(partial.cut.maps, parts[:, 0])
        shapes = _shapes(_moments(patches, of_patches, maps), maps, parts, side, numbering)
        suspect = shapes.is_closed & (shapes.radii < maps.widths)
        suspect = suspect if suspect_rows is None else suspect_rows[parts[:, 0]]

        radii, distances = shapes.radii, _equivalent_distances(side, maps, shapes)
        logarithms = np.maximum(np.log(distances / radii), _LEAST_LOGARITHM)
        moduli = _moduli_across(side.laws[parts[:, 0]], shapes.axes)
        self.penalties = (suspect * moduli / radii / logarithms)[of_patches]

        found = np.column_stack([radii, maps.origin + shapes.centres])
        if (row := first_row(comm, found[suspect & (radii < _THIN * maps.widths)])) is not None:
            self.warnings.append(
                f"A wire or grain near {place(row[1:])} is only {2 * row[0]:.2g} thick, under half "
                "a cell. Its own values are good to about 20%, and the field within a cell of it "
                "is smoothed. For more, grade the background down to that size there."
            )


def _shapes(
    own: NDArray, maps: AffineCells, parts: NDArray, side: InterfaceSide, numbering: Numbering
) -> _Shapes:
    """Each part looks at its body's surface around the vertex of its cell that has most of it.

    `own` holds the `_moments` of each, and `parts` its row of the cut and its body. Collective.
    """
    count, dim = maps.origin.shape
    vertices = basix.geometry(side.region.material.basis.cell)
    shifts = np.tile(np.eye(dim + 1), (count, len(vertices), 1, 1))
    shifts[:, :, 1:, 0] = -vertices @ maps.jacobian.mT
    about_vertices = np.repeat(own[:, None], len(vertices), axis=1)
    about_vertices[:, :, :-1] = shifts @ about_vertices[:, :, :-1] @ shifts.mT
    about_vertices[:, :, -1, 0] += (shifts[:, :, 1:, 0] * own[:, None, -1, 1:]).sum(axis=2)
    nodes = side.nodes[parts[:, 0], : len(vertices)]
    around = _summed_by_node_and_body(numbering, nodes, parts[:, 1], about_vertices)
    most = around[np.arange(count), around[:, :, 0, 0].argmax(axis=1)]

    area = most[:, 0, 0]
    means = most / area[:, None, None]
    spread = means[:, 1:-1, 1:] - means[:, 1:-1, :1] * means[:, :1, 1:]
    lengths, axes = np.ones(count), np.zeros_like(spread)
    if dim == 3:
        lengths = np.sqrt(np.maximum(12 * np.einsum("paa->p", spread), 0.9 * area))
        axes = np.linalg.matrix_power(12 * spread / lengths[:, None, None] ** 2, 2)
        axes /= np.maximum(np.einsum("paa->p", axes), 1 / 3)[:, None, None]
    # On an arc of the angle θ, the mean normal has the length sin(θ/2) / (θ/2).
    turns = np.linspace(1, 1e-3, 100)
    angles = 2 * np.pi * np.interp(np.linalg.norm(means[:, -1, 1:], axis=1), np.sinc(turns), turns)
    radii = area / lengths / angles
    # On a round wire, the mean of (x - centre)·n is its radius.
    girths = means[:, -1, 0] - (means[:, 0, 1:] * means[:, -1, 1:]).sum(axis=1)
    return _Shapes(radii, lengths, axes, own[:, 0, 1:] / own[:, 0, :1], girths > radii / 4)


def _moments(patches: Patches | FlatPatches, of_patches: NDArray, maps: AffineCells) -> NDArray:
    """For each part, the integrals of the products of (1, x), and in a further row of (x·n, n).

    x is reckoned from the cell's origin.
    """
    count, dim = maps.origin.shape
    moments = np.zeros((count, dim + 2, dim + 1))
    for patch, corners, vectors in patches.simplices():
        corners = corners - maps.origin[of_patches[patch], :, None]
        sums, areas = corners.sum(axis=2), np.linalg.norm(vectors, axis=1)
        own = np.zeros((len(patch), dim + 2, dim + 1))
        own[:, 0, 0] = 1
        own[:, 0, 1:] = own[:, 1:-1, 0] = sums / dim
        own[:, 1:-1, 1:] = (corners @ corners.mT + sums[:, :, None] * sums[:, None]) / (
            dim**2 + dim
        )
        own *= areas[:, None, None]
        own[:, -1, 0], own[:, -1, 1:] = (sums * vectors).sum(axis=1) / dim, vectors
        starts = np.flatnonzero(np.diff(patch, prepend=-1))
        np.add.at(moments, of_patches[patch[starts]], np.add.reduceat(own, starts))
    return moments


def _summed_by_node_and_body(
    numbering: Numbering, nodes: NDArray, bodies: NDArray, values: NDArray
) -> NDArray:
    """For each of some parts' nodes, the sum of the values of all that body's parts. Collective."""
    exchange, local = numbering.to_owners(numbering.originals(nodes).ravel())
    keys = exchange.send(np.repeat(bodies, nodes.shape[1])) * numbering.unknowns + local
    groups = np.unique(keys, return_inverse=True)[1]
    totals = np.zeros((len(groups), *values.shape[2:]))
    np.add.at(totals, groups, exchange.send(values.reshape(nodes.size, *values.shape[2:])))
    return exchange.reply(totals[groups]).reshape(values.shape)


def _equivalent_distances(side: InterfaceSide, maps: AffineCells, shapes: _Shapes) -> NDArray:
    """ρ. A line source is shared among the cell's vertices, whose fields are then interpolated."""
    material = side.region.material
    basis = material.basis
    vertices = (np.eye(basis.dim) - shapes.axes) @ maps.jacobian @ basix.geometry(basis.cell).T
    spread = np.sqrt(vertices.var(axis=2).sum(axis=1))
    at_vertex = _AT_VERTEX_OF_SIMPLICES if is_simplex(material.mesh) else _AT_VERTEX_OF_BOXES
    gaps = np.linalg.norm(vertices[:, :, :, None] - vertices[:, :, None], axis=1)
    gaps = np.maximum(gaps, at_vertex * spread[:, None, None])
    linear = basis_of(geometry_element(material.mesh))
    shares = linear.values(maps.inverse @ shapes.centres[:, :, None])
    distances = np.exp(shares.mT @ np.log(gaps) @ shares)[:, 0, 0] / basis.degree**_BY_DEGREE
    return distances if basis.dim == 2 else np.minimum(distances, _AROUND_GRAINS * shapes.lengths)


def _moduli_across(laws: NDArray, axes: NDArray) -> NDArray:
    """β, or in elasticity the modulus against a line force in its softest direction."""
    angles = np.pi * np.arange(8) / 8
    across = np.linalg.eigh(axes)[1][:, :, :2]
    normals = across @ np.array([np.cos(angles), np.sin(angles)])
    law = laws.mean(axis=1)[..., 1:, 1:]
    acoustic = np.einsum("pceab,paq,pbq->pqce", law, normals, normals, optimize=True)
    return 1 / np.linalg.eigvalsh(np.linalg.inv(acoustic).mean(axis=1))[:, -1]

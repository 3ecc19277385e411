"""Orients cells, and refuses those that are degenerate, tangled or folded over a neighbour.

Curved cells that we had made ourselves are untangled first.
"""

from __future__ import annotations

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.basis import cofactors
from fdal_dolfinx.reading import cells
from fdal_dolfinx.reading.contents import Block, distinct_rows

# A cell is degenerate if it is thinner than this fraction of its length.
_THIN = 1e-12
_JACOBIANS_PER_BATCH = 50_000
# A curved cell is straightened until its Jacobian is nowhere below this share of a straight one's.
_LEAST_JACOBIAN = 0.05
# Its edges lose their bend in so many steps.
_STRAIGHTENING_STEPS = 8


def orient(points: NDArray, block: Block) -> None:
    """Mirror, in place, the node order of the cells whose Jacobian is negative.

    Raises:
        InputError: If a cell's Jacobian vanishes or changes sign at the sample points.
    """
    reference = block.shape.reference_nodes(block.nodes.shape[1])
    gradients = _gradients(block)
    step = _JACOBIANS_PER_BATCH // gradients.shape[1]
    batches = np.split(block.nodes, range(step, len(block.nodes), step))
    lowest, highest, singular = np.hstack([_signs(points[b], gradients) for b in batches])
    _refuse(points, block, lowest * highest < 0, "tangled (the Jacobian changes sign)")
    _refuse(points, block, singular > 0, "degenerate (the Jacobian vanishes)")

    mirror = cells.match(reference[:, [1, 0, 2][: block.dim]], reference)
    block.nodes[lowest < 0] = block.nodes[lowest < 0][:, mirror]


def untangle(points: NDArray, block: Block) -> None:
    """Straighten curved simplices, in place, as far as they need.

    Cells that are large or flat against the curvature of a surface fold over when they are curved.
    """
    middles, straight = block.nodes[:, block.dim + 1 :], points.copy()
    straight[middles] = points[block.nodes[:, block.shape.edges]].mean(axis=2)
    bends, steps = points - straight, np.full(len(points), _STRAIGHTENING_STEPS)
    gradients = _gradients(block)
    plain = _determinants(straight, block.nodes, gradients[:, :1])
    suspects = np.arange(len(middles))
    while len(suspects):
        shares = _determinants(points, block.nodes[suspects], gradients) / plain[suspects]
        moved = np.unique(middles[suspects[shares.min(axis=1) < _LEAST_JACOBIAN]])
        moved = moved[steps[moved] > 0]
        steps[moved] -= 1
        points[moved] = straight[moved] + bends[moved] * steps[moved, None] / _STRAIGHTENING_STEPS
        suspects = np.flatnonzero(np.isin(middles, moved).any(axis=1))


def measures(points: NDArray, block: Block) -> NDArray:
    """The area or volume of each simplex."""
    samples, weights = basix.make_quadrature(basix.CellType[block.shape.name], 3)
    gradients = _gradients(block, samples)
    return np.abs(_determinants(points, block.nodes, gradients) @ weights)


def _determinants(points: NDArray, nodes: NDArray, gradients: NDArray) -> NDArray:
    """Those of the Jacobian, by cell and sample point."""
    step, found = _JACOBIANS_PER_BATCH // gradients.shape[1], []
    for batch in np.split(nodes, range(step, len(nodes), step)):
        x = points[batch, : len(gradients)]
        tangents = np.tensordot(x - x[:, :1], gradients, axes=(1, 2))
        found.append(cofactors(tangents.transpose(0, 2, 1, 3))[1])
    return np.vstack(found)


def check_no_overlap(points: NDArray, block: Block) -> None:
    """Refuse oriented cells that lie on the same side of a common facet."""
    facets = block.nodes[:, block.shape.facets].reshape(-1, len(block.shape.facets[0]))
    if block.dim == 3:
        # Start each face at its lowest corner, keeping the way it turns.
        turn = facets.argmin(axis=1)[:, None] + np.arange(facets.shape[1])
        facets = np.take_along_axis(facets, turn % facets.shape[1], axis=1)
    _, labels = distinct_rows(facets)
    repeated = (np.bincount(labels) > 1)[labels].reshape(len(block.nodes), -1)
    _refuse(points, block, repeated.any(axis=1), "tangled (folded over a neighbour)")


def _lattice(block: Block, reference: NDArray) -> NDArray:
    """The points at which a cell's Jacobian is checked."""
    if block.degree == 2:
        cell = basix.CellType[block.shape.name]
        return np.asarray(basix.create_lattice(cell, 6, basix.LatticeType.equispaced, True))
    if block.shape is cells.HEXAHEDRON:
        return block.shape.reference_nodes(27)
    # The determinant is constant on a simplex, and linear on a quadrilateral.
    return reference if block.shape.squares else reference[:1]


def _gradients(block: Block, samples: NDArray | None = None) -> NDArray:
    """The basis gradients, by default on the lattice, indexed by direction, point and node."""
    element = basix.ufl.element("Lagrange", block.shape.name, block.degree).basix_element
    reference = block.shape.reference_nodes(block.nodes.shape[1])
    samples = _lattice(block, reference) if samples is None else samples
    return element.tabulate(1, samples)[1:, :, :, 0][..., cells.match(reference, element.points)]


def _signs(x: NDArray, gradients: NDArray) -> NDArray:
    """For each cell, the Jacobian's least and greatest sign, and whether it is ever zero."""
    local = x - x[:, :1]
    size = np.abs(local).max(axis=(1, 2))
    size[size == 0] = 1
    noise = _THIN + 4 * np.spacing(np.abs(x).max(axis=(1, 2))) / size
    tangents = np.tensordot(local / size[:, None, None], gradients, axes=(1, 2))
    adjugates, determinants = cofactors(tangents.transpose(0, 2, 1, 3))
    # The determinant over the cofactors' norm is about the cell's thickness.
    norms = np.sqrt(np.einsum("crap,crap->pc", adjugates, adjugates))
    signs = np.sign(determinants.T) * (np.abs(determinants.T) > noise * np.maximum(norms, noise))
    return np.array([signs.min(axis=0), signs.max(axis=0), (signs == 0).any(axis=0)])


def _refuse(points: NDArray, block: Block, faulty: NDArray, fault: str) -> None:
    if faulty.any():
        centre = ", ".join(f"{x:.8g}" for x in points[block.corners[faulty.argmax()]].mean(axis=0))
        count = "1 cell is" if faulty.sum() == 1 else f"{faulty.sum()} cells are"
        raise InputError(f"{count} {fault}; repair the mesh near ({centre})")

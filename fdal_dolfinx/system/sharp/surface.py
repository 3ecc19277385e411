"""The body's material along its boundary, as the ranks of the background need it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdal_dolfinx.coupling.facets import Facets
from fdal_dolfinx.coupling.overlap import place
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.basis import inner_nodes
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex, owned_cell_nodes
from fdal_dolfinx.support.parallel import first_row
from fdal_dolfinx.support.records import batches
from fdal_dolfinx.system.densities import Sampled, moduli
from fdal_dolfinx.system.sharp.numbering import Numbering
from fdal_dolfinx.system.side import Side


@dataclass
class Surface:
    """A row for each facet of the body's boundary."""

    nodes: NDArray
    """The system's numbers of the nodes of the facet's cell."""
    bodies: NDArray
    moduli: NDArray
    """The stiffness of that cell; zero in a hole."""
    trace_constants: NDArray
    """Bounds on the squared flux through the cell's boundary facets, by its energy."""
    laws: NDArray
    surface_laws: NDArray
    resistances: NDArray


def cell_moduli(side: Side, floor: float) -> NDArray:
    """The mean stiffness of each owned cell of the body; zero if it is a hole. Collective.

    Args:
        side: The body.
        floor: What rounding may leave of a stiffness of zero.
    """
    cells = np.arange(len(owned_cell_nodes(side.mesh)))
    least, mean, most = np.empty((3, len(cells)))
    for batch in batches(len(cells), 50 * side.space.dofmap.index_map_bs**2):
        values = moduli(side.law.sample(cells[batch]))
        least[batch], mean[batch], most[batch] = values.min(1), values.mean(1), values.max(1)
    hole = np.maximum(most, -least) <= floor
    maps = CellMaps(side.mesh)
    centres = maps.push_forward(cells[~hole & ~(least > floor)], maps.midpoint)[0][:, 0]
    if (centre := first_row(side.mesh.comm, centres)) is not None:
        raise InputError(
            f"The body's stiffness is negative, not finite, or zero in only part of a cell, near "
            f"{place(centre)}. Keep it positive, or zero in whole cells, which makes them a hole."
        )
    return np.where(hole, 0, mean)


def body_surface(
    side: Side,
    pairs: NDArray,
    facets: Facets,
    numbering: Numbering,
    labels: NDArray,
    stiffness: NDArray,
    resistance: Sampled,
) -> Surface:
    """Sample the body on its boundary facets; `labels` go by node, and `stiffness` by cell."""
    cells = pairs[:, 0]
    laws = side.law.sample(cells)
    laws[stiffness[cells] == 0] = 0
    by_facet = _trace_constants(side, facets, laws)
    return Surface(
        nodes=numbering.of_body(cells),
        bodies=labels[side.space.dofmap.list[cells, 0]],
        moduli=stiffness[cells],
        trace_constants=np.bincount(cells, by_facet, len(stiffness))[cells].astype(float),
        laws=laws,
        surface_laws=side.surface_law.sample(pairs),
        resistances=resistance.sample(cells),
    )


def _trace_constants(side: Side, facets: Facets, laws: NDArray) -> NDArray:
    """The stiffness across each facet over its cell's height, times a polynomial's worst case."""
    degree, dim = side.basis.degree, side.basis.dim
    reference = facets.in_cell(inner_nodes(facets.shape.cell, 1).T)
    mapped = facets.map(reference)
    normals = mapped.area / np.linalg.norm(mapped.area, axis=1, keepdims=True)
    law = side.law.at(laws, reference)[:, :, :, 1:, 1:]
    across = np.einsum("fkeabq,faq,fbq->fqke", law, normals, normals)
    gradients = np.einsum("fr,fraq->faq", facets.shape.normals[facets.sides], mapped.inverse)
    bounds = np.linalg.eigvalsh(across)[..., -1] * np.linalg.norm(gradients, axis=1)
    stiffness = moduli(laws)
    unevenness = stiffness.max(axis=1) / np.maximum(stiffness.mean(axis=1), np.finfo(float).tiny)
    # Warburton and Hesthaven's (2003) constant on a simplex, for the gradient's degree.
    growth = degree * (degree + dim - 1) if is_simplex(side.mesh) else degree * (degree + 1)
    return growth * unevenness * bounds.max(axis=1)

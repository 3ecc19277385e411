"""The von Mises stress, and where a solution has the most of it."""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.geometry.facets import Facets, exterior_facets
from fdal_dolfinx.geometry.shapes.body import shape_of
from fdal_dolfinx.meshes.cells import CellMaps
from fdal_dolfinx.results.field import Field
from fdal_dolfinx.support.parallel import global_max

# Points stay this share of a cell away from its facets, where the stress has two values.
_INSET = 1e-3
# The cells, on each rank and mesh, whose vertices are looked at after all the centres.
_CANDIDATES = 2000


class PeakStress(NamedTuple):
    """The largest von Mises stress, and where it is."""

    von_mises: float
    point: NDArray
    in_body: bool


def von_mises(stress: NDArray) -> NDArray:
    """The von Mises stress of each 3×3 matrix."""
    deviator = stress - np.einsum("pii->p", stress)[:, None, None] / 3 * np.eye(3)
    return np.sqrt(1.5 * np.einsum("pij,pij->p", deviator, deviator))


def peak_stress(field: Field) -> PeakStress:
    """The peak among the cells' centres and vertices, and just outside the body. Collective."""
    background, body = field.u.function_space.mesh, field.u2.function_space.mesh
    with field.snapshot.restored():
        places = [_in_loaded_cells(field, mesh) for mesh in (background, body)]
        points = np.vstack([*places, _around(body)])
        found = field.stresses(points, rims=False)
    values = np.nan_to_num(von_mises(found.values))
    peak = global_max(body.comm, values)
    # Of equal peaks, as in a symmetric problem, any number of ranks should name the same.
    equal = np.flatnonzero(values >= peak * (1 - 1e-6))
    last = equal[np.lexsort(points[equal].T[::-1])[-1:]]
    offers = body.comm.allgather([(points[k].tolist(), bool(found.in_body[k])) for k in last])
    point, in_body = max(offer for own in offers for offer in own)
    return PeakStress(peak, np.array(point), in_body)


def _in_loaded_cells(field: Field, mesh: Mesh) -> NDArray:
    """The centres and the vertices of the cells whose centres have the most stress."""
    maps = CellMaps(mesh)
    centres = maps.push_forward(np.arange(len(maps.nodes)), maps.midpoint)[0][:, 0]
    values = np.nan_to_num(von_mises(field.stresses(centres, rims=False).values))
    vertices = basix.geometry(mesh.basix_cell())
    reference = np.vstack([maps.midpoint, vertices + _INSET * (maps.midpoint - vertices)])
    points = maps.push_forward(np.argsort(values)[-_CANDIDATES:], reference)[0]
    return points.reshape(-1, mesh.geometry.dim)


def _around(body: Mesh) -> NDArray:
    """Points just outside the body's facets: the wall of a hole crosses the background's cells."""
    if shape := shape_of(body):
        points, normals = shape.cut.patches.spread_points(4)
        steps = 0.1 * _INSET * shape.cut.width * normals
        return np.vstack([points + steps, points - steps]).reshape(-1, body.geometry.dim)
    pairs = exterior_facets(body)
    facets = Facets.of(body, pairs)
    lattice = basix.create_lattice(facets.shape.cell, 2, basix.LatticeType.equispaced, True).T
    mapped = facets.map(facets.in_cell(lattice + _INSET * (facets.shape.centre - lattice)))
    normals = mapped.area / np.linalg.norm(mapped.area, axis=1, keepdims=True)
    steps = 0.1 * _INSET * CellMaps(body).widths(pairs[:, 0])
    return (mapped.x + steps[:, None, None] * normals).mT.reshape(-1, body.geometry.dim)

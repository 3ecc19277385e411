"""Chooses the grid of `fdal homogenize`, and checks that it fits in memory."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fdal_dolfinx.cli.sizing import Discretisation, memory_needed
from fdal_dolfinx.cli.solve_arguments import DEFAULT_UNKNOWNS
from fdal_dolfinx.coupling.facets import Facets, exterior_facets
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.physics.effective.phases import body_weights
from fdal_dolfinx.support.machine import GIB, available_memory

# By dimension: the nodes to a particle's radius, and the fewest along the cell's longest side.
_NODES_TO_RADIUS, _FEWEST_NODES = {2: 16, 3: 5}, {2: 64, 3: 20}
# Peak bytes for each entry of the local matrices that join the two meshes, measured in 3D.
_BYTES_PER_ENTRY = 35


def checked_corners(box: list[float]) -> NDArray:
    """The lower and the upper corner that --box gives."""
    dim = len(box) // 2
    if len(box) not in (4, 6) or not np.less(box[:dim], box[dim:]).all():
        raise InputError(
            "--box takes XMIN YMIN XMAX YMAX, or XMIN YMIN ZMIN XMAX YMAX ZMAX, with each MIN "
            "below its MAX."
        )
    return np.reshape(box, (2, dim))


def typical_radius(body: Mesh) -> float:
    """That of balls with the body's volume and surface. Collective."""
    return body.geometry.dim * body.comm.allreduce(body_weights(body, 1).sum()) / _surface(body)


def choose_cells(
    given: list[float] | None, sides: NDArray, radius: float, space: Discretisation
) -> list[int]:
    """The cells along each axis: the user's, or enough for particles of this radius."""
    dim = space.dim
    if given:
        if len(given) not in (1, dim) or not all(n >= 1 and n.is_integer() for n in given):
            raise InputError(f"The box is {dim}D, so --cells takes 1 or {dim} whole numbers.")
        return [int(n) for n in given] * (dim // len(given))
    size = space.degree * min(radius / _NODES_TO_RADIUS[dim], sides.max() / _FEWEST_NODES[dim])
    while True:
        # Even counts give the error estimate a grid that is twice as coarse.
        counts = 2 * np.maximum(np.round(sides / size / 2), 1)
        if space.on_box(counts.tolist()) <= DEFAULT_UNKNOWNS[dim]:
            return counts.astype(int).tolist()
        size *= 1.02


def check_interface_memory(
    body: Mesh, width: float, unknowns: float, space: Discretisation, preconditioner: str
) -> None:
    """Raise if the cell is not likely to fit; among many particles the interface takes most."""
    dim, facets = space.dim, body.comm.allreduce(len(exterior_facets(body)))
    # A facet that is n cells wide meets about (n + 1)^(d - 1) of them.
    patches = facets * ((_surface(body) / facets) ** (1 / (dim - 1)) / width + 1) ** (dim - 1)
    body_nodes = basix.create_element(
        basix.ElementFamily.P, body.basix_cell(), max(space.degree, body.geometry.cmaps[0].degree)
    ).dim
    entries = (space.components * ((space.degree + 1) ** dim + body_nodes)) ** 2
    needed = memory_needed(unknowns + space.on_mesh(body), space, preconditioner)
    needed += _BYTES_PER_ENTRY * entries * patches
    if needed > (free := available_memory(body.comm)):
        raise InputError(
            f"This cell needs about {needed / GIB:.3g} GiB of memory, and {free / GIB:.3g} GiB are "
            "free. Use fewer --cells, --degree 1 or a coarser body, or add --ignore-memory."
        )


def _surface(body: Mesh) -> float:
    facets = Facets.of(body, exterior_facets(body))
    areas = np.linalg.norm(facets.map(facets.in_cell(facets.shape.centre)).area, axis=1)
    return body.comm.allreduce(areas.sum()) * basix.cell.volume(facets.shape.cell)

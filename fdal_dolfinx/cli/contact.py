"""Makes FD-DLM conduct between parts that touch without sharing nodes.

It joins them through the background's cells. Where those are finer than the parts', the background
can bend between their nodes, which acts as a false resistance.
"""

from __future__ import annotations

import math

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fdal_dolfinx.coupling.facets import exterior_facets
from fdal_dolfinx.coupling.overlap import find_contact
from fdal_dolfinx.errors import InputError
from fdal_dolfinx.meshes.cells import CellMaps, is_simplex
from fdal_dolfinx.meshes.components import label_bodies
from fdal_dolfinx.support.parallel import global_max, global_min

# The body's cells over the background's. At 1 the flux through a stiff bar can be 24% too small.
_LARGEST_RATIO = 0.8
_MOST_CELLS = 500_000


def halvings_for_contact(body: Mesh, background: Mesh) -> int:
    """How often to halve the body's cells; never, unless parts of it touch. Collective."""
    space, pairs = fem.functionspace(body, ("Lagrange", 1)), exterior_facets(body)
    if find_contact(space, label_bodies(space), pairs) is None:
        return 0
    dim, outer = body.topology.dim, CellMaps(background)
    # A simplex's longest edge is a diagonal of the grid that it stands for.
    longest = global_max(body.comm, CellMaps(body).lengths(pairs[:, 0]))
    size = longest / math.sqrt(dim) if is_simplex(body) else longest
    finest = global_min(body.comm, outer.spacings(np.arange(len(outer.nodes))))
    halvings = max(math.ceil(math.log2(size / (_LARGEST_RATIO * finest))), 0)
    if halvings and body.topology.index_map(dim).size_global * 2 ** (dim * halvings) > _MOST_CELLS:
        raise InputError(
            f"It joins parts that touch only if their cells are smaller than the background's, "
            f"which would take over {_MOST_CELLS:,} cells. Use fewer --cells, or STEP files."
        )
    return halvings
